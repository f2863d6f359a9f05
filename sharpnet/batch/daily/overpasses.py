"""Sorting coarse images into series, each of one place and one time of day."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from statistics import median_low
from typing import TypeVar

import numpy as np

from sharpnet.io.decode.roles import unique_name
from sharpnet.io.decode.units import words
from sharpnet.io.discovery import places
from sharpnet.io.discovery.headers import PLAIN
from sharpnet.io.discovery.scan import Entry, joined
from sharpnet.io.formats.product import Bounds
from sharpnet.utils.times import OVERPASS_HOURS, Acquisition

Key = TypeVar("Key", bound=Hashable)

_SAME_PLACE = 0.5  # The share of the smaller image that lies in the other.
_MOST_SPAN, _MOST_STEP = 3.5, 2.5  # In hours. One satellite's overpasses of a place vary by an hour or so each way.
_REPEAT_CYCLE = 16  # The first so many images set a series' hour, so that later ones do not change it.


@dataclass(frozen=True, eq=False)
class Overpasses:
    """The coarse images of one place at one time of day."""

    entries: Sequence[Entry]
    """In order of time."""
    name: str = ""
    """What tells it from the batch's other series, if there are any."""

    @cached_property
    def hours(self) -> float | None:
        """The usual time of the overpass, in hours after 00:00 UTC of its day. None if no image gives its hour."""
        timed = [entry for entry in self.entries if _time(entry).has_hour][:_REPEAT_CYCLE]
        if not timed:
            return None
        after = np.array([_time(each).epoch_seconds - _named_day(each).epoch_seconds for each in timed]) / 3600
        return float(np.median(after - 24 * np.round((after - median_low(after)) / 24)))

    @cached_property
    def by_day(self) -> dict[int, list[Entry]]:
        """The images of each day, as `date.toordinal` counts it. They may lie across midnight UTC."""
        return _grouped(self.entries, lambda entry: self.nearest(_time(entry))[0])

    @cached_property
    def bounds(self) -> Bounds:
        """The ground that any of the images shows, in degrees."""
        boxes = places.boxes([entry.header.bounds for entry in self.entries])
        boxes[:, ::2] -= 360 * np.round((boxes[:, :1] - boxes[0, 0]) / 360)
        (west, south), (east, north) = boxes[:, :2].min(0).tolist(), boxes[:, 2:].max(0).tolist()
        return west, south, east, north

    def time_on(self, day: int) -> Acquisition:
        """Return the time of a day's first image or, if it has none, the usual time."""
        if day in self.by_day:
            return _time(self.by_day[day][0])
        midnight = Acquisition.of(date.fromordinal(day))
        return midnight if self.hours is None else Acquisition.of(midnight.moment + timedelta(hours=self.hours))

    def nearest(self, time: Acquisition) -> tuple[int, float]:
        """Return the day whose usual overpass is nearest to a time, and the hours between them: 0 for a day alone."""
        hours = self.hours
        if not time.has_hour:
            return time.day.toordinal(), 0.0
        if hours is None:  # Then the sun has to tell.
            hours = (24 if _period(self.entries[0]) == "night" else 12) - (self.bounds[0] + self.bounds[2]) / 30
        return (time.moment + timedelta(hours=12 - hours)).toordinal(), abs((time.clock_hours - hours + 12) % 24 - 12)

    def matching(self, others: Sequence[Entry]) -> dict[int, list[Entry]]:
        """Return another source's images by day: those of this place that are nearest to this time of day."""
        shares = places.share_of_smaller(self.bounds, places.boxes([entry.header.bounds for entry in others]))
        found = defaultdict[int, list[tuple[float, Entry]]](list)
        for entry in joined(entry for entry, share in zip(others, shares, strict=True) if share > 0):
            day, late = self.nearest(_time(entry))
            if late <= OVERPASS_HOURS and {_period(entry), _period(self.entries[0])} != {"day", "night"}:
                found[day].append((late, entry))
        least = {day: min(late for late, _ in near) for day, near in found.items()}
        return {day: [entry for late, entry in near if late == least[day]] for day, near in found.items()}


def sort_into_series(entries: Iterable[Entry], one_place: bool, any_hour: bool) -> list[Overpasses]:
    """Sort dated images into series by place, unless there is ``one_place``, and by hour, unless ``any_hour``."""
    ordered = sorted(entries, key=lambda entry: (_time(entry), entry.label))
    sites, found, taken = [ordered] if one_place else _by_place(ordered), [], set[str]()
    for site in sites:
        place = places.name_of(site[0].path.name, site[0].header.bounds) if sites[1:] else ""
        series = [Overpasses(joined(site))] if any_hour else _by_time_of_day(joined(site))
        for each in series:
            name = "_".join(filter(None, (place, each.name if series[1:] else "")))
            found.append(replace(each, name=name and unique_name(name, taken)))
    return found


def _by_place(entries: list[Entry]) -> list[list[Entry]]:
    """Group images that a chain of large overlaps joins."""
    distinct = list(dict.fromkeys(entry.header.bounds for entry in entries))
    boxes, first = places.boxes(distinct), np.arange(len(distinct))
    for box in boxes:
        linked = first[places.share_of_smaller(box, boxes) >= _SAME_PLACE]
        first[np.isin(first, linked)] = linked.min(initial=len(first))
    site = dict(zip(distinct, first.tolist(), strict=True))
    return list(_grouped(entries, lambda entry: site[entry.header.bounds]).values())


def _by_time_of_day(entries: list[Entry]) -> list[Overpasses]:
    """Group the images of one place by their hour or, where that is not known, by their product and name."""
    timed = [Overpasses(group) for group in _by_hour([entry for entry in entries if _time(entry).has_hour])]
    series = [replace(each, name=f"{round(each.hours or 0) % 24:02}Z") for each in timed]
    hourless = [entry for entry in entries if not _time(entry).has_hour]
    kinds = _grouped(hourless, lambda entry: ("" if entry.header.kind == PLAIN else entry.header.kind, _period(entry)))
    for (kind, period), group in kinds.items():
        name = [*words(kind)] if len({kind for kind, _ in kinds}) > 1 or not period else []
        repeated = max(Counter((entry.time, entry.header.bounds) for entry in group).values()) > 1
        for stem, part in _grouped(group, _undated_name if repeated else lambda _: "").items():
            series.append(Overpasses(part, stem or "_".join([*name, period]).strip("_") or "other"))
    alike = len(timed) == 1 and len(series) == 2 and len({_period(entry) for entry in entries}) == 1
    if alike and series[0].by_day.keys().isdisjoint(series[1].by_day):  # Some images of one series lack their hour.
        return [Overpasses(entries)]
    return series


def _by_hour(entries: list[Entry]) -> list[list[Entry]]:
    """Split images at the widest steps between their hours, until each group could be one satellite's."""
    if not entries:
        return []
    hours = np.unique([_time(entry).clock_hours for entry in entries])
    steps = np.diff(hours, append=hours[0] + 24)
    start = hours[(steps.argmax() + 1) % len(hours)]
    hours = np.sort((hours - start) % 24)
    steps = np.diff(hours)
    if hours[-1] <= _MOST_SPAN and steps.max(initial=0) < _MOST_STEP:
        return [entries]
    # Where no step stands out, as in an hourly series, the one nearest the middle is taken.
    cut = hours[np.argmax(steps - 1e-3 * np.abs(hours[1:] - hours[-1] / 2))]
    halves = _grouped(entries, lambda entry: (_time(entry).clock_hours - start) % 24 <= cut)
    return [group for half in halves.values() for group in _by_hour(half)]


def _period(entry: Entry) -> str:
    """Return ``day`` or ``night`` if an image's layer, name or folder says so, and else an empty string."""
    for name in entry.header.layer or "", entry.stem, entry.path.parent.name:
        if found := {"day", "night"}.intersection(words(name)):
            return max(found)
    return ""


def _undated_name(entry: Entry) -> str:
    """Return the words of an image's name without its numbers, or else its folder's name."""
    return "_".join(re.findall(r"[^\W\d_]{2,}", entry.stem)) or entry.path.parent.name


def _named_day(entry: Entry) -> Acquisition:
    """Return the date in an image's name, which may be the local one, or else its date in UTC."""
    named, time = Acquisition.from_names(entry.stem), _time(entry)
    return (named if named and named.days_apart(time) <= 1 else time).without_hour()


def _time(entry: Entry) -> Acquisition:
    assert entry.time is not None
    return entry.time


def _grouped(entries: Iterable[Entry], key: Callable[[Entry], Key]) -> dict[Key, list[Entry]]:
    groups: dict[Key, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(key(entry), []).append(entry)
    return groups
