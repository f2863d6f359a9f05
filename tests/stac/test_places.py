"""Lists of places as people type them."""

import pytest

from sharpnet import SharpnetError
from sharpnet.stac.places import read_places


def test_an_empty_split_is_passed_over_and_an_empty_place_is_named(tmp_path):
    (path := tmp_path / "places.yaml").write_text("version: '1'\ntrain:\n  farm: [4, 52, 5, 53]\nval:\n")
    assert read_places(path).areas == {"train/farm": [4, 52, 5, 53]}
    path.write_text("train:\n  farm:\n")
    with pytest.raises(SharpnetError, match="farm has no box"):
        read_places(path)
