"""Decoding the coarse image."""

import numpy as np
import pytest
from decoded import open_with
from numpy.testing import assert_allclose, assert_array_equal

from sharpnet.errors import SharpnetError, SharpnetWarning
from sharpnet.grid import Window
from sharpnet.io.decode.acquisition import acquisition_time
from sharpnet.io.inputs.coarse import read_raster, read_values


def holed(values, fill=np.nan):
    values = values.copy()
    values[:12, :25] = fill
    return values


@pytest.mark.parametrize(
    ("unit", "zero"), [("K", 0), ("Kelvin", 0), ("degC", 273.15), ("°C", 273.15), ("degrees_Celsius", 273.15)]
)
def test_temperatures_become_kelvin(save, kelvin, unit, zero):
    image = read_values(save("a.tif", kelvin - np.float32(zero), unit=unit))
    assert_allclose(image.values[0], kelvin, atol=1e-4)
    assert (image.quantity, image.unit, image.zero, image.notes) == ("temperature", unit, zero, [])
    assert image.values.dtype == np.float32


@pytest.mark.parametrize(
    ("name", "scale", "offset", "quantity", "zero"),
    [
        ("a.tif", 1, 0, "temperature", 0),
        ("lst.tif", 1, -273.15, "temperature", 273.15),
        ("albedo.tif", 0.01, -2.7, "albedo", 0),
        ("radiance.tif", 0.03, 0, "linear", 0),
    ],
)
def test_a_clear_unit_is_inferred_and_noted(save, kelvin, name, scale, offset, quantity, zero):
    stored = kelvin * scale + offset
    image = read_values(save(name, stored))
    assert_allclose(image.values[0], stored + zero, atol=1e-4)
    assert (image.quantity, image.zero) == (quantity, zero)
    assert "no unit tag" in image.notes[0]


@pytest.mark.parametrize(
    ("name", "scale", "offset", "unit", "message"),
    [
        ("a.tif", 1, -273.15, None, "do not show the unit.*--units"),
        ("lst_err.tif", 0.1, -28, None, "--units"),
        ("lst.tif", 1.8, -459.67, None, "--units"),
        ("a.tif", 1.8, -459.67, "degF", "kelvin or Celsius"),
        ("a.tif", 1, -273.15, "K", "impossible for kelvin.*--units C"),
        ("a.tif", 1, 0, "C", "impossible for Celsius.*--units K"),
        ("a.tif", 1, -270, "albedo", "percent"),
        ("a.tif", 1, 0, "m", "unit 'm'"),
        ("ndvi.tif", 0.01, -2.7, None, r"looks like a guide \(ndvi\)"),
        ("QC_Day.tif", 1, 0, None, "quality layer"),
    ],
)
def test_a_doubtful_unit_is_refused(save, kelvin, name, scale, offset, unit, message):
    with pytest.raises(SharpnetError, match=f"{name}.*{message}"):
        read_values(save(name, kelvin * scale + offset, unit=unit))


def test_options_override_the_file(save, kelvin):
    path = save("a.tif", holed(kelvin * 1.8 - 459.67, 50), unit="F", scale=3)
    image = read_values(path, units="C", scale=5 / 9, offset=-160 / 9, nodata=50)
    assert_allclose(image.values[0], holed(kelvin), atol=1e-3)
    assert (image.unit, image.masked["nodata"]) == ("degC", 300)


def test_a_linear_quantity_keeps_its_unit_and_its_zeros(save, rng):
    rain = rng.normal(1, 2, (20, 30)).clip(0).astype("float32")
    image = read_values(save("a.tif", rain, unit="mm/day"), units="linear")
    assert_array_equal(image.values[0], rain)
    assert (image.quantity, image.unit) == ("linear", "mm/day")


@pytest.mark.parametrize("options", [{"units": "furlong"}, {"units": "1"}, {"scale": 0}, {"offset": np.nan}])
def test_bad_options_are_named(coarse, options):
    with pytest.raises(SharpnetError, match=f"--{next(iter(options))}"):
        read_values(coarse, **options)


@pytest.mark.parametrize("unit", ["K", None])
@pytest.mark.parametrize("fill", [0, -9999, -28672, 3.4e38, -3.4e38, 65535, 32767, np.inf, 200, 149, 1310.7, -273.15])
def test_undeclared_fills_in_kelvin(save, kelvin, fill, unit):
    with pytest.warns(SharpnetWarning, match=r"a\.tif: 300 pixel"):
        image = read_values(save("a.tif", holed(kelvin, fill), unit=unit))
    assert_array_equal(image.values[0], holed(kelvin))
    assert image.masked == {"nodata": 0, "fill": 300, "mask": 0}


@pytest.mark.parametrize("mean", [25, 0])
def test_a_spike_at_zero_celsius_is_fill_unless_nodata_is_given(save, kelvin, mean):
    celsius = kelvin - 300 + mean
    path = save("a.tif", holed(celsius, 0), unit="C")
    with pytest.warns(SharpnetWarning, match="holding 0"):
        assert_allclose(read_values(path).values[0], holed(celsius) + 273.15, atol=1e-4)
    assert np.isfinite(read_values(path, nodata=-9999).values).all()


def test_values_that_resemble_fills_are_kept_among_their_like(save, kelvin):
    frost = np.round(kelvin - 300)
    assert np.isfinite(read_values(save("a.tif", frost, unit="C")).values).all()
    counts = np.round((kelvin - 39 - 149) / 0.00341802).astype("uint16")
    counts[0, 0] = 32767
    assert np.isfinite(read_values(save("b.tif", counts, unit="K", scale=0.00341802, offset=149)).values).all()


@pytest.mark.parametrize(("value", "unit"), [(300, None), (300, "K"), (0, "C"), (0.2, None)])
def test_a_constant_image_is_read(save, value, unit):
    assert np.isfinite(read_values(save("a.tif", np.full((4, 6), value, "float32"), unit=unit)).values).all()


@pytest.mark.parametrize(
    ("name", "scale", "offset", "fill"),
    [
        ("MOD11A1_LST.tif", 0.02, 0, 0),
        ("a.tif", 0.02, 0, 0),
        ("LC08_L2SP_ST_B10.tif", 0.00341802, 149, 0),
        ("AST_08.tif", 0.1, 0, 2000),
        ("OR_ABI-L2-LSTC.tif", 0.0025, 190, 0),
    ],
)
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_raw_counts_are_refused_with_figures_that_work(save, kelvin, name, scale, offset, fill, dtype):
    path = save(name, holed(np.round((kelvin - offset) / scale), fill).astype(dtype))
    with pytest.raises(SharpnetError, match=f"raw counts.*--scale {scale}"):
        read_values(path)
    with pytest.raises(SharpnetError, match="raw counts"):
        read_values(path, units="K")
    with pytest.warns(SharpnetWarning, match="undeclared fill"):
        assert_allclose(read_values(path, scale=scale, offset=offset).values[0], holed(kelvin), atol=scale)


@pytest.mark.parametrize("name", ["MCD43A3_Albedo_WSA.tif", "albedo.tif"])
def test_albedo_counts_are_not_taken_for_kelvin(save, kelvin, name):
    with pytest.raises(SharpnetError, match=r"--scale 0\.001 --units albedo"):
        read_values(save(name, kelvin.astype("int16")))


@pytest.mark.parametrize(("scale", "offset"), [(0.02, 0), (0.00341802, 149)])
def test_nothing_is_scaled_twice(save, kelvin, scale, offset):
    image = read_values(save("lst.tif", kelvin, scale=scale, offset=offset))
    assert_array_equal(image.values[0], kelvin)
    assert "not applied" in image.notes[0]
    with pytest.raises(SharpnetError, match="twice"):
        read_values(save("b.tif", kelvin), scale=scale, offset=offset)


def test_resampled_counts_keep_their_scale(save, kelvin):
    assert_allclose(read_values(save("a.tif", kelvin * 50, scale=0.02)).values[0], kelvin, rtol=1e-6)
    assert_allclose(read_values(save("b.tif", kelvin, scale=0.001)).values[0], kelvin / 1000, rtol=1e-6)


@pytest.mark.parametrize("fill", [np.nan, -9999, 0])
def test_an_empty_image_is_refused(save, fill):
    with pytest.raises(SharpnetError, match=r"a\.tif (has no valid pixels|holds only 0)"):
        read_values(save("a.tif", np.full((4, 6), fill, "float32"), unit="K"))


def test_bands_must_hold_one_quantity(save, kelvin):
    both = read_values(save("a.tif", np.stack([kelvin, kelvin - 9]), names=["day", "night"], unit="K"))
    assert_array_equal(both.values, [kelvin, kelvin - 9])
    assert both.names == ("day", "night")
    with pytest.raises(SharpnetError, match="different units"):
        read_values(save("b.tif", np.stack([kelvin, kelvin / 1000])))


def test_our_own_result_warns_and_gives_only_its_values(save, kelvin):
    tags = {"SHARPNET_VERSION": "1", "SHARPNET_VALUE_BANDS": "1"}
    path = save("a.tif", np.stack([kelvin, kelvin / 300]), unit="K", tags=tags)
    assert len(read_values(path).values) == 1
    with pytest.warns(SharpnetWarning, match="itself a sharpnet result"), open_with(path, factor=2) as inputs:
        assert_array_equal(inputs.coarse.values, [kelvin])


def test_a_window_is_read_with_its_own_grid(coarse, kelvin):
    image = read_values(coarse, window=Window(2, 5, 9, 40))
    assert_array_equal(image.values[0], kelvin[2:9, 5:])
    assert image.grid.bounds == (600_600, 4_998_920, 603_600, 4_999_760)


def test_read_raster_applies_only_what_is_declared(save):
    stored = np.array([[-3000, 0, 5000], [-9999, 1, 2]], "int16")
    raster = read_raster(save("a.tif", stored, nodata=-3000, scale=10000, names=["NDVI"]))
    assert_allclose(raster.data[0], [[np.nan, 0, 0.5], [-0.9999, 1e-4, 2e-4]], rtol=1e-6)
    assert raster.names == ("NDVI",)


@pytest.mark.parametrize(
    ("tags", "name", "time"),
    [
        ({"DATE_ACQUIRED": "2020-12-04", "SCENE_CENTER_TIME": '"19:02:11.1944860Z"'}, "", "2020-12-04T19:02:11Z"),
        ({"DATE_ACQUIRED": "2020-12-04"}, "", "2020-12-04"),
        ({"ACQUISITION_TIME": "2020-12-04T01:00:00+02:00"}, "", "2020-12-03T23:00:00Z"),
        ({"NC_GLOBAL#time_coverage_start": "20210518T170053Z"}, "", "2021-05-18T17:00:53Z"),
        ({"RANGEBEGINNINGDATE": "2020-02-17", "RANGEBEGINNINGTIME": "19:15:00.000"}, "", "2020-02-17T19:15:00Z"),
        ({"RANGEBEGINNINGDATE": "2020-02-17", "RANGEBEGINNINGTIME": "00:00:00"}, "", "2020-02-17"),
        ({"TIFFTAG_DATETIME": "2021:01:01 00:00:00", "DATE_ACQUIRED": "soon"}, "a.tif", None),
        ({}, "LC08_L2SP_047027_20201204_20210313_02_T1_ST_B10.TIF", "2020-12-04"),
        ({}, "LT52240631988227CUB02_B6.TIF", "1988-08-14"),
        ({}, "MOD11A1.A2020032.h27v05.061.2021003092439.tif", "2020-02-01"),
        ({}, "ECO2LSTE.001_SDS_LST_doy2024243143940_aid0001.tif", "2024-08-30T14:39:40Z"),
        ({}, "AST_08_00310252015145234_20170919180811_13210.tif", "2015-10-25T14:52:34Z"),
        ({}, "HLS.S30.T17SLU.2020117T160901.v2.0.B8A.tif", "2020-04-26T16:09:01Z"),
        ({}, "T32TQM_20230718T100601_B04_10m.jp2", "2023-07-18T10:06:01Z"),
    ],
)
def test_acquisition_time(tags, name, time):
    assert str(acquisition_time(tags, name)) == str(time)


def test_the_time_gap_is_noted_and_a_long_one_warns(save, kelvin, detail):
    coarse = save("a.tif", kelvin, 120, unit="K", tags={"DATE_ACQUIRED": "2020-06-01"})
    with open_with(coarse, save("b.tif", detail, tags={"DATE_ACQUIRED": "2020-05-29"})) as inputs:
        assert inputs.notes == ["a.tif and b.tif were taken 3 days apart."]
    with pytest.warns(SharpnetWarning, match="30 days apart"):
        open_with(coarse, save("c.tif", detail, tags={"DATE_ACQUIRED": "2020-07-01"})).close()
