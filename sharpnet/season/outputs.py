"""From a site's local inputs to its daily maps, cube, table of fields and report."""

import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from sharpnet._version import __version__
from sharpnet.batch import Outcome, cube, resume, run_batch
from sharpnet.batch.hidden_dates import Row, holdout
from sharpnet.batch.run import choose_devices
from sharpnet.errors import SharpnetError, listening
from sharpnet.io.decode.acquisition import time_of
from sharpnet.io.discovery.headers import read_header
from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.output import write_raster
from sharpnet.io.raster.source import Array
from sharpnet.season.report.page import Report
from sharpnet.stac.plan import pairing_days
from sharpnet.stac.site import Site, Span
from sharpnet.tasks.zonal import zonal
from sharpnet.utils.fingerprint import digest, file_stamp
from sharpnet.utils.output_folder import RECORDS, OutputFolder
from sharpnet.utils.paths import PathLike

_TABLE, _REPORT, _CUBE, _DAYS = "fields.csv", "report.html", "lst.nc", "days"
_COARSE_BESIDE = 60  # Days. Images further from the span tell nothing of its weather.
_HIDDEN_DATES = 3
_LEAST_SCORED_SIDE = 5_000  # Metres. In less, taking off the mean difference would take off most of the error.


@dataclass(frozen=True)
class Inputs:
    """A site's files by day, with the lines that its report gives to their source."""

    coarse: Mapping[date, Path]
    references: Mapping[date, Path]
    guides: Mapping[date, Path]
    static: Sequence[Path]
    about: str
    credits: Sequence[str]
    notes: Sequence[str] = ()

    def paired(self) -> list[Path]:
        """Return the coarse images that may be of a reference's overpass."""
        times = (time_of([read_header(path)]) for path in self.references.values())
        days = {day for time in times if time for day in pairing_days(time)}
        return [path for day, path in self.coarse.items() if day in days]


@dataclass(frozen=True)
class Series:
    """What `series` made.

    Attributes:
        path: The folder.
        summary: Lines on what was done, or in a dry run, on what would be.
        days: Each day's outcome, as `run_batch` gives it.
        fields: The columns of ``fields.csv``, as `zonal` gives them.
        hidden: The error on each hidden fine date, as `holdout` gives it.
    """

    path: Path
    summary: str
    days: Sequence[Outcome] = ()
    fields: Mapping[str, Array] | None = None
    hidden: Sequence[Mapping[str, Any]] = ()


class SeasonFolder:
    """The folder of a season's outputs. Making one refuses a folder in which another's file would be replaced."""

    def __init__(self, path: PathLike, site: Site) -> None:
        self._folder, self._site = OutputFolder(path, "series", site.file), site
        self._folder.check(_TABLE, _REPORT, _CUBE)
        self.path = self._folder.path

    def days_to_make(self, span: Span) -> int:
        """Count the days that have no map yet."""
        return sum(not (self.path / _DAYS / f"{day}.tif").exists() for day in span)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Keep other runs out of the folder while the block runs, and remove the drafts that a killed one left."""
        with self._folder.writing(_TABLE, _REPORT, _CUBE), resume.without_drafts(self.path, ()):
            yield

    def make(
        self,
        inputs: Inputs,
        span: Span,
        progress: bool,
        devices: Any = "auto",
        background: Sequence[PathLike] = (),
        workers: int | None = None,
        scheduler: Any = None,
    ) -> Series:
        """Write the days, the cube, the table and the report. The options are those of `run_batch`."""
        site, near = self._site, span.widened(_COARSE_BESIDE)
        if not (coarse := [path for day, path in inputs.coarse.items() if day in near]):
            raise SharpnetError(f"No coarse image from {span} has a clear pixel here. Give a longer span.")
        grid, paired = site.grid.crop(site.inner), inputs.paired()
        given: dict[str, Any] = {"guides": [*inputs.guides.values()], "static": [*inputs.static]}
        given |= {"references": [*inputs.references.values(), *paired], "like": self._template()}
        batch: dict[str, Any] = {"out": self.path / _DAYS, "background": background}
        batch |= {"area": grid.bounds, "any_hour": True, "keep_days": True, "progress": progress}
        batch |= {"devices": devices, "workers": workers, "scheduler": scheduler}
        days = run_batch(coarse, daily=True, start=span.start, end=span.end, **given, **batch)
        results = {outcome.name: outcome.result for outcome in days if outcome.status != "failed"}
        maps = {day: results.get(str(day)) for day in span}
        failures = [f"{outcome.name} has no map. {outcome.reason}" for outcome in days if outcome.status == "failed"]
        if not any(maps.values()):
            raise SharpnetError(f"No day could be made. {failures[0]}")

        device = next(iter(choose_devices(devices, workers, scheduler)[1]), "auto")
        whole = Path(os.path.abspath(self.path))
        with _side_jobs() as (pool, stop):
            checking = pool.submit(copy_context().run, self._hidden_dates, paired, given, device)
            stacking = pool.submit(copy_context().run, cube.write, whole / _CUBE, days, whole / _DAYS, stop)
            files = [file for file in maps.values() if file]
            table = zonal(files, site.fields, out=self.path / _TABLE, progress=progress)
            title = site.file.stem if site.file else "The area"
            footer = [*inputs.notes, *failures], inputs.credits, not background
            report = Report(title, inputs.about, maps, grid, site.fields, table, inputs.references, *footer)
            report.write(self.path / _REPORT, checking.result)
            stacking.result()
        hidden = checking.result()
        return Series(self.path, _summary(self.path, days, hidden, not background), days, table, hidden)

    def _hidden_dates(self, coarse: list[Path], given: dict[str, Any], device: Any) -> list[Row]:
        """Return the errors on some hidden fine dates. They are measured again only if an input has changed."""
        area = self._site.widened(_LEAST_SCORED_SIDE).bounds
        options: dict[str, Any] = given | {"area": area, "max_dates": _HIDDEN_DATES}
        stamps = [file_stamp(file) for role in ("references", "guides", "static") for file in given[role]]
        name, key = self.path / "hidden-dates", digest([__version__, options, stamps])
        if (found := resume.read_record(self.path, name, key)) is None:
            with listening([]):  # The report says so if no date could be hidden.
                found = {"rows": holdout(coarse, device=device, progress=False, **options) if coarse else []}
            resume.write_record(self.path, name, key, found)
        return list(found["rows"])

    def _template(self) -> Path:
        """Return an empty raster on the site's grid. It is written once, or a batch would redo every day."""
        grid = self._site.grid
        path = self.path / RECORDS / f"grid-{digest([grid.shape, grid.transform[:6], grid.crs.to_string()])[:12]}.tif"
        if not path.exists():
            write_raster(Raster(np.zeros(grid.shape, np.float32), grid.transform, grid.crs), path)
        return path


@contextmanager
def _side_jobs() -> Iterator[tuple[ThreadPoolExecutor, threading.Event]]:
    """Yield two threads to work beside the caller's, and an event that tells them when the caller has given up.

    The table, the pictures and the cube each use one core, so the libraries are kept from taking all.
    """
    threads, stop = torch.get_num_threads(), threading.Event()
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, threads)
        torch.set_num_threads(max(threads - 2, 1))
        stack.enter_context(threadpool_limits(1, "blas"))
        pool = stack.enter_context(ThreadPoolExecutor(2, "sharpnet-season"))
        stack.callback(stop.set)
        yield pool, stop


def _summary(path: Path, days: Sequence[Outcome], hidden: Sequence[Mapping[str, Any]], clear_sky: bool) -> str:
    made = [day for day in days if day.result]
    seen = sum(day.diagnostics["observed"] >= 0.5 for day in made)
    lines = [f"{len(made):,} day(s): {seen:,} mostly observed, and the rest {'clear-sky ' * clear_sky}estimates."]
    if hidden:
        ours, plain = (np.mean([row[key] for row in hidden]) for key in ("rmse", "bicubic_rmse"))
        lines.append(f"RMSE on {len(hidden)} hidden fine date(s): {ours:.2f} K, and by interpolation {plain:.2f} K.")
    return "\n".join([*lines, f"Wrote {path / _REPORT}, beside {_DAYS}, {_CUBE} and {_TABLE}."])
