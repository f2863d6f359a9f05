"""The fine grid, the area, and the window of the coarse image."""

import json
import warnings

import numpy as np
import pytest
import rasterio
from affine import Affine
from decoded import open_with
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform as project

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.io.raster.memory import Raster

UTM = "EPSG:32633"


def corner(size, east=0, south=0):
    return Affine(size, 0, 600_000 + east, 0, -size, 5_000_000 - south)


def lonlat(*points):
    """Longitudes and latitudes of points given in metres east and south of the corner."""
    east, south = np.array(points, float).T
    return np.transpose(project(UTM, "EPSG:4326", 600_000 + east, 5_000_000 - south)).tolist()


def parents(inputs):
    """The coarse value under each fine pixel."""
    rows, cols = inputs.coarse.grid.locate(*inputs.grid.to_map(*np.indices(inputs.grid.shape) + 0.5), inputs.grid.crs)
    assert min(rows.min(), cols.min()) >= 0
    return inputs.coarse.values[0, rows.astype(int), cols.astype(int)]


@pytest.fixture
def wide(rng):
    return Raster(rng.normal(300, 3, (150, 200)).astype("float32"), corner(120), UTM, unit="K")


@pytest.mark.parametrize(
    ("options", "shape", "size"),
    [({"factor": 4}, (80, 120), 30), ({"factor": 2.5}, (50, 75), 48), ({"resolution": 70}, (35, 52), 70)],
)
def test_the_grid_without_guides(coarse, options, shape, size):
    with open_with(coarse, **options) as inputs:
        assert (inputs.grid.shape, inputs.grid.transform) == (shape, corner(size))
        assert (inputs.window, inputs.guides.names, inputs.mask) == (inputs.grid.window, (), None)
        assert inputs.guides.read(Window(0, 0, 3, 4))[0].shape == (0, 3, 4)
        assert inputs.outline(inputs.window) is None


def test_the_grid_with_guides(coarse, save, detail):
    warnings.filterwarnings("ignore", ".* covers only")
    first = save("a.tif", detail[:40, :50], transform=corner(30, 250, 130))
    guides = [save("b.tif", detail, 60), first, save("c.tif", detail, 29.999999)]
    for options, shape, transform in (
        ({}, (40, 50), corner(30, 250, 130)),
        ({"factor": 4}, (40, 50), corner(30, 250, 130)),
        ({"factor": 2}, (22, 26), corner(60, 240, 120)),
        ({"resolution": 50}, (24, 30), corner(50, 250, 130)),
        ({"like": guides[0]}, (80, 120), corner(60)),
    ):
        with open_with(coarse, guides, **options) as inputs:
            assert (inputs.grid.shape, inputs.grid.transform) == (shape, transform)
            assert inputs.guides.labels == ("b.tif", "a.tif", "c.tif")


def test_resolution_is_in_metres_whatever_the_crs(kelvin):
    with open_with(Raster(kelvin, Affine(0.01, 0, 10, 0, -0.01, 60.1), 4326), resolution=100) as inputs:
        assert_allclose([inputs.grid.transform.a, -inputs.grid.transform.e], [200 / 111_195, 100 / 111_195], 1e-4)
    with open_with(Raster(kelvin, Affine(1000, 0, 1e6, 0, -1000, 2e5), 2263), resolution=100) as inputs:
        assert inputs.grid.transform.a == pytest.approx(328.083, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Nothing sets the fine grid"),
        ({"factor": 2, "resolution": 30}, "only one"),
        ({"factor": 1}, "--factor.*above 1"),
        ({"factor": float("nan")}, "--factor"),
        ({"resolution": -3}, "--resolution"),
        ({"resolution": 110}, "at least 1.2 times"),
        ({"factor": 501}, "limit is 500"),
        ({"factor": 2, "native": 60}, "already has larger pixels"),
        ({"factor": 2, "area": "1,2,3"}, "four numbers"),
        ({"factor": 2, "area": "16,46,17,45"}, "empty box"),
        ({"factor": 2, "area": "45,16,46,17"}, "outside the fine grid.*longitude 16.27"),
        ({"factor": 2, "area": "nowhere.geojson"}, "cannot be read"),
        ({"factor": 2, "area": {"type": "Point", "coordinates": [16, 45]}}, "no polygon"),
        ({"factor": 2, "area": {"type": "Polygon"}}, "not valid GeoJSON"),
    ],
)
def test_bad_options(coarse, options, message):
    with pytest.raises(SharpnetError, match=message):
        open_with(coarse, **options)


def test_inputs_that_do_not_belong_together(coarse, guide, save, detail):
    with pytest.raises(SharpnetError, match="swapped"):
        open_with(guide, coarse)
    with pytest.raises(SharpnetError, match="--native"):
        open_with(save("t.tif", detail + 300), guide)
    with pytest.raises(SharpnetError, match=r"coarse\.tif does not overlap far\.tif.*longitude 16\.2.*longitude 22\.2"):
        open_with(coarse, save("far.tif", detail, crs="EPSG:32634"))


def test_limits_are_refused_from_the_header(tmp_path):
    def hollow(name, side, size):
        (tmp_path / name).write_text(
            f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><SRS>{UTM}</SRS><VRTRasterBand dataType="Float32"/>'
            f"<GeoTransform>600000, {size}, 0, 5000000, 0, -{size}</GeoTransform></VRTDataset>"
        )
        return tmp_path / name

    with pytest.raises(SharpnetError, match=r"b\.vrt.*70,000 x 70,000.*--area"):
        open_with(hollow("a.vrt", 700, 100), hollow("b.vrt", 70_000, 1))
    with pytest.raises(SharpnetError, match=r"c\.vrt.*8,000 x 8,000.*--area"):
        open_with(hollow("c.vrt", 8000, 10), factor=2)


def test_only_the_needed_coarse_window_is_read(wide, detail):
    with open_with(wide, Raster(detail, corner(30, 6000, 4800), UTM)) as inputs:
        assert_array_equal(inputs.coarse.values, wide.data[:, 32:68, 42:88])
        assert inputs.coarse.grid.transform == corner(120, 42 * 120, 32 * 120)


@pytest.mark.parametrize(
    ("east", "south", "cells"), [(12_000, 9000, (50, 75, 102, 129)), (0, 17_760, (99, 0, 150, 51))]
)
def test_an_area_keeps_a_margin_for_the_fit(wide, east, south, cells):
    box = 600_000 + east, 5_000_000 - south - 240, 600_000 + east + 450, 5_000_000 - south
    with open_with(wide, factor=4, area=box) as inputs:
        assert inputs.grid.crop(inputs.window).bounds == box
        assert inputs.grid.bounds == wide.grid.crop(Window(*cells)).bounds
        assert_array_equal(parents(inputs)[::4, ::4], wide.data[0][Window(*cells).slices])


def test_a_box_in_degrees(wide):
    box = 16.35, 45.05, 16.38, 45.07
    with open_with(wide, factor=4, area=",".join(map(str, box))) as inputs:
        bounds = inputs.grid.crop(inputs.window).bounds
    assert_allclose(bounds, rasterio.warp.transform_bounds("EPSG:4326", UTM, *box), atol=30, rtol=0)
    with open_with(wide, factor=4, area=(-180, -90, 180, 90)) as inputs:
        assert inputs.window.shape == (600, 800)


def test_polygons_give_an_outline(wide, tmp_path):
    outer, hole = lonlat((3000, 3000), (4200, 3000), (3000, 3600)), lonlat((3090, 3090), (3300, 3090), (3090, 3300))
    shape = {"type": "MultiPolygon", "coordinates": [[[*outer, outer[0]], [*hole, hole[0]]]]}
    path = tmp_path / "field, north.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": [{"type": "Feature", "geometry": shape}]}))
    with open_with(wide, factor=4, area=str(path)) as inputs:
        assert (inputs.window.shape, inputs.paths) == ((20, 40), (path,))
        inside = inputs.outline(inputs.window)
        for tile in inputs.window.tiles(7, 11):
            assert_array_equal(inputs.outline(tile), inside[tile.within(inputs.window).slices])
    y, x = np.indices((20, 40)) + 0.5
    expected = (x + 2 * y < 40) & ~((x > 3) & (y > 3) & (x + y < 13))
    assert_array_equal(inside[x + y != 13], expected[x + y != 13])


@pytest.mark.parametrize("east", [9000, 9030, 12_345])
def test_native_cells_stay_in_place_whatever_the_area(rng, east):
    thermal = Raster(rng.normal(300, 3, (500, 700)), corner(30), UTM, unit="K")
    box = 600_000 + east, 4_992_000, 600_100 + east, 4_992_100
    with open_with(thermal, resolution=30, native=100, area=box) as inputs:
        cells = inputs.coarse.grid.refine(1 / inputs.native_factor)
    assert cells.transform.a == pytest.approx(100)
    assert (cells.transform.c % 100, cells.transform.f % 100) == (0, 0)
    assert 66 <= min(cells.shape) <= max(cells.shape) <= 76


def test_native_sets_what_a_factor_divides(coarse):
    with open_with(coarse, factor=3, native=240) as inputs:
        assert (inputs.native_factor, inputs.grid.transform) == (2, corner(80))
    with open_with(coarse, factor=3, native=121) as inputs:
        assert inputs.native_factor is None


@pytest.mark.parametrize(("west", "ascending"), [(0, False), (-180, False), (0, True)])
@pytest.mark.parametrize("centre", [0, 180, -100])
def test_global_grids_have_no_seam(rng, save, west, ascending, centre):
    world = rng.normal(300, 3, (180, 360)).astype("float32")
    stored, transform = np.roll(world, -west, 1), Affine(1, 0, west, 0, -1, 90)
    if ascending:
        stored, transform = stored[::-1], Affine(1, 0, west, 0, 1, -90)
    path = save("world.tif", stored, crs="EPSG:4326", transform=transform, unit="K")
    finer = Raster(stored.repeat(2, 0).repeat(2, 1), transform * Affine.scale(0.5), 4326)
    regions = (
        Raster(np.ones((20, 32)), Affine(0.25, 0, centre - 4, 0, -0.25, 50), 4326),
        Raster(np.ones((20, 32)), Affine(2e4, 0, -32e4, 0, -2e4, 2e5), f"+proj=laea +lat_0=45 +lon_0={centre}"),
    )
    box = (centre + 177) % 360 - 180, 40, (centre + 183) % 360 - 180, 44
    for options in {"like": regions[0]}, {"like": regions[1]}, {"factor": 2, "area": box}, {"area": box}:
        with open_with(path, [] if "factor" in options else [finer], **options) as inputs:
            x, y = inputs.grid.to_map(*np.indices(inputs.grid.shape) + 0.5)
            lon, lat = np.reshape(project(inputs.grid.crs, "EPSG:4326", x.ravel(), y.ravel()), (2, *x.shape))
            expected = world[(90 - lat).astype(int), (lon % 360).astype(int)]
            assert_array_equal(parents(inputs), expected)
            assert inputs.coarse.grid.width < 80
            values, valid = inputs.guides.read(inputs.grid.window)
            assert valid is None
            if "area" in options:
                assert inputs.window.shape == (8, 12)
                assert_array_equal(values, [expected] if len(values) else values)


def test_a_full_disk_image_finds_its_window(rng, detail):
    crs = "+proj=geos +h=35785831 +lon_0=0"
    disk = Raster(rng.normal(300, 3, (550, 560)), Affine(2e4, 0, -56e5, 0, -2e4, 55e5), crs, unit="K")
    (x,), (y,) = project(UTM, crs, [600_500], [4_999_500])
    with open_with(disk, Raster(detail, corner(1000), UTM)) as inputs:
        assert parents(inputs)[0, 0] == np.float32(disk.data[0, int((55e5 - y) / 2e4), int((x + 56e5) / 2e4)])
        assert max(inputs.coarse.grid.shape) < 30
    with open_with(disk, factor=2, area=(10, 40, 12, 42)) as inputs:
        assert 100 <= min(inputs.grid.shape) < 130
    with pytest.raises(SharpnetError, match="does not overlap"):
        open_with(disk, Raster(detail, corner(1000), "EPSG:32660"))
