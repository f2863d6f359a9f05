"""More tiles must not make the host wait more often for the device."""

import numpy as np
import pytest
import torch
from archives import trained_options
from device_guard import PRETEND, DeviceGuard, on_device
from other_dates import dated, fine_on
from scenes import SINUSOIDAL, holed, observe, tensors, world
from series import assert_same, results, save, write_series

import sharpnet
from sharpnet import layers
from sharpnet.config import catalog
from sharpnet.methods.module_adapter import ModuleAdapter
from sharpnet.ops.device_copy import download, upload
from sharpnet.scene import Scene
from sharpnet.training.supervised import module as supervised
from sharpnet.training.supervised.objective import LOSSES, choose_loss
from sharpnet.utils import devices

# Kriging, cokriging, archives, local regression, forests and networks.
METHODS = ("atpk", "dck", "climatology", "example-srr", "gwrk", "local-ridge", "rf", "sharpnet")


def stalls(work):
    with DeviceGuard() as guard:
        work()
    assert not guard.rounded + guard.slow
    return guard.waited + guard.uploaded


@pytest.mark.parametrize("name", [name for name in METHODS if name in catalog.names()])
def test_no_wait_for_each_tile(monkeypatch, name):
    land, options = world(), trained_options(name)
    coarse = holed(observe(land.temperature, 135.0, SINUSOIDAL, samples=4), np.s_[9:12, 9:13])
    guides = holed(land.guides, np.s_[9:23, 51:62])
    guides.data = np.roll(guides.data, 2, 2)  # So that a method has them to move.
    options = options | {"uncertainty": "standard_error" in catalog.build(name, options).layers, "exact": True}

    def sharpen():
        sharpnet.sharpen(coarse, guides, method=name, device=PRETEND, **options)

    whole = stalls(sharpen)
    monkeypatch.setattr(Scene, "tile_size", lambda scene, halo: 40)  # In the fit's passes too.
    assert not stalls(sharpen) - whole


def test_no_wait_for_each_tile_of_a_stack_with_references(tmp_path, monkeypatch, fits, tf32):
    """One day has a reference of its own overpass, and the features include the sun's."""
    for number in 0, 9:
        dated(holed(fine_on(number, shape=(64, 80)), np.s_[40:52, 5:22]), tmp_path / "fine", number)
    coarse, guides = write_series(tmp_path, 2)
    inputs = {"references": tmp_path / "fine", "static": save(world().elevation, tmp_path / "dem.tif")}

    def batch(out, device=PRETEND):
        options = {"features": "ndvi,direct_radiation", "uncertainty": True, "devices": device}
        sharpnet.run_batch(coarse, guides, out=tmp_path / out, **inputs, **options)

    batch("here", "cpu")
    whole = stalls(lambda: batch("whole"))
    monkeypatch.setattr(Scene, "tile_size", lambda scene, halo: 40)
    more = stalls(lambda: batch("tiled")) - whole
    assert all("terrain.slope" in place for place in more)  # Shadows are cast on the host, which reads the DEM once.
    assert fits == [2, 2, 2]
    assert_same(results(tmp_path / "tiled"), results(tmp_path / "here"))


@pytest.mark.parametrize(("free", "side"), [(80 << 30, 4096), (1 << 30, 873)])
def test_sharpen_sizes_the_tiles_to_the_devices_memory(monkeypatch, free, side):
    sides, tile_size = set(), Scene.tile_size
    monkeypatch.setattr(devices, "free_memory", lambda device: free)
    monkeypatch.setattr(Scene, "tile_size", lambda scene, halo: sides.add(tile_size(scene, halo)) or 4096)
    with DeviceGuard():
        sharpnet.sharpen(world().coarse(4), world().guides, method="tsharp", device=PRETEND)
    assert sides == {side}


def test_a_training_step_stays_on_its_device():
    coarse, guides, truth = tensors((0, 1))
    batch = {"coarse": coarse, "guides": guides, "truth": truth, "mask": truth > 0, "real": torch.tensor([True, False])}
    method = ModuleAdapter(layers.UNet(4), standardise=True, exact=True)
    with DeviceGuard() as guard:
        batch = {name: tensor.to(PRETEND) for name, tensor in batch.items()}
        result = supervised._result(method.to(PRETEND), batch)
        result = layers.Conserve(4)(result, layers.Degrade(4, psf=0.4)(batch["truth"]))
        loss = choose_loss(dict.fromkeys(LOSSES, 1))(result, batch["truth"], batch["mask"])
        assert on_device(loss)
    assert not guard.rounded + guard.slow


def test_a_batch_runs_on_its_device(tmp_path):
    inputs = write_series(tmp_path, 3)
    with DeviceGuard() as guard:
        sharpnet.run_batch(*inputs, out=tmp_path / "there", method="atprk", devices=PRETEND, tile=48)
    assert guard.waits  # So it did compute there.
    sharpnet.run_batch(*inputs, out=tmp_path / "here", method="atprk", devices="cpu")
    assert_same(results(tmp_path / "there"), results(tmp_path / "here"))


@pytest.mark.parametrize(
    ("step", "count"),
    [
        (lambda x: x.cpu(), 5),
        (lambda x: x[x > 0], 5),
        (lambda x: bool(x.any()), 5),
        (lambda x: x + torch.as_tensor(np.ones(3), device=x.device), 5),
        (lambda x: x + upload(np.ones(3), x.device), 0),
    ],
)
def test_the_guard_counts_each_kind_of_stall(step, count):
    assert stalls(lambda: [step(torch.ones(3, device=PRETEND)) for _ in range(5)]).total() == count


def test_downloads_wait_only_at_the_end():
    with DeviceGuard() as guard:
        found = list(download((number, torch.full((2,), float(number), device=PRETEND)) for number in range(9)))
    assert [(number, *values) for number, values in found] == [(number,) * 3 for number in range(9)]
    assert guard.waits == 1
