"""`find_sources`: from a folder or a manifest to a list of sources."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

from sharpnet.data.folders import walk
from sharpnet.data.manifest import read_manifest
from sharpnet.data.simulated import is_simulated, simulated_sources
from sharpnet.data.source import SPLITS, Source
from sharpnet.errors import SharpnetError
from sharpnet.io.decode.acquisition import time_of
from sharpnet.io.decode.units import hinted_quantity
from sharpnet.io.discovery.headers import check_simultaneous, native_size_of, read_header, sun_of
from sharpnet.io.discovery.places import linked
from sharpnet.io.discovery.series_folder import RASTERS
from sharpnet.io.raster.source import RasterSource

_LEAST_RATIO = 1.2


def find_sources(root: str | os.PathLike[str]) -> list[Source]:
    """List the scenes, real pairs or archive images under ``root``, sorted by name. Only headers are read.

    Args:
        root: A scene's folder, a folder of scenes or of real pairs, a series, a folder of rasters, a folder with
            ``train`` and ``val`` folders of these, a CSV manifest, or ``"simulated"`` or ``"simulated:N"`` for built-in
            scenes. Each fine date of a series is a source, with the other dates as its references.

    Returns:
        One `Source` for each, with its files, grid, date and place.

    Examples:
        >>> [source.kind for source in find_sources("simulated:2")]
        ['scene', 'scene']
    """
    if is_simulated(root):
        return simulated_sources(str(root))
    path = Path(os.path.abspath(os.path.expanduser(root)))
    if not os.fspath(root) or not path.exists():
        raise SharpnetError(f"'{root}' does not exist. Give a folder of scenes, a CSV manifest, or 'simulated'.")
    split = SPLITS.get(path.parent.name.lower())
    if path.is_dir():
        found = _distinguish(walk(path, split), path)
    elif path.suffix.lower() in RASTERS:
        found = [Source(path.stem, "archive", split=split, fine=path)]
    else:
        found = read_manifest(path)
    if not found:
        raise SharpnetError(
            f"{root} holds no rasters. Give a folder of scenes (each a folder with thermal.tif and its guides), "
            "a folder of GeoTIFFs, or a CSV manifest."
        )
    return _assign_places([_complete(source) for source in sorted(found, key=lambda source: source.name)])


def _distinguish(sources: list[Source], root: Path) -> list[Source]:
    """Name the sources that would share a name by their paths under ``root``."""
    counts = Counter(source.name for source in sources)

    def longer(source: Source) -> str:
        assert source.fine is not None
        if source.series is not None:
            return "-".join([*source.series.path.relative_to(root).parts, source.fine.name])
        return "-".join((source.fine if source.kind == "archive" else source.fine.parent).relative_to(root).parts)

    return [replace(source, name=longer(source)) if counts[source.name] > 1 else source for source in sources]


def _complete(source: Source) -> Source:
    """Add the grid, and the time, sun and native pixel size that the headers give where the user stated none."""
    assert source.fine is not None
    fine = read_header(source.fine)
    headers = [fine] if source.coarse is None else [read_header(source.coarse), fine]
    if source.coarse is not None:
        _check_pair(source, headers[0], fine)
    time = time_of(headers, source.name, stated=source.time)
    return replace(
        source,
        grid=fine.grid,
        date=time.day.isoformat() if time else None,
        time=time,
        sun=source.sun or next(filter(None, (sun_of(header.tags) for header in headers)), None),
        native=source.native or native_size_of(fine.filename) or fine.native,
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
    # Albedo changes slowly, and comes as composites of many days.
    names = source.units or "", fine.bands[0].unit or "", fine.bands[0].name, fine.stem, coarse.stem
    if hinted_quantity(*names) != "albedo":
        check_simultaneous(coarse, fine)


def _assign_places(sources: list[Source]) -> list[Source]:
    """Give a place to each source that states none: that of a source it overlaps, or else the first one's name."""
    groups = list(zip(sources, linked([source.grid for source in sources]), strict=True))
    stated = {first: source.place for source, first in reversed(groups) if source.place}
    return [replace(source, place=source.place or stated.get(first) or sources[first].name) for source, first in groups]
