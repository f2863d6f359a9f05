"""Tables as people and spreadsheets save them. What could be read in two ways is refused, never guessed."""

import csv
import difflib
import io
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, TypeVar

from sharpnet.errors import SharpnetError
from sharpnet.io.tables.cells import date_order, decimal_mark, parse_number, parse_time

__all__ = ["Row", "Table", "read_table"]

Value = TypeVar("Value")

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100  # Lines.
_MISSING = frozenset(("", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"))
_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
# What spreadsheets save. Among all code pages, a table with one accent is too short to tell which is meant.
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_CODE_PAGES = ("cp1252", "cp1251", "cp1253", "gb18030", "cp932", "cp949")
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """A table's rows. Columns are read as one entry per row, with None for a blank cell or an absent column."""

    path: Path
    delimiter: str
    titles: list[str]
    """The header, as it was typed."""
    columns: dict[str, list[int]]
    """Where each recognised column is."""
    rows: list[Row]

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def unit(self, column: str) -> str | None:
        """What a column's title has in brackets, as in ``height (m)``."""
        match = _BRACKETS.search(self.titles[self.columns[column][0]]) if column in self else None
        return match[1].strip() if match else None

    def lists(self, column: str) -> list[list[str]]:
        """The filled cells of a column that may be repeated."""
        places = self.columns.get(column, [])
        return [[row.cells[at] for at in places if row.cells[at].lower() not in _MISSING] for row in self.rows]

    def texts(self, column: str) -> list[str | None]:
        return [cells[0] if cells else None for cells in self.lists(column)]

    def numbers(self, column: str) -> list[float | None]:
        """Read a column of numbers. The column's other numbers, or else the table's, settle what ``1,250`` means."""
        everything = (cell for row in self.rows for cell in row.cells)
        mark = decimal_mark(filter(None, self.texts(column))) or decimal_mark(everything)
        return self._parse(column, lambda text: parse_number(text, mark, dot_is_decimal=self.delimiter != ";"))

    def times(self, column: str) -> list[datetime | None]:
        """Read dates, at midnight unless they have a time of day, and naive unless they state an offset from UTC.

        Whether ``01/02/2020`` has the day first is settled by the column's other dates.
        """
        order = date_order(filter(None, self.texts(column)))
        return self._parse(column, lambda text: parse_time(text, order))

    def error(self, row: Row, problem: str) -> SharpnetError:
        return SharpnetError(f"{self.path}, line {row.line}: {problem}")

    def _parse(self, column: str, parse: Callable[[str], Value]) -> list[Value | None]:
        values = []
        for row, text in zip(self.rows, self.texts(column), strict=True):
            try:
                values.append(None if text is None else parse(text))
            except ValueError as error:
                raise self.error(row, f"{self.titles[self.columns[column][0]]} is '{text}', {error}") from error
        return values


def read_table(
    path: str | os.PathLike[str],
    columns: Mapping[str, Sequence[str]],
    required: Collection[str],
    repeatable: Collection[str] = (),
) -> Table:
    """Read a CSV file, whatever its encoding, delimiter, letter case, title lines, comments and blank rows.

    Args:
        path: The file.
        columns: Each column's name and its other spellings. Case, punctuation and a unit in brackets are ignored.
            Columns that are not listed are skipped, unless one looks like a misspelling.
        required: The columns that must be there. The header is the first line with all of them.
        repeatable: The columns that may come several times, bare or numbered.
    """
    path = Path(path).expanduser()
    text = read_text(path)
    spellings = {_key(spelling): name for name, others in columns.items() for spelling in (name, *others)}

    def recognise(title: str) -> str | None:
        key = _key(_BRACKETS.sub("", title))
        numbered = spellings.get(key.rstrip("0123456789"))
        return spellings.get(_key(title)) or spellings.get(key) or (numbered if numbered in repeatable else None)

    lines = re.split(r"(?<=\n)", text)
    start, delimiter, titles = _find_header(lines, recognise, required)
    found: dict[str, list[int]] = {}
    for at, title in enumerate(titles):
        if name := recognise(title):
            found.setdefault(name, []).append(at)
    _check_header(path, titles, found, spellings, required, repeatable)
    table = Table(path, delimiter, titles, found, [])
    for row in _records(table, lines, start + 1):
        if any(row.cells[len(titles) :]):
            raise table.error(
                row,
                f"it has {len(row.cells)} cells, but the header has {len(titles)}. "
                f"Put quotes around a value that holds {delimiter!r}.",
            )
        cells = (row.cells + [""] * len(titles))[: len(titles)]
        if cells != titles:  # Joined files repeat their header.
            table.rows.append(Row(row.line, cells))
    if not table.rows:
        raise SharpnetError(f"{path} has a header but no rows. Add a row under it.")
    return table


def read_text(path: Path) -> str:
    """Return a file's text with plain line ends, whatever its encoding."""
    import chardet

    try:
        data = path.read_bytes()
    except OSError as error:
        raise SharpnetError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    if data.startswith(_SPREADSHEETS):
        raise SharpnetError(f"{path} is a spreadsheet or an archive, not text. Save the table as CSV.")
    # Numbers and repeated lines say nothing of the encoding, and in a long series they mislead the detector.
    words = b"\n".join(dict.fromkeys(re.sub(rb"[-\d.:]{2,}", b"", data).split(b"\n")))
    found = chardet.detect(words, max_bytes=len(data) + 1, include_encodings=_UNICODE + _CODE_PAGES)
    encoding = found["encoding"] if found["confidence"] > 0.02 else "cp1252"  # A lone accent proves little.
    text = data.decode(encoding or "utf-8", errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text or ("\ufffd" in text and "\ufffd".encode() not in data):
        raise SharpnetError(f"{path} is not a text file in a known encoding. Save the table as CSV in UTF-8.")
    if not text.strip():
        raise SharpnetError(f"{path} is empty. Give a table with a header and at least one row.")
    return re.sub(r"\r*\n|\r", "\n", text)


def _key(title: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", title).casefold()))


def _clean(cells: list[str]) -> list[str]:
    return [cell.replace("\u200b", "").strip() for cell in cells]


def _find_header(
    lines: list[str], recognise: Callable[[str], str | None], required: Collection[str]
) -> tuple[int, str, list[str]]:
    """The index, delimiter and cells of the line that is most like the header."""
    candidates = []
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS if line.strip() else ():
            titles = _clean(next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True)))
            names = set(filter(None, map(recognise, titles)))
            rank = names >= set(required), len(names), len(titles) > 1, not line.startswith("#"), -index, len(titles)
            candidates.append((rank, (index, delimiter, titles)))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else (0, ",", [])


def _check_header(
    path: Path,
    titles: list[str],
    found: dict[str, list[int]],
    spellings: dict[str, str],
    required: Collection[str],
    repeatable: Collection[str],
) -> None:
    for name, places in found.items():
        if len(places) > 1 and name not in repeatable:
            first, second = (titles[at] for at in places[:2])
            raise SharpnetError(f"{path} has two columns for {name}: '{first}' and '{second}'. Remove or rename one.")
    unused = [spelling for spelling, name in spellings.items() if name not in found or name in repeatable]
    used = {at for places in found.values() for at in places}
    for at, title in enumerate(titles):
        if at not in used and "/" not in title and (close := difflib.get_close_matches(_key(title), unused, 1, 0.75)):
            raise SharpnetError(
                f"{path} has the unknown column '{title}'. Did you mean '{spellings[close[0]]}'? "
                "If not, give it a name that is less alike."
            )
    if missing := [name for name in required if name not in found]:
        seen = ", ".join(f"'{title[:40]}'" for title in titles[:12] if title)
        raise SharpnetError(
            f"{path} has no column named {' or '.join(map(repr, missing))} (the likeliest header has {seen}). "
            "Name the columns in a first row, separated by commas, semicolons or tabs."
        )


def _records(table: Table, lines: list[str], start: int) -> Iterator[Row]:
    """The rows after the header that are neither blank nor comments."""
    # Blanks between a closing quote and the delimiter are the one slip that the strict reader must forgive.
    text = re.sub(rf'" +(?={re.escape(table.delimiter)}|$)', '"', "".join(lines[start:]), flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=table.delimiter, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for record in reader:
            cells = _clean(record)
            comment = bool(cells) and cells[0].startswith("#") and (cells[0][1:2] in "# " or not any(cells[1:]))
            if any(cells) and not comment:
                yield Row(line, cells)
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise table.error(Row(line, []), f"a quote is misplaced or not closed ({error}). Correct it.") from error
