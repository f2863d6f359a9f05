"""Pixel grids on the Earth, and rectangular windows of them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from affine import Affine
from numpy.typing import ArrayLike, NDArray
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.warp import transform as transform_points

EARTH_RADIUS = 6_371_007.181
LONLAT = CRS.from_epsg(4326)
SINUSOIDAL = CRS.from_dict(proj="sinu", R=EARTH_RADIUS, units="m")
_EDGE_PROBES = 128
_MOST_PAIRS = 256  # Of grids whose comparison is remembered. A series compares the same ones for every scene.
_MODIS_PIXEL = math.pi * EARTH_RADIUS / 18 / 4800  # The finest. All others are whole multiples of it.
# On these maps each parallel is a straight line along which x grows evenly with longitude.
_CYLINDRICAL = ("cea", "eqc", "merc", "webmerc", "mill")
_PSEUDOCYLINDRICAL = ("sinu", "moll", "robin", "eqearth")

Points = tuple[NDArray[np.float64], NDArray[np.float64]]

WIDE_PIXEL_M = 700
"""Thermal sensors with larger pixels, such as MODIS and VIIRS, blur well beyond them and are noisy."""


class Window(NamedTuple):
    """A rectangle of pixels: rows ``top:bottom`` and columns ``left:right``. It may reach outside its grid."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def around(cls, rows: ArrayLike, cols: ArrayLike) -> Window:
        """Return the smallest window that holds these pixel coordinates, ignoring rounding errors."""
        top, left = (math.floor(np.min(axis) + 1e-3) for axis in (rows, cols))
        bottom, right = (math.ceil(np.max(axis) - 1e-3) for axis in (rows, cols))
        return cls(top, left, bottom, right)

    @property
    def centre(self) -> tuple[float, float]:
        """The row and column of the window's middle."""
        return (self.top + self.bottom) / 2, (self.left + self.right) / 2

    @property
    def shape(self) -> tuple[int, int]:
        """The window's height and width."""
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def empty(self) -> bool:
        """Whether the window holds no pixel."""
        return 0 in self.shape

    @property
    def slices(self) -> tuple[slice, slice]:
        """The row and column slices that cut the window out of an array."""
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def pad(self, rows: int, cols: int | None = None) -> Window:
        """Return the window grown by ``rows`` above and below, and by ``cols`` (or ``rows``) on each side."""
        cols = rows if cols is None else cols
        return Window(self.top - rows, self.left - cols, self.bottom + rows, self.right + cols)

    def clip(self, other: Window) -> Window:
        """Return the part of this window that lies inside ``other``."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        return Window(top, left, max(min(self.bottom, other.bottom), top), max(min(self.right, other.right), left))

    def union(self, other: Window) -> Window:
        """Return the smallest window that holds this one and ``other``."""
        top, left = min(self.top, other.top), min(self.left, other.left)
        return Window(top, left, max(self.bottom, other.bottom), max(self.right, other.right))

    def flipped(self, height: int) -> Window:
        """Return the window of the same pixels once a grid of ``height`` rows has them in reverse order."""
        return self._replace(top=height - self.bottom, bottom=height - self.top)

    def within(self, other: Window) -> Window:
        """Return this window with its rows and columns counted from the corner of ``other``."""
        return Window(self.top - other.top, self.left - other.left, self.bottom - other.top, self.right - other.left)

    def tiles(self, rows: int, cols: int | None = None) -> Iterator[Window]:
        """Yield disjoint windows of at most ``rows`` by ``cols`` (or ``rows``) that cover this one, row by row."""
        cols = rows if cols is None else cols
        for top in range(self.top, self.bottom, rows):
            for left in range(self.left, self.right, cols):
                yield Window(top, left, min(top + rows, self.bottom), min(left + cols, self.right))


@dataclass(frozen=True)
class Grid:
    """A raster's shape and place. Pixel coordinates are (row, column), with (0, 0) at the first pixel's corner."""

    height: int
    width: int
    transform: Affine
    crs: CRS

    def __hash__(self) -> int:
        return hash((self.height, self.width, self.transform))  # Without the CRS, whose own hash is very slow.

    @property
    def shape(self) -> tuple[int, int]:
        """The grid's height and width in pixels."""
        return self.height, self.width

    @property
    def window(self) -> Window:
        """The window that covers the whole grid."""
        return Window(0, 0, self.height, self.width)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north, in the grid's own coordinates."""
        x, y = self.to_map([0, 0, self.height, self.height], [0, self.width, 0, self.width])
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    def crop(self, window: Window) -> Grid:
        """Return the grid of a window, which may reach outside this grid."""
        return Grid(*window.shape, self.transform * Affine.translation(window.left, window.top), self.crs)

    def refine(self, factor: float) -> Grid:
        """Return the grid with the same corner and pixels ``factor`` times smaller. A factor under 1 coarsens."""
        height, width = (math.ceil(size * factor - 1e-6) for size in self.shape)
        a, b, c, d, e, f = self.transform[:6]
        return Grid(height, width, Affine(a / factor, b / factor, c, d / factor, e / factor, f), self.crs)

    def to_map(self, rows: ArrayLike, cols: ArrayLike) -> Points:
        """Return the map coordinates x and y of pixel coordinates."""
        return _apply(self.transform, np.asarray(cols, dtype=float), np.asarray(rows, dtype=float))

    def locate(self, x: ArrayLike, y: ArrayLike, crs: CRS) -> Points:
        """Return the rows and columns of points given in ``crs``, or NaN outside this grid's projection."""
        x, y = project(crs, self.crs, x, y)
        if self.crs.is_geographic:  # The same meridian has several longitudes: take the one nearest to this grid.
            middle = float(self.to_map(self.height / 2, self.width / 2)[0])
            x = x - 360 * np.round((x - middle) / 360)
        elif _projection(self.crs) in _CYLINDRICAL + _PSEUDOCYLINDRICAL:
            x = self._across_seam(x, y)
        cols, rows = _apply(~self.transform, x, y)
        return rows, cols

    def _across_seam(self, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
        """Continue a world map past its edge: move points from its far side to the side that this grid is on."""
        west, _, east, _ = self.bounds
        middle, x = (west + east) / 2, np.array(x)
        far = ((x < west) | (x > east)) & (x * middle < 0)
        if far.any():
            turn = _turn_length(self.crs, y[far])
            x[far] -= np.nan_to_num(turn * np.round((x[far] - middle) / turn))
        return x

    def steps(self, row: float | None = None, col: float | None = None) -> NDArray[np.float64]:
        """Return the size of a pixel on the Earth's surface at one place, by default the grid's centre.

        The (2, 2) matrix holds metres east and north (its rows) for one step down and one step right (its columns). So
        it includes the shear of a sinusoidal grid and the narrowing of a geographic one.
        """
        row, col = self.height / 2 if row is None else row, self.width / 2 if col is None else col
        x, y = self.to_map(row + np.array([-0.5, 0.5, 0, 0, 0]), col + np.array([0, 0, -0.5, 0.5, 0]))
        if self.crs.is_geographic or self.crs.is_projected:
            lon, lat = np.radians(project(self.crs, LONLAT, x, y))
            if np.isfinite(lon + lat).all():
                # The plane that touches the Earth at the last point has an east and a north even at a pole.
                east = np.cos(lat) * np.sin(lon - lon[4])
                north = np.sin(lat) * np.cos(lat[4]) - np.cos(lat) * np.sin(lat[4]) * np.cos(lon - lon[4])
                x, y = EARTH_RADIUS * east, EARTH_RADIUS * north
        return np.array([x[1:4:2] - x[:4:2], y[1:4:2] - y[:4:2]])

    @property
    def pixel_size(self) -> float:
        """The side in metres of a square with a pixel's area. A geographic grid is measured at its centre."""
        if self.crs.is_geographic:
            return math.sqrt(abs(np.linalg.det(self.steps())))
        unit = self.crs.linear_units_factor[1] if self.crs.is_projected else 1.0
        return math.sqrt(abs(self.transform.determinant)) * unit

    def matches(self, other: Grid, tolerance: float = 1e-3) -> bool:
        """Return whether two grids have the same pixels, to within ``tolerance`` of a pixel."""
        if self.shape != other.shape:
            return False
        rows, cols = np.array([[0, 0, 1, 1, 0.5], [0, 1, 0, 1, 0.5]]) * np.array(self.shape)[:, None]
        found = other.locate(*self.to_map(rows, cols), self.crs)
        return bool(np.abs(np.subtract(found, (rows, cols))).max() <= tolerance)

    @property
    def circles_earth(self) -> bool:
        """Whether the grid's columns are meridians that go all the way round the Earth."""
        a, b, _, d = self.transform[:4]
        if b or d or not (self.crs.is_geographic or _projection(self.crs) in _CYLINDRICAL):
            return False
        turn = 360 if self.crs.is_geographic else float(_turn_length(self.crs, np.zeros(1))[0])
        return abs(abs(a) * self.width - turn) < 0.05 * abs(a)

    def meridian_column(self, longitude: float) -> float:
        """Return the column of a meridian on a grid that circles the Earth. It may lie outside the grid."""
        x = float(project(LONLAT, self.crs, longitude, 0)[0]) if self.crs.is_projected else longitude
        return (x - self.transform.c) / self.transform.a

    @property
    def south_up(self) -> bool:
        """Whether the grid's rows run from south to north."""
        return self.transform.b == self.transform.d == 0 and self.transform.e > 0

    def flipped(self) -> Grid:
        """Return the grid of the same pixels, with the rows in reverse order."""
        return Grid(*self.shape, self.transform * Affine(1, 0, 0, 0, -1, self.height), self.crs)

    def pixel_map(self, other: Grid) -> Affine | None:
        """Return the affine map from this grid's (column, row) to ``other``'s, or None if there is none."""
        if self.crs != other.crs:
            return None
        x, y = self.to_map([self.height / 2], [self.width / 2])
        if self.crs.is_geographic:
            turns = round(float(other.to_map(*other.window.centre)[0] - x[0]) / 360)
            return ~other.transform * Affine.translation(360 * turns, 0) * self.transform
        if _projection(self.crs) in _CYLINDRICAL + _PSEUDOCYLINDRICAL and other._across_seam(x, y) != x:
            return None
        return ~other.transform * self.transform

    @lru_cache(_MOST_PAIRS)  # noqa: B019
    def is_torn_on(self, other: Grid) -> bool:
        """Tell whether neighbouring places of this grid lie far apart on ``other``, as at its seam or its pole."""
        if self.pixel_map(other) is not None:
            return False
        rows, cols = np.meshgrid(np.linspace(0, self.height, 33), np.linspace(0, self.width, 33))
        places = np.array(other.locate(*self.to_map(rows, cols), self.crs))
        places[:, ~other._holds(places)] = np.nan
        steps = (np.hypot(*np.diff(places, axis=axis)) for axis in (1, 2))
        known = [step[np.isfinite(step)] for step in steps]
        return any(step.size and step.max() > 20 * np.median(step) for step in known)

    def jacobian(self, other: Grid, row: float, col: float) -> NDArray[np.float64]:
        """Return the change in ``other``'s row and column (the rows) per step down and right (the columns)."""
        points = self.to_map(row + np.array([-0.01, 0.01, 0, 0]), col + np.array([0, 0, -0.01, 0.01]))
        found = np.array(other.locate(*points, self.crs))
        return (found[:, 1::2] - found[:, ::2]) / 0.02

    @lru_cache(_MOST_PAIRS)  # noqa: B019
    def overlap(self, other: Grid) -> Window:
        """Return the window of this grid that holds all it shares with ``other``, or an empty one."""
        if (matrix := other.pixel_map(self)) is not None:
            cols, rows = _apply(matrix, np.array([0, 1, 0, 1.0]) * other.width, np.array([0, 0, 1, 1.0]) * other.height)
            return Window.around(rows, cols).clip(self.window)
        theirs = np.array(self.locate(*other.to_map(*other._probes()), other.crs))
        if self.crs.is_geographic:  # A pole is a whole row of this grid.
            for latitude in np.array([-90, 90])[other._holds(other.locate([0, 0], [-90, 90], LONLAT))]:
                cols, rows = _apply(~self.transform, np.array(self.bounds[::2]), np.full(2, latitude))
                theirs = np.hstack([theirs, [rows, cols]])
        inside = self._holds(theirs)
        if inside.all():
            return Window.around(*theirs).clip(self.window)
        # The shared part is bounded by the edges of each grid that lie inside the other.
        ours = self._probes()
        shared = np.hstack([theirs[:, inside], ours[:, other._holds(other.locate(*self.to_map(*ours), self.crs))]])
        if not shared.size:
            return Window(0, 0, 0, 0)
        window = Window.around(*shared).pad(*(math.ceil(size / _EDGE_PROBES) for size in self.shape))
        if inside.any() and np.isfinite(theirs).all():
            window = window.clip(Window.around(*theirs).union(Window.around(*shared)))
        return window.clip(self.window)

    def describe_bounds(self) -> str:
        """Describe the grid's extent in longitude and latitude, for messages."""
        lon, lat = project(self.crs, LONLAT, *self.to_map(*self._probes()))
        if np.isnan(lon).all():
            return "x {0:.8g} to {2:.8g}, y {1:.8g} to {3:.8g}".format(*self.bounds)
        west, south, east, north = np.nanmin(lon), np.nanmin(lat), np.nanmax(lon), np.nanmax(lat)
        return f"longitude {west:.4f} to {east:.4f}, latitude {south:.4f} to {north:.4f}"

    def _probes(self) -> NDArray[np.float64]:
        """Return pixel coordinates along the edges, and a few inside in case the edges are off the Earth."""
        along, inner = np.linspace(0, 1, _EDGE_PROBES + 1), np.linspace(0, 1, 17)[1:-1]
        sides = [np.broadcast_arrays(*pair) for end in (0.0, 1.0) for pair in ((along, end), (end, along))]
        points = np.hstack([*sides, np.reshape(np.meshgrid(inner, inner), (2, -1))])
        return points * np.array(self.shape)[:, None]

    def _holds(self, points: ArrayLike) -> NDArray[np.bool_]:
        rows, cols = np.asarray(points)
        return (rows >= 0) & (rows <= self.height) & (cols >= 0) & (cols <= self.width)


def modis_grid(side: int) -> Grid:
    """Return the world's sinusoidal grid of MODIS and VIIRS, with ``side`` pixels along a tile: 1200 for 1 km."""
    half, size = math.pi * EARTH_RADIUS, _MODIS_PIXEL * 4800 / side
    return Grid(18 * side, 36 * side, Affine(size, 0, -half, 0, -size, half / 2), SINUSOIDAL)


def true_crs(crs: CRS, transform: Affine) -> CRS:
    """Return a grid's CRS, with MODIS's sphere in place of the ellipsoid that Earth Engine's label for it names."""
    if _projection(crs) != "sinu":
        return crs
    terms, multiple = crs.to_dict(), transform.a / _MODIS_PIXEL
    if "WGS84" not in (terms.get("datum"), terms.get("ellps")) or terms.get("lon_0") or terms.get("x_0"):
        return crs
    on_its_grid = math.isclose(multiple, round(multiple), rel_tol=1e-6)
    return SINUSOIDAL if on_its_grid or "modis" in crs.to_wkt().lower() else crs


def _projection(crs: CRS) -> str:
    """Return the name that PROJ gives a CRS's projection, such as ``sinu``."""
    return _projection_in(crs.wkt) if crs.is_projected else ""


@lru_cache(maxsize=64)
def _projection_in(wkt: str) -> str:
    return str(CRS.from_wkt(wkt).to_dict().get("proj", ""))


def _turn_length(crs: CRS, y: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the length on a world map of the whole parallel at each ``y``."""
    rows, places = np.unique(y, return_inverse=True)
    middle, latitude = project(crs, LONLAT, 0, rows)
    return 4 * np.abs(project(LONLAT, crs, middle + 90, latitude)[0])[places]


def _apply(matrix: Affine, x: NDArray[np.float64], y: NDArray[np.float64]) -> Points:
    return matrix.a * x + matrix.b * y + matrix.c, matrix.d * x + matrix.e * y + matrix.f


def project(source: CRS, target: CRS, x: ArrayLike, y: ArrayLike) -> Points:
    """Transform points of any shape from one CRS to another. Points outside the target's domain become NaN."""
    xs, ys = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
    if source == target:
        return xs, ys
    out = _project_flat(source, target, xs.ravel(), ys.ravel())
    out[:, ~np.isfinite(out).all(0)] = np.nan
    return out[0].reshape(xs.shape), out[1].reshape(xs.shape)


def _project_flat(source: CRS, target: CRS, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
    try:
        return np.array(transform_points(source, target, x, y), dtype=float).reshape(2, -1)
    except CPLE_BaseError:  # GDAL fails the whole call for one bad point, so halve until it stands alone.
        if len(x) == 1:
            return np.full((2, 1), np.nan)
        half = len(x) // 2
        parts = slice(None, half), slice(half, None)
        return np.hstack([_project_flat(source, target, x[part], y[part]) for part in parts])
