"""The completed coarse image of each day of one series, written as a file that a job can sharpen."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from sharpnet.batch.daily.completion import Completion, Image
from sharpnet.batch.daily.level import Climate
from sharpnet.batch.daily.overpasses import Overpasses
from sharpnet.batch.daily.reading import Site, StoredSeries, covering, extended, read_image, resampled
from sharpnet.batch.daily.reference_days import reference_series, references_by_day
from sharpnet.batch.jobs import BatchSettings, DailyRecord, Job
from sharpnet.errors import SharpnetError, listening
from sharpnet.grid import Grid
from sharpnet.io.decode.acquisition import time_tags
from sharpnet.io.discovery.headers import lonlat_bounds
from sharpnet.io.discovery.scan import Entry
from sharpnet.io.inputs.options import ReadOptions
from sharpnet.io.inputs.references import read_headers
from sharpnet.io.products.remarks import SCREENED_TAG
from sharpnet.io.raster.output import split_tiles, write_tiles
from sharpnet.utils.fingerprint import digest, file_stamp
from sharpnet.utils.options import options_of
from sharpnet.utils.paths import PathLike

CLEAR_SKY = "Clouded pixels and missing days are clear-sky estimates: no --background tells the weather under cloud."
_WITH_BACKGROUND = "Clouded pixels and missing days are estimates that follow the weather of the background."
_NEAREST = 4  # Images by which an estimated day's result is known as this series' own.


def variance_file(path: PathLike) -> Path:
    """Return the file that holds the variances of a completed image."""
    return Path(path).with_suffix(".variance.tif")


class CompletedDays:
    """One series at the place of ``job``. Its images are read when it is built.

    Raises:
        SharpnetError: If none of them can be used, or the ``background`` does not suit them.
    """

    def __init__(self, series: Overpasses, job: Job, background: Sequence[Entry], settings: BatchSettings) -> None:
        options = ReadOptions(
            **{key: value for key, value in settings.options.items() if key in options_of(ReadOptions)}
        )
        self._series, self._site = series, Site.find(series.entries, job, options)
        self._read = partial(read_image, fine=self._site.fine, options=options)
        screen = self._site.first.quantity == "temperature" and settings.options.get("steady") is not False
        self._stored = StoredSeries.read(series.by_day, self._site, self._read, screen)
        self._background = series.matching(background) if background else {}
        self._other = self._read_background() if background else None
        self.unreadable = self._stored.unreadable
        # A day may keep its own coarse grid only if the fine grid does not follow from it.
        self._grid_is_free = options.like is not None or (options.factor is None and bool(job.roles))

        grid, first = self._site.grid, self._site.first
        _, south, _, north = lonlat_bounds(grid)
        items = job.extra_items.get("references", ())
        self._references = references_by_day(series, self._site, read_headers(items, options.screening))
        fine, self._bands = reference_series(self._references, self._site), []
        for band, stored in enumerate(self._stored.bands):
            typical = float(np.nanmean(stored.read(stored.days[0]))) if stored.days else 0.0
            climate = Climate.of(first.quantity, (south + north) / 2, typical)
            other = None if self._other is None else Completion(self._other.bands[band], climate)
            self._bands.append(Completion(stored, climate, other, fine[band]))

    def _read_background(self) -> StoredSeries:
        read = partial(read_image, fine=self._site.grid, options=ReadOptions())
        found = StoredSeries.read(self._background, self._site, read)
        if found.unreadable:
            raise SharpnetError(f"The background cannot be used. {found.unreadable[0][1]}")
        if not {*found.days} & {*self._stored.days}:
            raise SharpnetError(
                f"Nothing in --background shows the ground of {self._site.first.label} on a day with a clear coarse "
                "pixel, and at its time of day. Give a background for all the days, clear ones too."
            )
        return found

    def write(self, day: int, path: Path) -> DailyRecord:
        """Write a day's values, and beside them their variances, which are 0 where the sensor saw the ground."""
        first, time = self._site.first, self._series.time_on(day)
        values, variance = (np.stack(part) for part in zip(*(band(day) for band in self._bands), strict=True))
        grid = self._site.grid
        if self._grid_is_free and day in self._stored.other_grid:
            grid, values, variance = self._on_own_grid(day, values, variance)
        values = values - np.float32(first.zero)
        # As sharpnet's own file it is not taken for the product that its bands are named after.
        tags = {"TIFFTAG_SOFTWARE": "sharpnet", SCREENED_TAG: "yes", **time_tags(time)}
        write_tiles(split_tiles(values), path, grid, first.names, first.unit, tags, compress="none")
        write_tiles(split_tiles(variance), variance_file(path), grid, [None] * len(values), None, {}, compress="none")

        notes, warnings = self._stored.remarks.get(day, ([], []))
        if estimated := bool((variance > 0).any()):
            notes = [*notes, _WITH_BACKGROUND if self._other and day in self._other.days else CLEAR_SKY]
        near = sorted(self._stored.days, key=lambda other: abs(other - day))[: _NEAREST if estimated else 1]
        sources = tuple(entry.header.item for other in near for entry in self._series.by_day[other])
        content = digest([values, variance, grid.transform[:6], grid.crs.to_wkt(), first.names, first.unit, notes])
        return DailyRecord(content, sources, grid.pixel_size, tuple(notes), tuple(warnings), self._own_digest(day))

    def _own_digest(self, day: int) -> str:
        """Digest a day's own coarse, background and reference files, and the fine grid."""
        entries, fine = [*self._series.by_day.get(day, ()), *self._background.get(day, ())], self._site.fine
        files = [file for entry in entries for file in entry.header.files]
        files += [file for source in self._references.get(day, ()) for file in source.files]
        return digest([[(file, file_stamp(file)) for file in files], fine.shape, fine.transform[:6]])

    def _on_own_grid(self, day: int, values: Image, variance: Image) -> tuple[Grid, Image, Image]:
        """Move a completed day to the grid of its own image, so that what was observed is not blurred."""
        with listening([]):
            own = self._read(self._stored.other_grid[day])
        grid = covering(own.grid, self._site.fine)
        observed = resampled(own.values, own.grid, grid)
        values, variance = (np.stack([self._moved(band, grid) for band in each]) for each in (values, variance))
        clear = np.isfinite(observed)
        least = (0.1 * self._bands[0].climate.weather) ** 2  # Resampling closes gaps of a pixel or two.
        return grid, np.where(clear, observed, values), np.where(clear, 0, np.maximum(variance, least))

    def _moved(self, image: Image, grid: Grid) -> Image:
        """Resample a (y, x) image of the site. Every pixel of ``grid`` that touches one of its values gets one."""
        filled, wider = extended(image, self._site.grid)
        values, touched = resampled(np.stack([filled, np.pad(np.isfinite(image), 1)]), wider, grid)
        return np.where(touched > 1e-3, values, np.float32(np.nan))
