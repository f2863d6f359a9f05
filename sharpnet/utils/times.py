"""When an image was taken: a moment in UTC, or only a day."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime

from sharpnet.utils.zones import find_zone, split_zone

OVERPASS_HOURS = 3.0
"""The most hours between two images that count as simultaneous."""

PLAIN_DATE = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)"
    r"(?:(?:T|[ _](?=\d\d:))(\d\d)[-:]?(\d\d)(?:[-:]?(\d\d))?(Z|\+\d\d:?\d\d|-\d\d:\d\d| [A-Z]{3,4}$)?)?(?!\d)"
)


@dataclass(frozen=True, order=True)
class Acquisition:
    """When an image was taken. ``str`` gives the ISO 8601 text that tags and tables store, and `parse` reads it back.

    Build one with `of`, `parse` or `from_names`. A day alone sorts before every time on that day.

    >>> time = Acquisition.parse("2020-06-01T12:30+02:00")
    >>> str(time), str(time.without_hour()), time.clock_hours
    ('2020-06-01T10:30:00Z', '2020-06-01', 10.5)
    """

    moment: datetime
    """In UTC, to the second. Where the hour is not known, it is the start of the day."""
    has_hour: bool

    @classmethod
    def of(cls, when: date) -> Acquisition:
        """Convert a `date`, or a `datetime`, which is taken for UTC if it has no zone."""
        if not isinstance(when, datetime):
            return cls(datetime(when.year, when.month, when.day, tzinfo=UTC), has_hour=False)
        moment = when.astimezone(UTC) if when.tzinfo else when.replace(tzinfo=UTC)
        return cls(moment.replace(microsecond=0), has_hour=True)

    @classmethod
    def parse(cls, text: str, layout: str | None = None) -> Acquisition:
        """Read ISO 8601 text, whose zone may be in any spelling, or text in a ``layout`` of `datetime.strptime`.

        Raises:
            ValueError: If the text is no such date or time.
        """
        if layout is None:
            text, zone = split_zone(text)
            moment, has_hour = datetime.fromisoformat(text), len(text) > len("YYYY-MM-DD")
            moment = moment.replace(tzinfo=zone or moment.tzinfo)
        else:
            moment, has_hour = datetime.strptime(text, layout), "%H" in layout
        return cls.of(moment if has_hour else moment.date())

    @classmethod
    def from_names(cls, *names: str) -> Acquisition | None:
        """Find the first date in the names of files, folders or bands: 2020-06-01, 20200601 or 20200601T1030.

        >>> print(Acquisition.from_names("lst.tif", "week_20200601_20200608"))
        2020-06-01
        """
        for match in (match for name in names for match in PLAIN_DATE.finditer(name)):
            year, _, *rest, zone = match.groups()
            month, day, hour, minute, second = (int(part or 0) for part in rest)
            with suppress(ValueError):
                moment = datetime(int(year), month, day, hour, minute, second, tzinfo=find_zone(zone or "Z"))
                return cls.of(moment if match[5] and moment.tzinfo else moment.date())
        return None

    def __str__(self) -> str:
        return self.moment.isoformat().replace("+00:00", "Z") if self.has_hour else self.day.isoformat()

    @property
    def day(self) -> date:
        """The date in UTC."""
        return self.moment.date()

    @property
    def clock_hours(self) -> float:
        """The hours after 00:00 UTC, which are 0 where the hour is not known."""
        return self.moment.hour + self.moment.minute / 60 + self.moment.second / 3600

    @property
    def epoch_seconds(self) -> int:
        """The seconds since 1970 began."""
        return round(self.moment.timestamp())

    def without_hour(self) -> Acquisition:
        """Return the day alone."""
        return Acquisition.of(self.day)

    def days_apart(self, other: Acquisition) -> int:
        """Return the number of calendar days between the two, with no sign."""
        return abs((self.day - other.day).days)

    def hours_apart(self, other: Acquisition) -> float:
        """Return the hours between the two, with no sign. Where either lacks its hour, whole days are counted."""
        if self.has_hour and other.has_hour:
            return abs((self.moment - other.moment).total_seconds()) / 3600
        return 24.0 * self.days_apart(other)

    def same_overpass(self, other: Acquisition, hours: float = OVERPASS_HOURS) -> bool:
        """Tell whether the two are at most ``hours`` apart or, where either lacks its hour, on one day."""
        return self.hours_apart(other) <= hours if self.has_hour and other.has_hour else self.day == other.day

    def describe_gap(self, other: Acquisition) -> str:
        """Say how far apart the two are, for a message.

        >>> Acquisition.parse("2020-06-01T08:30Z").describe_gap(Acquisition.parse("2020-06-01T20:30Z"))
        '12 hours apart (2020-06-01T08:30:00Z and 2020-06-01T20:30:00Z)'
        """
        hours = self.hours_apart(other)
        return (
            f"{f'{hours:.3g} hours' if hours < 24 else f'{self.days_apart(other)} day(s)'} apart ({self} and {other})"
        )


def most_exact(times: Iterable[Acquisition | None]) -> Acquisition | None:
    """Return the first time that is not None or, if it lacks its hour, a later one that has an hour on the same day.

    >>> print(most_exact([None, Acquisition.parse("2020-06-01"), Acquisition.parse("2020-06-01T10:30Z")]))
    2020-06-01T10:30:00Z
    """
    known = [time for time in times if time is not None]
    if not known:
        return None
    return next((time for time in known if time.has_hour and time.day == known[0].day), known[0])


# Sort keys for images that have no date.
EARLIEST, LATEST = Acquisition.of(datetime.min), Acquisition.of(datetime.max)
