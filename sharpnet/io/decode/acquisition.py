"""An image's acquisition time, read from its tags and names, and written as a tag."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from sharpnet.io.decode.dated_bands import band_times
from sharpnet.io.decode.product_hints import time_in_product_name
from sharpnet.io.raster.source import RasterSource
from sharpnet.utils.times import Acquisition, most_exact

# The tag of the date or whole time, and the tag of the time of day that goes with it. The most trusted come first.
_TAGS = (
    ("acquisition_time", None),
    ("date_acquired", "scene_center_time"),
    ("acquisition_date", "scene_center_time"),
    ("time_coverage_start", None),
    ("rangebeginningdate", "rangebeginningtime"),
    ("sensing_time", None),
    ("product_start_time", None),
    ("start_time", None),
)
_MODIS_COMPOSITE = re.compile(r"(M[OYC]D|VNP)\d\d[A-Z]", re.IGNORECASE)


def acquisition_time(tags: Mapping[str, str], filename: str) -> Acquisition | None:
    """Return the time that the tags or else a product's file name state, with the hour if any of them gives it.

    >>> print(acquisition_time({"DATE_ACQUIRED": "2023-07-18"}, "T32TQM_20230718T100601_B04_10m.jp2"))
    2023-07-18T10:06:01Z
    """
    return most_exact([*_from_tags(tags, filename), time_in_product_name(filename)])


def stated_time(source: RasterSource) -> Acquisition | None:
    """Return the time that a raster's tags, its product's name or its bands' names state. A series has none."""
    if len(named := band_times(source)) > 1:
        return None
    return most_exact([acquisition_time(source.tags, source.filename), *named])


def time_of(sources: Sequence[RasterSource], *names: str, stated: Acquisition | None = None) -> Acquisition | None:
    """Return when the images of one overpass were taken, or None if nothing says so.

    A time that the user ``stated`` comes first, then `stated_time`, the file names and ``names``, such as a folder's.
    The first answer gives the day, and the first answer with an hour on that day gives the hour.
    """
    tagged = [stated_time(source) for source in sources]
    named = [Acquisition.from_names(name) for name in (*(source.stem for source in sources), *names)]
    return most_exact([stated, *tagged, *named])


def time_tags(time: Acquisition | None) -> dict[str, str]:
    """Return the tag that records a time in a raster, or no tag for None."""
    return {"ACQUISITION_TIME": str(time)} if time else {}


def _from_tags(tags: Mapping[str, str], filename: str) -> Iterator[Acquisition]:
    known = {key.lower().removeprefix("nc_global#"): value.strip(' "') for key, value in tags.items()}
    for day_key, clock_key in _TAGS:
        if day_key not in known:
            continue
        day, clock = known[day_key], known.get(clock_key or "", "")
        if day_key.startswith("range") and (clock.startswith("00:00:00") or _MODIS_COMPOSITE.match(filename)):
            clock = ""  # The start of a daily product's range is not the time of the overpass.
        for text in (f"{day}T{clock}", day) if clock else (day,):
            with suppress(ValueError):
                yield Acquisition.parse(text)
