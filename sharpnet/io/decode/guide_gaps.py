"""Finding the missing pixels of a guide, in as few passes as its values allow."""

from collections.abc import Sequence

import numpy as np

from sharpnet.errors import warn
from sharpnet.io.decode import fills
from sharpnet.io.decode.roles import CLASSES, INDICES, REFLECTANCES
from sharpnet.io.raster.source import Array, BoolArray, RasterSource

_ZERO_IS_DATA = ("cover", "lai", "elevation", CLASSES)


class GapFinder:
    """Finds a guide's missing pixels: nodata, NaN, well-known fills, and the fills that `learn` finds."""

    def __init__(self, source: RasterSource) -> None:
        self._source = source
        self._fills = fills.storable((*fills.SENTINELS, *([32767] if source.dtype == np.int16 else [])), source.dtype)
        self._zero_is_fill = False
        self._warned = False

    def learn(self, sample: Array, roles: Sequence[str | None]) -> None:
        """Find undeclared fills in a (band, pixel) sample that has no known gaps."""
        source = self._source
        suspects = fills.storable((*fills.SUSPECTS, fills.ASTER_FILL), source.dtype)
        for band, role in zip(sample, roles, strict=True):
            suspect = np.isin(band, suspects)
            present = np.unique(band[suspect])
            if role == CLASSES or not (len(present) or source.dtype.kind == "f"):
                continue
            others = np.unique(band[~suspect & (band != 0)]).astype(float)
            if len(others) < 10:
                continue
            found = [value for value in present if _is_fill(float(value), band, others, role)]
            if source.dtype.kind == "f" and np.abs(others).max() < 20000:
                found.append(32767)
            self._fills = np.union1d(self._fills, np.array(found, source.dtype))
        self._zero_is_fill = _zero_is_fill(sample, roles, source)

    def missing(self, raw: Array) -> BoolArray | None:
        """Return the (y, x) pixels at which any band is missing, or None if there is none."""
        low, high = raw.min(), raw.max()
        declared: Array = np.zeros(raw.shape[1:], bool)
        if np.isnan(low):
            declared |= np.isnan(raw).any(0)
            low, high = np.fmin.reduce(raw, None), np.fmax.reduce(raw, None)
        huge = low <= -fills.HUGE or high >= fills.HUGE
        for stored, band in zip(raw, self._source.bands, strict=True):
            if band.nodata is not None and (huge or float(low) - 1 <= band.nodata <= float(high) + 1):
                declared |= fills.declared_missing(stored, band.nodata)
        tagged = {band.nodata for band in self._source.bands}
        found = [
            (raw == value).any(0)
            for value in self._fills[(low <= self._fills) & (self._fills <= high)]
            if tagged != {float(value)}
        ]
        if huge:
            found.append((np.abs(raw) >= fills.HUGE).any(0))
        if self._zero_is_fill and low <= 0 <= high and not raw[0].all():
            found.append(~raw.any(0))
        for fill in found:
            if not self._warned and (fill & ~declared).any():
                self._warn(raw[:, fill & ~declared][:, 0])
            declared |= fill
        return declared if declared.any() else None

    def missing_by_band(self, raw: Array) -> BoolArray:
        """Return where each band is missing, for stored values (band, ...). It is slower than `missing`."""
        gaps = np.isnan(raw) | np.isin(raw, self._fills)
        if raw.dtype.kind == "f":
            gaps |= np.abs(raw) >= fills.HUGE
        for gap, stored, band in zip(gaps, raw, self._source.bands, strict=True):
            if band.nodata is not None:
                gap |= fills.declared_missing(stored, band.nodata)
        return gaps | (gaps | (raw == 0)).all(0) if self._zero_is_fill else gaps

    def _warn(self, pixel: Array) -> None:
        self._warned = True
        odd = pixel[np.isin(pixel, self._fills) | (np.abs(pixel) >= fills.HUGE)]
        warn(
            f"{self._source.label}: pixels holding {fills.spell(odd if len(odd) else pixel)} were masked as "
            "undeclared fill. Set the file's nodata tag to declare it."
        )


def _is_fill(value: float, band: Array, others: Array, role: str | None) -> bool:
    if value == 255:  # In 8-bit reflectance it is saturation, which is bright but real.
        return band.dtype == np.uint8 and role not in REFLECTANCES and fills.stands_apart(value, others)
    if value == fills.ASTER_FILL and role is not None:
        return False
    if value == -3000 and role in INDICES:  # MOD13's fill lies just below its valid range.
        return bool(others[0] >= -2000)
    return fills.stands_apart(value, others) and (band == value).mean() > 1e-4


def _zero_is_fill(sample: Array, roles: Sequence[str | None], source: RasterSource) -> bool:
    """Whether a pixel that is 0 in every band is missing."""
    if all(role in _ZERO_IS_DATA for role in roles):
        return False
    undeclared = all(band.nodata is None for band in source.bands)
    reflectances = sum(role in REFLECTANCES for role in roles)
    if reflectances >= 3 or (reflectances and undeclared and source.dtype.kind == "u"):
        return True
    zero = ~sample.any(0)
    if zero.mean() < 0.002:
        return False
    if zero.all():
        return True
    levels, counts = np.unique(sample[0], return_counts=True)
    levels = levels.astype(float)
    if len(levels) < 30:  # Class codes and masks.
        return False
    # An unnamed band that reaches down to 0, like a slope or a built-up share, may be 0 over wide areas.
    bounded = len(sample) < 3 and not any(roles)
    other_fill = any(band.nodata is not None and np.isfinite(band.nodata) for band in source.bands)
    if fills.stands_apart(0, levels[levels != 0]):
        return True
    return not bounded and not other_fill and fills.is_spike(0, levels, counts)
