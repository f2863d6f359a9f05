"""`validate`: matching a series of results with the readings of ground stations."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import datetime

from sharpnet.errors import SharpnetError, keywords_in_messages, warn
from sharpnet.io.decode.acquisition import time_of
from sharpnet.io.decode.dated_bands import band_times
from sharpnet.io.decode.image import Overrides
from sharpnet.io.discovery.headers import check_time_of_day
from sharpnet.io.products.open import open_source
from sharpnet.io.products.recorded import matching, split_by_time
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.source import RasterSource, value_bands
from sharpnet.pipeline.result import Result, as_raster
from sharpnet.pipeline.summary import recorded_coarse
from sharpnet.tasks.validation.images import moment_of, recorded_reading, sample
from sharpnet.tasks.validation.longwave import USUAL_EMISSIVITY, broadband
from sharpnet.tasks.validation.report import Match, Validation
from sharpnet.tasks.validation.stations import Station, read_station_files
from sharpnet.utils.lists import one_or_many
from sharpnet.utils.paths import PathLike
from sharpnet.utils.times import Acquisition

Images = RasterLike | Result | Sequence[RasterLike | Result]


@keywords_in_messages
def validate(
    results: Images,
    stations: PathLike | Sequence[PathLike],
    *,
    out: PathLike | None = None,
    coarse: Images = (),
    time: str | datetime | Sequence[str | datetime] = (),
    emissivity: float | str | Sequence[float] = USUAL_EMISSIVITY,
    minutes: float = 15.0,
) -> Validation:
    """Score surface temperatures against ground stations, beside the coarse images that they were made from.

    Args:
        results: Rasters of temperature, each of one moment, or series such as a cube or a stack of dated bands.
        stations: SURFRAD files or CSV tables.
        out: A folder for the tables and the scatter plots.
        coarse: The coarse image of each result, in order. By default the files that the results record.
        time: When the results were taken, in place of what they state: one for all, or one each. A time of day alone,
            in UTC, goes with each result's own date.
        emissivity: For stations that state none: broadband, or three values for MODIS bands 29, 31 and 32.
        minutes: How far a reading may be from a result's time.

    Returns:
        The ``scores`` of each station, the ``matches`` behind them, and a ``summary`` as text.

    Raises:
        SharpnetError: For input that cannot be used, or if nothing matches. Nothing is written then.

    Examples:
        >>> import pathlib, tempfile
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> image = landscape((64, 64)).temperature
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table = pathlib.Path(folder, "towers.csv")
        ...     _ = table.write_text("station,lon,lat,time (UTC),lst\\nTower,2.05,41.72,2020-07-31 10:40,305")
        ...     found = sharpnet.validate(image, table, time="2020-07-31T10:45Z")
        >>> found.scores[0].station, found.matches[0].ground
        ('Tower', 305.0)
    """
    images, inputs = ([as_raster(image) for image in one_or_many(given)] for given in (results, coarse))
    times, files = one_or_many(time), one_or_many(stations)
    if not images or not files:
        raise SharpnetError("Give at least one result, and at least one file of stations with --stations.")
    if not 0 <= minutes <= 720:
        raise SharpnetError(f"--minutes is {minutes}. Give 0 to 720.")
    for flag, given, allowed in (("--coarse", inputs, (0,)), ("--time", times, (0, 1))):
        if len(given) not in (*allowed, len(images)):
            raise SharpnetError(f"There are {len(images)} result(s) but {len(given)} {flag}. Give one for each.")
    with capped_gdal_cache():
        parts = [(at, part) for at, image in enumerate(images) for part in split_by_time(image)]
        headers = [_header(part, f"result {at + 1}") for at, part in parts]
        _check_results(headers)
        moments = [
            moment_of(header, times[at % len(times)] if times else None)
            for (at, _), header in zip(parts, headers, strict=True)
        ]
        ground = read_station_files(files, surface := broadband(emissivity))
        matches: list[Match] = []
        for (at, image), header, moment in zip(parts, headers, moments, strict=True):
            if inputs:
                before = matching(inputs[at], header)
                _check_pair(header, _header(before, "the coarse image"), moment)
            else:
                before = recorded_coarse(header)
            matches += _match(image, header, before, moment, ground, minutes)
    if not matches:
        raise _nothing_matches(headers, moments, ground, minutes)
    found = Validation.of(matches, ground, len(parts), {"emissivity": surface, "minutes": minutes})
    if out is not None:
        found.save(out, protect=[item for item in (*files, *images, *inputs) if isinstance(item, str | os.PathLike)])
    return found


def _header(image: RasterLike, what: str) -> RasterSource:
    with ExitStack() as stack:
        return open_source(image, what, stack, temperature=True)


def _check_results(results: Sequence[RasterSource]) -> None:
    paths = Counter((result.path.resolve(), time_of([result])) for result in results if result.path is not None)
    for result in results:
        if result.path is not None and paths[result.path.resolve(), time_of([result])] > 1:
            raise SharpnetError(f"{result.label} is among the results twice, and would count double. Give it once.")
        if (count := len(value_bands(result))) > 1:
            warn(f"{result.label} has {count} bands, and only the first is scored. Give each moment as its own raster.")


def _check_pair(result: RasterSource, coarse: RasterSource, moment: datetime) -> None:
    own, dated = time_of([coarse]), time_of([result]) or Acquisition.of(moment)
    if len(band_times(coarse)) > 1:
        raise SharpnetError(f"{coarse.label} has no band of {dated}, like {result.label}. Give its own --coarse image.")
    if own and not own.same_overpass(dated):
        raise SharpnetError(
            f"{coarse.label} is dated {own}, but its result {result.label} {dated}. "
            "Give the --coarse images in the order of the results."
        )
    check_time_of_day(result, coarse)


def _match(
    image: RasterLike,
    header: RasterSource,
    coarse: RasterLike | None,
    moment: datetime,
    ground: Sequence[Station],
    minutes: float,
) -> list[Match]:
    timely = [(station, at) for station in ground if (at := station.nearest(moment, minutes)) is not None]
    if not timely:
        return []
    stations = [station for station, _ in timely]
    fine = sample(image, header.label, stations, Overrides()).tolist()
    before = [math.nan] * len(fine)
    if coarse is not None:
        before = sample(coarse, "the coarse image", stations, recorded_reading(header)).tolist()
    return [
        Match(station.name, header.label, moment, station.time(at), float(station.kelvin[at]), value, original)
        for (station, at), value, original in zip(timely, fine, before, strict=True)
        if not math.isnan(value)
    ]


def _nothing_matches(
    headers: Sequence[RasterSource], moments: Sequence[datetime], ground: Sequence[Station], minutes: float
) -> SharpnetError:
    for header, moment in zip(headers, moments, strict=True):
        for station in ground:
            if station.nearest(moment, minutes) is not None:
                return SharpnetError(
                    f"No station lies on a valid pixel. '{station.name}' is at longitude {station.longitude:g}, "
                    f"latitude {station.latitude:g}, and {header.label} covers {header.grid.describe_bounds()}. "
                    "Check the signs of the coordinates, and that the place is not under cloud."
                )
    first, last = min(station.time(0) for station in ground), max(station.time(-1) for station in ground)
    return SharpnetError(
        f"No reading is within {minutes:g} minutes of a result. The results run from {min(moments):%Y-%m-%d %H:%M} to "
        f"{max(moments):%Y-%m-%d %H:%M} UTC, and the readings from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}. "
        "Give station files of those times, or correct --time."
    )
