"""Running jobs on this machine's devices, with a thread for each."""

import math
import queue
import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import torch

from sharpnet.batch.jobs import BatchSettings, Job, Outcome
from sharpnet.batch.stacking import MOST_SCENES
from sharpnet.batch.worker import Worker
from sharpnet.utils import devices


def resolve(names: Sequence[str]) -> list[torch.device]:
    """Return the named devices. ``auto`` is every CUDA device, or else the CPU, and a bare number is a CUDA device.

    No GPU is opened, since that takes hundreds of megabytes on it. Each `Worker` opens only its own.
    """
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    meanings = {"auto": gpus or ["cpu"], "cuda": gpus[:1] or ["cuda"]}
    listed = [each for name in names for each in meanings.get(name, [f"cuda:{name}" if name.isdigit() else name])]
    return [torch.device(name) if name in gpus else devices.resolve(name) for name in listed]


def chunks(jobs: Sequence[Job], workers: int) -> Iterator[Sequence[Job]]:
    """Cut the jobs into runs of neighbours, which share guides. The runs shrink, so that workers finish together."""
    start = 0
    while start < len(jobs):
        size = min(math.ceil((len(jobs) - start) / (2 * workers)), MOST_SCENES)
        yield jobs[start : start + size]
        start += size


def run(settings: BatchSettings, jobs: Sequence[Job], places: Sequence[torch.device]) -> Generator[Outcome, None, None]:
    """Do the jobs on the devices ``places``, and yield the outcomes as they arrive."""
    if not jobs:
        return
    if len(places) == 1:
        with closing(Worker(settings, places[0])) as worker:
            yield from worker.work(jobs)
        return
    waiting, lock, stop = chunks(jobs, len(places)), threading.Lock(), threading.Event()
    done: queue.SimpleQueue[Outcome | None] = queue.SimpleQueue()

    def taken() -> Iterator[Job]:
        while True:
            with lock:
                chunk = next(waiting, None)
            for job in chunk or ():
                if stop.is_set():
                    return
                yield job
            if chunk is None:
                return

    def serve(device: torch.device) -> None:
        try:
            with closing(Worker(settings, device)) as worker:
                for outcome in worker.work(taken()):
                    done.put(outcome)
        finally:
            done.put(None)

    with ThreadPoolExecutor(len(places), "sharpnet-device") as pool:
        try:
            serving = [pool.submit(serve, device) for device in places]
            for _ in serving:
                yield from iter(done.get, None)
        finally:
            stop.set()
    for each in serving:
        each.result()
