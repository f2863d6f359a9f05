"""Write CSV files that spreadsheets open correctly and never run as formulas."""

import csv
import io
import math
import numbers
import re
from collections.abc import Iterable, Sequence

from sharpnet.utils.atomic import atomic_path
from sharpnet.utils.paths import PathLike

_FORMULA = r"[\t\r]|\s*[=+\-@＝＋－＠]"
_LOOKS_ESCAPED = re.compile(rf"'(?:'|{_FORMULA})")
_NEEDS_ESCAPE = re.compile(rf"{_FORMULA}|{_LOOKS_ESCAPED.pattern}")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[object]], digits: int = 17) -> None:
    """Write a table as a UTF-8 CSV file, which appears whole or not at all.

    Text is quoted and numbers are not. Text that a spreadsheet would run as a formula gets an apostrophe in front,
    which `unescape` removes. A file with characters beyond ASCII starts with a byte order mark, as Excel needs.

    Args:
        path: The file to write.
        header: The names of the columns.
        rows: The cells of each row. None and NaN are left empty. Anything but a number is written as its ``str``.
        digits: The significant digits of floats. The default loses none.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "scores.csv")
    ...     write_csv(path, ["name", "rmse"], [["NA", 1.2345], ["=1+1", -2]], digits=3)
    ...     print(path.read_text(), end="")
    name,rmse
    "NA",1.23
    "'=1+1",-2
    """
    buffer = io.StringIO()
    csv.writer(buffer).writerow(map(_escape, header))
    csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC).writerows([_cell(value, digits) for value in row] for row in rows)
    text = buffer.getvalue()
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig", errors="replace"))


def unescape(cell: str) -> str:
    """Return the text of a cell as it was given to `write_csv`.

    >>> unescape("'=1+1"), unescape("'t Zand")
    ('=1+1', "'t Zand")
    """
    return cell[1:] if _LOOKS_ESCAPED.match(cell) else cell


def _escape(text: str) -> str:
    return f"'{text}" if _NEEDS_ESCAPE.match(text) else text


def _cell(value: object, digits: int) -> object:
    if isinstance(value, str):
        return _escape(value)
    if isinstance(value, float) or (isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)):
        return None if math.isnan(value) else float(f"{value:.{digits}g}")
    return value if value is None or isinstance(value, numbers.Number) else _escape(str(value))
