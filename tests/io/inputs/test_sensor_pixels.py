"""A coarse image that was made finer goes back to its sensor's pixels, and no other image is touched."""

import numpy as np
import pytest
from affine import Affine
from decoded import open_with
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import Resampling, reproject
from scipy.ndimage import gaussian_filter

import sharpnet
from sharpnet import Raster
from sharpnet.grid import Window, modis_grid
from sharpnet.synthetic.landscape import landscape

CRS, PLACE = "EPSG:32633", Affine(926.625, 0, 600_000, 0, -926.625, 5_000_000)


def resampled(kelvin, change, shape, how=Resampling.nearest, name="lst"):
    out = np.full(shape, np.nan, "float32")
    reproject(kelvin, out, PLACE, None, None, CRS, np.nan, PLACE * change, CRS, np.nan, resampling=how)
    return Raster(out, PLACE * change, CRS, (name,), "K")


@pytest.mark.parametrize(("factor", "start"), [(2, 0), (4, 3), (1.853, 0), (3.7, 1.4), (30.9, 7)])
def test_repeated_pixels_give_back_the_original(kelvin, factor, start):
    kelvin[5:8, 10:14] = np.nan
    shape = [int(size * factor - start) for size in kelvin.shape]
    export = resampled(kelvin, Affine.scale(1 / factor) * Affine.translation(start, start), shape)
    with open_with(export, factor=2) as inputs:
        assert_array_equal(inputs.coarse.values[0], kelvin)
        assert_allclose(inputs.coarse.grid.bounds, Raster(kelvin, PLACE, CRS).grid.bounds, atol=100)
        assert inputs.native_factor is None


def test_a_coarse_image_on_the_guides_grid_needs_no_option(kelvin, detail):
    export = resampled(kelvin, Affine.scale(1 / 4), detail.shape)
    with open_with(export, Raster(detail, export.transform, CRS)) as inputs:
        assert_array_equal(inputs.coarse.values[0], kelvin)


@pytest.mark.parametrize(
    ("how", "name"), [(Resampling.nearest, "lst"), (Resampling.bilinear, "LST_Day_1km"), (Resampling.cubic, "MOD11A1")]
)
def test_a_reprojected_image_is_averaged_to_the_sensors_size(kelvin, how, name):
    export = resampled(kelvin, Affine.rotation(10) * Affine.scale(1 / 4), (80, 120), how, name)
    with open_with(export, factor=2) as inputs:
        assert inputs.native_factor == pytest.approx(4, rel=0.1)
        assert not inputs.resampled  # Only Landsat gets Landsat's blur.
    with open_with(export, factor=2, native=926.625 / 4) as inputs:
        assert inputs.native_factor is None


@pytest.mark.parametrize("how", [Resampling.bilinear, Resampling.cubic])
@pytest.mark.parametrize("factor", [3, 3.7, 10])
def test_an_interpolated_image_gives_back_the_original(kelvin, how, factor):
    kelvin[5:8, 10:14] = np.nan
    export = resampled(kelvin, Affine.scale(1 / factor), [round(size * factor) for size in kelvin.shape], how)
    with open_with(export, factor=2) as inputs:
        assert_allclose(inputs.coarse.grid.bounds, Raster(kelvin, PLACE, CRS).grid.bounds, atol=50)
        assert np.nanmedian(np.abs(inputs.coarse.values[0] - kelvin)) < 0.03
        assert_array_equal(np.isnan(inputs.coarse.values[0]), np.isnan(kelvin))


@pytest.mark.parametrize("how", [Resampling.nearest, Resampling.bilinear, Resampling.cubic])
def test_modis_in_degrees_goes_back_to_its_own_grid(rng, how):
    grid = modis_grid(1200).crop(Window(5300, 21860, 5380, 21960))
    kelvin, export = 300 + 8 * gaussian_filter(rng.normal(size=grid.shape), 0.8), np.zeros((100, 120))
    place = Affine(0.0025, 0, 3.5, 0, -0.0025, 45.6)
    reproject(kelvin, export, grid.transform, None, None, grid.crs, None, place, "EPSG:4326", resampling=how)
    with open_with(Raster(export, place, "EPSG:4326", unit="K"), factor=2) as inputs:
        errors = inputs.coarse.values[0] - kelvin[grid.overlap(inputs.coarse.grid).slices]
    assert np.nanmedian(np.abs(errors)) < 0.02


def test_a_smooth_temperature_of_30_m_is_taken_for_landsat(rng):
    kelvin = 300 + 20 * gaussian_filter(rng.normal(size=(120, 120)), 1.7)
    with open_with(Raster(kelvin, Affine(30, 0, 600_000, 0, -30, 5_000_000), CRS, unit="K"), factor=3) as inputs:
        assert inputs.native_factor == pytest.approx(100 / 30, rel=0.01)


def test_images_on_their_own_pixels_are_left_alone(rng):
    smooth = 300 + 40 * gaussian_filter(rng.normal(size=(120, 120)), 6)
    fields = np.kron(rng.normal(300, 4, (20, 20)), np.ones((25, 25)))[:480, :480].reshape(120, 4, 120, 4).mean((1, 3))
    land = landscape((240, 240)).coarse(2).data[0]
    lake = np.where(smooth > 300, land, 290)
    for kelvin, name in (smooth, ""), (smooth.round(), ""), (fields, ""), (lake, ""), (land, "LST_Day_1km"):
        with open_with(Raster(kelvin, PLACE * Affine.scale(0.25), CRS, (name,), "K"), factor=2) as inputs:
            assert (inputs.native_factor, inputs.coarse.grid.shape) == (None, kelvin.shape)


def test_a_result_is_sharpened_again_from_the_pixels_that_it_came_from(tmp_path):
    land = landscape((208, 208))
    coarse, options = land.coarse(4), {"method": "tsharp"}
    middle = sharpnet.sharpen(coarse, factor=2, method="atpk", psf=0, out=tmp_path / "middle.tif")
    expected = sharpnet.sharpen(coarse, land.guides, **options).data
    for given in middle, middle.path, middle.to_xarray():
        assert_allclose(sharpnet.sharpen(given, land.guides, **options).data, expected, atol=0.02)
