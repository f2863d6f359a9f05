"""Choose how a product's layer is decoded, so that nothing is scaled twice, and read it by window."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from typing import NamedTuple

import numpy as np

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.io.decode import fills
from sharpnet.io.decode.coding import Coding
from sharpnet.io.decode.image import Overrides
from sharpnet.io.decode.roles import INDICES, REFLECTANCES
from sharpnet.io.decode.units import CELSIUS, KELVIN, LINEAR, Unit, check_not_fahrenheit, parse_unit
from sharpnet.io.formats.product import Layer
from sharpnet.io.raster import sampling
from sharpnet.io.raster.resample import Pixels
from sharpnet.io.raster.source import Array

_USUAL = {"K": KELVIN.usual, "degC": CELSIUS.usual, "albedo": (0, 1), "reflectance": (-0.05, 1.6)}
_USUAL_ROLES = {"emissivity": (0.5, 1.0), **dict.fromkeys(REFLECTANCES, _USUAL["reflectance"])}
_USUAL_ROLES |= dict.fromkeys(INDICES, (-1.0, 1.0))
_POSSIBLE = {"K": KELVIN.possible, "degC": CELSIUS.possible}
_MOST_LOOKS = 17
_UNTAGGED_FILLS = (-9999, -32768)


class _Candidate(NamedTuple):
    """One possible reading of a file: a coding, and whether the layer's ``convert`` follows it.

    It is accepted if more than the share ``least`` of the values come out in the usual range.
    """

    coding: Coding
    convert: bool
    least: float = 0.5


class LayerReader:
    """Reads a product's layer until ``stack`` closes. With ``stored``, fills are masked but nothing is scaled."""

    def __init__(self, layer: Layer, stack: ExitStack, *, stored: bool = False) -> None:
        self.layer, self.source = layer, layer.open(stack)
        self.grid, self._band = self.source.grid, self.source.bands[0]
        stored = stored or layer.counts
        self._floating, self._stored, self.basis = self.source.dtype.kind == "f", stored, self._band.basis
        self._usual = layer.usual or _USUAL.get(layer.unit or "") or _USUAL_ROLES.get(layer.role or "")
        declared = Coding.declared(self._band).fills
        untagged = (fills.HUGE, -fills.HUGE, *(_UNTAGGED_FILLS if self._usual else ())) if self._floating else ()
        self._gaps = Coding(fills=tuple({*declared, *layer.fills, *untagged}))
        self._chosen = _Candidate(Coding(), False) if stored else self._judge()
        self.notes = [f"{self.source.label} {basis}."] if (basis := self._chosen.coding.basis) else []

    @property
    def own(self) -> tuple[float, float]:
        """The scale and offset that the file declares, or else those of its product."""
        return (self._band.scale, self._band.offset) if self._band.scaled else (self.layer.scale, self.layer.offset)

    def check_stated(self, given: Overrides) -> None:
        """Refuse a scale or an offset that is not the product's, if the file holds the product's own counts."""
        if self.own == (1, 0) or self.basis:
            return
        stated = parse_unit(given.units, "--units is")
        shift = stated.zero - CELSIUS.zero * (self.layer.unit == "degC") if stated else 0
        scale = self.own[0] if given.scale is None else given.scale
        offset = self.own[1] if given.offset is None else given.offset
        if np.allclose((scale, offset + shift), self.own, 1e-3, 1e-6):
            return
        try:
            if self._judge().coding.basis:
                return
        except SharpnetError:  # The file was rescaled, so the options are its only metadata.
            return
        raise SharpnetError(
            f"{self.source.label} has a scale of {self.own[0]:.6g} and an offset of {self.own[1]:.6g} by its product's "
            "metadata, which the options contradict. Leave out --scale, --offset and --units."
        )

    def read(self, window: Window) -> Pixels:
        """Return a window's values as (y, x), with NaN for missing pixels."""
        values = self._decode(self._numbers(window), window, self._chosen)
        if not self._stored and (possible := _POSSIBLE.get(self.layer.unit or "")):
            least = min(*possible, *self.layer.usual or ())  # In microwaves, water is far colder than any ground.
            values[(values < least) | (values > possible[1])] = np.nan
        return values

    def _numbers(self, window: Window) -> Pixels:
        return self._gaps.decode(self.source.read(window)[0], self.source.read_valid(window), np.float32)

    @np.errstate(all="ignore")
    def _decode(self, values: Pixels, window: Window, candidate: _Candidate) -> Pixels:
        """Turn stored numbers into physical values, overwriting them."""
        layer, coding = self.layer, candidate.coding
        if coding.basis:  # An export that scaled the values may have scaled the fill with them.
            for fill in layer.fills:
                values[np.isclose(values, fill * layer.scale + layer.offset, rtol=1e-6, atol=0)] = np.nan
        elif layer.valid and np.isclose(coding.scale, layer.scale) and np.isclose(coding.offset, layer.offset):
            values[(values < layer.valid[0]) | (values > layer.valid[1])] = np.nan
        coding.rescale(values, out=values)
        if candidate.convert and layer.convert is not None:
            values = np.array(layer.convert(values, self.grid.crop(window)), np.float32)
        return values

    def _judge(self) -> _Candidate:
        """Return the first candidate coding that gives usual values in some part of the image."""
        plain = _Candidate(Coding(*self.own), True)
        if self._usual is None and not (self._floating and plain.coding.scale != 1):
            return plain
        seen: list[Array] = []
        for window in _looks(self.grid.window):
            numbers = self._numbers(window)
            known = numbers[np.isfinite(numbers)]
            if not known.any():
                continue
            fractional = bool((known != np.round(known)).any())
            if self._usual is None:
                return _Candidate(Coding(basis="is already scaled"), True) if fractional else plain
            for candidate in self._candidates(known, fractional):
                values, (low, high) = self._decode(numbers.copy(), window, candidate), self._usual
                if np.count_nonzero((low <= values) & (values <= high)) > candidate.least * len(known):
                    return candidate
            seen.append(known)
            if len(seen) == _MOST_LOOKS:
                break
        if seen:
            raise self._refusal(np.concatenate(seen))
        return plain

    def _candidates(self, known: Array, fractional: bool) -> Iterator[_Candidate]:
        layer, tagged = self.layer, self._tagged_unit()
        converts = layer.convert is not None
        coded = converts or self.own != (1, 0)
        if layer.unit == "K" and tagged is None:
            check_not_fahrenheit(self._band, self.source.stem, self.source.label)
        if layer.unit == "K" and not self._band.scaled:
            guessed = tagged is None and fractional and not converts and np.abs(known).max() > 1
            if tagged is CELSIUS or (guessed and -90 < np.median(known) < 70):
                basis = "holds degrees Celsius, which were turned into kelvin"
                yield _Candidate(Coding(1, CELSIUS.zero, basis=basis), False)
        # Resampled 8-bit counts are fractions too, and those of a hot scene would pass for kelvin.
        counts = layer.unit == "K" and converts and layer.valid and known.max() <= layer.valid[1] <= 255
        if fractional and coded and (tagged is KELVIN or not counts):
            if converts and layer.unit != "K":
                yield _Candidate(Coding(basis="is already scaled"), True)
            yield _Candidate(Coding(basis="already holds physical values, and was not scaled again"), False)
        if fractional and converts and tagged is LINEAR:
            yield _Candidate(Coding(basis="already holds radiance, and was not scaled again"), True)
        if self._band.scaled:
            if converts and layer.unit == "K":
                yield _Candidate(Coding(*self.own), False)
            yield _Candidate(Coding(*self.own), True, 0.01)
        if not (counts and fractional and np.median(known) < 60):  # Those may be radiance or Celsius.
            yield _Candidate(Coding(layer.scale, layer.offset), True, 0.01)

    def _tagged_unit(self) -> Unit | None:
        try:
            return parse_unit(self._band.unit, "")
        except SharpnetError:
            return None

    def _refusal(self, numbers: Array) -> SharpnetError:
        low, high = np.percentile(numbers, (1, 99))
        what = self.layer.role or {"K": "kelvin", "degC": "Celsius"}.get(self.layer.unit or "", self.layer.unit)
        return SharpnetError(
            f"{self.source.label} holds numbers of {low:.6g} to {high:.6g}, which are neither its product's counts nor "
            f"values of {what}. Give the file as it was delivered, declare its scale with 'gdal_edit -scale ... "
            "-offset ...', or rename it so that it is read as a plain raster."
        )


def _looks(whole: Window) -> Iterator[Window]:
    """Return the windows to sample, beginning with a small one in the middle, since JPEG 2000 is slow to read."""
    row, col = (int(place) for place in whole.centre)
    middle = Window(row, col, row, col).pad(128).clip(whole)
    parts = sampling.patches(whole)
    return chain([middle], parts, sampling.search(whole) if len(parts) > 1 else ())
