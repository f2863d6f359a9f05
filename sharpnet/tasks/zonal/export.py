"""The table of a series, as CSV or Excel, with names that a spreadsheet does not take for formulas."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sharpnet.errors import SharpnetError, warn
from sharpnet.io.raster.source import Array
from sharpnet.io.tables.write import write_csv
from sharpnet.tasks.zonal.polygons import listed
from sharpnet.utils.atomic import atomic_path, check_output, write_failure
from sharpnet.utils.paths import PathLike

_ROUNDING = {"mean": ".7g", "valid_share": ".4g", "standard_error": ".3g", "anomaly": "z.4f", "observed_share": ".4g"}
_FREE_TEXT = "name", "file"
_LOSSY = re.compile(r"0\d+|\d{12,}|\d*\.\d*0|\d+[eE][-+]?\d+|\d{1,4}([-/:]\d{1,4}){1,2}")
_OTHER_FORMATS = (".tif", ".tiff", ".json", ".geojson", ".shp", ".gpkg", ".nc", ".xls", ".ods", ".parquet")
_SHEET_ROWS = 2**20 - 1
_CELL_CHARACTERS = 2**15 - 1
_BLOCK = 50_000


def check(out: PathLike, rows: int, inputs: Iterable[object]) -> None:
    """Refuse, before any work is done, a table that could not be written."""
    check_output(out, inputs)
    if Path(out).suffix.lower() in _OTHER_FORMATS:
        raise SharpnetError(f"Cannot write {out}: zonal writes a table. Give a name that ends in .csv or .xlsx.")
    if _is_excel(out) and not find_spec("xlsxwriter"):
        raise SharpnetError(f"To write {out}, run: pip install 'sharpnet[fields]'. Or write a .csv.")
    if _is_excel(out) and rows > _SHEET_ROWS:
        raise SharpnetError(f"Cannot write {out}: {rows:,} rows do not fit in a sheet. Write a .csv.")


def write(out: PathLike, columns: Mapping[str, Array]) -> None:
    """Write the columns as an Excel workbook or a CSV file, as the ending of ``out`` says."""
    if _is_excel(out):
        _write_excel(out, columns)
        return
    texts = dict.fromkeys(text for title in _FREE_TEXT for text in columns.get(title, ()))
    if lossy := [text for text in texts if _LOSSY.fullmatch(text)]:
        warn(f"A spreadsheet would read these names in a CSV as numbers or dates: {listed(lossy)}. A .xlsx keeps them.")
    write_csv(out, list(columns), _rows(columns))


def _is_excel(out: PathLike) -> bool:
    return Path(out).suffix.lower() == ".xlsx"


def _rows(columns: Mapping[str, Array]) -> Iterator[tuple[Any, ...]]:
    """Yield the table's rows, with rounded numbers and None for gaps."""

    def cells(title: str, values: list[Any]) -> list[Any]:
        if title not in _ROUNDING:
            return values
        return [float(format(value, _ROUNDING[title])) if math.isfinite(value) else None for value in values]

    for start in range(0, len(columns["name"]), _BLOCK):
        yield from zip(
            *(cells(t, values[start : start + _BLOCK].tolist()) for t, values in columns.items()), strict=True
        )


def _write_excel(out: PathLike, columns: Mapping[str, Array]) -> None:
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    try:
        with atomic_path(out) as path, Workbook(path, {"constant_memory": True}) as book:
            sheet = book.add_worksheet("fields")
            sheet.freeze_panes(1, 0)
            sheet.set_column(0, len(columns) - 1, 16)
            sheet.add_write_handler(
                str, lambda own, row, col, text, *_: own.write_string(row, col, text[:_CELL_CHARACTERS])
            )
            sheet.write_row(0, 0, list(columns))
            for number, row in enumerate(_rows(columns), 1):
                sheet.write_row(number, 0, row)
    except FileCreateError as error:
        raise write_failure(out, str(error)) from error
