"""A benchmark or a sweep that resumes notices other weights."""

from sharpnet.benchmark.candidates import Method
from sharpnet.config import catalog
from sharpnet.sweep.scenes import Inventory


def test_only_what_runs_on_the_shipped_weights_changes_with_them(tmp_path, monkeypatch):
    weights, own = tmp_path / "shipped", tmp_path / "own"
    own.write_text("own")
    monkeypatch.setattr(catalog, "shipped_weights", lambda: weights)
    learned = catalog.config("sharpnet")
    configs = learned, learned | {"checkpoint": str(own)}, catalog.config("atpk")

    def keys(content):
        weights.write_text(content)
        return [key for config in configs for key in (Method.of(config).identity(None), Inventory().code(config))]

    assert [old != new for old, new in zip(keys("old"), keys("new"), strict=True)] == [True] * 2 + [False] * 4
