"""Some of a raster's bands, as a raster of their own."""

from collections.abc import Sequence

import numpy as np

from sharpnet.grid import Window
from sharpnet.io.raster.source import Array, BoolArray, RasterSource


class BandSubset(RasterSource):
    """The bands of ``whole`` at ``indexes``, which count from 0."""

    def __init__(self, whole: RasterSource, indexes: Sequence[int]) -> None:
        bands = tuple(whole.bands[index] for index in indexes)
        super().__init__(whole.label, whole.grid, bands, whole.dtype, whole.tags, whole.filename, whole.path)
        self.files, self._whole, self._indexes = whole.files, whole, list(indexes)

    def expect_sweep(self, budget: int) -> None:
        self._whole.expect_sweep(budget)

    def read_valid(self, window: Window) -> BoolArray | None:
        valid = self._turned(self._read_valid, window)
        return None if valid.all() else valid

    def _read_valid(self, window: Window) -> BoolArray:
        valid = self._whole.read_valid(window)
        return np.ones(window.shape, bool) if valid is None else valid

    def _read(self, window: Window) -> Array:
        return self._whole.read(window)[self._indexes]
