"""A band of stored numbers that comes from a function instead of a file."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from sharpnet.grid import Grid, Window
from sharpnet.io.raster.source import Array, Band, RasterSource


class WindowSource(RasterSource):
    """A one-band source whose (y, x) windows come from the function ``read``, which is called under a lock."""

    def __init__(self, read: Callable[[Window], Array], grid: Grid, dtype: Any, label: str) -> None:
        super().__init__(label, grid, (Band(),), np.dtype(dtype), {})
        self._read_window, self._lock = read, threading.Lock()

    def _read(self, window: Window) -> Array:
        with self._lock:
            return np.asarray(self._read_window(window))[None]
