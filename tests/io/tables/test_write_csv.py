import csv
import math
from pathlib import Path

import numpy as np
import pytest

from sharpnet.io.tables.write import unescape, write_csv

PLAIN = ["NA", "# 1", "Raleigh.NC", "007", "'t Zand", 'a "b", c;d', "two\nlines", "東京", "Ærø", "مزرعة", " x ", ""]
FORMULAS = ["=1+1", "+1", "-a", "@SUM(A1)", " =1", "\t1", "＝1", "'=1", "''"]


def cells(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_text_comes_out_as_typed_and_is_never_a_formula(tmp_path):
    write_csv(tmp_path / "t.csv", ["=name"], [[text] for text in [*PLAIN, *FORMULAS, Path("=a.tif")]])
    written = [cell for (cell,) in cells(tmp_path / "t.csv")]
    assert written == ["'=name", *PLAIN, *(f"'{text}" for text in FORMULAS), "'=a.tif"]
    assert list(map(unescape, written[1:-1])) == PLAIN + FORMULAS


def test_numbers_stay_numbers_and_gaps_are_empty(tmp_path):
    row = [-3, np.int64(12345), -0.1 - 0.2, np.float32(0.5), math.nan, np.float32("nan"), None]
    write_csv(tmp_path / "t.csv", "abcdefg", [row])
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == '-3,12345,-0.30000000000000004,0.5,"","",""'
    write_csv(tmp_path / "t.csv", "abcdefg", [row], digits=2)
    assert cells(tmp_path / "t.csv")[1][:3] == ["-3", "12345", "-0.3"]


@pytest.mark.parametrize(("text", "start"), [("plain", b"name"), ("été", b"\xef\xbb\xbfname")])
def test_only_text_beyond_ascii_gets_a_byte_order_mark(tmp_path, text, start):
    write_csv(tmp_path / "t.csv", ["name"], [[text]])
    assert (tmp_path / "t.csv").read_bytes().startswith(start)


def test_a_failure_leaves_the_earlier_file(tmp_path):
    write_csv(tmp_path / "t.csv", ["a"], [[1]])
    with pytest.raises(ZeroDivisionError):
        write_csv(tmp_path / "t.csv", ["a"], ([1 / number] for number in (2, 0)))
    assert [cells(path) for path in tmp_path.iterdir()] == [[["a"], ["1"]]]
