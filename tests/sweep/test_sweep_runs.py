import csv
import hashlib
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

import hydra
import pytest
import yaml
from archives import write_archive
from click.testing import CliRunner
from scipy import stats

from sharpnet import SharpnetError
from sharpnet.benchmark import run_case
from sharpnet.benchmark.case_cache import CaseCache
from sharpnet.cli import commands
from sharpnet.config import catalog
from sharpnet.data import Degradation, find_sources, make_pair
from sharpnet.sweep import sweep
from sharpnet.sweep.plan import make_plan

MODULE = """
import os

import torch


class Offset(torch.nn.Module):
    def __init__(self, factor: int, offset: float = 0.0):
        super().__init__()
        self.factor, self.offset = factor, offset

    def forward(self, coarse, guides=None, mask=None):
        with open(__file__ + ".pids", "a") as log:
            print(os.getpid(), file=log)
        if self.offset == 1 and os.environ.get("DIE_AT_ONE"):
            os._exit(9)  # As abrupt as a kill: nothing is cleaned up.
        if self.offset < 0:
            raise RuntimeError("negative")
        fine = torch.nn.functional.interpolate(coarse, scale_factor=self.factor)
        return fine + self.offset + 0.1 * torch.randn_like(fine)


class Trainer:
    def __init__(self, steps: int = 1):
        self.steps = steps

    def __call__(self, job):
        with open(job.out.parent / "log", "a") as log:
            log.write("trained")
        return {"offset": float(self.steps + job.seed)}
"""

EXPERIMENT = """# @package _global_
about: Two by two
variants:
  plain, $sharp$ (1): {method: atprk, guide_blur: 0}
  noisy: {method: atprk, data.noise: 0.5, features: [ndvi]}
grid:
  method.residual: [block, none]
hydra:
  sweeper:
    params:
      data.factor: range(3, 5)
columns: [zonal_cc]
plot: {kind: heatmap, x: method.residual, zonal: [cc, sm]}
"""


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """A user's config folder."""
    folder = tmp_path_factory.mktemp("own")
    files = {
        "swept_module.py": MODULE,
        "method/offset.yaml": "_target_: swept_module.Offset\nabout: {trainer: steps}",
        "trainer/steps.yaml": "_target_: swept_module.Trainer",
        "experiment/mine.yaml": EXPERIMENT,
        "experiment/misspelt.yaml": "# @package _global_\ndata: {nois: 1}",
        "experiment/headless.yaml": "\ufeffdefaults:\r\n  - override /method: atpk\r\ngrid: {seed: [0, 1]}",
        "experiment/switches.yaml": "variants: {on: {sensor: true}, off: {sensor: false}}",
        "experiment/broken.yaml": "# @package _global_\ngrid: [1",
        "experiment/newer.yaml": "# @package _global_\nformat: 2",
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(text.encode())
    return folder


def numbers(folder):
    with open(folder / "results.csv") as file:
        return [{key: row[key] for key in row.keys() - {"seconds", "peak_mb"}} for row in csv.DictReader(file)]


def cases(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("runs/*/cases/*.npz")}


def test_a_sweep_scores_like_the_benchmark_and_records_each_run(tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = ["method=bicubic,atprk", "method.robust=false,true", "data.noise=0.2", "seed=3", f"data.root={tiny}"]
    printed = CliRunner().invoke(commands, ["sweep", *arguments], catch_exceptions=False).stdout
    (folder,) = Path("sweeps").iterdir()
    pair = make_pair(find_sources(tiny)[0], 4, Degradation(noise=0.2), seed=3)
    expected = run_case(pair, catalog.config("atprk") | {"robust": True}).row
    row = numbers(folder)[-1]
    assert float(row["rmse"]) == pytest.approx(expected["rmse"], rel=1e-5)
    assert ["atprk", "true", "tuned", f"{expected['ratio']:.3f}"] in [line.split()[:4] for line in printed.splitlines()]
    assert "3 runs" in printed
    assert "bicubic has no option robust" in printed

    config = yaml.safe_load((folder / "runs" / row["run"] / "config.yaml").read_text())
    facts = json.loads((folder / "runs" / row["run"] / "run.json").read_text())
    assert (config["method"]["robust"], config["data"]["noise"], facts["seed"]) == (True, 0.2, 3)
    assert {"sharpnet", "torch"} <= facts["versions"].keys()
    thermal = tiny / "fields" / "thermal.tif"
    assert facts["inputs"]["fields"][str(thermal)] == hashlib.sha256(thermal.read_bytes()).hexdigest()


@pytest.fixture(scope="module")
def serial(own, tiny, tmp_path_factory):
    arguments = ["method=local-ridge,offset", "method.offset=0,1", "data=imperfect", f"data.root={tiny}"]
    arguments += ["experiment=headless", "seed=1"]
    rows = numbers(sweep(arguments, config_dirs=[own], out=tmp_path_factory.mktemp("serial")).folder)
    assert {row["status"] for row in rows} == {"ok"}
    return arguments, rows


@pytest.mark.parametrize("launcher", [["launcher=joblib", "launcher.n_jobs=2"], ["launcher=submitit"]], ids=str)
def test_parallel_launchers_give_the_serial_numbers(launcher, serial, own, tmp_path):
    arguments, expected = serial
    (log := own / "swept_module.py.pids").unlink(missing_ok=True)
    assert numbers(sweep([*arguments, *launcher], config_dirs=[own], out=tmp_path).folder) == expected
    assert str(os.getpid()) not in log.read_text().split()
    assert (tmp_path / ".submitit").is_dir() == ("launcher=submitit" in launcher)


def test_a_killed_sweep_resumes_to_the_same_numbers(serial, own, tmp_path):
    arguments, expected = serial
    command = [sys.executable, "-m", "sharpnet", "sweep", *arguments, "--config-dir", own, "-o", tmp_path]
    assert subprocess.run(command, env=os.environ | {"DIE_AT_ONE": "1"}, check=False).returncode == 9
    finished = cases(tmp_path)
    assert len(finished) == 2
    sweep(arguments, config_dirs=[own], out=tmp_path)
    assert numbers(tmp_path) == expected
    assert finished.items() < cases(tmp_path).items()


def test_only_changed_or_damaged_cases_run_again(write_scene, tmp_path):
    root, out = tmp_path / "été (2020_01), [a]", tmp_path / "out"
    for name in "abc":
        write_scene(root / name)
    arguments = ["method=bicubic", f"data.root={root}"]
    before, first = sweep(arguments, out=out).rows, cases(out)
    write_scene(root / "a", seed=1)
    next(path for path in first if CaseCache(path.parent).load(path.stem).row["scene"] == "b").write_text("{")
    after = sweep(arguments, out=out).rows
    assert [old["rmse"] == new["rmse"] for old, new in zip(before, after, strict=True)] == [False, True, True]
    assert len(cases(out).items() - first.items()) == 2
    sweep(arguments, out=out, fresh=True)
    assert not first.items() & cases(out).items()
    assert [row["scene"] for row in sweep([*arguments, "data.scenes=[a,c*]"], out=out).rows] == ["a", "c"]


def test_a_trainer_runs_once_for_each_seed_and_the_spread_is_reported(own, tiny, elsewhere, tmp_path):
    arguments = ["method=offset,bicubic", "trainer=auto", "trainer.steps=2", "seed=0,1", f"data.root={tiny}"]
    arguments.append(f"data.train={elsewhere}")
    sweep(arguments, config_dirs=[own], out=tmp_path)
    for path in cases(tmp_path):
        path.unlink()
    outcome = sweep(arguments, config_dirs=[own], out=tmp_path)
    assert [path.read_text() for path in tmp_path.glob("runs/*/log")] == ["trained"] * 2
    assert [row["bias"] for row in outcome.rows[:2]] == pytest.approx([2, 3], abs=0.1)
    spread = statistics.stdev(row["rmse"] for row in outcome.rows[:2])
    assert [row["rmse_seed_sd"] for row in outcome.summary] == pytest.approx([spread, 0])
    assert "Seed SD" in outcome.report


def test_failures_and_skips_are_reported_and_the_sweep_goes_on(own, tiny, tmp_path):
    arguments = ["method=offset", "data.factor=4,20", f"data.root={tiny}"]
    outcome = sweep([*arguments, "method.offset=-1,0"], config_dirs=[own], out=tmp_path)
    assert [row["status"] for row in outcome.rows] == ["failed", "ok", "skipped", "skipped"]
    assert "negative" in outcome.report
    with pytest.raises(SharpnetError, match=r"(?s)No case could be scored.*too small"):
        sweep([*arguments, "method.offset=-1"], config_dirs=[own], out=tmp_path)


def test_variants_cross_with_the_grid(own, tiny, tmp_path):
    plan = make_plan(["experiment=mine", "method.guide_blur=1"], [own])
    runs = {tuple(point.labels.values()): point.run for point in plan.points}
    assert len(runs) == 8
    plain, noisy = runs["plain, $sharp$ (1)", "3", "none"], runs["noisy", "4", "block"]
    assert (plain.method["guide_blur"], plain.method["residual"], plain.data.factor) == (0, "none", 3)
    assert (noisy.method["guide_blur"], noisy.method["features"], noisy.data.noise) == (1, ["ndvi"], 0.5)
    chosen = ["variant=noisy,plain, $sharp$ (1)", "data.factor=4", "method.residual=block"]
    outcome = sweep(["experiment=mine", *chosen, f"data.root={tiny}"], config_dirs=[own], out=tmp_path)
    assert [row["variant"] for row in outcome.summary] == ["noisy", "plain, $sharp$ (1)"]
    assert "Zonal CC" in outcome.report
    assert (tmp_path / "zones.png").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("data.factr=4", "Did you mean 'data.factor'"),
        ("+data.factr=4", "Did you mean 'data.factor'"),
        ("factor=4", "Did you mean 'data.factor'"),
        ("method.factor=2,4", "Write data.factor"),
        ("metod=atprk", "Did you mean 'method'"),
        ("method=atprk,tsarp", "Did you mean 'tsharp'"),
        ("method.guide_blurr=0,1", "Did you mean 'guide_blur'"),
        ("method=bicubic,atprk method.guide_blurr=0", "Did you mean 'guide_blur'"),
        ("method.residual=kriged,blok", "Did you mean 'block'"),
        ("method.sensor=often", "true or false"),
        ("launcher=joblib launcher.njobs=2", "Did you mean 'n_jobs'"),
        ("+hydra.callbacks.mine._target_=mine.Log", "does not run Hydra callbacks"),
        ("threads=0", "threads is 0"),
        ("seed=-1", "seed is -1"),
        ("launcher=serial,joblib", "cannot be swept"),
        ("data.factor=four", "Cannot set data.factor"),
        ("data.factor=4,,5", "Cannot read"),
        ("data.factor=4 data.factor=5", "given twice"),
        ("data.psf=gausian", "Did you mean 'gaussian'"),
        ("data.root=absent", "does not exist"),
        ("data.scenes=[simulated_1]", "Did you mean 'simulated-1'"),
        ("seed=range(1000000000)", "limit"),
        ("plot.metric=rsme", "Did you mean 'rmse'"),
        ("trainer.steps=1", "no _target_"),
        ("atprk", "not KEY=VALUE"),
        ("experiment=mine method=gwrk", "variant="),
        ("experiment=mine variant=noisey", "Did you mean 'noisy'"),
        ("experiment=misspelt", "misspelt.yaml.*Did you mean 'data.noise'"),
        ("experiment=switches", "in quotes"),
        ("experiment=broken", "broken.yaml"),
        ("experiment=newer", "newer sharpnet"),
    ],
)
def test_mistakes_are_refused_before_any_work(arguments, words, own, tmp_path):
    with pytest.raises(SharpnetError, match=words):
        sweep(arguments.split(), config_dirs=[own], out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_albedo_target_is_linear_in_all_bands_but_not_in_a_few(tiny, tmp_path):
    arguments = ["method=atprk", "method.collinearity=1", "data=albedo", "data.guides=null,[red],[thermal]"]
    every, few, absent = sweep([*arguments, f"data.root={tiny}"], out=tmp_path).rows
    assert every["rmse"] < 1e-3 < few["rmse"] < 0.05
    assert "Unknown guide of fields" in absent["reason"]


def test_an_experiment_needs_no_header_and_may_come_from_windows(own):
    assert [(run.name, run.seed) for run in make_plan(["experiment=headless"], [own]).runs] == [
        ("atpk", 0),
        ("atpk", 1),
    ]


def test_values_keep_their_types_through_the_grammar():
    plan = make_plan(
        ["method.guide_blur=null,1e-3", "method.features=[ndvi,'2020_01']", "data.noise=${seed}", "seed=2"]
    )
    assert [run.method["guide_blur"] for run in plan.runs] == [None, 0.001]
    assert (plan.runs[0].method["features"], plan.runs[0].data.noise) == (["ndvi", "2020_01"], 2)


def test_listing_and_dry_run(tmp_path):
    assert "local-ridge-steps" in CliRunner().invoke(commands, ["sweep", "--list"]).stdout
    dry = CliRunner().invoke(commands, ["sweep", "data.factor=4,6", "--dry-run", "-o", str(tmp_path / "out")])
    assert "data.factor=6" in dry.stdout
    assert not (tmp_path / "out").exists()


def test_a_users_config_comes_before_the_shipped_one(tmp_path):
    folder = tmp_path / "é [a], 'b'"
    (folder / "method").mkdir(parents=True)
    (folder / "method" / "atpk.yaml").write_text("_target_: sharpnet.methods.ATPRK")
    assert make_plan(["method=atpk"], [folder]).runs[0].method == {"_target_": "sharpnet.methods.ATPRK"}


def test_the_callers_own_hydra_application_is_left_working(tmp_path):
    (tmp_path / "app.yaml").write_text("answer: 42")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert make_plan(["method=atpk"]).runs[0].name == "atpk"
        assert hydra.compose("app").answer == 42


def test_a_negative_swept_value_stays_a_number(own, tiny, tmp_path):
    sweep(["method=offset", "method.offset=-1,0", f"data.root={tiny}"], config_dirs=[own], out=tmp_path)
    assert [row["method.offset"] for row in numbers(tmp_path)] == ["-1", "0"]


def test_one_place_cannot_serve_to_train_and_to_score(own, tiny):
    with pytest.raises(SharpnetError, match=r"can be held out\. Give data\.train"):
        make_plan(["method=offset", "trainer=auto", f"data.root={tiny}"], [own])


def test_the_weeks_of_one_place_give_its_intervals(tmp_path):
    archive = write_archive(tmp_path / "archive", range(4))
    outcome = sweep(["method=bicubic,atpk", f"data.root={archive}"], out=tmp_path / "out")
    assert sorted({row["week"] for row in outcome.rows}) == ["2020-W23", "2020-W24", "2020-W25", "2020-W26"]
    plain, kriged = ([row["rmse"] for row in outcome.rows if row["method"] == name] for name in ("bicubic", "atpk"))
    found = [outcome.summary[1][f"rmse_difference_{end}"] for end in ("low", "high")]
    assert found == pytest.approx(tuple(stats.ttest_rel(kriged, plain).confidence_interval()), rel=1e-3)
