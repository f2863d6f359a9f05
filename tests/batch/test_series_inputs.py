"""A series folder as a batch's input."""

import pytest
from series import day
from series_folder import FINE_DAYS, write_series_folder

import sharpnet
from sharpnet import SharpnetError


@pytest.fixture
def place(tmp_path):
    return write_series_folder(tmp_path / "places" / "train" / "farm", coarse_days=(1, 32))


def test_the_folder_brings_its_days_guides_and_references(place, tmp_path):
    first, last = sharpnet.run_batch(place, out=tmp_path / "out", progress=False)
    assert [(each.name, each.status) for each in (first, last)] == [(day(1), "ok"), (day(32), "ok")]
    assert last.guides == (f"{day(16)}.tif", "static.tif")
    assert last.extras["references"] == tuple(f"{day(number)}.tif" for number in FINE_DAYS)


def test_a_method_that_takes_no_references_runs_without_them(place, tmp_path):
    outcomes = sharpnet.run_batch(place, out=tmp_path / "out", method="tsharp", dry_run=True)
    assert [(each.status, each.extras) for each in outcomes] == [("pending", {})] * 2


def test_it_gives_a_daily_series(place, tmp_path):
    outcomes = sharpnet.run_batch(place, out=tmp_path / "out", daily=True, dry_run=True)
    assert [each.status for each in outcomes] == ["pending"] * 32


def test_a_folder_of_several_places_is_refused(place, tmp_path):
    with pytest.raises(SharpnetError, match=r"Give one at a time, such as .*farm"):
        sharpnet.run_batch(tmp_path / "places", out=tmp_path / "out")


def test_no_result_goes_among_the_inputs(place):
    with pytest.raises(SharpnetError, match="no result may go there"):
        sharpnet.run_batch(place, out=place / "fine")
