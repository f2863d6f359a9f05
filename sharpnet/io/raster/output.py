"""Collecting tiles into a file or an array."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.utils.atomic import check_output
from sharpnet.utils.paths import PathLike

Pixels = NDArray[np.float32]

_MOST_IN_MEMORY = 1 << 29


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
