"""Where one guide has a gap, the others still serve."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scenes import ROLES, holed, rmse, tensors, world

from sharpnet import fill, sharpen
from sharpnet.methods import LocalRidge
from sharpnet.scene.guide_gaps import with_filled_guides

LAND = world((96, 120))
COARSE, TRUTH = LAND.coarse(4), LAND.temperature.data[0]
EAST = np.s_[:, 42:]
METHODS = ["local-ridge", "sharpnet"]


def filled(guides):
    scene = with_filled_guides(LocalRidge().scene(torch.zeros(1, 1, 16, 20), guides))
    return scene.guides(scene.footprint.fine)


def test_a_guide_that_follows_from_another_is_restored_in_its_gap():
    first = tensors()[1][:, 3:4]
    guides = torch.cat([first, 5 - 2 * first], 1)
    gappy = guides.clone()
    gappy[:, 1, 20:50, 30:70] = torch.nan
    values, present = filled(gappy)
    assert present is None
    assert rmse(values[:, 1, 20:50, 30:70], guides[:, 1, 20:50, 30:70]) < 0.15 * guides[:, 1].std()
    assert_array_equal(values[gappy.isfinite()], guides[gappy.isfinite()])


def test_a_filled_slope_has_no_cliff_and_only_a_gap_in_every_guide_stays():
    guides = torch.cat([tensors()[1][:, 3:4], 600 + 5 * torch.arange(80.0).expand(1, 1, 64, 80)], 1)
    guides[:, 1, :, 30:] = guides[:, 0, :8, 70:] = torch.nan
    values, present = filled(guides)
    assert values[0, 1, 8:].diff().abs().max() < 15  # A fill with the mean would step by 73.
    assert_array_equal(present[0, 0] == 0, guides[0].isnan().all(0))


@pytest.mark.parametrize("method", METHODS)
def test_a_partial_dem_costs_the_bands_nothing_and_leaves_no_seam(method):
    alone = sharpen(COARSE, LAND.guides, method=method).data[0]
    guides = [LAND.guides, holed(LAND.elevation, EAST)]
    value, flags = sharpen(COARSE, guides, method=method, layers="flags").data
    assert rmse(value[EAST], TRUTH[EAST]) < 1.1 * rmse(alone[EAST], TRUTH[EAST])
    steps = np.abs(np.diff(value - TRUTH)).mean(0)
    assert steps[40:44].max() < 1.5 * steps.mean()
    assert_array_equal(flags.astype(int) & 1, np.isnan(guides[1].data[0]))
    assert_allclose(sharpen(COARSE, guides, method=method, tile=48).data[0], value, atol=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_an_index_takes_over_under_the_clouds_of_the_bands(method):
    red, nir = LAND.guides.data[2:4]
    ndvi = replace(LAND.guides, data=((nir - red) / (nir + red))[None], names=("ndvi",))
    both, alone = (sharpen(COARSE, each, method=method).data[0] for each in ([holed(LAND.guides, EAST), ndvi], ndvi))
    assert rmse(both[EAST], TRUTH[EAST]) < 1.15 * rmse(alone[EAST], TRUTH[EAST])


def without_band(band, where):
    data = LAND.guides.data.copy()
    data[band][where] = np.nan
    return replace(LAND.guides, data=data)


@pytest.mark.parametrize(("method", "band"), [("local-ridge", 0), ("local-ridge", 3), ("sharpnet", 3)])
def test_the_other_bands_of_a_stack_serve_in_the_gap_of_one(method, band):
    guides, others = without_band(band, EAST), [index for index in range(6) if index != band]
    rest = replace(guides, data=guides.data[others], names=tuple(guides.names[index] for index in others))
    alone = rmse(sharpen(COARSE, rest, method=method).data[0][EAST], TRUTH[EAST])
    unguided = rmse(sharpen(COARSE, factor=4, method="bicubic").data[0][EAST], TRUTH[EAST])
    value, flags = sharpen(COARSE, guides, method=method, layers="flags").data
    assert unguided - rmse(value[EAST], TRUTH[EAST]) > 0.9 * (unguided - alone)
    steps = np.abs(np.diff(value - TRUTH)).mean(0)
    assert steps[40:44].max() < 1.5 * steps.mean()
    assert_array_equal(flags.astype(int) & 1, np.isnan(guides.data[band]))
    assert_allclose(sharpen(COARSE, guides, method=method, tile=48).data[0], value, atol=2e-3)


def test_zeros_beside_a_missing_band_are_fill():
    zeros = without_band(0, EAST)
    zeros.data[1:, *EAST] = 0
    found, wanted = (sharpen(COARSE, each, method="local-ridge").data for each in (zeros, holed(LAND.guides, EAST)))
    assert_allclose(found, wanted, atol=1e-3)


def test_fill_uses_the_other_bands_of_a_stack():
    cloud = np.s_[30:70, 60:100]
    cloudy = holed(LAND.temperature, cloud)
    gappy, whole = (fill(cloudy, LAND.coarse(8), each).data[0][cloud] for each in (without_band(0, EAST), LAND.guides))
    assert rmse(gappy, TRUTH[cloud]) < 1.1 * rmse(whole, TRUTH[cloud])


def test_the_channels_of_a_tensor_have_their_own_gaps():
    coarse, guides, truth = tensors()
    guides[:, -1, :, 30:] = torch.nan
    errors = [rmse(LocalRidge(roles=ROLES, law="t4", steady=on)(coarse, guides), truth) for on in (True, False)]
    assert errors[0] < 0.7 * errors[1]


def test_fill_uses_the_bands_beyond_a_partial_dem():
    cloud = np.s_[30:70, 60:100]
    cloudy = holed(LAND.temperature, cloud)
    both, alone = (
        fill(cloudy, LAND.coarse(8), guides).data[0][cloud]
        for guides in ([LAND.guides, holed(LAND.elevation, EAST)], LAND.guides)
    )
    assert rmse(both, TRUTH[cloud]) < 1.1 * rmse(alone, TRUTH[cloud])
