"""A simulated Sentinel-3 granule."""

import numpy as np
from modis_files import write_netcdf
from rasterio.warp import transform as project


def on_earth(across, along, lon, lat, heading=12):
    turned = (across + 1j * along) * np.exp(1j * np.radians(heading)) * 1000
    crs = f"+proj=aeqd +R=6371007.181 +lon_0={lon} +lat_0={lat}"
    return np.reshape(project(crs, "EPSG:4326", turned.real.ravel(), turned.imag.ravel()), (2, *turned.shape))


def write_slstr(parent, first_row=0):
    """Write a granule at 25 E, 38 N, whose temperature rises from 280 K by 0.5 K a pixel across the track."""
    folder = parent / "S3A_SL_2_LST____20210604T081047_20210604T081347_20210605T172810_0179_LN2_O_NT_004.SEN3"
    folder.mkdir()
    across, along = np.meshgrid(np.arange(64.0), np.arange(40.0))
    longitude, latitude = on_earth(across, along + first_row, 25, 38)
    dims, ties = ("rows", "columns"), np.tile(np.arange(96, -33, -16.0), (40, 1))

    def packed(values, scale, offset=0.0, dtype="int32"):
        fill = np.iinfo(dtype).min
        stored = np.round((values - offset) / scale).astype(dtype)
        return dims, stored, {"scale_factor": scale, "add_offset": offset, "_FillValue": fill}

    files = {
        "LST_in": {
            "LST": packed(280 + across / 2, 0.002, 290.0, "int16"),
            "LST_uncertainty": packed(np.where(along < 5, 2.5, 0.8), 0.002, dtype="int16"),
            "exception": (dims, np.where(along == 39, 16, 0).astype("int16"), {}),
        },
        "geodetic_in": {"longitude_in": packed(longitude, 1e-6), "latitude_in": packed(latitude, 1e-6)},
        "flags_in": {
            "confidence_in": (dims, np.where(across < 8, 16, 8).astype("uint16"), {}),
            "bayes_in": (dims, np.where(across > 55, 2, 0).astype("uint8"), {}),
        },
        "geometry_tn": {"sat_zenith_tn": (dims, 20 + ties / 10, {})},
        "cartesian_tx": {"x_tx": packed(ties * 1000, 0.01)},
        "cartesian_in": {"x_in": packed(across * 1000, 0.01)},
    }
    times = {"start_time": "2021-06-04T08:10:47.123456Z", "stop_time": "2021-06-04T08:13:47.123456Z"}
    for name, variables in files.items():
        write_netcdf(folder / f"{name}.nc", variables, times)
    return folder
