"""A job for every day of every series, whose coarse image is that day's completed one."""

import shutil
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

from sharpnet.batch.daily.completed_days import CompletedDays, variance_file
from sharpnet.batch.daily.overpasses import Overpasses, sort_into_series
from sharpnet.batch.jobs import BatchSettings, Image, Job
from sharpnet.batch.plan import BatchInputs, plan_jobs, region_of
from sharpnet.errors import SharpnetError
from sharpnet.io.decode.roles import as_list
from sharpnet.io.discovery import places
from sharpnet.io.discovery.headers import PLAIN
from sharpnet.io.discovery.scan import Entry, Listing, as_images, list_inputs
from sharpnet.io.inputs.time_and_angle import CARRIED
from sharpnet.io.raster.selection import select
from sharpnet.io.tables.cells import parse_day
from sharpnet.utils.output_folder import RECORDS
from sharpnet.utils.paths import PathLike

MOST_DAYS = 20_000
"""The most days from the first result to the last."""


@dataclass(frozen=True)
class DailyInputs:
    """The options of ``--daily``, as the user gives them."""

    start: str | date | None
    end: str | date | None
    background: Sequence[PathLike]
    any_hour: bool


class DailyPlan:
    """The jobs of a daily batch. Their completed coarse images wait in a temporary folder until `staged`."""

    def __init__(
        self, inputs: BatchInputs, daily: DailyInputs, settings: BatchSettings, is_output: Callable[[Path], bool]
    ) -> None:
        _check(inputs, settings)
        self._settings, self._folder = settings, settings.out / RECORDS / "daily"
        self._start = None if daily.start is None else parse_day(daily.start, "--start").toordinal()
        self._end = None if daily.end is None else parse_day(daily.end, "--end").toordinal()
        self._any_hour, self._span = daily.any_hour, ""
        self._background = list_background(daily.background, is_output)
        self._days: dict[object, tuple[Overpasses, int]] = {}
        self._unusable: dict[str, str] = {}
        self._waiting = Path(tempfile.mkdtemp(prefix="sharpnet-"))
        self._discard = weakref.finalize(self, shutil.rmtree, self._waiting, ignore_errors=True)
        backgrounds = {entry.path for entry in self._background}
        self.jobs = plan_jobs(inputs, settings, lambda path: is_output(path) or path in backgrounds, self._each_day)

    @property
    def files(self) -> list[Path]:
        """The coarse and the background files."""
        return [file for entry in (*self._coarse, *self._background) for file in entry.header.files]

    @property
    def coarse_paths(self) -> list[str]:
        """The paths of the coarse images, as their results name them."""
        return [path for entry in self._coarse for path in select(entry.header.item).items]

    @property
    def _coarse(self) -> list[Entry]:
        return [entry for series in {series for series, _ in self._days.values()} for entry in series.entries]

    def complete(self) -> list[Job]:
        """Complete each series. Return the jobs, and after them a failed one for each file that could not be used."""
        groups, done = defaultdict[tuple[Overpasses, str], list[tuple[int, Job]]](list), dict[str, Job]()
        for job in self.jobs:
            if job.coarse is not None and not job.problem:
                series, day = self._days[job.coarse.item]
                groups[series, job.name.removeprefix(job.coarse.label)].append((day, job))
        for (series, place), jobs in groups.items():
            try:
                days = CompletedDays(series, jobs[0][1], self._background, self._settings)
            except SharpnetError as error:
                if len(groups) == 1:
                    raise
                done |= {job.name: replace(job, problem=str(error)) for _, job in jobs}
                continue
            self._unusable |= {entry.label: problem for entry, problem in days.unreadable}
            for day, job in jobs:
                assert job.coarse is not None
                name = f"{place.strip('_')}_{job.coarse.label}" if place else job.name
                record = replace(days.write(day, self._waiting / f"{name}.tif"), span=self._span)
                labels = " + ".join(entry.label for entry in series.by_day.get(day, ()))
                coarse = Image(str(self._folder / f"{name}.tif"), labels, (), job.coarse.bounds)
                done[job.name] = replace(job, name=name, coarse=coarse, daily=record)
        failed = [Job(label, problem=problem) for label, problem in self._unusable.items()]
        return [*(done.get(job.name, job) for job in self.jobs), *failed]

    @contextmanager
    def staged(self, jobs: Iterable[Job]) -> Iterator[None]:
        """Keep the completed images of ``jobs`` in the batch's folder, where every worker can read them."""
        self._folder.mkdir(exist_ok=True)
        try:
            for job in jobs:
                image = self._waiting / f"{job.name}.tif"
                for path in image, variance_file(image):
                    shutil.move(path, self._folder / path.name)
            self._discard()
            yield
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _each_day(self, coarse: Listing) -> Listing:
        """Replace the coarse images by an entry for every day of each series, which is then paired as they are."""
        self._unusable |= {path.name: problem for path, problem in coarse.unreadable}
        self._unusable |= {entry.label: _undated(entry) for entry in coarse.entries if entry.time is None}
        region = region_of(self._settings)
        dated = [entry for entry in coarse.entries if entry.time]
        if not dated:
            raise SharpnetError(next(iter(self._unusable.values())))
        inside = [entry for entry in dated if places.share_of_smaller(region, entry.header.bounds) > 0]
        if not inside:
            raise SharpnetError("No coarse image overlaps --area or --like. Check that they show the same place.")
        every = sort_into_series(inside, one_place=region != places.EARTH, any_hour=self._any_hour)
        days, listing = self._range([day for series in every for day in series.by_day]), Listing()
        for series in every:
            for day in days:
                stem = f"{series.name}_{date.fromordinal(day)}".removeprefix("_")
                path, time = self._folder / f"{stem}.tif", series.time_on(day)
                header = replace(series.entries[0].header, item=str(path), kind=PLAIN, bounds=series.bounds, files=())
                self._days[header.item] = series, day
                listing.entries.append(Entry(header, path, stem, stem, time))
        return listing

    def _range(self, known: list[int]) -> range:
        """Return the days that get a result, given those that have an image."""
        first, last = self._start or min(known), self._end or max(known)
        self._span = span = f"{date.fromordinal(first)} to {date.fromordinal(last)}"
        if first > last:
            raise SharpnetError(f"The series would run backwards, from {span}. Correct --start or --end.")
        if last - first >= MOST_DAYS:
            raise SharpnetError(f"{span} is more than {MOST_DAYS:,} days. Check the dates, or give --start and --end.")
        return range(first, last + 1)


def _check(inputs: BatchInputs, settings: BatchSettings) -> None:
    """Refuse what a daily batch cannot follow."""
    if settings.task != "sharpen":
        raise SharpnetError(f"--daily is for sharpening, not {settings.task}. Leave out --task or --daily.")
    if inputs.manifest is not None:
        raise SharpnetError("A --manifest has no row for a missing day. With --daily, give --coarse and patterns.")
    for layer in set(CARRIED).intersection(as_list(settings.options.get("layers", ()))):
        raise SharpnetError(f"An estimated pixel has no {layer}. With --daily, leave it out of --layers.")


def list_background(patterns: Sequence[PathLike], is_output: Callable[[Path], bool]) -> list[Entry]:
    """Return the background images, and refuse any that cannot be read or has no date."""
    listing = as_images(list_inputs(patterns, "--background", is_output))
    problems = [problem for _, problem in listing.unreadable] + [_undated(e) for e in listing.entries if not e.time]
    if problems:
        raise SharpnetError(problems[0])
    return listing.entries


def _undated(entry: Entry) -> str:
    return f"{entry.label} has no date, so it has no place in a daily series. Put one such as 2020-06-01 in its name."
