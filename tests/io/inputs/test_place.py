"""Images land where they belong: across the 180th meridian, at the poles, and however their grid is labelled."""

import numpy as np
import pytest
import xarray
from affine import Affine
from decoded import open_with
from modis_files import KILOMETRE, tile_transform
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.crs import CRS

import sharpnet
from sharpnet import Raster
from sharpnet.errors import SharpnetError
from sharpnet.grid import EARTH_RADIUS, LONLAT, Grid, project
from sharpnet.synthetic.landscape import landscape

SINUSOIDAL = CRS.from_proj4(f"+proj=sinu +R={EARTH_RADIUS} +units=m")
EASE = 17367530.445161


def around(crs, longitude, latitude, size, side=48):
    crs = CRS.from_user_input(crs)
    x, y = map(float, project(LONLAT, crs, longitude, latitude))
    return Grid(side, side, Affine(size, 0, x - size * side / 2, 0, -size, y + size * side / 2), crs)


def ramp(grid, local):
    """A temperature on ``grid`` that rises by 10 K across ``local``, and by 5 K down it."""
    rows, cols = local.locate(*grid.to_map(*np.indices(grid.shape) + 0.5), grid.crs)
    kelvin = 290 + 10 * cols / local.width + 5 * rows / local.height
    return Raster(np.where(np.abs(kelvin - 300) < 40, kelvin, np.nan), grid.transform, grid.crs, unit="K")


@pytest.mark.parametrize("crs", ["EPSG:3031", "EPSG:3413", "EPSG:6931"])
def test_pixels_are_square_at_a_pole(crs):
    steps = Grid(10, 10, Affine(1000, 0, -5000, 0, -1000, 5000), CRS.from_string(crs)).steps()
    assert_allclose(steps.T @ steps, 1e6 * np.eye(2), atol=7e4)


@pytest.mark.parametrize(
    ("coarse", "fine"),
    [
        (Grid(20, 1440, Affine(0.25, 0, -180, 0, -0.25, 90), LONLAT), around("EPSG:3413", 0, 90, 7000)),
        (Grid(20, 1440, Affine(0.25, 0, 0, 0, -0.25, -85), LONLAT), around("EPSG:3031", 30, -89.5, 7000)),
        (
            Grid(40, 1388, Affine(EASE / 694, 0, -EASE, 0, -EASE / 694, -1.6e6), CRS.from_epsg(6933)),
            around("EPSG:32760", 180, -16.5, 6000),
        ),
        (
            Grid(40, 1440, Affine(30 * KILOMETRE, 0, -21600 * KILOMETRE, 0, -30 * KILOMETRE, 5e5), SINUSOIDAL),
            around("EPSG:32660", 180, 0, 7000),
        ),
    ],
    ids=["north pole", "south pole", "global EASE grid", "global sinusoidal grid"],
)
def test_a_global_image_has_no_gap_at_its_seam_or_pole(coarse, fine):
    truth = ramp(fine, fine)
    result = sharpnet.sharpen(ramp(coarse, fine), like=truth, method="bicubic")
    assert_allclose(result.data, truth.data, atol=0.4)


def test_a_guide_in_degrees_is_read_across_a_pole():
    fine, degrees = around("EPSG:3413", 0, 90, 7000), Grid(60, 7200, Affine(0.05, 0, -180, 0, -0.05, 90), LONLAT)
    truth = ramp(fine, fine)
    with open_with(ramp(fine.refine(1 / 4), fine), ramp(degrees, fine), like=truth) as inputs:
        assert_allclose(inputs.guides.read(fine.window)[0], truth.data, atol=0.15)


@pytest.mark.parametrize("tiles", [(35,), (0,), (0, 35), (35, 0)])
def test_modis_tiles_reach_the_180th_meridian(save, tiles):
    fine, paths = around("EPSG:32760", 180, -16.5, 250), []
    for h in tiles:
        grid = Grid(60, 80, tile_transform(h, 10, row=750, col=270 if h else 850), SINUSOIDAL)
        x, y = grid.to_map(*np.indices(grid.shape) + 0.5)
        on_earth = np.abs(x) < np.pi * EARTH_RADIUS * np.cos(y / EARTH_RADIUS)
        counts = np.nan_to_num(ramp(grid, fine).data * 50 * on_earth).round().astype("uint16")
        name = f"MOD11A1.A2020200.h{h:02d}v10.061.2021003092439_LST_Day_1km.tif"
        paths.append(save(name, counts, transform=grid.transform, crs=SINUSOIDAL))
    truth = ramp(fine, fine)
    result = sharpnet.sharpen(paths, like=truth, method="bicubic").data[0]
    columns = {(35,): slice(0, 18), (0,): slice(30, 48)}.get(tiles, slice(0, 48))
    assert np.isfinite(result[:, columns]).mean() > (0.9 if tiles[1:] else 0.999)
    assert np.nanmax(np.abs(result - truth.data[0])[:, columns]) < 0.8


@pytest.mark.parametrize(
    ("name", "size", "sphere"), [("MODIS Sinusoidal", 1000, True), ("x", KILOMETRE, True), ("x", 1000, False)]
)
def test_earth_engines_label_for_modis_means_the_sphere(save, kelvin, name, size, sphere):
    label = CRS.from_proj4("+proj=sinu +datum=WGS84 +units=m").to_wkt().replace("unknown", name, 1)
    place = tile_transform(18, 4, size)
    for image in save("lst.tif", kelvin, transform=place, crs=label), Raster(kelvin, place, label):
        assert (sharpnet.convert(image).crs == SINUSOIDAL) is sphere


@pytest.mark.parametrize("pattern", ["{}-0000000000-{:010d}.tif", "{}_{}.tif"])
def test_tiles_of_one_image_form_a_mosaic(save, kelvin, detail, pattern):
    def split(name, values, size):
        return [
            save(pattern.format(name, n), part, transform=Affine(size, 0, 600_000 + 1800 * n, 0, -size, 5_000_000))
            for n, part in enumerate(np.hsplit(values, 2))
        ]

    coarse, guides = split("lst", kelvin, 120), split("ndvi", detail, 30)
    from_shell = [(coarse[0], [coarse[1], *guides])] if "-" in pattern else []
    for image, others in (coarse[::-1], guides), *from_shell:
        with open_with(image, others) as inputs:
            assert_array_equal(inputs.coarse.values[0], kelvin)
            assert_array_equal(inputs.guides.read(inputs.grid.window)[0], detail[None])
            assert {*inputs.paths} == {*coarse, *guides}


def test_two_images_of_the_same_ground_are_no_mosaic(save, kelvin):
    with pytest.raises(SharpnetError, match="no mosaic"):
        sharpnet.convert([save("lst_1.tif", kelvin), save("lst_2.tif", kelvin)])


@pytest.mark.parametrize("position", [0, 0.5], ids=["corners", "centres"])
def test_xarray_coordinates_are_corners_where_the_transform_says_so(kelvin, position):
    place = Affine(120, 0, 600_000, 0, -120, 5_000_000)
    coords = {"y": place.f - 120 * (np.arange(20) + position), "x": place.c + 120 * (np.arange(30) + position)}
    array = xarray.DataArray(kelvin, coords, ("y", "x"), "lst", {"crs": "epsg:32633", "transform": place})
    assert sharpnet.convert(array[2:, 3:]).transform.almost_equals(place * Affine.translation(3, 2))


def south_up(raster):
    return Raster(raster.data[:, ::-1], raster.grid.flipped().transform, raster.crs, raster.names, raster.unit)


@pytest.mark.parametrize("turned", [(True, False), (False, True), (True, True)])
def test_south_up_files_give_the_same_map_on_their_own_grid(tmp_path, turned):
    land = landscape((216, 200))
    given = land.coarse(4), land.guides
    coarse, guides = (south_up(raster) if turn else raster for raster, turn in zip(given, turned, strict=True))
    expected, found = sharpnet.sharpen(*given), sharpnet.sharpen(coarse, guides, out=tmp_path / "out.tif")
    assert found.transform == guides.transform
    assert_allclose(found.data[:, :: -1 if turned[1] else 1], expected.data, atol=1e-3)


def test_south_up_files_give_the_same_fill():
    land = landscape((96, 104))
    given = land.temperature, land.coarse(8), land.guides
    given[0].data[:, 20:50, 30:60] = np.nan
    expected, found = sharpnet.fill(*given), sharpnet.fill(*map(south_up, given))
    assert found.transform == south_up(land.guides).transform
    assert_allclose(found.data[:, ::-1], expected.data, atol=1e-3)


def test_a_south_up_dem_gives_the_same_flow(detail):
    dem = Raster(100 * detail, Affine(30, 0, 600_000, 0, -30, 5_000_000), "EPSG:32633", ("elevation",))
    expected, found = (sharpnet.derive_features(each, "wetness") for each in (dem, south_up(dem)))
    assert found.transform == south_up(dem).transform
    assert_array_equal(found.data[:, ::-1], expected.data)


def test_a_batch_takes_a_split_export_as_one_image(tmp_path, save, kelvin, detail):
    for name, values, size in ("lst", kelvin, 120), ("ndvi", detail, 30):
        for n, part in enumerate(np.hsplit(values, 2)):
            place = Affine(size, 0, 600_000 + 1800 * n, 0, -size, 5_000_000)
            save(f"{name}_2020-06-01-0000000000-{n:010d}.tif", part, transform=place)
    coarse, guides, out = str(tmp_path / "lst*"), str(tmp_path / "ndvi*"), tmp_path / "out"
    (outcome,) = sharpnet.run_batch(coarse, guides, out=out, method="bicubic")
    expected = sharpnet.sharpen(coarse, guides, method="bicubic").data
    assert outcome.name == "lst_2020-06-01"
    assert_allclose(sharpnet.convert(out / "lst_2020-06-01.tif").data, expected, atol=1e-3)
