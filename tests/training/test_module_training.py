"""Training a user's module, and using its checkpoint in every command."""

import csv
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
import user_networks
from click.testing import CliRunner
from scenes import rmse, world

import sharpnet
from sharpnet import SharpnetError, SharpnetWarning, benchmark
from sharpnet.cli import commands
from sharpnet.io import database
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.sweep import sweep
from sharpnet.training.supervised.module import SupervisedModule

SMALL = {"_target_": "user_networks.Small", "guides": ["nir", "red", "ndvi"], "standardise": True}
QUICK = {"epochs": 2, "steps": 2, "batch": 2, "checks": 2, "size": 32}
WORDS = [f"trainer.{key}={value}" for key, value in QUICK.items()]


def write(path, raster):
    path.parent.mkdir(exist_ok=True)
    with RasterWriter(path, raster.grid, raster.names or ["lst"], [raster.unit or ""] * len(raster.data), {}) as writer:
        writer.write(raster.grid.window, raster.data)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scene")
    write(folder / "thermal.tif", world().temperature)
    write(folder / "guides.tif", world().guides)
    return folder


@pytest.fixture(scope="module")
def trained(scene, tmp_path_factory):
    return train(scene, tmp_path_factory.mktemp("out") / "small.safetensors", steps=15, rate=0.05).path


def train(data, out, method=SMALL, **trainer):
    return sharpnet.train(method, data, out=out, trainer=QUICK | trainer, device="cpu", progress=False)


def sharpen(method=SMALL, guides=None, factor=4, **options):
    guides = world().guides if guides is None else guides
    return sharpnet.sharpen(world().coarse(factor), guides, method=method, progress=False, **options).data


def command(*words):
    return CliRunner().invoke(commands, list(map(str, words)), catch_exceptions=False).output


def logged(out):
    with next(out.with_suffix(".logs").rglob("metrics.csv")).open() as file:
        return list(csv.DictReader(file))


def test_it_learns_and_logs(trained):
    truth = world().temperature.data
    assert rmse(sharpen(checkpoint=trained), truth) < 0.9 * rmse(sharpen("bicubic"), truth)
    assert [float(row["ratio"]) for row in logged(trained)] == pytest.approx(database.peek(trained).extra["scores"])


def test_training_and_use_get_the_named_channels_in_order(scene, tmp_path):
    user_networks.SEEN.clear()
    raw = SMALL | {"standardise": False}
    out = train(scene, tmp_path / "raw", raw, max_cloud=0).path
    for nir, red, ndvi in (seen.unbind(1) for seen in user_networks.SEEN if seen.any()):
        torch.testing.assert_close(ndvi, (nir - red) / (nir + red))
        assert nir.mean() > red.mean()
    assert database.peek(out).extra["guides"] == ["nir", "red", "ndvi"]

    guides = world().guides
    nir, red = (guides.data[guides.names.index(name)] for name in ("nir", "red"))
    for given in (guides, replace(guides, data=guides.data[::-1].copy(), names=guides.names[::-1])):
        sharpen({"_target_": SMALL["_target_"]}, given, checkpoint=out)  # The checkpoint alone names them.
        np.testing.assert_allclose(user_networks.SEEN[-1][0], [nir, red, (nir - red) / (nir + red)], atol=1e-6)


def test_a_resumed_run_equals_an_unbroken_one(scene, tmp_path, monkeypatch):
    whole, step, taken = train(scene, tmp_path / "whole").path, SupervisedModule.training_step, []

    def stopping(self, batch):
        taken.append(self.global_step)
        if len(taken) == 4:
            raise RuntimeError("stopped")
        return step(self, batch)

    monkeypatch.setattr(SupervisedModule, "training_step", stopping)
    with pytest.raises(RuntimeError, match="stopped"):
        train(scene, tmp_path / "out")
    assert "Resuming" in train(scene, tmp_path / "out").summary
    assert taken == [0, 1, 2, 3, 2, 3]
    assert (tmp_path / "out").read_bytes() == whole.read_bytes()


def test_two_processes_equal_one_with_twice_the_batch(scene, tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    one = train(scene, tmp_path / "one", "residual-cnn", batch=4, checks=4).path
    two = train(scene, tmp_path / "two", "residual-cnn", devices=2, checks=4).path
    alone, shared = (database.load(path)[1]["last.weight"] for path in (one, two))
    assert np.abs(alone).max() > 1e-3
    np.testing.assert_allclose(shared, alone, atol=1e-4)


def test_the_loss_and_the_optimiser_come_from_the_config(scene, tmp_path):
    def change(name, **trainer):
        out = train(scene, tmp_path / name, {"_target_": "user_networks.Offset"}, epochs=1, steps=1, **trainer).path
        return 1 - float(database.load(out)[1]["offset"])

    # One step of plain descent on the absolute error moves an offset by the rate, times the mean sign of the error.
    descent = {"optimiser": {"_target_": "torch.optim.SGD", "lr": 0.1}, "clip": None}
    absolute = change("ours", loss="mae", **descent)
    assert 0.02 < absolute < 0.1
    assert change("torch", loss={"_target_": "torch.nn.L1Loss"}, **descent) == pytest.approx(absolute, abs=1e-6)
    assert change("twice", loss={"mae": 2}, **descent) == pytest.approx(2 * absolute, abs=1e-6)
    assert change("adam", rate=0.1) == pytest.approx(0.1, abs=1e-4)  # Adam's first step is the rate itself.
    shifted = sharpen({"_target_": "user_networks.Offset"}, checkpoint=tmp_path / "adam")
    np.testing.assert_allclose(shifted - sharpen("bicubic"), 0.9, atol=1e-3)


def test_a_subclass_of_a_method_gets_its_channels_in_order(scene, tmp_path):
    config, guides = {"_target_": "user_networks.FirstGuide"}, world().guides
    out = train(scene, tmp_path / "out", config).path
    backwards = replace(guides, data=guides.data[::-1].copy(), names=guides.names[::-1])
    added = sharpen(config, backwards, checkpoint=out) - sharpen("bicubic")
    first = guides.data[guides.names.index(database.peek(out).extra["guides"][0])]
    np.testing.assert_allclose(added[0], database.load(out)[1]["offset"] * first, atol=1e-3)


def test_a_strided_network_needs_no_guides_and_takes_any_size(scene, tmp_path):
    strided = {"_target_": "user_networks.Strided", "exact": True}
    out = train(scene, tmp_path / "strided", strided, precision="bf16-mixed").path
    extra = database.peek(out).extra
    assert (extra["guides"], extra["multiple_of"]) == ([], 16)
    coarse = replace(world().coarse(4), data=world().coarse(4).data[:, :13, :10])
    fine = sharpnet.sharpen(coarse, factor=4, method={"_target_": strided["_target_"]}, checkpoint=out).data
    np.testing.assert_allclose((fine.reshape(13, 4, 10, 4) ** 4.0).mean((1, 3)) ** 0.25, coarse.data[0], atol=1e-3)


def test_one_file_serves_every_command(scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.yaml").write_text("_target_: user_networks.Small\nstandardise: true\n")
    words = f"data.root={scene}", "data.factor=4", "data.guides=[nir,red]", "out=mine.safetensors", *WORDS
    said = command("train", "method=mine.yaml", *words)
    assert "with the guides nir, red," in said
    use = said.splitlines()[-1].removeprefix("Use it with: ").split()
    assert use == ["--method", "mine.yaml", "--set", "checkpoint=mine.safetensors"]

    write(tmp_path / "in" / "lst_2020-06-01.tif", world().coarse(4))
    command("sharpen", "in/lst_2020-06-01.tif", scene / "guides.tif", *use, "-o", "one.tif")
    command("batch", "--coarse", "in", "--guides", scene / "guides.tif", *use, "-o", "many")
    result = read_raster("one.tif").data
    np.testing.assert_allclose(read_raster(next((tmp_path / "many").glob("*.tif"))).data, result, atol=1e-3)

    expected, options = rmse(result, world().temperature.data), {"checkpoint": "mine.safetensors"}
    rows = benchmark.run(scene, "scores", methods=["mine.yaml", "unet"], factors=[4, 3], options=options)
    assert [row["status"] for row in rows] == ["skipped", "skipped", "ok", "skipped"]
    assert "trained at factor 4, not 3" in rows[0]["reason"]
    assert "unet has no weights" in rows[3]["reason"]
    swept = sweep(["method=mine.yaml,unet", "method.checkpoint=mine.safetensors", f"data.root={scene}"], out="study")
    assert [rows[2]["rmse"], swept.rows[0]["rmse"]] == pytest.approx([expected] * 2, rel=1e-3)


def test_a_sweep_trains_it_on_the_named_guides(tmp_path):
    (tmp_path / "mine.yaml").write_text("_target_: user_networks.Small\n")
    words = f"method={tmp_path / 'mine.yaml'},unet", "trainer=auto", "data.guides=[nir,ndvi]", "data.root=simulated:2"
    assert [row["status"] for row in sweep([*words, *WORDS], out=tmp_path / "out").rows] == ["ok", "ok"]
    recorded = [database.peek(path).extra["guides"] for path in sorted(tmp_path.glob("out/runs/*/trained.safetensors"))]
    assert recorded == [["nir", "ndvi"], []]


def test_a_checkpoint_that_does_not_suit_is_named(trained, tmp_path):
    with pytest.raises(SharpnetError, match="Add --set width=4, as in its training"):
        sharpen(checkpoint=trained, width=8)
    with pytest.warns(SharpnetWarning, match="gain=1.0"):
        sharpen(checkpoint=trained, gain=2.0)
    with pytest.raises(SharpnetError, match="trained at factor 4, but these grids have 3"):
        sharpen(checkpoint=trained, factor=3)
    with pytest.raises(SharpnetError, match="there is no nir among elevation"):
        sharpen(guides=world().elevation, checkpoint=trained)
    with pytest.raises(SharpnetError, match="for Small, not for unet"):
        sharpen("unet", checkpoint=trained)
    with pytest.warns(SharpnetWarning, match="random weights"):
        sharpen({"_target_": "user_networks.Small", "factor": 4, "guides": ["ndvi"]})
    header, arrays = database.load(trained)
    database.save(tmp_path / "later", replace(header, extra=header.extra | {"module_format": 2}), arrays)
    with pytest.raises(SharpnetError, match="newer sharpnet"):
        sharpen(checkpoint=tmp_path / "later")


@pytest.mark.parametrize(
    ("method", "trainer", "message"),
    [
        (SMALL, {"loss": "msee"}, "Did you mean 'mse'"),
        (SMALL, {"optimiser": {"momentum": 0.9}}, "Cannot build the optimiser"),
        (SMALL, {"size": 4096}, "Lower trainer.size"),
        (SMALL, {"optimiser": "sgd", "rate": 1e30, "clip": None}, "Lower trainer.rate"),
        (SMALL | {"guides": ["nirr"]}, {}, "nirr"),
        (SMALL | {"factor": 2}, {}, "data.factor is 4"),
        ({"_target_": "user_networks.Small"}, {}, "name the channels that it takes"),
    ],
)
def test_mistakes_are_named_and_write_nothing(scene, tmp_path, method, trainer, message):
    with pytest.raises(SharpnetError, match=message):
        train(scene, tmp_path / "out", method, **trainer)
    assert not (tmp_path / "out").exists()
