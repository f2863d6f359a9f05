"""Series of surface temperature at ground stations, from SURFRAD files and CSV tables."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from sharpnet.errors import SharpnetError, warn
from sharpnet.io.decode.units import CELSIUS, KELVIN, hottest_scene, parse_unit, words
from sharpnet.io.tables.read import Table, read_text
from sharpnet.io.tables.stations import Place, is_fill, read_places, read_station_table, read_station_times, same_mast
from sharpnet.tasks.validation.longwave import EMISSIVITIES, MODIS_WEIGHTS, Numbers, surface_temperature
from sharpnet.utils.paths import PathLike

_BANDS = ("emissivity_29", "emissivity_31", "emissivity_32")
_LST = ("surface temperature", "land surface temperature", "skin temperature", "tskin", "ts")
_SPELLINGS = {
    "lst": tuple(f"{word} {unit}" for word in ("lst", *_LST) for unit in ("", "k", "c")),
    "longwave_up": ("lw_up", "lw_out", "uw_ir", "lwu", "upwelling", "upwelling longwave"),
    "longwave_down": ("lw_down", "lw_in", "dw_ir", "lwd", "downwelling", "downwelling longwave"),
    "emissivity": ("emis",),
    **{name: (name.replace("emissivity", "emis"),) for name in _BANDS},
}
_KELVINS, _FLUXES = (170.0, 370.0), (30.0, 1100.0)
_SURFRAD_PLACE = re.compile(r"\s*(-?\d+\.\d*)\s+(-?\d+\.\d*)\s+-?[\d.]+\s*m\b")
_SURFRAD_COLUMNS, _DOWN, _UP = 48, 16, 22


@dataclass(frozen=True)
class Station:
    name: str
    longitude: float
    latitude: float
    seconds: Numbers
    """The time of each reading, in seconds since 1970 in UTC."""
    kelvin: Numbers

    def nearest(self, moment: datetime, minutes: float) -> int | None:
        """The reading closest in time, if it is no further off than ``minutes``."""
        gaps = np.abs(self.seconds - moment.timestamp())
        return int(gaps.argmin()) if gaps.min() <= 60 * minutes else None

    def time(self, index: int) -> datetime:
        return datetime.fromtimestamp(self.seconds[index], UTC)


def read_station_files(paths: Iterable[PathLike], emissivity: float) -> list[Station]:
    """Return the stations of all files, each with its good readings in order of time.

    Masts that share a name stay apart, and each has its place added to the name.
    """
    parts: dict[tuple[str, Place], list[tuple[Station, Path]]] = {}
    masts: dict[str, list[Place]] = {}
    for path in (Path(path).expanduser() for path in paths):
        lines = read_text(path).split("\n")
        start = next((at for at, line in enumerate(lines[:20]) if at and _SURFRAD_PLACE.match(line)), None)
        for station in _table(path, emissivity) if start is None else [_surfrad(path, lines, start, emissivity)]:
            name = unicodedata.normalize("NFKC", station.name).casefold().rstrip(".")
            place = same_mast((station.longitude, station.latitude), masts.setdefault(name, []))
            parts.setdefault((name, place), []).append((station, path))
    stations = [joined for same in parts.values() if (joined := _join(same)) is not None]
    if not stations:
        raise SharpnetError("The station files have no good reading: all are missing or flagged. Give other days.")
    uses = Counter(station.name for station in stations)
    return [
        replace(each, name=f"{each.name} ({_spell((each.longitude, each.latitude))})") if uses[each.name] > 1 else each
        for each in stations
    ]


def _spell(place: Place) -> str:
    return f"{place[1]:.9g}, {place[0]:.9g}"


def _join(parts: list[tuple[Station, Path]]) -> Station | None:
    first, origin = parts[0]
    readings = np.hstack([np.stack([part.seconds, part.kelvin]) for part, _ in parts])
    seconds, kelvin = np.unique(readings[:, np.isfinite(readings[1])], axis=1)
    if not len(seconds):
        warn(f"{origin} has no good reading for '{first.name}', which is left out.")
        return None
    station = Station(first.name, first.longitude, first.latitude, seconds, kelvin)
    if len(clashes := np.flatnonzero((np.diff(seconds) == 0) & (np.diff(kelvin) > 0.01))):
        files = ", ".join(dict.fromkeys(str(path) for part, path in parts if seconds[clashes[0]] in part.seconds))
        when = f"{station.time(clashes[0]):%Y-%m-%d %H:%M}"
        raise SharpnetError(f"'{first.name}' has two different readings at {when} UTC in {files}. Keep one of them.")
    return station


def _surfrad(path: Path, lines: list[str], start: int, emissivity: float) -> Station:
    """Read a SURFRAD file. ``start`` is the line with the place, which follows the station's name."""
    place = _SURFRAD_PLACE.match(lines[start])
    assert place is not None
    rows = []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        if not (cells := line.split()):
            continue
        if _SURFRAD_PLACE.match(line) or not any(map(str.isdigit, line)):  # Joined days repeat their header.
            if cells[:2] not in (lines[start].split()[:2], lines[start - 1].split()[:2]):
                raise SharpnetError(f"{path}, line {number}: another station begins. Give each in a file of its own.")
            continue
        try:
            if len(cells) < _SURFRAD_COLUMNS:
                raise ValueError(f"it has {len(cells)} of the {_SURFRAD_COLUMNS} columns")
            year, _, month, day, hour, minute = map(int, cells[:6])
            fluxes = [float(cells[at]) if int(cells[at + 1]) == 0 else math.nan for at in (_UP, _DOWN)]
            rows.append((datetime(year, month, day, hour, minute, tzinfo=UTC).timestamp(), *fluxes))
        except ValueError as error:
            raise SharpnetError(f"{path}, line {number}, is not SURFRAD data: {error}. Download it again.") from error
    seconds, *measured = np.reshape(rows, (-1, 3)).T
    up, down = (np.where((_FLUXES[0] <= flux) & (flux <= _FLUXES[1]), flux, np.nan) for flux in measured)
    # The whole network lies west of Greenwich, and many of its headers leave the sign out.
    name, longitude = lines[start - 1].strip() or path.stem, -abs(float(place[2]))
    return Station(name, longitude, float(place[1]), seconds, surface_temperature(up, down, emissivity))


def _table(path: Path, emissivity: float) -> Iterator[Station]:
    table = read_station_table(path, _SPELLINGS)
    stations = read_places(table)
    times = read_station_times(table, [place for _, place in stations])
    for row, time in zip(table.rows, times, strict=True):
        if not (time and time.has_hour):
            raise table.error(
                row, "there are no times of day. Give a column 'time (UTC)' with values such as 2020-07-31 10:45."
            )
    seconds, kelvin = np.array([time.epoch_seconds for time in times if time], float), _temperatures(table, emissivity)
    if "lst" in table and _stated_unit(table) is None and _zero(table):
        _check_celsius(table, kelvin, seconds, [place for _, place in stations])
    rows: dict[tuple[str, Place], list[int]] = {}
    for at, station in enumerate(stations):
        rows.setdefault(station, []).append(at)
    for (name, place), own in rows.items():
        yield Station(name or _spell(place), *place, seconds[own], kelvin[own])


def _temperatures(table: Table, emissivity: float) -> Numbers:
    """Each row's own temperature, or else the one that its fluxes give."""
    if "lst" not in table and not ("longwave_up" in table and "longwave_down" in table):
        raise SharpnetError(
            f"{table.path} has no surface temperature: its columns are {', '.join(filter(None, table.titles))}. "
            "Give a column lst, or both longwave_up and longwave_down."
        )
    if 0 < sum(name in table for name in _BANDS) < len(_BANDS):
        raise SharpnetError(f"{table.path} has only some of the columns {', '.join(_BANDS)}. Give all three.")
    up, down = (_column(table, name, _FLUXES, "Give W/m2") for name in ("longwave_up", "longwave_down"))
    own, *bands = (_column(table, name, EMISSIVITIES, "Give a fraction") for name in ("emissivity", *_BANDS))
    own = np.where(np.isnan(own), np.dot(MODIS_WEIGHTS, bands), own)
    zero = _zero(table) if "lst" in table else 0.0
    stated = zero + _column(table, "lst", (_KELVINS[0] - zero, _KELVINS[1] - zero), "Add (K) or (C) to the title")
    return np.where(np.isnan(stated), surface_temperature(up, down, np.nan_to_num(own, nan=emissivity)), stated)


def _stated_unit(table: Table) -> str | None:
    return table.unit("lst") or next((word for word in words(table.title("lst"))[-1:] if word in ("k", "c")), None)


def _check_celsius(table: Table, kelvin: Numbers, seconds: Numbers, places: list[Place]) -> None:
    """Refuse readings that were taken for Celsius, if most are too hot for their place and date."""
    rows = np.flatnonzero(np.isfinite(kelvin))[:: max(len(kelvin) // 1000, 1)]
    bounds = [hottest_scene(places[at][1], datetime.fromtimestamp(seconds[at], UTC), night=False) for at in rows]
    if np.count_nonzero(kelvin[rows] - CELSIUS.zero > bounds) > len(rows) / 2:
        raise SharpnetError(
            f"{table.path}: '{table.title('lst')}' has no unit, and is too high for Celsius at that place and date. "
            "Convert it if it is in Fahrenheit, and add (C) to the title."
        )


def _zero(table: Table) -> float:
    """Return what to add to the column lst to get kelvin. Without a stated unit, the values show which it is."""
    title, stated = table.title("lst"), _stated_unit(table)
    if stated is None:
        readings = [value for value in table.numbers("lst") if value and not is_fill(value, possible=False)]
        hottest = max((value for value in readings if value <= _KELVINS[1]), default=0)
        return 0.0 if hottest >= _KELVINS[0] else CELSIUS.zero
    try:
        unit = parse_unit(stated.replace("º", ""), "")
    except SharpnetError:
        unit = None
    if unit is None or unit not in (KELVIN, CELSIUS):
        raise SharpnetError(f"{table.path}: the unit of '{title}' cannot be used. Give the values in K or C.")
    return unit.zero


def _column(table: Table, name: str, limits: tuple[float, float], remedy: str) -> Numbers:
    """Return a column with NaN for blanks and fills, and refuse any other value outside the limits."""
    low, high = limits
    numbers = table.numbers(name)
    values = np.array([None if x is None or is_fill(x, possible=low <= x <= high) else x for x in numbers], float)
    for at in np.flatnonzero((values < low) | (values > high)):
        raise table.error(
            table.rows[at],
            f"{table.title(name)} is {values[at]:g}, outside {low:g} to {high:g}. "
            f"{remedy}, and leave a missing value blank.",
        )
    return values
