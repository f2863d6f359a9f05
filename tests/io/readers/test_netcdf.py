"""CF netCDF, AMSR's Level 3 files and xarray objects."""

from datetime import datetime, timedelta

import h5py
import numpy as np
import pyproj
import pytest
import xarray as xr
from affine import Affine
from decoded import decoded, guide_bands
from modis_files import write_netcdf
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.crs import CRS
from rasterio.warp import transform as project

import sharpnet
from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.discovery.headers import describe, mosaics
from sharpnet.io.formats import hdf_bands
from sharpnet.io.inputs.coarse import read_raster, read_values
from sharpnet.io.products import registry
from sharpnet.io.readers import xarray_objects

LATITUDES, LONGITUDES = 44.975 - 0.05 * np.arange(20), 10.025 + 0.05 * np.arange(30)


def series(path, values, times=(0,), lat=LATITUDES, lon=LONGITUDES, time=None, extra=None, **attributes):
    variables = {
        "time": (("time",), np.array(times, float), time or {"units": "days since 2020-06-01"}),
        "lat": (("lat",), lat, {"units": "degrees_north"}),
        "lon": (("lon",), lon, {"units": "degrees_east"}),
        "lst": (("time", "lat", "lon"), values.reshape(-1, len(lat), len(lon)), {"units": "kelvin"} | attributes),
    }
    return write_netcdf(path, variables | (extra or {}))


def test_cci_is_turned_north_up_with_its_times_angles_and_uncertainty(tmp_path, kelvin):
    dims, ones = ("time", "lat", "lon"), np.ones((1, 20, 30))
    extra = {
        "dtime": (dims, (37800 * ones).astype("float32"), {"units": "seconds"}),
        "satze": (dims, (-3150 * ones).astype("int16"), {"scale_factor": 0.01}),
        "lst_uncertainty": (
            dims,
            np.where(kelvin[None, ::-1] > 303, 2500, 900).astype("int16"),
            {"scale_factor": 0.001, "units": "kelvin"},
        ),
    }
    counts = np.round((kelvin[::-1] - 273.15) * 100).astype("int16")
    counts[-1, 0], kelvin[0, 0] = -32768, np.nan
    packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15), "_FillValue": -32768}
    name = "ESACCI-LST-L3C-LST-MODISA-0.05deg_1DAILY_{}-20200601000000-fv3.00.nc"
    day, night = (
        series(tmp_path / name.format(part), counts, lat=LATITUDES[::-1].astype("float32"), extra=extra, **packing)
        for part in ("DAY", "NIGHT")
    )
    image = decoded(day)
    assert_allclose(image.values, kelvin, atol=0.006)
    assert_allclose(image.grid.bounds, (10, 44, 11.5, 45), atol=1e-5)
    assert (image.date, image.time[1, 1], image.view_zenith[1, 1]) == ("2020-06-01", 10.5, 31.5)
    assert decoded(day, quality="strict").removed == {"error over 2 K": (kelvin > 303).sum()}
    assert_allclose(np.unique(decoded(day, layer="lst_uncertainty").values), (0.9, 2.5), rtol=1e-6)
    assert len(mosaics(describe(day) + describe(night))) == 2


@pytest.mark.parametrize("windowed", [False, True])
def test_every_order_of_axes_gives_the_same_image(tmp_path, rng, monkeypatch, windowed):
    monkeypatch.setattr(hdf_bands, "_WHOLE", 0 if windowed else 10**6)
    for number in range(8):
        height, width, step, west = *rng.integers(4, 30, 2), rng.choice([0.01, 0.25]), rng.choice([-70, 179.97, 300])
        truth = rng.normal(295, 5, (2, height, width)).astype("float32")
        lon, lat = west + step * (np.arange(width) + 0.5), 20 - step * (np.arange(height) + 0.5)
        down, right, order = *rng.choice([1, -1], 2), rng.permutation(3)
        lon = lon if west == 300 else (lon + 180) % 360 - 180
        dims = tuple(np.array(["time", "lat", "lon"])[order].tolist())
        extra = {"lst": (dims, truth[:, ::down, ::right].transpose(order), {"units": "K"})}
        path = series(
            tmp_path / f"{number}.nc", truth, (0, 1), lat[::down], lon[::right].astype("float32"), extra=extra
        )
        source = registry.read(path)[1].layers["lst"].open(None)
        assert_array_equal(source.read(Window(1, 2, height, width - 1))[0], truth[1, 1:, 2:-1])
        found = source.grid.locate(lon[2], lat[1], CRS.from_epsg(4326))
        assert_allclose(found, (1.5, 2.5), atol=0.01)


def test_times_in_any_unit_are_read_to_the_second(tmp_path, rng):
    for number, (unit, seconds) in enumerate([("seconds", 1), ("minutes", 60), ("hours", 3600), ("days", 86400)] * 2):
        epoch, zone = datetime(rng.integers(1900, 2020), 1, 1, 12), rng.integers(4)
        offsets = np.sort(rng.integers(10**9, size=3))
        time = {"units": f"{unit} since {epoch:%Y-%m-%d %H:%M:%S} +0{zone}:00"}
        path = series(tmp_path / f"{number}.nc", np.full((3, 20, 30), 300.0), offsets / seconds, time=time)
        moments = [epoch + timedelta(seconds=int(offset), hours=-int(zone)) for offset in offsets]
        assert [str(header.time) for header in describe(path)] == [f"{moment.isoformat()}Z" for moment in moments]


@pytest.mark.parametrize("code", [32633, 3035, 3413, 3031, 6933, 5070, 2154])
def test_grid_mappings_agree_with_pyproj(tmp_path, kelvin, code):
    crs = pyproj.CRS.from_epsg(code)
    mapping = {key: value for key, value in crs.to_cf().items() if key != "crs_wkt"}
    variables = {
        "t": (("t",), [0.0], {"units": "days since 2020-06-01"}),
        "y": (("y",), 900 - np.arange(20.0), {"units": "km"}),
        "x": (("x",), 700 + np.arange(30.0), {"units": "km"}),
        "map": ((), np.int8(0), mapping),
        "lst": (("t", "y", "x"), kelvin[None], {"units": "K", "grid_mapping": "map"}),
    }
    grid = decoded(write_netcdf(tmp_path / "a.nc", variables)).grid
    place = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform(704_000, 897_000)
    assert_allclose(grid.locate(*place, CRS.from_epsg(4326)), (3.5, 4.5), atol=0.01)


def test_goes_in_signed_counts_with_quality_levels(tmp_path, kelvin):
    def angles(name, size, scale, offset):
        packing = {"scale_factor": np.float32(scale), "add_offset": np.float32(offset), "units": "rad"}
        return (name,), np.arange(size, dtype="int16"), packing

    counts = np.round((kelvin - 190) / 0.0025).astype("uint16")
    counts[0, 0] = 65535
    levels = np.zeros(kelvin.shape, "int8")
    levels[1], levels[2] = 1, 2
    about = {"scale_factor": 0.0025, "add_offset": 190.0, "_Unsigned": "true", "_FillValue": -1, "units": "K"}
    about |= {"valid_range": np.array([9200, 56000], "uint16").view("int16"), "coordinates": "t y x"}
    meanings = "high_quality_retrieval_qf medium_quality_retrieval_qf low_quality_retrieval_qf no_retrieval_qf"
    satellite = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0, "sweep_angle_axis": "x"}
    satellite |= {
        "semi_major_axis": 6378137.0,
        "semi_minor_axis": 6356752.31414,
        "longitude_of_projection_origin": -75.0,
    }
    variables = {
        "y": angles("y", 20, -5.6e-5, 0.095340),
        "x": angles("x", 30, 5.6e-5, -0.024052),
        "t": ((), 674629257.0, {"units": "seconds since 2000-01-01 12:00:00"}),
        "p": ((), np.int32(0), satellite),
        "DQF": (("y", "x"), levels, {"flag_values": np.arange(4, dtype="int8"), "flag_meanings": meanings}),
        "LST": (("y", "x"), counts.view("int16"), about | {"grid_mapping": "p", "ancillary_variables": "DQF"}),
    }
    path = write_netcdf(
        tmp_path / "OR_ABI-L2-LSTC-M6_G16_s20211381700538_e20211381700595_c20211381701211.nc", variables
    )
    image = decoded(path)
    kelvin[0, 0] = kelvin[2] = np.nan
    assert_allclose(image.values, kelvin, atol=0.002)
    assert decoded(path, quality="strict").removed == {"lower quality": 30, "low quality": 30}
    assert (image.kind, image.date) == ("GOES-16 ABI LSTC", "2021-05-18T17:00:53Z")
    # The worked example of the GOES-R Product User's Guide, section 4.2.8.1.
    place = project(image.grid.crs, "EPSG:4326", *([value] for value in image.grid.transform * (0.5, 0.5)))
    assert_allclose(np.ravel(place), (-84.690932, 33.846162), atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lat": LATITUDES**3 / 2000 + np.arange(20) ** 2 / 100}, "not on a regular grid"),
        ({"lat": LATITUDES * 1000}, "impossible"),
        ({"time": {"units": "fortnights since then"}}, "time axis"),
        ({"times": (np.nan,)}, "time axis"),
        ({"times": (59,), "time": {"units": "days since 2020-01-01", "calendar": "360_day"}}, "time axis"),
        ({"scale_factor": 50.0}, "neither its product's counts nor"),
    ],
)
def test_unusable_netcdf_is_refused(tmp_path, kelvin, change, message):
    with pytest.raises(SharpnetError, match=rf"a\.nc.*{message}"):
        decoded(series(tmp_path / "a.nc", np.round(kelvin), **change))


def test_amsr_channels_come_from_the_files_beside_and_start_at_greenwich(tmp_path):
    name = "GW1AM2_20200601_01D_EQMA_L3SGT{}LA2220220.h5"
    for frequency, value in (18, 27000), (36, 28000):
        with h5py.File(tmp_path / name.format(frequency), "w") as file:
            counts = np.full((720, 1440), 65534, "uint16")
            counts[200, 1040] = value  # 39.875 N, 260.125 E
            for polarisation, stored in ("V", counts), ("H", np.where(counts < 60000, counts - 18000, counts)):
                dataset = file.create_dataset(f"Brightness Temperature ({polarisation})", data=stored, compression=1)
                dataset.attrs["SCALE FACTOR"] = np.array([0.01], "float32")
            file.create_dataset("Time Information", data=np.where(counts < 60000, -1200, -32767).astype("int16"))
    path = tmp_path / name.format(36)
    image = decoded(path)
    ((row, col),) = np.argwhere(np.isfinite(image.values))
    assert image.grid.transform * (col + 0.5, row + 0.5) == (-99.875, 39.875)
    assert (image.values[row, col], image.time[row, col], image.date) == (280, 20, "2020-06-01")
    channels = {key: values[row, col] for key, values in guide_bands(path).items()}
    assert channels == {"18V": 270, "18H": 90, "36V": 280, "36H": 100}
    with pytest.raises(SharpnetError, match="polar grid"):
        describe(path.rename(tmp_path / path.name.replace("EQ", "PN")))


def test_every_channel_of_a_brightness_series_reaches_the_microwave_fit(tmp_path, rng, kelvin):
    dims, about = ("time", "lat", "lon"), {"units": "K"}
    emissivity = rng.uniform(0.9, 1, kelvin.shape)
    layers = {"TB_num_samples": kelvin * 0 + 3, "TB_36V": kelvin * emissivity, "TB_36H": kelvin * (2 * emissivity - 1)}
    variables = {name: (dims, values[None], about) for name, values in layers.items()}
    variables |= {"time": (("time",), [0.0], {"units": "days since 2020-06-01"})}
    variables |= {"lat": (("lat",), LATITUDES, {}), "lon": (("lon",), LONGITUDES, {})}
    path = write_netcdf(tmp_path / "amsr.nc", variables)
    assert list(guide_bands(path)) == ["TB_36V", "TB_36H"]
    assert_allclose(sharpnet.microwave(path, series(tmp_path / "lst.nc", kelvin)).data[0], kelvin, atol=0.3)


@pytest.mark.parametrize("options", [{}, {"mask_and_scale": False, "decode_times": False}, {"decode_coords": "all"}])
def test_xarray_gives_what_its_file_does(tmp_path, kelvin, options):
    counts = np.round(np.stack([kelvin, kelvin + 2]) * 50).astype("uint16")
    counts[:, 0] = 0
    about = {"scale_factor": 0.02, "_FillValue": 0, "valid_range": np.array([7500, 65535], "uint16")}
    path = series(tmp_path / "a.nc", counts, (0, 1), **about)
    expected = decoded(path, date="2020-06-02")
    with xr.open_dataset(path, **options) as dataset:
        for item in dataset, dataset.lst, dataset.lst.isel(time=1), dataset.lst.sortby("lat").T:
            image = decoded(item, date="2020-06-02")
            assert_allclose(image.values, expected.values, atol=1e-4)
            assert image.grid.matches(expected.grid)
        with pytest.raises(SharpnetError, match="2 times"):
            read_values(dataset)


def test_xarray_goes_out_and_comes_back(kelvin, tmp_path):
    grid = Grid(20, 30, Affine(30, 0, 600_000, 0, -30, 5_000_000), CRS.from_epsg(32633))
    data, tags = np.stack([kelvin, kelvin / 300]), {"ACQUISITION_TIME": "2020-06-01T10:30:00Z"}
    dataset = xarray_objects.to_xarray(data, grid, ["lst", "lst_error"], ["K", "K"], tags)
    assert dataset.lst.sel(x=600_045, y=4_999_925) == kelvin[2, 1]
    dataset.to_netcdf(tmp_path / "a.nc")
    for item in dataset, dataset.lst, tmp_path / "a.nc":
        image = read_values(item)
        assert_array_equal(image.values[0], kelvin)
        assert (image.grid, str(image.time)) == (grid, tags["ACQUISITION_TIME"])
    bands = dataset.to_dataarray("band").assign_coords(band=["red", "nir"])
    raster = read_raster(bands)
    assert_array_equal(raster.data, data)
    assert raster.names == ("red", "nir")


def test_xarray_is_sharpened_as_its_files_are(coarse, guide, kelvin, detail):
    def array(values, size, name, **attrs):
        y, x = (size * (np.arange(count) + 0.5) for count in values.shape)
        return xr.DataArray(values, {"y": 5e6 - y, "x": 6e5 + x}, name=name, attrs=attrs | {"crs": "EPSG:32633"})

    pairs = (coarse, guide), (array(kelvin, 120, "lst", units="K"), array(detail, 30, "a"))
    with pytest.warns(sharpnet.SharpnetWarning, match="Only 600"):
        expected, result = (sharpnet.sharpen(*pair, method="tsharp", roles=["ndvi"]) for pair in pairs)
    found = result.to_xarray()
    assert_allclose(found.lst, expected.data[0], atol=1e-3)
    assert (float(found.x[0]), float(found.y[0]), found.lst.units) == (600_015, 4_999_985, "K")


def test_xarray_without_a_place_is_refused(kelvin):
    array = xr.DataArray(kelvin, dims=("y", "x"))
    with pytest.raises(SharpnetError, match="coordinates"):
        read_values(array)
    array = array.assign_coords(y=-30.0 * np.arange(20), x=30.0 * np.arange(30))
    with pytest.raises(SharpnetError, match="no CRS"):
        read_values(array)
    assert read_values(array.assign_attrs(crs="EPSG:32633", units="K")).grid.bounds == (-15, -585, 885, 15)


@pytest.mark.parametrize(
    ("mapping", "expected"),
    [
        ({"grid_mapping_name": "sinusoidal"}, "+proj=sinu +R=6371007.181"),
        (
            {"grid_mapping_name": "sinusoidal", "radius_of_sphere": 6370000.0, "longitude_of_central_meridian": 9.0},
            "+proj=sinu +R=6370000 +lon_0=9",
        ),
        (
            {"grid_mapping_name": "lambert_azimuthal_equal_area", "semi_major_axis": 6371228.0},
            "+proj=laea +R=6371228",
        ),
        (
            {
                "grid_mapping_name": "lambert_conformal_conic",
                "standard_parallel": 25.0,
                "latitude_of_projection_origin": 40.0,
            },
            "+proj=lcc +lat_1=25 +lat_0=40 +datum=WGS84",
        ),
    ],
)
def test_grid_mappings_keep_the_terms_that_pyproj_would_drop(mapping, expected):
    coords = {"y": [9e5, 8e5], "x": [7e5, 8e5], "crs": ((), 0, mapping)}
    crs = read_raster(xr.DataArray(np.ones((2, 2)), coords, ("y", "x"))).crs
    assert_allclose(pyproj.Proj(crs.to_wkt())(7e5, 9e5, inverse=True), pyproj.Proj(expected)(7e5, 9e5, inverse=True))
