"""More tiles must not make the host wait more often for the device."""

import numpy as np
import pytest
import torch
from archives import trained_options
from device_guard import PRETEND, DeviceGuard
from scenes import SINUSOIDAL, holed, observe, world
from series import assert_same, results, write_series

import sharpnet
from sharpnet.config import catalog
from sharpnet.ops.device_copy import download, upload
from sharpnet.scene import Scene

# Kriging, cokriging, matching, local regression and networks.
METHODS = ("atpk", "dck", "example-srr", "gwrk", "local-ridge", "sharpnet")


def stalls(work):
    with DeviceGuard() as guard:
        work()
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
