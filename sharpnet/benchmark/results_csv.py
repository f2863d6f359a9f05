"""results.csv: one row for each scene, factor and method."""

import csv
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from sharpnet.errors import SharpnetError
from sharpnet.utils.atomic import atomic_path

Row = dict[str, Any]

FORMAT = 1
TEXTS = ("scene", "place", "method", "status", "reason", "unit")
COLUMNS = (
    *("scene", "place", "factor", "method", "status", "rmse", "ratio", "mae", "bias", "cc", "r2", "psnr", "ssim"),
    *("uiqi", "ergas", "sm", "spectral", "hot_bias", "cold_bias", "conservation", "filled", "pixels", "seconds"),
    *("peak_mb", "unit", "reason", "format"),
)
_NEEDED = ("scene", "place", "factor", "method", "status", "rmse", "ratio")
# A spreadsheet would run a cell that starts with one of these. An apostrophe before it keeps it text.
_ACTIVE = ("=", "+", "-", "@", "\t", "\r", "'")


def write_results(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", errors="replace", newline="") as file:
        csv.writer(file).writerow(COLUMNS)
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([_cell({**row, "format": FORMAT}.get(name)) for name in COLUMNS] for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_ACTIVE) else value
    if isinstance(value, float):
        return "" if math.isnan(value) else float(f"{value:.7g}")
    return value


def read_results(path: str | os.PathLike[str]) -> list[Row]:
    """The rows of a results.csv. An empty number is NaN."""
    remedy = "Give a results.csv as 'sharpnet benchmark' wrote it."
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            header, *lines = [line for line in csv.reader(file) if "".join(line).strip()] or [[]]
    except (OSError, UnicodeError, csv.Error) as error:
        raise SharpnetError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. {remedy}") from error
    if missing := [name for name in _NEEDED if name not in header]:
        raise SharpnetError(f"{path} has no column '{missing[0]}' in a first line split by commas. {remedy}")
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            row = {name: _parse(name, text) for name, text in zip(header, line, strict=True)}
        except ValueError as error:
            raise SharpnetError(f"Row {number} of {path} does not fit its columns ({error}). {remedy}") from error
        if row.get("format", FORMAT) > FORMAT:
            raise SharpnetError(f"{path} has format {row['format']:g}, from a newer sharpnet. Upgrade to read it.")
        if row["status"] not in ("ok", "skipped", "failed"):
            raise SharpnetError(f"Row {number} of {path} has the unknown status '{row['status']}'. {remedy}")
        rows.append(row)
    return rows


def _parse(name: str, text: str) -> Any:
    if name in TEXTS or name not in COLUMNS:
        return text.removeprefix("'")
    return float(text) if text else math.nan
