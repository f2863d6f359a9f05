"""Seeded properties of grids of any place, rotation, pixel shape and projection."""

import numpy as np
import pytest
from affine import Affine
from decoded import open_with
from numpy.testing import assert_allclose
from rasterio.crs import CRS
from rasterio.warp import transform

from sharpnet import Raster, sharpen
from sharpnet.grid import LONLAT, Grid, Window
from sharpnet.io.discovery.headers import lonlat_bounds


def any_place(rng):
    return rng.choice([rng.uniform(-170, 170), 179.9]), rng.uniform(-65, 65)


def any_grid(rng, lon, lat, size, sides):
    """A grid around a place: perhaps turned, south-up, with oblong pixels, or with longitudes up to 360."""
    utm = CRS.from_epsg((32601 if lat > 0 else 32701) + int(lon + 180) // 6)
    sinusoidal = CRS.from_proj4(f"+proj=sinu +R=6371007.181 +lon_0={lon - rng.uniform(-50, 50):.1f}")
    crs = [utm, sinusoidal, LONLAT, CRS.from_proj4(f"+proj=laea +lat_0={lat:.0f} +lon_0={lon:.0f}")][rng.integers(4)]
    (x,), (y,) = transform(LONLAT, crs, [lon], [lat])
    if crs.is_geographic:
        x, size = rng.choice([x, x % 360]), size / 111e3
    height, width = rng.integers(*sides, 2).tolist()
    turn = Affine.rotation(rng.choice([0, rng.uniform(-30, 30)]))
    pixels = Affine.scale(size * rng.uniform(0.8, 1.25), size * rng.choice([-1, -1, 1]))
    middle = Affine.translation(*(-np.array([width, height]) * rng.uniform(0.4, 0.6, 2)))
    return Grid(height, width, Affine.translation(x, y) * turn * pixels * middle, crs)


def centres(grid):
    """Each pixel's longitude and latitude, by rasterio alone."""
    rows, cols = np.indices(grid.shape).reshape(2, -1) + 0.5
    return np.reshape(transform(grid.crs, LONLAT, *(grid.transform * (cols, rows))), (2, *grid.shape))


@pytest.mark.parametrize("seed", range(25))
def test_pixels_are_found_again_and_crops_and_refinements_stay_in_place(seed):
    rng = np.random.default_rng(seed)
    grid = any_grid(rng, *any_place(rng), 10 ** rng.uniform(1, 3.5), (5, 40))
    (lon, lat), places = centres(grid), np.indices(grid.shape) + 0.5
    assert_allclose(grid.locate(lon, lat, LONLAT), places, atol=1e-3)
    factor, (top, left) = rng.uniform(0.3, 7), rng.integers(-9, 9, 2).tolist()
    assert_allclose(grid.refine(factor).locate(lon, lat, LONLAT), places * factor, atol=1e-2)
    assert (np.array(grid.refine(factor).shape) >= np.array(grid.shape) * factor - 1e-6).all()
    moved = grid.crop(Window(top, left, top + grid.height, left + grid.width))
    assert_allclose(moved.locate(lon, lat, LONLAT), places - np.array([top, left])[:, None, None], atol=1e-3)
    assert moved.matches(grid) == (top == left == 0)
    west, south, east, north = lonlat_bounds(grid)
    assert (((lon - west) % 360 <= east - west) & (south <= lat) & (lat <= north)).all()
    assert east - west < 15


@pytest.mark.parametrize("seed", range(25))
def test_an_overlap_holds_every_shared_pixel(seed):
    rng = np.random.default_rng(seed)
    lon, lat = any_place(rng)
    first, second = (
        any_grid(rng, lon, lat + rng.uniform(-0.015, 0.015), rng.uniform(400, 900), (12, 40)) for _ in "12"
    )
    rows, cols = second.locate(*centres(first), LONLAT)
    shared = (rows > 0) & (rows < second.height) & (cols > 0) & (cols < second.width)
    window = first.overlap(second)
    assert shared[window.slices].sum() == shared.sum() > 0


@pytest.mark.parametrize("seed", range(12))
def test_a_plane_on_the_ground_survives_any_grids(seed):
    rng = np.random.default_rng(seed)
    lon, lat = any_place(rng)

    def plane(grid):
        x, y = centres(grid)
        return 300 + 40 * ((x - lon + 180) % 360 - 180) * np.cos(np.radians(lat)) + 25 * (y - lat)

    coarse, guide, fine = (
        any_grid(rng, lon, lat, *spec) for spec in ((900, (30, 40)), (300, (90, 110)), (150, (25, 40)))
    )
    image = Raster(plane(coarse), coarse.transform, coarse.crs, unit="K")
    like = Raster(plane(fine), fine.transform, fine.crs)
    with open_with(image, Raster(plane(guide), guide.transform, guide.crs), like=like) as inputs:
        assert_allclose(inputs.guides.read(fine.window)[0][0], plane(fine), atol=0.01)
    assert_allclose(sharpen(image, like=like, method="bicubic").data[0], plane(fine), atol=0.02)
