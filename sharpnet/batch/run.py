"""`run_batch`: plan a batch's jobs, skip those that are finished, and run the rest."""

import math
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, Literal

import torch
from tqdm import tqdm

from sharpnet.batch import cluster, local, resume, status_table
from sharpnet.batch import cube as cubes
from sharpnet.batch.daily.plan import DailyInputs, DailyPlan
from sharpnet.batch.jobs import BatchSettings, Job, Outcome, Task
from sharpnet.batch.options import check_method, files_of, make_settings, weights_of
from sharpnet.batch.origin import check_replacements
from sharpnet.batch.plan import BatchInputs, plan_jobs
from sharpnet.batch.series_inputs import series_in, with_series
from sharpnet.errors import SharpnetError, keywords_in_messages
from sharpnet.footprint import Law
from sharpnet.io.inputs.area import AreaLike
from sharpnet.io.products.registry import is_ours
from sharpnet.io.raster.memory import RasterLike
from sharpnet.pipeline.request import GENERAL_OPTIONS, MethodLike, takes_role
from sharpnet.utils.atomic import check_output
from sharpnet.utils.input_roles import EXTRA_ROLES
from sharpnet.utils.lists import one_or_many
from sharpnet.utils.output_folder import RECORDS, OutputFolder
from sharpnet.utils.paths import PathLike

Patterns = PathLike | Sequence[PathLike]

_SUMMARY_SECONDS = 30


@keywords_in_messages
def run_batch(
    coarse: Patterns = (),
    guides: Patterns = (),
    *,
    out: PathLike,
    static: Patterns = (),
    thermal: Patterns = (),
    manifest: PathLike | None = None,
    task: Task = "sharpen",
    method: MethodLike = "auto",
    max_gap: float | None = None,
    daily: bool = False,
    start: str | date | None = None,
    end: str | date | None = None,
    background: Patterns | None = None,
    any_hour: bool = False,
    keep_days: bool = False,
    cube: PathLike | None = None,
    devices: str | torch.device | Sequence[str | torch.device] = "auto",
    batch_size: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    dry_run: bool = False,
    progress: bool = True,
    factor: float | None = None,
    resolution: float | None = None,
    like: RasterLike | None = None,
    area: AreaLike | None = None,
    mask: RasterLike | None = None,
    native: float | None = None,
    units: str | None = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
    roles: str | Sequence[str | None] | None = None,
    categorical: Patterns | None = None,
    layer: str | None = None,
    quality: Literal["relaxed", "strict", "none"] | None = None,
    mask_water: bool | None = None,
    law: Law | None = None,
    psf: float | None = None,
    bounds: tuple[float, float] | None = None,
    uncertainty: bool | None = None,
    layers: Sequence[str] | None = None,
    tile: int | None = None,
    cog: bool | None = None,
    compress: str | None = None,
    **options: Any,
) -> list[Outcome]:
    """Sharpen a series of scenes into a folder, skipping those that are finished.

    The options from ``factor`` on apply to every scene, and have the defaults of `sharpen`.

    Args:
        coarse: Paths, folders or patterns of the coarse images, or a series folder, which brings its guides and
            references.
        guides: The same for guides. Each pixel comes from the nearest date within ``max_gap`` days that is clear there.
        out: The folder for the results and ``summary.csv``.
        static: Guides that serve every date.
        thermal: The thermal images, for ``fill`` and ``microwave``.
        manifest: A CSV file that lists each scene's files, in place of ``coarse``, ``guides`` and ``thermal``. It may
            also have a column for each further input of `sharpen`, such as ``frames``.
        task: ``"sharpen"``, ``"fill"`` or ``"microwave"``.
        method: The method for `sharpen`: a name, a config or a module.
        max_gap: The most days between an image and its guides. The default is 10, or no limit with ``daily`` or a
            series folder.
        daily: Write every day, with its standard error and flags. Clouded pixels and missing days are estimated from
            the days around them. Without a ``background`` these are clear-sky estimates.
        start: With ``daily``, the first day to write, such as ``"2024-05-01"``. By default that of the first image.
        end: With ``daily``, the last day to write. Images outside the two still inform the estimates.
        background: With ``daily``, images that see through cloud, such as microwave or reanalysis temperatures.
        any_hour: With ``daily``, make one series of images however their hours differ, as when an orbit drifts.
        keep_days: With ``daily``, keep the days that a run with another first or last day finished, unless their own
            images have changed. By default a day is redone whenever a new image bears on it.
        cube: Also write the series as one CF cube, whose name ends in ``.nc`` or ``.zarr``.
        devices: Such as ``"cuda:0,cuda:1"``. ``"auto"`` is every CUDA device, or else the CPU.
        batch_size: The scenes to stack on a device. By default its free memory decides.
        workers: Run on a dask cluster of so many processes on this machine.
        scheduler: Run on a dask cluster: its scheduler's address or file, or a ``distributed.Client``.
        dry_run: Only plan. Scenes that would run have the status ``"pending"``.
        progress: Whether to show a progress bar.
        factor: Put the result on the coarse grid divided by this. Needed when nothing else sets the fine grid.
        resolution: Put the result on pixels of this size, in metres.
        like: Put the result on this raster's grid.
        area: Crop the result to (west, south, east, north) in degrees, or to the polygons of a GeoJSON.
        mask: A raster whose nonzero pixels are kept.
        native: The sensor's pixel size in metres, if the coarse image was exported finer.
        units: The coarse image's unit: ``"K"``, ``"C"``, ``"albedo"`` or ``"radiance"``.
        scale: What the coarse image's stored numbers are multiplied by.
        offset: What is then added to them.
        nodata: The stored number that marks a gap in the coarse image.
        roles: A name for each guide band in order, such as ``"red,nir,elevation"``.
        categorical: The guide files or bands that hold classes.
        layer: The product's layer to sharpen, such as ``"night"``.
        quality: How strictly a product's quality flags mask it. The default is ``"relaxed"``.
        mask_water: Whether the water that a product flags is masked too.
        law: How values average: ``"t4"``, the default for temperature, or ``"linear"``.
        psf: The sensor's Gaussian blur, as a standard deviation in coarse pixels.
        bounds: The range that results are kept within. Albedo is kept within 0 and 1.
        uncertainty: Whether to add the standard error as the next band.
        layers: More bands to add: ``"flags"``, ``"coefficients"``, ``"time"`` or ``"view_zenith"``.
        tile: The side of the tiles in fine pixels. It changes memory, not the result.
        cog: Whether to write a cloud-optimised GeoTIFF.
        compress: ``"deflate"``, ``"zstd"``, which is faster, or ``"none"``.
        **options: The method's own options, or those of `fill` or `microwave`.

    Returns:
        Each scene's outcome, by date.

    Raises:
        SharpnetError: For a fault of the batch as a whole. A scene's own fault is in its outcome, as ``"failed"``.

    Examples:
        >>> import pathlib, tempfile, sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> with tempfile.TemporaryDirectory() as name:
        ...     folder = pathlib.Path(name)
        ...     _ = sharpnet.convert(landscape((64, 64)).coarse(4), out=folder / "lst_2020-06-01.tif")
        ...     for _ in range(2):
        ...         outcomes = sharpnet.run_batch(folder / "lst_*.tif", out=folder / "fine", factor=4, method="bicubic")
        ...         print([(each.date, each.status) for each in outcomes])
        [('2020-06-01', 'ok')]
        [('2020-06-01', 'skipped')]
    """
    general = (GENERAL_OPTIONS.keys() | EXTRA_ROLES.keys()) - {"progress"}
    options |= {name: value for name, value in locals().items() if name in general}
    extras = {role: patterns for role in EXTRA_ROLES if (patterns := one_or_many(options.pop(role, None)))}
    names, places = choose_devices(devices, workers, scheduler, batch_size)
    for_daily = {"--start": start, "--end": end, "--background": background}
    for name, value in (for_daily | {"--any-hour": any_hour, "--keep-days": keep_days}).items():
        if value and not daily:
            raise SharpnetError(f"{name} is for a daily series. Add --daily, or leave it out.")
    settings, cube_path = (
        make_settings(task, method, options, _absolute(out), batch_size),
        _absolute(cube) if cube else None,
    )
    if settings.out.exists() and not settings.out.is_dir():
        raise SharpnetError(f"{out} is a file, but a batch writes a folder. Give a folder with -o.")

    def is_output(path: Path) -> bool:
        with suppress(SharpnetError):
            if path == cube_path:
                return path.is_dir() or resume.any_record(settings.out, path) is not None
            return path.parent == settings.out and is_ours(str(path))
        return False

    coarse = one_or_many(coarse)  # It may be an iterator, which can be read only once.
    series = series_in(coarse, settings.out) if task == "sharpen" else None
    max_gap = (math.inf if daily or series else 10) if max_gap is None else max_gap
    inputs = BatchInputs(
        coarse, one_or_many(thermal), one_or_many(guides), one_or_many(static), extras, manifest, max_gap
    )
    if series:
        inputs = with_series(inputs, series, takes_role(settings.method, settings.options, "references"))
    every_day = DailyInputs(start, end, one_or_many(background), any_hour)
    days = DailyPlan(inputs, every_day, settings, is_output) if daily else None
    jobs = days.jobs if days else plan_jobs(inputs, settings, is_output)
    check_method(settings, jobs)
    if cube_path:
        cubes.check(cube_path, jobs, settings.out)
    jobs = days.complete() if days else jobs
    jobs = resume.with_keys(jobs, settings, files_of(settings), weights_of(settings, jobs))
    read = [manifest, settings.method, settings.options, *(image.files for job in jobs for image in job.images)]
    read += days.files if days else []
    outcomes = {job.name: _initial_outcome(settings, job, keep_days) for job in jobs}
    # Scenes of one place go together, so that they share their guides and can be stacked.
    pending = sorted((job for job in jobs if outcomes[job.name].status == "pending"), key=lambda job: job.place)
    check_replacements(settings, pending, read, days.coarse_paths if days else ())
    folder = OutputFolder(settings.out, "batch", read)
    folder.check(status_table.NAME)
    if cube_path and cube_path.is_file():
        check_output(cube_path, read)
    if dry_run:
        return list(outcomes.values())

    written = [*map(settings.result, jobs), settings.out / status_table.NAME, *([cube_path] if cube_path else [])]
    with folder.writing(status_table.NAME), resume.without_drafts(settings.out, written), ExitStack() as stack:
        if days:
            stack.enter_context(days.staged(pending))
        if pending and (workers is not None or scheduler is not None):
            arriving = cluster.run(settings, pending, names, cluster.connect(scheduler, workers, stack))
        else:
            arriving = local.run(settings, pending, places)
        _collect(stack.enter_context(closing(arriving)), outcomes, settings.out, progress)
        stack.close()
        if cube_path:
            cubes.write(cube_path, list(outcomes.values()), settings.out)
    return list(outcomes.values())


def choose_devices(
    devices: Any, workers: int | None, scheduler: Any, batch_size: int | None = None
) -> tuple[list[str], list[torch.device]]:
    """Check where a batch is to run. Return the devices' names and, unless it joins a cluster, the devices."""
    for name, count in ("--batch-size", batch_size), ("--workers", workers):
        if count is not None and (isinstance(count, bool) or not isinstance(count, int) or count < 1):
            raise SharpnetError(f"{name} is {count!r}. Give a whole number, 1 or more.")
    if workers is not None and scheduler is not None:
        raise SharpnetError("--workers starts a cluster, and --scheduler joins one. Give only one of them.")
    names = [part.strip() for name in one_or_many(devices) for part in str(name).split(",")] or ["auto"]
    return names, local.resolve(names) if scheduler is None else []


def _initial_outcome(settings: BatchSettings, job: Job, keep_days: bool) -> Outcome:
    """Return a job's outcome before any work: failed, skipped or pending."""
    if job.problem:
        return _noting_old_result(Outcome.of(job, "failed", job.problem), settings.out)
    return resume.finished(settings, job, "skipped", keep_days) or Outcome.of(job, "pending")


def _noting_old_result(outcome: Outcome, out: Path) -> Outcome:
    """Add to a failure's reason that an earlier run's result is still there, if it is."""
    name = f"{outcome.name}.tif"
    if outcome.status != "failed" or not ((out / name).exists() and (out / RECORDS / f"{name}.json").exists()):
        return outcome
    return replace(outcome, reason=f"{outcome.reason} {name} is left from an earlier run.")


def _collect(arriving: Iterator[Outcome], outcomes: dict[str, Outcome], out: Path, progress: bool) -> None:
    """Enter the outcomes as they arrive, and rewrite the summary every so often."""
    count, live = sum(each.status == "pending" for each in outcomes.values()), sys.stderr and sys.stderr.isatty()
    status_table.write(out, outcomes.values())
    written, pace = time.monotonic(), 0.2 if live else 30
    try:
        for outcome in tqdm(arriving, total=count, unit="scene", disable=not progress, delay=pace, mininterval=pace):
            outcomes[outcome.name] = _noting_old_result(outcome, out)
            if time.monotonic() - written > _SUMMARY_SECONDS:
                written = time.monotonic()
                with suppress(SharpnetError):  # A full disk may have room again by the end.
                    status_table.write(out, outcomes.values())
    finally:
        status_table.write(out, outcomes.values())


def _absolute(path: PathLike) -> Path:
    return Path(os.path.abspath(os.path.expanduser(path)))
