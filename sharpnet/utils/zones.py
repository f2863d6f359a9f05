"""Time zones as people spell them: offsets, abbreviations and the names of the tz database."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

# Hours east of Greenwich. CST, IST, BST and AST are left out, since each is in wide use for several zones.
_ABBREVIATED = {
    -10: "HST", -9: "AKST", -8: "PST AKDT", -7: "MST PDT", -6: "MDT", -5: "EST CDT", -4: "EDT", -3: "BRT", 0: "WET",
    1: "CET MEZ WEST WAT", 2: "CEST MESZ EET CAT SAST", 3: "EEST EAT MSK", 8: "AWST HKT SGT", 9: "JST KST",
    9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT",
}  # fmt: skip
_HOURS = {word: hours for hours, words in _ABBREVIATED.items() for word in words.split()}
_UTC = r"\b(?:UTC|GMT|UT|Z|Zulu)"
_SIZE = r"(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d)|[.,](?P<fraction>\d+))?"
_OFFSETS = (rf"{_UTC} *(?P<sign>[+-]) *{_SIZE}(?!\d)", rf"(?<![\w/])(?P<sign>[+-]){_SIZE}(?= *h? *(?:$|[()\[\]]))")
_PLACE = re.compile(r"[a-z]+(?:/[a-z][\w+-]*)+", re.IGNORECASE)
_PLAIN_UTC = re.compile(rf"{_UTC}\b(?! *(?:[+-]|\d+\b|plus|minus))", re.IGNORECASE)
_AFTER_CLOCK = re.compile(r"(.*?\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?: *[AP]\.?M\b\.?)?) *(.*)", re.IGNORECASE)

ZONE_IN_TITLE = re.compile(rf"(?:{_UTC}|\b(?:{'|'.join(_HOURS)}|[ABCI]ST|local|solar))\b.*?(?=\btime\b|$)", re.I)
"""What a column's title may say of its zone outside brackets, as in ``time UTC+2`` or ``local time``."""


@lru_cache(256)
def find_zone(text: str) -> tzinfo | None:
    """Return the zone that a text names, or None if it names none or an ambiguous one.

    >>> for text in "time (UTC-7)", "time_cest", "america/denver", "CST", "local time":
    ...     print(find_zone(text))
    UTC-07:00
    UTC+02:00
    America/Denver
    None
    None
    """
    for match in _PLACE.finditer(text):
        if name := _database_names().get(match[0].lower()):
            return ZoneInfo(name)
    text = re.sub("[−–]", "-", text).replace("_", " ")
    for pattern in _OFFSETS:
        if offset := re.search(pattern, text, re.IGNORECASE):
            hours = float(f"{offset['hours']}.{offset['fraction'] or 0}") + int(offset["minutes"] or 0) / 60
            return timezone(timedelta(hours=-hours if offset["sign"] == "-" else hours)) if hours <= 14 else None
    for word in re.findall("[A-Z]+", text.upper()):
        if word in _HOURS:
            return timezone(timedelta(hours=_HOURS[word]))
    return UTC if _PLAIN_UTC.search(text) and "local" not in text.lower() else None


def split_zone(text: str) -> tuple[str, tzinfo | None]:
    """Return a time without the zone that follows its clock, and that zone, or None if there is none.

    Raises:
        ValueError: If the clock is followed by something else.

    >>> split_zone("2020-06-01 10:30 UTC")
    ('2020-06-01 10:30', datetime.timezone.utc)
    """
    match = _AFTER_CLOCK.fullmatch(text)
    if not match or not match[2] or re.search(r"[+-]\d\d:\d\d$", match[1]):  # The colon of T1030+02:00 is no clock's.
        return text, None
    if (zone := find_zone(match[2])) is None:
        raise ValueError(f"whose zone '{match[2]}' is unknown or ambiguous. Write it like YYYY-MM-DD 10:45-06:00.")
    return match[1], zone


@cache
def _database_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}
