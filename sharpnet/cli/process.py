"""Running a command as a process: plain messages, clean exits, and a quick allocator."""

import atexit
import ctypes
import gc
import os
import signal
import sys
import warnings
from typing import Any, NoReturn

import click

from sharpnet.errors import SharpnetError, SharpnetWarning
from sharpnet.utils.atomic import reporting_full_disk

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def run(command: click.Command) -> NoReturn:
    _keep_freed_memory()
    _collect_garbage_rarely()
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")  # Torch's idle threads then soon leave the cores to other work.
    # As an exception, termination removes unfinished files just as Ctrl-C does.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, SharpnetWarning):
            click.echo(f"Warning: {message}", err=True)
        else:
            show_other(message, category, *rest, **more)

    warnings.showwarning = show
    try:
        with reporting_full_disk("the output"):
            command.main(prog_name="sharpnet")
    except SharpnetError as error:
        sys.exit(f"Error: {error}")
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(
            sign in str(error) for sign in ("out of memory", "allocate memory")
        ):
            raise
        sys.exit("Error: The memory ran out. Give a smaller --tile or --area, or another --device.")


def _collect_garbage_rarely() -> None:
    """Spare the collector's searches through torch's million objects, as they are imported and again at the exit."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _keep_freed_memory() -> None:
    """Tell glibc to keep freed memory, since getting it back from the system for each tile is slow."""
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # Torch then asks for huge pages for large tensors.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_TRIM_THRESHOLD, 1 << 30)
