"""Measure the time and the memory that a block of code takes."""

import ctypes
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import psutil
import torch

_SAMPLE_SECONDS = 0.005


@dataclass
class Usage:
    """The wall time and the peak memory of a block of code."""

    seconds: float = 0.0
    peak_mb: float = 0.0
    """Above what was in use before: the tensors of a CUDA device, or else the resident memory of the process."""


@contextmanager
def measured(device: torch.device) -> Iterator[Usage]:
    """Yield a `Usage` that is filled in when the block ends."""
    usage = Usage()
    with _cuda_peak(usage, device) if device.type == "cuda" else _resident_peak(usage):
        start = time.perf_counter()
        yield usage
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        usage.seconds = time.perf_counter() - start


@contextmanager
def _cuda_peak(usage: Usage, device: torch.device) -> Iterator[None]:
    torch.cuda.synchronize(device)
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    yield
    usage.peak_mb = (torch.cuda.max_memory_allocated(device) - before) / 1e6


@contextmanager
def _resident_peak(usage: Usage) -> Iterator[None]:
    # Memory that an earlier method freed would be reused unseen, unless it goes back to the system first.
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
    process, done = psutil.Process(), threading.Event()
    before = process.memory_info().rss

    def watch() -> None:
        finished = False
        while not finished:
            finished = done.wait(_SAMPLE_SECONDS)
            usage.peak_mb = max(usage.peak_mb, (process.memory_info().rss - before) / 1e6)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
