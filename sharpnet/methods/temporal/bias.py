"""The bias between the coarse sensor and the references', from their images of the same overpass."""

from dataclasses import dataclass

import torch

from sharpnet.methods.temporal.weights import CoarseDetail
from sharpnet.ops.regression import weighted_mean
from sharpnet.scene import Observation, Scene


@dataclass(frozen=True)
class Pair:
    """A coarse image compared with a fine one of the same overpass."""

    bias: float
    """The coarse image less the fine one, on average."""
    correlation: float
    """That of their coarse detail."""
    cells: float
    """The number of coarse pixels that both show."""
    scatter: float
    """The standard deviation of their difference."""

    @classmethod
    @torch.no_grad()
    def of(cls, coarse: Scene, fine: Observation) -> list["Pair"]:
        """Compare each sample of a scene's coarse image with a fine reference. Both have one band."""
        means, cover = coarse.degrade(lambda tile: fine.read(tile.window), name="Comparing sensors")
        weight = coarse.valid * (cover >= 0.9 * (cover * coarse.valid).amax((2, 3), keepdim=True)) * (cover > 0)
        both = torch.cat([coarse.coarse, means], 1)
        levels = weighted_mean(both, weight)
        day = CoarseDetail(both - levels, weight, coarse.footprint.metric)
        details = day.of(day.image)
        spreads = day.power(details).sqrt().prod(1, keepdim=True)
        correlation = weighted_mean(details.prod(1, keepdim=True), weight) / spreads
        scatter = day.power(day.image.diff(dim=1)).sqrt()
        found = torch.cat([-levels.diff(dim=1), correlation, weight.sum((2, 3), keepdim=True), scatter], 1)
        return [cls(*each) for each in found.flatten(1).tolist()]


def mean_bias(pairs: list[Pair]) -> float | None:
    """Return the pairs' mean bias, or None without any. A pair that shares few pixels counts for less."""
    weights = [pair.cells / (pair.cells + 50) for pair in pairs]
    if not any(weights):
        return None
    return sum(pair.bias * weight for pair, weight in zip(pairs, weights, strict=True)) / sum(weights)
