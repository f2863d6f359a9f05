"""Recognising fill values, declared or not."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sharpnet.io.raster.source import Array, BoolArray

HUGE = 1e19  # Beyond this lie only fills: 1e20, 9.97e36, 3.4e38 and infinity.
SENTINELS = (-9999, -9999.9, -99999, -999999, -28672, -32768, -32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1)
# Fills in some products and data in others. They count as fill only where they stand apart from the data.
SUSPECTS = (32767, 65534, 9999, -3000, -8000, -999, -999.9, -99, 255)
ASTER_FILL = 2000  # AST_08 pads its edges with 200 K, in steps of 0.1 K.


def storable(values: tuple[float, ...], dtype: np.dtype[Any]) -> Array:
    """Return those of ``values`` that ``dtype`` can hold, converted to it."""
    if dtype.kind == "f":
        return np.array([value for value in values if abs(value) < HUGE], dtype)
    limits = np.iinfo(dtype)
    return np.array([value for value in values if limits.min <= value <= limits.max and value == int(value)], dtype)


def holds(raw: Array, fill: float) -> BoolArray:
    """Return where a band holds a fill value. Any huge number counts as a huge fill, whose tag is often rounded."""
    if raw.dtype.kind == "f" and abs(fill) >= HUGE:
        return raw >= HUGE if fill > 0 else raw <= -HUGE
    stored = storable((fill,), raw.dtype)
    return raw == stored[0] if len(stored) else np.zeros(raw.shape, bool)


def declared_missing(raw: Array, nodata: float | None) -> BoolArray:
    """Return where one band holds NaN or its nodata value."""
    return np.isnan(raw) if nodata is None else np.isnan(raw) | holds(raw, nodata)


def stands_apart(value: float, others: NDArray[np.float64]) -> bool:
    """Whether ``value`` lies well outside the range of the sorted distinct values ``others``."""
    if not len(others):
        return True
    stray = len(others) // 200
    low, high = others[stray], others[-1 - stray]
    margin = 0.25 * (high - low)
    near = np.abs(others - value).min() <= 0.02 * (high - low)
    return bool(not near and not low - margin <= value <= high + margin)


def is_spike(value: float, levels: NDArray[np.float64], counts: NDArray[np.intp]) -> bool:
    """Whether ``value`` is far more common than its neighbours among the sorted distinct ``levels``."""
    at = int(np.searchsorted(levels, value))
    if at == len(levels) or levels[at] != value or len(levels) < 10:
        return False
    neighbours = np.r_[counts[max(at - 5, 0) : at], counts[at + 1 : at + 6]]
    return bool(counts[at] > 8 * neighbours.max() and counts[at] > 0.002 * counts.sum())


def spell(values: Array) -> str:
    """List a few distinct values, or give their range, for a message."""
    levels = np.unique(values)
    if len(levels) > 3:
        return f"{levels[0]:.6g} to {levels[-1]:.6g}"
    return ", ".join(f"{level:.6g}" for level in levels)
