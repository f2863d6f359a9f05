"""MARS as a regressor: which coarse pixels it learns from, and its trend."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError, unknown
from sharpnet.footprint import View
from sharpnet.ops.mars.model import Splines, fit_splines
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
        values = [model(layers.flatten(1)) for model, layers in zip(self.models, features, strict=True)]
        return torch.stack(values).reshape(len(features), 1, *features.shape[2:])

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
        models, counts = [], []
        for index, weight in enumerate(samples.weight.flatten(1)):
            features, places = samples.features[index].flatten(1), weight.nonzero()[:, 0]
            if self.needs_spread and samples.spread is not None:
                places = places[homogeneous(features, samples.spread[index].flatten(1), places)]
            held_out = _held_out(places, samples.weight.shape[-1]) if self.pruning == "validation" else None
            if len(places) > self.samples:  # Steps of an irrational length fall in with no pattern of the image.
                steps = torch.arange(len(places), device=places.device, dtype=torch.float64)
                taken = (steps * _GOLDEN % 1).argsort()[: self.samples].sort().values
                places, held_out = places[taken], None if held_out is None else held_out[taken]
            target = samples.target[index].flatten()[places]
            models.append(fit_splines(features[:, places], target, weight[places], held_out, **self.settings))
            counts.append(len(places))
        return SplineTrend(models, counts)


def homogeneous(means: Tensor, deviations: Tensor, places: Tensor) -> Tensor:
    """Mark the ``places`` where no variable's coefficient of variation is among its top 30% (Qi 2016, section 2.5).

    ``means`` and ``deviations`` are (k, pixels). Where that leaves too few to fit, the 30% shrinks until it does not.
    """
    if len(places) <= _LEAST_EVEN:
        return torch.ones_like(places, dtype=torch.bool)
    worst = torch.zeros_like(places)
    for mean, deviation in zip(means, deviations, strict=True):
        variation = deviation[places] / mean[places].abs().clamp_min(1e-12)
        worst = torch.maximum(worst, torch.searchsorted(variation.sort().values, variation))
    return worst <= worst.kthvalue(_LEAST_EVEN).values.clamp_min(math.ceil(_EVEN_SHARE * len(places)) - 1)


def _held_out(places: Tensor, width: int) -> Tensor | None:
    """Mark a fifth of the pixels for validation, in scattered square blocks, so few lie beside a fitted pixel."""
    side = max(1, min(round(math.sqrt(len(places)) / _BLOCKS_ACROSS), 8))
    held = (2 * (places // width // side) + places % width // side) % 5 == 0
    return held if 0.1 * len(places) < int(held.sum()) < 0.3 * len(places) else None
