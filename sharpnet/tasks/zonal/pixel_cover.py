"""The exact share of each pixel that each polygon covers, for thousands of polygons at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from sharpnet.grid import LONLAT, Grid, Window, project
from sharpnet.io.discovery.headers import lonlat_bounds
from sharpnet.io.raster.source import Array
from sharpnet.tasks.zonal.polygons import Fields

_TILE = 1024  # A polygon is taken in pieces of at most this side.
_BATCH = 1 << 20  # Pixels in the pieces that are taken together.
_STRAIGHT = 1000.0  # Metres of a side that stay straight in another projection.
_MOST_STEPS = 2000
_DEGREE = 111_195.0
_SLIVER = 1e-7  # Of a pixel, or of a smaller polygon. Less than this is rounding.


class Cover(NamedTuple):
    """An entry for each field and pixel that meet. Rows and columns are the grid's, and ``window`` holds them."""

    window: Window
    field: Array
    row: Array
    col: Array
    share: Array

    @property
    def nbytes(self) -> int:
        return 3 * self.field.nbytes + self.share.nbytes


@dataclass(frozen=True)
class Placed:
    """The fields' outlines, projected to a grid's columns and rows."""

    grid: Grid
    area: Array
    """The area of each field in pixels, its parts beyond the grid included."""
    edges: Array
    """(edge, 4): from x, y to x, y, part by part. Outer rings have a positive area, and holes a negative one."""
    starts: Array
    """Where each part's edges begin, and where the last one's end."""
    owners: Array
    batches: list[Array]
    """Each has rows of (part, top, left, bottom, right)."""

    @classmethod
    def of(cls, fields: Fields, grid: Grid) -> "Placed":
        near = _may_meet(fields, grid)
        parts, shown = _in_pixels(fields.parts[near], fields, grid)
        owners = fields.owners[near][shown]
        area = np.bincount(owners, shapely.area(parts), len(fields.names))
        # A far part may lie where the projection fails, so its area is taken in proportion.
        whole = np.bincount(fields.owners, shapely.area(fields.parts), len(area))
        placed = np.bincount(owners, shapely.area(fields.parts[near][shown]), len(area))
        area = np.divide(area * whole, placed, out=np.zeros(len(area)), where=placed > 0)
        if grid.circles_earth:
            turned = (
                shapely.transform(parts, lambda xy, by=by: np.add(xy, (by, 0))) for by in (-grid.width, grid.width)
            )
            parts, owners = np.concatenate([parts, *turned]), np.tile(owners, 3)
        rings, part = shapely.get_rings(shapely.orient_polygons(parts), return_index=True)
        points, ring = shapely.get_coordinates(rings, return_index=True)
        same = ring[1:] == ring[:-1]
        edges, starts = np.hstack([points[:-1], points[1:]])[same], part[ring[1:][same]]
        starts = np.searchsorted(starts, np.arange(len(parts) + 1))
        return cls(grid, area, edges, starts, owners, list(_batches(shapely.bounds(parts), grid)))

    @property
    def nbytes(self) -> int:
        return self.edges.nbytes + 8 * self.starts.nbytes

    def cover(self, batch: int) -> Cover:
        """Compute the covered share of each pixel for one batch of polygons.

        Each side adds the area that it sweeps to the right, so a running sum along the rows gives the shares.
        """
        part, top, left, bottom, right = self.batches[batch].T
        height, width = bottom - top, right - left
        stride = width + 2
        ends = np.cumsum(height * stride)
        offset = ends - height * stride
        piece, step = _counting(np.diff(self.starts)[part])
        edges = self.edges[self.starts[part][piece] + step] - np.column_stack([left, top, left, top])[piece]
        x0, y0, x1, y1 = edges.T
        piece, x0, y0, x1, y1 = _split(piece, x0, y0, x1, y1, width)
        piece, y0, x0, y1, x1 = _split(piece, y0, x0, y1, x1, height)
        x, y = (x0 + x1) / 2, (y0 + y1) / 2
        col, row = x.astype(np.int64), np.minimum(y.astype(np.int64), height[piece] - 1)
        at, rise, past = offset[piece] + row * stride[piece] + col, y0 - y1, x - col
        shares = np.cumsum(np.bincount(at, rise * (1 - past), ends[-1]) + np.bincount(at + 1, rise * past, ends[-1]))
        least = np.repeat(_SLIVER * self.area[self.owners[part]].clip(1e-4, 1), height * stride)
        found = np.flatnonzero(shares > least)
        piece = np.repeat(np.arange(len(part)), np.diff(np.searchsorted(found, ends), prepend=0))
        row, col = np.divmod(found - offset[piece], stride[piece])
        inside = col < width[piece]
        columns = (self.owners[part][piece], row + top[piece], col + left[piece])
        window = Window(int(top.min()), int(left.min()), int(bottom.max()), int(right.max()))
        field, row, col = (column[inside].astype(np.int32) for column in columns)
        return Cover(window, field, row, col, shares[found[inside]].clip(max=1))


def _may_meet(fields: Fields, grid: Grid) -> Array:
    """Whether each part is near enough for the grid's projection to show it."""
    if fields.crs == grid.crs:
        return np.ones(len(fields.parts), bool)
    west, south, east, north = lonlat_bounds(grid)
    bounds = shapely.bounds(fields.parts)
    lon, lat = project(fields.crs, LONLAT, bounds[:, [0, 2, 2, 0]], bounds[:, [1, 1, 3, 3]])
    slack = 1 + max(east - west, north - south) / 4  # Sides bulge between the corners.
    apart = np.abs((lon.mean(1) - (west + east) / 2 + 180) % 360 - 180) - (np.ptp(lon, axis=1) + east - west) / 2
    across = (apart > slack) & (np.ptp(lon, axis=1) < 180)
    return ~(across | (lat.min(1) > north + slack) | (lat.max(1) < south - slack))


def _in_pixels(parts: Array, fields: Fields, grid: Grid) -> tuple[Array, Array]:
    """Project polygons to the grid's pixels. Returns those that could be projected, and a mask of them."""
    if fields.crs != grid.crs:
        step = _STRAIGHT / _DEGREE if fields.crs.is_geographic else _STRAIGHT
        parts = shapely.segmentize(parts, np.maximum(step, shapely.length(parts) / _MOST_STEPS))
    points, part = shapely.get_coordinates(parts, return_index=True)
    x, y = project(fields.crs, grid.crs, *points.T)
    if grid.crs.is_geographic:
        first = x[np.searchsorted(part, part)]
        x = x if fields.crs.is_geographic else x - 360 * np.round((x - first) / 360)
        middle = np.bincount(part, x) / np.bincount(part)
        x = x - 360 * np.round((middle - grid.to_map(*grid.window.centre)[0]) / 360)[part]
    shown = np.bincount(part, np.isnan(x + y), len(parts)) == 0
    pixels = np.column_stack(~grid.transform * (x, y))[shown[part]]
    return shapely.set_coordinates(parts[shown], pixels), shown


def _batches(bounds: Array, grid: Grid) -> Iterator[Array]:
    """The parts' windows, cut where they are large, in groups that lie close together."""
    first = np.floor(bounds[:, 1::-1]).clip(0, grid.shape).astype(np.int64)
    last = np.ceil(bounds[:, :1:-1]).clip(0, grid.shape).astype(np.int64)
    counts = -((first - last) // _TILE)
    part, step = _counting(counts.prod(1))
    corner = first[part] + _TILE * np.column_stack(np.divmod(step, counts[part, 1]))
    pieces = np.column_stack([part, corner, np.minimum(corner + _TILE, last[part])])
    tile = corner // _TILE @ (grid.width, 1)
    order = np.argsort(tile, kind="stable")
    for group in np.split(pieces[order], np.flatnonzero(np.diff(tile[order])) + 1) if len(part) else ():
        filled = np.cumsum((group[:, 3:] - group[:, 1:3]).prod(1)) // _BATCH
        yield from np.split(group, np.flatnonzero(np.diff(filled)) + 1)


def _counting(counts: Array) -> tuple[Array, Array]:
    """The pairs (i, 0), (i, 1) ... (i, counts[i] - 1)."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) - (np.cumsum(counts) - counts)[index]


def _split(piece: Array, a0: Array, b0: Array, a1: Array, b1: Array, size: Array) -> tuple[Array, ...]:
    """Sides cut at each whole ``a`` from 0 to their piece's ``size``. What lies beyond is pressed onto the border."""
    size = size[piece]
    low, high = np.minimum(a0, a1), np.maximum(a0, a1)
    first, last = (np.floor(end).clip(-1, size) for end in (low, high))
    side, step = _counting((last - first).astype(np.int64) + 1)
    cell = first[side] + step
    start = np.where(step == 0, low[side], cell)
    stop = np.where(cell == last[side], high[side], cell + 1)
    a0, b0, a1, b1, size = a0[side], b0[side], a1[side], b1[side], size[side]
    start, stop = np.where(a0 <= a1, (start, stop), (stop, start))
    run = np.where(a0 == a1, 1, a1 - a0)
    begin, end = (start - a0) / run, np.where(a0 == a1, 1, (stop - a0) / run)
    return piece[side], start.clip(0, size), b0 + begin * (b1 - b0), stop.clip(0, size), b0 + end * (b1 - b0)
