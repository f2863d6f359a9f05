"""Units and scales are decided from all the evidence, and advice offers only true figures."""

import re

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from optical_files import write_landsat, write_safe

import sharpnet
from sharpnet.errors import SharpnetError
from sharpnet.io.decode.roles import REFLECTANCES
from sharpnet.io.inputs.coarse import read_values

SPECTRA = {
    "crops": (0.03, 0.06, 0.04, 0.42, 0.2, 0.09),
    "desert": (0.16, 0.27, 0.38, 0.45, 0.58, 0.52),
    "snow": (0.93, 0.92, 0.9, 0.78, 0.08, 0.07),
}
SENTINEL = ("B02", "B03", "B04", "B08", "B11", "B12")
ESA = [f"T33TWK_20230801T101901_{band}_10m" for band in SENTINEL]


def ground(rng, kind):
    return np.reshape(SPECTRA[kind], (6, 1, 1)) * rng.uniform(0.9, 1.1, (6, 20, 30))


def true_albedo(save, bands, formula):
    return sharpnet.albedo(save("true.tif", bands, names=REFLECTANCES), formula=formula).data


@pytest.mark.parametrize("way", ["files", "stack", "dataset"])
@pytest.mark.parametrize(
    ("kind", "names", "scale", "offset"),
    [
        ("snow", REFLECTANCES, 1e-4, 0),
        ("crops", REFLECTANCES, 1e-4, 0),
        *[(kind, ("blue", "green", "red", "nir08", "swir16", "swir22"), 2.75e-5, -0.2) for kind in SPECTRA],
        ("crops", SENTINEL, 1e-4, -0.1),
        ("crops", SENTINEL, 1e-4, 0),
        ("snow", SENTINEL, 1e-4, 0),
    ],
)
def test_the_bands_together_show_their_scale(save, rng, way, kind, names, scale, offset):
    bands = ground(rng, kind)
    counts = np.round((bands - offset) / scale).astype("uint16")
    if way == "dataset":
        coords = {"y": 4_999_985 - 30 * np.arange(20.0), "x": 600_015 + 30 * np.arange(30.0)}
        layers = {name: (("y", "x"), band, {"nodata": 0}) for name, band in zip(names, counts, strict=True)}
        given = xarray.Dataset(layers, coords, {"crs": "EPSG:32633"})
    elif way == "stack":
        given = save("stack.tif", counts, names=names)
    else:
        given = [save(f"{name}.tif", band) for name, band in zip(names, counts, strict=True)]
    assert_allclose(sharpnet.albedo(given, formula="landsat").data, true_albedo(save, bands, "landsat"), atol=2e-4)


def test_a_desert_has_sentinels_offset_by_name_and_date_or_is_refused(save, rng):
    bands = ground(rng, "desert")
    counts, expected = np.round(bands * 1e4 + 1000).astype("uint16"), true_albedo(save, bands, "sentinel-2")
    files = [save(f"{name}.tif", band) for name, band in zip(ESA, counts, strict=True)]
    assert_allclose(sharpnet.albedo(files).data, expected, atol=2e-4)
    stack = save("stack.tif", counts, names=SENTINEL)
    with pytest.raises(SharpnetError, match="offset of 1000"):
        sharpnet.albedo(stack)
    with pytest.raises(SharpnetError, match="offset of 1000"):
        sharpnet.derive_features(stack, "ndvi")
    assert_allclose(sharpnet.albedo(stack, scale=1e-4, offset=-0.1).data, expected, atol=2e-4)
    assert_allclose(sharpnet.albedo(stack, scale=1e-4, offset=0).data, expected + 0.1, atol=2e-4)


@pytest.mark.parametrize("shift", [0, 1000])
def test_a_declared_offset_is_applied_only_to_counts_that_have_it(save, rng, shift):
    bands = ground(rng, "crops")
    counts, header = np.round(bands * 1e4 + shift).astype("uint16"), {"scale": 1e-4, "offset": -0.1}
    files = [save(f"{name}.tif", band, **header) for name, band in zip(REFLECTANCES, counts, strict=True)]
    ndvi = (bands[3] - bands[2]) / (bands[3] + bands[2])
    for given in files, save("stack.tif", counts, names=REFLECTANCES, **header):
        assert_allclose(sharpnet.derive_features(given, "ndvi").data[0], ndvi, atol=1e-3)


def test_reflectances_that_lost_an_offset_twice_are_refused(save, rng):
    with pytest.raises(SharpnetError, match="taken off twice"):
        sharpnet.derive_features(save("stack.tif", ground(rng, "crops") - 0.1, names=REFLECTANCES), "ndvi")


def test_options_that_contradict_a_product_are_refused(tmp_path, kelvin, bands):
    landsat, sentinel = write_landsat(tmp_path / "a", kelvin, bands), write_safe(tmp_path / "b", bands)
    for product, options in (landsat, {"scale": 1e-4}), (sentinel, {"offset": 0}):
        with pytest.raises(SharpnetError, match="contradict"):
            sharpnet.albedo(product, **options)
    celsius = sharpnet.convert(landsat, scale=0.00341802, offset=149 - 273.15, units="C")
    assert_allclose(celsius.data[0] + 273.15, kelvin, atol=0.003)


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("lst_fahrenheit.tif", {}),
        ("LST_degF.tif", {}),
        ("LST_Day_2020_F.tif", {}),
        ("a.tif", {"names": ["LST (F)"]}),
        ("lst.tif", {"unit": "℉"}),
        ("lst.tif", {"unit": "degF", "scale": 0.5}),
    ],
)
def test_fahrenheit_is_refused_with_figures_that_convert_it(save, kelvin, name, header):
    celsius = kelvin - 295
    path = save(name, (celsius * 1.8 + 32) / header.get("scale", 1), **header)
    with pytest.raises(SharpnetError, match="is in Fahrenheit") as caught:
        read_values(path)
    scale, offset = map(float, re.findall(r"--(?:scale|offset) (-?[\d.]*\d)", str(caught.value)))
    assert_allclose(read_values(path, units="C", scale=scale, offset=offset).values[0], celsius + 273.15, atol=1e-3)


@pytest.mark.parametrize(("name", "mean"), [("lst_2020-11-20", 45), ("lst_night", 50), ("lst", 95)])
def test_values_too_high_for_celsius_at_their_place_and_date_are_refused(save, kelvin, name, mean):
    with pytest.raises(SharpnetError, match=r"too high for Celsius.*Fahrenheit"):
        read_values(save(f"{name}.tif", kelvin - kelvin.mean() + mean))
    assert read_values(save("lst_2020-07-20.tif", kelvin - kelvin.mean() + 50)).unit == "degC"


@pytest.mark.parametrize("mean", [292, 296, 300, 315])
@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_counts_of_an_unnamed_product_get_no_figures_of_another(save, kelvin, mean, dtype):
    counts = ((kelvin - 300 + mean - 290) / 0.002).round().astype(dtype)
    with pytest.raises(SharpnetError, match="raw counts") as caught:
        read_values(save("LST.tif", counts))
    assert not re.search(r"--scale \d", str(caught.value))
    with pytest.raises(SharpnetError, match=r"--scale 0\.002 --offset 290 --units K"):
        read_values(save("S3A_SL_2_LST.tif", counts))


def test_a_fahrenheit_tag_is_not_overruled_by_units_alone(save, kelvin):
    with pytest.raises(SharpnetError, match="is in Fahrenheit"):
        read_values(save("lst.tif", kelvin - 250, unit="degF"), units="C")
