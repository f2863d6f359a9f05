"""Openers for the images inside HDF and netCDF files, and the coding that their attributes declare."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import NamedTuple

import numpy as np

from sharpnet.grid import Grid, Window
from sharpnet.io.decode.coding import Coding
from sharpnet.io.formats.bands import WindowSource
from sharpnet.io.formats.hdf import Variable
from sharpnet.io.formats.product import Opener
from sharpnet.io.raster.source import Array, RasterSource

_WHOLE = 25_000_000  # Images of up to this many pixels are read once, and larger ones by window.


class StoredImage(NamedTuple):
    """A named image in a file, with the coding that the file declares for it."""

    name: str
    open: Opener
    coding: Coding = Coding()


def coding_of(variable: Variable) -> Coding:
    """Return the coding that a variable's attributes declare."""

    def stored(key: str) -> tuple[float, ...]:
        numbers = variable.numbers(key)
        if variable.unsigned and (kind := np.asarray(variable.attrs.get(key, 0.0)).dtype).kind == "i":
            return tuple(number % 256**kind.itemsize for number in numbers)
        return numbers

    scale = next(iter(variable.numbers("scale_factor") or variable.numbers("SCALE FACTOR")), None)
    offset = next(iter(variable.numbers("add_offset")), 0.0)
    low, high = stored("valid_min") or (-math.inf,), stored("valid_max") or (math.inf,)
    span = stored("valid_range") if len(stored("valid_range")) == 2 else (low[0], high[0])
    valid = (span[0], span[1]) if span[0] < span[1] and np.isfinite(span).any() else None
    limit = next((variable.attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in variable.attrs), 0)
    fill = variable.attrs.get("_FillValue", 0.0)
    if valid and scale and np.asarray(limit).dtype.kind == "f" and np.asarray(fill).dtype.kind in "iu":
        ends = sorted((end - offset) / scale for end in valid)  # Fractional limits on counts are physical values.
        valid = ends[0] - 0.5, ends[1] + 0.5
    declared = (number for key in ("_FillValue", "missing_value", "nodata") for number in stored(key))
    fills = tuple(number for number in declared if not math.isnan(number))
    return Coding(scale or 1.0, offset, fills, valid)


def lazy(load: Callable[[], Array], grid: Grid, label: str) -> Opener:
    """Return the opener of an image that ``load`` reads whole, when its first pixel is needed."""

    def opener(_: ExitStack) -> RasterSource:
        whole = cache(load)
        return WindowSource(lambda window: whole()[window.slices], grid, np.float32, label)

    return opener


def windowed(read: Callable[[Window], Array], grid: Grid, label: str) -> Opener:
    if grid.height * grid.width <= _WHOLE:
        return lazy(lambda: read(grid.window), grid, label)
    return lambda _: WindowSource(read, grid, np.float32, label)


def mapped(opener: Opener, change: Callable[[Array], Array]) -> Opener:
    """Return the opener of an image that is computed pixel by pixel from another's stored numbers."""

    def changed(stack: ExitStack) -> RasterSource:
        source = opener(stack)
        return WindowSource(lambda window: change(source.read(window)[0]), source.grid, np.float32, source.label)

    return changed
