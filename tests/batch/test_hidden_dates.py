"""`sharpnet holdout`: the error on hidden fine dates."""

import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from other_dates import coarse_of
from series import day, save
from series_folder import BIAS, truth_on, write_series_folder

import sharpnet
from sharpnet import SharpnetWarning
from sharpnet.batch import hidden_dates
from sharpnet.cli import commands

pytestmark = pytest.mark.filterwarnings("error::sharpnet.errors.SharpnetWarning")


@pytest.fixture
def place(tmp_path):
    return write_series_folder(tmp_path / "place")


def test_a_row_is_the_error_of_a_run_without_that_date_and_its_neighbours(place):
    coarse, others = place / "coarse" / f"{day(0)}.tif", [place / "fine" / f"{day(n)}.tif" for n in (16, 32)]
    (row,) = sharpnet.holdout(coarse, references=place / "fine")
    result = sharpnet.sharpen(coarse, references=others, uncertainty=True)
    errors = result.data[0].astype(float) - truth_on(0).data[0]
    bicubic = sharpnet.sharpen(coarse, factor=4, method="bicubic").data - truth_on(0).data
    covered = np.mean(np.abs(errors - errors.mean()) <= 1.96 * result.layers["standard_error"])
    expected = {"pixels": errors.size, "rmse": errors.std(), "bicubic_rmse": bicubic.std(), "coverage": covered}
    assert row == pytest.approx(expected | {"date": day(0), "bias": errors.mean(), "unit": "K"}, abs=1e-3)
    assert row["bias"] == pytest.approx(BIAS, abs=0.1)
    assert 0.05 < row["rmse"] < 0.7 * row["bicubic_rmse"]


def test_guides_near_the_hidden_date_are_hidden_too(place, monkeypatch):
    used, sharpen = [], hidden_dates.sharpen

    def spy(coarse, guides=(), **options):
        used.extend(guide.source.label for guide in guides)
        return sharpen(coarse, guides, **options)

    monkeypatch.setattr(hidden_dates, "sharpen", spy)
    rows = sharpnet.holdout(place, method="tsharp", max_dates=1)
    assert [row["date"] for row in rows] == [day(16)]
    assert used == [f"{day(7)}.tif", "static.tif"]


def test_errors_are_in_kelvin_on_the_sensors_pixels_whatever_the_files_hold(place):
    coarse = coarse_of(truth_on(16))
    path = save(replace(coarse, data=coarse.data - 273.15, unit="degC"), place / "celsius.tif", f"{day(16)}T13:40:00Z")
    with rasterio.open(place / "fine" / f"{day(16)}.tif", "r+") as file:
        file.update_tags(SHARPNET_NATIVE_SIZE=4 * file.res[0])
    (row,) = sharpnet.holdout(path, references=place / "fine", method="nearest")
    assert (row["pixels"], row["coverage"], row["unit"]) == (32 * 32, None, "K")
    assert (row["rmse"], row["bias"]) == pytest.approx((0, 0), abs=0.05)


def test_a_clouded_date_gives_way_to_another(place):
    cloud = truth_on(16)
    save(replace(cloud, data=cloud.data * np.nan), place / "fine" / f"{day(16)}.tif", f"{day(16)}T10:00:00Z")
    assert [row["date"] for row in sharpnet.holdout(place, method="nearest", max_dates=1)] == [day(0)]


def test_no_date_to_check_gives_no_rows(place):
    with pytest.warns(SharpnetWarning, match="No fine image has a date and a coarse image within"):
        assert sharpnet.holdout(place / "coarse" / f"{day(1)}.tif", references=place / "fine") == []


def test_the_command_prints_a_table_or_json(place):
    words = ["holdout", "--coarse", str(place), "--method", "bicubic"]
    table, as_json = (CliRunner().invoke(commands, words + more).stdout for more in ([], ["--json"]))
    rows = json.loads(as_json)["dates"]
    assert [line.split()[0] for line in table.splitlines()[:4]] == ["Date", day(0), day(16), day(32)]
    assert [row["rmse"] for row in rows] == pytest.approx([row["bicubic_rmse"] for row in rows])
