"""MODIS and VIIRS tiles, in HDF and as exports."""

import numpy as np
import pytest
from affine import Affine
from decoded import decoded, guide_bands
from modis_files import (
    KILOMETRE,
    SINUSOIDAL,
    inventory,
    structure,
    tile_transform,
    write_hdf4,
    write_mod11a1,
    write_netcdf,
    write_tile,
)
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform as project

import sharpnet
from sharpnet.errors import SharpnetError
from sharpnet.io.discovery.headers import describe
from sharpnet.io.formats import hdfeos
from sharpnet.io.inputs.coarse import read_values

CORNER = tile_transform(18, 4)
NAN = np.nan


def row(values, dtype="uint8"):
    return np.array([values, values], dtype)


def kept(path, **choices):
    return np.isfinite(decoded(path, **choices).values[0]).astype(int).tolist()


def counts_of(kelvin):
    return np.round(kelvin / 0.02).astype("uint16")


def test_day_and_night_are_kelvin_on_the_tiles_grid(tmp_path, kelvin):
    kelvin[3, 4] = NAN
    path = write_mod11a1(tmp_path, kelvin, tile="h20v03")
    day, night = decoded(path), decoded(path, layer="night")
    assert_allclose(day.values, kelvin, atol=0.011)
    assert_allclose(night.values, kelvin - 12, atol=0.011)
    assert (day.kind, day.date) == ("MOD11A1", "2020-02-17")
    assert_allclose(day.grid.transform[:6], (926.625433, 0, 2223901.039, 0, -926.625433, 6671703.118), atol=1e-3)
    assert_array_equal(day.view_zenith, np.where(np.isnan(kelvin), NAN, 20))
    assert_array_equal(decoded(path.rename(tmp_path / "renamed.bin")).values, day.values)


@pytest.mark.parametrize(("tile", "hour"), [("h18v04", 10.5), ("h08v05", 22.5), ("h30v10", 1.5), ("h29v05", 13.5)])
def test_local_solar_time_becomes_the_hour_of_the_utc_day(tmp_path, kelvin, tile, hour):
    image = decoded(write_mod11a1(tmp_path, kelvin, hour=hour, tile=tile))
    x, y = image.grid.transform * (7.5, 5.5)
    longitude = project(SINUSOIDAL, "EPSG:4326", [x], [y])[0][0]
    assert 0 <= image.time[5, 7] < 24
    assert (image.time[5, 7] + longitude / 15) % 24 == pytest.approx(hour, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "layers", "codes", "relaxed", "strict"),
    [
        ("MYD11A1", ("LST_Day_1km", "QC_Day"), [0, 65, 129, 193, 2], [1, 1, 0, 0, 0], [1, 0, 0, 0, 0]),
        ("MOD21A1D", ("LST_1KM", "QC"), [0xC000, 0x4001, 0, 0xC020, 0xC00C], [1, 1, 0, 0, 0], [1, 0, 0, 0, 0]),
        ("VNP21A1N", ("LST_1KM", "QC"), [0xC000, 0x4001, 0, 0xC010, 0xC030], [1, 1, 0, 0, 0], [1, 0, 0, 0, 0]),
        ("VNP21A2", ("LST_Day_1KM", "QC_Day"), [0xC0, 0x71, 0, 0xC4, 0xF0], [1, 1, 0, 0, 1], [1, 0, 0, 0, 1]),
    ],
)
def test_temperature_quality_follows_each_familys_bits(tmp_path, name, layers, codes, relaxed, strict):
    path = tmp_path / f"{name}.A2020048.h18v04.061.2021003092439.{'hdf' if name[0] == 'M' else 'h5'}"
    quality = row(codes, "uint16"), {"_FillValue": 0}
    write_tile(path, {layers[0]: row([15000] * 5, "uint16"), layers[1]: quality}, CORNER)
    assert (kept(path), kept(path, quality="strict")) == (relaxed, strict)
    assert_allclose(decoded(path, quality="none").values, 300)


def test_reflectance_is_divided_and_takes_clouds_from_the_coarser_state_layer(tmp_path):
    land, lake = 1 << 3, 5 << 3
    layers = {f"sur_refl_b0{n}_1": (np.full((4, 12), 1000 * n, "int16"), {"scale_factor": 1e4}) for n in range(1, 8)}
    layers["state_1km_1"] = row([land, land | 1, land | 4, land | 1 << 13, lake, land | 3], "uint16")
    path = write_tile(tmp_path / "MOD09GA.A2020048.h18v04.061.hdf", layers, tile_transform(18, 4, KILOMETRE / 2))
    bands = guide_bands(path)
    expected = {"red": 0.1, "nir": 0.2, "blue": 0.3, "green": 0.4, "swir1": 0.6, "swir2": 0.7}
    assert {name: values[0, 0] for name, values in bands.items()} == pytest.approx(expected)
    assert kept(path) == np.repeat([1, 0, 0, 1, 1, 1], 2).tolist()
    assert kept(path, quality="strict", mask_water=True) == np.repeat([1, 0, 0, 0, 0, 1], 2).tolist()


def test_viirs_reflectance_and_ndvi_have_their_own_bands_and_codes(tmp_path):
    layers = {f"SurfReflect_I{n}_1": np.full((4, 8), 1000 * n, "int16") for n in (1, 2, 3)}
    layers |= {"SurfReflect_M5_1": row([900] * 4, "int16"), "SurfReflect_QF1_1": row([3, 15, 3, 3])}
    layers["SurfReflect_QF2_1"] = row([1, 1, 9, 2])
    path = write_tile(tmp_path / "VNP09GA.A2020048.h18v04.002.h5", layers, tile_transform(18, 4, KILOMETRE / 2))
    bands = guide_bands(path)
    assert {name: values[0, 0] for name, values in bands.items()} == pytest.approx(
        {"red": 0.1, "nir": 0.2, "swir1": 0.3}
    )
    assert decoded(path, mask_water=True).removed == {"cloud": 8, "shadow": 8, "water": 8}
    layers = {"500 m 16 days NDVI": row([5000, 5000, 5000, -15000], "int16")}
    layers["500 m 16 days pixel reliability"] = row([2, 3, 9, -4], "int8")
    path = write_tile(tmp_path / "VNP13A1.A2020049.h18v04.002.h5", layers, CORNER)
    assert_allclose(guide_bands(path)["ndvi"][0], [0.5, 0.5, NAN, NAN])


def test_albedo_is_white_sky_unless_asked(tmp_path):
    layers = {
        "Albedo_BSA_shortwave": row([140, 150, 32767], "int16"),
        "Albedo_WSA_shortwave": row([160, 170, 32767], "int16"),
    }
    layers["BRDF_Albedo_Band_Mandatory_Quality_shortwave"] = row([0, 1, 255])
    path = write_tile(tmp_path / "MCD43A3.A2017199.h18v04.061.hdf", layers, CORNER)
    assert_allclose(decoded(path).values[0], [0.16, 0.17, NAN], rtol=1e-6)
    assert_allclose(decoded(path, layer="black", quality="strict").values[0], [0.14, NAN, NAN], rtol=1e-6)
    assert read_values(path).quantity == "albedo"


def test_tiles_of_one_date_form_a_mosaic(tmp_path, kelvin):
    west = write_mod11a1(tmp_path, kelvin[:, :12], tile_transform(17, 4, col=1188), tile="h17v04")
    east = write_mod11a1(tmp_path, kelvin[:, 12:], tile="h18v04", angle=30)
    for item in [east, west], tmp_path, str(tmp_path / "*.hdf"):
        image = decoded(item)
        assert_allclose(image.values, kelvin, atol=0.011)
        assert_array_equal(image.view_zenith[0], [20] * 12 + [30] * 18)
        assert "resampled" not in image.notes
    with pytest.raises(SharpnetError, match="--date"):
        decoded([west, write_mod11a1(tmp_path, kelvin, when="2020-02-18")])


def test_a_result_carries_each_pixels_utc_time_and_view_zenith(tmp_path, kelvin):
    hour, angle = (np.where(np.arange(30) < 12, *pair) for pair in ((10.1, 11.8), (-55, 48)))
    path = write_mod11a1(tmp_path, kelvin, hour=hour, angle=angle, tile="h20v03")
    layers = sharpnet.sharpen(path, method="bicubic", factor=2, layers=["time", "view_zenith"]).layers
    x, y = tile_transform(20, 3) * (np.arange(30) + 0.5, np.full(30, 0.5))
    longitude = np.array(project(SINUSOIDAL, "EPSG:4326", x, y)[0])
    assert_allclose(layers["time"][0], np.repeat(hour - longitude / 15, 2), atol=1e-4)
    assert_array_equal(layers["view_zenith"][0], np.repeat(np.abs(angle), 2))


def test_the_climate_grid_is_in_degrees_and_counts_utc_in_fifths_of_hours(tmp_path):
    layers = {"LST_Day_CMG": np.full((2, 4), 15000, "uint16"), "Day_view_time": np.full((2, 4), 55, "uint8")}
    text = structure([(Affine(90e6, 0, -180e6, 0, -90e6, 90e6), (2, 4), layers)]).replace("SNSOID", "GEO")
    image = decoded(write_hdf4(tmp_path / "MOD11C1.A2020048.061.hdf", layers, {"StructMetadata.0": text}))
    assert image.grid.bounds == (-180, -90, 180, 90)
    assert_allclose(image.time[0], 11, atol=1e-5)


def test_a_product_without_known_layers_is_named_in_the_refusal(tmp_path):
    path = write_tile(tmp_path / "MCD43A2.A2017199.h18v04.061.hdf", {"Snow_BRDF_Albedo": row([0, 1])}, CORNER)
    with pytest.raises(SharpnetError, match=r"MCD43A2.*Snow_BRDF_Albedo"):
        describe(path)


@pytest.mark.parametrize(
    "name",
    [
        "MOD11A1.061_{}_doy2020048_aid0001.tif",
        "MOD11A1.061_{}_doy2020048000000_aid0001.tif",
        "MOD11A1.061_{}_20200217T000000_aid0001.tif",
        "MOD11A1.A2020048.h18v04.061.2021003092439_{}.tif",
    ],
)
def test_an_export_takes_quality_time_and_angle_from_the_files_beside_it(save, kelvin, name):
    codes = np.zeros(kelvin.shape, "uint8")
    codes[0] = 193
    place = {"crs": "EPSG:4326", "transform": Affine(0.01, 0, 15, 0, -0.01, 45)}
    path = save(name.format("LST_Day_1km"), counts_of(kelvin), **place)
    assert "without its quality layer" in decoded(path).notes
    save(name.format("QC_Day"), codes, nodata=0, **place)
    save(name.format("QC_Night"), codes + 2, **place)
    save(name.format("QC_Day").replace("2020048", "2020049").replace("0217", "0218"), codes + 2, **place)
    save(name.format("Day_view_time"), codes * 0 + 105, **place)
    save(name.format("Day_view_angl"), codes * 0 + 25, scale=1, offset=-65, **place)
    for item in path, path.parent:
        image = decoded(item)
        assert_allclose(image.values[1:], kelvin[1:], atol=0.011)
        assert (image.removed, image.date) == ({"error over 2 K": 30}, "2020-02-17")
        assert (image.time[1, 0], image.view_zenith[1, 0]) == pytest.approx((9.5, 40), abs=1e-3)


@pytest.mark.parametrize("form", ["counts", "kelvin", "celsius"])
def test_named_bands_are_never_scaled_twice(save, kelvin, form):
    lst = {"counts": counts_of(kelvin), "kelvin": kelvin, "celsius": kelvin - 273.15}[form]
    time, angle = (100, 85) if form == "counts" else (10, 20)
    bands = np.stack(np.broadcast_arrays(lst, 0xC000, time, angle)).astype("float32")
    bands[0, 0, 0], bands[1, 0, 1] = 0, 0xC030
    place = {"crs": "EPSG:4326", "transform": Affine(0.001, 0, 0, 0, -0.001, 45)}
    image = decoded(save("export.tif", bands, names=["LST_1KM", "QC", "View_Time", "View_Angle"], **place))
    assert np.isnan(image.values[0, :2]).all()
    assert_allclose(image.values[1:], kelvin[1:], atol=0.011)
    assert (image.time[1, 0], image.view_zenith[1, 0]) == pytest.approx((10, 20), abs=1e-3)


def test_an_ecostress_order_is_screened_by_its_cloud_file(save, kelvin):
    name = "ECO_L2_LSTE.002_{}_doy2024243143940_aid0001.tif"
    save(name.format("cloud_mask"), (kelvin < 298).astype("uint8"))
    image = decoded(save(name.format("LST"), counts_of(kelvin)))
    assert_allclose(image.values, np.where(kelvin < 298, NAN, kelvin), atol=0.011)
    assert image.date == "2024-08-30T14:39:40Z"


def test_an_order_in_netcdf_is_a_series(tmp_path, kelvin):
    series = np.stack([kelvin, kelvin + 3])
    dims, mapping = ("time", "ydim", "xdim"), {"grid_mapping": "crs"}
    variables = {
        "crs": ((), np.int8(0), {"grid_mapping_name": "sinusoidal", "radius_of_sphere": 6371007.181}),
        "time": (("time",), [7352, 7353], {"units": "days since 2000-01-01 00:00:00", "calendar": "julian"}),
        "ydim": (("ydim",), CORNER.f - KILOMETRE * (np.arange(20) + 0.5), {"units": "m"}),
        "xdim": (("xdim",), KILOMETRE * (np.arange(30) + 0.5), {"units": "m"}),
        "LST_Day_1km": (dims, counts_of(series), {"scale_factor": np.float32(0.02), "_FillValue": 0} | mapping),
        "QC_Day": (dims, np.where(series > 305, 129, 0).astype("int16"), mapping),
    }
    path = write_netcdf(tmp_path / "MOD11A1.061_1km_aid0001.nc", variables)
    assert [str(header.time) for header in describe(path)] == ["2020-02-17", "2020-02-18"]
    image = decoded(path, date="2020-02-18")
    assert_allclose(image.values, np.where(series[1] > 305, NAN, series[1]), atol=0.011)
    assert image.grid.matches(decoded(write_mod11a1(tmp_path, kelvin)).grid)


def test_any_written_grid_and_inventory_are_read_back(rng):
    for _ in range(200):
        shape, size = tuple(rng.integers(1, 1200, 2).tolist()), KILOMETRE / rng.choice([1, 2, 4])
        transform = tile_transform(rng.integers(35), rng.integers(17), size, *rng.integers(1200, size=2))
        text = structure([(transform, shape, ["a b", "c"])], rng.choice(["", "HE5_"]))
        text = text.replace("\n", rng.choice(["\n", "\r\n"])).replace("=", rng.choice(["=", " = "]))
        grids = hdfeos.grids(text, "a.hdf")
        assert (list(grids), grids["c"].shape) == (["a b", "c"], shape)
        assert grids["c"].transform.almost_equals(transform, 1e-5)
        facts = {f"KEY{n}": "".join(rng.choice(list("aB3 .=(-:"), rng.integers(20))) for n in range(5)}
        assert hdfeos.objects(inventory(**facts)) == facts


def test_one_wrong_character_never_moves_a_grid(rng):
    transform = tile_transform(20, 3)
    text, refused = structure([(transform, (1200, 1200), ["a"])]), 0
    for _ in range(3000):
        at = rng.integers(len(text))
        try:
            grids = hdfeos.grids(text[:at] + rng.choice([*"0123456789.,-e(= \n\0x", ""]) + text[at + 1 :], "a.hdf")
        except SharpnetError:
            refused += 1
            continue
        for grid in grids.values():
            assert grid.shape == (1200, 1200)
            assert_allclose(grid.bounds, (2223901, 5559753, 3335852, 6671703), atol=15)
    assert refused > 300
