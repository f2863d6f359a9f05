"""Choose the coarse image's fills, scale and unit, and decode it to physical values.

Every judgement is made on a band's distinct values, where a fill counts once however much of the scene it covers.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sharpnet.errors import SharpnetError, warn
from sharpnet.grid import LONLAT, project
from sharpnet.io.decode import fills, product_hints
from sharpnet.io.decode.acquisition import time_of
from sharpnet.io.decode.coding import Coding
from sharpnet.io.decode.roles import is_quality
from sharpnet.io.decode.units import (
    ALBEDO,
    CELSIUS,
    CHOICES,
    KELVIN,
    LINEAR,
    Quantity,
    Unit,
    check_not_fahrenheit,
    fahrenheit_advice,
    hinted_quantity,
    hottest_scene,
    parse_unit,
    words,
)
from sharpnet.io.raster.source import Array, Band, BoolArray, RasterSource

Levels = NDArray[np.float64]

_STRIP = 1 << 22  # Pixels that are decoded at a time.


@dataclass(frozen=True)
class Overrides:
    """The unit, scale, offset and nodata that the user states in place of the file's own."""

    units: str | None = None
    scale: float | None = None
    offset: float | None = None
    nodata: float | None = None

    def __post_init__(self) -> None:
        if self.units is not None and parse_unit(self.units, "--units is") is None:
            raise SharpnetError(f"--units is '{self.units}', which does not say what the values are. Use {CHOICES}.")
        if self.scale == 0 or not np.isfinite([self.scale or 1, self.offset or 0]).all():
            raise SharpnetError("--scale and --offset must be finite numbers, and --scale cannot be 0.")

    def applied_to(self, band: Band) -> Band:
        """Return a band's header with the scale, offset and nodata that the user stated in place of its own."""
        stated = {key: value for key in ("scale", "offset", "nodata") if (value := getattr(self, key)) is not None}
        return replace(band, **stated)


class Decoded(NamedTuple):
    """A decoded band, in kelvin or its own linear unit. ``unit`` is None when the band is empty."""

    values: NDArray[np.float32]
    unit: Unit | None
    nodata: BoolArray
    fill: BoolArray
    notes: list[str]
    coding: Coding
    """It gives values in ``unit``, for other windows of the same band."""


@dataclass(frozen=True)
class BandClues:
    """A band's header and its file, which hint at its content. ``role`` is the role it would have as a guide."""

    band: Band
    label: str
    stem: str
    role: str | None
    source: RasterSource

    def hottest(self) -> float:
        """Return the highest median in Celsius that the band's place and date allow."""
        grid, time = self.source.grid, time_of([self.source])
        latitude = project(grid.crs, LONLAT, *grid.to_map(*grid.window.centre))[1]
        night = "night" in words(f"{self.band.name} {self.stem}")
        return hottest_scene(float(np.nan_to_num(latitude)), time.day if time else None, night=night)


def decode(raw: Array, valid: BoolArray | None, clues: BandClues, given: Overrides) -> Decoded:
    """Decode one (y, x) band."""
    band = given.applied_to(clues.band)
    missing = fills.declared_missing(raw, band.nodata)
    if valid is not None:
        missing |= ~valid
    rows = max(_STRIP // max(raw.shape[1], 1), 1)
    strips = [slice(top, top + rows) for top in range(0, len(raw), rows)]
    stored, tally = _distinct([np.unique(raw[strip][~missing[strip]], return_counts=True) for strip in strips])
    levels, keep = stored.astype(float), ~_sentinels(stored, tally)
    notes: list[str] = []
    unit, coding, values = None, Coding(), np.full(raw.shape, np.nan, np.float32)
    if keep.any():
        data = levels[keep & (levels != 0)] if levels[keep].any() else levels[keep]
        unit, scale, offset = _interpret(data, raw.dtype, clues, given, notes)
        possible = _within(levels * scale + offset, unit.possible)
        keep &= possible
        if given.nodata is None:
            keep &= ~_possible_fills(levels, tally, keep, unit)
        found = (*Coding.declared(band).fills, *levels[possible & ~keep].tolist())
        coding = Coding(scale, offset, found, possible=unit.possible)
        for strip in strips:
            values[strip] = coding.decode(raw[strip], ~missing[strip]) + unit.zero
    fill = np.isnan(values) & ~missing
    if keep.any() and not keep.all():
        warn(
            f"{clues.label}: {fill.sum():,} pixel(s) holding {fills.spell(stored[~keep])} were masked as undeclared "
            "fill or impossible values. Declare the fill with --nodata."
        )
    return Decoded(values, unit if keep.any() else None, missing, fill, notes, coding)


def _distinct(parts: list[tuple[Array, NDArray[np.intp]]]) -> tuple[Array, NDArray[np.intp]]:
    """Merge the distinct values and counts of several strips."""
    if len(parts) == 1:
        return parts[0]
    values, tallies = map(np.concatenate, zip(*parts, strict=True))
    stored, places = np.unique(values, return_inverse=True)
    return stored, np.bincount(places, tallies, len(stored)).astype(np.intp)


def _interpret(
    data: Levels, dtype: np.dtype, clues: BandClues, given: Overrides, notes: list[str]
) -> tuple[Unit, float, float]:
    """Return the unit, scale and offset of a band, given its distinct values without the fills."""
    band, label = clues.band, clues.label
    if given.units is None and is_quality(band.name or clues.stem):
        raise SharpnetError(
            f"{label} is a quality layer, going by its name. Give only the temperature or albedo layer as the "
            "coarse image, or pass --units if that is what this is."
        )
    relabelled = given.scale is None and band.unit and parse_unit(given.units, "") is CELSIUS
    if (given.units is None or relabelled) and not _fits(data * band.scale + band.offset, KELVIN):
        check_not_fahrenheit(band, clues.stem, label)
    unit = parse_unit(given.units or band.unit, f"{label} has the unit")
    hint = unit.quantity if unit else hinted_quantity(band.name, clues.stem)
    if unit is None and clues.role not in (None, "albedo") and not (hint and _fits(data, KELVIN)):
        raise SharpnetError(
            f"{label} looks like a guide ({clues.role}), not temperature or albedo. Give the coarse image first, "
            "or pass --units linear to sharpen it all the same."
        )
    scale, offset = _choose_scale(data, band, unit, hint, given, label, notes)
    physical = data * scale + offset
    whole = (scale, offset) == (1, 0) and bool((data == np.round(data)).all())
    if unit is None and hint == "temperature" and clues.hottest() < np.median(physical) < 160:
        raise SharpnetError(
            f"{label} has no unit tag, and its values ({_span(physical)}) are too high for Celsius at that place and "
            f"time. {fahrenheit_advice(scale, offset)} If it is in Celsius all the same, pass --units C."
        )
    if unit is None and (unit := _infer_unit(physical, hint, whole and (dtype.kind != "f" or len(data) > 99))):
        notes.append(f"{label} has no unit tag: read as {unit.name} (--units overrides this).")
    if unit is None or not _fits(physical, unit):
        raise _refusal(physical, unit, whole, label, f"{clues.stem} {band.name}", (scale, offset), dtype)
    return unit, scale, offset


def _sentinels(stored: Array, tally: NDArray[np.intp]) -> BoolArray:
    """Mark the well-known fill values that stand out from the data.

    Some are valid counts: 32767 is 261 K in Landsat.
    """
    levels = stored.astype(float)
    found = np.abs(levels) >= fills.HUGE
    suspect = np.isin(stored, fills.storable((*fills.SENTINELS, *fills.SUSPECTS), stored.dtype))
    others = levels[~found & ~suspect & (levels != 0)]
    for at in np.flatnonzero(suspect):
        if levels[at] == 255 and stored.dtype != np.uint8:
            continue
        extreme = stored.dtype.kind != "f" and stored[at] in (np.iinfo(stored.dtype).min, np.iinfo(stored.dtype).max)
        found[at] = (
            (extreme and stored.itemsize > 1)
            or fills.stands_apart(levels[at], others)
            or fills.is_spike(levels[at], levels, tally)
        )
    return found


def _possible_fills(levels: Levels, tally: NDArray[np.intp], keep: BoolArray, unit: Unit) -> BoolArray:
    """Mark fill values that would pass for measurements, such as 0 in Celsius."""
    found = np.zeros_like(keep)
    for value in (0, fills.ASTER_FILL, fills.ASTER_FILL / 10) if unit is KELVIN else (0,):
        here = keep & (levels == value)
        others = levels[keep & ~here]
        if here.any() and len(others) >= 3:
            spike = unit is not LINEAR and fills.is_spike(value, levels, tally)
            found |= here & (spike or fills.stands_apart(value, others))
    return found


def _choose_scale(
    data: Levels, band: Band, unit: Unit | None, hint: Quantity | None, given: Overrides, label: str, notes: list[str]
) -> tuple[float, float]:
    stated = given.applied_to(band)
    scale, offset = stated.scale, stated.offset
    if abs(scale) > 0.1 or (data == np.round(data)).all():
        return scale, offset
    # Fractions in a physical range are not counts: the export applied the scale and kept its tag.
    if hint == "albedo":
        done = _fits(data, ALBEDO)
    elif hint == "temperature":
        done = _fits(data, unit or KELVIN) or (unit is None and _looks_celsius(data))
    else:
        done = hint is None and (_fits(data, ALBEDO) or (_fits(data, KELVIN) and not _fits(data * scale, ALBEDO)))
    if not done:
        return scale, offset
    if given.scale is not None:
        raise SharpnetError(
            f"{label} already holds physical values ({_span(data)}), so --scale {scale:g} would scale them twice. "
            "Leave out --scale and --offset."
        )
    notes.append(f"{label} already holds physical values, so its scale tag of {scale:g} was not applied.")
    return 1.0, given.offset or 0.0


def _infer_unit(values: Levels, hint: Quantity | None, whole: bool) -> Unit | None:
    if hint == "linear":
        return None if whole else LINEAR
    if hint is None and whole:
        return None
    if hint != "albedo" and _within(values, (150, 400)).mean() >= 0.8 and 200 <= np.median(values) <= 350:
        return KELVIN
    if hint == "temperature":
        return CELSIUS if _looks_celsius(values) else None
    return ALBEDO if _fits(values, ALBEDO) and values.any() else None


def _looks_celsius(values: Levels) -> bool:
    normalised = _within(values, (-1, 1)).all()
    return bool(_within(values, (-90, 80)).mean() >= 0.95 and np.median(values) < 60 and not normalised)


def _within(values: Levels, bounds: tuple[float, float]) -> BoolArray:
    return (bounds[0] <= values) & (values <= bounds[1])


def _fits(values: Levels, unit: Unit) -> bool:
    """Tell whether all but a few values are possible in ``unit``, and their median is usual."""
    good = values[_within(values, unit.possible)]
    if len(values) - len(good) > max(0.2 * len(values), min(len(good), 2)):
        return False
    return bool(unit.usual[0] <= np.median(good) <= unit.usual[1])


def _span(values: Levels) -> str:
    low, high = np.percentile(values, (1, 99), method="nearest")
    return f"{low:.6g} to {high:.6g}"


def _refusal(
    values: Levels, unit: Unit | None, whole: bool, label: str, names: str, coding: tuple[float, float], dtype: np.dtype
) -> SharpnetError:
    median, span = float(np.median(values)), _span(values)
    if not values.any():
        return SharpnetError(f"{label} holds only 0 here, which is a fill. Choose another date or area.")
    if coding != (1, 0):
        span += f" after a scale of {coding[0]:g} and an offset of {coding[1]:g}"
    elif abs(median) > 500 or (whole and abs(median) > 70) or (median > 100 and hinted_quantity(names) == "albedo"):
        plain = " If they are whole kelvins, pass --units K." if unit is None and _fits(values, KELVIN) else ""
        advice = product_hints.advice(names, values, signed=dtype == np.int16)
        return SharpnetError(f"{label} holds raw counts ({span}) and declares no scale. {advice}{plain}")
    if unit is None:
        return SharpnetError(f"{label} has no unit tag, and its values ({span}) do not show the unit. Pass {CHOICES}.")
    if unit is ALBEDO:
        remedy = "If it is in percent, pass --scale 0.01. Otherwise set"
    elif unit is KELVIN and coding == (1, 0) and _looks_celsius(values):
        remedy = "If it is in Celsius, pass --units C. Otherwise set"
    elif unit is CELSIUS and _fits(values, KELVIN):
        remedy = "If it is in kelvin, pass --units K. Otherwise set"
    else:
        remedy = "Set"
    return SharpnetError(
        f"{label} holds values of {span}, which are impossible for {unit.name}. "
        f"{remedy} --units, --scale and --offset to match the product."
    )
