import io

import pytest
from matplotlib.figure import Figure

from sharpnet.errors import SharpnetWarning
from sharpnet.utils.fonts import as_typed_text


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["Москва", r"$\oops^$", "Mast Ⓐ"])  # The usual font lacks Ⓐ, but STIX has it.
def test_a_name_is_drawn_with_no_missing_glyph(name):
    figure = Figure((2, 1))
    figure.suptitle(name, **as_typed_text(name))
    figure.savefig(io.BytesIO())


def test_a_script_that_no_font_has_is_named(monkeypatch):
    monkeypatch.setattr("matplotlib.font_manager.fontManager.ttflist", [])
    with pytest.warns(SharpnetWarning, match="北京站"):
        as_typed_text("北京站")
