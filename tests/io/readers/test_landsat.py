"""Landsat scenes of every satellite and generation, as delivered and as people keep them."""

import shutil

import numpy as np
import pytest
import rasterio
from affine import Affine
from decoded import decoded, guide_bands, open_with
from numpy.testing import assert_allclose, assert_array_equal
from optical_files import CORNER, THERMAL, write_band, write_landsat

from sharpnet.errors import SharpnetError
from sharpnet.io.inputs.coarse import read_values
from sharpnet.io.raster.selection import Selection

ROLES = ["blue", "green", "red", "nir", "swir1", "swir2"]


def one(folder, pattern):
    (path,) = folder.glob(pattern)
    return path


def stored(path):
    with rasterio.open(path) as file:
        return file.read(1)


@pytest.mark.parametrize(
    ("satellite", "generation", "level", "form"),
    [
        *((satellite, "c2", level, "txt") for satellite in THERMAL for level in (1, 2)),
        *((satellite, generation, 1, "txt") for satellite in (5, 7, 8) for generation in ("c1", "pre")),
        (5, "old", 1, "txt"),
        (7, "old", 1, "txt"),
        (9, "c2", 2, "xml"),
        (9, "c2", 1, "json"),
    ],
)
def test_every_satellite_and_generation_gives_back_its_values(
    tmp_path, kelvin, bands, satellite, generation, level, form
):
    kelvin[0, :4] = bands[:, 0, :4] = np.nan
    folder = write_landsat(tmp_path, kelvin, bands, satellite, generation, level, form=form)
    image, guides, bytes_ = decoded(folder), guide_bands(folder), level == 1 and satellite < 8
    assert (image.kind, image.date) == (f"Landsat {satellite} Level {level}", "2010-08-07T09:45:36Z")
    assert_allclose(image.values, kelvin, atol=0.29 if bytes_ else 0.003)
    assert abs(np.nanmean(image.values - kelvin)) < 0.02
    assert_allclose(image.time, 9.76)
    assert list(guides) == ROLES
    assert_allclose(list(guides.values()), bands, atol=2e-3 if bytes_ else 2e-5)
    with open_with(folder) as inputs:
        assert inputs.native_factor == pytest.approx({4: 4, 5: 4, 7: 2}.get(satellite, 10 / 3))
        assert inputs.guides.names == tuple(ROLES)


@pytest.mark.parametrize("form", ["*MTL.txt", "*B10.TIF", "tar", "gztar", "zip", "parent"])
def test_a_scene_opens_from_any_of_its_paths(tmp_path, kelvin, bands, form):
    folder = write_landsat(tmp_path / "orders, é" / "scene", kelvin, bands, level=1)
    if "*" in form:
        path = one(folder, form)
    else:
        path = folder.parent if form == "parent" else shutil.make_archive(folder.parent / "order", form, folder)
    with open_with(path) as inputs:
        assert_allclose(inputs.coarse.values[0], kelvin, atol=0.003)
        assert_allclose(inputs.guides.read(inputs.grid.window)[0], bands, atol=2e-5)


@pytest.mark.parametrize("level", [1, 2])
@pytest.mark.parametrize("pattern", ["{part}.tif", "clip_{name}.tif", "{name}_subset (1).tiff", "farm-{lower}.tif"])
def test_bands_may_be_renamed_clipped_and_saved_as_floats(tmp_path, kelvin, bands, level, pattern):
    qa = np.where(np.arange(30) == 9, 8, 64) * np.ones((20, 1))
    folder = write_landsat(tmp_path, kelvin, bands, level=level, qa=qa)
    for path in list(folder.glob("*.TIF")):
        part, counts = path.stem[41:], stored(path)[2:, 5:].astype("float32")
        name = pattern.format(part=part, name=path.stem, lower=part.lower().replace("b", "band"))
        counts[0, 0] = -3.4e38
        path.unlink()
        write_band(folder / name, counts, CORNER * Affine.translation(5, 2))
    kelvin[2, 5] = kelvin[:, 9] = np.nan
    assert_allclose(decoded(folder).values, kelvin[2:, 5:], atol=0.003)
    assert_allclose(guide_bands(folder)["nir"], (bands[3] + 0 * kelvin)[2:, 5:], atol=2e-5)


def test_renamed_scenes_in_one_folder_keep_their_own_metadata(tmp_path, kelvin, bands):
    for label, satellite, day in ("early", 8, 7), ("early_too", 9, 15):
        for path in write_landsat(tmp_path / label, kelvin, bands, satellite, level=1, day=day).iterdir():
            path.rename(tmp_path / f"{label}_{path.name[41:]}")
    for name, day in ("early_B10.TIF", "07"), ("early_too_B10.TIF", "15"), ("early_MTL.txt", "07"):
        image = decoded(tmp_path / name)
        assert image.date[8:10] == day
        assert_allclose(image.values, kelvin, atol=0.003)
    (tmp_path / "early_MTL.txt").unlink()
    with pytest.raises(SharpnetError, match="raw counts"):
        read_values(tmp_path / "early_B10.TIF")


@pytest.mark.parametrize(("satellite", "level", "zero"), [(8, 2, 0), (8, 2, 273.15), (8, 1, 0), (5, 1, 0)])
def test_a_band_that_was_already_converted_is_not_scaled_again(tmp_path, kelvin, bands, satellite, level, zero):
    folder = write_landsat(tmp_path, kelvin, bands, satellite, level=level)
    write_band(one(folder, f"*B{THERMAL[satellite][1]}.TIF"), kelvin - np.float32(zero))
    write_band(one(folder, "*B4.TIF"), bands[0].astype("float32"))
    assert_allclose(decoded(folder).values, kelvin, atol=1e-4)
    assert_allclose(guide_bands(folder)["red" if satellite == 8 else "nir"], bands[0], atol=1e-6)


def test_resampled_8_bit_counts_of_a_hot_scene_are_not_taken_for_kelvin(tmp_path, kelvin, bands):
    folder = write_landsat(tmp_path, kelvin + 25, bands, 5, level=1)
    path = one(folder, "*B6.TIF")
    assert stored(path).mean() > 190
    write_band(path, stored(path) + np.float32(0.01))
    assert_allclose(decoded(folder).values, kelvin + 25, atol=0.3)


def test_numbers_that_are_neither_counts_nor_kelvin_are_refused(tmp_path, kelvin, bands):
    folder = write_landsat(tmp_path, kelvin, bands)
    write_band(one(folder, "*B10.TIF"), (kelvin * 10).astype("uint16"))
    with pytest.raises(SharpnetError, match=r"ST_B10.TIF holds numbers of .* neither"):
        decoded(folder)


def test_level_2_needs_no_metadata_and_level_1_says_that_it_does(tmp_path, kelvin, bands):
    first, second = (write_landsat(tmp_path / f"{level}", kelvin, bands, level=level) for level in (1, 2))
    for folder in first, second:
        one(folder, "*MTL.txt").unlink()
    assert_allclose(decoded(second).values, kelvin, atol=0.003)
    for path in first, one(first, "*B10.TIF"):
        with pytest.raises(SharpnetError, match="MTL file"):
            read_values(path)


def test_the_users_scale_must_be_the_products(tmp_path, kelvin, bands):
    path = one(write_landsat(tmp_path, kelvin, bands), "*B10.TIF")
    assert_allclose(read_values(path, scale=0.00341802, offset=149).values[0], kelvin, atol=0.003)
    with pytest.raises(SharpnetError, match="contradict"):
        read_values(path, scale=0.00341802, offset=150)
    with pytest.raises(SharpnetError, match="Leave out --units"):
        read_values(path, units="C")


# The codes for clear, cloud, shadow, possible cloud, snow, water and fill, as the provider's tables list them.
@pytest.mark.parametrize(
    ("generation", "codes"),
    [
        ("c2", (21824, 22280, 23888, 22080, 30048, 21952, 1)),
        ("c1", (2720, 2800, 2976, 2752, 3744, None, 1)),
        ("pre", (20480, 53248, None, 36864, 23552, 20512, 1)),
    ],
)
def test_quality_codes_become_named_masks(tmp_path, kelvin, bands, generation, codes):
    names = ["clear", "cloud", "shadow", "possible cloud", "snow", "water", "fill"]
    qa = np.full(kelvin.shape, codes[0])
    qa[:7] = np.array([code or codes[0] for code in codes])[:, None]
    folder = write_landsat(tmp_path, kelvin, bands, 8, generation, 1, qa=qa)
    for choices, wanted in (
        ({"quality": "none"}, set()),
        ({}, {"cloud", "shadow"}),
        ({"mask_water": True}, {"cloud", "shadow", "water"}),
        ({"quality": "strict"}, {"cloud", "shadow", "possible cloud", "snow"}),
    ):
        gone = [name for name, code in zip(names, codes, strict=True) if code and name in wanted]
        image = decoded(folder, **choices)
        assert image.removed == dict.fromkeys(gone, 30)
        assert_array_equal(np.isnan(image.values[:7, 0]), [name in (*gone, "fill") for name in names])


def test_the_stated_uncertainty_filters_under_the_strict_rule(tmp_path, kelvin, bands):
    folder = write_landsat(tmp_path, kelvin, bands)
    errors = np.where(np.arange(30) < 6, 620, 210) * np.ones((20, 1))
    write_band(str(one(folder, "*B10.TIF")).replace("B10", "QA"), errors.astype("int16"))
    assert decoded(folder).removed == {}
    assert decoded(folder, quality="strict").removed == {"error over 5 K": 120}
    assert_allclose(decoded(folder, layer="uncertainty").values, errors / 100, atol=1e-6)


def test_interpolated_quality_codes_are_refused(tmp_path, kelvin, bands):
    folder = write_landsat(tmp_path, kelvin, bands, qa=np.full(kelvin.shape, 21824))
    write_band(one(folder, "*QA_PIXEL.TIF"), np.linspace(21824, 22280, 600, dtype="float32").reshape(20, 30))
    with pytest.raises(SharpnetError, match="nearest-neighbour"):
        decoded(folder)


def test_an_espa_order_has_its_own_scales_and_classes(tmp_path, kelvin, bands):
    classes = np.zeros(kelvin.shape, "uint8")
    classes[:4] = [[4], [2], [255], [1]]
    parts = {f"sr_band{n}": values * 1e4 for n, values in zip("123457", bands, strict=True)} | {
        "toa_band6": kelvin * 10
    }
    for part, values in parts.items():
        write_band(tmp_path / f"LT51900282010219XXX01_{part}.tif", np.round(values).astype("int16"))
    write_band(tmp_path / "LT51900282010219XXX01_cfmask.tif", classes)
    kelvin[:3] = bands[:, :3] = np.nan
    image = decoded(tmp_path)
    assert (image.date, image.removed) == ("2010-08-07", {"cloud": 30, "shadow": 30})
    assert_allclose(image.values, kelvin, atol=0.051)
    assert_allclose(list(guide_bands(tmp_path).values()), bands, atol=6e-5)


def test_the_view_zenith_comes_from_the_angle_band(tmp_path, kelvin, bands):
    folder, angles = write_landsat(tmp_path, kelvin, bands, level=1), np.arange(600, dtype="int16").reshape(20, 30)
    write_band(str(one(folder, "*B10.TIF")).replace("B10", "VZA"), angles)
    assert_allclose(decoded(folder).view_zenith, angles / 100, atol=1e-6)


def test_mss_is_refused(tmp_path, kelvin, bands):
    mtl = one(write_landsat(tmp_path, kelvin, bands, 5, level=1), "*MTL.txt")
    mtl.write_text(mtl.read_text().replace("SUN_AZIMUTH", 'SENSOR_ID = "MSS"\nSUN_AZIMUTH'))
    with pytest.raises(SharpnetError, match="no thermal band"):
        decoded(mtl)


def test_the_other_gain_of_landsat_7_has_its_own_figures(tmp_path, kelvin, bands):
    folder = write_landsat(tmp_path, kelvin, bands, 7, "c2", 1)
    mtl, high = one(folder, "*MTL.txt"), str(one(folder, "*VCID_1.TIF")).replace("VCID_1", "VCID_2")
    keys = "RADIANCE_MULT_BAND_6_VCID_2 = 0.037205\nRADIANCE_ADD_BAND_6_VCID_2 = 3.16280\nSUN_AZIMUTH"
    mtl.write_text(mtl.read_text().replace("SUN_AZIMUTH", keys))
    write_band(high, np.round((666.09 / np.expm1(1282.71 / (kelvin + 3)) - 3.1628) / 0.037205).astype("uint8"))
    assert_allclose(decoded(folder).values, kelvin, atol=0.3)
    for item in high, Selection(folder, layer="b6_vcid_2"):
        assert_allclose(read_values(item).values[0], kelvin + 3, atol=0.17)


def test_a_scene_without_a_thermal_band_or_without_daylight_says_so(tmp_path, kelvin, bands):
    night = write_landsat(tmp_path / "night", kelvin, bands, level=1)
    mtl = one(night, "*MTL.txt")
    mtl.write_text(mtl.read_text().replace("52.5", "-31.2"))
    with pytest.raises(SharpnetError, match=r"brings no guide.*--factor"):
        open_with(night)
    folder = write_landsat(tmp_path / "day", kelvin, bands)
    one(folder, "*B10.TIF").unlink()
    with pytest.raises(SharpnetError, match="no temperature or albedo"):
        open_with(folder, factor=2)


def test_own_bands_join_a_dem_and_give_way_to_other_reflectances(tmp_path, save, kelvin, bands, rng):
    folder = write_landsat(tmp_path / "scene", kelvin, bands)
    with open_with(folder, save("dem.tif", rng.uniform(200, 300, (20, 30)))) as inputs:
        assert inputs.guides.names == (*ROLES, "elevation")
    with open_with(folder, save("ndvi.tif", rng.uniform(0, 0.8, (60, 90)), 10)) as inputs:
        assert inputs.guides.names == ("ndvi",)


def test_several_dates_in_a_folder_need_a_choice(tmp_path, kelvin, bands):
    for day in 7, 23:
        write_landsat(tmp_path, kelvin + day, bands, day=day)
    with pytest.raises(SharpnetError, match=r"2 times.*--date"):
        decoded(tmp_path)
    assert_allclose(decoded(tmp_path, date="2010-08-23").values, kelvin + 23, atol=0.003)
