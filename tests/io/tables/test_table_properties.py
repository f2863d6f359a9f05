"""Seeded tables, written in many ways, read back as the values that went in."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest

from sharpnet.errors import SharpnetError
from sharpnet.io.tables.cells import parse_time
from sharpnet.io.tables.read import read_table
from sharpnet.io.tables.times import TIME_COLUMNS, read_times

NAMES = ["NA", "# 1", "#7", "Raleigh.NC", "007", "None", "a,b;c", 'the "old" mast', "Москва", "北京站", "=1+1", "-"]
UNUSED = ["notes", "tile", "value_qc", "site_id", "wind", "values 2019", "geometry"]
ZONES = {
    "UTC": UTC,
    "gmt": UTC,
    "UTC+2": timezone(timedelta(hours=2)),
    "GMT-07:00": timezone(timedelta(hours=-7)),
    "UTC−3": timezone(timedelta(hours=-3)),
    "+0530": timezone(timedelta(hours=5.5)),
    "CEST": timezone(timedelta(hours=2)),
    "mst": timezone(timedelta(hours=-7)),
    "America/Denver": ZoneInfo("America/Denver"),
    "australia/adelaide": ZoneInfo("Australia/Adelaide"),
}
DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%a, %d %b %Y", "%Y%m%d"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]


def saved(tmp_path, rows, delimiter=",", newline="\n", encoding="utf-8", above=""):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, lineterminator=newline).writerows(rows)
    (tmp_path / "a.csv").write_bytes((above + buffer.getvalue()).encode(encoding))
    return tmp_path / "a.csv"


def times(tmp_path, *rows):
    table = read_table(saved(tmp_path, rows), TIME_COLUMNS, ())
    return [str(time) for time in read_times(table, ["one series"] * len(table.rows))]


@pytest.mark.parametrize("seed", range(60))
def test_names_and_numbers_survive_any_layout(tmp_path, seed):
    rng = random.Random(seed)
    names, mark = rng.sample(NAMES, 6), rng.choice(".,")
    values = [round(rng.uniform(-2000, 2000), 2) for _ in names]
    cells = [format(value, rng.choice([".2f", ".4f", "+.2f", ".6e"])).replace(".", mark) for value in values]
    columns = [[rng.choice(["name", "NAME", " Name "]), *names], [rng.choice(["value", "Value (m)"]), *cells]]
    for title in rng.sample(UNUSED, 3):
        columns.append([title, *(rng.choice(["", "1,5", "2.5", "two\nlines", "long " * 300]) for _ in names)])
    rng.shuffle(columns)
    layout = rng.choice(",;\t|"), rng.choice(["\n", "\r\n"]), rng.choice(["utf-8", "utf-8-sig", "utf-16"])
    path = saved(tmp_path, zip(*columns, strict=True), *layout, rng.choice(["", "Masts of 2020\n\n", "# by hand\n"]))
    table = read_table(path, {"name": (), "value": ()}, ["name", "value"], name_columns=["name"])
    assert table.texts("name") == names
    assert table.numbers("value") == values


@pytest.mark.parametrize("seed", range(80))
def test_a_moment_survives_any_spelling_and_place_of_its_zone(tmp_path, seed):
    rng = random.Random(seed)
    moments = [datetime(1990, 1, 1, tzinfo=UTC) + timedelta(minutes=rng.randrange(20_000_000)) for _ in range(5)]
    (zone, shift), day, clock = rng.choice([*ZONES.items()]), rng.choice(DAYS), rng.choice(CLOCKS)
    local = [(f"{each.astimezone(shift):{day}}", f"{each.astimezone(shift):{clock}}") for each in moments]
    rows = rng.choice(
        [
            [["timestamp"], *([f"{day} {clock} {zone}"] for day, clock in local)],
            [[f"time ({zone})"], *([f"{day} {clock}"] for day, clock in local)],
            [["date", f"Time [{zone}]"], *local],
            [["date", "time"], *([day, f"{clock} {zone}"] for day, clock in local)],
            [["date", "time", "time zone"], *([*each, zone] for each in local)],
        ]
    )
    assert times(tmp_path, *([*row, "x"] for row in rows)) == [f"{each:%Y-%m-%dT%H:%M:%SZ}" for each in moments]


def test_mangled_times_are_read_or_refused_but_never_crash():
    rng, refused = random.Random(0), 0
    for _ in range(1500):
        text = list(f"{datetime(2020, 2, 3, 13, 5):{rng.choice(DAYS)} {rng.choice(CLOCKS)}} {rng.choice([*ZONES])}")
        for _ in range(rng.randint(1, 3)):
            text[rng.randrange(len(text))] = rng.choice(["", "9", "99", ":", "-", "+", "T", " ", ".", "/", "é"])
        try:
            parse_time("".join(text), None).utcoffset()
        except ValueError:
            refused += 1
    assert 0 < refused < 1500


def test_summer_time(tmp_path):
    title = ["time (Europe/Berlin)"]
    assert times(tmp_path, title, *[["2020-10-25 02:30"]] * 2) == ["2020-10-25T00:30:00Z", "2020-10-25T01:30:00Z"]
    with pytest.raises(SharpnetError, match=r"line 2: .* skipped"):
        times(tmp_path, title, ["2020-03-29 02:30"])


@pytest.mark.parametrize("title", ["time", "time (local)", "local time", "time (CST)", "time (solar)", "time (LST)"])
def test_a_clock_is_never_assumed_to_be_utc(tmp_path, title):
    with pytest.raises(SharpnetError, match="which zone"):
        times(tmp_path, [title], ["2020-06-01 10:30"])


def test_a_timestamp_with_a_zone_wins_over_a_local_clock(tmp_path):
    found = times(tmp_path, ["time (local)", "timestamp"], ["11:00", "2001-08-13T17:00:00Z"])
    assert found == ["2001-08-13T17:00:00Z"]
