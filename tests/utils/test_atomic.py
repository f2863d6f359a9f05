import subprocess
import sys

from sharpnet.utils.atomic import atomic_path

KILLED = """
import os, sys
from sharpnet.utils.atomic import atomic_path
with atomic_path(sys.argv[1]) as draft:
    draft.write_text("half")
    os._exit(9)
"""


def test_a_killed_run_keeps_the_earlier_file_and_the_next_run_removes_its_draft(tmp_path):
    (out := tmp_path / "out.txt").write_text("earlier")
    assert subprocess.run([sys.executable, "-c", KILLED, out]).returncode == 9
    assert out.read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2
    with atomic_path(out) as draft:
        draft.write_text("whole")
    assert [(path, path.read_text()) for path in tmp_path.iterdir()] == [(out, "whole")]
