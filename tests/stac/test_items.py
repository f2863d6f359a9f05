"""Recorded items of the public catalogs, with small files under their assets' names."""

import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.crs import CRS
from swath_files import write_slstr

from sharpnet.grid import Grid
from sharpnet.stac.catalogs import Source, load_catalog
from sharpnet.stac.compose import clear_pixels, compose
from sharpnet.stac.items import Item
from sharpnet.stac.site import Site
from sharpnet.stac.transfer import copy_items
from sharpnet.utils.times import Acquisition

GRID = Grid(8, 8, Affine(30, 0, 500_025, 0, -30, 4_600_005), CRS.from_epsg(32631))
SITE = Site(None, None, GRID, GRID.window, 3.0)
BANDS = ("blue", "green", "red", "nir", "swir1", "swir2")


@pytest.fixture
def recorded(real_data):
    def read(name):
        if not (path := real_data.parent / "stac/items" / f"{name}.json").is_file():
            pytest.skip("The recorded items are not beside the real data.")
        content = json.loads(path.read_text())
        return content["features"][0] if "features" in content else content

    return read


def item_of(feature, catalog, role, night=False):
    sources = [source for source in load_catalog(catalog)[role] if source.collection == feature["collection"]]
    (item,) = filter(None, (Item.of(feature, source, night) for source in sources))
    return item


def decoded(item, role, counts, folder, night=False):
    """Compose an item whose assets hold ``counts``: one number for the first row, and another for the rest."""
    addresses = {}
    for key, name in item.file_names.items():
        first, rest = counts.get(key, counts["others"])
        values, addresses[key] = np.full((1, *GRID.shape), rest, "u2"), str(folder / name)
        values[0, 0] = first
        with rasterio.open(addresses[key], "w", "GTiff", 8, 8, 1, GRID.crs, GRID.transform, "uint16", 0) as file:
            file.write(values)
    local = replace(item, addresses=addresses, source=replace(item.source, sign=None))
    return compose(role, copy_items([local], GRID, folder, None), SITE, night)


def assert_first_row_masked(raster, value, time):
    assert np.isnan(raster.data[:, 0]).all()
    np.testing.assert_allclose(raster.data[:, 1:], value, rtol=1e-5)
    assert raster.tags["ACQUISITION_TIME"] == time


@pytest.mark.parametrize(("which", "hour", "utc"), [("Day", 135, "13:18"), ("Night", 15, "01:18")])
def test_modis(recorded, tmp_path, which, hour, utc):
    item = item_of(recorded("pc-modis-11A1-061"), "planetary-computer", "coarse", which == "Night")
    assert (item.source.name, str(item.time), item.grid.shape) == ("aqua", "2025-03-09", (1200, 1200))
    counts = {f"LST_{which}_1km": (15000, 15000), f"QC_{which}": (2, 0), "others": (hour, hour)}
    assert_first_row_masked(decoded(item, "coarse", counts, tmp_path), 300, f"2025-03-09T{utc}:00Z")


@pytest.mark.parametrize(("role", "value"), [("references", 299.39288), ("guides", 0.13)])
def test_landsat(recorded, tmp_path, role, value):
    item = item_of(recorded("pc-landsat-c2-l2"), "planetary-computer", role)
    counts = {"qa_pixel": (22280, 21824), "qa_radsat": (0, 0), "lwir11": (44000, 44000), "others": (12000, 12000)}
    raster = decoded(item, role, counts, tmp_path)
    assert_first_row_masked(raster, value, "2025-03-10T23:53:08Z")
    assert tuple(raster.names) == (BANDS if role == "guides" else ("lst",))
    assert (item.cloud, raster.tags["SUN_ELEVATION"]) == (pytest.approx(0.7085), "37.48534944")


@pytest.mark.parametrize(
    ("name", "catalog", "value", "time"),
    [
        ("pc-sentinel-2-l2a", "planetary-computer", 0.2, "2025-03-12T01:45:49Z"),
        ("earth-search-sentinel-2-c1-l2a", "earth-search", 0.2, "2025-07-31T13:19:22Z"),
        ("earth-search-sentinel-2-l2a", "earth-search", 0.3, "2025-07-31T13:19:22Z"),  # Its offset is taken off.
    ],
)
def test_sentinel_2(recorded, tmp_path, name, catalog, value, time):
    counts = {"SCL": (9, 4), "scl": (9, 4), "others": (3000, 3000)}
    raster = decoded(item_of(recorded(name), catalog, "guides"), "guides", counts, tmp_path)
    assert_first_row_masked(raster, value, time)
    assert tuple(raster.names) == BANDS


def test_elevation(recorded, tmp_path):
    item = item_of(recorded("pc-cop-dem-glo-30"), "planetary-computer", "elevation")
    raster = decoded(item, "elevation", {"others": (412, 412)}, tmp_path)
    np.testing.assert_allclose(raster.data, 412)
    assert (raster.names[0], raster.unit) == ("elevation", "m")


def test_tiles_that_no_reader_knows_are_joined_as_they_declare_themselves(tmp_path):
    source, copies = Source(name="own", url="", collection="", assets=["lst"], metres=30), []
    for number, window in enumerate(GRID.window.tiles(8, 4)):
        grid, path = GRID.crop(window), tmp_path / f"lst_{number}.tif"
        with rasterio.open(path, "w", "GTiff", 4, 8, 1, grid.crs, grid.transform, "uint16", 0) as file:
            file.write(np.full((1, 8, 4), 3000 + 10 * number))
            file.scales, file.units = [0.1], ["K"]
        item = Item(source, str(number), Acquisition.parse("2021-06-04T08:12Z"), {"lst": str(path)}, {}, {}, None)
        copies += copy_items([item], GRID, tmp_path, None)
    np.testing.assert_allclose(compose("coarse", copies, SITE, False).data[0, 0], [300] * 4 + [301] * 4)


def test_sentinel_3(recorded):
    item = item_of(recorded("pc-sentinel-3-slstr-lst-l2-netcdf"), "planetary-computer", "coarse")
    assert list(item.file_names.values()) == ["LST_in.nc", "flags_in.nc", "geodetic_in.nc"]
    assert (str(item.time), item.sizes["lst-in"]) == ("2020-07-05T09:48:27Z", 2810449)


@pytest.mark.parametrize(("box", "seen"), [((25.2, 38.38, 25.25, 38.42), True), ((25.2, 39.5, 25.25, 39.55), False)])
def test_a_swaths_granules_are_joined_and_none_is_read_beside_the_site(tmp_path, box, seen):
    source, site, copies = replace(load_catalog("planetary-computer")["coarse"][1], sign=None), Site.around(box, 30), []
    for row in 0, 40:
        (folder := tmp_path / str(row)).mkdir()
        item = Item(source, str(row), Acquisition.parse("2021-06-04T08:12Z"), {}, {}, {}, None)
        files = sorted(write_slstr(folder, row).iterdir())
        copies += copy_items([replace(item, addresses={f.name: str(f) for f in files})], site.grid, folder, None)
    joined, *alone = (compose("coarse", some, site, False) for some in (copies, copies[:1], copies[1:]))
    if seen:
        assert clear_pixels(joined) == pytest.approx(sum(map(clear_pixels, alone)), rel=0.1)
    else:
        assert [joined, *alone] == [None] * 3
