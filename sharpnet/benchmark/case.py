"""Run and score one case: one method on one pair."""

import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sharpnet.benchmark.candidates import Candidate, Method, MethodLike, RasterFolder, nominal_factor
from sharpnet.benchmark.external import read_result
from sharpnet.benchmark.scoring import Image, Scorer
from sharpnet.benchmark.timing import Usage, measured
from sharpnet.config import catalog
from sharpnet.data import Pair, Source
from sharpnet.errors import SharpnetError, SharpnetWarning
from sharpnet.methods.module_adapter import BrokenModuleError
from sharpnet.pipeline.request import Request, takes_role
from sharpnet.pipeline.run import Fit
from sharpnet.utils import devices
from sharpnet.utils.options import plain_number

_WORTH_RETIMING = 15.0  # Seconds. In a longer run, imports matter little.
_LONGEST_REASON = 400


@dataclass(frozen=True)
class Case:
    """The result and the scores of one method on one pair."""

    row: dict[str, Any]
    """A line of results.csv. Its status is ok, skipped (the method does not apply) or failed. Only ok has scores."""
    zones: dict[str, Tensor] = field(default_factory=dict, repr=False)
    """Scores by window, from `sharpnet.metrics.zonal`."""
    image: Image | None = field(default=None, repr=False)
    """The result, (band, y, x) on the truth's grid."""


class _NotApplicableError(Exception):
    """The method declines this pair."""


def run_case(
    pair: Pair, method: MethodLike, *, label: str | None = None, device: str | torch.device = "auto", seed: int = 0
) -> Case:
    """Sharpen a pair's coarse image, and score the result. What goes wrong in the method ends up in the row.

    Args:
        pair: From `sharpnet.data`.
        method: A name from ``sharpnet methods``, or a config with ``_target_`` as a mapping or a YAML file.
        label: What the row calls the method.
        device: Where the method runs.
        seed: For torch's generator, and for a method with a ``seed`` option that its config leaves at 0.

    Returns:
        The row of scores, the scores by zone, and the sharpened image of shape (band, y, x).

    Examples:
        >>> from sharpnet.data import find_sources, make_pair
        >>> case = run_case(make_pair(find_sources("simulated:1")[0], 4), "bicubic")
        >>> case.row["status"], round(case.row["ratio"], 3)
        ('ok', 1.0)
    """
    return run_candidate(Scorer(pair), Method.of(method, label), devices.resolve(device), seed)


def run_candidate(scorer: Scorer, candidate: Candidate, device: torch.device, seed: int) -> Case:
    """Run a candidate on the scorer's pair. An error in the method becomes a failed or skipped row."""
    pair = scorer.pair
    row = partial(new_row, pair.source, nominal_factor(pair), candidate.label, preset=candidate.preset)
    try:
        image, usage = (
            _read(pair, candidate) if isinstance(candidate, RasterFolder) else _run(pair, candidate, device, seed)
        )
        scores, zones = scorer.score(image)
    except _NotApplicableError as error:
        return Case(row("skipped", str(error)))
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and isinstance(error.code, int) and error.code > 128:  # A signal to stop.
            raise
        reason = str(error) if isinstance(error, SharpnetError) else f"{type(error).__name__}: {error}"
        return Case(row("failed", reason))
    return Case(row("ok") | {"unit": pair.truth.unit or ""} | scores | usage, zones, image)


def new_row(
    source: Source, factor: float, method: str, status: str, reason: str = "", preset: str | None = None
) -> dict[str, Any]:
    """Return a row of results.csv that has no scores yet."""
    return {
        "scene": source.name,
        "place": source.place,
        "week": "" if source.time is None else f"{source.time.day:%G-W%V}",
        "factor": plain_number(factor),
        "method": method,
        "preset": preset or "",
        "status": status,
        "reason": " ".join(reason.split())[:_LONGEST_REASON],
    }


def _read(pair: Pair, rasters: RasterFolder) -> tuple[Image, dict[str, float]]:
    if not (path := rasters.path(pair)).is_file():
        raise _NotApplicableError(f"There is no {path.relative_to(rasters.folder)} in its folder.")
    return read_result(path, pair)


def _run(pair: Pair, method: Method, device: torch.device, seed: int) -> tuple[Image, dict[str, float]]:
    config = method.configured(pair.factor, seed)
    if isinstance(config.get("factor"), float) and catalog.options(config).get("factor", [None])[0] is int:
        raise _NotApplicableError(f"{method.label} takes only a whole factor.")
    # A method is scored without the extra inputs that it does not take. If it cannot be built, its run says why.
    with suppress(SharpnetError):
        pair = replace(pair, extras={role: each for role, each in pair.extras.items() if takes_role(config, {}, role)})
    if "references" in getattr(catalog.target(config), "needs", ()) and "references" not in pair.roles:
        raise _NotApplicableError(
            f"{method.label} needs references. Score it on a series folder, or a manifest with a references column."
        )
    known = len(sys.modules)
    image, usage = _attempt(pair, method, config, device, seed)
    if len(sys.modules) > known and usage.seconds < _WORTH_RETIMING:  # Imports are no part of a method's cost.
        image, usage = _attempt(pair, method, config, device, seed)
    return image, vars(usage)


def _attempt(
    pair: Pair, method: Method, config: dict[str, Any], device: torch.device, seed: int
) -> tuple[Image, Usage]:
    with torch.random.fork_rng([device] if device.type == "cuda" else []), warnings.catch_warnings():
        warnings.simplefilter("ignore", SharpnetWarning)  # They advise on inputs that the benchmark made itself.
        try:
            torch.manual_seed(seed)
            with measured(device) as usage:
                image = _sharpen(pair, config, device)
        except BrokenModuleError:
            raise
        except SharpnetError as error:
            if not method.shipped and not catalog.network_options(config):  # A network's mistakes are caught above.
                catalog.build(config)  # A mistake in the config is a failure, whatever the scene.
            raise _NotApplicableError(str(error)) from error
    return image, usage


def _sharpen(pair: Pair, config: dict[str, Any], device: torch.device) -> Image:
    """Return the method's values on the truth's grid, with NaN where it gives none."""
    choice = Request(config, {}, pair.roles).choose(pair.roles)
    window, image = pair.truth.grid.window, np.empty_like(pair.truth.data, np.float32)
    with torch.no_grad():
        for piece in Fit(choice, pair.scene(device, choice.sensor), window).prediction.fetch():
            image[:, *piece.window.slices] = piece.pixels[0, : len(image)]
    return image
