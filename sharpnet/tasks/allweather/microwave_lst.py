"""`microwave`: surface temperature from brightness temperatures, calibrated on a thermal image's clear pixels."""

from contextlib import ExitStack

import numpy as np

from sharpnet._version import __version__
from sharpnet.errors import SharpnetError, about_input, keywords_in_messages, warn
from sharpnet.grid import Window
from sharpnet.io.decode.acquisition import time_of, time_tags
from sharpnet.io.decode.fills import declared_missing
from sharpnet.io.decode.image import Overrides
from sharpnet.io.decode.units import KELVIN, parse_unit
from sharpnet.io.discovery.headers import check_simultaneous
from sharpnet.io.inputs import limits
from sharpnet.io.inputs.target_grid import face, needed_window
from sharpnet.io.products.open import files_of, open_stated
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.memory import Raster, RasterLike
from sharpnet.io.raster.output import Tiles, check_destination, write_tiles
from sharpnet.io.raster.resample import Aligner, Patch
from sharpnet.io.raster.source import RasterSource
from sharpnet.io.raster.writer import Pixels
from sharpnet.pipeline.result import Result, as_raster, unique
from sharpnet.pipeline.summary import MODEL_FORMAT
from sharpnet.tasks.allweather.calibration import Calibration
from sharpnet.tasks.allweather.inputs import Thermal
from sharpnet.utils.paths import PathLike, files_behind
from sharpnet.utils.times import most_exact

_POSSIBLE = (50.0, 350.0)  # Kelvin. Calm sea is near 80 K in horizontal polarisation.
_TILE = 512
_FEWEST = 10
_WEAK = 0.5
_FAR_FINER = 3  # No radiometer is so much sharper than a thermal image.


@keywords_in_messages
def microwave(
    brightness: RasterLike,
    thermal: RasterLike | Result,
    *,
    out: PathLike | None = None,
    cover: float = 0.9,
    units: str | None = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
    brightness_scale: float | None = None,
    brightness_offset: float | None = None,
    brightness_nodata: float | None = None,
) -> Result:
    """Estimate land surface temperature, also under cloud, from microwave brightness temperatures.

    Args:
        brightness: A gridded raster with one band for each channel, in kelvin.
        thermal: A thermal surface temperature of the same moment, on any grid, with nodata under cloud.
        out: The GeoTIFF to write. Without it the result is held in memory.
        cover: The share of a microwave pixel that must be clear for it to enter the fit.
        units: The unit of ``thermal``: ``"K"`` or ``"C"``.
        scale: What the stored numbers of ``thermal`` are multiplied by.
        offset: What is then added to them.
        nodata: The stored number that marks a gap in ``thermal``.
        brightness_scale: What the stored numbers of ``brightness`` are multiplied by.
        brightness_offset: What is then added to them.
        brightness_nodata: The stored number that marks a gap in ``brightness``.

    Returns:
        The temperature in kelvin, as (1, y, x) on the grid of ``brightness``. Its ``model`` holds the fit.

    Raises:
        SharpnetError: For input that cannot be used. Nothing is written then.

    Examples:
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> land = landscape((96, 96))
        >>> coarse = land.coarse(8)
        >>> brightness = sharpnet.Raster(0.95 * coarse.data, coarse.transform, coarse.crs, unit="K")
        >>> result = sharpnet.microwave(brightness, land.temperature)
        >>> result.data.shape, result.model["rmse"] < 0.5
        ((1, 12, 12), True)
    """
    if not 0 < cover <= 1:
        raise SharpnetError(f"--cover is {cover}, but it is a share of a pixel. Give more than 0 and at most 1.")
    with ExitStack() as stack:
        stack.enter_context(capped_gdal_cache())
        with about_input("brightness"):
            given = Overrides(None, brightness_scale, brightness_offset, brightness_nodata)
        source = open_stated(as_raster(brightness), "the brightness temperatures", given, stack, channels=True)
        fine = open_stated(as_raster(thermal), "the thermal image", Overrides(units, scale, offset, nodata), stack)
        _check(source, fine)
        check_simultaneous(source, fine)
        face(fine, source.grid)
        shared = needed_window(source, fine.grid, fine.label)
        limits.check_coarse(shared, len(source.bands), source.label)
        source.check_size()
        files = tuple(files_behind([brightness, thermal, files_of([source, fine])]))
        path = check_destination(out, (1, *source.grid.shape), files)
        reference, time = Thermal(fine, units), time_of([source])

        target = _aggregate(reference, source, shared, cover)
        fit = _calibrate(source, shared, target, reference.label, cover)
        counts = np.zeros(2, int)

        def tiles() -> Tiles:
            for window in source.grid.window.tiles(_TILE):
                channels = _kelvin(source, window)
                values = fit(channels)
                counts[:] += np.isfinite(values).sum(), np.isfinite(channels).all(0).sum()
                yield window, values[None]

        tags = {"TIFFTAG_SOFTWARE": f"sharpnet {__version__}"} | time_tags(most_exact([time, reference.time]))
        data = write_tiles(tiles(), path, source.grid, ["lst"], ["K"], tags)
    names = unique(band.name or f"band{number}" for number, band in enumerate(source.bands, 1))
    retrieved, observed = counts.tolist()
    unlike = f", {observed - retrieved:,} left empty as unlike the clear ones (water, rain or snow)"
    lines = [
        f"Fit: {len(names)} channel(s) on {fit.samples:,} clear pixels, {'quadratic' if fit.curved else 'linear'}",
        f"Cross-validated: RMSE {fit.rmse:.2f} K, {fit.explained:.0%} of the variance explained",
        f"Pixels: {retrieved:,} retrieved{unlike * (observed > retrieved)}",
    ]
    seen = source.grid.crop(shared)
    return Result(
        method="microwave",
        names=("lst",),
        unit="K",
        tags=tags,
        summary="\n".join(lines),
        model={"format": MODEL_FORMAT, "sharpnet": __version__, "method": "microwave"} | fit.describe(names),
        path=path,
        _grid=source.grid,
        _units=("K",),
        _coarse=Raster(target, seen.transform, seen.crs, unit="K"),
        _data=data,
        _inputs=files,
    )


def _check(source: RasterSource, fine: RasterSource) -> None:
    several = len(source.bands) < len(fine.bands)
    if source.grid.pixel_size * (1 if several else _FAR_FINER) < fine.grid.pixel_size:
        raise SharpnetError(f"{source.label} and {fine.label} look swapped. Give the brightness temperatures first.")
    limits.check_channels(len(source.bands), (source.label,))
    for band in source.bands:
        if parse_unit(band.unit, f"{source.label} has the unit") not in (None, KELVIN):
            raise SharpnetError(f"{source.label} is in {band.unit}. Give brightness temperatures in kelvin.")


def _kelvin(source: RasterSource, window: Window) -> Pixels:
    """Read brightness temperatures as (channel, y, x), with NaN for fills and impossible values."""
    values, valid = _declared(source, window), source.read_valid(window)
    possible = (_POSSIBLE[0] < values) & (values < _POSSIBLE[1])
    return np.where(possible if valid is None else possible & valid, values, np.float32(np.nan))


def _declared(source: RasterSource, window: Window) -> Pixels:
    layers = [
        np.where(declared_missing(stored, band.nodata), np.nan, stored) * band.scale + band.offset
        for stored, band in zip(source.read(window), source.bands, strict=True)
    ]
    with np.errstate(over="ignore"):
        return np.array(layers, np.float32)


def _aggregate(thermal: Thermal, source: RasterSource, window: Window, cover: float) -> Pixels:
    """The thermal image's mean in kelvin over the microwave pixels of a window, and NaN in the cloudy ones."""

    def read(part: Window) -> Patch:
        values = thermal.read(part)
        return np.stack([np.nan_to_num(values), np.isfinite(values)]), None

    aligner, out = Aligner(read, 2, thermal.grid, source.grid), np.empty(window.shape, np.float32)
    for tile in window.tiles(_TILE):
        sums, clear = aligner.read(tile)[0]
        out[tile.within(window).slices] = sums / np.where(clear >= cover * (1 - 1e-4), clear, np.nan) + thermal.zero
    return out


def _calibrate(source: RasterSource, window: Window, target: Pixels, label: str, cover: float) -> Calibration:
    channels = _kelvin(source, window)
    for number, values in enumerate(channels, 1):
        if np.isnan(values).all():
            stored = _declared(source, window)[number - 1]
            stored = stored[np.isfinite(stored)]
            held = f"values near {np.median(stored):.6g}" if stored.size else "only nodata"
            raise SharpnetError(
                f"Band {number} of {source.label} holds {held} where {label} lies, and no brightness temperature in "
                "kelvin. For counts, give --brightness-scale (0.01 for AMSR2). Otherwise remove the band."
            )
    used = np.isfinite(channels).all(0) & np.isfinite(target)
    if (count := int(used.sum())) < (needed := max(_FEWEST, 3 * len(channels))):
        raise SharpnetError(
            f"Only {count} valid pixel(s) of {source.label} are at least {cover:.0%} clear in {label}, and the fit "
            f"needs {needed}. Give a larger or clearer thermal image, fewer channels, or a lower --cover."
        )
    fit = Calibration.fit(channels[:, used].T.astype(float), target[used].astype(float))
    if fit.explained < _WEAK:
        warn(
            f"The channels of {source.label} explain only {fit.explained:.0%} of the variance of {label}. Check that "
            "they show the same overpass, and give a thermal image that covers more ground."
        )
    return fit
