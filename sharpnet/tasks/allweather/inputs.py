"""A thermal image of any size, read by window."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.io.decode.acquisition import time_of
from sharpnet.io.decode.windowed import EmptyImageError, ImageDecoder
from sharpnet.io.raster.source import RasterSource, value_bands


class Thermal:
    """One band of temperature. It is read in the file's own unit, to which ``zero`` adds to give kelvin."""

    def __init__(self, source: RasterSource, units: str | None) -> None:
        if (count := len(value_bands(source))) > 1:
            raise SharpnetError(f"{source.label} has {count} bands. Give one band of surface temperature.")
        try:
            coding = ImageDecoder.learn(source, units)
        except EmptyImageError as error:
            raise SharpnetError(
                f"{source.label} has no clear pixel to fit to. Give a larger or clearer thermal image."
            ) from error
        if coding.quantity != "temperature":
            raise SharpnetError(f"{source.label} reads as {coding.unit.name}. Give a surface temperature here.")
        self.source, self.grid, self.label = source, source.grid, source.label
        self.unit, self.zero = coding.unit.symbol, coding.unit.zero
        self.time = time_of([source])
        self._coding = replace(coding, unit=coding.unit._replace(zero=0.0))

    def read(self, window: Window) -> NDArray[np.float32]:
        """(y, x), with NaN for cloud."""
        return self._coding.read(self.source, window)[0]
