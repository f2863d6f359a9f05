"""Choosing the fine grid, and the parts of it and of the coarse image that a run needs. Only headers are read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from affine import Affine

from sharpnet.errors import SharpnetError
from sharpnet.grid import EARTH_RADIUS, LONLAT, Grid, Window, project
from sharpnet.io.inputs import limits
from sharpnet.io.inputs.area import Area
from sharpnet.io.raster.source import RasterSource

AREA_MARGIN = 25  # Coarse pixels around an area, for the fit.
READ_MARGIN = 8  # Coarse pixels around the fine grid, for interpolation.
_COARSER = 0.95


@dataclass(frozen=True)
class Layout:
    """The working ``grid``, the ``window`` of it to output, and the window of the coarse file to read."""

    grid: Grid
    window: Window
    coarse_window: Window
    native_factor: float | None
    flipped: bool
    """Whether the file that sets the grid is read with its rows in reverse order."""


def plan(
    coarse: RasterSource,
    guides: Sequence[RasterSource],
    *,
    factor: float | None,
    resolution: float | None,
    like: RasterSource | None,
    area: Area | None,
    native: float | None,
) -> Layout:
    _check_options(bool(guides), factor, resolution, like, native)
    finest = _finest(guides)
    anchor = like or finest
    if area is not None and area.longitude is not None:
        _face((anchor or coarse), area.box[0], area.box[2])
    if anchor is not None:
        face(coarse, anchor.grid)
    seen = needed_window(coarse, anchor.grid, anchor.label) if anchor else coarse.grid.window
    native_factor = sensor_factor(coarse, seen, native)
    cells = coarse.grid.refine(1 / native_factor) if native_factor else coarse.grid

    if finest is not None and like is None and (factor or resolution) and _ratio(cells, finest.grid) < _COARSER:
        raise SharpnetError(
            f"{finest.label} has pixels of {finest.grid.pixel_size:.4g} m, which are larger than those of "
            f"{coarse.label}, so it can add no detail. Give the coarse image first and finer guides after it, or none."
        )
    if factor is not None:
        grid, origin = _divided(cells, factor, guides, finest), f"--factor {factor:g}"
    elif resolution is not None:
        grid, origin = resized((finest or coarse).grid, resolution), f"--resolution {resolution:g}"
    else:
        assert anchor is not None
        grid, origin = anchor.grid, anchor.label
    window = grid.window if area is None else area.window(grid)
    needed_window(coarse, grid.crop(window), origin if area is None else area.label)
    from_guide = factor is None and resolution is None and like is None
    ratio = factor or _ratio(cells, grid)
    limits.check_ratio(ratio, coarse.label, origin, grid.pixel_size, from_guide=from_guide)

    if area is not None:
        working = _with_margin(window, grid, cells)
        grid, window = grid.crop(working), window.within(working)
    limits.check_fine(grid, origin)
    return Layout(grid, window, coarse_window(coarse, grid, native_factor), native_factor, (anchor or coarse).flipped)


def coarse_window(coarse: RasterSource, grid: Grid, native_factor: float | None) -> Window:
    """Return the window of a coarse file to read for ``grid``: whole sensor pixels, with a margin."""
    cells = coarse.grid.refine(1 / native_factor) if native_factor else coarse.grid
    needed = cells.overlap(grid).pad(READ_MARGIN).clip(cells.window)
    return _file_window(needed, native_factor or 1).clip(coarse.grid.window)


def needed_window(source: RasterSource, grid: Grid, label: str) -> Window:
    """Return the window of ``source`` under ``grid``. If there is none, the error calls the grid ``label``."""
    window = source.grid.overlap(grid)
    if window.empty:
        raise SharpnetError(
            f"{source.label} does not overlap {label}: the first covers {source.grid.describe_bounds()}, and the "
            f"second {grid.describe_bounds()}. Check that they show the same place, and that each has the right CRS."
        )
    return window


def face(source: RasterSource, grid: Grid) -> None:
    """Move the seam of a global source out of ``grid``."""
    if source.grid.circles_earth:
        columns = np.linspace(0, grid.width, 9)
        longitudes = project(grid.crs, LONLAT, *grid.to_map([[0], [grid.height]], columns))[0].ravel()
        longitudes = np.unwrap(longitudes[np.isfinite(longitudes)], period=360)
        if grid.circles_earth:
            _face(source, *(grid.bounds[::2] if grid.crs.is_geographic else (longitudes[0], longitudes[0] + 360)))
        elif len(longitudes):
            _face(source, longitudes.min(), longitudes.max())


def _face(source: RasterSource, west: float, east: float) -> None:
    """Turn a global source if its seam lies between two longitudes, or within the margins around them."""
    grid, margin = source.grid, AREA_MARGIN + READ_MARGIN
    first = grid.meridian_column(west if grid.transform.a > 0 else east)
    if (margin - first) % grid.width <= (east - west) / 360 * grid.width + 2 * margin:
        source.face((west + east) / 2)


def _check_options(
    guided: bool, factor: float | None, resolution: float | None, like: RasterSource | None, native: float | None
) -> None:
    options = {"--factor": factor, "--resolution": resolution, "--like": like}
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise SharpnetError(f"{' and '.join(given)} each set the fine grid. Give only one of them.")
    if not given and not guided:
        raise SharpnetError("Nothing sets the fine grid. Give a guide, or one of --factor, --resolution and --like.")
    for name, value, least in ("--factor", factor, 1), ("--resolution", resolution, 0), ("--native", native, 0):
        if value is not None and not (isinstance(value, int | float | np.number) and least < value < math.inf):
            raise SharpnetError(f"{name} is {value!r}, but must be a number above {least}.")


def _finest(guides: Sequence[RasterSource]) -> RasterSource | None:
    sizes = [_ground_size(guide.grid) for guide in guides]
    return next((guide for guide, size in zip(guides, sizes, strict=True) if size <= 1.01 * min(sizes)), None)


def _ground_size(grid: Grid) -> float:
    return math.sqrt(abs(np.linalg.det(grid.steps())))


def _ratio(cells: Grid, grid: Grid) -> float:
    """Return the side of a coarse pixel in fine pixels, in the middle of the grids' overlap."""
    if grid.is_torn_on(cells):
        return untorn_size(cells, grid) / grid.pixel_size
    area = abs(np.linalg.det(grid.jacobian(cells, *grid.overlap(cells).centre)))
    return 1 / math.sqrt(area) if area > 0 else cells.pixel_size / grid.pixel_size


def untorn_size(cells: Grid, grid: Grid) -> float:
    """Return the side in metres of square pixels to stand in for coarse ones whose seam or pole is in ``grid``."""
    if cells.crs.is_geographic:  # Only the height keeps its size at a pole.
        return math.radians(abs(cells.transform.e)) * EARTH_RADIUS
    return cells.pixel_size


def sensor_factor(coarse: RasterSource, seen: Window, native: float | None) -> float | None:
    """Return the sensor's pixel size over the file's in the window ``seen``, or None if they are about the same."""
    if native is None:
        return None
    size = coarse.grid.crop(seen).pixel_size
    if native < 0.9 * size:
        raise SharpnetError(
            f"--native is {native:g} m, but {coarse.label} already has larger pixels ({size:.4g} m). "
            "Leave out --native: it is for files that are finer than their sensor."
        )
    return native / size if native > 1.1 * size else None


def _divided(cells: Grid, factor: float, guides: Sequence[RasterSource], finest: RasterSource | None) -> Grid:
    if finest is None:
        return cells.refine(factor)
    if math.isclose(_ratio(cells, finest.grid), factor, rel_tol=2e-3):
        return finest.grid
    shared = cells.window
    for guide in guides:
        needed_window(guide, cells.crop(shared), "the coarse image under the other guides")
        shared = shared.clip(cells.overlap(guide.grid))
    fine = cells.refine(factor)
    return fine.crop(fine.overlap(cells.crop(shared)))


def resized(grid: Grid, metres: float) -> Grid:
    """Return a grid with the same corner, axes and extent, and square pixels of another size."""
    a, b, _, d, e, _ = grid.transform[:6]
    if grid.crs.is_geographic:
        down, right = np.linalg.norm(grid.steps(), axis=0)
    else:
        unit = grid.crs.linear_units_factor[1] if grid.crs.is_projected else 1.0
        down, right = math.hypot(b, e) * unit, math.hypot(a, d) * unit
    height, width = (max(math.ceil(side / metres - 1e-6), 1) for side in (grid.height * down, grid.width * right))
    return Grid(height, width, grid.transform * Affine.scale(metres / right, metres / down), grid.crs)


def _with_margin(window: Window, grid: Grid, cells: Grid) -> Window:
    """Widen ``window`` to whole coarse pixels plus a margin, which shifts inward where an edge cuts it short."""
    wanted, available = cells.overlap(grid.crop(window)).pad(AREA_MARGIN), cells.overlap(grid)
    top, left, bottom, right = wanted.clip(available)
    least = 2 * AREA_MARGIN + 1  # The pixel at the edge may be covered only in part.
    widened = Window(
        min(top, bottom - least), min(left, right - least), max(bottom, top + least), max(right, left + least)
    )
    return grid.overlap(cells.crop(widened.clip(available))).union(window)


def _file_window(cells: Window, factor: float) -> Window:
    """Return the file's pixels under a window of sensor pixels, starting where their edges agree best."""

    def start(cell: int) -> int:
        edges = np.arange(cell, max(cell - 32, -1), -1) * factor
        return round(float(edges[np.argmin(np.abs(edges - np.round(edges)).round(6))]))

    bottom, right = (math.ceil(cell * factor - 1e-6) for cell in cells[2:])
    return Window(start(cells.top), start(cells.left), bottom, right)
