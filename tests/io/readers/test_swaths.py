"""Swaths: MODIS Level 2 and Sentinel-3, seen by a simulated scanner."""

import shutil

import numpy as np
import pytest
from decoded import decoded
from modis_files import inventory, write_hdf4
from numpy.testing import assert_allclose
from rasterio.warp import transform as project
from swath_files import on_earth, write_slstr

from sharpnet.errors import SharpnetError
from sharpnet.io.formats import swath_gridding

R, ALTITUDE = 6371.0, 705.0


def scanner(scans):
    """Kilometres across and along the track of each MODIS pixel, and its view zenith."""
    look = (np.arange(1354) - 676.5) / ALTITUDE
    zenith = np.arcsin((1 + ALTITUDE / R) * np.sin(look))
    distance = R * np.sin(zenith - look) / np.sin(look)
    scan, detector = np.divmod(np.arange(scans * 10)[:, None], 10)
    along = 10 * scan + (detector - 4.5) * distance / ALTITUDE
    return np.broadcast_arrays(R * (zenith - look), along, np.degrees(np.abs(zenith)))


def in_track_frame(image, lon, lat, heading=12):
    """Kilometres across and along the track of the cells that have a value."""
    rows, cols = np.nonzero(np.isfinite(image.values))
    crs = f"+proj=aeqd +R=6371007.181 +lon_0={lon} +lat_0={lat}"
    x, y = project(image.grid.crs, crs, *(image.grid.transform * (cols + 0.5, rows + 0.5)))
    turned = (np.array(x) + 1j * np.array(y)) * np.exp(-1j * np.radians(heading)) / 1000
    return turned.real, turned.imag


def write_granule(folder, kelvin, lon, lat, *, kind="MOD11_L2", qc=0, error=0.5):
    across, along, zenith = scanner(len(kelvin) // 10)
    places = on_earth(across[2::5, 2::5], along[2::5, 2::5], lon, lat).astype("float32")
    layers = {
        "Longitude": places[0],
        "Latitude": places[1],
        "LST": (np.round(kelvin / 0.02).astype("uint16"), {"scale_factor": 0.02, "_FillValue": 0}),
        "QC": np.full(kelvin.shape, qc, "uint16"),
        "Error_LST": (np.full(kelvin.shape, error / 0.04).astype("uint8"), {"scale_factor": 0.04}),
        "View_angle": (np.round(zenith * 2).astype("uint8"), {"scale_factor": 0.5, "_FillValue": 255}),
    }
    facts = inventory(SHORTNAME=kind, RANGEBEGINNINGDATE="2020-02-17", RANGEBEGINNINGTIME="19:15:00.000000")
    return write_hdf4(folder / f"{kind}.A2020048.1915.061.hdf", layers, {"CoreMetadata.0": facts})


@pytest.mark.parametrize(("lon", "lat"), [(10, 45), (179.9, -20), (60, 86)])
def test_overlapping_scans_land_where_they_were_seen_without_holes(tmp_path, lon, lat):
    _, along, _ = scanner(4)
    image = decoded(write_granule(tmp_path, 280 + along, lon, lat))  # A kelvin for each kilometre flown.
    seen = np.isfinite(image.values)
    x, y = in_track_frame(image, lon, lat)
    miss = np.abs(image.values[seen] - 280 - y)
    assert miss[np.abs(x) < 200].max() < 0.7
    assert miss.max() < 1.3  # Half a footprint is 1 km at the edge. A bow-tie left in would give 5.
    assert ((np.abs(x) < 1150) & (y > 0) & (y < 30)).sum() == pytest.approx(2300 * 30, rel=0.005)
    assert np.abs(x).max() == pytest.approx(1165, abs=5)
    assert_allclose(image.view_zenith[seen], np.interp(x, *(part[0] for part in scanner(1)[::2])), atol=0.4)
    assert (np.nanmin(image.time), np.nanmax(image.time)) == pytest.approx((19.25, 19.25 + 4.43 / 3600), abs=1e-5)


def test_swath_flags_follow_their_pixels(tmp_path):
    across, _, zenith = scanner(2)
    path = write_granule(tmp_path, np.full(across.shape, 290.0), 10, 45, error=np.where(across > 0, 2.2, 0.5))
    image, strict = decoded(path), decoded(path, quality="strict")
    assert image.date == "2020-02-17T19:15:00Z"
    assert list(image.removed) == ["error over 2 K"]
    assert in_track_frame(image, 10, 45)[0].max() < 0.7
    assert in_track_frame(strict, 10, 45)[0].min() == pytest.approx(across[zenith < 45.25].min(), abs=3)
    qc = np.where(across > 0, 0xC000, 0)
    path = write_granule(tmp_path, np.full(across.shape, 290.0), 10, 45, kind="MYD21", qc=qc)
    assert in_track_frame(decoded(path), 10, 45)[0].min() > -0.7


def test_each_cell_goes_to_the_footprint_that_holds_it_most_centrally(rng):
    cells = (np.arange(40) + 0.5 + 1j * (np.arange(30)[:, None] + 0.5))[..., None]
    for _ in range(20):
        centre = rng.uniform(8, 32, 60) + 1j * rng.uniform(8, 22, 60)
        across = rng.uniform(1, 4.8, 60) * np.exp(1j * rng.uniform(0, 7))
        along = 1j * across / np.abs(across) * rng.uniform(1, 2, 60) * rng.choice([-1, 1])
        a, b = ((cells - centre) / across).real, ((cells - centre) / along).real
        rank = np.where(np.maximum(np.abs(a), np.abs(b)) <= 0.6, a**2 + b**2, np.inf)
        expected = np.where(np.isfinite(rank).any(-1), rank.argmin(-1), -1)
        assert (swath_gridding.owners(swath_gridding.Footprints(centre, across, along), (30, 40)) == expected).all()


def test_missing_coordinates_leave_a_gap_and_wild_ones_are_refused():
    longitude, latitude = on_earth(*np.meshgrid(np.arange(30.0), np.arange(20.0)), 10, 45)
    latitude[5:15, 5:25] = -999
    swath = swath_gridding.Swath(longitude, latitude, swath_gridding.nearest, "a.nc")
    values = swath.opener(lambda: np.ones((20, 30), "uint8"), 0)(None).read(swath.grid.window)
    assert 400 <= values.sum() < 600
    longitude[0, 0], latitude[0, 0] = -100, -45
    with pytest.raises(SharpnetError, match=r"a\.nc spans"):
        swath_gridding.Swath(longitude, latitude, swath_gridding.nearest, "a.nc")


@pytest.fixture
def slstr(tmp_path):
    return write_slstr(tmp_path)


def test_sentinel3_opens_as_a_folder_a_file_or_a_zip(slstr):
    archive = shutil.make_archive(str(slstr), "zip", slstr.parent, slstr.name)
    for item in slstr, slstr / "LST_in.nc", archive:
        image = decoded(item)
        seen, (x, y) = np.isfinite(image.values), in_track_frame(image, 25, 38)
        inner = (x > 0) & (y > 0)
        assert image.date == "2021-06-04T08:10:47Z"
        assert_allclose(image.values[seen][inner], 280 + x[inner] / 2, atol=0.26)
        assert_allclose(image.view_zenith[seen][inner], 20 + x[inner] / 10, atol=0.06)
        assert_allclose(image.time[seen][inner], 8.1797 + y[inner] / 39 * 0.05, atol=1e-3)
        assert (x.max(), y.max()) == pytest.approx((55.5, 38.5), abs=0.1)
    assert set(image.removed) == {"cloud", "bad input"}
    x, y = in_track_frame(decoded(slstr, quality="strict", mask_water=True), 25, 38)
    assert (x.min(), y.min()) == pytest.approx((7.5, 4.5), abs=0.1)


def test_sentinel3_without_its_coordinates_is_refused(slstr):
    (slstr / "geometry_tn.nc").unlink()
    assert decoded(slstr).view_zenith is None
    (slstr / "geodetic_in.nc").unlink()
    with pytest.raises(SharpnetError, match=r"lacks geodetic_in\.nc"):
        decoded(slstr / "LST_in.nc")
