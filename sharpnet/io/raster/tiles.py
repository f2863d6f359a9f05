"""Plain rasters that are tiles of one image, such as the files of a split export, read as that image."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np

from sharpnet.grid import Grid, Window
from sharpnet.io.raster.source import Array, BoolArray, RasterSource

_MOST_OVERLAP = 0.25
_EXPORT_PART = re.compile(r"-\d{10}-\d{10}(?=\.tiff?$)")


def export_name(path: str | os.PathLike[str]) -> str:
    """Return the name that the files of a split Earth Engine export share, or an empty string for any other file.

    >>> export_name("lst-0000000000-0000023296.tif"), export_name("lst.tif")
    ('lst.tif', '')
    """
    name, found = _EXPORT_PART.subn("", os.fsdecode(path))
    return name if found else ""


def are_tiles(sources: Sequence[RasterSource]) -> bool:
    """Tell whether rasters hold the same bands on one lattice of pixels, each for another part of the ground."""
    if any(_content(source) != _content(sources[0]) for source in sources):
        return False
    places = [_place(source.grid, sources[0].grid) for source in sources]
    return all(
        first and second and _pixels(first.clip(second)) <= _MOST_OVERLAP * min(_pixels(first), _pixels(second))
        for first, second in combinations(places, 2)
    )


class JoinedTiles(RasterSource):
    """The mosaic of rasters that `are_tiles` accepts. Where they overlap, the first that has data gives the value."""

    def __init__(self, tiles: Sequence[RasterSource]) -> None:
        first, self._tiles = tiles[0], list(tiles)
        places = [place for tile in tiles if (place := _place(tile.grid, first.grid))]
        whole = reduce(Window.union, places)
        label, grid = f"{first.label} and {len(tiles) - 1} more", first.grid.crop(whole)
        super().__init__(label, grid, first.bands, first.dtype, first.tags, first.filename, first.path)
        self.files = tuple(tile.path for tile in tiles if tile.path)
        self._places = [place.within(whole) for place in places]

    def expect_sweep(self, budget: int) -> None:
        for tile in self._tiles:
            tile.expect_sweep(budget // len(self._tiles))

    def read_valid(self, window: Window) -> BoolArray:
        return self._turned(self._read_covered, window)

    def _read_covered(self, window: Window) -> BoolArray:
        covered = np.zeros(window.shape, bool)
        for tile, own, part in self._parts(window):
            valid = tile.read_valid(own)
            covered[part.slices] |= True if valid is None else valid
        return covered

    def _read(self, window: Window) -> Array:
        out, filled = np.zeros((len(self.bands), *window.shape), self.dtype), np.zeros(window.shape, bool)
        for tile, own, part in self._parts(window):
            values, valid = tile.read(own), tile.read_valid(own)
            np.copyto(out[:, *part.slices], values, where=~filled[part.slices])
            has_data = ~np.isnan(values[0]) & (values[0] != (self.bands[0].nodata or 0))
            filled[part.slices] |= has_data if valid is None else has_data & valid
        return out

    def _parts(self, window: Window) -> list[tuple[RasterSource, Window, Window]]:
        """Return each tile under a window, with their common pixels as counted in the tile and in the window."""
        parts = ((tile, place, window.clip(place)) for tile, place in zip(self._tiles, self._places, strict=True))
        return [(tile, part.within(place), part.within(window)) for tile, place, part in parts if not part.empty]


def _content(source: RasterSource) -> tuple[object, ...]:
    """Return what the tiles of one image share. Unless the bands have names, that includes the file name's letters."""
    bands = [(replace(band, nodata=None), str(band.nodata)) for band in source.bands]
    named = all(band.name for band in source.bands)
    return bands, source.dtype, "" if named else re.sub(r"\d+", "", source.filename)


def _place(tile: Grid, first: Grid) -> Window | None:
    """Return the window of ``first`` that has a tile's pixels, or None if they lie on another lattice."""
    if (matrix := tile.pixel_map(first)) is None:
        return None
    top, left = round(matrix.f), round(matrix.c)
    place = Window(top, left, top + tile.height, left + tile.width)
    return place if first.crop(place).matches(tile, 0.01) else None


def _pixels(window: Window) -> int:
    return window.shape[0] * window.shape[1]
