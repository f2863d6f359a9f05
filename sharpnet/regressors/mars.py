"""MARS as a regressor: which coarse pixels it learns from, and its trend."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError, unknown
from sharpnet.footprint import View
from sharpnet.ops.mars.model import Splines, fit_splines, predict
from sharpnet.ops.packing import at_most, pack
from sharpnet.regressors.base import Regressor, Samples, Trend

SAMPLINGS = ("all", "heterogeneous", "homogeneous")
PRUNINGS = ("validation", "gcv")

_MOST_TERMS, _MOST_KNOTS = 1000, 1024
_EVEN_SHARE = 0.7
_LEAST_EVEN = 60
_BLOCKS_ACROSS = 10
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class SplineTrend(Trend):
    """The trend of MARS, with one model for each sample of the batch."""

    models: list[Splines]
    counts: list[int]
    """The number of coarse pixels that each model was fitted to."""

    def fine(self, features: Tensor, view: View) -> Tensor:
        return predict(self.models, features.flatten(2)).view(len(features), 1, *features.shape[2:])

    def describe(self, names: tuple[str, ...], sample: int) -> dict[str, Any]:
        model = self.models[sample]
        ranked = sorted(zip(names, model.importance, strict=True), key=lambda item: -item[1])
        return {
            "samples": self.counts[sample],
            "terms": len(model.terms) - 1,
            "importance": {name: round(value, 1) for name, value in ranked},
        }


class AdaptiveSplines(Regressor):
    """Multivariate adaptive regression splines. `sharpnet.methods.MARS` describes the options."""

    def __init__(
        self,
        terms: int,
        degree: int,
        pruning: str,
        sampling: str,
        knots: int,
        tolerance: float,
        ridge: float,
        samples: int,
    ) -> None:
        super().__init__()
        if sampling not in SAMPLINGS:
            raise unknown("sampling", sampling, SAMPLINGS)
        if pruning not in PRUNINGS:
            raise unknown("pruning", pruning, PRUNINGS)
        for name, value, low, high in (
            ("terms", terms, 1, _MOST_TERMS),
            ("degree", degree, 1, 4),
            ("knots", knots, 2, _MOST_KNOTS),
            ("tolerance", tolerance, 0, 1),
            ("ridge", ridge, 0, 1),
            ("samples", samples, 100, 200_000),
        ):
            if not low <= value <= high:
                raise SharpnetError(f"{name} is {value}. Give {low:,} to {high:,}.")
        self.settings: dict[str, Any] = {"terms": terms, "degree": degree, "knots": knots}
        self.settings |= {"tolerance": tolerance, "ridge": ridge}
        self.pruning, self.samples, self.needs_spread = pruning, samples, sampling == "homogeneous"

    @torch.no_grad()
    def fit(self, samples: Samples) -> SplineTrend:
        features, target, weight = samples.features.flatten(2), samples.target.flatten(1), samples.weight.flatten(1)
        used = weight > 0
        if self.needs_spread and samples.spread is not None:
            used = homogeneous(features, samples.spread.flatten(2), used)
        held_out = _held_out(used, samples.weight.shape[-1]) if self.pruning == "validation" else None
        if used.shape[1] > self.samples:  # Steps of an irrational length fall in with no pattern of the image.
            used = at_most(used, self.samples, ((used.cumsum(1) - 1).double() * _GOLDEN % 1).argsort(1))
        places, real = pack(used)
        models = fit_splines(
            features.take_along_dim(places[:, None], 2),
            target.gather(1, places),
            weight.gather(1, places) * real,
            None if held_out is None else held_out.gather(1, places),
            **self.settings,
        )
        return SplineTrend(models, real.sum(1).tolist())


def homogeneous(means: Tensor, deviations: Tensor, used: Tensor) -> Tensor:
    """Mark the ``used`` pixels where no variable's coefficient of variation is among its top 30% (Qi 2016, 2.5).

    ``means`` and ``deviations`` are (batch, k, n), and ``used`` is (batch, n). Where that leaves too few to fit, the
    30% shrinks until it does not.
    """
    count, worst = used.sum(1, keepdim=True), torch.zeros_like(used, dtype=torch.long)
    for mean, deviation in zip(means.unbind(1), deviations.unbind(1), strict=True):
        in_use = mean.any(1, keepdim=True)  # A variable that only other samples of the batch use is zero.
        variation = (in_use * deviation / mean.abs().clamp_min(1e-12)).masked_fill(~used, torch.inf)
        worst = torch.maximum(worst, torch.searchsorted(variation.sort(1).values, variation))
    enough = worst.kthvalue(min(_LEAST_EVEN, used.shape[1]), 1, keepdim=True).values
    return used & (worst <= torch.maximum(enough, (_EVEN_SHARE * count.double()).ceil() - 1))


def _held_out(used: Tensor, width: int) -> Tensor:
    """Mark a fifth of the pixels for validation, in scattered square blocks, so few lie beside a fitted pixel."""
    count, places = used.sum(1, keepdim=True), torch.arange(used.shape[1], device=used.device)
    side = (count.double().sqrt() / _BLOCKS_ACROSS).round().clamp(1, 8).long()
    held = used & ((2 * (places // width // side) + places % width // side) % 5 == 0)
    tenths = 10 * held.sum(1, keepdim=True)
    return held & (count < tenths) & (tenths < 3 * count)
