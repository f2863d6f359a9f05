"""ECOSTRESS tiles, and ASTER's radiances and temperatures."""

import numpy as np
import pytest
from affine import Affine
from decoded import decoded, guide_bands, open_with
from modis_files import write_hdf4
from numpy.testing import assert_allclose
from optical_files import CORNER, write_band
from rasterio.warp import transform

from sharpnet.errors import SharpnetError

L1T = "AST_L1T_00308072005101530_20150510123456_12345"
# Wavelength in micrometres, and radiance per count.
THERMAL = {"10": (8.291, 0.006882), "13": (10.657, 0.005693), "14": (11.318, 0.005225)}
# Solar irradiance, the gain's setting and its radiance per count.
VISIBLE = {"1": (1848, "HGH", 0.676), "2": (1549, "NOR", 1.415), "3N": (1114, "LO1", 1.15)}


def rows(*codes, dtype="uint8"):
    """A layer with these codes in its first rows, and 0 in the rest."""
    return np.pad(np.repeat(np.array(codes, dtype)[:, None], 30, 1), ((0, 20 - len(codes)), (0, 0)))


@pytest.mark.parametrize(
    "name",
    ["ECOv002_L2T_LSTE_26860_001_33TWK_20230401T203000_0710_01", "ECOv003_L2T_LSTE_26860_001_33TWK_20230401T203000_01"],
)
def test_ecostress_takes_its_masks_and_angle_from_the_files_beside_it(tmp_path, kelvin, name):
    angles = np.linspace(2, 26, 600, dtype="float32").reshape(20, 30)
    layers = {"cloud": rows(1, 255), "water": rows(0, 0, 1), "QC": rows(0, 0, 0, 0xC001, 3, dtype="uint16")}
    for part, values in (layers | {"view_zenith": angles, "LST": kelvin}).items():
        path = write_band(tmp_path / f"{name}_{part}.tif", values, nodata=0 if part == "QC" else None)
    for item in path, tmp_path:
        image = decoded(item)
        assert_allclose(image.values, np.where(rows(1, 0, 0, 0, 1), np.nan, kelvin))
        assert_allclose(image.view_zenith, angles)
        assert_allclose(image.time, 20.5)
    strict = decoded(path, quality="strict", mask_water=True)
    assert strict.removed == {"cloud": 30, "not retrieved": 30, "lower quality": 30, "water": 30}


@pytest.mark.parametrize(
    ("image", "plane"),
    [
        (".SurfaceKineticTemperature.KineticTemperature", ".SurfaceKineticTemperature.QA_DataPlane"),
        ("_SKT", "_SKT_QA_DataPlane"),
    ],
)
def test_ast_08_is_in_tenths_and_loses_both_fills_and_its_clouds(tmp_path, kelvin, image, plane):
    name, turned = "AST_08_00310252015145234_20170919180811", CORNER * Affine.rotation(9) * Affine.scale(3)
    counts = np.round(kelvin * 10).astype("uint16")
    counts[-2:] = [[0], [2000]]
    path = write_band(tmp_path / f"{name}{image}.tif", counts, turned)
    assert "not masked" in decoded(path).notes
    write_band(tmp_path / f"{name}{plane}.tif", rows(0b0100, 0b1000, 0b1000_0000, 0b11, 0b1_0000), turned)
    kelvin[:3] = kelvin[-2:] = np.nan
    found = decoded(path)
    assert_allclose(found.values, kelvin, atol=0.051)
    assert (found.date, found.grid.transform) == ("2015-10-25T14:52:34Z", turned)
    assert decoded(tmp_path, quality="strict").removed == {"cloud": 60, "bad": 30, "near cloud": 30, "suspect": 30}


def test_ast_08_as_a_swath_is_refused(tmp_path):
    path = write_hdf4(
        tmp_path / "AST_08_00310252015145234_20170919180811_13210.hdf", {"KineticTemperature": rows(1)}, {}
    )
    with pytest.raises(SharpnetError, match="Order AST_08 as GeoTIFF"):
        decoded(path)


@pytest.fixture
def aster(kelvin, rng):
    """Each band's counts, and the reflectances. Corners are pixel centres, so 90 m pixels reach beyond the rest."""
    reflectance = rng.uniform(0.05, 0.3, (3, 115, 175))
    counts = {}
    for band, (micrometres, gain) in THERMAL.items():
        radiance = 1.191042e8 / micrometres**5 / np.expm1(14387.77 / micrometres / kelvin.astype(float))
        counts[band] = np.round(radiance / gain + 1).astype("uint16")
    for values, (band, (irradiance, _, gain)) in zip(reflectance, VISIBLE.items(), strict=True):
        counts[band] = np.round(values * irradiance * np.sin(np.radians(55)) / np.pi / 1.0142**2 / gain + 1).astype(
            "uint8"
        )
    return counts, reflectance


def write_l1t(folder, counts, north=5_000_040, latitude=45.15, **changes):
    facts = {
        "CALENDARDATE": '"20050807"',
        "TIMEOFDAY": '"101530123000Z"',
        "SOLARDIRECTION": "(150.2, 55.0)",
        "UPPERLEFTM": f"({north:.1f}, 600030.0)",
        "LOWERRIGHTM": f"({north - 19 * 90:.1f}, {600_030 + 29 * 90:.1f})",
        "UTMZONENUMBER": "33",
        "NORTHBOUNDINGCOORDINATE": latitude,
    }
    pairs = [*(facts | changes).items(), *(("GAIN", f'("{b:0>2}", "{gain}")') for b, (_, gain, _) in VISIBLE.items())]
    text = "".join(f"OBJECT = {k}\n  NUM_VAL = 1\n  VALUE = {v}\nEND_OBJECT = {k}\n" for k, v in pairs)
    layers = {f"ImageData{band}": values for band, values in counts.items()}
    return write_hdf4(folder / f"{L1T}.hdf", layers, {"productmetadata.0": text})


@pytest.mark.parametrize(("north", "latitude"), [(5_000_040, 45.15), (-2_000_070, -18.09)])
def test_l1t_in_hdf_gives_brightness_temperature_and_its_own_guides(tmp_path, aster, kelvin, north, latitude):
    counts, reflectance = aster
    path = write_l1t(tmp_path, counts, north, latitude)
    for layer in None, "b10", "b14":
        assert_allclose(decoded(path, layer=layer).values, kelvin, atol=0.04)
    assert_allclose(list(guide_bands(path).values()), reflectance, atol=2.3e-3)
    with open_with(path) as inputs:
        assert (inputs.guides.names, str(inputs.coarse.time)) == (("green", "red", "nir"), "2005-08-07T10:15:30Z")
        for grid, size in (inputs.grid, 15), (inputs.coarse.grid, 90):
            assert (grid.transform * (0.5, 0.5), grid.pixel_size) == ((600_030, north), size)
    assert transform(grid.crs, "EPSG:4326", [600_030], [north])[1][0] == pytest.approx(latitude, abs=0.02)


def test_l1t_prefers_its_own_gain_and_drops_failed_swir(tmp_path, aster):
    counts = aster[0] | {"4": np.full((58, 88), 50, "uint8")}
    path = write_l1t(tmp_path, counts, INCL13=0.0058, INCL4=0.2174)
    assert_allclose(decoded(path, layer="radiance").values, (counts["13"] - 1) * 0.0058, atol=1e-5)
    assert "swir1" in guide_bands(path)
    assert "swir1" not in guide_bands(write_l1t(tmp_path, counts, INCL4=0.2174, CALENDARDATE='"20090807"'))


@pytest.mark.parametrize(
    "change",
    [{"UTMZONENUMBER": 0}, {"UPPERLEFTM": "(5000040.0, 500030.0)"}, {"LOWERRIGHTM": "(nan, 1)"}, {"INCL13": "x"}],
)
def test_l1t_with_impossible_metadata_is_refused(tmp_path, aster, change):
    with pytest.raises(SharpnetError, match=rf"{L1T}.hdf is truncated or damaged"):
        decoded(write_l1t(tmp_path, aster[0], **change))


@pytest.mark.parametrize("tagged", [True, False])
def test_l1t_as_one_geotiff_for_each_band(tmp_path, aster, kelvin, tagged):
    counts, reflectance = aster
    tags = {"SOLARDIRECTION": "150.2, 55.0"} | {f"INCL{band}": gain for band, (*_, gain) in VISIBLE.items()}
    for band, values in counts.items():
        name, size = (f"TIR_B{band}", 3) if band in THERMAL else (f"VNIR_B0{band}", 0.5)
        write_band(tmp_path / f"{L1T}_{name}.tif", values, CORNER * Affine.scale(size), tags=tags if tagged else None)
    for item in tmp_path, tmp_path / f"{L1T}_TIR_B14.tif":
        with open_with(item) as inputs:
            assert_allclose(inputs.coarse.values[0], kelvin, atol=0.04)
            wanted = reflectance if tagged else [counts[band] for band in VISIBLE]
            assert_allclose(inputs.guides.read(inputs.grid.window)[0], wanted, atol=2.3e-3)
