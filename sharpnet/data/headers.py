"""Completing a source from its files' headers and names."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from sharpnet.data.source import Source
from sharpnet.errors import SharpnetError
from sharpnet.io.decode.acquisition import acquisition_time
from sharpnet.io.products.open import open_source
from sharpnet.io.raster.source import RasterSource
from sharpnet.utils.times import Acquisition, most_exact

# Landsat's thermal bands are delivered at 30 m, whatever the instrument resolved.
_NATIVE = {r"L[CT]0?[89][_\d]": 100.0, r"LE0?7[_\d]": 60.0, r"LT0?[45][_\d]": 120.0}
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
    time = _time(source, heads)
    known = (size for pattern, size in _NATIVE.items() if re.match(pattern, fine.filename))
    return replace(
        source,
        grid=fine.grid,
        date=time.day.isoformat() if time else None,
        time=time,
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


def _time(source: Source, heads: list[RasterSource]) -> Acquisition | None:
    """The day that was stated, or else that the headers or names tell, with the first hour that any gives for it."""
    times = [source.time, *(acquisition_time(head.tags, head.filename) for head in heads)]
    times += [Acquisition.from_names(name) for name in (*(head.stem for head in heads), source.name)]
    return most_exact(times)


def sun_of(tags: dict[str, str]) -> tuple[float, float] | None:
    try:
        return float(tags["SUN_AZIMUTH"]), float(tags["SUN_ELEVATION"])
    except (KeyError, ValueError):
        return None
