"""A method's YAML file, as people type and save it."""

import pytest

from sharpnet.config import catalog
from sharpnet.errors import SharpnetError

TARGET = "_target_: sharpnet.methods.TsHARP\n"


@pytest.mark.parametrize("name", ["mine.yaml", "mine.YAML", "mine.Yml"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_any_ending_and_encoding(tmp_path, name, encoding):
    (tmp_path / name).write_text(f"# réglé à la main\n{TARGET}guide_blur: 5e-1\n", encoding=encoding, newline="\r\n")
    label, config = catalog.resolve(str(tmp_path / name), guided=True)
    assert (label, config["guide_blur"]) == ("mine", 0.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("_target_:", "no _target_"),
        ("_target_: [1]", "no _target_"),
        ("- a", "no _target_"),
        ("7", "Give a YAML file"),
        (f"{TARGET}guide_blur: 1\nguide_blur: 2", "duplicate key guide_blur"),
        (f"{TARGET}\tguide_blur: 1", "line 2"),
    ],
)
def test_slips_get_a_plain_error(tmp_path, text, cause):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(SharpnetError, match=cause):
        catalog.build(catalog.resolve(tmp_path / "mine.yaml", guided=True)[1])
