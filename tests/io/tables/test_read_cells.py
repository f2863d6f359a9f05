from datetime import UTC, datetime

import pytest

from sharpnet.errors import SharpnetError
from sharpnet.io.tables.cells import parse_time
from sharpnet.io.tables.read import read_text

WESTERN = ["São Paulo", "Évora", "Zürich", "Tromsø", "Þingvellir", "St John’s", "Ærø", "Gießen", "Jérez", "Cádiz"]
WESTERN += ["Montréal", "Bogotá", "Málaga", "Tórshavn", "Setúbal", "Ávila"]
NAMES = [
    *((name, "cp1252") for name in WESTERN),
    ("Москва", "cp1251"),
    ("Αθήνα", "cp1253"),
    ("北京站", "gbk"),
    ("つくば", "cp932"),
    ("서울", "cp949"),
    ("नई दिल्ली", "utf-16"),
    *(("Łódź", encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
]


@pytest.mark.parametrize("rows", [1, 300])
@pytest.mark.parametrize(("name", "encoding"), NAMES)
def test_names_come_out_as_typed(tmp_path, name, encoding, rows):
    text = "station,lon,lat,time (UTC),lst\n" + f"{name},-96.45,41.22,2001-08-13 17:00,300\n" * rows
    (tmp_path / "a.csv").write_text(text, encoding=encoding)
    assert read_text(tmp_path / "a.csv") == text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("lon;temp (°C)\n{}", "utf-8"), ("lon;temp (°C)\n{}", "cp1252"), ("lon;name\n{}1;Évora\n", "utf-8")],
)
def test_one_accent_in_a_long_table(tmp_path, text, encoding):
    text = text.format("1,5;20\n" * 40_000)
    (tmp_path / "a.csv").write_text(text, encoding=encoding)
    assert set(read_text(tmp_path / "a.csv")) == set(text)


def test_binary_files_are_refused(tmp_path):
    (tmp_path / "a.csv").write_bytes(bytes(range(256)))
    with pytest.raises(SharpnetError, match="not a text file"):
        read_text(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "day", ["2020_02_03", "2020.2.3", "3. 2. 2020.", "Mon, 3 Feb 2020", "2020 Feb 3", "3rd of February 2020", "2020034"]
)
@pytest.mark.parametrize("clock", ["13:05Z", "13:05:00,0 utc", "1:05 p.m. GMT", "15:05 UTC+02", "08:05-0500"])
def test_spellings_of_one_moment(day, clock):
    assert parse_time(f"{day} {clock}", None) == datetime(2020, 2, 3, 13, 5, tzinfo=UTC)


def test_the_order_of_day_and_month():
    assert [parse_time("01/02/2020", order).month for order in ("day", "month")] == [2, 1]
    assert parse_time("2020/01/02", "day").month == 1
    assert parse_time("31/07/2020", None) == parse_time("7/31/2020", None) == datetime(2020, 7, 31)


@pytest.mark.parametrize(
    "text",
    [
        "01 02 2020",
        "010220",
        "3 Feb",
        "Feb 2020 10h",
        "32 Jul 20",
        "2020/13/01",
        "2021-366",
        "2020-02-03 25:00",
        "2020-02-03 10:45 CST",
        "2020-02-03 10",
        "01/02/2020 10h30",
        "3 Foo 2020",
    ],
)
def test_nothing_is_guessed(text):
    with pytest.raises(ValueError, match="YYYY-MM-DD"):
        parse_time(text, None)
