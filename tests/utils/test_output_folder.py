import json

import pytest

from sharpnet import SharpnetError
from sharpnet.utils.output_folder import OutputFolder


def write(folder, text, name="table.csv"):
    with folder.writing("*.csv"):
        (folder.path / name).write_text(text)


def test_a_command_replaces_its_own_file_but_not_that_of_another(tmp_path):
    for text in "first", "second":
        write(OutputFolder(tmp_path, "one"), text)
    with pytest.raises(SharpnetError, match="other did not write it"):
        write(OutputFolder(tmp_path, "other"), "third")
    with pytest.raises(SharpnetError, match="one of the inputs"):
        write(OutputFolder(tmp_path, "one", [tmp_path / "table.csv"]), "third")
    assert (tmp_path / "table.csv").read_text() == "second"


def test_what_a_killed_run_wrote_is_its_own(tmp_path):
    folder, record = OutputFolder(tmp_path, "one"), tmp_path / ".sharpnet" / "one.files"
    with folder.writing("*.csv"):
        (tmp_path / "table.csv").write_text("first")
        at_the_kill = record.read_bytes()
    record.write_bytes(at_the_kill)
    write(folder, "second")
    assert (tmp_path / "table.csv").read_text() == "second"
    record.write_text(json.dumps({"format": 2}))
    with pytest.raises(SharpnetError, match="later sharpnet"):
        write(folder, "third")


def test_a_run_that_wrote_nothing_leaves_no_folder(tmp_path):
    with pytest.raises(KeyError), OutputFolder(tmp_path / "new", "one").writing("*.csv"):
        raise KeyError
    assert list(tmp_path.iterdir()) == []
