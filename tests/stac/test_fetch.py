"""Fetching a simulated season from a real STAC server on loopback."""

import json
import shutil
import socket
from datetime import date
from pathlib import Path

import numpy as np
import planetary_computer
import pytest
import rasterio
from affine import Affine
from click.testing import CliRunner
from file_server import serving
from rasterio.warp import Resampling, reproject
from stac_server import LANDSAT_DAYS, OVERCAST, Items, modis_view, serve_items
from swath_files import write_slstr

import sharpnet
from sharpnet import SharpnetError, SharpnetWarning
from sharpnet.cli import commands
from sharpnet.io.raster.remote import UnreachableError
from sharpnet.stac import transfer

START, END = "2024-06-01", "2024-06-04"


def fetch(catalog, out, /, end=END, **options):
    options = {"catalog": catalog.url, "progress": False, "guides": "none"} | options
    return sharpnet.fetch(catalog.fields, START, end, out=out, **options)


def on_grid_of(path, values, grid):
    """Return a file's bands, and ``values`` as GDAL resamples them onto its grid."""
    with rasterio.open(path) as file:
        expected = np.full((file.count, *file.shape), np.nan, "f4")
        places = {"src_transform": grid.transform, "src_crs": grid.crs, "dst_transform": file.transform}
        reproject(values, expected, **places, dst_crs=file.crs, dst_nodata=np.nan, resampling=Resampling.bilinear)
        return file.read(), expected


@pytest.fixture(scope="module")
def fetched(catalog, tmp_path_factory):
    return fetch(catalog, tmp_path_factory.mktemp("fetched"), guides=None)


@pytest.fixture
def requested(monkeypatch):
    names, copy = [], transfer._copy_asset
    monkeypatch.setattr(transfer, "_copy_asset", lambda *given: names.append(given[2].name) or copy(*given))
    return names


def test_coarse_days_keep_their_grid_and_join_their_newest_tiles(catalog, fetched):
    day = catalog.season.days[1]
    expected, grid = modis_view(catalog.season.temperature(day))
    with rasterio.open(fetched.path / f"coarse/{day}.tif") as file:
        assert file.transform.almost_equals(grid.transform, 0.01)
        np.testing.assert_allclose(file.read(1), expected, atol=0.011)
        assert file.tags()["ACQUISITION_TIME"] == f"{day}T10:22:00Z"  # 10.5 h by the sun, at 2.1 degrees east.
    assert not (fetched.path / f"coarse/{OVERCAST}.tif").exists()
    assert (fetched.plan.sensor, fetched.failed) == ("terra", {})


def test_references_join_their_rows_and_lose_their_clouds(catalog, fetched):
    assert [each.day for each in fetched.files("references")] == list(LANDSAT_DAYS)
    truth = catalog.season.temperature(LANDSAT_DAYS[1])
    found, expected = on_grid_of(fetched.path / f"fine/{LANDSAT_DAYS[1]}.tif", truth.data, truth.grid)
    assert np.nanquantile(np.abs(found - expected), 0.99) < 0.02
    assert np.nanmin(found) > 280
    assert (np.isfinite(expected) & np.isnan(found)).sum() == pytest.approx(30 * 60, abs=200)
    assert sharpnet.info(fetched.path / f"fine/{LANDSAT_DAYS[1]}.tif")["native_size"] == 100


def test_guides_and_elevation_are_physical(catalog, fetched):
    for name, truth in (
        ("2024-06-01", catalog.season.guides(LANDSAT_DAYS[0])),
        ("static", catalog.season.land.elevation),
    ):
        found, expected = on_grid_of(fetched.path / f"guides/{name}.tif", truth.data, truth.grid)
        assert np.nanmedian(np.abs(found / expected - 1)) < 1e-3
        assert sharpnet.info(fetched.path / f"guides/{name}.tif")["layers"] == list(truth.names)


@pytest.mark.parametrize(("options", "change"), [({"night": True}, -15), ({"sensor": "aqua"}, 5)])
def test_the_night_and_another_sensor(catalog, tmp_path, options, change):
    day = catalog.season.days[1]
    sharpnet.fetch(catalog.fields, day, day, out=tmp_path, catalog=catalog.url, guides="none", **options)
    found = sharpnet.convert(tmp_path / f"coarse/{day}.tif").data[0]
    np.testing.assert_allclose(found, modis_view(catalog.season.temperature(day))[0] + change, atol=0.011)


def test_sentinel_3_serves_where_modis_has_no_days(catalog, tmp_path):
    granule, day = write_slstr(tmp_path), "2021-06-04"
    with serving(tmp_path) as address:
        items, place = Items(tmp_path, address), (Affine(30, 0, 340_000, 0, -30, 4_235_000), "EPSG:32635")
        fine = sharpnet.Raster(np.full((300, 300), 300, "f4"), *place)
        items.landsat(date(2021, 6, 1), fine, catalog.season.land.guides, np.zeros((300, 300), bool))
        files = {"lst-in": "LST_in", "slstr-flags-in": "flags_in", "slstr-geodetic-in": "geodetic_in"}
        for clock in "081047", "194500":  # By night the same granule would be taken.
            when = {"datetime": f"{day}T{clock[:2]}:{clock[2:4]}:00Z"}
            items.add("sentinel-3-slstr-lst-l2-netcdf", f"S3A_SL_2_LST_20210604T{clock}", fine.grid, {}, when)
            items.listed[-1]["assets"] = {k: {"href": f"{address}/{granule.name}/{v}.nc"} for k, v in files.items()}
        with serve_items(items) as url:
            found = sharpnet.fetch((25.2, 38.18, 25.25, 38.22), day, day, out=tmp_path / "out", catalog=url)
    ((download, path),) = found.files("coarse").items()
    assert [item.id for item in download.items] == ["S3A_SL_2_LST_20210604T081047"]
    image, whole = sharpnet.convert(path), sharpnet.convert(granule)
    assert image.tags["ACQUISITION_TIME"].startswith(f"{day}T08:1")
    assert 20 <= image.grid.width < whole.grid.width
    np.testing.assert_allclose(image.data, whole.data[:, *whole.grid.overlap(image.grid).slices], atol=1e-4)


def test_a_rerun_reads_nothing_and_a_later_end_only_the_new_days(catalog, fetched, tmp_path, requested):
    out = shutil.copytree(fetched.path, tmp_path / "copy")
    assert (fetch(catalog, out, guides=None).pending, requested) == ([], [])
    fetch(catalog, out, end="2024-06-06", guides=None)
    assert {name.split(".")[1] for name in requested} == {"A2024165", "A2024166"}  # Eight days past each end are read.


def test_of_an_overcast_day_only_the_temperature_is_read(catalog, tmp_path, requested):
    fetch(catalog, tmp_path)
    assert {name.partition("_")[2] for name in requested if f"A{OVERCAST:%Y%j}" in name} == {"LST_Day_1km.tif"}


def test_large_windows_wait_on_disk_with_the_same_values(catalog, fetched, tmp_path, monkeypatch):
    monkeypatch.setattr(transfer, "_MOST_IN_MEMORY", 0)
    for name in (download.name for download in fetch(catalog, tmp_path, guides=None).files("guides")):
        np.testing.assert_array_equal(*(sharpnet.convert(top / name).data for top in (tmp_path, fetched.path)))
    assert not list(tmp_path.rglob("*.raw"))


def test_a_dry_run_lists_the_scenes_and_writes_nothing(catalog, tmp_path, requested):
    area = "2.06,41.68,2.10,41.71"
    words = f"fetch --area {area} --start {START} --end {END} --catalog {catalog.url} --dry-run -o".split()
    said = CliRunner().invoke(commands, [*words, str(tmp_path / "out")], catch_exceptions=False).output
    assert "LC08_L2SP_198030_20240609_02_T1" in said
    assert "MB to download" in said
    assert ("2024200000000" in said, "MYD" in said, requested, list(tmp_path.iterdir())) == (False, False, [], [])


def test_a_bad_scene_is_left_out_and_tried_again(catalog, tmp_path, requested, monkeypatch):
    monkeypatch.setattr(planetary_computer, "sign", "{}?anew".format)  # GDAL remembers what other tests have read.
    damaged = next(catalog.files.glob("modis/MOD11A1.A2024156.h18*LST_Day*"))
    good = damaged.read_bytes()
    damaged.write_bytes(good[:200])
    (faults := Path(f"{next(catalog.files.glob('modis/MOD11A1.A2024153.h18*QC_Day*'))}.faults")).write_text("503 0 429")
    try:
        with pytest.warns(SharpnetWarning, match="2024-06-04.tif was left out.*not a raster"):
            first = fetch(catalog, tmp_path)
    finally:
        damaged.write_bytes(good)
        faults.unlink()
    assert [each.day for each in first.failed] == [date(2024, 6, 4)]
    requested.clear()
    assert not fetch(catalog, tmp_path).failed
    assert {name.split(".")[1] for name in requested} == {"A2024156"}


def test_a_few_scenes_that_stay_unreachable_stop_no_rerun(catalog, fetched, tmp_path, monkeypatch):
    def unreachable(*_):
        raise UnreachableError("It stays busy.")

    out = shutil.copytree(fetched.path, tmp_path / "copy")
    monkeypatch.setattr(transfer, "_copy_asset", unreachable)
    with pytest.warns(SharpnetWarning, match="stays busy"):
        assert len(fetch(catalog, out, end="2024-06-07").failed) == 3


def test_an_expired_signature_is_renewed_and_never_stored(catalog, tmp_path, monkeypatch):
    season, signed = catalog.season, []

    def sign(address):
        signed.append(address)
        return address + ("?key=stale&se=2020-01-01" if len(signed) in (2, 5) else "?key=secret")

    monkeypatch.setattr(planetary_computer, "sign", sign)
    (folder := tmp_path / "server/private").mkdir(parents=True)
    with serving(folder.parent) as address:
        items, day = Items(folder, f"{address}/private"), season.days[0]
        items.modis(day, *modis_view(season.temperature(day)))
        items.landsat(day, season.temperature(day), season.guides(day), np.zeros((300, 300), bool))
        with serve_items(items) as url:
            found = fetch(catalog, tmp_path / "out", START, catalog=url)
            assert (found.failed, len(signed)) == ({}, 2 * 3 + 2 * 2 + 2)

            monkeypatch.setattr(planetary_computer, "sign", lambda address: f"{address}?key=stale")
            with pytest.raises(SharpnetError, match=r"2 downloads in a row failed.*refused access") as caught:
                fetch(catalog, tmp_path / "refused", START, catalog=url)
    assert "key=" not in str(caught.value)
    assert not any(b"key=" in path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"area": (0, 40, 4, 41)}, "limit of 150 km"),
        ({"area": (-170, -60, 170, 60)}, "limit of 150 km"),
        ({"area": (2, 41, 3, 42), "resolution": 10}, "limit is 25,000,000"),
        ({"area": (420_000, 4_610_000, 425_000, 4_615_000)}, "in degrees"),
        ({"start": "2001-01-01"}, "limit is 3,660"),
        ({"start": "2024-07-01"}, "before"),
        ({"start": "05/06/2024"}, "no clear date"),
        ({"start": "2999-01-01", "end": "2999-01-02"}, "future"),
        ({"resolution": 1}, "10 to 500"),
        ({"sensor": "tera"}, "Did you mean 'terra'"),
        ({"catalog": "planetary"}, "planetary-computer"),
        ({"area": (41.68, 2.06, 41.71, 2.10)}, "no coarse image.*longitude first"),
        ({"start": "2020-01-01", "end": "2020-01-05"}, "no coarse image"),
    ],
)
def test_what_cannot_be_done_is_refused_before_anything_is_written(catalog, tmp_path, options, message):
    given = {"area": catalog.fields, "start": START, "end": END, "catalog": catalog.url} | options
    with pytest.raises(SharpnetError, match=message):
        sharpnet.fetch(**given, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_catalog_that_is_down_or_none_and_a_missing_extra_are_named(catalog, tmp_path, monkeypatch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(SharpnetError, match="cannot be reached") as caught:
            fetch(catalog, tmp_path, catalog=f"http://127.0.0.1:{unused.getsockname()[1]}/?token=secret")
    assert "secret" not in str(caught.value)
    (tmp_path / "page").write_text("<html>Welcome</html>")
    with serving(tmp_path) as address, pytest.raises(SharpnetError, match="does not answer as a STAC API"):
        fetch(catalog, tmp_path, catalog=f"{address}/page")
    monkeypatch.setattr("sharpnet.stac.search.find_spec", lambda name: None)
    with pytest.raises(SharpnetError, match=r"sharpnet\[stac\]"):
        fetch(catalog, tmp_path)


@pytest.mark.parametrize("options", [{"night": True}, {"resolution": 60}, {"sensor": "aqua"}])
def test_a_folder_keeps_to_one_series(catalog, fetched, options):
    with pytest.raises(SharpnetError, match="another folder"):
        fetch(catalog, fetched.path, **options)


def test_a_users_catalog_and_list_of_places(catalog, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "{collection: %s, ids: '%s', assets: [%s], metres: %d}"
    coarse = source % ("modis-11A1-061", r"MOD11A1\.A\d{7}\.h\d\d", "LST_Day.*, QC_Day", 927)
    fine = source % ("landsat-c2-l2", ".*", "lwir11, qa_pixel", 30)
    Path("mine.YAML").write_text(f"url: {catalog.url}\ncoarse:\n  a: {coarse}\nreferences:\n  b: {fine}\n")
    Path("farm.geojson").write_text(json.dumps(catalog.fields))
    Path("places.yaml").write_text(
        f"start: {START}\nend: {END}\ntrain: {{../a: farm.geojson}}\nval: {{b: [9, 9, 9.1, 9.1]}}"
    )
    done = CliRunner().invoke(commands, ["fetch", "--places", "places.yaml", "--catalog", "mine.YAML", "-o", "out"])
    assert (done.exit_code, "Failed: out/val/b" in done.output) == (3, True)
    written = sorted(path.as_posix() for path in Path().rglob("*.tif"))
    assert written == [f"out/train/%2E.%2Fa/{kind}/{START}.tif" for kind in ("coarse", "fine")]
