"""Numbers and dates as they are typed in a table's cells.

A `ValueError` from here continues the sentence "COLUMN is 'TEXT', ...".
"""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, time

_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{}\d{{3}})+"
_CLOCK = re.compile(
    r"(?:T|,? +|_)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? *(?:([AP])\.?M\.?)? *(Z|UTC|GMT)? *([+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.IGNORECASE)
_WRITE_ISO = "Write dates as YYYY-MM-DD."


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark that some numbers prove, if they agree."""
    marks = {mark for text in texts if len(readings := _readings(text)) == 1 for mark in readings if mark in text}
    return marks.pop() if len(marks) == 1 else None


def parse_number(text: str, mark: str | None, *, dot_is_decimal: bool) -> float:
    """``mark`` decides a number such as 1,250. Without it, ``dot_is_decimal`` lets 1.250 pass."""
    readings = _readings(text)
    if not readings:
        raise ValueError("which is not a number. Write digits alone, with no unit.")
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if mark is None and not (dot_is_decimal and "." in text):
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
    """``"day"`` or ``"month"`` if some dates prove which comes first, and ``"mixed"`` if they disagree."""
    orders = set()
    for text in texts:
        if (match := _YEAR_LAST.fullmatch(_CLOCK.sub("", text))) and min(int(match[1]), int(match[3])) <= 12:
            orders |= {order for order, at in (("day", 1), ("month", 3)) if 12 < int(match[at]) <= 31}
    return "mixed" if len(orders) > 1 else next(iter(orders), None)


def parse_time(text: str, order: str | None) -> datetime:
    """A date, with or without a time of day. ``order`` is from `date_order`."""
    text = _WEEKDAY.sub("", " ".join(text.removeprefix("'").split()))
    if re.match(r"(19|20)\d\d(-\d\d-\d\d|\d{4})(T|$)", text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    clock = _CLOCK.search(text)
    year, month, day = _date(text[: clock.start()] if clock else text, order)
    try:
        midnight = datetime(year, month, day)
        return datetime.combine(midnight, _clock(clock)) if clock else midnight
    except ValueError as error:
        raise ValueError(f"which is not in the calendar ({error}). {_WRITE_ISO}") from error


def _date(text: str, order: str | None) -> tuple[int, int, int]:
    if match := re.fullmatch(r"(\d{4})([-/._ ])(\d\d?)\2(\d\d?)", text) or re.fullmatch(
        r"((?:19|20)\d\d)()(\d\d)(\d\d)", text
    ):
        return int(match[1]), int(match[3]), int(match[4])
    if match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[3])
        if len(match[4]) == 2:
            raise ValueError(f"whose year has only two digits, so its order is ambiguous. {_WRITE_ISO}")
        if order == "mixed":
            raise ValueError(f"but the column has dates with the day first and with the month first. {_WRITE_ISO}")
        if order is None and first != second and match[2] != ".":  # Those who write dots put the day first.
            raise ValueError(f"which may have the day or the month first. {_WRITE_ISO}")
        return (int(match[4]), first, second) if order == "month" else (int(match[4]), second, first)
    if match := re.fullmatch(r"((?:19|20)\d\d)-?(\d{3})", text):
        with suppress(ValueError):
            moment = datetime.strptime(match[1] + match[2], "%Y%j")
            if moment.year == int(match[1]):
                return moment.year, moment.month, moment.day
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        raise ValueError(f"which looks like a spreadsheet's count of days. Format the column as dates. {_WRITE_ISO}")
    return _spelt_date(text)


def _spelt_date(text: str) -> tuple[int, int, int]:
    """A date with the month's English name, such as 31 Jul 2020, July 31st, 2020 or 31-Jul-20."""
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    months = [at for part in parts for at, name in enumerate(_MONTHS, 1) if len(part) > 2 and name.startswith(part)]
    numbers = [part for part in parts if part.isdigit()]
    if len(parts) != 3 or len(months) != 1 or len(numbers) != 2 or max(map(len, numbers)) not in (2, 4):
        raise ValueError(f"which is not a date. {_WRITE_ISO}")
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    return century + int(year), months[0], int(day)


def _clock(match: re.Match[str]) -> time:
    hour, minute, second, fraction, half, utc, offset = match.groups()
    if half and not 1 <= int(hour) <= 12:
        raise ValueError("hour must be in 1..12")
    hours = int(hour) % 12 + 12 * (half.upper() == "P") if half else int(hour)
    return time.fromisoformat(f"{hours:02}:{minute}:{second or '00'}.{fraction or 0}{offset or ('Z' if utc else '')}")
