"""Completing a source from its files' headers and names."""

import re
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import date
from pathlib import Path

from sharpnet.data.source import Source
from sharpnet.errors import SharpnetError
from sharpnet.io.products.open import open_source
from sharpnet.io.raster.source import RasterSource
from sharpnet.utils.times import acquisition_time

# Landsat's thermal bands are delivered at 30 m, whatever the instrument resolved.
_NATIVE = {r"L[CT]0?[89][_\d]": 100.0, r"LE0?7[_\d]": 60.0, r"LT0?[45][_\d]": 120.0}
_YEAR_FIRST = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)(?!\d)")
_LEAST_RATIO = 1.2


def header(path: Path) -> RasterSource:
    """A file's grid, bands and tags. It is closed again."""
    with ExitStack() as stack:
        return open_source(path, "the image", stack, temperature=True)


def complete(source: Source) -> Source:
    """Add the grid, and whatever the headers tell that was not stated."""
    assert source.fine is not None
    fine = header(source.fine)
    heads = [fine] if source.coarse is None else [header(source.coarse), fine]
    if source.coarse is not None:
        _check_pair(source, heads[0], fine)
    dates = [acquisition_time(head.tags, head.filename) for head in heads]
    dates += [_date_in(name) for name in (*(head.stem for head in heads), source.name)]
    known = (size for pattern, size in _NATIVE.items() if re.match(pattern, fine.filename))
    return replace(
        source,
        grid=fine.grid,
        date=source.date or next((day[:10] for day in dates if day), None),
        sun=source.sun or next(filter(None, (sun_of(head.tags) for head in heads)), None),
        native=source.native or next(known, None),
    )


def _check_pair(source: Source, coarse: RasterSource, fine: RasterSource) -> None:
    sizes = coarse.grid.pixel_size, max(fine.grid.pixel_size, source.native or 0)
    if sizes[0] < _LEAST_RATIO * sizes[1]:
        raise SharpnetError(
            f"{source.coarse} is taken for the coarse image of a real pair, but its pixels ({sizes[0]:.4g} m) are no "
            f"larger than those of {fine.label} ({sizes[1]:.4g} m). Swap the two, or leave one out."
        )
    if fine.grid.overlap(coarse.grid).empty:
        raise SharpnetError(f"{source.coarse} and {source.fine} do not overlap. Pair images of one area.")


def _date_in(name: str) -> str | None:
    """A date with the year first, if the name holds just one."""
    found = set()
    for year, _, month, day in _YEAR_FIRST.findall(name):
        with suppress(ValueError):
            found.add(date(int(year), int(month), int(day)).isoformat())
    return found.pop() if len(found) == 1 else None


def sun_of(tags: dict[str, str]) -> tuple[float, float] | None:
    try:
        return float(tags["SUN_AZIMUTH"]), float(tags["SUN_ELEVATION"])
    except (KeyError, ValueError):
        return None
