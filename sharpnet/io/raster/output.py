"""Collect the tiles of a raster into a GeoTIFF or an array."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.writer import Pixels, RasterWriter, check_geotiff_name
from sharpnet.utils.atomic import check_output
from sharpnet.utils.paths import PathLike

Tiles = Iterable[tuple[Window, Pixels]]
"""Windows that cover a grid, each with its (band, y, x) values."""

TILE = 1024
_MOST_IN_MEMORY = 1 << 30  # Values.


def check_destination(
    out: PathLike | None, shape: tuple[int, int, int], inputs: object, *, keep: bool = False
) -> Path | None:
    """Refuse, before any work is done, a result that could not be written or held in memory.

    Args:
        out: The GeoTIFF to write, or None for a result in memory.
        shape: The result's (band, y, x).
        inputs: What must not be overwritten, as `files_behind` takes it.
        keep: Whether the result is held in memory even if it is written.

    Returns:
        The absolute path of ``out``.
    """
    bands, height, width = shape
    if (keep or out is None) and bands * height * width > _MOST_IN_MEMORY:
        remedy = "Use the sharpnet command, which streams it to a file." if keep else "Give out=PATH."
        raise SharpnetError(
            f"A result of {bands} band(s) of {width:,} x {height:,} pixels is too large to hold in memory. {remedy}"
        )
    if out is None:
        return None
    path = check_output(out, inputs)
    check_geotiff_name(out)
    return path


def join_tiles(tiles: Tiles, shape: tuple[int, int, int]) -> Pixels:
    """Return the tiles as one array of ``shape``, which is (band, y, x)."""
    data = np.empty(shape, np.float32)
    for window, pixels in tiles:
        data[:, *window.slices] = pixels
    return data


def write_tiles(
    tiles: Tiles,
    out: PathLike | None,
    grid: Grid,
    names: Sequence[str | None],
    units: str | Sequence[str | None] | None,
    tags: Mapping[str, str],
    *,
    cog: bool = False,
    compress: str = "deflate",
) -> Pixels | None:
    """Write the tiles to the GeoTIFF ``out`` or, if it is None, return them as one array.

    The file appears only after ``tiles`` ends, so a generator may refuse the result after its last tile.
    """
    if out is None:
        return join_tiles(tiles, (len(names), *grid.shape))
    with RasterWriter(out, grid, names, units, tags, cog=cog, compress=compress) as writer:
        for window, pixels in tiles:
            writer.write(window, pixels)
    return None


def flip_tiles(tiles: Tiles, grid: Grid) -> tuple[Tiles, Grid]:
    """Return the tiles and their grid with the rows in reverse order."""
    return ((window.flipped(grid.height), pixels[:, ::-1]) for window, pixels in tiles), grid.flipped()


def split_tiles(data: Pixels) -> Tiles:
    """Cut a (band, y, x) array into tiles, so that writing it copies little at a time."""
    return ((window, data[:, *window.slices]) for window in Window(0, 0, *data.shape[1:]).tiles(TILE))


def write_raster(raster: Raster, out: PathLike) -> None:
    """Write a raster that is in memory as a GeoTIFF."""
    names = raster.names or [None] * len(raster.data)
    write_tiles(split_tiles(raster.data), out, raster.grid, names, raster.unit, raster.tags)
