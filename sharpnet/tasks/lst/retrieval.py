"""Applying the single-channel algorithm to rasters, tile by tile."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sharpnet._version import __version__
from sharpnet.errors import SharpnetError, keywords_in_messages, warn
from sharpnet.grid import Window
from sharpnet.io.decode.acquisition import stated_time, time_tags
from sharpnet.io.decode.fills import declared_missing
from sharpnet.io.decode.image import Overrides
from sharpnet.io.decode.units import LINEAR, hinted_quantity, parse_unit, words
from sharpnet.io.inputs.guide_stack import Guides
from sharpnet.io.inputs.target_grid import face
from sharpnet.io.products import remarks
from sharpnet.io.products.open import files_of, find, open_image, open_source
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.memory import Raster, RasterLike
from sharpnet.io.raster.output import TILE, Tiles, check_destination, join_tiles, write_raster, write_tiles
from sharpnet.io.raster.source import value_bands
from sharpnet.tasks.lst.product_constants import as_radiance, own_ndvi, stated_channel
from sharpnet.tasks.lst.settings import Numbers, atmospheres, channels, check_sensor, per_band
from sharpnet.tasks.lst.single_channel import Values
from sharpnet.utils.paths import PathLike

if TYPE_CHECKING:
    from sharpnet.pipeline.result import Result

_POSSIBLE = (170.0, 420.0)  # Kelvin. A Landsat count of 0, its fill, comes to 147 K.
_USUAL, _HOTTEST = (215.0, 340.0), 360.0  # Of a scene's mean. Celsius taken for radiance comes to more.
_HUMID = 3.0
_MILLIMETRES = r"mm|millimet(er|re)s?|kg ?m ?2"


class _Quantity(NamedTuple):
    flag: str
    role: str | None
    low: float
    high: float
    unit: str = ""


_EMISSIVITY = _Quantity("--emissivity", "emissivity", 0.5, 1.0)
_NDVI = _Quantity("--ndvi", "ndvi", -1.0, 1.0)
_VAPOUR = _Quantity("--water-vapour", None, 0.0, 7.0, " g/cm2 (10 mm or 10 kg/m2 is 1 g/cm2)")


@keywords_in_messages
def lst(
    radiance: RasterLike | Result,
    *,
    out: PathLike | None = None,
    band: str | Sequence[str] | None = None,
    k1: Numbers | None = None,
    k2: Numbers | None = None,
    psi: Numbers | None = None,
    emissivity: Numbers | RasterLike | None = None,
    ndvi: RasterLike | None = None,
    water_vapour: float | RasterLike | None = None,
    atmosphere: Numbers | None = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
) -> Raster:
    """Retrieve land surface temperature from thermal radiance, before or after sharpening.

    Args:
        radiance: At-sensor radiance in W/m²/sr/µm. With several bands, give every constant for each in turn. A
            Landsat or ASTER Level 1 product brings its constants and its NDVI.
        out: A GeoTIFF to write as well.
        band: ``"aster-13"``, ``"aster-14"``, ``"landsat-5"``, ``"landsat-7"`` or ``"landsat-8"``.
        k1: Planck's first constant in W/m²/sr/µm, in place of the band's.
        k2: Planck's second constant in kelvin, in place of the band's.
        psi: The nine coefficients of the atmospheric functions of water vapour, in place of the band's.
        emissivity: The surface's emissivity: a number, or a raster on any grid.
        ndvi: In place of ``emissivity``, a raster from which it is estimated.
        water_vapour: The column of water vapour in g/cm²: a number, or a raster on any grid.
        atmosphere: In place of ``water_vapour``, the transmittance and the upwelling and downwelling radiance.
        scale: What the stored numbers of ``radiance`` are multiplied by.
        offset: What is then added to them.
        nodata: The stored number that marks a gap in ``radiance``.

    Returns:
        The temperature in kelvin, as (band, y, x) on the grid of ``radiance``.

    Raises:
        SharpnetError: For input that cannot be used. Nothing is written then.

    Examples:
        >>> import numpy as np
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> kelvin = landscape((64, 64)).temperature
        >>> radiance = sharpnet.Raster(774.8853 / np.expm1(1321.0789 / kelvin.data), kelvin.transform, kelvin.crs)
        >>> found = sharpnet.lst(radiance, band="landsat-8", emissivity=1, atmosphere=(1, 0, 0))
        >>> np.allclose(found.data, kelvin.data, atol=0.01)
        True
    """
    source: Any = radiance.to_raster() if hasattr(radiance, "to_raster") else radiance
    constants = {"band": band, "k1": k1, "k2": k2, "psi": psi, "atmosphere": atmosphere}
    layers = {"emissivity": emissivity, "ndvi": ndvi, "water_vapour": water_vapour}
    with ExitStack() as stack:
        retrieval = Retrieval(source, Overrides(None, scale, offset, nodata), stack, **constants, **layers)
        grid, shape = retrieval.grid, (len(retrieval.names), *retrieval.grid.shape)
        check_destination(out, shape, retrieval.inputs, keep=True)
        data = join_tiles(retrieval.tiles(), shape)
    raster = Raster(data, grid.transform, grid.crs, retrieval.names, "K", retrieval.tags)
    if out is not None:
        write_raster(raster, out)
    return raster


class Retrieval:
    """The work of `lst`: its constants and its rasters, which stay open until ``stack`` closes."""

    def __init__(self, radiance: RasterLike, given: Overrides, stack: ExitStack, **options: Any) -> None:
        stack.enter_context(capped_gdal_cache())
        found = as_radiance(find(radiance))
        self._source = source = open_image(found, "the radiance", stack, given=given)
        self._stack, self._given, self.inputs = stack, given, [radiance, options, *files_of([source])]
        source.check_size()
        self.grid, self._bands = source.grid, value_bands(source)
        self.names = ("lst",) if len(self._bands) == 1 else tuple(f"lst_{n + 1}" for n in range(len(self._bands)))
        self.tags = {key: value for key, value in source.tags.items() if key.startswith(("SHARPNET_", "SUN_"))}
        self.tags["TIFFTAG_SOFTWARE"] = f"sharpnet {__version__}"
        self.tags |= time_tags(stated_time(source))
        self._stored = self._possible = self._valid = self._humid = 0
        self._total = 0.0
        remarks.check_options([source], found.selection.quality, found.selection.mask_water)
        self._retrieved = bool(found.tiles) and found.main.lower().startswith("lst") and given == Overrides()
        if self._retrieved:
            warn(f"{source.label} already holds surface temperature, so it was only rescaled, with no retrieval.")
            return
        if options["emissivity"] is None and options["ndvi"] is None:
            options["ndvi"] = own_ndvi(found, stack)
        self._prepare(options)

    def _prepare(self, options: dict[str, Any]) -> None:
        source, given = self._source, self._given
        for first, second in (("emissivity", "ndvi"), ("water_vapour", "atmosphere")):
            if (options[first] is None) == (options[second] is None):
                raise SharpnetError(f"Give either --{first.replace('_', '-')} or --{second}, and only one of them.")
        for band in self._bands:
            unit = parse_unit(band.unit, f"{source.label} has the unit")
            if unit not in (None, LINEAR) or ("cm" in (band.unit or "") and given.scale is None):
                raise SharpnetError(f"{source.label} is in {band.unit}. Give at-sensor radiance in W/m2/sr/um.")
            if unit is None and given.scale is None and hinted_quantity(band.name, source.stem) == "temperature":
                raise SharpnetError(
                    f"{source.label} is named like a temperature, which needs no retrieval. If it holds radiance, "
                    "give its --scale, which is 1 for W/m2/sr/um."
                )
        count = len(self._bands)
        by_vapour = options["water_vapour"] is not None and options["psi"] is None and options["band"] is None
        stated = stated_channel(source, by_vapour=by_vapour) if count == 1 else None
        self._channels = channels(options["band"], options["k1"], options["k2"], options["psi"], count, stated)
        if count == 1:
            check_sensor(source.filename, self._channels[0])

        self._from_ndvi = options["ndvi"] is not None
        surface, kind = (options["ndvi"], _NDVI) if self._from_ndvi else (options["emissivity"], _EMISSIVITY)
        self._surface = self._layer(surface, kind)
        self._atmospheres = None if options["atmosphere"] is None else atmospheres(options["atmosphere"], count)
        self._vapour = None if self._atmospheres else self._layer(options["water_vapour"], _VAPOUR)
        if self._vapour is not None and self._channels[0].psi is None:
            raise SharpnetError("--water-vapour needs the band's atmospheric functions. Give --band or --psi.")
        if self._vapour is None and options["psi"] is not None:
            raise SharpnetError("--psi goes with --water-vapour. Leave it out when you give --atmosphere.")

    def _layer(self, given: Any, kind: _Quantity) -> Callable[[Window], Values]:
        """Turn a number or a raster into a function of a window. It gives values that broadcast to (band, y, x)."""
        count = len(self._bands) if kind is _EMISSIVITY else 1
        remedy = f"Give values from {kind.low:g} to {kind.high:g}{kind.unit}."
        if _is_numeric(given):
            several = np.size(given.split(",") if isinstance(given, str) else given) > 1
            values = np.array(per_band(given, kind.flag, 1, count if several else 1), np.float32)[..., None]
            if not ((kind.low <= values) & (values <= kind.high)).all():
                raise SharpnetError(f"{kind.flag} is {given}. {remedy}")
            return lambda window: values
        source = open_source(given, f"the {kind.flag} raster", self._stack)
        if len(source.bands) not in (1, count):
            wanted = "one band" if count == 1 else f"one band or {count}"
            how = f", such as 'sharpnet features {source.label} --features ndvi' writes" * (kind is _NDVI)
            raise SharpnetError(f"{source.label} has {len(source.bands)} bands. Give {kind.flag} {wanted}{how}.")
        face(source, self.grid)
        guides = Guides([source], self.grid, [kind.role] * len(source.bands))
        if len(guides.names) != len(source.bands):
            raise SharpnetError(f"{source.label} holds classes. {remedy}")
        self.inputs += files_of([source])
        in_mm = kind is _VAPOUR and re.fullmatch(_MILLIMETRES, " ".join(words(source.bands[0].unit or "")))

        def read(window: Window) -> Values:
            values, valid = guides.read(window)
            values = (values / 10).astype(np.float32) if in_mm else values
            values = values if valid is None else np.where(valid, values, np.float32(np.nan))
            wrong = (values < kind.low - 0.01) | (values > kind.high + 0.01)
            if wrong.sum() > 0.2 * np.isfinite(values).sum() + 1e-3 * values.size:
                raise SharpnetError(
                    f"{source.label}, given as {kind.flag}, holds values such as {np.median(values[wrong]):.4g}. "
                    f"{remedy} Declare its scale and nodata if it has them."
                )
            return np.where(wrong, np.float32(np.nan), values)

        return read

    def _radiance(self, window: Window) -> Values:
        """Read the radiance as (band, y, x), with NaN for fills and for values that no surface gives."""
        raw, valid, given = self._source.read(window), self._source.read_valid(window), self._given
        out = np.empty((len(self._bands), *window.shape), np.float32)
        for values, stored, band, channel in zip(out, raw, self._bands, self._channels, strict=False):
            missing = declared_missing(stored, band.nodata if given.nodata is None else given.nodata) | (stored == 0)
            missing = missing if valid is None else missing | ~valid
            values[:] = stored
            values *= band.scale if given.scale is None else given.scale
            values += band.offset if given.offset is None else given.offset
            self._stored += int(np.count_nonzero(~missing))
            values[missing | ~_possible(channel.brightness(values))] = np.nan
        self._possible += int(np.count_nonzero(np.isfinite(out)))
        return out

    @np.errstate(all="ignore")  # Fills go through the arithmetic, and come out as NaN.
    def _kelvin(self, window: Window) -> Values:
        if self._retrieved:
            return self._counted(self._source.read(window), None)
        radiance, surface = self._radiance(window), self._surface(window)
        vapour = None if self._vapour is None else self._vapour(window)[0]
        kelvin = np.empty_like(radiance)
        for index, channel in enumerate(self._channels):
            emissivity = channel.emissivity(surface[0]) if self._from_ndvi else surface[index % len(surface)]
            if vapour is not None:
                kelvin[index] = channel.from_vapour(radiance[index], emissivity, vapour)
            elif self._atmospheres is not None:
                kelvin[index] = channel.from_atmosphere(radiance[index], emissivity, *self._atmospheres[index])
        return self._counted(kelvin, vapour)

    def _counted(self, kelvin: Values, vapour: Values | None) -> Values:
        valid = _possible(kelvin)
        self._valid += int(np.count_nonzero(valid))
        self._total += float(kelvin[valid].sum(dtype=float))
        self._humid += 0 if vapour is None else int(np.count_nonzero(valid & (vapour > _HUMID)))
        return np.where(valid, kelvin, np.float32(np.nan))

    def tiles(self) -> Tiles:
        """Yield each window and its (band, y, x) temperatures, then check the whole."""
        for window in self.grid.window.tiles(TILE):
            yield window, self._kelvin(window).astype(np.float32, copy=False)
        self._check()

    def write(self, out: PathLike) -> None:
        """Stream the temperatures to a GeoTIFF."""
        check_destination(out, (len(self.names), *self.grid.shape), self.inputs)
        write_tiles(self.tiles(), out, self.grid, self.names, "K", self.tags)

    def _check(self) -> None:
        label, impossible = self._source.label, self._stored - self._possible
        if impossible > self._possible:
            raise SharpnetError(
                f"Most values of {label} are not the radiance of a surface, which is near 9 W/m2/sr/um at 300 K. "
                "For counts, give the product's --scale and --offset. For a fill, give --nodata."
            )
        if not self._valid:
            raise SharpnetError(
                f"No pixel of {label} gets a temperature. Check that it has valid pixels where the emissivity and the "
                "water vapour do, and that the atmosphere is this band's."
            )
        if not _USUAL[0] < (mean := self._total / self._valid) < _USUAL[1]:
            doubt = (
                f"{label} gives a mean temperature of {mean:.0f} K. Check that it holds radiance in W/m2/sr/um, which "
                "is near 9 at 300 K, and not degrees Celsius or counts."
            )
            if mean > _HOTTEST:
                raise SharpnetError(doubt)
            warn(doubt)
        if impossible:
            warn(f"{label}: {impossible:,} value(s) were masked as undeclared fill or impossible radiance.")
        if self._valid < 0.9 * self._possible:
            warn(
                f"{1 - self._valid / self._possible:.0%} of the valid pixels of {label} get no temperature: the "
                "emissivity or the water vapour is missing there, or the result is impossible."
            )
        if self._humid > 0.1 * self._valid:
            warn(f"Above {_HUMID:g} g/cm2 of water vapour, errors reach several kelvin. Give --atmosphere if you can.")

    @property
    def summary(self) -> str:
        """A few lines on the result. Read it after `tiles` has been run through, while the inputs are open."""
        mean = self._total / self._valid
        line = f"{self.grid.width:,} x {self.grid.height:,} pixels, {self._valid:,} valid values, mean {mean:.2f} K"
        return "\n".join([line, *(f"Note: {note}" for note in remarks.on_guides([self._source], self.grid))])


def _possible(kelvin: Values) -> Any:
    return (_POSSIBLE[0] < kelvin) & (kelvin < _POSSIBLE[1])


def _is_numeric(given: Any) -> bool:
    if isinstance(given, str):
        return not os.path.exists(given) and set(given) <= set("0123456789.,+-e ")
    return isinstance(given, numbers.Real | list | tuple)
