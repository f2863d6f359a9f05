"""The rolling guidance filter (Zhang 2014), which removes small structures and keeps the edges of large ones."""

import itertools

import torch
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.ops.filters import gaussian_radius
from sharpnet.ops.windows import extent

_TRUNCATE = 2.0


def rolling_guidance(image: Tensor, weight: Tensor, sigma: float, contrast: float, rounds: int = 4) -> Tensor:
    """Filter the weighted pixels of ``image`` (batch, 1, y, x) again and again, each time guided by the last result.

    The first guide is flat, so the first round is a Gaussian blur of ``sigma`` pixels. Later rounds bring back the
    steps that are still well over ``contrast``.
    """
    guide = torch.zeros_like(image)
    for _ in range(rounds):
        guide = joint_bilateral(image, guide, weight, sigma, contrast)
    return guide


def rolling_guidance_radius(sigma: float, rounds: int = 4) -> int:
    """Return how many pixels away `rolling_guidance` looks."""
    return rounds * gaussian_radius(sigma, _TRUNCATE)


def joint_bilateral(image: Tensor, guide: Tensor, weight: Tensor, sigma: float, contrast: float) -> Tensor:
    """Average the weighted pixels within a disc, by their distance and their difference in the guide."""
    radius, whole = gaussian_radius(sigma, _TRUNCATE), extent(image)
    both = torch.cat([image * weight, weight], 1)
    sums = both.clone()
    for down, right in itertools.product(range(radius + 1), range(-radius, radius + 1)):
        # Two pixels weigh each other alike, so half of the disc is enough.
        there = Window(down, right, whole.bottom + down, whole.right + right).clip(whole)
        if (down, right) <= (0, 0) or down**2 + right**2 > radius**2 or there.empty:
            continue
        first, second = (..., *there.within(Window(down, right, 0, 0)).slices), (..., *there.slices)
        step = (guide[first] - guide[second]).square() * (-0.5 / contrast**2)
        affinity = (step - 0.5 * (down**2 + right**2) / sigma**2).clamp_min(-40).exp()
        sums[first].addcmul_(both[second], affinity)
        sums[second].addcmul_(both[first], affinity)
    return sums[:, :1] / sums[:, 1:].clamp_min(1e-12)
