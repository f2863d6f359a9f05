"""Single-channel temperature, against radiances made by the radiative transfer equation."""

from dataclasses import replace

import numpy as np
import pytest
from affine import Affine
from click.testing import CliRunner
from scenes import block_mean, rmse, world

import sharpnet
from sharpnet import Raster, SharpnetError, SharpnetWarning
from sharpnet.cli import commands
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.tasks.lst.single_channel import CHANNELS

WAVELENGTHS = {"aster-13": 10.657, "aster-14": 11.318, "landsat-5": 11.42, "landsat-7": 11.24, "landsat-8": 10.895}
AIR = (0.85, 1.1, 1.9)
UNIT = "W/m2/sr/um"
USUAL = {"band": "aster-13", "emissivity": 0.97, "water_vapour": 1.2}


def at_sensor(kelvin, emissivity=0.97, air=AIR, band="aster-13"):
    h, c, k, metres = 6.62607015e-34, 299792458, 1.380649e-23, WAVELENGTHS[band] * 1e-6
    black = 2e-6 * h * c**2 / metres**5 / np.expm1(h * c / (metres * k * np.asarray(kelvin, float)))
    return air[0] * (emissivity * black + (1 - emissivity) * air[2]) + air[1]


def placed(data, unit=None, factor=1):
    land = world().temperature
    return Raster(np.asarray(data, np.float32), land.transform * Affine.scale(factor), land.crs, unit=unit)


def saved(path, raster):
    with RasterWriter(path, raster.grid, [None] * len(raster.data), raster.unit, raster.tags) as writer:
        writer.write(raster.grid.window, raster.data)
    return str(path)


@pytest.fixture
def truth():
    return world().temperature.data


def test_a_known_atmosphere_gives_the_temperature_back(truth):
    radiance = placed(np.concatenate([at_sensor(truth, 0.96), at_sensor(truth, 0.98, (0.8, 1.5, 2.4), "aster-14")]))
    found = sharpnet.lst(
        radiance, band=["aster-13", "aster-14"], emissivity=[0.96, 0.98], atmosphere=[AIR, (0.8, 1.5, 2.4)]
    )
    assert (found.names, found.unit) == (("lst_1", "lst_2"), "K")
    assert np.abs(found.data - truth).max() < 0.01


@pytest.mark.parametrize("band", CHANNELS)
def test_the_functions_of_water_vapour_describe_a_real_atmosphere(band):
    for vapour in (0.8, 1.5, 2.5):
        psi1, psi2, down = (np.polyval(row, vapour) for row in np.reshape(CHANNELS[band].psi, (3, 3)))
        through, up = 1 / psi1, -(psi2 + down) / psi1
        assert 0.95 - 0.12 * vapour < through < 1 - 0.04 * vapour
        assert at_sensor(260, 1, (1, 0, 0), band) < up / (1 - through) < at_sensor(295, 1, (1, 0, 0), band)
        assert up < down < 2.5 * up
        black = CHANNELS[band].k1 / np.expm1(CHANNELS[band].k2 / 300)
        radiance = placed([[through * (0.97 * black + 0.03 * down) + up]])
        found = sharpnet.lst(radiance, band=band, emissivity=0.97, water_vapour=vapour)
        assert found.data.item() == pytest.approx(300, abs=0.6)  # The algorithm makes Planck's law linear.


def test_constants_stand_in_for_a_band(truth):
    channel, radiance = CHANNELS["aster-13"], placed(at_sensor(truth))
    given = sharpnet.lst(radiance, **USUAL | {"band": None, "k1": channel.k1, "k2": channel.k2, "psi": channel.psi})
    np.testing.assert_array_equal(given.data, sharpnet.lst(radiance, **USUAL).data)


def test_emissivity_follows_ndvi():
    ndvi, emissivity = np.array([[-0.3, 0.1, 0.35, 0.8]]), np.array([[0.99, 0.968, 0.9735, 0.99]])
    found = sharpnet.lst(placed(at_sensor(305, emissivity)), band="aster-13", ndvi=placed(ndvi), atmosphere=AIR)
    np.testing.assert_allclose(found.data, 305, atol=0.01)


def test_rasters_on_other_grids_and_their_gaps(truth):
    coarse = placed(block_mean(at_sensor(truth), 4, 1), factor=4)
    emissivity = np.full(truth.shape, 0.97)
    emissivity[:, :8, :8] = np.nan
    layers = {"emissivity": placed(emissivity), "water_vapour": placed(np.full((4, 5), 1.2), factor=16)}
    expected = sharpnet.lst(coarse, **USUAL).data
    expected[:, :2, :2] = np.nan
    np.testing.assert_allclose(sharpnet.lst(coarse, **USUAL | layers).data, expected, atol=1e-3)


def test_before_and_after_sharpening_agree(truth):
    coarse, guides = placed(block_mean(at_sensor(truth), 4, 1), UNIT, 4), [world().guides]
    settings = {"band": "aster-13", "emissivity": 0.97, "atmosphere": AIR}
    before = sharpnet.sharpen(sharpnet.lst(coarse, **settings), guides, method="atprk")
    after = sharpnet.lst(sharpnet.sharpen(coarse, guides, method="atprk", uncertainty=True), **settings)
    assert after.data.shape == truth.shape
    assert rmse(after.data, before.data) < 0.15 < 0.5 * truth.std()


def test_the_command_reads_counts_and_masks_their_fill(tmp_path, truth):
    counts = np.round((at_sensor(truth) - 0.1) / 3.342e-4)
    counts[:, :5] = 0
    source = saved(tmp_path / "b10.tif", replace(placed(counts), tags={"ACQUISITION_TIME": "2020-06-01T10:30:00Z"}))
    flags = ["lst", source, "-o", str(tmp_path / "out.tif"), "--band", "aster-13", "--emissivity", "0.97"]
    flags += ["--atmosphere", "0.85,1.1,1.9"]
    assert "--scale" in str(CliRunner().invoke(commands, flags).exception)
    assert [path.name for path in tmp_path.iterdir()] == ["b10.tif"]
    assert CliRunner().invoke(commands, [*flags, "--scale", "3.342e-4", "--offset", "0.1"]).exit_code == 0
    found = read_raster(tmp_path / "out.tif")
    assert (found.unit, found.tags["ACQUISITION_TIME"]) == ("K", "2020-06-01T10:30:00Z")
    assert np.isnan(found.data[:, :5]).all()
    assert np.abs(found.data - truth)[:, 5:].max() < 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"band": None}, "`k1` and `k2`"),
        ({"band": "aster13"}, "Did you mean 'aster-13'"),
        ({"band": "aster-13,aster-14"}, "radiance has 1"),
        ({"k1": 1350, "k2": 866}, "not those of a thermal band"),
        ({"band": None, "k1": 866, "k2": 1350}, "`psi`"),
        ({"psi": [1, 2]}, "9 numbers"),
        ({"emissivity": None}, "`emissivity` or `ndvi`"),
        ({"emissivity": 97}, "from 0.5 to 1"),
        ({"emissivity": "0,97"}, "decimal points"),
        ({"emissivity": placed(np.full((64, 80), 0.3))}, "values such as 0.3"),
        ({"water_vapour": 25}, "10 mm"),
        ({"water_vapour": float("nan")}, "a number"),
        ({"atmosphere": AIR}, "only one"),
        ({"water_vapour": None, "atmosphere": (85, 1, 2)}, "transmittance"),
    ],
)
def test_bad_settings_are_refused(truth, change, message):
    with pytest.raises(SharpnetError, match=message):
        sharpnet.lst(placed(at_sensor(truth)), **USUAL | change)


@pytest.mark.parametrize(("unit", "message"), [("K", "is in K"), (None, "not the radiance")])
def test_a_temperature_is_not_converted_again(truth, unit, message):
    with pytest.raises(SharpnetError, match=message):
        sharpnet.lst(placed(truth, unit), **USUAL)


def test_an_input_is_not_overwritten(tmp_path, truth):
    source = saved(tmp_path / "radiance.tif", placed(at_sensor(truth)))
    with pytest.raises(SharpnetError, match="input"):
        sharpnet.lst(source, out=source, **USUAL)


def test_humid_air_gets_a_warning(truth):
    with pytest.warns(SharpnetWarning, match="several kelvin"):
        sharpnet.lst(placed(at_sensor(truth)), **USUAL | {"water_vapour": 4})


def test_values_in_other_units_do_not_pass_for_radiance(truth):
    with pytest.raises(SharpnetError, match="not degrees Celsius"):
        sharpnet.lst(placed(np.full_like(truth, 25)), **USUAL)
    with pytest.raises(SharpnetError, match="is in mW/cm2"):
        sharpnet.lst(placed(at_sensor(truth) / 10, "mW/cm2/sr/um"), **USUAL)
    with pytest.warns(SharpnetWarning, match="mean temperature of 1"):
        sharpnet.lst(placed(at_sensor(truth) / 10), **USUAL)


@pytest.mark.parametrize("unit", ["mm", "kg m**-2", "kg/m2", "kg m-2"])
def test_water_vapour_in_millimetres_is_converted(truth, unit):
    radiance, vapour = placed(at_sensor(truth)), placed(np.full_like(truth, 6), unit)
    found, expected = (sharpnet.lst(radiance, **USUAL | {"water_vapour": given}).data for given in (vapour, 0.6))
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "band", "message"),
    [
        ("LC08_L1TP_041027_B10", "landsat-5", "Give `band` landsat-8"),
        ("LC08_L1TP_041027_B11", "landsat-8", "band 11 .* `k1`"),
        ("LC09_L1TP_041027_B10", "landsat-8", "Landsat 9.* `k1`"),
    ],
)
def test_a_band_that_contradicts_the_files_name_is_refused(tmp_path, truth, name, band, message):
    with pytest.raises(SharpnetError, match=message):
        sharpnet.lst(saved(tmp_path / f"{name}.tif", placed(at_sensor(truth))), **USUAL | {"band": band})


def test_radiance_that_is_named_like_a_temperature_needs_its_scale(tmp_path, truth):
    named, plain = (saved(tmp_path / f"{name}.tif", placed(at_sensor(truth))) for name in ("ST_B10", "ST_TRAD"))
    with pytest.raises(SharpnetError, match="named like a temperature"):
        sharpnet.lst(named, **USUAL)
    np.testing.assert_array_equal(sharpnet.lst(named, scale=1, **USUAL).data, sharpnet.lst(plain, **USUAL).data)


def test_bands_in_place_of_ndvi_are_told_how_to_make_it(truth):
    with pytest.raises(SharpnetError, match="--features ndvi"):
        sharpnet.lst(placed(at_sensor(truth)), band="aster-13", ndvi=world().guides, water_vapour=1)
