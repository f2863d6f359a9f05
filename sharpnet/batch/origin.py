"""Which image and layer a result shows, so that a batch replaces only its own earlier result of the same."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from sharpnet.batch import resume
from sharpnet.batch.jobs import BatchSettings, Job
from sharpnet.errors import SharpnetError
from sharpnet.io.discovery.headers import describe
from sharpnet.io.raster.gdal import open_dataset
from sharpnet.io.raster.selection import select
from sharpnet.utils.fingerprint import digest, small_file_digest
from sharpnet.utils.lists import one_or_many
from sharpnet.utils.paths import files_behind


class Origin(NamedTuple):
    """The image that a result is named after."""

    layer: str | None
    paths: list[str]
    """Digests of its tiles' full paths, which tell nothing of the user's folders."""
    name: str
    sha256: str | None
    """Of its file, if it is one small file."""

    @classmethod
    def at(cls, tiles: list[str], layer: str | None, sha256: str | None) -> "Origin":
        return cls(layer, [*map(_path_digest, tiles)], os.path.basename(tiles[0]), sha256)

    @classmethod
    def of(cls, settings: BatchSettings, job: Job) -> "Origin":
        """Return the origin of the result that a job makes."""
        tiles = _tiles(settings, job)
        return cls.at(tiles, settings.options.get("layer"), small_file_digest(tiles[0]))

    def same_image(self, other: "Origin") -> bool:
        """Tell whether two are one image: updated where it lies, or moved as it was."""
        moved = self.sha256 == other.sha256 if self.sha256 and other.sha256 else self.name == other.name
        return moved or not {*self.paths}.isdisjoint(other.paths)


def check_replacements(
    settings: BatchSettings, jobs: Iterable[Job], inputs: object, series: Iterable[str] = ()
) -> None:
    """Refuse the batch if one of ``jobs`` would replace anything but its own earlier result.

    ``series`` holds the paths of a daily batch's coarse images. An earlier estimate may rest on any of them.
    """
    taken = [(job, path) for job in jobs if (path := settings.result(job)).is_file()]
    files = files_behind(inputs) if taken else set()
    in_series = set(map(_path_digest, series))
    for job, path in taken:
        if path.resolve() in files:
            raise SharpnetError(f"The result {path} would replace an input. Give another folder with -o.")
        if other := _what_else(settings, job, in_series):
            raise SharpnetError(f"{path} would be replaced, but it is {other}. Move it, or choose another folder.")


def _what_else(settings: BatchSettings, job: Job, in_series: set[str]) -> str | None:
    """Describe the file in the place of a job's result. Return None if it is an earlier result of that job."""
    path, foreign = settings.result(job), f"no result of {settings.task}"
    record = resume.any_record(settings.out, path)
    try:
        with open_dataset(str(path)) as dataset:
            tags = dataset.tags()
    except SharpnetError:
        return foreign if record is None else None  # A damaged result is made again.
    if _task_of(tags) != settings.task:
        return foreign
    if (earlier := _recorded(record, tags)) is None:
        return None if record is not None or settings.task == "fill" else foreign
    now, tile = Origin.of(settings, job), _tiles(settings, job)[0]
    if not now.same_image(earlier) and in_series.isdisjoint(earlier.paths):
        return f"the result of another image, {earlier.name}"
    if earlier.layer != now.layer and describe(tile, earlier.layer)[0].layer != describe(tile, now.layer)[0].layer:
        return f"the result of another layer, {earlier.layer or 'the main one'}"
    return None


def _path_digest(path: str) -> str:
    return digest(os.path.realpath(os.path.expanduser(path)))


def _task_of(tags: dict[str, str]) -> str | None:
    if method := tags.get("SHARPNET_METHOD"):
        return "fill" if method == "fill" else "sharpen"
    return "microwave" if tags.get("TIFFTAG_SOFTWARE", "").startswith("sharpnet") else None


def _recorded(record: dict[str, Any] | None, tags: dict[str, str]) -> Origin | None:
    """Return a result's origin from its record or, where that has none, from the tags of a sharpened image."""
    with suppress(LookupError, TypeError):
        return Origin(**(record or {})["found"]["origin"])
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        coarse, layer = json.loads(tags["SHARPNET_INPUTS"])["coarse"], json.loads(tags["SHARPNET_OPTIONS"]).get("layer")
        if isinstance(coarse, dict):
            coarse, layer = coarse["source"], coarse.get("layer", layer)
        if _task_of(tags) == "sharpen":
            return Origin.at(one_or_many(coarse), layer, tags.get("SHARPNET_COARSE_SHA256"))
    return None


def _tiles(settings: BatchSettings, job: Job) -> list[str]:
    if job.daily:
        return job.daily.paths
    image = job.thermal if settings.task == "fill" else job.coarse
    assert image is not None
    return list(select(image.item).items)
