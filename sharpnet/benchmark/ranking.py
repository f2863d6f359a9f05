"""Rank methods with no fine truth: degrade the user's coarse image again, and score how well each restores it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from tqdm import tqdm

from sharpnet.benchmark.candidates import Candidate, Method, MethodLike, gather
from sharpnet.benchmark.case import run_candidate
from sharpnet.benchmark.leaderboard_text import aligned, counted, number, omissions
from sharpnet.benchmark.results_csv import Row, method_title
from sharpnet.benchmark.scoring import Scorer
from sharpnet.config import catalog
from sharpnet.data import Pair, pair_one_scale_up
from sharpnet.errors import SharpnetError, keywords_in_messages
from sharpnet.io.raster.memory import RasterLike
from sharpnet.methods.regression.local_ridge import THERMAL_BLUR
from sharpnet.utils import devices

FACTORS = (4, 3, 2)
"""By default the first that leaves enough coarse pixels."""

CAVEAT = """\
This ranking was made one scale up, and what wins there need not win at the fine scale. Measured against fine truth,
its first choice had 3% more RMSE than the best method on 68 real scenes, and 34% more at worst. That covered nearest,
bilinear, bicubic, atpk, tsharp, atprk, aatprk, gwr, gwrk and local-ridge. The truly best was nearly always local-ridge,
which was tuned on such scenes, so do not leave it on this ranking alone. Degrading averages a real sensor's noise away,
so the ranking flatters methods that copy it, such as those with preset=paper."""
"""The figures are those that scripts/rank_agreement.py prints."""


@keywords_in_messages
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
    """Rank methods by how well they restore a coarse image that was degraded once more.

    Args:
        coarse: The coarse image, which serves as the truth.
        guides: Fine images. They are averaged over the pixels of ``coarse``.
        methods: Names, configs with ``_target_``, or their YAML files. By default every shipped method.
        factor: By which to degrade ``coarse``. By default 4, or 3 or 2 if the image is small.
        device: Where the methods run.
        seed: For the methods.
        progress: Whether to show a bar.
        reading: Options of `sharpnet.sharpen`, such as ``units``, ``mask``, ``area`` and ``native``.

    Returns:
        A row for each method, best first, with the columns of results.csv.

    Examples:
        >>> from sharpnet.data import find_sources, make_pair
        >>> pair = make_pair(find_sources("simulated:1")[0], 2)
        >>> [row["method"] for row in rank(pair.coarse, pair.guides, methods=["nearest", "atprk"], progress=False)]
        ['atprk', 'nearest']
    """
    candidates, place = gather(methods, {}), devices.resolve(device)
    scorer = Scorer(_pair(coarse, guides, FACTORS if factor is None else [factor], reading))
    candidates = [_one_scale_up(candidate, scorer.pair.factor) for candidate in candidates]
    shown = tqdm(candidates, unit="method", disable=not progress, delay=2, mininterval=1)
    rows = [run_candidate(scorer, candidate, place, seed).row for candidate in shown]
    return sorted(rows, key=lambda row: row.get("rmse", math.inf))


def _one_scale_up(candidate: Candidate, factor: float) -> Candidate:
    """Shrink a method's default guide blur, which is meant for far finer pixels than those restored here."""
    blur = catalog.options(candidate.config).get("guide_blur") if isinstance(candidate, Method) else None
    if not isinstance(candidate, Method) or blur is None or blur.default is not None:
        return candidate
    return replace(candidate, config=candidate.config | {"guide_blur": THERMAL_BLUR / factor})


def _pair(coarse: RasterLike, guides: Any, factors: Sequence[float], reading: dict[str, Any]) -> Pair:
    try:
        return pair_one_scale_up(coarse, guides, factors[0], **reading)
    except SharpnetError:
        if len(factors) == 1:
            raise
    return _pair(coarse, guides, factors[1:], reading)


def describe(rows: Sequence[Row]) -> str:
    """Format a ranking as a table, followed by its caveat."""
    scored = [row for row in rows if row["status"] == "ok"]
    if not scored:
        raise SharpnetError(f"No method gave a result.\n{omissions(rows)}")
    first = scored[0]
    lines = [["Method", "RMSE / bicubic", f"RMSE {first['unit']}".strip(), "Seconds"]]
    lines += [[method_title(row), *(number(row[name]) for name in ("ratio", "rmse", "seconds"))] for row in scored]
    title = f"Degraded by {first['factor']:g} and restored, over {counted(first['pixels'], 'pixel')}"
    return "\n\n".join(filter(None, [f"{title}\n{aligned(lines)}", omissions(rows), CAVEAT]))
