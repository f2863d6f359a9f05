"""Tables as people and spreadsheets save them. What could be read in two ways is refused, never guessed."""

import csv
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeVar

from sharpnet.errors import SharpnetError
from sharpnet.io.tables.cells import date_order, decimal_mark, parse_number, parse_time
from sharpnet.utils.zones import ZONE_IN_TITLE

__all__ = ["Row", "Table", "read_table", "read_text"]

Value = TypeVar("Value")

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100  # Lines.
_LONGEST_TITLE = 200
_TIMES = ("date", "time")  # Their titles may name a zone, and a table may have several of each.
_MISSING = frozenset(("", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"))
_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
# What spreadsheets save. Among all code pages, a table with one accent is too short to tell which is meant.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1251", "cp1253", "gb18030", "cp932", "cp949"),
)
_CELL_PER_LINE = bytes.maketrans(b",;\t\r", b"\n" * 4)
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
    name_columns: Collection[str]
    """The columns that hold names, in which ``NA`` is no gap."""
    rows: list[Row]

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def title(self, column: str) -> str:
        """Return a column's title as it was typed."""
        return self.titles[self.columns[column][0]]

    def unit(self, column: str) -> str | None:
        """Return what a column's title has in brackets, as in ``height (m)``."""
        match = _BRACKETS.search(self.title(column)) if column in self else None
        return match[1].strip() if match else None

    def cells(self, at: int) -> list[str | None]:
        """Return the cells of the column at an index, with None for a blank or a mark such as ``NA``."""
        missing = ("",) if any(at in self.columns.get(name, ()) for name in self.name_columns) else _MISSING
        return [None if row.cells[at].lower() in missing else row.cells[at] for row in self.rows]

    def lists(self, column: str) -> list[list[str]]:
        """Return each row's filled cells in a column that may be repeated."""
        found = [self.cells(at) for at in self.columns.get(column, ())]
        return [[text for cells in found if (text := cells[row])] for row in range(len(self.rows))]

    def texts(self, column: str) -> list[str | None]:
        """Read a column of text."""
        return self.cells(self.columns[column][0]) if column in self else [None] * len(self.rows)

    def numbers(self, column: str) -> list[float | None]:
        """Read a column of numbers. Its other numbers, or else the other columns', settle what ``1,250`` means."""
        if column not in self:
            return [None] * len(self.rows)

        @cache
        def find_mark() -> str | None:
            used = [at for places in self.columns.values() for at in places]
            choices = self.columns[column], used, range(len(self.titles))
            marks = (decimal_mark(row.cells[at] for row in self.rows for at in places) for places in choices)
            return next(filter(None, marks), None)

        at, dot_is_decimal = self.columns[column][0], self.delimiter != ";"
        return self._parse(at, lambda text: parse_number(text, find_mark, dot_is_decimal=dot_is_decimal))

    def times(self, at: int) -> list[datetime | None]:
        """Read the dates in the column at an index: at midnight without a time of day, and naive without a zone.

        Whether ``01/02/2020`` has the day first is settled by the column's other dates.
        """
        order = date_order(filter(None, self.cells(at)))
        return self._parse(at, lambda text: parse_time(text, order))

    def error(self, row: Row, problem: str) -> SharpnetError:
        """Return an error that names the file and a row's line."""
        return SharpnetError(f"{self.path}, line {row.line}: {problem}")

    def _parse(self, at: int, parse: Callable[[str], Value]) -> list[Value | None]:
        values, parse_once = [], cache(parse)
        for row, text in zip(self.rows, self.cells(at), strict=True):
            try:
                values.append(None if text is None else parse_once(text))
            except ValueError as error:
                raise self.error(row, f"{self.titles[at]} is '{text}', {error}") from error
        return values


def read_table(
    path: str | os.PathLike[str],
    columns: Mapping[str, Sequence[str]],
    required: Collection[str],
    repeatable: Collection[str] = (),
    name_columns: Collection[str] = (),
) -> Table:
    """Read a CSV file, whatever its encoding, delimiter, letter case, title lines, comments and blank rows.

    Args:
        path: The file.
        columns: Each column's name and its other spellings. Case, punctuation and a unit in brackets are ignored. If
            a table has several spellings of one column, the first in this order is read. Columns that are not listed
            are skipped, unless one is a slip of the keyboard away from a column that the table lacks.
        required: The columns that must be there. The header is the first line with all of them.
        repeatable: The columns that may come several times, bare or numbered.
        name_columns: The columns that hold names. There, ``NA`` is no gap and ``# 1`` begins no comment.
    """
    path, repeatable = Path(path).expanduser(), {*repeatable, *_TIMES}
    lines = io.StringIO(read_text(path).replace("\u200b", "")).readlines()
    spellings = {_key(spelling): name for name, others in columns.items() for spelling in (name, *others)}

    @cache
    def spelling_of(title: str) -> str | None:
        if len(title) > _LONGEST_TITLE:
            return None
        bare = _BRACKETS.sub("", title)
        numbered, zoneless = _key(bare).rstrip("0123456789"), _key(ZONE_IN_TITLE.sub("", bare.replace("_", " ")))
        choices = (_key(title), columns), (_key(bare), columns), (numbered, repeatable), (zoneless, _TIMES)
        return next((key for key, allowed in choices if spellings.get(key) in allowed), None)

    start, delimiter, titles = _find_header(lines, lambda title: spellings.get(spelling_of(title) or ""), required)
    spelled = list(map(spelling_of, titles))
    found = _find_columns(path, titles, spelled, spellings, repeatable)
    absent = {spelling: name for spelling, name in spellings.items() if name not in found}
    _check_slips(path, [title for title, key in zip(titles, spelled, strict=True) if key is None], absent)
    if missing := [name for name in required if name not in found]:
        seen = ", ".join(f"'{title[:40]}'" for title in titles[:12] if title)
        raise SharpnetError(
            f"{path} has no column named {' or '.join(map(repr, missing))} (the likeliest header has {seen}). "
            "Name the columns in a first row, separated by commas, semicolons or tabs."
        )
    table = Table(path, delimiter, titles, found, name_columns, [])
    for row in _records(table, lines, start + 1):
        if any(row.cells[len(titles) :]):
            raise table.error(
                row,
                f"it has {len(row.cells)} cells, but the header has {len(titles)}. "
                f"Put quotes around a value that holds {delimiter!r}.",
            )
        row.cells.extend([""] * (len(titles) - len(row.cells)))
        if row.cells[: len(titles)] != titles:  # Joined files repeat their header.
            table.rows.append(row)
    if not table.rows:
        raise SharpnetError(f"{path} has a header but no rows. Add a row under it.")
    return table


def read_text(path: Path) -> str:
    """Return a file's text with plain line ends, in the encoding that chardet finds."""
    import chardet

    try:
        data = path.read_bytes()
    except OSError as error:
        raise SharpnetError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    if data.startswith(_SPREADSHEETS):
        raise SharpnetError(f"{path} is a spreadsheet or an archive, not text. Save the table as CSV.")
    names = _without_numbers(data)
    encoding = chardet.detect(names, max_bytes=len(names) + 1, include_encodings=_ENCODINGS)["encoding"]
    text = data.decode(encoding or "utf-8", errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text or ("\ufffd" in text and "\ufffd".encode() not in data):
        raise SharpnetError(f"{path} is not a text file in a known encoding. Save it in UTF-8.")
    if not text.strip():
        raise SharpnetError(f"{path} is empty. Fill it in, or give another file.")
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text


def _without_numbers(data: bytes) -> bytes:
    """Return a table's first two cells and, once each, those beyond ASCII, which numbers and repeats would drown."""
    if 0 in data:  # Characters of two or four bytes would be cut apart.
        return data
    cells = list(dict.fromkeys(data.translate(_CELL_PER_LINE).split(b"\n")))
    return b"\n".join([*cells[:2], *(cell for cell in cells[2:] if not cell.isascii()), b""])


def _key(title: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", title).casefold()))


def _find_header(
    lines: list[str], recognise: Callable[[str], str | None], required: Collection[str]
) -> tuple[int, str, list[str]]:
    """The index, delimiter and cells of the line that is most like the header."""
    candidates = []
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS if line.strip() else ():
            cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
            titles = list(map(str.strip, cells))
            names = set(filter(None, map(recognise, titles)))
            rank = names >= set(required), len(names), len(titles) > 1, not line.startswith("#"), -index, len(titles)
            candidates.append((rank, (index, delimiter, titles)))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else (0, ",", [])


def _find_columns(
    path: Path, titles: list[str], spelled: list[str | None], spellings: dict[str, str], repeatable: Collection[str]
) -> dict[str, list[int]]:
    """Return where each column is. ``spelled`` holds each title's key in ``spellings``, or None."""
    found: dict[str, list[int]] = {}
    for spelling, name in spellings.items():
        places = [at for at, key in enumerate(spelled) if key == spelling]
        if places and name in repeatable:
            found[name] = sorted(found.get(name, []) + places)
        elif places and name not in found:
            found[name] = places
    for name, places in found.items():
        if len(places) > 1 and name not in repeatable:
            first, second = (titles[at] for at in places[:2])
            raise SharpnetError(f"{path} has two columns for {name}: '{first}' and '{second}'. Remove or rename one.")
    return found


def _check_slips(path: Path, unknown_titles: list[str], absent: dict[str, str]) -> None:
    """Refuse a title that is a mistyped spelling of an absent column, whose values would be lost in silence."""
    for title in unknown_titles:
        key = _key(_BRACKETS.sub("", title))
        for spelling, name in absent.items():
            if _is_slip(key, spelling):
                raise SharpnetError(
                    f"{path} has the unknown column '{title}'. Did you mean '{name}'? "
                    "If not, give it a name that is less alike."
                )


def _is_slip(typed: str, word: str) -> bool:
    """Tell whether ``typed`` is ``word`` with one letter dropped or moved or, in a long word, added or changed.

    >>> _is_slip("giudes", "guides"), _is_slip("tile", "time"), _is_slip("cloud", "cloudy")
    (True, False, False)
    """
    if len(word) < 4 or abs(len(typed) - len(word)) > 1 or word.startswith(typed):
        return False
    if (len(word) < 8 and Counter(typed) - Counter(word)) or re.findall(r"\d", typed) != re.findall(r"\d", word):
        return False
    ours, theirs = ({text[:at] + text[at + 1 :] for at in range(len(text) + 1)} for text in (typed, word))
    return bool(ours & theirs)


def _records(table: Table, lines: list[str], start: int) -> Iterator[Row]:
    """Yield the rows after the header that are neither blank nor comments."""
    # Blanks between a closing quote and the delimiter are the one slip that the strict reader must forgive.
    text = re.sub(rf'" +(?={re.escape(table.delimiter)}|$)', '"', "".join(lines[start:]), flags=re.MULTILINE)
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # A note may hold a whole footprint.
    reader = csv.reader(io.StringIO(text), delimiter=table.delimiter, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for record in reader:
            cells = list(map(str.strip, record))
            if any(cells) and not _is_comment(table, lines[line - 1], cells):
                yield Row(line, cells)
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise table.error(Row(line, []), f"a quote is misplaced or not closed ({error}). Correct it.") from error


def _is_comment(table: Table, line: str, cells: list[str]) -> bool:
    """Tell a comment from a row whose first cell is a name with a #, such as ``#7``, ``# 1`` or one in quotes."""
    if not cells[0].startswith("#"):
        return False
    if not any(cells[1:]):
        return True
    named = any(0 in table.columns.get(name, ()) for name in table.name_columns) and len(cells) >= len(table.titles)
    return cells[0][1:2] in "# " and not (named and (line.startswith('"') or re.match(r"#+ *\d", cells[0])))
