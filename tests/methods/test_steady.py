"""Missed cloud, fires, sharp edges, wild guides and water do no harm to the default methods."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from scenes import ROLES, SINUSOIDAL, block_mean, holed, observe, rmse, tensors, world

from sharpnet import SharpnetWarning, sharpen
from sharpnet.methods import LocalRidge
from sharpnet.methods.output_layers import OutputFlag

LAND = world((128, 144))
TRUTH = LAND.temperature.data[0]
ROWS, COLS = np.mgrid[:128, :144]
DISTANCE = np.hypot(ROWS - 61.5, COLS - 81.5)
PATCH = (abs(ROWS - 61.5) < 14) & (abs(COLS - 81.5) < 18)  # Whole coarse pixels.
both_methods = pytest.mark.parametrize("method", ["local-ridge", "sharpnet"])


def run(truth, bands=LAND.guides.data, method="local-ridge", unit="K", **options):
    coarse = block_mean(truth[None], 4, 4 if unit == "K" else 1)
    coarse = replace(LAND.temperature, data=coarse, transform=LAND.guides.transform * Affine.scale(4), unit=unit)
    given = {"factor": 4} if bands is None else {"guides": replace(LAND.guides, data=bands)}
    options |= {"passes": 1} if method == "sharpnet" else {}
    return sharpen(coarse, method=method, **given, **options)


def painted(spectrum, noise=0.0):
    speckle = noise * np.random.default_rng(0).standard_normal(LAND.guides.data.shape)
    return np.where(PATCH, np.reshape(spectrum, (6, 1, 1)) + speckle, LAND.guides.data)


@both_methods
def test_missed_cloud_gives_the_result_that_a_mask_gives_and_is_flagged(method):
    result = run(TRUTH - 30 * PATCH, method=method, layers="flags", tile=64)
    assert_allclose(result.data[0], run(np.where(PATCH, np.nan, TRUTH), method=method).data[0], atol=2e-3)
    assert_array_equal(result.layers["flags"].squeeze() == OutputFlag.CLOUD, PATCH)
    assert "63 coarse pixels" in result.summary


def test_the_thin_edge_of_a_cloud_goes_with_it():
    cooling = 50 * np.exp(-((DISTANCE / 14) ** 2))
    gone = np.isnan(run(TRUTH - cooling).data[0])
    assert gone[cooling > 12].all()
    assert not gone[cooling < 0.2].any()


def test_a_cloud_too_thin_to_be_found_does_not_cost_a_small_scene_its_guides():
    calm, distance = 300 + (TRUTH - TRUTH.mean())[:120, :120] / 4, np.hypot(ROWS - 50, COLS - 66)[:120, :120]
    seen = block_mean((calm - 20 * np.exp(-((distance / 12) ** 2)))[None], 12, 4)
    coarse = replace(LAND.temperature, data=seen, transform=LAND.guides.transform * Affine.scale(12))
    with pytest.warns(SharpnetWarning, match="Only 100 pixels"):
        result = sharpen(coarse, replace(LAND.guides, data=LAND.guides.data[:, :120, :120]), method="local-ridge")
    assert result.model["bands"][0]["sensor"]["guidance"] == 1
    assert rmse(result.data[0][distance > 36], calm[distance > 36]) < 0.4


def test_a_cloud_that_the_guides_show_too_is_left_out():
    result = run(np.where(PATCH, 255, TRUTH), painted([0.6, 0.6, 0.6, 0.62, 0.45, 0.3]))
    assert np.isnan(result.data[0][PATCH]).all()


@pytest.mark.parametrize(
    ("spectrum", "kelvin"),
    [
        pytest.param([0.04, 0.04, 0.03, 0.02, 0.01, 0.01], 276, id="lake"),
        pytest.param([0.8, 0.8, 0.78, 0.7, 0.08, 0.06], 260, id="snow"),
        pytest.param([0.02, 0.06, 0.02, 0.6, 0.15, 0.06], np.median(TRUTH) - 17, id="irrigated"),
    ],
)
def test_real_cold_ground_is_kept(spectrum, kelvin):
    value = run(np.where(PATCH, kelvin, TRUTH), painted(spectrum)).data[0]
    assert np.isfinite(value).all()
    assert np.median(value[PATCH]) == pytest.approx(kelvin, abs=1)


@pytest.mark.parametrize(("kelvin", "kept"), [(240, False), (276, True)])
def test_without_guides_only_a_patch_too_cold_for_water_is_cloud(kelvin, kept):
    value = run(np.where(PATCH, kelvin, TRUTH), None, "sharpnet").data[0]
    assert_array_equal(np.isfinite(value), ~PATCH | kept)


@pytest.mark.parametrize(("kelvin", "related", "kept"), [(280, False, True), (280, True, False), (250, False, False)])
def test_unrelated_guides_do_not_make_a_sea_into_cloud(kelvin, related, kept):
    bands = LAND.guides.data if related else world((128, 144), 5).guides.data
    value = run(np.where(PATCH, kelvin, TRUTH), bands).data[0]
    assert_array_equal(np.isfinite(value), ~PATCH | kept)


def test_each_sample_of_a_batch_is_screened_by_itself():
    coarse, guides, _ = tensors((0, 1))
    coarse[1, :, 5:9, 6:11] = 235
    method = LocalRidge(roles=ROLES, law="t4")
    together = method(coarse, guides)
    assert together.isnan().sum((1, 2, 3)).tolist() == [0, 20 * 16]
    assert_allclose(together[:1], method(coarse[:1], guides[:1]), atol=2e-3)


@both_methods
@pytest.mark.parametrize("radius", [2, 12])
def test_a_fire_stays_hot_with_no_cold_ring_and_no_change_far_away(method, radius):
    fire, bands = radius > DISTANCE, LAND.guides.data.copy()
    bands[4:, fire] = 1.0
    burning = np.where(fire, 470, TRUTH)
    before, after = run(TRUTH, method=method).data[0], run(burning, bands, method).data[0]
    assert after[fire].mean() > 400
    assert (after - before).min() > -6
    assert rmse(after[radius + 24 < DISTANCE], before[radius + 24 < DISTANCE]) < 0.1 * rmse(before, TRUTH) * radius**0.5
    assert_allclose(block_mean(after, 4), block_mean(burning, 4), atol=0.01)


@both_methods
def test_a_hot_coarse_pixel_on_rough_ground_keeps_its_heat_to_itself(method):
    rough = TRUTH + np.kron(np.random.default_rng(0).normal(0, 1.5, (16, 18)), np.ones((8, 8)))
    fire = (ROWS // 4 == 15) & (COLS // 4 == 20)
    change = run(rough + 80 * fire, method=method).data[0] - run(rough, method=method).data[0]
    assert change[fire].min() > 70
    assert np.abs(change[~fire]).max() < 1.5


def test_a_fire_does_not_ring_on_grids_that_do_not_nest_or_across_tiles():
    burning = replace(LAND.temperature, data=np.where(DISTANCE < 4, 450, TRUTH)[None])
    coarse = observe(burning, 4.5 * burning.transform.a, SINUSOIDAL)
    whole, tiled = (sharpen(coarse, LAND.guides, method="local-ridge", tile=tile).data[0] for tile in (None, 80))
    assert np.nanmin((whole - TRUTH)[DISTANCE < 16]) > -8
    assert_allclose(tiled, whole, atol=0.01)


def test_a_fire_does_not_ring_without_guides_or_in_their_gap():
    burning = np.where(DISTANCE < 4, 450, TRUTH)
    assert run(burning, None, "sharpnet").data.min() > TRUTH.min() - 2
    assert run(burning, holed(LAND.guides, np.s_[40:84, 60:104]).data).data.min() > TRUTH.min() - 2


@both_methods
def test_fresh_snow_that_the_guides_lack_does_not_ring_in_albedo(method):
    ground = LAND.guides.data[[0, 3]].mean(0)
    snowy = np.where(ROWS + 0.3 * COLS > 90, 0.8, ground)
    steady, plain = (run(snowy, method=method, unit="albedo", steady=on).data[0] for on in (True, False))
    beside = abs(ROWS + 0.3 * COLS - 82) < 5
    dips = [np.minimum(each - ground, 0)[beside].mean() for each in (steady, plain)]
    assert dips[0] > max(-0.004, 0.5 * dips[1])


@both_methods
def test_patchy_snow_has_edges_that_neither_ring_nor_follow_the_coarse_pixels(method):
    ground = LAND.guides.data[[0, 3]].mean(0)
    snowy = np.where(np.sin((ROWS + 0.4 * COLS) / 12) * np.cos((COLS - 0.3 * ROWS) / 14) > 0.2, 0.8, ground)
    steady, plain = (run(snowy, method=method, unit="albedo", steady=on).data[0] for on in (True, False))
    assert rmse(steady, snowy) < 0.85 * rmse(plain, snowy)
    steps = np.abs(np.diff(steady))
    assert steps[:, 3::4].mean() < 1.5 * steps.mean()


@both_methods
def test_an_albedo_that_is_all_jumps_still_conserves(method):
    snowy = np.random.default_rng(0).choice([0.1, 0.8], (32, 36)).repeat(4, 0).repeat(4, 1)
    assert_allclose(block_mean(run(snowy, method=method, unit="albedo").data, 4, 1)[0], snowy[::4, ::4], atol=1e-3)


@both_methods
def test_wild_guide_pixels_move_nothing(method):
    bands = LAND.guides.data.copy()
    bands[3, 30, 40], bands[2, 90:92, 100:102] = 1e4, 6.5
    clean, wild = run(TRUTH, method=method), run(TRUTH, bands, method)
    assert rmse(wild.data, TRUTH) < 1.1 * rmse(clean.data, TRUTH)
    assert wild.model["bands"][0]["sensor"]["shift"] == clean.model["bands"][0]["sensor"]["shift"]


@both_methods
def test_open_water_does_not_take_the_slopes_of_land(method):
    lake, bands = np.where(PATCH, 292, TRUTH), painted([0.07, 0.07, 0.06, 0.025, 0.015, 0.015], noise=0.004)
    steady, plain = (run(lake, bands, method, steady=on).data[0][56:68, 72:92].std() for on in (True, False))
    assert steady < min(0.15, 0.5 * plain)


def test_gradients_pass_around_a_fire():
    coarse, guides, _ = tensors()
    coarse[..., 8, 9] = 420
    LocalRidge(roles=ROLES, law="t4")(coarse.requires_grad_(), guides.requires_grad_()).square().mean().backward()
    assert torch.isfinite(guides.grad).all()
    assert (coarse.grad > 0).all()
