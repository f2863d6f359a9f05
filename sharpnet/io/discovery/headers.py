"""When and where an input lies, and which files it is made of, from headers alone."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sharpnet.errors import SharpnetError
from sharpnet.grid import LONLAT, Grid, project
from sharpnet.io.decode.acquisition import stated_time, time_of
from sharpnet.io.decode.dated_bands import band_times
from sharpnet.io.decode.product_hints import LANDSAT_THERMAL_METRES
from sharpnet.io.decode.units import words
from sharpnet.io.formats.product import Bounds, Product
from sharpnet.io.products import registry
from sharpnet.io.products.open import open_source
from sharpnet.io.products.recorded import recorded_choice
from sharpnet.io.raster.selection import Selection
from sharpnet.io.raster.source import RasterSource, open_plain
from sharpnet.utils.times import OVERPASS_HOURS, Acquisition

PLAIN = "raster"


@dataclass(frozen=True)
class Header:
    """One time of one input. ``item`` opens exactly that, wherever a raster is accepted, and can be pickled."""

    item: str | Selection
    kind: str
    """The product, or ``raster`` for any other file."""
    layer: str | None
    time: Acquisition | None
    bounds: Bounds
    """West, south, east and north in degrees. Across the antimeridian, east is over 180."""
    pixel_size: float
    files: tuple[Path, ...]

    def meets(self, other: "Header") -> bool:
        """Tell whether the bounds overlap another header's."""
        (west, south, east, north), theirs = self.bounds, other.bounds
        across = (theirs[0] - west) % 360 < east - west or (west - theirs[0]) % 360 < theirs[2] - theirs[0]
        return across and south < theirs[3] and theirs[1] < north


def describe(path: str | os.PathLike[str], layer: str | None = None) -> list[Header]:
    """Return a header for each time in a product or a plain raster. ``layer`` applies to products."""
    name = os.fsdecode(path)
    products = registry.read(name)
    if products is None:
        with ExitStack() as stack:
            source = open_plain(name, "the raster", stack, temperature=True)
        grid, files, times = source.grid, (source.path,) if source.path else (), band_times(source)
        whole = Header(name, PLAIN, None, stated_time(source), lonlat_bounds(grid), grid.pixel_size, files)
        if len(times) < 2:
            return [whole]
        return [replace(whole, item=Selection(name, date=str(time)), time=time) for time in times]
    several = len({product.time for product in products}) > 1
    headers = [_header(name, product, layer, product.time if several else None) for product in products]
    by_time: dict[Acquisition | None, Header] = {}
    for header in headers:
        by_time[header.time] = joined_headers(by_time[header.time], header) if header.time in by_time else header
    return list(by_time.values())


def read_header(path: Path) -> RasterSource:
    """Return an image's grid, bands and tags, as a source whose file is closed again."""
    with ExitStack() as stack:
        return open_source(path, "the image", stack, temperature=True)


def check_simultaneous(first: RasterSource, second: RasterSource) -> None:
    """Refuse two images that are known to be of different overpasses."""
    ours, theirs = time_of([first]), time_of([second])
    if ours and theirs and not ours.same_overpass(theirs):
        raise _other_overpass(first, second, ours.describe_gap(theirs))
    check_time_of_day(first, second)


def check_time_of_day(first: RasterSource, second: RasterSource) -> None:
    """Refuse two images, of any dates, that their clocks or else their names put at different times of day."""
    ours, theirs = time_of([first]), time_of([second])
    if ours and theirs and ours.has_hour and theirs.has_hour:
        if abs((ours.clock_hours - theirs.clock_hours + 12) % 24 - 12) > OVERPASS_HOURS:
            raise _other_overpass(first, second, f"{ours.describe_gap(theirs)}, at different times of day")
        return
    one, other = _day_or_night(first), _day_or_night(second)
    if one and other and one != other:
        raise _other_overpass(first, second, f"a {one} and a {other} layer")


def _day_or_night(source: RasterSource) -> str | None:
    names = f"{source.bands[0].name} {recorded_choice(source, 'layer') or ''}", source.stem
    return next((part for name in names for part in ("night", "day") if part in words(name)), None)


def _other_overpass(first: RasterSource, second: RasterSource, gap: str) -> SharpnetError:
    return SharpnetError(
        f"{first.label} and {second.label} are {gap}. Give images of one overpass, at most {OVERPASS_HOURS:g} hours "
        "apart, or choose another layer. If a time is wrong, correct the tag ACQUISITION_TIME, which is in UTC."
    )


def sun_of(tags: Mapping[str, str]) -> tuple[float, float] | None:
    """Return the sun's azimuth and elevation in degrees, if a raster's tags hold them."""
    try:
        return float(tags["SUN_AZIMUTH"]), float(tags["SUN_ELEVATION"])
    except (KeyError, ValueError):
        return None


def native_size_of(filename: str) -> float | None:
    """Return the size in metres of the thermal sensor's pixels, if a file's name says which Landsat it is from.

    >>> native_size_of("LC08_L2SP_194027_20200601_ST_B10.TIF"), native_size_of("thermal.tif")
    (100.0, None)
    """
    named = re.match(r"L[CTE]0?(\d)[_\d]", filename)
    return LANDSAT_THERMAL_METRES.get(int(named[1])) if named else None


def mosaics(headers: Iterable[Header]) -> list[Header]:
    """Join the tiles of each product, layer and time, and drop repeats of one product."""
    found: dict[object, Header] = {}
    for header in headers:
        key = header.item if header.kind == PLAIN else (header.kind, header.layer, header.time)
        found[key] = joined_headers(found[key], header) if key in found else header
    return list(found.values())


def lonlat_bounds(grid: Grid) -> Bounds:
    """Return a grid's west, south, east and north in degrees."""
    rows, cols = np.meshgrid(np.linspace(0, grid.height, 17), np.linspace(0, grid.width, 17), indexing="ij")
    lon, lat = project(grid.crs, LONLAT, *grid.to_map(rows, cols))
    lon, lat = lon[np.isfinite(lon)], lat[np.isfinite(lat)]
    if not lon.size:
        return -180.0, -90.0, 180.0, 90.0
    if not grid.crs.is_geographic and np.ptp(lon % 360) < np.ptp(lon) - 1:
        lon = lon % 360
    return float(lon.min()), float(lat.min()), float(lon.max()), float(lat.max())


def _header(path: str, product: Product, layer: str | None, time: Acquisition | None) -> Header:
    name, bounds, size = registry.layer_name(product, layer), product.bounds, product.pixel_size
    if bounds is None or size is None:
        with ExitStack() as stack:
            grid = product.layers[name].open(stack).grid
        bounds, size = lonlat_bounds(grid), grid.pixel_size
    date = str(time) if time else None
    item = path if layer is None and date is None else Selection(path, layer=layer, date=date)
    return Header(item, product.kind, name, product.time, bounds, size, product.files)


def joined_headers(first: Header, second: Header) -> Header:
    if {*second.files} <= {*first.files} and second.bounds == first.bounds:
        return first
    ours, theirs = (h.item if isinstance(h.item, Selection) else Selection(h.item) for h in (first, second))
    items = tuple(dict.fromkeys((*ours.items, *theirs.items)))
    turn = 360 * round((first.bounds[0] - second.bounds[0]) / 360)
    corners = np.array([first.bounds, np.add(second.bounds, (turn, 0, turn, 0))])
    (west, south), (east, north) = corners[:, :2].min(0).tolist(), corners[:, 2:].max(0).tolist()
    return replace(
        first,
        item=replace(ours, source=items, date=ours.date or theirs.date) if len(items) > 1 else first.item,
        bounds=(west, south, east, north),
        files=tuple(dict.fromkeys((*first.files, *second.files))),
    )
