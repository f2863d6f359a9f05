"""The ground and the days that the user asks for, and the grids that the inputs are cut to."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import shapely
from affine import Affine
from rasterio.crs import CRS

from sharpnet.errors import SharpnetError
from sharpnet.grid import LONLAT, Grid, Window, project
from sharpnet.io.inputs.area import Area, AreaLike
from sharpnet.io.tables.cells import parse_day
from sharpnet.tasks.zonal.polygons import Fields, FieldsLike, read_fields

MAX_DAYS = 3660
MAX_SIDE_KM = 150
MAX_PIXELS = 25_000_000
"""The most pixels of one day's map."""

_RESOLUTIONS = (10, 500)
_LANDSAT_METRES = 30
_LEAST_SIDE, _MARGIN = 20_000, 3_000  # Metres. A fit needs some hundreds of coarse pixels, and some around the edge.


@dataclass(frozen=True)
class Span:
    """The days from ``start`` to ``end``, with both.

    >>> len(Span.parse("2024-05-01", "2024-05-31").widened(2))
    35
    """

    start: date
    end: date

    @classmethod
    def parse(cls, start: str | date, end: str | date) -> "Span":
        """Read the user's two dates, and refuse a span that is backwards, in the future or past the limit."""
        span = cls(parse_day(start, "--start"), parse_day(end, "--end"))
        if span.end < span.start:
            raise SharpnetError(f"--end, {span.end}, is before --start, {span.start}. Swap them.")
        if len(span) > MAX_DAYS:
            raise SharpnetError(f"{span} is {len(span):,} days, and the limit is {MAX_DAYS:,}. Give an earlier --end.")
        if span.end > date.today() + timedelta(1):
            raise SharpnetError(f"--end, {span.end}, is in the future. Give today or earlier, and run it again later.")
        return span

    def widened(self, days: int) -> "Span":
        """Return the span with more days on both sides."""
        return Span(self.start - timedelta(days), self.end + timedelta(days))

    def days_off_season(self, day: date) -> int:
        """Return how far a day of any year lies from the span's part of the year."""
        after_start = (day - self.start).days % 365.25
        return round(max(min(after_start - len(self) + 1, 365.25 - after_start), 0))

    def __len__(self) -> int:
        return (self.end - self.start).days + 1

    def __iter__(self) -> Iterator[date]:
        return (self.start + timedelta(number) for number in range(len(self)))

    def __contains__(self, day: date) -> bool:
        return self.start <= day <= self.end

    def __str__(self) -> str:
        return f"{self.start} to {self.end}"


@dataclass(frozen=True)
class Site:
    """An area, on its UTM zone.

    Attributes:
        file: The file that it was read from, if any.
        fields: Its polygons.
        grid: The fine grid of the ground that is read, which is wider than the area.
        inner: The window of ``grid`` around the area.
        longitude: The longitude of its middle.
    """

    file: Path | None
    fields: Fields
    grid: Grid
    inner: Window
    longitude: float

    @classmethod
    def around(cls, area: AreaLike, resolution: float, name: str | None = None) -> "Site":
        """Lay a grid of ``resolution`` metres over an area, and refuse one that is past a limit."""
        if isinstance(resolution, bool) or not _RESOLUTIONS[0] <= resolution <= _RESOLUTIONS[1]:
            raise SharpnetError(f"--resolution is {resolution}. Give {_RESOLUTIONS[0]} to {_RESOLUTIONS[1]} metres.")
        given = _as_fields(area)
        file, polygons = Path(given) if isinstance(given, str | os.PathLike) else None, read_fields(given, name)
        longitude, crs, bounds = _on_utm(polygons)
        width, height = bounds[2] - bounds[0], bounds[3] - bounds[1]
        if not max(width, height) <= 1000 * MAX_SIDE_KM:
            raise SharpnetError(
                f"{polygons.label} spans more than the limit of {MAX_SIDE_KM} km. Split --area, and run each part."
            )
        if (pixels := width * height / resolution**2) > MAX_PIXELS:
            raise SharpnetError(
                f"{polygons.label} has {pixels:,.0f} pixels of {resolution:g} m, and the limit is {MAX_PIXELS:,}. "
                "Split --area, or give a larger --resolution."
            )
        world = Grid(1, 1, _lattice(crs, resolution), crs)
        inner = Window.around(*world.locate(bounds[::2], bounds[1::2], crs))
        margins = (math.ceil(max(_MARGIN, (_LEAST_SIDE - side) / 2) / resolution) for side in (height, width))
        outer = inner.pad(*margins)
        return cls(file, polygons, world.crop(outer), inner.within(outer), longitude)

    def widened(self, side: float) -> Grid:
        """Return the area's grid, widened to at least ``side`` metres each way."""
        margins = (max(math.ceil((side / self.grid.pixel_size - size) / 2), 0) for size in self.inner.shape)
        return self.grid.crop(self.inner.pad(*margins))

    @property
    def reference_grid(self) -> Grid:
        """The ground of ``grid`` on Landsat's pixels."""
        world, bounds = Grid(1, 1, _lattice(self.grid.crs, _LANDSAT_METRES), self.grid.crs), self.grid.bounds
        return world.crop(Window.around(*world.locate(bounds[::2], bounds[1::2], self.grid.crs)))


def _as_fields(area: AreaLike) -> FieldsLike:
    """Return a box as one polygon named ``area``, and polygons as they are."""
    is_box = "," in area and not os.path.exists(area) if isinstance(area, str) else isinstance(area, Sequence)
    if not is_box:
        return area  # type: ignore[return-value]
    if (box := Area.parse(area)).crs != LONLAT:
        raise SharpnetError(f"--area is {area!r}. Give west,south,east,north in degrees, or a file of polygons.")
    geometry = shapely.geometry.mapping(shapely.segmentize(shapely.box(*box.box), 0.1))
    return {"type": "Feature", "properties": {"name": "area"}, "geometry": geometry}


def _on_utm(polygons: Fields) -> tuple[float, CRS, list[float]]:
    """Return the polygons' middle longitude, their UTM zone and their bounds in it."""
    points = shapely.get_coordinates(polygons.parts).T
    lon, lat = project(polygons.crs, LONLAT, *points)
    lon = (lon - lon[0] + 180) % 360 - 180 + lon[0]  # Without the jump at the 180th meridian.
    longitude = float((lon.min() + lon.max()) / 2 + 180) % 360 - 180
    if not np.ptp(lon) < 60:
        return longitude, LONLAT, [0, 0, math.inf, math.inf]
    crs = CRS.from_epsg((32600 if lat.min() + lat.max() >= 0 else 32700) + int(longitude + 180) // 6 + 1)
    x, y = project(polygons.crs, crs, *points)
    return longitude, crs, [x.min(), y.min(), x.max(), y.max()]


def _lattice(crs: CRS, metres: float) -> Affine:
    """Return pixels that line up with Landsat's if their size allows, and else with Sentinel-2's."""
    if metres % _LANDSAT_METRES:
        return Affine(metres, 0, 0, 0, -metres, 0)
    equator = 10_000_000 if crs.to_epsg() > 32700 else 0  # Landsat counts from the equator in the south too.
    return Affine(metres, 0, _LANDSAT_METRES / 2, 0, -metres, equator + _LANDSAT_METRES / 2)
