"""Every shipped config composes, and runs on a simulated scene."""

import math
from dataclasses import replace

import pytest
from archives import quickened

from sharpnet.config import catalog
from sharpnet.sweep import figures, sweep
from sharpnet.sweep.hydra_config import GROUPS
from sharpnet.sweep.plan import make_plan
from sharpnet.utils.resources import shipped


def names(group):
    return sorted(path.stem for path in (shipped("configs") / group).glob("*.yaml"))


def assert_scored(outcome):
    assert [(row["method"], row["reason"]) for row in outcome.rows if row["status"] == "failed"] == []
    assert any(math.isfinite(row["ratio"]) for row in outcome.summary)
    assert (outcome.folder / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_every_group_is_tested_here():
    assert {path.name for path in shipped("configs").iterdir() if path.is_dir()} == set(GROUPS)


@pytest.mark.parametrize("name", names("experiment"))
def test_experiment(name, tiny, elsewhere, tmp_path):
    """Every combination composes and builds. Each variant and value runs once, at a factor that suits the scene."""
    plan = make_plan([f"experiment={name}", f"data.root={tiny}", f"data.train={elsewhere}", "data.factor=4"])
    figures.check(plan.settings, plan.keys)
    assert plan.settings.about
    untried = {label for point in plan.points for label in point.labels.items()} or {None}
    while untried:
        point = max(plan.points, key=lambda point: len(untried & point.labels.items()))
        untried -= {None, *point.labels.items()}
        run = replace(point.run, trainer=point.run.trainer and quickened(point.run.trainer))
        list(run.execute(tmp_path / run.key))
        (record,) = run.records(tmp_path / run.key)
        assert (record["row"]["status"], record["row"]["reason"]) == ("ok", ""), point.labels


def test_methods(tiny, tmp_path):
    outcome = sweep(["method=all", f"data.root={tiny}"], out=tmp_path)
    assert [row["method"] for row in outcome.summary] == catalog.names()
    assert_scored(outcome)


def test_data_and_trainers(tmp_path):
    groups = ["data=glob(*)", "trainer=glob(*)"]
    outcome = sweep(["method=bicubic", "data.root=simulated:1", *groups], out=tmp_path)
    assert_scored(outcome)
    assert len({row["rmse"] for row in outcome.summary}) == len(names("data"))


@pytest.mark.parametrize("name", names("launcher"))
def test_launcher_composes(name):
    plan = make_plan([f"launcher={name}", "method=bicubic"])
    assert plan.composer.compose(plan.shared).hydra.launcher._target_.endswith("Launcher")
    assert plan.name == make_plan(["method=bicubic"]).name
