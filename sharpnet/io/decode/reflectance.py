"""The one coding that a set of reflectance bands shares when their files declare none."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from sharpnet.io.decode import product_hints as hints
from sharpnet.io.decode.acquisition import stated_time
from sharpnet.io.decode.coding import Coding
from sharpnet.io.raster.source import Array, Band, RasterSource

TEN_THOUSAND = Coding(1e-4, basis="scaled by 0.0001")
THOUSAND = Coding(1e-3, basis="scaled by 0.001")
LANDSAT_2 = replace(hints.LANDSAT_REFLECTANCE, basis="read as Landsat Collection 2 reflectance")
OLI_1 = replace(hints.OLI_LEVEL_1, basis="read as Landsat Level 1 reflectance, without the sun's angle")
SENTINEL_SHIFTED = replace(hints.SENTINEL_2, basis="read as Sentinel-2 reflectance with the offset of baseline 04.00")
SENTINEL_UNSHIFTED = Coding(1e-4, basis="read without its declared offset, which its dark counts show was taken off")
EIGHT_BIT = Coding(basis="used as stored, since reflectance bands of numbers up to 255 have no usual scale")
SENTINEL_UNKNOWN = Coding(1e-4, basis="read without Sentinel-2's offset of 1000, though nothing rules that out")
LANDSAT_LIKELY = replace(LANDSAT_2, basis="taken for Landsat Collection 2 counts, though they may be bright snow")

Counts = Mapping[str, Array]
"""By role, a sample of each band's valid stored numbers."""

_FIRST_SHIFTED_DAY = date(2022, 1, 25)
_ESA_NAME = re.compile(r"t\d\d[a-z]{3}_\d{8}t\d{6}_b\w\w(_[126]0m)?\.")
_IN_THOUSANDTHS = re.compile(r"ast_07|mcd43a3|albedo_[bw]sa")
_SHIFTED_BLACK = 900  # With the offset black is 1000, less some noise.
_BELOW_BLACK = 800  # Over-corrected shadows seldom fall so far.
_LANDSAT_BLACK = 6000  # In Collection 2 it is 7273, less the over-correction of shadows.
_BRIGHTEST = 12500  # At 0.0001 not even snow is brighter.


def reflectance_coding(sources: Sequence[RasterSource], sensor: str, counts: Counts) -> Coding:
    """Choose the coding of one scene's reflectance bands from their names, tags, date and values."""
    low, middle, high = np.percentile(np.concatenate(list(counts.values())), (5, 50, 99))
    names = " ".join(name for s in sources for name in (s.filename, *(band.name for band in s.bands))).lower()
    if high <= 3:
        return Coding()
    if any(declares_sentinel_offset(band) for band in sources[0].bands):
        return SENTINEL_UNSHIFTED if lacks_sentinel_offset(counts) else Coding(1e-4, hints.SENTINEL_2.offset)
    if _IN_THOUSANDTHS.search(names):
        return THOUSAND
    if high <= 255:
        return EIGHT_BIT
    if hints.LANDSAT_LEVEL_2_NAME.search(names) and middle > 5000 and (low > _LANDSAT_BLACK or high > _BRIGHTEST):
        return LANDSAT_2
    if hints.OLI_LEVEL_1_NAME.search(names) and "sr_" not in names and middle > 4000:
        return OLI_1
    if "hls" in names or sensor == "modis":
        return TEN_THOUSAND
    if sensor == "msi":
        return _sentinel(sources[0], counts)
    if middle > _BRIGHTEST or (low > _LANDSAT_BLACK and high > _BRIGHTEST and len(counts) > 1):
        return LANDSAT_2
    if low <= _LANDSAT_BLACK:
        return TEN_THOUSAND
    # What is left is dark in Landsat's counts, or else snow, which is black in the SWIR and dimmer in the NIR than red.
    if counts.keys() & {"swir1", "swir2"}:
        return LANDSAT_2
    if counts.keys() >= {"red", "nir"}:
        return LANDSAT_2 if np.median(counts["nir"]) > np.median(counts["red"]) else TEN_THOUSAND
    return LANDSAT_LIKELY


def declares_sentinel_offset(band: Band) -> bool:
    """Tell whether a band's header has Sentinel-2's scale and offset, which mirrors leave on counts without it."""
    return bool(np.allclose((band.scale, band.offset), (hints.SENTINEL_2.scale, hints.SENTINEL_2.offset)))


def lacks_sentinel_offset(counts: Counts) -> bool:
    """Tell whether counts are too dark to have the offset that their metadata states."""
    return bool(min(np.percentile(values, 2) for values in counts.values()) < _BELOW_BLACK)


def sentinel_by_counts(source: RasterSource, counts: Counts) -> Coding:
    """Choose the coding of Sentinel-2 bands whose metadata is lost. ``source`` is one of them."""
    if min(np.percentile(values, 1) for values in counts.values()) < _SHIFTED_BLACK:
        return TEN_THOUSAND
    time = stated_time(source)
    if time and time.day >= _FIRST_SHIFTED_DAY and _ESA_NAME.search(source.filename.lower()):
        return SENTINEL_SHIFTED
    # Green plants reflect well under 0.09 in the blue, so a scene that has them and no dark pixel has the offset.
    if counts.keys() >= {"blue", "red", "nir"}:
        red, nir = np.percentile(counts["red"], 10), np.percentile(counts["nir"], 90)
        if red < 2000 and nir > 2.2 * red:
            return SENTINEL_SHIFTED
    return SENTINEL_UNKNOWN


def _sentinel(source: RasterSource, counts: Counts) -> Coding:
    for key in "BOA_ADD_OFFSET", "RADIO_ADD_OFFSET":
        if re.fullmatch(r"-?\d+(\.0*)?", source.tags.get(key, "")):
            return SENTINEL_SHIFTED if float(source.tags[key]) else TEN_THOUSAND
    baseline = re.search(r"_N(0\d{3})_", str(source.path.absolute()) if source.path else "")
    number = baseline[1] if baseline else source.tags.get("PROCESSING_BASELINE", "").replace(".", "")
    by_counts = sentinel_by_counts(source, counts)
    if not number.isdigit():
        return by_counts
    # Mirrors take the offset off and keep the baseline.
    return SENTINEL_SHIFTED if int(number) >= 400 and by_counts is not TEN_THOUSAND else TEN_THOUSAND
