"""Acquisition times, from tags and product file names."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime

_TAGS = (
    ("acquisition_time", None),
    ("date_acquired", "scene_center_time"),
    ("acquisition_date", "scene_center_time"),
    ("time_coverage_start", None),
    ("rangebeginningdate", "rangebeginningtime"),
    ("sensing_time", None),
    ("product_start_time", None),
    ("start_time", None),
)
# The first pattern that matches wins. Names hold processing times too, so each is tied to its product.
_NAMES = (
    (r"L[COTEM]0\d_L[12]\w\w_\d{6}_(\d{8})_", "%Y%m%d"),
    (r"L[COTE]0\d_\d{6}_(\d{8})", "%Y%m%d"),
    (r"^L[COTEM]\d{7}(\d{7})(?!\d)", "%Y%j"),
    (r"\.A(\d{7}\.\d{4})\.", "%Y%j.%H%M"),
    (r"\.A(\d{7})[._]", "%Y%j"),
    (r"_doy(\d{13})_", "%Y%j%H%M%S"),
    (r"_doy(\d{7})_", "%Y%j"),
    (r"AST_\w+?_00\d(\d{14})_", "%m%d%Y%H%M%S"),
    (r"ABI-L.*_s(\d{13})\d_", "%Y%j%H%M%S"),
    (r"HLS\..*\.(\d{7}T\d{6})\.", "%Y%jT%H%M%S"),
    (r"(?:^ECO|^S[23][A-D]_|^T\d\d[A-Z]{3}).*?_(\d{8}T\d{6})", "%Y%m%dT%H%M%S"),
    (r"^S2[A-D]_\d\d?[A-Z]{3}_(\d{8})_", "%Y%m%d"),
    (r"LSASAF.*_(\d{12})(?!\d)", "%Y%m%d%H%M"),
)
PLAIN_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)(?:T(\d\d)[-:]?(\d\d)(?:[-:]?(\d\d))?)?(?!\d)")
_MODIS_COMPOSITE = re.compile(r"(M[OYC]D|VNP)\d\d[A-Z]", re.IGNORECASE)


def acquisition_time(tags: Mapping[str, str], filename: str) -> str | None:
    """ISO 8601 in UTC, or a bare date when the time of day is not known."""
    found = [*_from_tags(tags, filename), *_from_name(filename)]
    if not found:
        return None
    return next((time for time in found if "T" in time and time[:10] == found[0][:10]), found[0])


def time_in_names(*names: str) -> str | None:
    """A date as people put it in the name of a file or its folder: 2020-06-01, 20200601 or 20200601T1030."""
    for match in (match for name in names for match in PLAIN_DATE.finditer(name)):
        year, _, *rest = match.groups()
        with suppress(ValueError):
            month, day, hour, minute, second = (int(part or 0) for part in rest)
            moment = datetime(int(year), month, day, hour, minute, second)
            return moment.strftime("%Y-%m-%dT%H:%M:%SZ" if match[5] else "%Y-%m-%d")
    return None


def clock_hours(time: str | None) -> float | None:
    """Hours after midnight, or None for a bare date."""
    if not time or "T" not in time:
        return None
    moment = datetime.fromisoformat(time)
    return moment.hour + moment.minute / 60 + moment.second / 3600


def epoch_seconds(time: str) -> int:
    """Since 1970 began, in UTC. A bare date stands for its start."""
    moment = datetime.fromisoformat(time)
    return round((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp())


def days_between(first: str, second: str) -> int:
    return abs((date.fromisoformat(first[:10]) - date.fromisoformat(second[:10])).days)


def _from_tags(tags: Mapping[str, str], filename: str) -> Iterator[str]:
    known = {key.lower().removeprefix("nc_global#"): value.strip(' "') for key, value in tags.items()}
    for day_key, clock_key in _TAGS:
        if day_key not in known:
            continue
        day, clock = known[day_key], known.get(clock_key or "", "")
        if day_key.startswith("range") and (clock.startswith("00:00:00") or _MODIS_COMPOSITE.match(filename)):
            clock = ""  # The start of a daily product's range is not the time of the overpass.
        for text in (f"{day}T{clock}", day) if clock else (day,):
            yield from _format(datetime.fromisoformat, text, timed=len(text) > 10)


def _from_name(filename: str) -> Iterator[str]:
    for pattern, layout in _NAMES:
        if match := re.search(pattern, filename):
            yield from _format(datetime.strptime, match[1], layout, timed="%H" in layout)
            return


def _format(parse: Callable[..., datetime], *text: str, timed: bool) -> Iterator[str]:
    try:
        moment = parse(*text)
    except ValueError:
        return
    moment = moment.astimezone(UTC) if moment.tzinfo else moment
    yield moment.strftime("%Y-%m-%dT%H:%M:%SZ" if timed else "%Y-%m-%d")
