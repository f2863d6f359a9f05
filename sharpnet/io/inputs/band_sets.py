"""Reflectance bands of one scene that come in several files, which are given one coding together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sharpnet.grid import Grid
from sharpnet.io.decode.acquisition import stated_time
from sharpnet.io.decode.fills import declared_missing
from sharpnet.io.decode.guide_scale import unsettled_reflectances
from sharpnet.io.decode.reflectance import reflectance_coding
from sharpnet.io.decode.roles import Identity
from sharpnet.io.raster.sampling import patches
from sharpnet.io.raster.source import Array, RasterSource

_HIGHEST_COUNT = 65000  # Above it lie fills and saturation.


class _BandSet(NamedTuple):
    """Files of one sensor and ``scene`` (time, data type, CRS and scaling), and a sample of their bands by role."""

    sensor: str
    scene: tuple[object, ...]
    sources: list[RasterSource]
    counts: dict[str, Array]


def settle_codings(sources: Sequence[RasterSource], identities: list[list[Identity]], grid: Grid) -> None:
    """Put in ``identities`` the coding of each set of files, since a dark or a bright band says little by itself."""
    files = dict(zip(sources, identities, strict=True))
    unsettled = {source: found for source, bands in files.items() if (found := unsettled_reflectances(source, bands))}
    if len(unsettled) < 2:
        return
    sets: list[_BandSet] = []
    for source, indexes in unsettled.items():
        bands, sample = files[source], _counts(source, grid)
        counts = {str(bands[index].role): sample[index] for index in indexes if sample[index].size}
        if not counts or np.percentile(np.concatenate(list(counts.values())), 99) <= 3:
            continue
        scene = stated_time(source), source.dtype, source.grid.crs, source.bands[indexes[0]].scaled
        new = _BandSet(bands[indexes[0]].sensor, scene, [source], counts)
        alike = [old for old in sets if (old.sensor, old.scene) == (new.sensor, new.scene)]
        # Two stacks that hold the same roles are two products.
        if old := next((old for old in alike if len(bands) == 1 or old.counts.keys().isdisjoint(counts)), None):
            old.sources.append(source)
            old.counts.update(counts | old.counts)
        else:
            sets.append(new)
    for each in sets:
        coding = reflectance_coding(each.sources, each.sensor, each.counts)
        for source in each.sources:
            for index in unsettled[source]:
                files[source][index] = files[source][index]._replace(coding=coding)


def _counts(source: RasterSource, grid: Grid) -> list[Array]:
    """Return a sample of each band's positive stored numbers under ``grid``."""
    window = source.grid.overlap(grid)
    parts: list[list[Array]] = [[np.zeros(0)] for _ in source.bands]
    for patch in () if window.empty else patches(window):
        valid = source.read_valid(patch)
        for part, stored, band in zip(parts, source.read(patch), source.bands, strict=True):
            known = (stored > 0) & (stored < _HIGHEST_COUNT) & ~declared_missing(stored, band.nodata)
            part.append(stored[known if valid is None else known & valid][:: max(stored.size // 50_000, 1)])
    return [np.concatenate(part) for part in parts]
