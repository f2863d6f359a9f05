"""The references of a series' time of day, on its coarse grid. They tell the weather on days that it lacks."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import lru_cache, partial

import numpy as np

from sharpnet.batch.daily.completion import NEIGHBOURS, CoarseSeries, Image
from sharpnet.batch.daily.overpasses import Overpasses
from sharpnet.batch.daily.reading import Site
from sharpnet.errors import SharpnetError, listening
from sharpnet.io.inputs import references
from sharpnet.io.products.sources import from_patch
from sharpnet.utils.times import OVERPASS_HOURS

_MOST_HOURS = 1.5

SourcesByDay = dict[int, list[references.ReferenceSource]]


def references_by_day(series: Overpasses, site: Site, sources: Sequence[references.ReferenceSource]) -> SourcesByDay:
    """Return the fine references that were taken at the series' time of day."""
    by_day: SourcesByDay = {}
    for source in sources:
        if (time := references.time_of(source)) and references.is_fine(source, site.first, None):
            day, hours = series.nearest(time)
            if hours <= (OVERPASS_HOURS if series.hours is None else _MOST_HOURS):
                by_day.setdefault(day, []).append(source)
    return by_day


def reference_series(by_day: SourcesByDay, site: Site) -> list[CoarseSeries]:
    """Return a series for each band. A reference is read only when its day is asked for, and may then be empty."""

    @lru_cache(2 * NEIGHBOURS + 1)
    def read(day: int) -> Image:
        return min((_on_site(source, site) for source in by_day[day]), key=lambda image: np.isnan(image).sum())

    def read_band(band: int, day: int) -> Image:
        return read(day)[band]

    area = np.ones(site.grid.shape, bool)
    return [CoarseSeries(sorted(by_day), partial(read_band, band), area) for band in range(len(site.first.values))]


def _on_site(source: references.ReferenceSource, site: Site) -> Image:
    """Average a reference over the site's pixels. The jobs report one that cannot be read, so here it is empty."""
    with suppress(SharpnetError), listening([]), ExitStack() as stack:
        image = references.on_fine_grid(references.reopened([source], stack)[0], site.first, site.grid)
        return from_patch(image.read(site.grid.window))
    return np.full((len(site.first.values), *site.grid.shape), np.nan, np.float32)
