"""Putting a swath on a map: each cell takes the one observation in whose footprint it lies most centrally.

Nothing is averaged, so values, flags, angles and times stay together.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from sharpnet.errors import SharpnetError
from sharpnet.grid import EARTH_RADIUS, Grid
from sharpnet.io.formats.hdf import damaged
from sharpnet.io.formats.hdf_bands import lazy
from sharpnet.io.formats.product import Opener
from sharpnet.io.raster.source import Array

CELL = 1000.0
_MARGIN = 16  # Cells around the located points: the widest footprints lie up to three steps beyond them.
_EDGE = 0.6  # In steps from a footprint's centre. A little over a half, so that rough ground leaves no pinholes.
_WIDEST = 5  # The reach of a footprint in cells. More than this comes from broken coordinates.
_MOST_CELLS = 40_000_000
_NOWHERE = np.iinfo(np.int64).max


class Footprints(NamedTuple):
    """The footprints of a swath's pixels as parallelograms: centres and two sides, each as column + 1j * row."""

    centre: Array
    across: Array
    along: Array


Locator = Callable[[Array], Footprints]


class Swath:
    """A swath on an equal-area grid. ``locate`` makes every pixel's footprint from the geolocated points."""

    def __init__(self, longitude: Array, latitude: Array, locate: Locator, label: str) -> None:
        known = (np.abs(longitude) <= 360) & (np.abs(latitude) <= 90)
        if not known.any():
            raise damaged(label, "it has no valid latitudes and longitudes")
        lon, lat = (np.radians(np.where(known, angle, np.nan), dtype=float) for angle in (longitude, latitude))
        level = np.cos(lat) * np.exp(1j * lon)
        middle, up = np.nanmean(level), np.nanmean(np.sin(lat))
        lon_0, lat_0 = round(math.degrees(np.angle(middle)), 2), round(math.degrees(math.atan2(up, abs(middle))), 2)
        points = _equal_area(level * np.exp(-1j * math.radians(lon_0)), np.sin(lat), math.radians(lat_0)) / CELL
        west, north = math.floor(np.nanmin(points.real)) - _MARGIN, math.ceil(np.nanmax(points.imag)) + _MARGIN
        width, height = (
            math.ceil(np.nanmax(points.real)) + _MARGIN - west,
            north + _MARGIN - math.floor(np.nanmin(points.imag)),
        )
        if width * height > _MOST_CELLS:
            raise SharpnetError(
                f"{label} spans {width:,} by {height:,} km, which is too much for one map. Give a granule of a few "
                "minutes, not an orbit. If it is one, its coordinates are damaged: download it again."
            )
        crs = CRS.from_dict(proj="laea", lon_0=lon_0, lat_0=lat_0, R=EARTH_RADIUS, units="m")
        self.grid = Grid(height, width, Affine(CELL, 0, west * CELL, 0, -CELL, north * CELL), crs)
        self._points = np.conj(points - complex(west, north)).astype(np.complex64)
        self._locate, self._label = locate, label

    @cached_property
    def _owners(self) -> Array:
        return owners(self._locate(self._points), self.grid.shape)

    def opener(self, load: Callable[[], Array], outside: float) -> Opener:
        """Return the opener of a swath array put on the grid, with ``outside`` where nothing was observed."""

        def gridded() -> Array:
            values = load()
            return np.append(values, np.array(outside, values.dtype))[self._owners]

        return lazy(gridded, self.grid, self._label)


def _equal_area(level: Array, up: Array, lat_0: float) -> Array:
    """Project unit vectors to x + 1j * y by Lambert's azimuthal projection. Real parts point to its meridian."""
    toward = math.cos(lat_0) * level.real + math.sin(lat_0) * up
    north = math.cos(lat_0) * up - math.sin(lat_0) * level.real
    return EARTH_RADIUS * np.sqrt(2 / np.maximum(1 + toward, 1e-9)) * (level.imag + 1j * north)


def owners(footprints: Footprints, shape: tuple[int, int]) -> Array:
    """Return for each grid cell the flat index of the observation that it takes, or -1."""
    centre, across, along = (np.ravel(part) for part in np.broadcast_arrays(*footprints))
    area = (np.conj(across) * along).imag
    half = _EDGE * (np.abs(across.real) + np.abs(along.real)), _EDGE * (np.abs(across.imag) + np.abs(along.imag))
    usable = (np.maximum(*half) <= _WIDEST) & (np.abs(area) > 0.05)
    first, counts = [], []
    for middle, reach, size in zip((centre.real, centre.imag), half, shape[::-1], strict=True):
        usable &= (middle > _WIDEST + 1) & (middle < size - _WIDEST - 1)
        first.append(np.ceil(middle - reach - 0.5))
        counts.append(np.floor(middle + reach - 0.5) - first[-1] + 1)
    sizes = np.where(usable, counts[0] * 16 + counts[1], 0).astype(np.uint8)
    best = np.full(shape[0] * shape[1], _NOWHERE)
    for span in np.flatnonzero(np.bincount(sizes)[1:]) + 1:  # Footprints that span equally many cells go together.
        group = np.flatnonzero(sizes == span)
        col, row = first[0][group], first[1][group]
        start, corner = (
            row.astype(np.int64) * shape[1] + col.astype(np.int64),
            (col + 0.5) + 1j * (row + 0.5) - centre[group],
        )
        # These turn an offset on the map into steps across and along the track.
        to_across, to_along = np.conj(along[group]) / area[group], np.conj(across[group]) / area[group]
        for right, down in np.ndindex(*divmod(int(span), 16)):
            offset = corner + np.complex64(complex(right, down))
            a, b = (offset * to_across).imag, (offset * to_along).imag
            inside = np.flatnonzero(np.maximum(np.abs(a), np.abs(b)) <= _EDGE)
            rank = ((a[inside] ** 2 + b[inside] ** 2) * 2**20).astype(np.int64) << 32
            np.minimum.at(best, start[inside] + (down * shape[1] + right), rank | group[inside])
    return (best & 0xFFFFFFFF).astype(np.uint32).view(np.int32).reshape(shape)


def scanned(ties: Array, shape: tuple[int, ...], lines: int = 10, first: int = 2, step: int = 5) -> Footprints:
    """Return MODIS footprints from every fifth pixel's place. Scans overlap, so each is interpolated alone."""
    pairs = ties.reshape(-1, 2, ties.shape[1])
    position = (np.arange(shape[1]) - first) / step
    left = np.clip(np.floor(position).astype(int), 0, ties.shape[1] - 2)
    slope = pairs[..., left + 1] - pairs[..., left]
    rows = pairs[..., left] + slope * (position - left).astype(np.float32)
    along = (rows[:, 1:] - rows[:, :1]) / np.float32(step)
    centre = rows[:, :1] + along * (np.arange(lines, dtype=np.float32) - first)[:, None]
    return Footprints(centre, slope.mean(1, keepdims=True) / np.float32(step), along)


def nearest(points: Array) -> Footprints:
    """Return footprints that give each cell its nearest observation, for an image that is almost on a grid."""
    return Footprints(points, np.array(2, np.complex64), np.array(2j, np.complex64))
