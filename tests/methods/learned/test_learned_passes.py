"""Averaging over orientations, and the cache that holds a large scene's prediction."""

import numpy as np
import pytest
import torch

import sharpnet
from sharpnet.io.raster.memory import Raster
from sharpnet.methods import Sharpnet
from sharpnet.methods.learned import method as learned
from sharpnet.methods.learned.first_fit import detail_kept, detail_of
from sharpnet.methods.learned.networks.weights import Networks
from sharpnet.scene import tile_cache
from sharpnet.synthetic.landscape import landscape
from sharpnet.training.learned.augment import BANDS, add_sea, invent_relation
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
    encoder, moved = networks.encoder, turn(image, number)
    features = networks.turned(number).encoder(moved, encoder.hidden(moved), None)
    torch.testing.assert_close(
        features, turn(encoder(image, encoder.hidden(image), None), number), atol=1e-4, rtol=1e-4
    )


def test_an_unfrozen_method_has_true_gradients_through_every_pass(world):
    coarse, guides = world[1][..., :12, :12].double(), world[2][..., :48, :48].double()
    method = Sharpnet(passes=4).requires_grad_()  # Its weights stay in float32.
    weight = method.networks.corrector.join.weight

    def loss():
        return method(coarse, guides).diff().square().mean()

    loss().backward()
    step, losses = 1e-3 * weight.grad / weight.grad.norm(), []
    with torch.no_grad():
        for sign in (1, -2):
            weight += sign * step
            losses.append(float(loss()))
    assert (losses[0] - losses[1]) / 2e-3 == pytest.approx(float(weight.grad.norm()), rel=0.02)


def test_an_unfrozen_method_learns_under_autocast(world):
    made, coarse, guides = world
    truth, method = torch.as_tensor(made.temperature.data)[None].float(), Sharpnet(passes=2).requires_grad_()
    optimiser, losses = torch.optim.Adam(method.parameters(), 3e-4), []
    for _ in range(3):
        with torch.autocast("cpu", torch.bfloat16):
            loss = (method(coarse, guides) - truth).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(float(loss.detach()))
    assert losses[2] < losses[1] < losses[0]


def test_eight_passes_make_the_result_turn_with_the_scene(world):
    _, coarse, guides = world

    def gap(passes):
        method = Sharpnet(checkpoint=Networks.load().joined([]), passes=passes, align="none")
        return (method(turn(coarse, 2), turn(guides, 2)) - turn(method(coarse, guides), 2)).abs().mean()

    assert gap(8) < 0.1 * gap(1)


@pytest.mark.parametrize("held", [1024**2, 0])
def test_an_ensemble_is_the_mean_of_its_members_and_counts_their_disagreement(world, monkeypatch, held):
    _, coarse, guides = world
    monkeypatch.setattr(learned, "_HELD_PIXELS", held)
    shipped = Networks.load()

    def run(networks, **options):
        method = Sharpnet(checkpoint=networks, exact=False, **options)
        scene = method.scene(coarse, guides)
        found = method.predict(method.fit(scene), scene.tile(scene.footprint.fine), ["standard_error"])
        return torch.cat([found["value"], found["standard_error"]]).double()

    def alone(member):
        networks = shipped.joined([])
        networks.encoder, networks.corrector = member.encoder, member.corrector
        return networks

    singles = [run(alone(member).turned(number), passes=1) for number, member in enumerate(shipped.members)]
    (value, error), (values, errors) = run(shipped), torch.stack(singles, 1)
    assert len(singles) == 3
    assert values.std(0).mean() > 0.01
    torch.testing.assert_close(value, values.mean(0), atol=2e-4, rtol=0)
    torch.testing.assert_close(error, (errors.mean(0) ** 2 + values.var(0, correction=0)).sqrt(), atol=2e-4, rtol=0)


def test_pixels_with_few_neighbours_show_less_detail_and_that_is_allowed_for():
    noise = torch.randn(1, 1, 200, 200, generator=torch.Generator().manual_seed(0))
    gaps = torch.rand(noise.shape, generator=torch.Generator().manual_seed(1)) < 0.7
    whole, cloudy = (Sharpnet(2).scene(image) for image in (noise, noise.masked_fill(gaps, torch.nan)))
    full, scattered = (detail_of(each.coarse, each)[each.valid > 0].std() for each in (whole, cloudy))
    assert float(detail_kept(whole)) == pytest.approx(1, abs=0.01)
    assert scattered < 0.8 * full < scattered / detail_kept(cloudy) < 1.3 * full


def test_even_ground_keeps_a_standard_error(world):
    made, coarse, _ = world
    grid = made.temperature.grid.refine(1 / 4)
    even = Raster(300 + 1e-3 * (coarse[0] - coarse.mean()).numpy(), grid.transform, grid.crs, unit="K")
    result = sharpnet.sharpen(even, made.guides, method="sharpnet", passes=1, uncertainty=True, progress=False)
    np.testing.assert_allclose(result.layers["standard_error"], 0.15, atol=0.005)


def test_passes_are_checked():
    with pytest.raises(sharpnet.SharpnetError, match="1 to 8"):
        Sharpnet(passes=9)


@pytest.mark.parametrize("errors", [False, True])
@pytest.mark.parametrize(
    ("most", "bfloat16", "tolerance"), [(1 << 26, False, 1e-3), (0, False, 1e-3), (1 << 26, True, 0.05)]
)
def test_a_large_scene_is_predicted_as_a_small_one_is(world, monkeypatch, errors, most, bfloat16, tolerance):
    made, coarse, _ = world
    grid = made.temperature.grid.refine(1 / 4)
    image = Raster(coarse[0].numpy(), grid.transform, grid.crs, unit="K")

    def run():
        return sharpnet.sharpen(image, made.guides, passes=1, uncertainty=errors, progress=False).data

    direct = run()
    monkeypatch.setattr(learned, "_CACHED_SIDE", 33)
    monkeypatch.setattr(learned, "_LARGE_PIXELS", 0)
    monkeypatch.setattr(learned, "_HELD_PIXELS", 0)
    monkeypatch.setattr(learned, "has_bfloat16", lambda: bfloat16)
    monkeypatch.setattr(tile_cache, "_MOST_IN_MEMORY", most)
    np.testing.assert_allclose(run(), direct, atol=tolerance, rtol=0)


def test_averaging_leaves_out_the_first_third_and_keeps_the_rate_up():
    plan = Schedule(6, 100, 1, 0, 0.01, None, 1, False, average=True)
    assert [plan.averaged(epoch) for epoch in range(7)] == [1, 1, 1, 2, 3, 4, 5]
    assert plan.rate_share(200) == 1
    assert plan.rate_share(599) == pytest.approx(0.5, abs=0.01)


def test_an_added_sea_is_dark_even_and_far_from_the_lands_temperature(world):
    made, _, guides = world
    truth = torch.as_tensor(made.temperature.data).float()
    flooded, bands = add_sea(truth, dict(zip(BANDS, guides[0], strict=True)), np.random.default_rng(0))
    sea = bands["nir"] != guides[0, 3]
    assert 0.05 < sea.float().mean() < 0.5
    assert bands["nir"][sea].max() < 0.04
    assert abs(flooded[0, sea].median() - flooded[0, ~sea].median()) > truth.std()


def test_an_invented_relation_keeps_the_mean_and_the_gaps(world):
    made, _, guides = world
    truth = torch.as_tensor(made.temperature.data).float().clone()
    truth[:, :9] = torch.nan
    changed, _ = invent_relation(truth, dict(zip(made.guides.names, guides[0], strict=True)), np.random.default_rng(0))
    added = (changed - truth)[:, 9:]
    assert changed[:, :9].isnan().all()
    assert abs(added.mean()) < 0.01 < added.std() < truth[:, 9:].std()
