"""Sentinel-2 Level 2A in each of its packagings, with and without the offset."""

import json
import shutil

import numpy as np
import pytest
from affine import Affine
from decoded import decoded, guide_bands, open_with
from numpy.testing import assert_allclose, assert_array_equal
from optical_files import CORNER, halved, sentinel_counts, sentinel_metadata, write_band, write_safe
from rasterio.warp import transform

import sharpnet
from sharpnet.errors import SharpnetError, SharpnetWarning
from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.selection import Selection


def check(item, bands):
    found = guide_bands(item)
    assert list(found) == ["blue", "green", "red", "nir", "swir1", "swir2"]
    for values, wanted in zip(found.values(), [*bands[:4], *map(halved, bands[4:])], strict=True):
        assert_allclose(values, wanted, atol=6e-5)


def write_cogs(folder, bands, shift, properties=None):
    for band, counts in sentinel_counts(bands, shift).items():
        write_band(folder / f"{band}.tif", counts, CORNER * Affine.scale(len(bands[0]) // len(counts)))
    if properties:
        item = {"properties": {"datetime": "2023-07-18T10:08:12Z", **properties}}
        (folder / "S2B_33TWK_20230718_0_L2A.json").write_text(json.dumps(item))
    return folder


@pytest.mark.parametrize("baseline", ["02.14", "03.01", "04.00", "05.00"])
def test_the_baseline_sets_the_offset_whatever_the_date(tmp_path, bands, baseline):
    bands[:, :2, :2] = np.nan
    safe = write_safe(tmp_path, bands, baseline=baseline, when="2020-02-17")
    check(safe, bands)
    assert decoded(safe).date == "2020-02-17T10:06:01Z"


@pytest.mark.parametrize("form", ["zip", "metadata", "renamed", "granule", "parent", "no metadata"])
def test_a_product_opens_from_any_of_its_paths(tmp_path, bands, form):
    safe = path = write_safe(tmp_path / "in", bands)
    if form == "zip":
        path = shutil.make_archive(tmp_path / "download", "zip", safe.parent)
    elif form == "renamed":
        path = safe.rename(tmp_path / "july")
    elif form == "no metadata":
        (safe / "MTD_MSIL2A.xml").unlink()
    else:
        path = {"metadata": safe / "MTD_MSIL2A.xml", "granule": next(safe.glob("GRANULE/*")), "parent": safe.parent}[
            form
        ]
    check(path, bands)


def test_one_band_file_stands_for_itself_with_its_offset_and_clouds(tmp_path, bands):
    scl = np.where(np.arange(15) == 3, 9, 4)
    found = guide_bands(next(write_safe(tmp_path, bands, scl=scl).rglob("*B08_10m.jp2")))
    bands[:, :, 6:8] = np.nan
    assert list(found) == ["nir"]
    assert_allclose(found["nir"], bands[3], atol=6e-5)


def test_each_band_takes_its_own_offset_from_the_metadata(tmp_path, bands):
    safe = write_safe(tmp_path, bands)
    (safe / "MTD_MSIL2A.xml").write_text(sentinel_metadata("05.09", offsets=[-1000 + 100 * n for n in range(13)]))
    check(safe, bands + np.array([1, 2, 3, 7, 11, 12])[:, None, None] / 100)


@pytest.mark.parametrize(
    ("shift", "properties"),
    [
        (0, {"s2:processing_baseline": "02.14"}),
        (1000, {"s2:processing_baseline": "05.09"}),
        (0, {"s2:processing_baseline": "05.09", "earthsearch:boa_offset_applied": True}),
        (0, None),
    ],
)
def test_cogs_follow_their_catalogue_item(tmp_path, bands, shift, properties):
    check(write_cogs(tmp_path, bands, shift, properties), bands)


def test_a_mirror_that_took_the_offset_off_without_saying_so_is_noticed(tmp_path, bands):
    with pytest.warns(SharpnetWarning, match="must have been taken off"):
        check(write_cogs(tmp_path, bands, 0, {"s2:processing_baseline": "05.09"}), bands)


def test_an_unstated_offset_shows_in_the_counts_or_can_be_declared(tmp_path, save, bands):
    folder = write_cogs(tmp_path, bands, 1000)
    check(folder, bands)
    with pytest.raises(SharpnetError, match="offset of 1000"):
        sharpnet.albedo(write_cogs(tmp_path / "bright", bands + 0.2, 1000))
    for band, counts in sentinel_counts(bands, 1000).items():
        if band != "SCL":
            save(f"{band}.tif", counts, 30 * 20 // len(counts), scale=1e-4, offset=-0.1)
    check(folder, bands)


def test_reflectances_saved_as_floats_are_not_scaled_again(tmp_path, bands):
    folder = write_cogs(tmp_path, bands, 1000, {"s2:processing_baseline": "05.09"})
    write_band(folder / "B04.tif", bands[2].astype("float32"))
    check(folder, bands)


def test_classes_become_named_masks_and_water_stays(tmp_path, bands):
    safe = write_safe(tmp_path, bands, scl=np.arange(15).clip(0, 11))
    relaxed = {"cloud": 80, "cirrus": 40, "shadow": 40, "defective": 40}
    assert decoded(safe).removed == relaxed
    assert decoded(safe, mask_water=True).removed == relaxed | {"water": 40}
    assert decoded(safe, quality="strict").removed == relaxed | {"dark": 40, "unclassified": 40, "snow": 160}
    assert np.flatnonzero(np.isfinite(decoded(safe).values[0, :24:2])).tolist() == [2, 4, 5, 6, 7, 11]


def test_tiles_of_one_pass_form_one_guide(tmp_path, bands):
    west = write_safe(tmp_path, bands[..., :18], scl=np.where(np.arange(9) == 8, 9, 4))
    east = write_safe(tmp_path, bands[..., 12:], CORNER * Affine.translation(12, 0), tile="T33TXK")
    check(Selection([west, east]), bands)
    with open_with(
        Raster(np.full((4, 6), 300.0), CORNER * Affine.scale(5), "EPSG:32633", unit="K"), [west, east]
    ) as run:
        assert_array_equal(run.grid.shape, (20, 30))
        assert len(run.guides.names) == 6


def test_a_tile_in_the_next_zone_joins_with_no_dark_edge(tmp_path):
    flat = np.full((6, 20, 30), 0.3)
    west = write_safe(tmp_path, flat)
    (x,), (y,) = transform("EPSG:32633", "EPSG:32634", [600_500], [5_000_000])
    flat[:, 8:12, 20:] = np.nan
    east = write_safe(tmp_path, flat, Affine(30, 0, x, 0, -30, y), "EPSG:32634", baseline="02.14", tile="T34TCR")
    red = guide_bands(Selection([west, east]))["red"]
    assert 850 < np.isfinite(red).sum() < 1000
    assert_allclose(red[np.isfinite(red)], 0.3, atol=1e-6)


def test_a_folder_beside_stray_metadata_is_not_taken_for_the_product(tmp_path, bands):
    folder = write_cogs(tmp_path, bands, 0)
    (folder / "MTD_MSIL2A.xml").write_text(sentinel_metadata("02.14"))
    (folder / "other").mkdir()
    check(folder, bands)
    with pytest.raises(SharpnetError, match="no known product"):
        guide_bands(folder / "other")


def test_products_that_cannot_guide_are_refused(tmp_path, bands):
    safe = write_safe(tmp_path, bands)
    with pytest.raises(SharpnetError, match="coarse image first"):
        open_with(safe, factor=2)
    shutil.rmtree(safe / "GRANULE")
    with pytest.raises(SharpnetError, match="no Sentinel-2 bands"):
        guide_bands(safe)
    with pytest.raises(SharpnetError, match="Level 1C"):
        guide_bands(safe.rename(str(safe).replace("L2A", "L1C")))
