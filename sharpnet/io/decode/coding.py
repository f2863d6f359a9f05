"""How stored numbers become physical values: a scale, an offset, and the numbers that mean "missing"."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sharpnet.io.decode.fills import holds
from sharpnet.io.raster.source import Array, Band, BoolArray


@dataclass(frozen=True)
class Coding:
    """The meaning of one band's stored numbers: value = stored * scale + offset.

    A coding is chosen once for a band and applied to each window. The rules that choose it are in `decode.image` for
    the coarse image, in `decode.guide_scale` for guides, and in `products.layer` for products.

    Args:
        fills: Stored numbers that mark missing pixels. NaN always does.
        valid: The least and greatest stored numbers that are measurements.
        possible: The least and greatest physical values that are measurements.
        basis: For the run's notes, why this coding was chosen where the file does not declare it.

    >>> Coding(0.02, fills=(0,)).decode(np.array([15000, 0], "uint16")).tolist()
    [300.0, nan]
    """

    scale: float = 1.0
    offset: float = 0.0
    fills: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None
    possible: tuple[float, float] | None = None
    basis: str = ""

    @classmethod
    def declared(cls, band: Band) -> Coding:
        """Return the coding that a band's header declares."""
        return cls(band.scale, band.offset, () if band.nodata is None else (band.nodata,))

    @property
    def scaled(self) -> bool:
        """Whether the values differ from the stored numbers."""
        return (self.scale, self.offset) != (1, 0)

    def decode(self, stored: Array, keep: BoolArray | None = None, dtype: Any = np.float64) -> Array:
        """Return physical values, computed in ``dtype``, with NaN at missing pixels and where ``keep`` is False."""
        values = self.rescale(stored, np.empty(stored.shape, dtype))
        missing = np.zeros(stored.shape, bool) if keep is None else ~keep
        for fill in self.fills:
            missing |= holds(stored, fill)
        for numbers, limits in (stored, self.valid), (values, self.possible):
            if limits is not None:
                missing |= (numbers < limits[0]) | (numbers > limits[1])
        np.copyto(values, np.nan, where=missing)
        return values

    @np.errstate(over="ignore", invalid="ignore")  # Fills may overflow.
    def rescale(self, stored: Array, out: Array) -> Array:
        """Write ``stored * scale + offset`` into ``out``, which may be ``stored`` itself, and return it."""
        if self.scale != 1 or out is not stored:
            np.multiply(stored, out.dtype.type(self.scale), out=out, dtype=out.dtype, casting="unsafe")
        if self.offset:
            out += out.dtype.type(self.offset)
        return out
