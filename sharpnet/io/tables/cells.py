"""Numbers and dates as they are typed in a table's cells.

A `ValueError` from here continues the sentence "COLUMN is 'TEXT', ...".
"""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import date, datetime, time

from dateutil import parser

from sharpnet.errors import SharpnetError
from sharpnet.utils.times import Acquisition
from sharpnet.utils.zones import split_zone

_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{}\d{{3}})+"
_PLAIN_NUMBER = re.compile(r"-?(?:\d{1,15}(?:\.(?:\d\d?|\d{4,}))?|0\.\d+)")  # It cannot be read in two ways.
_CLOCK = re.compile(r"(?:T|,? +|_)(\d\d?:\d\d.*)$", re.IGNORECASE)
_ISO = re.compile(r"(19|20)\d\d(-\d\d-\d\d|\d{4})(T|$| \d\d:)")
_YEAR_FIRST = re.compile(r"\d{4}([-/._ ])\d\d?\1\d\d?|(19|20)\d{6}")
_MONTH_NAMED = re.compile(r"(?=.*[a-z]{3})\D*(\d{4}|[0-2]?\d|3[01])\D+\d{1,4}\D*", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.IGNORECASE)
_WRITE_ISO = "Write dates as YYYY-MM-DD."


def decimal_mark(texts: Iterable[str]) -> str | None:
    """Return the decimal mark that the unambiguous numbers use, if they all use the same."""
    marked = {text for text in texts if "." in text or "," in text}
    marks = {mark for text in marked if len(readings := _readings(text)) == 1 for mark in readings if mark in text}
    return marks.pop() if len(marks) == 1 else None


def parse_number(text: str, find_mark: Callable[[], str | None], *, dot_is_decimal: bool) -> float:
    """Read a number. ``find_mark`` gives the decimal mark for one like 1,250. Else ``dot_is_decimal`` passes 1.250."""
    if _PLAIN_NUMBER.fullmatch(text):
        return float(text)
    readings = _readings(text)
    if not readings:
        raise ValueError("which is not a number. Write digits alone, with no unit.")
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if (mark := find_mark()) is None and not (dot_is_decimal and "." in text):
        low, high = sorted(readings.values(), key=abs)
        raise ValueError(f"which may be {low:g} or {high:g}. Write {high:g}, or add a 0 after the decimals.")
    return readings[mark or "."]


def _readings(text: str) -> dict[str, float]:
    """The value under each decimal mark that makes sense of the text."""
    text, readings = text.replace("−", "-").removeprefix("'"), {}
    for mark, other in (".", ","), (",", "."):
        group = rf"[{other}\s'’]"
        whole = rf"(?:{_GROUPED.format(group)}|[+-]?\d*)"
        if re.fullmatch(rf"(?=.*\d){whole}(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?", text):
            with suppress(ValueError):
                readings[mark] = float(re.sub(group, "", text).replace(mark, "."))
    return {mark: value for mark, value in readings.items() if math.isfinite(value)}


def date_order(texts: Iterable[str]) -> str | None:
    """Tell whether the dates put the ``"day"`` or the ``"month"`` first, are ``"mixed"``, or do not show (None)."""
    orders = set()
    for text in texts:
        if (match := _YEAR_LAST.fullmatch(_CLOCK.sub("", text))) and min(int(match[1]), int(match[3])) <= 12:
            orders |= {order for order, at in (("day", 1), ("month", 3)) if 12 < int(match[at]) <= 31}
    return "mixed" if len(orders) > 1 else next(iter(orders), None)


def has_clock(text: str) -> bool:
    """Tell whether a date is followed by a time of day."""
    return bool(_CLOCK.search(text) or re.search(r"\dT\d\d", text))


def parse_time(text: str, order: str | None) -> datetime:
    """Read a date, with or without a time of day and a zone. ``order`` is from `date_order`."""
    text, zone = split_zone(_WEEKDAY.sub("", " ".join(text.removeprefix("'").split())))
    if _ISO.match(text):
        with suppress(ValueError):
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=zone or moment.tzinfo)
    clock = _CLOCK.search(text)
    day = _parse_date(text[: clock.start()] if clock else text, order or date_order([text]))
    return _parse(clock[1], default=day).replace(tzinfo=zone) if clock else day


def parse_acquisition(text: str) -> Acquisition:
    """Read a date, or a time with its zone. Midnight with no zone is a date, as spreadsheets write one.

    >>> print(parse_acquisition("1 June 2020 12:30 CEST"), parse_acquisition("2020-06-01 00:00"))
    2020-06-01T10:30:00Z 2020-06-01
    """
    moment = parse_time(text, None)
    if moment.tzinfo is None and moment.time() != time():
        raise ValueError("which has no zone. Add Z for UTC, or an offset such as +02:00.")
    return Acquisition.of(moment if moment.tzinfo else moment.date())


def parse_day(given: str | date, option: str) -> date:
    """Read the day that an option such as ``--start`` names, and refuse one that is unclear.

    >>> print(parse_day("1 May 2024", "--start"))
    2024-05-01
    """
    if isinstance(given, date):
        return given.date() if isinstance(given, datetime) else given
    try:
        return parse_acquisition(str(given).strip()).day
    except ValueError as error:
        raise SharpnetError(f"{option} is {given!r}, which is no clear date. Write it like 2024-05-01.") from error


def _parse_date(text: str, order: str | None) -> datetime:
    """Read a date alone. dateutil guesses where a date is ambiguous or incomplete, so those are refused first."""
    if match := _YEAR_LAST.fullmatch(text):
        if len(match[4]) == 2:
            raise ValueError(f"whose year has only two digits, so its order is ambiguous. {_WRITE_ISO}")
        if order == "mixed":
            raise ValueError(f"but the column has dates with the day first and with the month first. {_WRITE_ISO}")
        if order is None and int(match[1]) != int(match[3]) and match[2] != ".":  # With dots, the day comes first.
            raise ValueError(f"which may have the day or the month first. {_WRITE_ISO}")
        return _parse("/".join(match.group(1, 3, 4)), dayfirst=order != "month")
    if re.fullmatch(r"(19|20)\d\d-?\d{3}", text):  # A day of the year.
        with suppress(ValueError):
            return parser.isoparse(text)
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        raise ValueError(f"which looks like a spreadsheet's count of days. Format the column as dates. {_WRITE_ISO}")
    if _YEAR_FIRST.fullmatch(text) or _MONTH_NAMED.fullmatch(text):
        words = re.sub(r"[\W_]+", " ", text)
        first, second = (_parse(words, default=datetime(year, month, month)) for year, month in ((2000, 1), (2004, 3)))
        if first == second:  # Nothing came from the defaults.
            return first
    raise ValueError(f"which is not a date. {_WRITE_ISO}")


def _parse(text: str, default: datetime | None = None, dayfirst: bool = False) -> datetime:
    try:
        return parser.parse(text, default=default, dayfirst=dayfirst)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"which is not in the calendar. {_WRITE_ISO}") from error
