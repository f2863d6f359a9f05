"""What an output folder remembers: for each result, what it was made from. A rerun goes by that."""

import hashlib
import json
import os
import pickle
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from shutil import rmtree
from typing import Any

from filelock import FileLock, Timeout
from torch import nn

from sharpnet._version import __version__
from sharpnet.batch.jobs import Job, Order, Outcome, Status
from sharpnet.errors import SharpnetError
from sharpnet.io.raster.gdal import open_dataset
from sharpnet.io.raster.selection import Selection
from sharpnet.utils.atomic import atomic_path

FOLDER = ".sharpnet"
_FORMAT = 1
_DRAFT = re.compile(r"\.(.*)\.[0-9a-f]{8}\.part(\..*)?")


def keyed(jobs: Iterable[Job], order: Order, files: Iterable[Path], weights: object) -> list[Job]:
    """The jobs, each with a key that changes with whatever shapes its result. ``files`` are those that options name."""
    stamps = cache(_with_companions)
    options = {name: value for name, value in order.options.items() if name != "tile"}
    common = digest([__version__, order.task, order.method, options, [stamps(file) for file in files], weights])

    def key(job: Job) -> str:
        inputs = [(image.item, [stamps(file) for file in image.files]) for image in job.images]
        return digest([common, job.time_text, [len(series) for series in job.guides], inputs])

    return [replace(job, key=key(job)) for job in jobs]


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=_plain, sort_keys=True).encode()).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Selection):
        return value.as_dict()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, nn.Module):
        own = {name: item for name, item in vars(value).items() if not name.startswith("_") and name != "training"}
        weights = dict([*value.named_parameters(recurse=False), *value.named_buffers(recurse=False)])
        return [type(value).__qualname__, own, weights, dict(value.named_children())]
    try:
        return hashlib.sha256(
            pickle.dumps(value.detach().cpu().numpy() if hasattr(value, "detach") else value)
        ).hexdigest()
    except (TypeError, AttributeError, pickle.PicklingError):
        return os.urandom(8).hex()  # What cannot be compared counts as changed.


def stamp(path: Path) -> list[int] | None:
    """A file's size and time of change."""
    try:
        status = path.stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def _with_companions(path: Path) -> list[Any]:
    """The stamps of a file, and of those from which GDAL takes its scale, mask or pixels."""
    files = [path, Path(f"{path}.aux.xml"), Path(f"{path}.msk")]
    if path.is_dir():
        files += sorted(path.rglob("*"))
    elif path.suffix.lower() in (".vrt", ".img", ".dat", ".bsq", ".bil"):
        with suppress(SharpnetError), open_dataset(str(path)) as dataset:
            files += map(Path, dataset.files)
    return [stamp(file) for file in files]


def recall(out: Path, result: Path, key: str) -> dict[str, Any] | None:
    """What was noted of a result, if it was made from ``key`` and has not been touched since."""
    path = out / FOLDER / f"{result.name}.json"
    try:
        record = json.loads(path.read_bytes())
        version, made_from, written, found = (
            record["format"],
            record.get("key"),
            record.get("file"),
            record.get("found"),
        )
    except (OSError, ValueError, LookupError, TypeError):
        return None
    if isinstance(version, int) and version > _FORMAT:
        raise SharpnetError(f"{path} was written by a later sharpnet. Upgrade it, or give another folder with -o.")
    return found if (made_from, written) == (key, stamp(result)) and isinstance(found, dict) else None


def note(out: Path, result: Path, key: str, found: Mapping[str, Any]) -> None:
    """Vouch for a result. It reaches the disk first, so that after a power cut no record stands for a hollow file."""
    with atomic_path(out / FOLDER / f"{result.name}.json") as temporary:
        if result.is_file():
            with result.open("r+b") as file:
                os.fsync(file.fileno())
        temporary.write_text(json.dumps({"format": _FORMAT, "key": key, "file": stamp(result), "found": found}))


def finished(order: Order, job: Job, status: Status) -> Outcome | None:
    """The outcome of a job that an earlier run completed."""
    if (found := recall(order.out, order.result(job), job.key)) is None:
        return None
    with suppress(LookupError, TypeError):
        listed: dict[str, Any] = {name: tuple(found[name]) for name in ("guides", "notes", "warnings")}
        return Outcome.of(job, status, result=order.result(job), diagnostics=dict(found["diagnostics"]), **listed)
    return None


@contextmanager
def claim(out: Path, results: Iterable[Path]) -> Iterator[None]:
    """Keep other batches out of the folder, and clear away the drafts of ``results`` that killed processes left."""
    lock, paths = FileLock(out / FOLDER / "lock", timeout=0), list(results)
    try:
        (out / FOLDER).mkdir(parents=True, exist_ok=True)
        with suppress(NotImplementedError):  # Some cluster file systems have no locks.
            lock.acquire()
    except Timeout as error:
        raise SharpnetError(
            f"Another batch is writing to {out}. Wait for it, or give another folder with -o."
        ) from error
    except OSError as error:
        raise SharpnetError(f"Cannot write to the folder {out}: {error.strerror}. Give another with -o.") from error
    try:
        _sweep(out, paths)
        yield
    finally:
        _sweep(out, paths)
        lock.release()


def _sweep(out: Path, results: list[Path]) -> None:
    ours = {(path.parent, path.stem[:40]) for path in results}
    for folder in {out / FOLDER, *(folder for folder, _ in ours)}:
        for path in folder.glob(".*.part*"):
            if (match := _DRAFT.fullmatch(path.name)) and (folder == out / FOLDER or (folder, match[1]) in ours):
                with suppress(OSError):
                    rmtree(path) if path.is_dir() else path.unlink()
