"""Real MODIS and GOES files, against decodings that share no code with the readers."""

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
from numpy.testing import assert_allclose
from pyhdf.SD import SD
from rasterio.warp import reproject

import sharpnet

TILE = "modis/MOD11A1.A2020048.h20v03.006.2020050065448.hdf"
SWATH = "modis/MOD11_L2.A2020048.1915.006.2020050045344.hdf"
BOTH = ["time", "view_zenith"]


def hdf(path, *names):
    file = SD(str(path))
    return [file.select(name).get() for name in names]


def stored(folder, pattern):
    with rasterio.open(path := next(folder.glob(pattern))) as file:
        return path, file.read(1)


def kelvin_of(counts, qc):
    return np.where((counts >= 7500) & ((qc & 3 == 0) | ((qc & 3 == 1) & (qc >> 6 <= 1))), counts * 0.02, np.nan)


def check(path, expected, kind, date, **choices):
    assert_allclose(sharpnet.convert(path, **choices).data[0], expected, rtol=1e-6, atol=1e-7)
    facts = sharpnet.info(path, **choices)
    assert (facts["product"], facts["date"]) == (kind, date)
    assert facts["valid_share"] == pytest.approx(np.isfinite(expected).mean())
    assert facts["range"] == pytest.approx([np.nanmin(expected), np.nanmax(expected)], rel=1e-6)


@pytest.mark.parametrize("part", ["Day", "Night"])
def test_mod11a1(products, part):
    counts, qc = hdf(products / TILE, f"LST_{part}_1km", f"QC_{part}")
    check(products / TILE, kelvin_of(counts, qc), "MOD11A1", "2020-02-17", layer=part.lower())


def test_mcd43a3(products):
    path = next(products.glob("modis-albedo/*.hdf"))
    (counts,) = hdf(path, "Albedo_WSA_shortwave")
    check(path, np.where(counts <= 1000, counts / 1000, np.nan), "MCD43A3", "2017-07-18")


def test_myd13a1(products):
    (path, counts), (_, rank) = (stored(products, f"modis-ndvi/*_{name}_*") for name in ("NDVI", "PR"))
    check(path, np.where((counts != -3000) & ~np.isin(rank, (2, 3)), counts / 1e4, np.nan), "MYD13A1", "2020-06-01")


def test_appeears(products):
    (path, counts), (_, qc) = (stored(products, f"modis-appeears/*_{name}_*") for name in ("LST", "QC"))
    check(path, kelvin_of(counts, qc), "MYD11A1", "2024-08-15")
    check(path.parent, np.where(qc & 3, np.nan, counts * 0.02), "MYD11A1", "2024-08-15", quality="strict")


def test_goes_lies_where_its_own_metadata_say(products):
    path = next(products.glob("goes/*.nc"))
    with netCDF4.Dataset(path) as file:
        expected = np.where(file["DQF"][:] == 0, file["LST"][:].filled(np.nan), np.nan)
        sides = ("westbound_longitude", "southbound_latitude", "eastbound_longitude", "northbound_latitude")
        bounds = [file["geospatial_lat_lon_extent"].getncattr(f"geospatial_{side}") for side in sides]
    check(path, expected, "GOES-16 ABI LSTM2", "2021-05-18T17:00:53Z")
    assert sharpnet.info(path)["grid"]["bounds"] == pytest.approx(bounds, abs=1e-3)

    image = sharpnet.convert(path, layers=BOTH)
    rows, cols = np.argwhere(np.isfinite(expected))[::1000].T
    to_degrees = pyproj.Transformer.from_crs(image.crs.to_wkt(), 4326, always_xy=True)
    lon, lat = to_degrees.transform(*image.transform * (cols + 0.5, rows + 0.5))
    place = pyproj.Transformer.from_crs(4979, 4978, always_xy=True).transform
    ground, above = (np.array(place(lon, lat, np.full(len(lon), height))) for height in (0.0, 1.0))
    sight = np.reshape(place(-75, 0, 35786023), (3, 1)) - ground
    zenith = np.degrees(np.arccos(((above - ground) * sight).sum(0) / np.linalg.norm(sight, axis=0)))
    assert_allclose(image.data[2, rows, cols], zenith, atol=0.15)


def test_the_swath_agrees_with_the_tile_that_nasa_made_from_it(products):
    swath = sharpnet.convert(products / SWATH, layers=BOTH, quality="none")
    (counts,) = hdf(products / SWATH, "LST")
    assert np.isin(np.round(swath.data[0][np.isfinite(swath.data[0])] / 0.02), counts[counts > 0]).all()
    tile = sharpnet.convert(products / TILE, layer="night", layers=BOTH)
    moved = np.full_like(tile.data, np.nan)
    grids = {"src_transform": swath.transform, "src_crs": swath.crs, "dst_transform": tile.transform}
    reproject(swath.data, moved, dst_crs=tile.crs, src_nodata=np.nan, **grids)
    gaps = np.abs(moved - tile.data)
    same_pass = gaps[1] < 0.5
    assert same_pass.sum() > 50_000
    assert (np.median(gaps[:, same_pass], 1) < (0.2, 0.05, 0.6)).all()
    for axis in 0, 1:
        errors = [np.nanmean(np.abs(np.roll(moved[0], step, axis) - tile.data[0])[same_pass]) for step in (-1, 0, 1)]
        assert np.argmin(errors) == 1
