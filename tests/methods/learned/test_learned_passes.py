"""Averaging over orientations, and the cache that holds a large scene's prediction."""

import numpy as np
import pytest
import torch

import sharpnet
from sharpnet.io.raster.memory import Raster
from sharpnet.methods import Sharpnet
from sharpnet.methods.learned import method as learned
from sharpnet.methods.learned.networks.weights import Networks
from sharpnet.scene import tile_cache
from sharpnet.synthetic.landscape import landscape
from sharpnet.training.learned.augment import invent_relation
from sharpnet.training.learned.schedule import Schedule


def turn(image, number):
    image = image.rot90((0, 2, 1, 3)[number % 4], (2, 3))
    return image.flip(2) if number >= 4 else image


@pytest.fixture(scope="module")
def world():
    made = landscape((96, 96))
    truth, guides = (torch.as_tensor(raster.data)[None].float() for raster in (made.temperature, made.guides))
    return made, torch.nn.functional.avg_pool2d(truth, 4), guides


@pytest.mark.parametrize("number", range(1, 8))
def test_turned_networks_see_a_turned_scene(number):
    networks, image = Networks.load(), torch.randn(1, 12, 10, 10, generator=torch.Generator().manual_seed(0))
    features = networks.turned(number).encoder(turn(image, number), None)[0]
    torch.testing.assert_close(features, turn(networks.encoder(image, None)[0], number), atol=1e-4, rtol=1e-4)


def test_eight_passes_make_the_result_turn_with_the_scene(world):
    _, coarse, guides = world

    def gap(passes):
        method = Sharpnet(passes=passes, align="none")
        return (method(turn(coarse, 2), turn(guides, 2)) - turn(method(coarse, guides), 2)).abs().mean()

    assert gap(8) < 0.1 * gap(1)


def test_passes_are_checked():
    with pytest.raises(sharpnet.SharpnetError, match="1 to 8"):
        Sharpnet(passes=9)


@pytest.mark.parametrize("most", [1 << 26, 0], ids=["memory", "file"])
def test_a_cached_prediction_equals_a_direct_one(world, monkeypatch, most):
    made, coarse, _ = world
    grid = made.temperature.grid.refine(1 / 4)
    image = Raster(coarse[0].numpy(), grid.transform, grid.crs, unit="K")

    def run():
        return sharpnet.sharpen(image, made.guides, method="sharpnet", passes=1, uncertainty=True, progress=False).data

    direct = run()
    monkeypatch.setattr(learned, "_CACHED_SIDE", 33)
    monkeypatch.setattr(tile_cache, "_MOST_IN_MEMORY", most)
    np.testing.assert_allclose(run(), direct, atol=1e-3, rtol=0)


def test_averaging_leaves_out_the_first_third_and_keeps_the_rate_up():
    plan = Schedule(6, 100, 1, 0, 0.01, None, 1, False, average=True)
    assert [plan.averaged(epoch) for epoch in range(7)] == [1, 1, 1, 2, 3, 4, 5]
    assert plan.rate_share(200) == 1
    assert plan.rate_share(599) == pytest.approx(0.5, abs=0.01)


def test_an_invented_relation_keeps_the_mean_and_the_gaps(world):
    made, _, guides = world
    truth = torch.as_tensor(made.temperature.data).float().clone()
    truth[:, :9] = torch.nan
    changed, _ = invent_relation(truth, dict(zip(made.guides.names, guides[0], strict=True)), np.random.default_rng(0))
    added = (changed - truth)[:, 9:]
    assert changed[:, :9].isnan().all()
    assert abs(added.mean()) < 0.01 < added.std() < truth[:, 9:].std()
