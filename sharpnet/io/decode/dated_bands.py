"""Stacks whose bands are named by date, as Earth Engine's ``toBands`` and R's terra write a series."""

import re
from dataclasses import replace

from sharpnet.errors import SharpnetError
from sharpnet.io.raster.selection import Selection
from sharpnet.io.raster.source import RasterSource, value_bands
from sharpnet.io.raster.subset import BandSubset
from sharpnet.utils.times import PLAIN_DATE, Acquisition


def band_times(source: RasterSource) -> list[Acquisition]:
    """Return the distinct times in the names of a raster's bands, in order."""
    return sorted({time for band in value_bands(source) if (time := Acquisition.from_names(band.name))})


def undated_name(name: str) -> str:
    """Return a band's name without its date.

    >>> undated_name("2020_06_01_LST_Day_1km"), undated_name("lst_2020-06-01T10:30Z_standard_error")
    ('LST_Day_1km', 'lst_standard_error')
    """
    return re.sub(rf"{PLAIN_DATE.pattern}[_ .-]*", "", name).strip("_ .-") if Acquisition.from_names(name) else name


def bands_at(source: RasterSource, selection: Selection) -> RasterSource:
    """Return the bands of the selected date, named without it, and those that have no date."""
    times = band_times(source)
    chosen = [time for time in times if str(time) == selection.date] or list(filter(selection.takes, times))
    if len(chosen) != 1:
        raise SharpnetError(
            f"{source.label} has {len(chosen) or 'no'} images of {selection.date}: its bands run from {times[0]} to "
            f"{times[-1]}. Give one with --date, such as {(chosen or times)[0]}."
        )
    return _bands_of(source, chosen[0])


def _bands_of(stack: RasterSource, time: Acquisition) -> RasterSource:
    kept = [at for at, band in enumerate(stack.bands) if Acquisition.from_names(band.name) in (time, None)]
    image = BandSubset(stack, kept)
    image.bands = tuple(replace(band, name=undated_name(band.name)) for band in image.bands)
    image.tags = stack.tags | {"ACQUISITION_TIME": str(time)}
    if "SHARPNET_VALUE_BANDS" in image.tags:
        image.tags["SHARPNET_VALUE_BANDS"] = str(sum(at < len(value_bands(stack)) for at in kept))
    return image
