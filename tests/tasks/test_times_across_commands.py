"""Every command honours the time, zone and layer that its inputs state."""

from dataclasses import replace

import numpy as np
import pytest
from modis_files import write_mod11a1
from scenes import world
from series import results, save

import sharpnet
from sharpnet import Selection, SharpnetError
from sharpnet.grid import LONLAT, project

DAYS = ["2020-06-01", "2020-06-02", "2020-06-03"]
OFFSETS = np.array([0.0, 5.0, 10.0])


def middle(raster):
    row, col = (size // 2 + 0.5 for size in raster.data.shape[-2:])
    return [float(value) for value in project(raster.crs, LONLAT, *(raster.transform * (col, row)))]


def stations(tmp_path, raster, *times):
    rows = "".join("A,{},{},{},300\n".format(*middle(raster), time) for time in times)
    (tmp_path / "masts.csv").write_text(f"station,lon,lat,time,lst\n{rows}")
    return tmp_path / "masts.csv"


def field(raster):
    x, y = middle(raster)
    ring = [(x - 0.004, y - 0.004), (x + 0.004, y - 0.004), (x, y + 0.004)]
    return {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}, "properties": {"name": "A"}}


def stack(path, names):
    coarse = world().coarse(4)
    return save(replace(coarse, data=coarse.data + OFFSETS[:, None, None], names=names), path)


@pytest.mark.parametrize("name", ["2020_06_0{}_LST", "lst_2020060{}", "X2020.06.0{}", "2020-06-0{}"])
def test_a_stack_of_dated_bands_is_a_series(tmp_path, name):
    path, coarse = stack(tmp_path / "stack.tif", [name.format(day) for day in (1, 2, 3)]), world().coarse(4)
    second = sharpnet.sharpen(path, factor=2, method="bicubic", date=DAYS[1])
    assert (len(second.data), second.tags["ACQUISITION_TIME"]) == (1, DAYS[1])
    assert second.data.mean() == pytest.approx(coarse.data.mean() + 5, abs=0.1)
    table = sharpnet.zonal(path, field(coarse))
    assert list(table["date"]) == DAYS
    np.testing.assert_allclose(table["mean"] - table["mean"][0], OFFSETS, atol=1e-3)
    assert list(sharpnet.zonal(path, field(coarse), band=3)["date"]) == DAYS[2:]
    with pytest.raises(SharpnetError, match="no images of 2020-06-09"):
        sharpnet.sharpen(path, factor=2, date="2020-06-09")


def test_a_batch_pairs_dated_bands_and_makes_one_variable_of_them(tmp_path):
    path, guides = stack(tmp_path / "stack.tif", [f"lst_{day}" for day in DAYS]), world().guides
    noise = np.random.default_rng(0).uniform(0.1, 0.8, (3, *guides.data.shape[1:]))
    ndvi = save(replace(guides, data=noise, names=[f"ndvi_{day}" for day in DAYS], unit=None), tmp_path / "ndvi.tif")
    done = sharpnet.run_batch(path, ndvi, out=tmp_path / "out", method="tsharp", cube=tmp_path / "all.nc")
    assert [(each.date, each.status) for each in done] == [(day, "ok") for day in DAYS]
    alone = sharpnet.sharpen(path, Selection(ndvi, date=DAYS[2]), method="tsharp", date=DAYS[2])
    np.testing.assert_allclose(results(tmp_path / "out")["stack_20200603.tif"], alone.data, atol=1e-3)
    assert list(sharpnet.zonal(tmp_path / "all.nc", field(guides))["date"]) == DAYS
    planned = sharpnet.run_batch(path, static=ndvi, out=tmp_path / "other", dry_run=True)
    assert [each.status for each in planned] == ["pending"] * 3


def test_validate_scores_each_dated_band_against_its_own_coarse_band(tmp_path):
    path = stack(tmp_path / "stack.tif", [f"{day} 12:30+02:00" for day in DAYS])
    result = sharpnet.sharpen(path, factor=2, method="bicubic", out=tmp_path / "sharp.tif")
    found = sharpnet.validate(result.path, stations(tmp_path, result, *(f"{day}T10:30Z" for day in DAYS)))
    for values in np.array([(match.result, match.coarse) for match in found.matches]).T:
        np.testing.assert_allclose(values - values[0], OFFSETS, atol=0.02)


def test_later_commands_use_the_layer_that_a_result_records(tmp_path):
    day = np.random.default_rng(0).normal(300, 0.1, (16, 16))
    modis = write_mod11a1(tmp_path, day, when="2020-06-01")
    night = sharpnet.sharpen(modis, factor=2, method="bicubic", layer="night", out=tmp_path / "night.tif")
    table = stations(tmp_path, night, "2020-06-01T22:00Z")
    for coarse in (), [modis]:
        (match,) = sharpnet.validate(night.path, table, time="22:00", coarse=coarse).matches
        assert match.coarse == pytest.approx(288, abs=0.5)
    with pytest.warns(sharpnet.SharpnetWarning, match="was the input"):
        assert abs(sharpnet.evaluate(night.path, modis)["bias"]) < 0.1
    with pytest.raises(SharpnetError, match="a night and a day layer"):
        sharpnet.validate(night.path, table, time="22:00", coarse=[Selection(modis, layer="day")])


def test_evaluate_refuses_a_reference_of_another_time_of_day():
    ours, theirs = (
        replace(world().temperature, tags={"ACQUISITION_TIME": f"2020-06-01 {clock} CEST"})
        for clock in ("12:30", "22:30")
    )
    with pytest.raises(SharpnetError, match=r"10 hours apart \(2020-06-01T10:30:00Z"):
        sharpnet.evaluate(ours, theirs)


def test_a_local_clock_stays_on_the_images_date_in_utc(tmp_path):
    image = replace(world().temperature, tags={"ACQUISITION_TIME": "2020-06-02"})
    table = stations(tmp_path, image, "2020-06-02T01:30Z", "2020-06-03T01:30Z")
    assert sharpnet.validate(image, table, time="18:30 MST").matches[0].reading_time.day == 2


@pytest.mark.parametrize(
    ("given", "utc"),
    [
        ("2020-06-01 12:30+02:00", "2020-06-01T10:30"),
        ("2020-06-01 19:30:05 America/Denver", "2020-06-02T01:30:05"),
        ("2020-06-01T10:30Z", "2020-06-01T10:30"),
        ("20200601", "2020-06-01"),
    ],
)
def test_a_chosen_date_may_name_its_zone(given, utc):
    assert Selection("a.nc", date=given).date == utc


def test_a_manifests_times_of_day_reach_the_results(tmp_path):
    for name in "day", "night":
        save(world().coarse(4), tmp_path / f"{name}.tif")
    rows = f"Raleigh.NC,day.tif,2020-06-01 12:30,{'облачно ' * 99},3\nNA,night.tif,2020-06-01 23:30,,4\n"
    (tmp_path / "jobs.csv").write_text(f"name,coarse,time (CEST),notes,tile\n{rows}", encoding="utf-8")
    done = sharpnet.run_batch(manifest=tmp_path / "jobs.csv", out=tmp_path / "out", factor=2, method="bicubic")
    assert [each.result.name for each in done] == ["Raleigh.NC.tif", "NA.tif"]
    assert list(sharpnet.zonal(tmp_path / "out", field(world().guides))["time"]) == ["10:30:00", "21:30:00"]


def test_albedo_refuses_bands_of_different_scenes():
    guides = world().guides
    bands = [
        replace(guides, data=guides.data[at : at + 1], names=[name], tags={"ACQUISITION_TIME": DAYS[name == "nir"]})
        for at, name in enumerate(guides.names)
    ]
    with pytest.raises(SharpnetError, match=r"1 day\(s\) apart"):
        sharpnet.albedo(bands)
