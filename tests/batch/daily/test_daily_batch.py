"""`run_batch` with ``daily``, on a simulated place that warms steadily."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from affine import Affine
from dask_cluster import loopback_cluster
from distributed import Client
from modis_files import write_mod11a1
from other_dates import coarse_of, fine_on
from scenes import block_mean, holed, world
from series import assert_same, day, results, rows, save, statuses

import sharpnet
from sharpnet.batch.daily import completion
from sharpnet.errors import SharpnetError
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.methods.output_layers import OutputFlag

SHAPE = (64, 64)
HALF, CLOUDED, MISSING = 2, 4, 6
QUICK = {"factor": 4, "method": "bicubic", "daily": True}


def truth(number, weather=0.0):
    """A lasting pattern that warms by 0.8 K a day, and fine detail of the day's own."""
    fine = world(SHAPE).temperature
    own = np.random.default_rng(number + 100).normal(0, 0.3, fine.data.shape)
    return replace(fine, data=fine.data + own + 0.8 * number + weather)


def write(raster, folder, number, hour="10:00", name=""):
    return save(raster, folder / f"{name}{day(number)}.tif", hour and f"{day(number)}T{hour}:00Z")


def write_days(folder, numbers=range(9), **naming):
    for number in {*numbers} - {MISSING}:
        hole = {HALF: np.s_[:, :8], CLOUDED: np.s_[:, :]}.get(number, np.s_[:0, :0])
        write(holed(coarse_of(truth(number)), hole), folder / "coarse", number, **naming)
    return folder / "coarse"


def write_references(folder, numbers):
    return [write(fine_on(40 + n, 0.1, SHAPE), folder / "fine", n) for n in numbers]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def estimated(result):
    return (result[2].astype(int) & OutputFlag.ESTIMATED) > 0


@pytest.mark.parametrize("inputs", ["references", "guides", "neither"])
def test_hidden_days_are_nearly_as_good_as_clear_ones(tmp_path, inputs):
    options = {"factor": 4}
    if inputs == "references":
        options = {"references": write_references(tmp_path, (-20, 30))}
    elif inputs == "guides":
        options = {"guides": write(world(SHAPE).guides, tmp_path / "guides", -3), "method": "local-ridge"}
    outcomes = sharpnet.run_batch(write_days(tmp_path), out=tmp_path / "out", daily=True, **options)
    assert [(each.name, each.status, each.reason) for each in outcomes] == [(day(n), "ok", "") for n in range(9)]
    assert [each.diagnostics["observed"] for each in outcomes] == [1, 1, 0.5, 1, 0, 1, 0, 1, 1]
    assert read_raster(outcomes[0].result).names == ("lst", "standard_error", "flags")

    found = list(results(tmp_path / "out").values())
    errors = [rms(result[0] - truth(n).data) for n, result in enumerate(found)]
    for number in HALF, CLOUDED, MISSING:
        assert errors[number] < 1.3 * np.mean([errors[number - 1], errors[number + 1]])
        hidden = estimated(found[number])
        assert hidden[:, :32].all()
        assert hidden[:, 32:].any() == (number != HALF)
        assert found[number][1][hidden].mean() > found[number + 1][1][hidden].mean()
        assert "clear-sky" in rows(tmp_path / "out")[day(number)]["notes"]
    assert not estimated(found[1]).any()
    assert not (tmp_path / "out" / ".sharpnet" / "daily").exists()


def test_start_and_end_choose_the_days_and_other_images_still_count(tmp_path):
    coarse = write_days(tmp_path)
    sharpnet.run_batch(coarse, out=tmp_path / "all", **QUICK)
    sharpnet.run_batch(coarse, out=tmp_path / "some", start=day(6), end=day(10), cube=tmp_path / "lst.nc", **QUICK)
    every, some = results(tmp_path / "all"), results(tmp_path / "some")
    assert list(some) == [f"{day(number)}.tif" for number in range(6, 11)]
    np.testing.assert_array_equal(some[f"{day(6)}.tif"], every[f"{day(6)}.tif"])
    assert abs(np.mean(some[f"{day(10)}.tif"][0] - truth(10).data)) < 0.2
    assert read_raster(sharpnet.Selection(tmp_path / "lst.nc", date=day(10))).data.shape == (1, *SHAPE)


@pytest.mark.parametrize("numbers", [[3], [0, 9]])
def test_few_days_give_wide_error_bars(tmp_path, numbers):
    for number in numbers:
        write(coarse_of(truth(number)), tmp_path / "coarse", number)
    outcomes = sharpnet.run_batch(tmp_path / "coarse", out=tmp_path / "out", start=day(5), end=day(6), **QUICK)
    assert statuses(outcomes) == ["ok"] * 2
    assert all(2 < result[1].min() < 6 for result in results(tmp_path / "out").values())


def test_a_background_carries_the_weather_through_a_gap(tmp_path):
    weather = np.random.default_rng(0).normal(0, 3, 14)
    weather[6:9] = -7
    for number, anomaly in enumerate(weather):
        coarse = coarse_of(truth(number, anomaly))
        if number not in (6, 7, 8):
            write(coarse, tmp_path / "coarse", number)
        mean = np.full((1, 1, 1), coarse.data.mean() - 273.15 - 4)  # One biased pixel, in Celsius.
        other = replace(coarse, data=mean, transform=coarse.transform * Affine.scale(16), unit="degC")
        write(other, tmp_path / "model", number, "09:00")
        write(replace(other, data=0 * mean + 5), tmp_path / "model", number, "22:00", "late")

    def middle(name, **options):
        options |= {"start": day(7), "end": day(7), **QUICK}
        outcome = sharpnet.run_batch(tmp_path / "coarse", out=tmp_path / name, **options)[0]
        value, error, _ = read_raster(outcome.result).data
        return abs(np.mean(value - truth(7, -7).data)), error.mean(), "clear-sky" in " ".join(outcome.notes)

    alone, helped = middle("alone"), middle("helped", background=tmp_path / "model")
    assert helped[0] < 0.3 < 4 < alone[0]
    assert helped[1] < alone[1]
    assert (alone[2], helped[2]) == (True, False)


def test_the_series_does_not_flicker_when_a_reference_is_added(tmp_path):
    """Neither between days as the nearest reference changes, nor on any day as the set grows."""
    coarse, references = write_days(tmp_path, range(3, 9)), write_references(tmp_path, (1, 10, -30))
    series = []
    for count in 2, 3:
        sharpnet.run_batch(coarse, references=references[:count], out=tmp_path / f"out{count}", daily=True)
        series.append(np.array([result[0] for result in results(tmp_path / f"out{count}").values()]))
    noise = 0.3  # What the truth itself changes by from day to day, at least.
    for each in series:
        assert max(np.std(step) for step in np.diff(each, axis=0)) < noise
    assert max(map(rms, series[1] - series[0])) < noise


@pytest.mark.parametrize(
    ("first", "second", "names"),
    [
        ({"hour": "10:20", "name": "a"}, {"hour": "22:10", "name": "b"}, ("10Z", "22Z")),
        ({"hour": "10:20", "name": "a"}, {"hour": "13:20", "name": "b"}, ("10Z", "13Z")),
        ({"hour": None, "name": "lst_day_"}, {"hour": None, "name": "lst_night_"}, ("day", "night")),
        ({"hour": None, "name": "terra_"}, {"hour": None, "name": "aqua_"}, ("terra", "aqua")),
    ],
)
def test_times_of_day_are_separate_series(tmp_path, first, second, names):
    for number in 0, 2:
        write(coarse_of(truth(number)), tmp_path / "coarse", number, **first)
        write(coarse_of(truth(number, -15)), tmp_path / "coarse", number, **second)
    sharpnet.run_batch(tmp_path / "coarse", out=tmp_path / "out", **QUICK)
    found = results(tmp_path / "out")
    assert found.keys() == {f"{name}_{day(number)}.tif" for name in names for number in range(3)}
    for name, weather in zip(names, (0, -15), strict=True):
        assert abs(np.mean(found[f"{name}_{day(1)}.tif"][0] - truth(1, weather).data)) < 0.1


def test_any_hour_keeps_a_drifting_orbit_in_one_series(tmp_path):
    for number, hour in (0, 13), (2, 17):
        save(coarse_of(truth(number)), tmp_path / "coarse" / f"{day(number)}.tif", f"{day(number)}T{hour}:00Z")
    outcomes = sharpnet.run_batch(tmp_path / "coarse", out=tmp_path / "out", any_hour=True, **QUICK)
    assert [each.name for each in outcomes] == [day(number) for number in range(3)]


def test_overpasses_around_midnight_utc_keep_their_local_dates(tmp_path):
    for number, time in (1, f"{day(0)}T23:20Z"), (2, f"{day(2)}T00:40Z"), (4, f"{day(3)}T23:50Z"):
        save(coarse_of(truth(number)), tmp_path / "coarse" / f"{day(number)}.tif", time)
    outcomes = sharpnet.run_batch(tmp_path / "coarse", out=tmp_path / "out", **QUICK)
    assert [(each.name, each.diagnostics["observed"]) for each in outcomes] == [(day(n), n != 3) for n in range(1, 5)]


def test_a_day_on_another_grid_keeps_its_own_pixels(tmp_path):
    coarse, like = write_days(tmp_path, (0, 1, 3)), save(truth(0), tmp_path / "like.tif")
    fine = truth(2)
    moved = Affine.translation(2, 2) * Affine.scale(4)
    swath = replace(fine, data=block_mean(fine.data[:, 2:-2, 2:34], 4), transform=fine.transform * moved)
    options = {"like": like, "method": "atpk"}
    alone = sharpnet.sharpen(write(swath, coarse, 2), **options).data[0]
    outcomes = sharpnet.run_batch(coarse, out=tmp_path / "out", daily=True, **options)
    found = read_raster(outcomes[2].result).data
    np.testing.assert_array_equal(estimated(found), np.isnan(alone))
    np.testing.assert_allclose(block_mean(found[:1, 2:-2, 2:34], 4), swath.data, atol=0.01)
    assert abs(np.mean((found[0] - fine.data[0])[estimated(found)])) < 0.6


def test_albedo_in_two_bands_with_sea(tmp_path):
    albedo = (world(SHAPE).temperature.data - 250) / 300
    for number in 0, 1, 3, 4:
        fine = replace(truth(0), data=np.vstack([albedo, albedo / 2]) + 0.004 * number, unit="albedo", names=("a", "b"))
        write(holed(replace(coarse_of(fine), unit="albedo", names=fine.names), np.s_[:3, :]), tmp_path / "in", number)
    sharpnet.run_batch(tmp_path / "in", out=tmp_path / "out", **QUICK)
    found = results(tmp_path / "out")
    before, missing = found[f"{day(1)}.tif"], found[f"{day(2)}.tif"]
    assert len(missing) == 6
    assert np.isnan(missing[:, :12]).all()
    np.testing.assert_allclose(missing[:2, 12:], before[:2, 12:] + 0.004, atol=3e-4)


def test_a_later_day_redoes_only_the_days_that_it_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(completion, "NEIGHBOURS", 2)
    coarse = write_days(tmp_path, range(8))
    sharpnet.run_batch(coarse, out=tmp_path / "out", **QUICK)
    write_days(tmp_path, [8])
    planned = sharpnet.run_batch(coarse, out=tmp_path / "out", dry_run=True, **QUICK)
    outcomes = sharpnet.run_batch(coarse, out=tmp_path / "out", **QUICK)
    assert [n for n, each in enumerate(outcomes) if each.status != "skipped"] == [MISSING, 8]
    assert [n for n, each in enumerate(planned) if each.status == "pending"] == [MISSING, 8]
    sharpnet.run_batch(coarse, out=tmp_path / "fresh", **QUICK)
    assert_same(results(tmp_path / "out"), results(tmp_path / "fresh"))


def test_with_keep_days_a_later_end_adds_only_new_days_and_those_whose_own_images_came(tmp_path):
    def redone(end, **changes):
        options = {"references": tmp_path / "fine", "daily": True, "keep_days": True, "end": day(end)} | changes
        outcomes = sharpnet.run_batch(tmp_path / "coarse", out=tmp_path / "out", **options)
        assert {each.status for each in outcomes} <= {"ok", "skipped"}
        return [n for n, each in enumerate(outcomes) if each.status == "ok"]

    write_days(tmp_path, (0, 1))
    write_references(tmp_path, [-20])
    assert redone(3) == [0, 1, 2, 3]
    write_days(tmp_path, (3, 5))
    write_references(tmp_path, (1, 5))
    assert redone(5) == [1, 3, 4, 5]
    assert redone(5) == []
    write_references(tmp_path, [30])  # As when a download that failed is tried again.
    assert redone(5) == [1, 3, 4, 5]
    assert redone(2, register=False) == [0, 1, 2]


@pytest.mark.parametrize("role", ["references", "background", "guides"])
def test_with_keep_days_a_day_is_redone_when_one_of_its_own_images_is_replaced(tmp_path, role):
    def put(number, seed):
        fine = fine_on(seed, 0.1, SHAPE)
        images = {"references": fine, "background": coarse_of(fine), "guides": world(SHAPE, seed).guides}
        write(images[role], tmp_path / role, number)

    def redone(end):
        options = {"method": "local-ridge"} if role == "guides" else {} if role == "references" else QUICK
        options = options | {role: tmp_path / role, "daily": True, "keep_days": True, "end": day(end)}
        outcomes = sharpnet.run_batch(tmp_path / "coarse", out=tmp_path / "out", **options)
        return [n for n, each in enumerate(outcomes) if each.status != "skipped"]

    write_days(tmp_path, (0, 1, 3))
    put(0, 40)
    put(2, 41)
    assert redone(2) == [0, 1, 2]
    put(2, 42)
    assert redone(3) == [2, 3]


def test_an_estimated_day_is_redone_when_its_image_comes(tmp_path):
    sharpnet.run_batch(write_days(tmp_path, (0, 3)), out=tmp_path / "out", **QUICK)
    outcomes = sharpnet.run_batch(write_days(tmp_path, [1]), out=tmp_path / "out", **QUICK)
    assert (outcomes[1].status, outcomes[1].diagnostics["observed"]) == ("ok", 1)


def test_results_of_another_series_are_not_replaced(tmp_path):
    coarse = write_days(tmp_path, (5, 7))
    sharpnet.run_batch(coarse, out=tmp_path / "out", **QUICK)
    for number in 5, 7:
        write(coarse_of(truth(number, -15)), tmp_path / "night", number, "22:00")
    with pytest.raises(SharpnetError, match="result of another image"):
        sharpnet.run_batch(tmp_path / "night", out=tmp_path / "out", **QUICK)
    with pytest.raises(SharpnetError, match="would replace an input"):
        sharpnet.run_batch(coarse, out=coarse, **QUICK)


def test_an_unusable_file_fails_and_its_day_is_estimated(tmp_path):
    coarse = write_days(tmp_path, (5, 7))
    (coarse / f"{day(6)}.tif").write_bytes((coarse / f"{day(5)}.tif").read_bytes()[:100])
    save(coarse_of(truth(0)), coarse / "sometime.tif")
    outcomes = {each.name: each for each in sharpnet.run_batch(coarse, out=tmp_path / "out", **QUICK)}
    assert {name for name, each in outcomes.items() if each.status == "failed"} == {f"{day(6)}.tif", "sometime.tif"}
    assert "has no date" in outcomes["sometime.tif"].reason
    assert outcomes[day(6)].diagnostics["observed"] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"daily": False, "start": day(0)}, "is for a daily series"),
        ({"start": "May"}, "no clear date"),
        ({"start": day(9)}, "backwards"),
        ({"end": "2424-01-01"}, "more than 20,000 days"),
        ({"layers": ["view_zenith"]}, "no view_zenith"),
        ({"area": (100, 10, 101, 11)}, "No coarse image overlaps"),
        ({"start": day(4), "end": day(4), "coarse": "2020-06-05.tif"}, "No coarse image has a clear pixel"),
        ({"coarse": "2020-06-04.tif", "background": "2020-06-06.tif"}, "background for all the days"),
    ],
)
def test_refusals(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(write_days(tmp_path, (3, 4, 5)))
    with pytest.raises(SharpnetError, match=message):
        sharpnet.run_batch(**{"coarse": ".", "out": tmp_path / "out"} | QUICK | options)
    assert not (tmp_path / "out").exists()


def test_missed_cloud_is_estimated_but_lasting_snow_is_kept(tmp_path):
    for number in range(7):
        coarse = coarse_of(truth(number))
        coarse.data[:, 2:5, 2:5] -= 25 * (number == 2)
        coarse.data[:, 10:13, 10:13] -= 15 * (number >= 4)
        write(coarse, tmp_path / "coarse", number)
    outcomes = sharpnet.run_batch(tmp_path / "coarse", out=tmp_path / "out", **QUICK)
    assert [each.diagnostics["observed"] for each in outcomes] == [1, 1, 1 - 9 / 256, 1, 1, 1, 1]
    assert abs(np.mean((read_raster(outcomes[2].result).data[0] - truth(2).data[0])[8:20, 8:20])) < 1


def test_a_fields_error_does_not_cancel_on_an_estimated_day(tmp_path):
    sharpnet.run_batch(write_days(tmp_path, (5, 7)), out=tmp_path / "out", factor=4, method="atpk", daily=True)
    fine = truth(0)
    ring = [fine.transform * corner for corner in ((0, 0), (64, 0), (64, 64), (0, 64), (0, 0))]
    fields = {"type": "Polygon", "coordinates": [ring], "crs": {"properties": {"name": fine.crs.to_wkt()}}}
    table = sharpnet.zonal(tmp_path / "out", fields)
    assert list(table["observed_share"]) == [1, 0, 1]
    assert table["standard_error"][0] < 0.3 < 2 < table["standard_error"][1]


def test_dask_gives_the_same_results(tmp_path):
    coarse, references = write_days(tmp_path, (1, 2, 5, 7)), write_references(tmp_path, (30,))
    options = {"references": references, "daily": True, "start": day(2), "end": day(3)}
    sharpnet.run_batch(coarse, out=tmp_path / "here", **options)
    with loopback_cluster(processes=False) as cluster, Client(cluster) as client:
        assert statuses(sharpnet.run_batch(coarse, out=tmp_path / "dask", scheduler=client, **options)) == ["ok"] * 2
    assert_same(results(tmp_path / "dask"), results(tmp_path / "here"))


_KILLED = """
import os, sys
from sharpnet.batch import resume, run_batch
record = resume.write_record
resume.write_record = lambda out, result, *rest: os._exit(9) if "06-05" in result.name else record(out, result, *rest)
run_batch(sys.argv[1], out=sys.argv[2], factor=4, method="bicubic", daily=True)
"""


def test_it_resumes_after_a_kill_between_a_result_and_its_record(tmp_path):
    coarse = write_days(tmp_path)
    assert subprocess.run([sys.executable, "-c", _KILLED, coarse, tmp_path / "out"], check=False).returncode == 9
    assert statuses(sharpnet.run_batch(coarse, out=tmp_path / "out", **QUICK)) == ["skipped"] * 4 + ["ok"] * 5
    sharpnet.run_batch(coarse, out=tmp_path / "fresh", **QUICK)
    assert_same(results(tmp_path / "out"), results(tmp_path / "fresh"))
    assert not (tmp_path / "out" / ".sharpnet" / "daily").exists()


@pytest.mark.parametrize(("hour", "told"), [("10:30", True), ("22:00", False)])
def test_a_biased_reference_tells_the_weather_of_a_missing_day(tmp_path, hour, told):
    weather = [2, -3, 1, 4, -6, 0, -2, 3]
    for number, anomaly in enumerate(weather):
        if number != 4:
            write(coarse_of(truth(number, anomaly)), tmp_path / "coarse", number)
        if number in (1, 4, 7):
            write(truth(number, anomaly + 2.5), tmp_path / "fine", number, hour)
    options = {"references": tmp_path / "fine", "daily": True, "start": day(4), "end": day(4)}
    value = read_raster(sharpnet.run_batch(tmp_path / "coarse", out=tmp_path / "out", **options)[0].result).data[0]
    assert (rms(value - truth(4, -6).data) < 1) == told


def test_a_products_night_does_not_replace_its_day(tmp_path):
    place = Affine(926.625433, 0, 926_625.433, 0, -926.625433, 926.625433 * 5400)
    for number, flags in enumerate([0, 0b11000001, 0]):  # The second day is all of poor quality.
        write_mod11a1(tmp_path, coarse_of(truth(number)).data[0], place, qc=flags, when=day(number))
    outcomes = sharpnet.run_batch(tmp_path / "*.hdf", out=tmp_path / "out", quality="strict", **QUICK)
    assert [(each.status, each.warnings) for each in outcomes] == [("ok", ())] * 3
    assert [each.diagnostics["observed"] for each in outcomes] == [1, 0, 1]
    with pytest.raises(SharpnetError, match="another layer"):
        sharpnet.run_batch(tmp_path / "*.hdf", out=tmp_path / "out", layer="night", start=day(1), end=day(1), **QUICK)


def test_counts_in_celsius_that_were_exported_at_the_fine_size(tmp_path):
    for number in 0, 2:
        counts = np.round(100 * (coarse_of(truth(number)).data - 273.15)).repeat(4, 1).repeat(4, 2)
        write(replace(truth(number), data=counts, unit=None), tmp_path / "coarse", number)
    options = {"static": save(world(SHAPE).guides, tmp_path / "bands.tif"), "units": "C", "scale": 0.01}
    outcomes = sharpnet.run_batch(tmp_path / "coarse", out=tmp_path / "out", daily=True, method="tsharp", **options)
    assert np.mean(read_raster(outcomes[1].result).data[0]) == pytest.approx(truth(1).data.mean() - 273.15, abs=0.1)
