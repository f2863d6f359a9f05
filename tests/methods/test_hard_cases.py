"""Inputs on which regression and kriging are known to break."""

import multiprocessing
from dataclasses import replace

import numpy as np
import pytest
import torch
from affine import Affine
from numpy.testing import assert_allclose
from rasterio.io import MemoryFile
from scenes import block_mean, holed, rmse, world

from sharpnet import Raster, SharpnetError, sharpen
from sharpnet.io.inputs.coarse import read_values
from sharpnet.scene.observation import GuideStack

LAND = world()
COARSE, TRUTH = LAND.coarse(4), LAND.temperature.data


def opened(memory, raster, data, **header):
    shape = dict(zip(("count", "height", "width"), data.shape, strict=True))
    file = memory.open(driver="GTiff", dtype=data.dtype, transform=raster.transform, crs=raster.crs, **shape, **header)
    file.write(data)
    return file


def test_nan_nodata_and_a_masked_array_in_one_job_are_one_mask():
    coarse, bands = holed(COARSE, np.s_[2:4, 3:6]), holed(LAND.guides, np.s_[30:41, 10:23])
    dem = holed(LAND.elevation, np.s_[50:, 60:])
    masked = replace(bands, data=np.ma.array(np.nan_to_num(bands.data, nan=7), mask=np.isnan(bands.data)))
    with MemoryFile() as memory, opened(memory, dem, np.nan_to_num(dem.data, nan=-5), nodata=-5) as file:
        file.descriptions = dem.names
        assert_allclose(sharpen(coarse, [masked, file]).data, sharpen(coarse, [bands, dem]).data, atol=1e-3)


def test_an_offset_that_comes_off_before_the_scale_fails_the_range_check():
    """MODIS's atmosphere swaths declare 0.01 and -15000, and mean (count + 15000) / 100."""
    with MemoryFile() as memory, opened(memory, COARSE, np.round(COARSE.data * 100 - 15000).astype("int16")) as file:
        file.scales, file.offsets, file.units = [0.01], [-15000], ["K"]
        with pytest.raises(SharpnetError, match=r"offset of -15000.*--offset"):
            read_values(file)
        assert_allclose(read_values(file, offset=150).values, COARSE.data, atol=0.006)


@pytest.mark.parametrize("method", ["local-ridge", "atprk", "aatprk", "gwrk"])
def test_collinear_bands_and_one_that_is_constant_in_most_windows_do_no_harm(method):
    red, nir = LAND.guides.data[2:4]
    step = np.where(np.arange(80) < 40, 0.2, 0.4) + 0 * red
    sound, awkward = ([red, nir], [red, nir, red, 2 * red - nir, step])
    errors = [
        rmse(sharpen(COARSE, replace(LAND.guides, data=np.stack(bands), names=()), method=method).data, TRUTH)
        for bands in (sound, awkward)
    ]
    assert errors[1] < 1.25 * errors[0]


def test_the_bandwidth_keeps_more_samples_as_predictors_grow_and_can_be_fixed():
    rng = np.random.default_rng(0)
    noise = rng.uniform(0.1, 0.5, (12, 16, 20)).repeat(4, 1).repeat(4, 2)
    quick = 300 + 40 * noise[:1] * np.sin(np.arange(80) / 5)  # A slope that turns every few coarse pixels.

    def bandwidth(count, **options):
        guides = replace(LAND.guides, data=noise[:count], names=())
        result = sharpen(replace(COARSE, data=block_mean(quick, 4)), guides, method="gwr:paper", **options)
        assert np.isfinite(result.data).all()
        return result.model["bands"][0]["trend"]["bandwidth"]

    assert bandwidth(1) == 1
    assert 2 * np.pi * bandwidth(12) ** 2 >= 3 * 13
    assert bandwidth(12, bandwidth=0.1) == 0.1


@pytest.mark.parametrize("reach", [1e-3, 1e4])
def test_a_nearly_singular_kriging_system_conserves_and_has_no_negative_variance(reach):
    coarse = holed(COARSE, np.s_[3:9, 4:7], np.s_[::5, ::3])
    variogram = {"model": "matern", "sill": 2.5, "range": reach}
    values, errors = sharpen(coarse, factor=4, variogram=variogram, uncertainty=True, exact=False, law="linear").data
    assert (errors[np.isfinite(values)] >= 0).all()
    assert_allclose(block_mean(values, 4, 1), coarse.data[0], atol=0.1)
    assert rmse(values, TRUTH[0]) < 1.2 * rmse(coarse.data.repeat(4, 1).repeat(4, 2), TRUTH)


def steps(image, factor=4):
    """Steps across coarse borders over steps inside them."""
    jumps = np.abs(np.diff(image)).mean(-2).ravel()
    border = np.arange(len(jumps)) % factor == factor - 1
    return jumps[border].mean() / jumps[~border].mean()


def test_neither_coarse_pixels_nor_local_models_show_through():
    assert (
        steps(sharpen(COARSE, LAND.guides).data) < 1.2 < steps(sharpen(COARSE, LAND.guides, method="tsharp:paper").data)
    )
    slopes = [
        sharpen(COARSE, LAND.guides, method="gwrk:paper", features="ndvi", blend=blend, layers="coefficients").data[-1]
        for blend in (True, False)
    ]
    assert steps(slopes[0]) < 1.5
    assert not np.diff(slopes[1])[:, ::4].any()


def test_a_hundred_thousand_coarse_pixels_are_kriged_by_window_in_one_process(tmp_path, monkeypatch):
    rng, asked, read = np.random.default_rng(0), [], GuideStack.__call__
    guide = rng.uniform(0.1, 0.7, (1, 600, 700)).astype("float32")
    truth = 310 - 20 * guide + np.sin(np.arange(700) / 30)
    place = LAND.guides.transform, COARSE.crs
    coarse = Raster(block_mean(truth, 2), place[0] * Affine.scale(2), place[1], unit="K")
    monkeypatch.setattr(GuideStack, "__call__", lambda self, window: asked.append(window.shape) or read(self, window))
    monkeypatch.setattr(multiprocessing.process.BaseProcess, "start", None)
    result = sharpen(coarse, Raster(guide, *place), method="gwrk:paper", out=tmp_path / "out.tif", device="cpu")
    assert rmse(result.data, truth) < 0.05
    assert np.max(asked) < 600


def test_a_random_method_does_not_depend_on_the_count_of_threads():
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(sharpen(COARSE, LAND.guides, method="dms", tile=32, device="cpu").data)
    finally:
        torch.set_num_threads(before)
    assert_allclose(*results, atol=1e-3)


@pytest.mark.parametrize("options", [{"variogram": {"sill": 1, "range": 3, "angle": 30}}, {"lags": 12}])
def test_a_variograms_direction_and_lags_are_refused(options):
    with pytest.raises(SharpnetError, match=r"sill|variogram"):
        sharpen(COARSE, factor=4, method="atpk", **options)
