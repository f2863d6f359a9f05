"""`validate`."""

import csv
import json
from datetime import UTC, datetime

import numpy as np
import pytest
from affine import Affine
from click.testing import CliRunner

import sharpnet
from sharpnet import Raster, SharpnetError
from sharpnet.cli import commands
from sharpnet.io.raster.writer import RasterWriter

SIGMA = 5.670374419e-8
HOURS = (3, 9, 15, 18, 21)
HEADER = "station,lon,lat,time (UTC)"


def kelvin(hour):
    return 275 + 12 * np.sin(hour / 4)


def image(value, time, path=None):
    """`value` in the pixel of 105.92 W, 37.70 N, and others around it."""
    data = value + 0.7 * (np.arange(12)[:, None] - 5) + 0.3 * (np.arange(12) - 3)
    tags = {"ACQUISITION_TIME": time} if time else {}
    raster = Raster(data, Affine(0.1, 0, -106.27, 0, -0.1, 38.25), "EPSG:4326", unit="K", tags=tags)
    if path is None:
        return raster
    with RasterWriter(path, raster.grid, ["lst"], "K", tags) as writer:
        writer.write(raster.grid.window, raster.data.astype(np.float32))
    return str(path)


def at(hour, minute=0):
    return f"2016-01-01T{hour:02}:{minute:02}:00Z"


def surfrad(path, flagged=(), emissivity=0.97):
    lines = [" Alamosa", "   37.70  105.92 2317 m version 1"]
    for hour in range(24):
        cells = [2016, 1, 1, 1, hour, 0, hour, 90] + [-9999.9, 1] * 20
        cells[16:18] = 200, 0
        cells[22:24] = emissivity * SIGMA * kelvin(hour) ** 4 + (1 - emissivity) * 200, int(hour in flagged)
        lines.append(" ".join(map(str, cells)))
    path.write_text("\n".join(lines) + "\n")
    return path


def table(tmp_path, text):
    (tmp_path / "towers.csv").write_text(text, encoding="utf-8")
    return tmp_path / "towers.csv"


def test_the_command_recovers_known_errors_beside_the_coarse_input(tmp_path):
    errors = np.array([1.0, 2.0, 0.5, 3.0, 1.0])
    for hour, error in zip(HOURS, errors, strict=True):
        coarse = image(kelvin(hour) + error, at(hour, 10), tmp_path / f"coarse{hour}.tif")
        result = sharpnet.sharpen(coarse, factor=2, method="nearest")
        result.data[:] -= 1
        result.save(tmp_path / f"fine{hour}.tif")
    other = table(tmp_path, f"{HEADER},lst\nHill/top,-105.5,37.3,{at(9)},280\nFar,10,50,{at(9)},280\n")
    files = [*tmp_path.glob("fine*"), "--stations", surfrad(tmp_path / "slv.dat"), other, "-o", tmp_path / "out"]
    run = CliRunner().invoke(commands, ["validate", *map(str, files)], catch_exceptions=False)
    record = json.loads((tmp_path / "out" / "validation.json").read_text())
    fine, coarse = record["scores"][:2]
    truth = kelvin(np.array(HOURS))
    assert (fine["station"], fine["image"], fine["matches"], coarse["image"]) == ("Alamosa", "result", 5, "coarse")
    assert (fine["bias"], coarse["bias"]) == pytest.approx((0.5, 1.5), abs=1e-3)
    assert coarse["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), abs=1e-3)
    assert fine["correlation"] == pytest.approx(np.corrcoef(truth, truth + errors)[0, 1], abs=1e-5)
    assert record["stations"]["Alamosa"] == [-105.92, 37.7]
    assert "place of: Far" in run.output
    assert {path.name for path in tmp_path.glob("out/*.png")} == {"alamosa.png", "hill-top.png", "all-stations.png"}
    assert len(list(csv.DictReader((tmp_path / "out" / "matches.csv").read_text().splitlines()))) == 6


def test_only_good_readings_within_a_quarter_hour_count(tmp_path):
    images = [image(280, time) for time in (at(3, 15), at(5, 16), at(8, 45), at(12))]
    found = sharpnet.validate(images, surfrad(tmp_path / "slv.dat", flagged=[12]))
    assert [match.reading_time.hour for match in found.matches] == [3, 9]
    assert "2 of the 4 results match no reading" in found.summary


def test_a_date_alone_is_refused_until_a_time_is_given(tmp_path):
    station, dated = surfrad(tmp_path / "slv.dat"), image(kelvin(17), "2016-01-01")
    with pytest.raises(SharpnetError, match=r"no time of day.*`time`"):
        sharpnet.validate(dated, station, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    for time in ("17:00", "2016-01-01T10:00-07:00", datetime(2016, 1, 1, 17, tzinfo=UTC)):
        assert sharpnet.validate(dated, station, time=time).scores[0].bias == pytest.approx(0, abs=1e-3)
    for time, message in (("2016-01-01", "no time of day"), ("25:00", "calendar"), ("2016-03-01 17:00", "is dated")):
        with pytest.raises(SharpnetError, match=message):
            sharpnet.validate(dated, station, time=time)


BROADBAND = 0.2122 * 0.9 + 0.3859 * 0.96 + 0.4029 * 0.98
FROM_FLUXES = ((400 - (1 - BROADBAND) * 300) / (BROADBAND * SIGMA)) ** 0.25


@pytest.mark.parametrize(
    ("columns", "cells", "options", "expected"),
    [
        ("LST (°C)", "16.85", {}, 290),
        ("lst", "16.85", {}, 290),
        ("surface temperature", "290", {}, 290),
        ("LW_OUT,LW_IN,SW_IN", "400,300,800", {"emissivity": "0.9,0.96,0.98"}, FROM_FLUXES),
        ("uw_ir,dw_ir,emis_29,emis_31,emis_32", "400,300,0.9,0.96,0.98", {}, FROM_FLUXES),
        ("longwave_up,longwave_down,emissivity,lst", "400,300,1,-9999", {}, (400 / SIGMA) ** 0.25),
    ],
)
def test_tables(tmp_path, columns, cells, options, expected):
    path = table(tmp_path, f"{HEADER},{columns}\nA,-105.92,37.7,2016-01-01 12:00,{cells}\n")
    assert sharpnet.validate(image(280, at(12)), path, **options).matches[0].ground == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADER},lst\nA,105.92,37.7,{at(12)},280", "signs of the coordinates"),
        (f"{HEADER},lst\nA,-105.92,37.7,{at(14)},280", "within 15 minutes"),
        (f"{HEADER},lst\nA,-105.92,37.7,2016-01-01,280", "no times of day"),
        (f"{HEADER},lst (F)\nA,-105.92,37.7,{at(12)},50", "K or C"),
        (f"{HEADER},lst\nA,-105.92,37.7,{at(12)},50", "too high for Celsius"),
        (f"{HEADER},lst (K)\nA,-105.92,37.7,{at(12)},15", "line 2"),
        (f"{HEADER},temperature\nA,-105.92,37.7,{at(12)},15", "no surface temperature"),
        (f"{HEADER},lst\nA,-105.92,37.7,{at(12)},280\nA,-105.92,37.7,{at(12)},281", "two different readings"),
        (" Alamosa\n 37.70 105.92 2317 m version 1\n 2016 1 1 1 0 0 0.0", "line 3, is not SURFRAD data"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(SharpnetError, match=message):
        sharpnet.validate(image(280, at(12)), table(tmp_path, text))


def test_the_real_surfrad_day_gives_back_a_known_bias(real_data):
    path = real_data / "products" / "surfrad" / "surfrad-slv16001.dat"
    rows = np.loadtxt(path, skiprows=2)[30::60]
    truth = ((rows[:, 22] - 0.03 * rows[:, 16]) / (0.97 * SIGMA)) ** 0.25
    images = [image(value + 2.5, at(hour, 30)) for hour, value in enumerate(truth)]
    (score,) = sharpnet.validate(images, path).scores
    assert score == pytest.approx(("Alamosa", "result", 24, 2.5, 2.5, 1), abs=1e-3)


def test_nothing_is_counted_twice_or_skipped_in_silence(tmp_path):
    station, path = surfrad(tmp_path / "slv.dat"), image(280, at(3), tmp_path / "a.tif")
    with pytest.raises(SharpnetError, match="twice"):
        sharpnet.validate([path, path], station)
    stack = image(280, at(3))
    stack.data = np.vstack([stack.data] * 2)
    with pytest.warns(sharpnet.SharpnetWarning, match="only the first"):
        sharpnet.validate(stack, station)
    traced = sharpnet.sharpen(path, factor=2, method="nearest")
    assert "different readings" in sharpnet.validate([traced, image(280, at(9))], station).summary


@pytest.mark.parametrize("fill", ["-99", "-99.9", "-999.99", "9999", "-6999", "NAN", "9.96921e36"])
@pytest.mark.parametrize("reading", [25, 298.15])
def test_a_fill_is_never_a_reading(tmp_path, fill, reading):
    rows = f"{HEADER},lst\nA,-105.92,37.7,{at(9)},{fill}\nA,-105.92,37.7,{at(9, 10)},{reading}"
    assert sharpnet.validate(image(300, at(9)), table(tmp_path, rows)).matches[0].ground == pytest.approx(298.15)


@pytest.mark.parametrize("names", [("Farm", "Farm"), ("", ""), ("NA", "# 1")])
def test_masts_50_metres_apart_stay_apart(tmp_path, names):
    rows = "".join(f"{name},-105.92,{37.7 + n / 2200:.6f},{at(9)},{290 + n}\n" for n, name in enumerate(names))
    found = sharpnet.validate(image(300, at(9)), table(tmp_path, f"{HEADER},lst\n{rows}"))
    assert [match.ground for match in found.matches] == [290, 291]
    assert len({match.station for match in found.matches}) == 2
    assert all(match.station.startswith(name) for match, name in zip(found.matches, names, strict=True))
