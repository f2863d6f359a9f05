"""A benchmark or a sweep that is run again gives new scores after its code has changed, and only then."""

import importlib
import sys

import pytest

from sharpnet import benchmark
from sharpnet.benchmark import case, runner
from sharpnet.sweep import figures, sweep
from sharpnet.utils import fingerprint

METHOD = """
import torch


class Net(torch.nn.Module):
    def forward(self, coarse, guides, mask=None):
        from edited_helper import OFFSET

        return torch.nn.functional.interpolate(coarse, scale_factor=4) + OFFSET
"""


@pytest.mark.parametrize("command", ["benchmark", "sweep"])
def test_scores_follow_the_code(command, tiny, tmp_path, monkeypatch):
    mine, package, out = tmp_path / "mine" / "method", tmp_path / "package", tmp_path / "out"
    mine.mkdir(parents=True)
    package.mkdir()
    (mine / "net.yaml").write_text("_target_: edited_net.Net")
    (mine / "edited_net.py").write_text(METHOD)
    (mine / "edited_helper.py").write_text("OFFSET = 1")
    (package / "scores.py").write_text("")
    ran, sharpen = [], case._sharpen
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(fingerprint, "_PACKAGE", package)
    monkeypatch.setattr(case, "_sharpen", lambda *given: ran.append(True) or sharpen(*given))
    monkeypatch.setattr(runner, "write_report", lambda *_: None)
    monkeypatch.setattr(figures, "draw", lambda *_: [])

    def run_as_a_new_process():
        """Returns the bias, and whether it was computed anew."""
        ran.clear()
        fingerprint._versions_seen.clear()
        importlib.invalidate_caches()
        if command == "benchmark":
            (row,) = benchmark.run(tiny, out, methods=[mine / "net.yaml"])
        else:
            (row,) = sweep(["method=net", f"data.root={tiny}"], config_dirs=[mine.parent], out=out).rows
        for name in "edited_net", "edited_helper":
            sys.modules.pop(name, None)
        return round(row["bias"]), bool(ran)

    assert [run_as_a_new_process(), run_as_a_new_process()] == [(1, True), (1, False)]
    (mine / "edited_helper.py").write_text("OFFSET = 20")
    assert [run_as_a_new_process(), run_as_a_new_process()] == [(20, True), (20, False)]
    (package / "scores.py").write_text("# edited")
    assert run_as_a_new_process() == (20, True)
