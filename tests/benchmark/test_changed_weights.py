"""A benchmark or a sweep that resumes notices other weights."""

from sharpnet.benchmark.candidates import Method
from sharpnet.config import catalog
from sharpnet.sweep.plan import make_plan


def test_only_what_runs_on_the_shipped_weights_changes_with_them(tmp_path, monkeypatch):
    weights, own = tmp_path / "shipped", catalog.shipped_weights()
    monkeypatch.setattr(catalog, "shipped_weights", lambda: weights)
    learned = catalog.config("sharpnet")
    configs = learned, learned | {"checkpoint": str(own)}, catalog.config("atpk")

    def keys(content):
        weights.write_text(content)
        swept = make_plan(["method=sharpnet,atpk", f"method.checkpoint=null,'{own}'", "data.root=simulated:1"]).runs
        keys = zip((Method.of(config).fingerprint(None) for config in configs), swept, strict=True)
        return [key for benchmarked, run in keys for key in (benchmarked, run.stamp())]

    assert [old != new for old, new in zip(keys("old"), keys("new"), strict=True)] == [True] * 2 + [False] * 4
