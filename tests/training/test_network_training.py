"""`sharpnet train` for the networks, on a few steps of simulated scenes."""

import csv
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from affine import Affine
from archives import QUICK_NETWORKS, write_archive
from click.testing import CliRunner
from matplotlib.image import imread
from scenes import rmse, world

import sharpnet
from sharpnet import SharpnetError
from sharpnet.cli import commands
from sharpnet.data import find_sources
from sharpnet.data.degradation import CLEAN
from sharpnet.io import database
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.methods.learned.method import Sharpnet
from sharpnet.methods.learned.networks.layers import Convolution
from sharpnet.methods.learned.networks.weights import Networks
from sharpnet.training.learned.examples import ExampleGenerator
from sharpnet.training.learned.module import NetworkModule
from sharpnet.training.learned.stream import PreparedExample

SMALL = QUICK_NETWORKS | {"factors": [4], "patience": None}
SCRATCH = SMALL | {"start": "scratch", "epochs": 3, "steps": 2, "unguided": 0.5}
QUICK = [f"trainer.{key}={value}" for key, value in QUICK_NETWORKS.items()] + ["trainer.patience=null"]
GUIDED, ALL = {"encoder", "corrector"}, {"encoder", "corrector", "upsampler"}


def train(data, out, seed=0, extend=None, **trainer):
    options = {"seed": seed, "extend": extend, "device": "cpu", "progress": False}
    return sharpnet.train("sharpnet", data, out=out, trainer=SMALL | trainer, **options)


def command(*words):
    return CliRunner().invoke(commands, list(map(str, words)), catch_exceptions=False).output


def changed(path, start=None):
    """The networks whose weights differ between two files."""
    new, old = (Networks.load(each).state_dict() for each in (path, start))
    return {name.partition(".")[0] for name in new if not torch.equal(new[name], old[name])}


def learned_from(path):
    return [source["name"] for source in database.peek(path).sources]


def logged(out, version=0):
    with (out.with_suffix(".logs") / f"version_{version}" / "metrics.csv").open() as file:
        return [{key: float(value or "nan") for key, value in row.items()} for row in csv.DictReader(file)]


def write(folder, east=0, **rasters):
    folder.mkdir(parents=True)
    for name, raster in rasters.items():
        grid = replace(raster, transform=Affine.translation(1000 * east, 0) * raster.transform).grid
        with RasterWriter(folder / f"{name}.tif", grid, raster.names or ["lst"], raster.unit, {}) as writer:
            writer.write(grid.window, raster.data)
    return folder


def write_scene(folder, seed=0, shape=(72, 72)):
    return write(folder, 10 * (seed + 1), thermal=world(shape, seed).temperature, guides=world(shape, seed).guides)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return write_scene(tmp_path_factory.mktemp("data") / "fields")


@pytest.fixture(scope="module")
def whole(scene, tmp_path_factory):
    """A short training from scratch that nothing stopped."""
    return train(scene, tmp_path_factory.mktemp("whole") / "whole.safetensors", **SCRATCH).path


def test_training_lowers_the_loss_and_the_error_on_another_scene(scene, tmp_path):
    out = tmp_path / "out.safetensors"
    train(scene, out, start="scratch", epochs=3, steps=12, rate=0.01, unguided=0, variety=False)
    start, first, _, last = logged(out)
    assert last["loss"] < first["loss"] - 0.03
    assert last["ratio"] < 0.95 * start["ratio"]
    land = world(seed=5)
    before, after = (
        rmse(sharpnet.sharpen(land.coarse(4), land.guides, method=method).data, land.temperature.data)
        for method in ("local-ridge", sharpnet.methods.Sharpnet(checkpoint=out))
    )
    assert after < before


def test_an_archive_alone_trains_the_network_for_no_guides(tmp_path):
    out, archive = tmp_path / "out.safetensors", write_archive(tmp_path / "dates", range(3))
    train(archive, out, start="scratch", steps=16, rate=0.01, patience=1)
    before, after = database.peek(out).extra["scores"]
    assert after < 0.99 * before
    assert len(learned_from(out)) == 2  # A week is held out to stop by.
    train(archive, tmp_path / "tuned")
    assert changed(tmp_path / "tuned") == {"upsampler"}


@pytest.mark.parametrize("stop", [1, 5])
def test_a_resumed_run_equals_an_unbroken_one(scene, whole, tmp_path, monkeypatch, stop):
    out, step, taken = tmp_path / "out.safetensors", NetworkModule.training_step, []

    def stopping(self, number):
        taken.append(2 * self.current_epoch + number)
        if len(taken) == stop + 1:
            raise RuntimeError("stopped")
        return step(self, number)

    monkeypatch.setattr(NetworkModule, "training_step", stopping)
    with pytest.raises(RuntimeError, match="stopped"):
        train(scene, out, **SCRATCH)
    assert not out.exists()
    assert ("Resuming" in train(scene, out, **SCRATCH).summary) == (stop > 1)
    assert taken == [*range(stop + 1), *range(stop - 1, 6)]
    assert out.read_bytes() == whole.read_bytes()
    assert {path.name for path in tmp_path.iterdir()} == {"out.safetensors", "out.logs"}


def test_another_seed_gives_other_weights_and_leaves_the_callers_generator(scene, tmp_path):
    before = torch.get_rng_state()
    first, second = (train(scene, tmp_path / str(seed), seed, unguided=1).path for seed in (0, 1))
    assert changed(first, second) == ALL  # From the same start, so the seed also picks the cuts.
    assert torch.equal(torch.get_rng_state(), before)


def test_each_epoch_leaves_a_row_and_a_picture(whole):
    rows, facts = logged(whole), database.peek(whole).extra
    assert [(row["epoch"], row["step"]) for row in rows] == [(0, 0), (1, 2), (2, 4), (3, 6)]
    assert [row["ratio"] for row in rows] == pytest.approx(facts["scores"])
    assert all(0 < row["coverage"] <= 1 and np.isfinite(row["loss"]) for row in rows[1:])
    assert (facts["epoch"], facts["start"], learned_from(whole)) == (3, "scratch", ["fields"])
    pictures = [imread(whole.with_suffix(".logs") / f"epoch-00{epoch}.png") for epoch in range(4)]
    assert all(picture[..., :3].std() > 0.1 for picture in pictures)
    assert not np.array_equal(pictures[0], pictures[-1])


def test_tensorboard_logs(scene, tmp_path):
    events = pytest.importorskip("tensorboardX.proto.event_pb2")
    out = train(scene, tmp_path / "out.safetensors", logger="tensorboard").path
    (path,) = tmp_path.glob("out.logs/version_0/events.out.tfevents.*")
    data, ratios = path.read_bytes(), []
    while data:  # A record is a length of 8 bytes, then an event, and each has a checksum of 4.
        size = int.from_bytes(data[:8], "little")
        event, data = events.Event.FromString(data[12 : 12 + size]), data[16 + size :]
        ratios += [value.simple_value for value in event.summary.value if value.tag == "ratio"]
    assert ratios == pytest.approx(database.peek(out).extra["scores"])


def test_early_stopping_keeps_the_best_epoch(scene, tmp_path, monkeypatch):
    finish, weights = NetworkModule.on_validation_epoch_end, []

    def scripted(self):
        self.log_ratio.reset()
        self.log_ratio(np.log([0.9, 0.8, 0.85, 0.7, 0.75, 0.72, 0.1][len(weights)]))
        weights.append(self.method.networks.corrector.leave.weight.detach().numpy().copy())
        finish(self)

    monkeypatch.setattr(NetworkModule, "on_validation_epoch_end", scripted)
    trained = train(scene, tmp_path / "out", epochs=9, patience=2, unguided=0, batch=3)
    header, arrays = database.load(trained.path)
    assert (len(header.extra["scores"]), header.extra["epoch"]) == (6, 3)
    assert [np.array_equal(arrays["corrector.leave.weight"], each) for each in weights] == [i == 3 for i in range(6)]
    assert "from 0.900 to 0.700, at epoch 3" in trained.summary


def test_fine_tuning_trains_every_member_of_the_ensemble(scene, tmp_path):
    tuned = Networks.load(train(scene, tmp_path / "out", epochs=1, steps=3, batch=1, unguided=0).path)
    assert len(tuned.members) == 3
    for new, old in zip(tuned.members, Networks.load().members, strict=True):
        assert 0 < (new.corrector.join.weight - old.corrector.join.weight).abs().max() < 0.02


def test_a_training_that_only_harms_keeps_the_start_and_says_so(scene, tmp_path):
    trained = train(scene, tmp_path / "out", epochs=5, steps=2, patience=1, rate=1)
    assert "No epoch beat the start" in trained.summary
    assert (changed(trained.path), len(database.peek(trained.path).extra["scores"])) == (set(), 2)


def test_mixed_precision_narrows_only_the_convolutions(scene, whole, tmp_path, monkeypatch):
    forward, kinds = Convolution.forward, set()

    def watched(self, *images, **options):
        kinds.add((out := forward(self, *images, **options)).dtype)
        return out

    monkeypatch.setattr(Convolution, "forward", watched)
    out = train(scene, tmp_path / "out", start=whole, precision="bf16-mixed", unguided=1).path
    assert (kinds, changed(out, whole)) == ({torch.bfloat16}, ALL)
    header, arrays = database.load(out)
    assert {array.dtype.name for array in arrays.values()} == {"float32"}
    assert header.extra["scores"][0] == pytest.approx(database.peek(whole).extra["scores"][-1], rel=0.02)


def test_two_processes_learn_from_different_cuts_and_share_the_checks(scene, tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    options = {"epochs": 2, "steps": 2, "checks": 2, "unguided": 0.5}
    one, two = (train(scene, tmp_path / f"{count}.safetensors", devices=count, **options).path for count in (1, 2))
    assert changed(two) == ALL | {"further"}  # The children's weights came back.
    alone, shared = (database.load(path)[1]["corrector.join.weight"] for path in (one, two))
    assert np.abs(alone - shared).max() > 1e-4  # The mean of two equal gradients would differ only by rounding.
    assert logged(two)[0]["ratio"] == pytest.approx(logged(one)[0]["ratio"], rel=1e-4)
    assert [row["epoch"] for row in logged(two)] == [0, 1, 2]


def test_fine_tuning_writes_the_experiments_file_which_sharpen_then_takes(scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    said = command("train", "experiment=fine-tune", f"data.root={scene}", *QUICK)
    out = tmp_path / "fine-tune.safetensors"
    assert (changed(out), database.peek(out).extra["start"]) == (GUIDED, "shipped")
    assert said.rstrip().endswith("fine-tune.safetensors")
    write(tmp_path / "in", lst=world().coarse(4), guides=world().guides)
    for name, more in (("own", ["--set", f"checkpoint={out.name}"]), ("usual", [])):
        assert "Method: sharpnet" in command("sharpen", "in/lst.tif", "in/guides.tif", "-o", f"{name}.tif", *more)
    own, usual = read_raster("own.tif"), read_raster("usual.tif")
    assert 0 < rmse(own.data, usual.data) < 0.3
    assert out.name in own.tags["SHARPNET_OPTIONS"]


def test_the_methods_checkpoint_is_the_start_and_the_hint_names_only_the_new_one(scene, whole, tmp_path):
    out = tmp_path / "out"
    said = command("train", "method=sharpnet", f"method.checkpoint={whole}", f"data.root={scene}", f"out={out}", *QUICK)
    assert said.rstrip().endswith(f"--method sharpnet --set checkpoint={out}")
    assert (changed(out, whole), database.peek(out).extra["start"]) == (GUIDED, whole.name)


@pytest.mark.parametrize("layout", ["no truth", "real pair"])
def test_one_scale_up_needs_no_fine_truth_and_reads_none(tmp_path, layout):
    land, outs = world((144, 144)), []
    for seed in (1, 2) if layout == "real pair" else (1,):
        truth = {"aster": world((144, 144), seed).temperature} if layout == "real pair" else {}
        folder = write(tmp_path / str(seed) / "place", lst=land.coarse(2), guides=land.guides, **truth)
        outs.append(tmp_path / f"{seed}.safetensors")
        command("train", "experiment=one-scale-up", f"data.root={folder}", f"out={outs[-1]}", "device=cpu", *QUICK)
    header = database.peek(outs[0])
    assert header.pixel_size == pytest.approx(60, rel=0.01)
    assert header.extra["scores"][0] < 0.7  # So the guides lay on the coarse image.
    assert (changed(outs[0]), changed(outs[0], outs[-1])) == (GUIDED, set())


def test_real_pairs_train_through_their_own_grids_whatever_the_sensors_offset(tmp_path):
    land, scores = world((96, 96)), []
    guides = replace(land.guides, data=land.guides.data[:, 1:, 3:])
    guides.transform *= Affine.translation(3, 1)
    for offset in (0, 3):
        truth = replace(land.temperature, data=land.temperature.data[:, 1:, 3:] + offset, transform=guides.transform)
        pair = write(tmp_path / str(offset), lst=land.coarse(4), guides=guides, aster=truth)
        out = train(pair, tmp_path / f"{offset}.safetensors", checks=3, variety=False).path
        scores.append(database.peek(out).extra["scores"][0])
    assert changed(out) == GUIDED
    assert scores[0] == pytest.approx(scores[1], rel=1e-2)
    assert scores[0] < 0.5


def test_extending_starts_from_the_file_and_learns_only_from_new_scenes(scene, whole, tmp_path):
    shutil.copytree(scene, tmp_path / "data" / "renamed")
    with pytest.raises(SharpnetError, match="already seen"):
        train(tmp_path / "data", tmp_path / "out", extend=whole)
    write_scene(tmp_path / "data" / "new", 1)
    trained = train(tmp_path / "data", tmp_path / "out", extend=whole)
    assert "Training on 1 image(s)" in trained.summary
    assert (learned_from(trained.path), changed(trained.path, whole)) == (["fields", "new"], GUIDED)
    assert database.peek(trained.path).extra["start"] == whole.name


def test_val_scenes_are_checked_on_and_not_learned_from(tmp_path):
    for seed, name in enumerate(("train/a", "val/b", "test/c")):
        write_scene(tmp_path / "data" / name, seed)
    trained = train(tmp_path / "data", tmp_path / "out")
    assert "Training on 1 image(s), and checking on 1." in trained.summary
    assert learned_from(trained.path) == ["a"]


def test_a_folder_named_archive_may_lie_beside_scenes(tmp_path):
    write_scene(tmp_path / "data" / "fields")
    dates = write_archive(tmp_path / "data" / "archive" / "2020", range(2))
    assert [source.kind for source in find_sources(tmp_path / "data")] == ["archive", "archive", "scene"]
    # Neither kind can be held out from the other: there would be nothing to learn from, or nothing to check.
    trained = train(tmp_path / "data", tmp_path / "out", patience=1, unguided=1)
    assert "Training on 3 image(s), and checking on the same" in trained.summary
    dates.parent.rename(tmp_path / "data" / "dates")
    with pytest.raises(SharpnetError, match="into a folder named archive"):
        find_sources(tmp_path / "data")


def test_a_kind_of_image_that_is_too_small_is_passed_over(tmp_path):
    small = world((36, 36))
    write_scene(tmp_path / "data" / "fields")
    write(tmp_path / "data" / "pair", lst=small.coarse(4), guides=small.guides, aster=small.temperature)
    assert changed(train(tmp_path / "data", tmp_path / "out", checks=6).path) == GUIDED


@pytest.mark.parametrize(
    ("shape", "words"),
    [((24, 24), "32 x 32 clear pixels"), ((36, 36), "lower trainer.factors"), ((48, 48), "unguided=0")],
)
def test_small_images_are_refused_before_the_work(tmp_path, shape, words):
    with pytest.raises(SharpnetError, match=words):
        train(write_scene(tmp_path / "small", shape=shape), tmp_path / "out", factors=[5])
    assert [path.name for path in tmp_path.iterdir()] == ["small"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("trainer.epochs=0", "trainer.epochs is 0"),
        ("trainer.patience=0", "trainer.patience is 0"),
        ("trainer.stack=0", "trainer.stack is 0"),
        ("trainer.workers=-1", "trainer.workers is -1"),
        ("trainer.devices=0", "trainer.devices is 0"),
        ("trainer.steps=1.5", "a whole number"),
        ("trainer.epoch=3", "Did you mean 'epochs'"),
        ("trainer.rate=0", "trainer.rate is 0"),
        ("trainer.unguided=2", "from 0 to 1"),
        ("trainer.factors=[1,4]", "from 2 to 100"),
        ("trainer.precision=16", "bf16-mixed"),
        ("trainer.logger=wandb", "csv or tensorboard"),
        ("trainer.start=scrach", "scratch, shipped or a checkpoint"),
        ("trainer.sizes={encoder:32}", "needs trainer.start=scratch"),
        ("trainer.start=scratch trainer.sizes={encoder:4}", "8 to 512"),
        ("trainer.nodes=2", "torchrun or srun"),
        ("method.checkpoint=absent", "Cannot read"),
    ],
)
def test_mistakes_leave_nothing_behind(arguments, words, scene, tmp_path):
    with pytest.raises(SharpnetError, match=words):
        command("train", "experiment=fine-tune", f"data.root={scene}", f"out={tmp_path / 'out'}", *arguments.split())
    assert not list(tmp_path.iterdir())


def test_an_experiment_does_not_fall_back_on_simulated_scenes(tmp_path):
    with pytest.raises(SharpnetError, match="needs images"):
        command("train", "experiment=fine-tune", f"out={tmp_path / 'out'}", *QUICK)


def test_workers_draw_the_stacks_that_the_training_process_would(scene, tmp_path):
    outs = [tmp_path / f"{workers}.safetensors" for workers in (0, 1)]
    for workers, out in enumerate(outs):
        train(scene, out, stack=3, workers=workers)
    assert changed(outs[0]) >= GUIDED
    assert not changed(*outs)


def test_the_loss_of_a_stack_is_the_mean_of_its_cuts_losses(scene):
    examples, method = ExampleGenerator(find_sources(scene), (2, 8), CLEAN, variety=True), Sharpnet(passes=1)

    def loss(cut):
        prepared = PreparedExample.of(cut.example(torch.device("cpu")), method)
        return float(prepared.loss(*prepared.predict(method)))

    for seed in range(3):
        stack = examples.cut(np.random.default_rng(seed), 3)
        parts = zip(stack.coarse.split(1), stack.guides.split(1), stack.truth.split(1), strict=True)
        singles = [loss(replace(stack, coarse=coarse, guides=guides, truth=truth)) for coarse, guides, truth in parts]
        assert len(set(singles)) == 3
        assert loss(stack) == pytest.approx(np.mean(singles), abs=2e-3)


def test_a_scene_with_no_guides_gives_no_guided_examples_from_its_finer_files(tmp_path):
    folder = write(tmp_path / "place", thermal=world((144, 144)).temperature)
    (folder / "scene.json").write_text('{"native_m": 90}')
    assert not ExampleGenerator(find_sources(folder), (2, 40), CLEAN, variety=True).has_guides
