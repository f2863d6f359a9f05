"""Which images show the same ground: roughly, by their bounds in degrees, or exactly, by their grids."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sharpnet.grid import LONLAT, Grid, project
from sharpnet.io.formats.product import Bounds

Boxes = NDArray[np.float64]
"""(..., 4): west, south, east and north."""

EARTH: Bounds = (-360.0, -90.0, 360.0, 90.0)
_TILE = re.compile(r"(?<![A-Za-z\d])(T?\d\d[C-X][A-Z]{2}|h\d\dv\d\d)(?![A-Za-z\d])|^L\w\d\d_L\w{3}_(\d{6})_")


def boxes(bounds: Sequence[Bounds]) -> Boxes:
    return np.array(bounds, float).reshape(-1, 4)


def intersection(box: ArrayLike, others: ArrayLike) -> Boxes:
    """Return the part of ``box`` in each of the others. It has no area where they do not meet."""
    ours, theirs = np.asarray(box, float), np.asarray(others, float)
    turn = 360 * np.round((ours[..., 0] + ours[..., 2] - theirs[..., 0] - theirs[..., 2]) / 720)
    theirs = theirs + turn[..., None] * [1, 0, 1, 0]
    theirs = np.where((theirs[..., 2:3] - theirs[..., :1] > 359) & [True, False, True, False], ours, theirs)
    return np.concatenate([np.maximum(ours, theirs)[..., :2], np.minimum(ours, theirs)[..., 2:]], -1)


def area(box: ArrayLike) -> NDArray[np.float64]:
    box = np.asarray(box, float)
    return (box[..., 2:] - box[..., :2]).clip(0).prod(-1)


def share_of_smaller(box: ArrayLike, others: ArrayLike) -> NDArray[np.float64]:
    """Return the share of the smaller box of each pair that lies in the other."""
    return area(intersection(box, others)) / np.minimum(area(box), area(others)).clip(1e-18)


def share_of_larger(box: ArrayLike, others: ArrayLike) -> NDArray[np.float64]:
    """Return the share of the larger box of each pair that lies in the other."""
    return area(intersection(box, others)) / np.maximum(area(box), area(others)).clip(1e-18)


def name_of(filename: str, bounds: Bounds) -> str:
    """Name a place by the tile in a product's name, or else by its centre, as in ``47.25N8.50E``."""
    if match := _TILE.search(filename):
        return match[1] or match[2]
    lon, lat = ((bounds[0] + bounds[2]) / 2 + 180) % 360 - 180, (bounds[1] + bounds[3]) / 2
    return f"{abs(lat):.2f}{'NS'[lat < 0]}{abs(lon):.2f}{'EW'[lon < 0]}"


def overlapping(grids: Sequence[Grid | None], names: Sequence[str] = ()) -> Iterator[tuple[list[int], list[int]]]:
    """Yield pairs of lists of indices, such that each grid of one list overlaps each grid of the other.

    Args:
        grids: Each image's grid, or None where it is not known.
        names: Optionally, the name of each image's place. Images with the same name count as overlapping.
    """
    by_grid: dict[Grid, list[int]] = {}
    by_name: dict[str, list[int]] = {}
    for index, grid in enumerate(grids):
        if grid is not None:
            by_grid.setdefault(grid, []).append(index)
        if names and names[index]:
            by_name.setdefault(names[index], []).append(index)
    for group in (*by_grid.values(), *by_name.values()):
        yield group, group
    distinct = list(by_grid)
    balls = np.array([_enclosing_ball(grid) for grid in distinct])
    for at, grid in enumerate(distinct):
        distances = np.linalg.norm(balls[:at, :3] - balls[at, :3], axis=1)
        for other in (distinct[near] for near in np.flatnonzero(~(distances > balls[:at, 3] + balls[at, 3]))):
            if not grid.overlap(other).empty and not other.overlap(grid).empty:
                yield by_grid[grid], by_grid[other]


def linked(grids: Sequence[Grid | None], names: Sequence[str] = ()) -> list[int]:
    """Return, for each image, the index of the first one that a chain of overlaps joins it to. See `overlapping`.

    >>> linked([None, None, None], ["delta", "hills", "delta"])
    [0, 1, 0]
    """
    first = np.arange(len(grids))
    for one, other in overlapping(grids, names):
        joined = first[one + other]
        first[np.isin(first, joined)] = joined.min()
    return first.tolist()


def _enclosing_ball(grid: Grid) -> NDArray[np.float64]:
    """Return the centre and radius of a ball around a grid on the unit sphere. NaN if part of it is off the Earth."""
    rows, cols = np.meshgrid(np.linspace(0, grid.height, 3), np.linspace(0, grid.width, 3))
    lon, lat = np.radians(project(grid.crs, LONLAT, *grid.to_map(rows.ravel(), cols.ravel())))
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    return np.append(points[4], 1.1 * np.linalg.norm(points - points[4], axis=1).max())
