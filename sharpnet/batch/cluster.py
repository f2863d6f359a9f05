"""Running jobs on dask.distributed. Workers read and write the files themselves, so they must see the same paths."""

import logging
import os
import secrets
import threading
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from typing import Any

from sharpnet._version import __version__
from sharpnet.batch import local, resume
from sharpnet.batch.jobs import BatchSettings, Job, Outcome
from sharpnet.batch.worker import Worker
from sharpnet.errors import SharpnetError, as_typed, warn
from sharpnet.utils.output_folder import RECORDS

_CONNECT_SECONDS = 10
_FEWEST_WORKERS = 4  # The work is cut up for at least so many, since more may join.

_workers: dict[tuple[str, int], Worker] = {}
"""In a dask worker's process: one for each batch and thread."""
_starting = threading.Lock()


def connect(scheduler: Any, workers: int | None, stack: ExitStack) -> Any:
    """Return a client of the scheduler at an address or in a file, or else of a new cluster on this machine."""
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise SharpnetError("--scheduler and --workers need dask. Run: pip install 'sharpnet[dask]'") from error
    if isinstance(scheduler, Client):
        return scheduler
    if scheduler is None:
        assert workers is not None
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        scheduler = stack.enter_context(
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=None,
                silence_logs=logging.ERROR,
                env=dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(max(cores // workers, 1))),
            )
        )
    name = os.fspath(scheduler) if isinstance(scheduler, str | os.PathLike) else ""
    if name.endswith(".json") and not os.path.isfile(name):
        raise SharpnetError(f"There is no scheduler file {name}. Wait until 'dask scheduler' has written it.")
    where = {"scheduler_file": name} if name and os.path.isfile(name) else {"address": name or scheduler}
    try:
        return stack.enter_context(Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise SharpnetError(
            f"Cannot reach a dask scheduler at {scheduler} ({error}). Start one with 'dask scheduler', and give the "
            "address that it prints."
        ) from error


def run(
    settings: BatchSettings, jobs: Sequence[Job], devices: Sequence[str], client: Any
) -> Generator[Outcome, None, None]:
    """Do the jobs on a dask cluster, and yield the outcomes as they arrive.

    The scheduler hands a lost worker's jobs to another. After several losses it gives up on all that the workers
    held, so those are sent again singly, and at last alone, to find the one that kills them.
    """
    from distributed import KilledWorker, as_completed

    token, sent = secrets.token_hex(8), dict[Any, Sequence[Job]]()

    def attempt(chunks: Iterable[Sequence[Job]]) -> Generator[Outcome, None, list[Job]]:
        lost: list[Job] = []
        for chunk in chunks:
            sent[client.submit(_work, token, __version__, _Arguments(settings, chunk, devices), pure=False)] = chunk
        for future in as_completed(list(sent), loop=client.loop):
            chunk = sent.pop(future)
            try:
                outcomes = future.result()
            except KilledWorker:
                lost += chunk
                continue
            except (Exception, CancelledError) as error:
                outcomes = [Outcome.of(job, "failed", _reason(error)) for job in chunk]
            yield from outcomes
        return lost

    if not (threads := sum(client.nthreads().values())):
        warn("The dask scheduler has no workers yet. The batch starts when one joins.")
    try:
        suspects = yield from attempt(local.chunks(jobs, max(threads, _FEWEST_WORKERS)))
        for job in (yield from attempt([job] for job in suspects)):
            if (yield from attempt([[job]])):
                yield Outcome.of(job, "failed", "Each dask worker that took it died. Give them more memory.")
    finally:
        with suppress(Exception):  # The scheduler may be gone.
            if client.status == "running":
                client.cancel(list(sent))
                client.run(_close_workers, token, on_error="ignore")


def _reason(error: BaseException) -> str:
    if isinstance(error, SharpnetError):
        return as_typed(str(error))
    return as_typed(f"The dask cluster failed ({type(error).__name__}: {error}). Mend it, and run this again.")


class _Arguments:
    """Arguments that dask passes on as they are. It would take a dataclass apart, and search it for its own keys."""

    def __init__(self, settings: BatchSettings, jobs: Sequence[Job], devices: Sequence[str]) -> None:
        self.settings, self.jobs, self.devices = settings, jobs, devices


def _work(token: str, version: str, arguments: _Arguments) -> list[Outcome]:
    """Do some jobs in a dask worker's process. ``token`` identifies the batch."""
    from distributed import get_worker

    settings, name = arguments.settings, str(get_worker().name)
    if version != __version__:
        raise SharpnetError(f"A dask worker has sharpnet {__version__}, not {version}. Install the same everywhere.")
    if not (settings.out / RECORDS).is_dir():
        raise SharpnetError(f"A dask worker cannot see {settings.out}. Use a file system that all the machines share.")
    worker = _own_worker(token, name, arguments)
    earlier = {job.name: outcome for job in arguments.jobs if (outcome := resume.finished(settings, job, "ok"))}
    return [*earlier.values(), *worker.work([job for job in arguments.jobs if job.name not in earlier])]


def _own_worker(token: str, name: str, arguments: _Arguments) -> Worker:
    """Return this thread's worker. Dask workers take the devices in turn, by the number that ends their ``name``."""
    with _starting:
        if (key := (token, threading.get_ident())) not in _workers:
            places, number = local.resolve(arguments.devices), name.rpartition("-")[2]
            turn = (int(number) if number.isdigit() else 0) + sum(batch == token for batch, _ in list(_workers))
            _workers[key] = Worker(arguments.settings, places[turn % len(places)])
        return _workers[key]


def _close_workers(token: str) -> None:
    for key in [key for key in list(_workers) if key[0] == token]:
        _workers.pop(key).close()
