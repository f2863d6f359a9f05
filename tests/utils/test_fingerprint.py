import hashlib
import sys
import types

import pytest

from sharpnet.errors import SharpnetError
from sharpnet.utils import fingerprint
from sharpnet.utils.fingerprint import code_digest, digest, file_digest, file_stamp, small_file_digest

USED = {
    "fp_net.py": "import numpy, fp_absent\nfrom fp_blocks import block\ndef forward():\n    import fp_lazy",
    "fp_blocks.py": "import importlib, fp_net, fp_pack.deep\nimportlib.import_module('fp_named')",
    "fp_lazy.py": "",
    "fp_named.py": "",
    "fp_pack/deep.py": "from . import deeper",
    "fp_pack/deeper.py": "import fp_last",
    "fp_last.py": "",
    "package/ops/filters.py": "",
}


@pytest.fixture
def project(tmp_path, monkeypatch):
    for name, text in (USED | {"fp_unused.py": ""}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(fingerprint, "_PACKAGE", tmp_path / "package")
    return tmp_path


def as_in_a_new_process():
    fingerprint._versions_seen.clear()
    return code_digest(["fp_net.Net"])


@pytest.mark.parametrize("name", [*USED, "fp_unused.py"])
def test_the_code_digest_changes_with_each_module_that_is_used(project, name):
    before = as_in_a_new_process()
    with open(project / name, "a") as file:
        file.write("\n# edited")
    assert as_in_a_new_process() == as_in_a_new_process()
    assert (as_in_a_new_process() != before) == (name in USED)


def test_an_edit_during_the_process_is_not_taken_for_the_code_that_ran(project):
    before = as_in_a_new_process()
    (project / "fp_lazy.py").write_text("gain = 2")
    assert len({before, code_digest(["fp_net.Net"]), code_digest(["fp_net.Net"]), as_in_a_new_process()}) == 4


def test_code_without_a_file_counts_as_changed(project, monkeypatch):
    monkeypatch.setitem(sys.modules, "fp_notebook", types.ModuleType("fp_notebook"))
    assert code_digest(["fp_notebook.Net"]) != code_digest(["fp_notebook.Net"])


def test_digests_of_files_and_settings(tmp_path):
    (path := tmp_path / "a").write_bytes(b"abc")
    assert file_digest(path) == small_file_digest(path) == hashlib.sha256(b"abc").hexdigest()
    assert (file_stamp(path)[0], file_stamp(tmp_path / "b"), small_file_digest(tmp_path)) == (3, None, None)
    assert digest({"b": 1, "a": [None]}) == hashlib.sha256(b'{"a": [null], "b": 1}').hexdigest()
    assert digest(lambda: 1) != digest(lambda: 1)
    with pytest.raises(SharpnetError, match="Cannot read"):
        file_digest(tmp_path / "b")
