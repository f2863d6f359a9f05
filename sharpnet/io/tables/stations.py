"""Weather stations from a CSV file: one row for each station, or a series of rows from which a date is picked."""

import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sharpnet.errors import SharpnetError, warn
from sharpnet.io.tables.read import Row, Table, read_table
from sharpnet.io.tables.times import TIME_COLUMNS, read_times
from sharpnet.utils.times import Acquisition

__all__ = ["UNITS", "Readings", "Stations", "read_stations"]

UNITS = {"precipitation": "mm", "air_temperature": "K", "water_vapour": "cm"}
"""The variables, and the units in which they are returned."""

RAIN_DAYS = 14

Place = tuple[float, float]
Series = dict[datetime | None, float]


class _Quantity(NamedTuple):
    spellings: tuple[str, ...]
    units: dict[str, tuple[float, float]]
    """Each unit's scale and offset. The first is assumed."""
    low: float
    high: float


def _degrees(negative: str, positive: str) -> dict[str, tuple[float, float]]:
    """Return the units of a coordinate. A title such as ``Longitude (°W)`` reverses the sign."""
    plain = dict.fromkeys(("degrees", "dd", "decimal", "wgs84", positive, positive[0]), (1.0, 0.0))
    return plain | dict.fromkeys((negative, negative[0]), (-1.0, 0.0))


_CELSIUS, _FAHRENHEIT, _SAME = (1, 273.15), (5 / 9, 273.15 - 160 / 9), (1, 0)
_QUANTITIES = {
    "longitude": _Quantity(("lon", "long", "lng", "x"), _degrees("west", "east"), -360, 360),
    "latitude": _Quantity(("lat", "y"), _degrees("south", "north"), -90, 90),
    "elevation": _Quantity(
        ("elev", "altitude", "alt", "height", "z"),
        dict.fromkeys(("m", "masl", "metres", "meters"), _SAME) | dict.fromkeys(("ft", "feet"), (0.3048, 0)),
        -450,
        9000,
    ),
    "precipitation": _Quantity(
        ("precip", "prcp", "ppt", "rain", "rainfall", "pbi"),
        {"mm": _SAME, "cm": (10, 0), "in": (25.4, 0), "inches": (25.4, 0)},
        0,
        5000,
    ),
    "air_temperature": _Quantity(
        ("air temp", "tair", "t2m", "ta", "tavg", "temperature", "temp", "at"),
        {"c": _CELSIUS, "k": _SAME, "f": _FAHRENHEIT, "celsius": _CELSIUS, "kelvin": _SAME, "fahrenheit": _FAHRENHEIT},
        183,
        331,
    ),
    "water_vapour": _Quantity(
        ("water vapor", "precipitable water", "pwv", "pw", "tcwv", "awvc", "iwv"),
        {"cm": _SAME, "gcm2": _SAME, "mm": (0.1, 0), "kgm2": (0.1, 0), "in": (2.54, 0)},
        0,
        10,
    ),
}
_NAMES = {"station": ("station name", "name"), "site": ("site name",), "station_id": ("site id", "id")}
_TIMES = TIME_COLUMNS | {"date": (*TIME_COLUMNS["date"], "day"), "time": ("clock", "hour", "utc")}
_MEASURES = {
    name: tuple(f"{word} {unit}" for word in (name, *spellings) for unit in ("", *units) if len(word) > 2 or not unit)
    for name, (spellings, units, *_) in _QUANTITIES.items()
}
_FILL_CODES = (-6999, 6999, -7999, 7999, -7777, -8888, -32768, -32767, 32767, 65535, 99.99, -273.15)
_NINES = re.compile(r"-?9+\.(9*|0)")
_SAME_MAST = 1e-4  # Degrees, about 10 m.
_FARTHEST_NAMESAKE = 0.01
_LEAST_COVER = 0.8
_LONGEST_WAIT = timedelta(hours=3)


@dataclass(frozen=True)
class Readings:
    """One value for each station. Its elevation is NaN if the file does not give it."""

    path: Path
    longitude: NDArray[np.float64]
    latitude: NDArray[np.float64]
    elevation: NDArray[np.float64]
    values: NDArray[np.float64]


@dataclass(frozen=True)
class Stations:
    """The weather readings of one file."""

    path: Path
    elevations: dict[Place, float]
    series: dict[str, dict[Place, Series]]
    """For each variable and station, the values by time: in UTC, naive for a date alone, or None without dates."""

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self.series)

    def at(self, name: str, when: date | None, day: date | None) -> Readings:
        """A variable for an image taken ``when`` (in UTC, or a date alone), which is ``day`` by the local sun."""
        series = self.series[name]
        days = sorted({moment.date() for values in series.values() for moment in values if moment})
        single = all(len(values) == 1 for values in series.values()) and len(days) <= 1
        if single and (not days or day is None or (name == "precipitation" and abs((days[0] - day).days) <= 1)):
            found = {place: next(iter(values.values())) for place, values in series.items()}
        elif when is None or day is None:
            raise SharpnetError(
                f"{self.path} has {name} for several times, but the image has no date. Give the option time."
            )
        elif name == "precipitation":
            found = self._totals(series, day)
        else:
            found = {place: self._at_overpass(values, when, day) for place, values in series.items()}
        found = {place: value for place, value in sorted(found.items()) if not math.isnan(value)}
        if not found:
            rain = name == "precipitation"
            wanted = f"in the {RAIN_DAYS} days before {day}" if rain else f"within three hours of {when} (UTC)"
            raise SharpnetError(
                f"{self.path} has no {name} {wanted}: its rows run from {days[0]} to {days[-1]}. "
                "Add those rows, or correct the option time."
            )
        columns = [(*place, self.elevations.get(place, math.nan), value) for place, value in found.items()]
        return Readings(self.path, *np.array(columns).T)

    def _totals(self, series: dict[Place, Series], day: date) -> dict[Place, float]:
        """The precipitation of the two weeks before. A station's few missing days count as its mean."""
        totals = {}
        for place, values in series.items():
            kept = {at: value for at, value in values.items() if at and 0 < (day - at.date()).days <= RAIN_DAYS}
            totals[place] = math.fsum(kept.values()), len({at.date() for at in kept})
        most = max(days for _, days in totals.values())
        found = {
            place: total * most / days for place, (total, days) in totals.items() if days >= max(_LEAST_COVER * most, 1)
        }
        if found and most < RAIN_DAYS:
            warn(f"{self.path} has precipitation for only {most} of the {RAIN_DAYS} days before {day}.")
        if found and len(found) < len(series):
            warn(
                f"{self.path}: {len(series) - len(found)} of the stations lack precipitation for too many days, and "
                "are left out of it. Write 0 for a dry day."
            )
        return found

    def _at_overpass(self, values: Series, when: date, day: date) -> float:
        """Interpolate the readings to the overpass. Without any near it, return the day's value, or NaN."""
        timed = sorted((at, value) for at, value in values.items() if at and at.tzinfo)
        if isinstance(when, datetime):
            near = [((at - when).total_seconds(), value) for at, value in timed if abs(at - when) <= _LONGEST_WAIT]
            if near:
                seconds, readings = np.array(near).T
                return float(np.interp(0, seconds, readings))
        elif today := [value for at, value in timed if at.date() == day]:
            if len(today) > 1:
                raise SharpnetError(
                    f"{self.path} has several readings for a station on {day}, but the image has no time of day. "
                    f"Give the option time, such as {day}T10:45Z."
                )
            return today[0]
        return values.get(datetime.combine(day, time()), math.nan)


def read_stations(path: str | os.PathLike[str]) -> Stations:
    """Read a CSV file of weather. Rows that repeat a station and time are joined, and refused if they disagree."""
    table = read_station_table(path, _MEASURES)
    places = [place for _, place in read_places(table)]
    times = [
        None if when is None else when.moment if when.has_hour else when.moment.replace(tzinfo=None)
        for when in read_station_times(table, places)
    ]
    series: dict[str, dict[Place, Series]] = {}
    for name in UNITS:
        for (place, moment), value in _join(table, name, zip(places, times, strict=True)).items():
            series.setdefault(name, {}).setdefault(place, {})[moment] = value
    if not series:
        raise SharpnetError(
            f"{table.path} has no weather: its columns are {', '.join(filter(None, table.titles))}. "
            "Give values in a column named precipitation, air_temperature or water_vapour."
        )
    heights = _join(table, "elevation", ((place, None) for place in places))
    return Stations(table.path, {place: height for (place, _), height in heights.items()}, series)


def _join(
    table: Table, name: str, keys: Iterable[tuple[Place, datetime | None]]
) -> dict[tuple[Place, datetime | None], float]:
    found: dict[tuple[Place, datetime | None], tuple[float, Row]] = {}
    for row, key, value in zip(table.rows, keys, _measures(table, name), strict=True):
        if value is not None:
            known, first = found.setdefault(key, (value, row))
            if not math.isclose(value, known, abs_tol=1e-9):
                at = table.columns[name][0]
                raise table.error(
                    row,
                    f"{table.titles[at]} is {row.cells[at]}, but line {first.line} gives {first.cells[at]} for the "
                    f"same place{' and time' * bool(key[1])}. Keep one of the two"
                    + (", or tell them apart in a column named date." if name in UNITS and not key[1] else "."),
                )
    return {key: value for key, (value, _) in found.items()}


def read_station_table(path: str | os.PathLike[str], measures: Mapping[str, Sequence[str]]) -> Table:
    """Read a table with stations' names, places and times, and the columns in ``measures``."""
    place = {name: _MEASURES[name] for name in ("longitude", "latitude")}
    return read_table(path, {**_NAMES, **_TIMES, **place, **measures}, required=place, name_columns=_NAMES)


def read_places(table: Table) -> list[tuple[str, Place]]:
    """Return each row's station name, which may be empty, and its longitude and latitude.

    A name's rows within about 10 m share a place. Further apart they are masts of their own, but over a kilometre
    apart they are refused as a mistake, unless a column such as ``id`` tells them apart.
    """
    found, first_rows, masts = [], dict[tuple[str, ...], tuple[Place, Row]](), dict[str, list[Place]]()
    columns = _measures(table, "longitude"), _measures(table, "latitude"), zip(*map(table.texts, _NAMES), strict=True)
    for row, longitude, latitude, names in zip(table.rows, *columns, strict=True):
        if longitude is None or latitude is None:
            raise table.error(row, "it has no longitude or no latitude. Give both in every row, or remove this one.")
        place = round((longitude + 180) % 360 - 180, 6), round(latitude, 6)
        if name := next(filter(None, names), ""):
            known, first = first_rows.setdefault(tuple(str(each).casefold() for each in names), (place, row))
            if math.dist(known, place) > _FARTHEST_NAMESAKE:
                raise table.error(
                    row, f"the station '{name}' is at another place on line {first.line}. Correct or rename one."
                )
            place = same_mast(place, masts.setdefault(name.casefold(), []))
        found.append((name, place))
    return found


def same_mast(place: Place, known: list[Place]) -> Place:
    """Return the one of a name's ``known`` places that is within about 10 m. If there is none, add this one."""
    near = next((other for other in reversed(known) if math.dist(other, place) <= _SAME_MAST), None)
    if near is None:
        known.append(place)
    return near or place


def read_station_times(table: Table, places: Sequence[Place]) -> list[Acquisition | None]:
    """Return each row's time. Either all rows have a date or none has."""
    times = read_times(table, places)
    if any(times) and not all(times):
        row = table.rows[times.index(None)]
        raise table.error(row, "it has no date, though other rows do. Give one, or remove the row.")
    return times


def is_fill(value: float, *, possible: bool = True) -> bool:
    """Tell whether a number marks a missing reading. One such as -9.9 does so only if it is not a ``possible`` one.

    >>> is_fill(-99.9), is_fill(-6999), is_fill(-9.9), is_fill(-9.9, possible=False)
    (True, True, False, True)
    """
    if value in _FILL_CODES or abs(value) >= 1e19:
        return True
    return (not possible or not -99 < value < 999) and bool(_NINES.fullmatch(repr(round(float(value), 3))))


def _measures(table: Table, name: str) -> list[float | None]:
    """Return a column in its standard unit, with None for blanks and fills."""
    values, coordinate = table.numbers(name), name in ("longitude", "latitude")
    if name not in table:
        return values
    quantity, title = _QUANTITIES[name], table.title(name)
    if not coordinate:  # A station may well stand at 99 degrees west, or 999 m high.
        heights = (999, 999.9) if name == "elevation" else ()
        values = [None if value is None or (is_fill(value) and value not in heights) else value for value in values]
    unit = _unit(table, name, title)
    if unit is None and name == "air_temperature" and np.median([*filter(None, values)] or [0]) > 150:
        unit = "k"
    scale, offset = quantity.units[unit or next(iter(quantity.units))]
    for at, (row, value) in enumerate(zip(table.rows, values, strict=True)):
        if value is not None and not quantity.low <= value * scale + offset <= quantity.high:
            if not coordinate and is_fill(value, possible=False):
                values[at] = None
                continue
            low, high = sorted((end - offset) / scale for end in (quantity.low, quantity.high))
            if coordinate:
                remedy = "Give decimal degrees, and check that longitude and latitude are not swapped."
            else:
                remedy = f"Leave a missing value blank, or name the unit in brackets after the title: {_listed(name)}."
            raise table.error(row, f"{title} is {value:g}, outside {low:.0f} to {high:.0f}. {remedy}")
    return [None if value is None else value * scale + offset for value in values]


def _unit(table: Table, name: str, title: str) -> str | None:
    """The unit in a title's brackets, or else its last word if that is one."""

    def words(text: str) -> list[str]:
        text = unicodedata.normalize("NFKC", text.replace("º", "°")).lower()
        return re.findall(r"[a-z\d]+", re.sub(r"deg(ree)?s?", " ", text))

    units, stated = _QUANTITIES[name].units, table.unit(name)
    if stated is None:
        whole = "".join(words(title))
        stems = ["".join(words(stem)) for stem in (name, *_QUANTITIES[name].spellings)]
        return next((unit for unit in units for stem in stems if whole == stem + unit and whole not in stems), None)
    unit = "".join(words(stated))
    if unit and unit not in units:
        raise SharpnetError(f"{table.path}: the unit of '{title}' is not known. Give one of: {_listed(name)}.")
    return unit or None


def _listed(name: str) -> str:
    units = _QUANTITIES[name].units
    distinct = {coding: unit for unit, coding in reversed(units.items())}
    return ", ".join(unit.upper() if name == "air_temperature" else unit for unit in units if unit in distinct.values())
