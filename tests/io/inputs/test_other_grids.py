"""Guides and masks on other grids."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from affine import Affine
from decoded import open_with
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform as project

from sharpnet.errors import SharpnetError
from sharpnet.io.raster import resample

UTM = "EPSG:32633"
FINE = Affine(30, 0, 600_000, 0, -30, 5_000_000)
SINUSOIDAL = "+proj=sinu +R=6371007.181"


def centres(transform, shape):
    rows, cols = np.indices(shape) + 0.5
    return transform * (cols, rows)


def around(crs, size, shape, angle=0):
    """A transform whose grid is centred on the fine grid."""
    (x,), (y,) = project(UTM, crs, [601_807], [4_998_789])
    corner = Affine.translation(-shape[1] / 2, -shape[0] / 2)
    return Affine.translation(x, y) * Affine.rotation(angle) * Affine.scale(size, -size) * corner


def plane(crs, transform, shape):
    """Kilometres east plus twice the kilometres north of the fine grid's corner."""
    x, y = np.reshape(project(crs, UTM, *(axis.ravel() for axis in centres(transform, shape))), (2, *shape))
    return ((x - 600_000) / 1000 + 2 * (y - 5_000_000) / 1000).astype("float32")


GRIDS = {
    "coarser": (UTM, 70, (50, 70), 0),
    "shifted": (UTM, 30, (90, 130), 0),
    "finer": (UTM, 13, (200, 300), 0),
    "finer, upside down": (UTM, 20, (140, 200), 180),
    "rotated": (UTM, 40, (130, 140), 25),
    "degrees": ("EPSG:4326", 0.0007, (50, 90), 0),
    "finer, sheared": (SINUSOIDAL, 14, (200, 340), 0),
}


@pytest.mark.parametrize("kind", GRIDS)
def test_a_plane_stays_a_plane(coarse, guide, save, kind):
    crs, size, shape, angle = GRIDS[kind]
    transform = around(crs, size, shape, angle)
    path = save("a.tif", plane(crs, transform, shape), crs=crs, transform=transform)
    with open_with(coarse, path, like=guide) as inputs:
        values, valid = inputs.guides.read(inputs.grid.window)
    assert valid is None
    assert_allclose(values[0], plane(UTM, FINE, (80, 120)), atol=0.008 if "finer" in kind else 1e-4)


@pytest.mark.parametrize("kind", GRIDS)
def test_tiled_equals_untiled_and_gaps_carry_no_weight(coarse, guide, save, rng, kind, monkeypatch):
    crs, size, (height, width), angle = GRIDS[kind]
    shape = height, width // 2
    data = np.stack([rng.random(shape), np.full(shape, 5)]).astype("float32")
    data[:, height // 3 : height // 2, 9:19] = -9999
    path = save("a.tif", data, crs=crs, transform=around(crs, size, shape, angle), nodata=-9999)
    with open_with(coarse, path, like=guide) as inputs:
        whole, valid = inputs.guides.read(inputs.grid.window)
        assert 0.2 < valid.mean() < 0.9
        assert_allclose(whole[1], 5 * valid, rtol=2e-5)
        for tile in inputs.grid.window.tiles(23, 37):
            values, known = inputs.guides.read(tile)
            assert_allclose(values, whole[:, *tile.slices], atol=1e-6)
            assert_array_equal(valid[tile.slices], True if known is None else known)
        monkeypatch.setattr(resample, "_MAX_VALUES", 9000)
        assert_allclose(inputs.guides.read(inputs.grid.window)[0], whole, atol=1e-6)


def test_a_finer_guide_is_averaged_by_area(coarse, guide, save, rng):
    data = rng.random((120, 180), "float32")
    data[rng.random(data.shape) < 0.3] = np.nan
    blocks = data.repeat(2, 0).repeat(2, 1).reshape(80, 3, 120, 3)
    count = np.isfinite(blocks).sum((1, 3))
    with open_with(coarse, save("a.tif", data, 20), like=guide) as inputs:
        values, valid = inputs.guides.read(inputs.grid.window)
    assert_array_equal(valid, count >= 5)
    assert_allclose(values[0][valid], np.nansum(blocks, (1, 3))[valid] / count[valid], atol=1e-6)


def test_a_guide_on_the_same_lattice_is_copied(coarse, guide, save, detail):
    part = save("a.tif", detail[10:50, 30:], transform=FINE * Affine.translation(30 + 1e-5, 10))
    with pytest.warns(UserWarning, match="a.tif covers only about 38%"), open_with(coarse, [guide, part]) as inputs:
        values, valid = inputs.guides.read(inputs.grid.window)
    assert valid.sum() == 40 * 90
    assert_array_equal(values, [detail * valid] * 2)


@pytest.mark.parametrize("layout", [{}, {"compress": "deflate"}, {"tiled": True}, {"tiled": True, "compress": "lzw"}])
def test_threads_read_the_same_from_any_layout(coarse, save, rng, layout):
    data = rng.integers(1, 5000, (2, 600, 900), "int16")
    with open_with(coarse, save("a.tif", data, 4, **layout)) as inputs, ThreadPoolExecutor(4) as pool:
        windows = [tile.pad(9).clip(inputs.grid.window) for tile in inputs.grid.window.tiles(100)]
        for window, (values, _) in zip(windows, pool.map(inputs.guides.read, windows), strict=True):
            assert_array_equal(values, data[:, *window.slices])


def test_a_mask_keeps_nonzero_pixels(coarse, guide, save, rng):
    codes = rng.choice(np.array([0, 1, -2, np.nan, 9], "float32"), (40, 50))
    with open_with(coarse, guide, mask=save("m.tif", codes, 60, nodata=9)) as inputs:
        expected = np.pad(np.isin(codes, (1, -2)).repeat(2, 0).repeat(2, 1), ((0, 0), (0, 20)))
        assert_array_equal(inputs.mask.read(inputs.grid.window), expected)
        assert inputs.masked["mask"] == 0


def test_a_mask_in_another_crs_is_read_by_nearest_neighbour(coarse, guide, save, rng):
    codes, transform = rng.integers(0, 2, (50, 90), "uint8"), around("EPSG:4326", 0.0007, (50, 90))
    x, y = project(UTM, "EPSG:4326", *(axis.ravel() for axis in centres(FINE, (80, 120))))
    cols, rows = np.floor(~transform * (np.array(x), np.array(y))).astype(int)
    with open_with(coarse, guide, mask=save("m.tif", codes, crs="EPSG:4326", transform=transform)) as inputs:
        assert (inputs.mask.read(inputs.grid.window).ravel() != codes[rows, cols]).mean() < 1e-3


def test_a_mask_on_the_coarse_grid_masks_the_coarse_image(coarse, guide, save, kelvin):
    keep = kelvin > 298
    with open_with(coarse, guide, mask=save("m.tif", keep.astype("uint8"), 120)) as inputs:
        assert inputs.mask is None
        assert_array_equal(inputs.coarse.values[0], np.where(keep, kelvin, np.nan))
        assert inputs.masked["mask"] == (~keep).sum()


def test_a_mask_on_both_grids_masks_both(guide, save, detail):
    keep = detail > 0.2
    thermal, mask = save("t.tif", detail + 300, unit="K"), save("m.tif", keep.astype("uint8"))
    with open_with(thermal, guide, native=90, mask=mask) as inputs:
        assert_array_equal(np.isfinite(inputs.coarse.values[0]), keep)
        assert_array_equal(inputs.mask.read(inputs.grid.window), keep)


@pytest.mark.parametrize(("shape", "size"), [((80, 120), 30), ((20, 30), 120)])
def test_a_mask_that_keeps_nothing_is_refused(coarse, guide, save, shape, size):
    with pytest.raises(SharpnetError, match=r"m\.tif keeps no"):
        open_with(coarse, guide, mask=save("m.tif", np.zeros(shape, "uint8"), size))


def test_a_mask_that_marks_clouds_is_refused(save, coarse, guide):
    cloud = np.zeros((20, 30), "uint8")
    cloud[:5] = 1
    with pytest.raises(SharpnetError, match="seems to mark clouds"):
        open_with(coarse, guide, mask=save("cloud_mask.tif", cloud, 120))
    for name, keep in ("cloud_mask.tif", 1 - cloud), ("cloud_free.tif", cloud):
        with open_with(coarse, guide, mask=save(name, keep, 120)) as inputs:
            assert inputs.masked["mask"] == (keep == 0).sum()
