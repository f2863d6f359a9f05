"""Caches of decoded blocks: a cap on GDAL's, and one of our own for files that are slow to read by window."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.env import get_gdal_config, set_gdal_config

from sharpnet.grid import Window

GDAL_CACHE_BYTES = 64 << 20

_lock = threading.Lock()
_earlier_sizes: list[int] = []


@contextmanager
def capped_gdal_cache() -> Iterator[None]:
    """Cap GDAL's process-wide block cache until the last user leaves, in whatever order they do."""
    with _lock:
        _earlier_sizes.append(get_gdal_config("GDAL_CACHEMAX"))
        set_gdal_config("GDAL_CACHEMAX", min(GDAL_CACHE_BYTES, _earlier_sizes[0]))
    try:
        yield
    finally:
        with _lock:
            set_gdal_config("GDAL_CACHEMAX", _earlier_sizes.pop())


class ChunkCache:
    """Serves windows from whole chunks, so that a row-major sweep with halos decodes each block once.

    It keeps just the rows of chunks that such a sweep returns to, and nothing until `start` is called. The caller
    holds the lock.
    """

    def __init__(self, read: Callable[[Window], NDArray[Any]], extent: Window) -> None:
        self._read, self._extent = read, extent
        self._chunk, self._budget, self._tallest = (0, 0), 0, 0
        self._chunks: OrderedDict[Window, NDArray[Any]] = OrderedDict()

    def start(self, chunk: tuple[int, int], budget: int) -> None:
        """Begin a sweep, with chunks of (rows, columns) and at most ``budget`` bytes of them."""
        self._chunk, self._budget, self._tallest = chunk, budget, 0
        self.clear()

    def clear(self) -> None:
        self._chunks.clear()

    def read(self, window: Window) -> NDArray[Any]:
        if self._chunk == (0, 0):
            return self._read(window)
        rows, cols = self._chunk
        self._tallest = max(self._tallest, window.shape[0])
        start = window._replace(top=window.top // rows * rows, left=window.left // cols * cols)
        out = None
        for tile in start.tiles(rows, cols):
            chunk = Window(tile.top, tile.left, tile.top + rows, tile.left + cols).clip(self._extent)
            data, part = self._fetch(chunk), chunk.clip(window)
            if out is None:
                out = np.empty((len(data), *window.shape), data.dtype)
            out[:, *part.within(window).slices] = data[:, *part.within(chunk).slices]
        assert out is not None
        return out

    def _fetch(self, chunk: Window) -> NDArray[Any]:
        if chunk in self._chunks:
            self._chunks.move_to_end(chunk)
            return self._chunks[chunk]
        data = self._chunks[chunk] = self._read(chunk)
        rows, cols = self._chunk
        revisited = (self._tallest // rows + 2) * (self._extent.shape[1] // cols + 2)
        affordable = self._budget // (rows * cols * len(data) * data.itemsize)
        while len(self._chunks) > max(min(revisited, affordable), 1):
            self._chunks.popitem(last=False)
        return data
