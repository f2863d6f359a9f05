from datetime import UTC, datetime

import pytest

from sharpnet.data import find_sources
from sharpnet.errors import SharpnetError
from sharpnet.io.tables.read import read_table

CLEAN = (
    "name,fine,guides,place,date,split,native_m,sun_azimuth,sun_elevation\n"
    "one,a/thermal.tif,a/guides.tif|a/dem.tif,Évora,2020-07-31,train,100,150.5,60.25\n"
    "two,b/thermal.tif,b/guides.tif,Lyon,2021-02-01,val,,,\n"
)
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";")
SAVED = {
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".5", ",5").replace(".25", ",25"),
    "tabs in UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no BOM": CLEAN.encode("utf-16-be"),
    "BOM": CLEAN.encode("utf-8-sig"),
    "Windows": CLEAN.replace("\n", "\r\n").replace("/", "\\").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "case": HEADER.upper().replace("_M", " (m)").replace("_", " ") + "\n" + BODY.replace("train", "Train"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "title": "Fine scenes, 2020\n\n" + SEMICOLONS,
    "title that is a column's name": "Thermal;;;\n" + SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "comments": "# mine\n" + CLEAN + "# three,c/thermal.tif\n",
    "quotes and spaces": "\n".join(" , ".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.splitlines()),
    "day first": CLEAN.replace("2020-07-31", "31/07/2020").replace("2021-02-01", "01/02/2021"),
    "month first": CLEAN.replace("2020-07-31", "7/31/2020").replace("2021-02-01", "2/1/2021"),
    "guide columns": CLEAN.replace("guides,", "guide1,guide2,").replace("|", ",").replace(",Lyon", ",,Lyon"),
}
REFUSED = {
    "no column named 'fine'": BODY,
    "Did you mean 'guides'": CLEAN.replace(",guides,", ",giudes,"),
    "two columns for fine": CLEAN.replace("place", "Fine"),
    "line 2: it has 10 cells": CLEAN.replace("150.5", "150,5"),
    "line 3: there is no file 'c/thermal.tif'": CLEAN.replace("b/thermal", "c/thermal"),
    "line 3: date is '01/02/2021', which may have the day": CLEAN.replace("2021-02-01", "01/02/2021"),
    "line 2: a quote": CLEAN.replace("one", '"one'),
    "line 3: 'one' is listed twice": CLEAN.replace("two", "one"),
    "line 2: native_m is -100": CLEAN.replace("100", "-100"),
    "both the truth and a guide": CLEAN.replace("a/dem", "a/thermal"),
    "Unknown split": CLEAN.replace(",val,", ",holdout,"),
    "in 'km'": CLEAN.replace("native_m", "native (km)"),
    "Upgrade": "fine,version\na/thermal.tif,2\n",
    "no rows": HEADER,
    "is empty": "\n",
    "Save the table as CSV": "PK\x03\x04",
}


@pytest.fixture(scope="module")
def read(tmp_path_factory, scene):
    folder = tmp_path_factory.mktemp("manifest")
    scene(folder / "a")
    scene(folder / "b", 50)

    def read(content):
        (folder / "list.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return find_sources(folder / "list.csv")

    return read


def test_a_clean_manifest(read):
    one, two = read(CLEAN)
    assert (one.kind, one.place, one.date, one.split) == ("scene", "Évora", "2020-07-31", "train")
    assert (one.native, one.sun, two.native, two.sun) == (100, (150.5, 60.25), None, None)
    assert [path.name for path in one.files] == ["thermal.tif", "guides.tif", "dem.tif", "list.csv"]
    assert [(s.name, s.kind) for s in read("fine\na/thermal.tif\nb/thermal.tif")] == [
        ("a", "archive"),
        ("b", "archive"),
    ]


@pytest.mark.parametrize("form", SAVED)
def test_however_it_was_saved(read, form):
    assert read(SAVED[form]) == read(CLEAN)


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(read, message):
    with pytest.raises(SharpnetError, match=rf"list\.csv.*{message}"):
        read(REFUSED[message])


def column(folder, *cells):
    (folder / "table.csv").write_text("id;value\n" + "".join(f"x;{cell}\n" for cell in cells), encoding="utf-8")
    return read_table(folder / "table.csv", {"id": (), "value": ()}, ["value"])


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,250", "0,5"], [1.25, 0.5]),
        (["1,250", "0.5"], [1250, 0.5]),
        (["1.250", "2.000,5"], [1250, 2000.5]),
        (["−3", "1\u202f000,5", "1e3", "n/a", "0,125"], [-3, 1000.5, 1000, None, 0.125]),
    ],
)
def test_numbers(tmp_path, cells, numbers):
    assert column(tmp_path, *cells).numbers("value") == numbers


@pytest.mark.parametrize("cell", ["1,250", "1.250", "inf", "1_000", "1,2,3", "3 K"])
def test_doubtful_numbers(tmp_path, cell):
    with pytest.raises(SharpnetError, match="line 2: value is"):
        column(tmp_path, cell).numbers("value")


def test_dates_and_times(tmp_path):
    days = ["2020/2/3", "20200203", "03.02.2020", "3 Feb 2020", "February 3rd, 2020", "03-Feb-20", "2020-034"]
    assert set(column(tmp_path, *days).times(1)) == {datetime(2020, 2, 3)}
    times = ["2020-02-03T13:05Z", "3 Feb 2020 1:05 PM UTC", "2020-02-03 15:05:00+02:00"]
    assert set(column(tmp_path, *times).times(1)) == {datetime(2020, 2, 3, 13, 5, tzinfo=UTC)}


@pytest.mark.parametrize("cells", [["01/02/03"], ["44043"], ["2020-02-30"], ["July 2020"], ["13/1/2020", "1/13/2020"]])
def test_doubtful_dates(tmp_path, cells):
    with pytest.raises(SharpnetError, match="YYYY-MM-DD"):
        column(tmp_path, *cells).times(1)
