"""Ranking methods with no fine truth: the user's coarse image is degraded again, and they try to restore it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from tqdm import tqdm

from sharpnet.benchmark.candidates import Candidate, Method, MethodLike, gather
from sharpnet.benchmark.case import run_candidate
from sharpnet.benchmark.leaderboard_text import aligned, counted, number, omissions
from sharpnet.benchmark.results_csv import Row
from sharpnet.benchmark.scoring import Scorer
from sharpnet.config import catalog
from sharpnet.data import Pair, pair_one_scale_up
from sharpnet.errors import SharpnetError
from sharpnet.io.raster.memory import RasterLike
from sharpnet.methods.regression.local_ridge import THERMAL_BLUR
from sharpnet.utils import devices

FACTORS = (4, 3, 2)
"""By default the first that leaves enough coarse pixels."""

CAVEAT = """\
This ranking was made one scale up, and what wins there need not win at the fine scale. Measured against fine truth,
its first choice was the best method on 22 of 23 degraded scenes and 19 of 21 MODIS-ASTER pairs. A wrong choice had up
to 58% more RMSE than the best, and about 4 in 5 pairs of methods were in the true order. That covered nearest,
bilinear, bicubic, atpk, tsharp, atprk, aatprk, gwr, gwrk and local-ridge. The truly best was always local-ridge, which
was tuned on such scenes, so do not leave it on this ranking alone."""
"""The figures are those that scripts/rank_agreement.py prints. docs/benchmark.md has the commands."""


def rank(
    coarse: RasterLike,
    guides: RasterLike | Sequence[RasterLike] = (),
    *,
    methods: Iterable[MethodLike] | None = None,
    factor: float | None = None,
    device: str | torch.device = "auto",
    seed: int = 0,
    progress: bool = True,
    **reading: Any,
) -> list[Row]:
    """A row for each method, best first, as in results.csv. The scores are those of a test one scale up.

    ``factor`` is the one by which ``coarse`` is degraded. ``reading`` are options of `sharpnet.sharpen`, such as
    ``units``, ``mask``, ``area`` and ``native``.
    """
    entrants, place = gather(methods, {}), devices.resolve(device)
    referee = Scorer(_pair(coarse, guides, FACTORS if factor is None else [factor], reading))
    entrants = [_one_scale_up(entrant, referee.pair.factor) for entrant in entrants]
    shown = tqdm(entrants, unit="method", disable=not progress, delay=2, mininterval=1)
    rows = [run_candidate(referee, entrant, place, seed).row for entrant in shown]
    return sorted(rows, key=lambda row: row.get("rmse", math.inf))


def _one_scale_up(entrant: Candidate, factor: float) -> Candidate:
    """A default blur of the guides is meant for thermal pixels far finer than those restored here, so it shrinks."""
    blur = catalog.options(entrant.config).get("guide_blur") if isinstance(entrant, Method) else None
    if not isinstance(entrant, Method) or blur is None or blur.default is not None:
        return entrant
    return replace(entrant, config=entrant.config | {"guide_blur": THERMAL_BLUR / factor})


def _pair(coarse: RasterLike, guides: Any, factors: Sequence[float], reading: dict[str, Any]) -> Pair:
    try:
        return pair_one_scale_up(coarse, guides, factors[0], **reading)
    except SharpnetError:
        if len(factors) == 1:
            raise
    return _pair(coarse, guides, factors[1:], reading)


def describe(rows: Sequence[Row]) -> str:
    """The ranking as a table, with its caveat."""
    scored = [row for row in rows if row["status"] == "ok"]
    if not scored:
        raise SharpnetError(f"No method gave a result.\n{omissions(rows)}")
    first = scored[0]
    lines = [["Method", "RMSE / bicubic", f"RMSE {first['unit']}".strip(), "Seconds"]]
    lines += [[row["method"], *(number(row[name]) for name in ("ratio", "rmse", "seconds"))] for row in scored]
    title = f"Degraded by {first['factor']:g} and restored, over {counted(first['pixels'], 'pixel')}"
    return "\n\n".join(filter(None, [f"{title}\n{aligned(lines)}", omissions(rows), CAVEAT]))
