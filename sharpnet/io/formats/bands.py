"""The two ways for a reader to hand over a band of stored numbers."""

import os
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.raster.source import Array, Band, RasterSource, open_plain


@dataclass(frozen=True)
class RasterFile:
    """The opener of a one-band raster that rasterio reads. ``name`` may be any GDAL name, such as ``/vsizip/...``."""

    name: str | os.PathLike[str]

    def __call__(self, stack: ExitStack) -> RasterSource:
        source = open_plain(self.name, "the product", stack)
        if len(source.bands) > 1:
            raise SharpnetError(
                f"{source.label} has {len(source.bands)} bands, but its name is that of a product's file with one. "
                "Rename it, so that it is read as a plain raster."
            )
        return source


class WindowSource(RasterSource):
    """One band that ``read`` gives by window as (y, x), one call at a time. For an array: ``lambda w: a[w.slices]``."""

    def __init__(self, read: Callable[[Window], Array], grid: Grid, dtype: Any, label: str) -> None:
        super().__init__(label, grid, (Band(),), np.dtype(dtype), {})
        self._read_window, self._lock = read, threading.Lock()

    def _read(self, window: Window) -> Array:
        with self._lock:
            return np.asarray(self._read_window(window))[None]
