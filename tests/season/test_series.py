"""`series` from a STAC server on loopback to its four outputs."""

import csv
import json
import random
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray
from click.testing import CliRunner
from stac_server import OVERCAST

import sharpnet
from sharpnet import SharpnetError
from sharpnet.batch import cube
from sharpnet.cli import commands
from sharpnet.stac import site, transfer

START, END = "2024-06-02", "2024-06-05"
DAYS = [f"2024-06-0{day}" for day in range(2, 6)]
NARROW = {"_LEAST_SIDE": 0, "_MARGIN": 1800}


def words(catalog, area, out):
    return ["series", "--area", str(area), "--start", START, "--end", END, "--catalog", catalog.url, "-o", str(out)]


@pytest.fixture(scope="module", autouse=True)
def narrow_window():
    """Read no more than the simulated ground, which is a fifth of the usual window."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in NARROW.items():
            patch.setattr(site, name, value)
        yield


@pytest.fixture(scope="module")
def farm(catalog, tmp_path_factory):
    path = tmp_path_factory.mktemp("private-client") / "farm.geojson"
    path.write_text(json.dumps(catalog.fields))
    return path


@pytest.fixture(scope="module")
def season(catalog, farm):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(farm.parent)
        return sharpnet.series(farm.name, START, END, out="season", catalog=catalog.url, progress=False)


@pytest.fixture
def folder(season, farm, monkeypatch):
    monkeypatch.chdir(farm.parent)
    return season.path


def read_days(folder):
    stacks = []
    for day in DAYS:
        with rasterio.open(folder / "days" / f"{day}.tif") as file:
            stacks.append(file.read())
    return np.array(stacks)


def test_the_maps_beat_interpolation_and_flag_what_was_estimated(catalog, folder):
    values, errors, flags = read_days(folder).swapaxes(0, 1)
    first = folder / "days" / f"{START}.tif"
    truth = catalog.season.temperature(date.fromisoformat(START))
    plain = sharpnet.sharpen(folder / "inputs/coarse" / first.name, like=first, method="bicubic")
    assert sharpnet.evaluate(first, truth)["rmse"] < 0.6 * sharpnet.evaluate(plain.to_raster(), truth)["rmse"]
    assert np.isfinite(values).all()
    overcast = DAYS.index(str(OVERCAST))
    assert ((flags[overcast].astype(int) & 128).all(), (flags[0].astype(int) & 128).any()) == (True, False)
    assert errors[overcast].mean() > errors[0].mean()


def test_the_cube_and_the_table_hold_the_same_days(catalog, season, folder):
    with xarray.open_dataset(folder / "lst.nc") as cube:
        np.testing.assert_allclose(cube["lst"], read_days(folder)[:, 0], atol=1e-3)
    with (folder / "fields.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    names = [feature["properties"]["name"] for feature in catalog.fields["features"]]
    assert [(row["name"], row["date"]) for row in rows] == [(name, day) for name in names for day in DAYS]
    assert {"crop", "anomaly", "standard_error", "observed_share"} < rows[0].keys()
    assert all(row["rmse"] < row["bicubic_rmse"] for row in season.hidden)
    assert [row["date"] for row in season.hidden] == ["2024-06-01", "2024-06-09", "2024-06-17"]


def test_the_outputs_credit_the_data_and_name_no_private_folder(folder):
    assert "U.S. Geological Survey" in (folder / "report.html").read_text(encoding="utf-8")
    assert [path for path in folder.rglob("*") if path.is_file() and b"private-client" in path.read_bytes()] == []


def test_a_rerun_reads_no_asset_and_a_later_end_redoes_no_clear_day(catalog, folder, monkeypatch):
    def statuses(end):
        return [day.status for day in sharpnet.series("farm.geojson", START, end, out=folder, catalog=catalog.url).days]

    monkeypatch.setattr("sharpnet.season.outputs._HIDDEN_DATES", 1)
    with monkeypatch.context() as patch:
        patch.setattr(transfer, "_copy_asset", None)
        assert set(statuses(END)) == {"skipped"}
    shutil.copytree(folder, "kept")
    try:
        assert statuses("2024-06-06")[::4] == ["skipped", "ok"]
    finally:
        shutil.copytree("kept", folder, dirs_exist_ok=True)


@pytest.mark.parametrize("name", ["fields.csv", "report.html", "inputs/set.json", f"inputs/coarse/{START}.tif"])
def test_a_foreign_file_is_never_replaced(catalog, tmp_path, name):
    (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_text("my own")
    with pytest.raises(SharpnetError, match=f"{path.name} would be replaced"):
        sharpnet.series(catalog.fields, START, END, out=tmp_path, catalog=catalog.url)
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == [path]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"devices": "gpu9"}, "gpu9"), ({"workers": 0}, "whole number"), ({"background": "absent/*.nc"}, "absent")],
)
def test_a_bad_option_of_the_batch_is_refused_before_the_downloads(catalog, tmp_path, options, message):
    with pytest.raises(SharpnetError, match=message):
        sharpnet.series(catalog.fields, START, END, out=tmp_path, catalog=catalog.url, **options)
    assert not list(tmp_path.iterdir())


def test_a_stopped_cube_leaves_nothing(season, folder, tmp_path):
    (stop := threading.Event()).set()
    with pytest.raises(CancelledError):
        cube.write(tmp_path / "lst.nc", season.days, tmp_path, stop)
    assert not list(tmp_path.iterdir())


def test_a_dry_run_writes_nothing(catalog, farm, tmp_path):
    done = CliRunner().invoke(commands, [*words(catalog, farm, tmp_path / "out"), "--dry-run"], catch_exceptions=False)
    assert ("of disk" in done.output, list(tmp_path.iterdir())) == (True, [])


def test_after_kills_it_ends_with_the_same_results(catalog, farm, folder, tmp_path):
    out, chance = tmp_path / "out", random.Random(0)
    program = f"from sharpnet.stac import site; vars(site).update({NARROW}); from sharpnet.cli import main; main()"
    for sign in "inputs/coarse/*.tif", "days/*.tif":
        with subprocess.Popen([sys.executable, "-c", program, *words(catalog, farm, out)]) as process:
            while process.poll() is None and not any(out.glob(sign)):
                time.sleep(0.02)
            time.sleep(chance.uniform(0, 0.1))
            assert process.poll() is None
            process.kill()
    assert CliRunner().invoke(commands, words(catalog, farm, out), catch_exceptions=False).exit_code == 0
    np.testing.assert_allclose(read_days(out), read_days(folder), atol=1e-3)
    assert not list(out.rglob("*.part*"))


def test_the_demo_makes_the_same_outputs_offline(tmp_path, monkeypatch):
    for name, value in {"_DAYS": 3, "_SHAPE": (240, 240), "_FINE_EVERY": 2}.items():
        monkeypatch.setattr(f"sharpnet.season.demo.{name}", value)
    done = CliRunner().invoke(commands, ["demo", "--series", "-o", str(tmp_path)], catch_exceptions=False)
    assert "nothing here was measured" in done.output
    assert {"days", "lst.nc", "fields.csv", "report.html"} < {path.name for path in Path(tmp_path).iterdir()}
