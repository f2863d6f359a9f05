"""Write and read results.csv, which has one row for each scene, factor and method."""

import csv
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from sharpnet.errors import SharpnetError
from sharpnet.io.tables.write import unescape, write_csv

Row = dict[str, Any]

FORMAT = 1
TEXTS = ("scene", "place", "method", "status", "reason", "unit", "preset", "week")
COLUMNS = (
    *("scene", "place", "factor", "method", "status", "rmse", "ratio", "mae", "bias", "cc", "r2", "psnr", "ssim"),
    *("uiqi", "ergas", "sm", "spectral", "hot_bias", "cold_bias", "conservation", "filled", "pixels", "seconds"),
    *("peak_mb", "unit", "reason", "preset", "week", "format"),
)
_NEEDED = ("scene", "place", "factor", "method", "status", "rmse", "ratio")


def method_title(row: Mapping[str, Any]) -> str:
    """Return a row's method as tables and figures show it, with its preset.

    >>> method_title({"method": "atprk", "preset": "tuned"}), method_title({"method": "atprk:paper", "preset": "paper"})
    ('atprk (tuned)', 'atprk (paper)')
    """
    preset = row.get("preset")
    return f"{row['method'].removesuffix(f':{preset}')} ({preset})" if preset else row["method"]


def write_results(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write the rows to a results.csv, with seven significant digits."""
    write_csv(path, COLUMNS, (map({**row, "format": FORMAT}.get, COLUMNS) for row in rows), digits=7)


def read_results(path: str | os.PathLike[str]) -> list[Row]:
    """Read the results.csv of a benchmark.

    Args:
        path: The file, as `run` wrote it.

    Returns:
        A dict for each row. Numbers are floats, and an empty one is NaN.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_results(Path(folder, "results.csv"), [{"scene": "=1+1", "status": "ok", "rmse": 0.5}])
        ...     (row,) = read_results(Path(folder, "results.csv"))
        >>> row["scene"], row["rmse"], row["ssim"]
        ('=1+1', 0.5, nan)
    """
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
        return unescape(text)
    return float(text) if text else math.nan
