"""A batch's options, checked before any scene is opened."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, get_args

from torch import nn

from sharpnet.batch.jobs import BatchSettings, Job, Task
from sharpnet.config import catalog
from sharpnet.errors import SharpnetError, unknown
from sharpnet.io.discovery.headers import describe
from sharpnet.pipeline.request import GENERAL_OPTIONS, Request
from sharpnet.tasks import allweather
from sharpnet.utils.fingerprint import small_file_digest
from sharpnet.utils.options import check, options_of

_ONE_SCENE = ("plot", "save_model", "date", "device")
_OF_PRODUCTS = ("layer", "quality", "mask_water")
_NEVER_PATHS = (*_OF_PRODUCTS, "roles", "categorical", "features", "layers", "units", "compress")
_RASTERS = ("mask", "like")


def make_settings(task: Task, method: Any, options: dict[str, Any], out: Path, batch_size: int | None) -> BatchSettings:
    """Check a batch's options. Paths become absolute, since a worker may run in another folder."""
    if task not in get_args(Task):
        raise unknown("task", task, get_args(Task))
    options = {name: value for name, value in options.items() if value is not None}
    for name in (name for name in _ONE_SCENE if name in options):
        remedy = "Give devices" if name == "device" else "Leave it out, or run that scene by itself"
        raise SharpnetError(f"A batch does not take the option {name}. {remedy}.")
    if task != "sharpen":
        if method != catalog.AUTO:
            raise SharpnetError(f"--method is for sharpening, and {task} has none to choose. Leave it out.")
        own = options_of(getattr(allweather, task))
        inputs = ("cloudy", "coarse", "brightness", "thermal", "guides", "out", "device", "progress")
        check(
            options, {n: own[n] for n in own if n not in inputs} | {n: GENERAL_OPTIONS[n] for n in _OF_PRODUCTS}, task
        )
    for name, value in options.items():
        if isinstance(value, str | os.PathLike) and name not in _NEVER_PATHS:
            path = os.path.abspath(os.path.expanduser(value))
            options[name] = path if os.path.isfile(path) or (name in _RASTERS and os.path.exists(path)) else value
        if name in _RASTERS and isinstance(options[name], str | os.PathLike):
            describe(options[name])  # Or else every scene would fail on it.
    if isinstance(method, str | os.PathLike) and catalog.is_file(method):
        method = Path(os.path.abspath(os.path.expanduser(method)))
    return BatchSettings(task, method, options, out, batch_size)


def check_method(settings: BatchSettings, jobs: Iterable[Job]) -> None:
    """Refuse a method, or its options, that cannot work with the jobs' inputs."""
    if settings.task == "sharpen":
        Request(settings.method, settings.options, {role for job in jobs for role in job.roles})


def weights_of(settings: BatchSettings, jobs: Iterable[Job]) -> list[str | None]:
    """Return the digests of the method's trained files, and the name of its preset.

    Files go by content, so installing again redoes nothing. ``paper`` is left out, since it is what ran in folders that
    name no preset.
    """
    if settings.task != "sharpen" or isinstance(settings.method, nn.Module):
        return []
    config = catalog.resolve(settings.method, any(job.guides for job in jobs), settings.options)[1]
    given = {key: value for key, value in settings.options.items() if key in config}
    preset = catalog.chosen_preset(catalog.with_preset(config, settings.options.get("preset")))
    return [*map(small_file_digest, catalog.files(config | given)), *({preset} - {None, "paper"})]


def files_of(settings: BatchSettings) -> list[Path]:
    """Return the files that the method and the options name."""
    named = (value for value in (settings.method, *settings.options.values()) if isinstance(value, str | Path))
    return [Path(value) for value in named if os.path.isabs(value)]
