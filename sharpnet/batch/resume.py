"""Records of what each result in an output folder was made from, by which a rerun skips finished work."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from shutil import rmtree
from typing import Any

from sharpnet._version import __version__
from sharpnet.batch.jobs import BatchSettings, Job, Outcome, Status
from sharpnet.errors import SharpnetError
from sharpnet.io.raster.gdal import open_dataset
from sharpnet.utils.atomic import atomic_path
from sharpnet.utils.fingerprint import digest, file_stamp
from sharpnet.utils.output_folder import RECORDS

_FORMAT = 1
_DRAFT = re.compile(r"\.(.*)\.[0-9a-f]{8}\.part(\..*)?")


def with_keys(jobs: Iterable[Job], settings: BatchSettings, files: Iterable[Path], weights: object) -> list[Job]:
    """Give each job a key that changes with whatever shapes its result. ``files`` are those that options name."""
    stamps = cache(_with_companions)
    options = {name: value for name, value in settings.options.items() if name not in ("tile", "preset")}
    common = digest([__version__, settings.task, settings.method, options, [stamps(file) for file in files], weights])

    def key(job: Job) -> str:
        inputs = [(image.item, [stamps(file) for file in image.files]) for image in job.images]
        if job.daily:  # Its coarse image is written anew by each run.
            inputs[0] = job.daily.digest, []
        parts: list[Any] = [common, job.time_text, [len(series) for series in job.guides], inputs]
        if job.extras:  # Only then, so that the keys in existing folders stay valid.
            parts.append({role: len(images) for role, images in job.extras.items()})
        return digest(parts)

    def own_key(job: Job) -> str:
        if job.daily is None:
            return ""
        own = [image for series in job.guides for image in series if image.days in (None, 0)]
        guides = [(image.item, [*map(stamps, image.files)]) for image in own]
        return digest([common, job.daily.own, sorted(job.roles), guides])

    return [replace(job, key=key(job), own_key=own_key(job)) for job in jobs]


def cube_key(path: Path, results: Iterable[tuple[Path, str]]) -> str:
    """Return a key that changes with any of a cube's results, each given with its date."""
    return digest([__version__, path, [(result, date, file_stamp(result)) for result, date in results]])


def _with_companions(path: Path) -> list[Any]:
    """Return the stamps of a file, and of those from which GDAL takes its scale, mask or pixels."""
    files = [path, Path(f"{path}.aux.xml"), Path(f"{path}.msk")]
    if path.is_dir():
        files += sorted(path.rglob("*"))
    elif path.suffix.lower() in (".vrt", ".img", ".dat", ".bsq", ".bil"):
        with suppress(SharpnetError), open_dataset(str(path)) as dataset:
            files += map(Path, dataset.files)
    return [file_stamp(file) for file in files]


def any_record(out: Path, result: Path) -> dict[str, Any] | None:
    """Return the record of a result, current or not. It is empty if it is damaged, and None if there is none."""
    path = out / RECORDS / f"{result.name}.json"
    try:
        record = json.loads(path.read_bytes())
        version = record["format"]
    except OSError:
        return None
    except (ValueError, LookupError, TypeError, RecursionError):
        return {}
    if isinstance(version, int) and version > _FORMAT:
        raise SharpnetError(f"{path} was written by a later sharpnet. Upgrade it, or give another folder with -o.")
    return record


def read_record(out: Path, result: Path, key: str) -> dict[str, Any] | None:
    """Return what was recorded of a result, if it was made from ``key`` and has not been touched since."""
    record = any_record(out, result) or {}
    current = record.get("key") == key and record.get("file") == file_stamp(result)
    return record["found"] if current and isinstance(record.get("found"), dict) else None


def write_record(out: Path, result: Path, key: str, found: Mapping[str, Any]) -> None:
    """Record a finished result. It is flushed first, so that a power cut leaves no record of a partial file."""
    with atomic_path(out / RECORDS / f"{result.name}.json") as temporary:
        if result.is_file():
            with result.open("r+b") as file:
                os.fsync(file.fileno())
        temporary.write_text(json.dumps({"format": _FORMAT, "key": key, "file": file_stamp(result), "found": found}))


def day_record(job: Job) -> dict[str, str]:
    """Return what to record of a daily job, so that a batch with another span can keep its result."""
    return {"own_key": job.own_key, "span": job.daily.span} if job.daily else {}


def _kept_key(settings: BatchSettings, job: Job) -> str | None:
    """Return the key of a day's result that was made for another span, if the day's own inputs are the same."""
    with suppress(LookupError, TypeError):
        record = any_record(settings.out, settings.result(job)) or {}
        if job.daily and record["found"]["own_key"] == job.own_key and record["found"]["span"] != job.daily.span:
            return str(record["key"])
    return None


def finished(settings: BatchSettings, job: Job, status: Status, keep_days: bool = False) -> Outcome | None:
    """Return the outcome of a job that an earlier run completed, or None if it has to be done."""
    key = (keep_days and _kept_key(settings, job)) or job.key
    if (found := read_record(settings.out, settings.result(job), key)) is None:
        return None
    with suppress(LookupError, TypeError):
        listed: dict[str, Any] = {name: tuple(found[name]) for name in ("guides", "notes", "warnings")}
        return Outcome.of(job, status, result=settings.result(job), diagnostics=dict(found["diagnostics"]), **listed)
    return None


@contextmanager
def without_drafts(out: Path, results: Iterable[Path]) -> Iterator[None]:
    """Remove the drafts of ``results`` that killed processes left, before the block and after it."""
    paths = list(results)
    _remove_drafts(out, paths)
    try:
        yield
    finally:
        _remove_drafts(out, paths)


def _remove_drafts(out: Path, results: list[Path]) -> None:
    ours = {(path.parent, path.stem[:40]) for path in results}
    for folder in {out / RECORDS, *(folder for folder, _ in ours)}:
        for path in folder.glob(".*.part*"):
            if (match := _DRAFT.fullmatch(path.name)) and (folder == out / RECORDS or (folder, match[1]) in ours):
                with suppress(OSError):
                    rmtree(path) if path.is_dir() else path.unlink()
