"""HDF4, HDF5 and netCDF files as named arrays, read in a child process that a damaged file is free to kill."""

from __future__ import annotations

import atexit
import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from sharpnet.errors import SharpnetError
from sharpnet.io.raster.source import Array

Index = tuple[int | slice, ...]

_SIGNATURES = {b"\x0e\x03\x13\x01": "hdf4", b"\x89HDF": "netcdf"} | {b"CDF" + bytes([n]): "netcdf" for n in (1, 2, 5)}
_INSTALL = {
    "hdf4": "Run pip install 'sharpnet[hdf4]', or 'conda install -c conda-forge pyhdf' where pip has no wheel.",
    "netcdf": "Run 'pip install netCDF4'.",
}
_PATIENCE = 5.0  # Seconds of processor time for a request, so that a slow disk is not taken for a loop.
_VALUES_A_SECOND = 5e6
_STALL = 60  # A child that only waits gets this many times as long.


@dataclass(frozen=True, eq=False)
class Variable:
    """One array of a file. ``fetch`` takes an index, and returns the stored values."""

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: Mapping[str, Any]
    fetch: Callable[[Index], Array] = field(repr=False)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def read(self, index: Index = ()) -> Array:
        raw = self.fetch(index)
        raw = raw.astype(raw.dtype.newbyteorder("="), copy=False)
        return raw.view(f"u{raw.itemsize}") if self.unsigned and raw.dtype.kind == "i" else raw

    @property
    def unsigned(self) -> bool:
        return self.text("_Unsigned").lower() == "true"

    def text(self, key: str) -> str:
        return text_of(self.attrs.get(key, ""))

    def numbers(self, key: str) -> tuple[float, ...]:
        """Return an attribute's numbers as they are printed, so a float32 0.02 is 0.02. Text gives none."""
        try:
            return tuple(float(word) for word in self.text(key).replace(",", " ").split())
        except ValueError:
            return ()


@dataclass(frozen=True, eq=False)
class Container:
    """The header of an HDF or netCDF file. ``variables`` are keyed by their own names, without their groups."""

    label: str
    attrs: Mapping[str, Any]
    variables: Mapping[str, Variable]
    path: Path | None = None

    def text(self, key: str) -> str:
        return text_of(self.attrs.get(key, ""))

    def need(self, name: str) -> Variable:
        if name not in self.variables:
            raise damaged(self.label, f"it has no variable {name}")
        return self.variables[name]


def text_of(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return " ".join(text_of(part) for part in np.ravel(value))
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip("\0 \n")


def damaged(label: str, cause: str) -> SharpnetError:
    return SharpnetError(f"{label} is truncated or damaged ({cause}). Download or export it again.")


def is_container(path: Path) -> bool:
    return _library(path) is not None


def _library(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return _SIGNATURES.get(file.read(4))
    except OSError:
        return None


def open_container(path: Path, member: str | None = None) -> Container:
    """Read the header of an HDF or netCDF file, or of a netCDF ``member`` of a zip. No handle stays open."""
    if not path.is_file():
        raise SharpnetError(f"{path} does not exist. Check the path, or download the whole product.")
    status = path.stat()
    return _open(path.absolute(), member, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=16)
def _open(path: Path, member: str | None, _version: tuple[int, ...]) -> Container:
    if (library := "netcdf" if member else _library(path)) is None:
        raise damaged(path.name, "it does not begin as an HDF or netCDF file does")
    attrs, listed = _CHILD.ask(library, path, member, None, (), 0)
    variables: dict[str, Variable] = {}
    for name, dims, shape, own in listed:
        shape = tuple(int(size) for size in np.ravel(shape))
        variable = Variable(name, tuple(dims), shape, own, partial(_fetch, library, path, member, name, shape))
        variables.setdefault(variable.name, variable)
    return Container(path.name, attrs, variables, path)


def _fetch(library: str, path: Path, member: str | None, name: str, shape: tuple[int, ...], index: Index) -> Array:
    parts = (*index, *[slice(None)] * (len(shape) - len(index)))
    wanted = tuple(len(range(size)[part]) for size, part in zip(shape, parts, strict=True) if isinstance(part, slice))
    size = math.prod(shape if library == "hdf4" else wanted)
    if size * 4 > psutil.virtual_memory().total:
        raise SharpnetError(
            f"{path.name} says that {name} has the shape {shape}, which does not fit in memory. "
            "Cut out a smaller area, or download the file again if that shape is wrong."
        )
    values = np.asarray(_CHILD.ask(library, path, member, name, index, size))
    if values.shape != wanted or values.dtype.kind not in "iuf":
        raise damaged(path.name, f"{name} does not hold the numbers that the header promises")
    return values


class _Child:
    """The child process that reads all files. It is replaced after any fault, which may have spoilt its memory."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def ask(self, library: str, path: Path, member: str | None, name: str | None, index: Index, size: int) -> Any:
        request, seconds = (library, str(path), member, name, index), _PATIENCE + size / _VALUES_A_SECOND
        with self._lock:
            used = self._process is not None
            kind, content = self._exchange(request, seconds)
            if kind in ("crashed", "failed") and used:  # An earlier file may be to blame.
                kind, content = self._exchange(request, seconds)
        if kind == "missing":
            raise SharpnetError(f"{path.name} needs a library that does not load ({content}). {_INSTALL[library]}")
        if kind != "done":
            raise damaged(path.name, " ".join(content.split()))
        return content

    def _exchange(self, request: tuple[Any, ...], seconds: float) -> tuple[str, Any]:
        process = self._process = self._process or subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("_hdf_process.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
        )
        assert process.stdin
        assert process.stdout
        answered, late = threading.Event(), threading.Event()
        threading.Thread(target=_watch, args=(process, seconds, answered, late), daemon=True).start()
        reply = "crashed", "it crashed the library that reads it"
        try:
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                pickle.dump(request, process.stdin)
                process.stdin.flush()
                reply = pickle.load(process.stdout)
        finally:
            answered.set()
            if reply[0] != "done":
                self.stop()
        return ("hung", "the library that reads it did not finish") if late.is_set() else reply

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            with suppress(OSError), process:  # Leaving closes the pipes and waits.
                pass


def _watch(process: subprocess.Popen[bytes], seconds: float, answered: threading.Event, late: threading.Event) -> None:
    with suppress(psutil.Error):
        child = psutil.Process(process.pid)
        spent, began = sum(child.cpu_times()[:2]), time.monotonic()
        while not answered.wait(0.1):
            if sum(child.cpu_times()[:2]) - spent > seconds or time.monotonic() - began > _STALL * seconds:
                late.set()
                process.kill()
                return


_CHILD = _Child()
atexit.register(_CHILD.stop)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_CHILD.forget)
