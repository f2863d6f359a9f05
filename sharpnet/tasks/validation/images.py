"""The rasters of a validation: when each was taken, what it was made from, and its values at the stations."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import UTC, datetime

import numpy as np

from sharpnet.errors import SharpnetError, warn
from sharpnet.grid import LONLAT, Window
from sharpnet.io.decode.acquisition import time_of
from sharpnet.io.decode.image import Overrides
from sharpnet.io.decode.windowed import EmptyImageError, ImageDecoder
from sharpnet.io.products.open import open_stated
from sharpnet.io.products.recorded import recorded
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.source import RasterSource
from sharpnet.io.tables.cells import parse_time
from sharpnet.tasks.validation.longwave import Numbers
from sharpnet.tasks.validation.stations import Station

_CLOCK = re.compile(r"\d\d?:\d\d")
_EXAMPLE = "such as --time 17:30 (UTC) or --time 2020-07-31T17:30Z"


def moment_of(source: RasterSource, given: str | datetime | None) -> datetime:
    """When an image was taken, in UTC. ``given`` is a whole time, or a time of day for the image's own date."""
    own = time_of([source])
    if given is None:
        if own is None or not own.has_hour:
            cause = "no date or time" if own is None else f"a date ({own}) but no time of day"
            raise SharpnetError(f"{source.label} has {cause}. Give the overpass with --time, {_EXAMPLE}.")
        return own.moment
    clock_alone = not isinstance(given, datetime) and bool(_CLOCK.match(str(given).strip()))
    if not isinstance(given, datetime):
        text = str(given).strip()
        if clock_alone:
            if own is None:
                raise SharpnetError(f"{source.label} has no date. Give it too, as in --time 2020-07-31T17:30Z.")
            text = f"{own.day} {text}"
        try:
            if not re.search(r":|T\d\d", text):
                raise ValueError("which has no time of day")
            given = parse_time(text, None)
        except ValueError as error:
            raise SharpnetError(f"--time is '{given}', {str(error).rstrip('.')}. Give one {_EXAMPLE}.") from error
    moment = given.astimezone(UTC) if given.tzinfo else given.replace(tzinfo=UTC)
    if own is not None and clock_alone:  # The image's date is in UTC, whatever the clock's zone.
        return datetime.combine(own.day, moment.timetz())
    if own is not None and abs((moment.date() - own.day).days) > 1:
        raise SharpnetError(
            f"{source.label} is dated {own.day}, but its --time is on {moment.date()}. Give a time of day alone, or "
            "one --time for each result in their order."
        )
    return moment


def recorded_reading(result: RasterSource) -> Overrides:
    """Return the unit, scale, offset and nodata that were given for a result's coarse image."""
    return Overrides(*map(recorded(result, "SHARPNET_OPTIONS").get, ("units", "scale", "offset", "nodata")))


def sample(image: RasterLike, what: str, stations: Sequence[Station], given: Overrides) -> Numbers:
    """Read the temperature in kelvin at each station from the first band, with NaN where there is none."""
    values = np.full(len(stations), np.nan)
    with ExitStack() as stack:
        source = open_stated(image, what, given, stack)
        east, north = np.array([(station.longitude, station.latitude) for station in stations]).T
        rows, cols = np.floor(source.grid.locate(east, north, LONLAT))
        inside = np.flatnonzero((rows >= 0) & (rows < source.grid.height) & (cols >= 0) & (cols < source.grid.width))
        if not len(inside):
            return values
        try:
            coding = ImageDecoder.learn(source, given.units)
        except EmptyImageError:
            warn(f"{source.label} has no valid pixels.")
            return values
        if coding.quantity != "temperature":
            raise SharpnetError(f"{source.label} reads as {coding.unit.name}. Give surface temperatures.")
        for at in inside:
            row, col = int(rows[at]), int(cols[at])
            values[at] = coding.read(source, Window(row, col, row + 1, col + 1))[0, 0, 0]
    return values
