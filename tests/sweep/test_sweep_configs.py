"""Every shipped config composes, and runs on a simulated scene."""

import math
from dataclasses import replace

import pytest
from archives import quickened

from sharpnet.config import catalog
from sharpnet.config.composer import GROUPS
from sharpnet.sweep import figures, sweep
from sharpnet.sweep.plan import make_plan
from sharpnet.utils.resources import shipped


def names(group):
    return sorted(path.stem for path in (shipped("configs") / group).glob("*.yaml"))


def assert_scored(outcome):
    assert [(row["method"], row["reason"]) for row in outcome.rows if row["status"] == "failed"] == []
    assert any(math.isfinite(row["ratio"]) for row in outcome.summary)
    assert (outcome.folder / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_every_group_is_tested_here():
    assert {path.name for path in shipped("configs").iterdir() if path.is_dir()} == {
        *GROUPS,
        "network",
        "catalog",
        "places",
    }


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
        (case,) = run.cases(tmp_path / run.key)
        assert (case.row["status"], case.row["reason"]) == ("ok", ""), point.labels


def test_methods(tiny, tmp_path):
    outcome = sweep(["method=all", f"data.root={tiny}"], out=tmp_path)
    assert [row["method"] for row in outcome.summary] == catalog.names()
    assert_scored(outcome)


def test_each_data_preset_makes_other_pairs(tiny, tmp_path):
    outcome = sweep(["method=bicubic", f"data.root={tiny}", "data=glob(*)"], out=tmp_path)
    assert_scored(outcome)
    assert len({row["rmse"] for row in outcome.summary}) == len(names("data"))


def test_each_method_gets_the_trainer_that_is_asked_for(tiny, elsewhere):
    common = ["method=bicubic,climatology,example-srr,sharpnet", f"data.root={tiny}", f"data.train={elsewhere}"]

    def trainers(name):
        runs = make_plan([*common, f"trainer={name}"]).runs
        return [run.trainer and run.trainer["_target_"].rpartition(".")[2] for run in runs]

    classes = {"climatology": "ClimatologyTrainer", "patches": "PatchTrainer", "networks": "NetworkTrainer"}
    expected = {"none": [None] * 4, "auto": [None, *classes.values()]}
    expected |= {name: [None, kind, kind, kind] for name, kind in classes.items()}
    expected["module"] = [None, *["ModuleTrainer"] * 3]
    assert {name: trainers(name) for name in names("trainer")} == expected


def test_a_trainer_makes_a_method_usable(elsewhere, tmp_path):
    arguments = ["method=climatology", "trainer=none,climatology", f"data.root={elsewhere}"]
    untrained, trained = sweep(arguments, out=tmp_path).rows
    assert (untrained["status"], trained["status"]) == ("skipped", "ok")
    assert trained["ratio"] < 0.9


def test_each_launcher_config_chooses_its_own_launcher():
    plans = {name: make_plan([f"launcher={name}", "method=bicubic"]) for name in names("launcher")}
    launchers = {
        name: plan.composer.compose(plan.shared | {"threads": "3"}).hydra.launcher for name, plan in plans.items()
    }
    classes = {
        name: launcher._target_.rpartition(".")[2].removesuffix("Launcher") for name, launcher in launchers.items()
    }
    assert classes == {"serial": "Basic", "joblib": "Joblib", "submitit": "Local", "slurm": "Slurm"}
    assert launchers["slurm"].cpus_per_task == 3
    assert len({plan.name for plan in plans.values()}) == 1
