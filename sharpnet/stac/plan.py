"""Choosing a site's inputs among a catalog's items."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby

from sharpnet.errors import SharpnetError, unknown, warn
from sharpnet.stac.catalogs import Catalog, Role, Source
from sharpnet.stac.items import Item
from sharpnet.stac.search import Searcher
from sharpnet.stac.site import Site, Span
from sharpnet.utils.lists import some_of
from sharpnet.utils.times import OVERPASS_HOURS, Acquisition

_FOLDERS: dict[Role, str] = {"coarse": "coarse", "references": "fine", "guides": "guides", "elevation": "guides"}
_COARSE_BESIDE, _FINE_BESIDE = 8, 32  # Days before and after the span.
_COMPLETE = 0.9  # With this share of the days, a sensor is taken without a look at the others.
_LONG_GAP = 8  # Days.
_SAME_HOUR = 1.0
_PAIR_HOURS = (-2, 4)  # How long after Landsat a coarse sensor may pass.
_MOST_CLOUD: dict[Role, float] = {"references": 0.8, "guides": 0.6}
_ENOUGH_REFERENCES = 12  # Counted as clear scenes.
_YEARS, _SAME_SEASON = 5, 60
_GUIDE_DAYS = 8


@dataclass(frozen=True, eq=False)
class Download:
    """One file to make: the items of one source and day. Elevation has no day."""

    role: Role
    day: date | None
    items: tuple[Item, ...]

    @property
    def source(self) -> Source:
        return self.items[0].source

    @property
    def name(self) -> str:
        """Its path within the folder of inputs."""
        return f"{_FOLDERS[self.role]}/{self.day or 'static'}.tif"

    @property
    def clear(self) -> float:
        """The share of the site that it is likely to show, by its items' footprints and cloud."""
        return min(sum(item.cover for item in self.items), 1) * (1 - min(item.cloud for item in self.items))


@dataclass(frozen=True)
class Plan:
    """The files to make for a site and a span.

    Attributes:
        sensor: The name of the main coarse source.
    """

    site: Site
    span: Span
    night: bool
    sensor: str
    downloads: tuple[Download, ...]

    def of(self, role: Role) -> list[Download]:
        """Return the downloads of one role, by day."""
        return [download for download in self.downloads if download.role == role]

    @property
    def credits(self) -> list[str]:
        """The line that each provider is owed."""
        return list(dict.fromkeys(each.source.credit or each.source.collection for each in self.downloads))


def make_plan(
    catalog: Catalog, searcher: Searcher, span: Span, sensor: str | None, guides: str | None, every_day: bool = True
) -> Plan:
    """Search a catalog, and choose the inputs.

    Args:
        catalog: The sources to choose among.
        searcher: Searches for the site.
        span: The days.
        sensor: The name of the coarse source. By default the first that has most days.
        guides: The name of the guides' source, or ``"none"``. By default the first that is fine enough and has scenes.
        every_day: Whether to take every coarse day, or only those that have a reference.
    """
    sensors = _named(catalog["coarse"], sensor, "--sensor")
    optical = [] if guides == "none" else _named(catalog["guides"], guides, "--guides")
    main, coarse = _choose_sensor(sensors, searcher, span)
    references = _references(catalog["references"], searcher, span, other_years=every_day)
    paired = {day for each in references for item in each.items for day in pairing_days(item.time)}
    if every_day:
        coarse += _stand_ins(catalog["coarse"], main, searcher, span, {each.day for each in coarse})
    else:
        coarse = [each for each in coarse if each.day in paired]
    # A reference's own coarse image shows how the two sensors differ.
    for day in sorted(paired - {*span.widened(_COARSE_BESIDE)}):
        coarse += _coarse_days(main, searcher, Span(day, day))

    bands = _guides(optical, searcher, span, references, every_day)
    terrain = next((items for source in catalog["elevation"] if (items := searcher.find(source, None))), [])
    if not (references or bands):
        raise SharpnetError(
            f"The catalog has no fine image of this area, {searcher.site.grid.describe_bounds()}, that is clear "
            f"enough for {span}. Check that --area has longitude first, or try another --catalog."
        )
    downloads = [*references, *bands, *sorted(coarse, key=lambda each: each.day or date.min)]
    downloads += [Download("elevation", None, tuple(terrain))] if terrain else []
    return Plan(searcher.site, span, searcher.night, main.name, tuple(downloads))


def pairing_days(fine: Acquisition) -> set[date]:
    """Return the UTC days that may hold a fine image's coarse overpass. In the far east, morning is near midnight UTC.

    >>> sorted(map(str, pairing_days(Acquisition.parse("2025-03-10T23:53Z"))))
    ['2025-03-10', '2025-03-11']
    """
    return {(fine.moment + timedelta(hours=hours * fine.has_hour)).date() for hours in _PAIR_HOURS}


def _named(sources: Sequence[Source], name: str | None, flag: str) -> list[Source]:
    chosen = [source for source in sources if name is None or source.name.lower() == name.lower()]
    if name is not None and not chosen:
        raise unknown(f"source in {flag}", name, [source.name for source in sources])
    return chosen


def _by_day(role: Role, items: Iterable[Item]) -> list[Download]:
    days: dict[date, list[Item]] = defaultdict(list)
    for item in items:
        if item.cloud <= _MOST_CLOUD.get(role, 1):
            days[item.time.day].append(item)
    return [Download(role, day, tuple(days[day])) for day in sorted(days)]


def _coarse_days(source: Source, searcher: Searcher, span: Span) -> list[Download]:
    """Return a coarse source's days. A swath must lie near the source's usual hour, or be by day if it has none."""

    def wanted(item: Item) -> bool:
        if not item.time.has_hour:
            return bool(source.night_assets) or not searcher.night
        solar = item.time.clock_hours + searcher.site.longitude / 15 + 12 * searcher.night
        late = (solar - (source.hour or 12) + 12) % 24 - 12
        return abs(late) <= (OVERPASS_HOURS if source.hour else 6)

    return _by_day("coarse", filter(wanted, searcher.find(source, span)))


def _choose_sensor(sources: Sequence[Source], searcher: Searcher, span: Span) -> tuple[Source, list[Download]]:
    """Return the first source that has nearly as many days as any, with its days."""
    found = []
    for source in sources:
        days = _coarse_days(source, searcher, span.widened(_COARSE_BESIDE))
        found.append((source, days, sum(each.day in span for each in days if each.day)))
        if found[-1][2] >= _COMPLETE * len(span):
            break
    if not (most := max((count for *_, count in found), default=0)):
        names = ", ".join(source.name for source in sources) or "any sensor"
        raise SharpnetError(
            f"The catalog has no coarse image ({names}) of {searcher.site.grid.describe_bounds()} from {span}. Check "
            "the dates, and that --area has longitude first, or try another --sensor or --catalog."
        )
    return next((source, days) for source, days, count in found if count >= _COMPLETE * most)


def _stand_ins(
    sources: Sequence[Source], main: Source, searcher: Searcher, span: Span, days: set[date | None]
) -> list[Download]:
    """Fill the main sensor's long gaps from those that pass at the same hour. Any other would put a step in."""
    alike = [
        source
        for source in sources
        if source is not main and source.hour and main.hour and abs(source.hour - main.hour) <= _SAME_HOUR
    ]
    found: list[Download] = []
    for source in alike:
        for gap in list(_long_gaps(span, days)):
            found += _coarse_days(source, searcher, gap)
        days = days | {each.day for each in found}
    if gaps := [str(gap) for gap in _long_gaps(span, days)]:
        warn(f"The catalog has no image of {main.name} from {some_of(gaps)}. A season estimates them.")
    return found


def _long_gaps(span: Span, days: set[date | None]) -> Iterator[Span]:
    for present, run in groupby(span, days.__contains__):
        if not present and len(missing := list(run)) >= _LONG_GAP:
            yield Span(missing[0], missing[-1])


def _references(sources: Sequence[Source], searcher: Searcher, span: Span, other_years: bool) -> list[Download]:
    """Return the span's fine thermal scenes. While those are few, add other years', of a like season first."""

    def search(days: Span) -> list[Download]:
        found = (each for source in reversed(sources) for each in _by_day("references", searcher.find(source, days)))
        return list({each.day: each for each in found}.values())

    def lacking() -> bool:
        return sum(each.clear for each in chosen) < _ENOUGH_REFERENCES

    def take(most_off_season: float) -> None:
        spare.sort(key=lambda each: (_off_season(each, span) / _SAME_SEASON - each.clear, each.day))
        while spare and lacking() and _off_season(spare[0], span) <= most_off_season:
            chosen.append(spare.pop(0))

    searched = span.widened(_FINE_BESIDE if other_years else 0)
    chosen, spare = search(searched), list[Download]()
    for _ in range(_YEARS if other_years else 0):
        if lacking():
            wider, day = searched.widened(365), timedelta(1)
            spare += search(Span(wider.start, searched.start - day)) + search(Span(searched.end + day, wider.end))
            searched = wider
            take(_SAME_SEASON)
    take(math.inf)
    return sorted(chosen, key=lambda each: each.day or date.min)


def _off_season(download: Download, span: Span) -> int:
    return span.days_off_season(download.items[0].time.day)


def _guides(
    sources: Sequence[Source], searcher: Searcher, span: Span, references: Sequence[Download], thin: bool
) -> list[Download]:
    """Return the optical scenes of the first source that has any. Without any near the span, take a reference's."""
    ranked = sorted(sources, key=lambda source: source.metres > 1.01 * searcher.site.grid.pixel_size)
    nearest = sorted(references, key=lambda each: (_off_season(each, span), -each.clear))[:2]
    spans = [span.widened(_FINE_BESIDE if thin else 0), *(Span(each.day, each.day) for each in nearest if each.day)]
    for days in spans:
        for source in ranked:
            if found := _by_day("guides", searcher.find(source, days)):
                return _clearest_each_week(found) if thin else found
    return []


def _clearest_each_week(downloads: Sequence[Download]) -> list[Download]:
    """Keep the clearest scene of every eight days. They count from a fixed day, so a longer span keeps its choices."""
    weeks = groupby(downloads, lambda each: each.items[0].time.day.toordinal() // _GUIDE_DAYS)
    return [max(week, key=lambda each: each.clear) for _, week in weeks]
