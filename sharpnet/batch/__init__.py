"""`run_batch`: many scenes, on any number of devices or machines. docs/batch.md is the manual."""

import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from sharpnet.batch import cluster, local, resume, status_table
from sharpnet.batch import cube as cubes
from sharpnet.batch.jobs import Job, Order, Outcome, Task
from sharpnet.batch.options import check_method, files_of, make_order, weights_of
from sharpnet.batch.plan import Given, plan
from sharpnet.errors import SharpnetError
from sharpnet.io.products.registry import is_ours
from sharpnet.pipeline.request import MethodLike
from sharpnet.utils.paths import PathLike

__all__ = ["Outcome", "run_batch"]

Patterns = PathLike | Sequence[PathLike]

_SUMMARY_SECONDS = 30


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
    max_gap: float = 10,
    cube: PathLike | None = None,
    devices: str | torch.device | Sequence[str | torch.device] = "auto",
    batch_size: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    dry_run: bool = False,
    progress: bool = True,
    **options: Any,
) -> list[Outcome]:
    """Sharpen a series into a folder, skipping what is finished. Returns each scene's outcome, by date.

    Args:
        coarse: Paths, folders or patterns of the coarse images.
        guides: The same for guides. Each pixel comes from the nearest date within ``max_gap`` days that is clear there.
        out: The folder for the results and ``summary.csv``.
        static: Guides that serve every date.
        thermal: For the ``task`` of ``"fill"`` or ``"microwave"``, the thermal images.
        manifest: A CSV file that lists each scene's files, in place of ``coarse``, ``guides`` and ``thermal``.
        cube: Also write the series as one CF cube, whose name ends in ``.nc`` or ``.zarr``.
        devices: Such as ``"cuda:0,cuda:1"``. ``"auto"`` is every CUDA device, or else the CPU.
        batch_size: The scenes to stack on a device. By default its free memory decides.
        workers: Run on a dask cluster of so many processes on this machine.
        scheduler: Run on a dask cluster: its scheduler's address or file, or a ``distributed.Client``.
        dry_run: Only plan. Scenes that would run have the status ``"pending"``.
        options: Those of `sharpen`, `fill` or `microwave`.

    Raises:
        SharpnetError: For a fault of the batch as a whole. A scene's own fault is in its outcome, as ``"failed"``.
    """
    for name, count in ("--batch-size", batch_size), ("--workers", workers):
        if count is not None and (isinstance(count, bool) or not isinstance(count, int) or count < 1):
            raise SharpnetError(f"{name} is {count!r}. Give a whole number, 1 or more.")
    if workers is not None and scheduler is not None:
        raise SharpnetError("--workers starts a cluster, and --scheduler joins one. Give only one of them.")
    names = [part.strip() for name in _listed(devices) for part in str(name).split(",")] or ["auto"]
    places = local.resolve(names) if scheduler is None else []
    order, store = make_order(task, method, options, _absolute(out), batch_size), _absolute(cube) if cube else None
    if order.out.exists() and not order.out.is_dir():
        raise SharpnetError(f"{out} is a file, but a batch writes a folder. Give a folder with -o.")

    def ours(path: Path) -> bool:
        with suppress(SharpnetError):
            return path == store or (path.parent == order.out and is_ours(str(path)))
        return False

    given = Given(_listed(coarse), _listed(thermal), _listed(guides), _listed(static), manifest, max_gap)
    jobs = plan(given, order, ours)
    check_method(order, jobs)
    jobs = resume.keyed(jobs, order, files_of(order), weights_of(order, jobs))
    if store:
        cubes.check(store, jobs, order.out)
    if dry_run:
        return [_standing(order, job) for job in jobs]

    written = [*map(order.result, jobs), order.out / status_table.NAME, *([store] if store else [])]
    with resume.claim(order.out, written), ExitStack() as stack:
        outcomes = {job.name: _standing(order, job) for job in jobs}
        # Scenes of one place go together, so that they share their guides and can be stacked.
        pending = sorted((job for job in jobs if outcomes[job.name].status == "pending"), key=lambda job: job.place)
        if pending and (workers is not None or scheduler is not None):
            arriving = cluster.run(order, pending, names, cluster.connect(scheduler, workers, stack))
        else:
            arriving = local.run(order, pending, places)
        _follow(stack.enter_context(closing(arriving)), outcomes, order.out, progress)
        stack.close()
        if store:
            cubes.write(store, list(outcomes.values()), order.out)
    return list(outcomes.values())


def _standing(order: Order, job: Job) -> Outcome:
    if job.problem:
        return _flagged(Outcome.of(job, "failed", job.problem), order.out)
    return resume.finished(order, job, "skipped") or Outcome.of(job, "pending")


def _flagged(outcome: Outcome, out: Path) -> Outcome:
    if outcome.status != "failed" or not (out / resume.FOLDER / f"{outcome.name}.tif.json").exists():
        return outcome
    stale = f" {outcome.name}.tif is left from an earlier run." * (out / f"{outcome.name}.tif").exists()
    return replace(outcome, reason=outcome.reason + stale)


def _follow(arriving: Iterator[Outcome], outcomes: dict[str, Outcome], out: Path, progress: bool) -> None:
    """Enter the outcomes as they arrive, and keep the summary no more than a little behind."""
    count, live = sum(each.status == "pending" for each in outcomes.values()), sys.stderr and sys.stderr.isatty()
    status_table.write(out, outcomes.values())
    written, pace = time.monotonic(), 0.2 if live else 30
    try:
        for outcome in tqdm(arriving, total=count, unit="scene", disable=not progress, delay=pace, mininterval=pace):
            outcomes[outcome.name] = _flagged(outcome, out)
            if time.monotonic() - written > _SUMMARY_SECONDS:
                written = time.monotonic()
                with suppress(SharpnetError):  # A full disk may have room again by the end.
                    status_table.write(out, outcomes.values())
    finally:
        status_table.write(out, outcomes.values())


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | os.PathLike | torch.device) else list(given or ())


def _absolute(path: PathLike) -> Path:
    return Path(os.path.abspath(os.path.expanduser(path)))
