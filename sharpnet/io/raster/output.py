"""Collecting tiles into a file or an array."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sharpnet.errors import SharpnetError, warn
from sharpnet.grid import Grid, Window
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.utils.atomic import check_output
from sharpnet.utils.paths import PathLike
from sharpnet.utils.times import days_between

Pixels = NDArray[np.float32]

_MOST_IN_MEMORY = 1 << 29
_MOST_HOURS = 2.0


def destination(out: PathLike | None, grid: Grid, inputs: Iterable[object]) -> Path | None:
    """Refuse before the work an output that would fail after it."""
    if out is None and grid.height * grid.width > _MOST_IN_MEMORY:
        raise SharpnetError(f"{grid.width:,} x {grid.height:,} pixels are too many to hold in memory. Give out=PATH.")
    return None if out is None else check_output(out, inputs)


def deliver(
    tiles: Iterable[tuple[Window, Pixels]],
    path: Path | None,
    grid: Grid,
    names: Sequence[str],
    units: Sequence[str | None],
    tags: dict[str, str],
) -> Pixels | None:
    """Write (band, y, x) tiles to ``path``, or without one return them as an array."""
    if path is None:
        data = np.empty((len(names), *grid.shape), np.float32)
        for window, pixels in tiles:
            data[:, *window.slices] = pixels
        return data
    with RasterWriter(path, grid, names, units, tags) as writer:
        for window, pixels in tiles:
            writer.write(window, pixels)
    return None


def warn_of_dates(first: str, first_time: str | None, second: str, second_time: str | None) -> None:
    if not first_time or not second_time:
        return
    if "T" in first_time and "T" in second_time:
        hours = abs((datetime.fromisoformat(first_time) - datetime.fromisoformat(second_time)).total_seconds()) / 3600
        if hours > _MOST_HOURS:
            warn(f"{first} and {second} are {hours:,.0f} hours apart. Give images of one overpass.")
    elif days := days_between(first_time, second_time):
        warn(f"{first} and {second} are {days} day(s) apart, and so saw other weather. Give images of one overpass.")
