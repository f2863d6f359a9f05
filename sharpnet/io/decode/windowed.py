"""Choose a whole file's unit and codings once, so that all its windows are decoded alike."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.io.decode.coding import Coding
from sharpnet.io.decode.fills import declared_missing
from sharpnet.io.decode.image import BandClues, Overrides, decode
from sharpnet.io.decode.roles import identify
from sharpnet.io.decode.units import KELVIN, Quantity, Unit
from sharpnet.io.raster.source import Array, RasterSource, value_bands

_SAMPLE = 1 << 20
_STRIP = 256


class EmptyImageError(SharpnetError):
    """The image is all cloud or nodata."""


@dataclass(frozen=True)
class ImageDecoder:
    """The unit of a file and the coding of each band, which give kelvin, albedo or a linear quantity."""

    unit: Unit
    bands: tuple[Coding, ...]

    @classmethod
    def learn(cls, opened: RasterSource, units: str | None) -> "ImageDecoder":
        """Judge the file as `sharpen` judges a coarse image, from a sample of all its rows."""
        label, bands, found = str(opened.path or opened.label), [], set()
        layers = zip(_sample(opened), value_bands(opened), identify([opened], None)[0], strict=False)
        for stored, band, identity in layers:
            clues = BandClues(band, label, opened.stem, identity.role, opened)
            decoded = decode(stored[None], None, clues, Overrides(units))
            if (unit := decoded.unit) is None:
                raise EmptyImageError(f"{label} has no valid pixels: all are cloud, nodata or fill. Leave it out.")
            bands.append(decoded.coding)
            found.add(unit)
        if len(found) > 1:
            raise SharpnetError(f"The bands of {label} are in different units. Give a file of one quantity.")
        return cls(found.pop(), tuple(bands))

    @property
    def quantity(self) -> Quantity:
        return self.unit.quantity

    @property
    def symbol(self) -> str:
        """The unit of what `read` returns."""
        return KELVIN.symbol if self.quantity == "temperature" else self.unit.symbol

    def read(self, opened: RasterSource, window: Window) -> NDArray[np.float32]:
        """Return a window's values as (band, y, x), with NaN for missing pixels."""
        raw, valid = opened.read(window), opened.read_valid(window)
        out = np.empty((len(self.bands), *window.shape), np.float32)
        for index, (stored, band) in enumerate(zip(raw, self.bands, strict=False)):
            out[index] = band.decode(stored, valid) + self.unit.zero
        return out


def _sample(opened: RasterSource) -> list[Array]:
    """Return for each band an evenly spread sample of the pixels that are not declared missing."""
    opened.check_size()
    step = math.ceil(math.prod(opened.grid.shape) / _SAMPLE)
    bands = value_bands(opened)
    parts: list[list[Array]] = [[] for _ in bands]
    for strip in opened.grid.window.tiles(_STRIP, opened.grid.width):
        valid = opened.read_valid(strip)
        for part, stored, band in zip(parts, opened.read(strip), bands, strict=False):
            known = ~declared_missing(stored, band.nodata)
            part.append(stored[known if valid is None else known & valid][::step].copy())
    return [np.concatenate(part) for part in parts]
