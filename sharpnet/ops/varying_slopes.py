"""Regression whose slopes vary over an image, each as a Gaussian process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.ops.filters import GaussianWindow


@dataclass(frozen=True)
class SlopePrior:
    """Features (batch, k, y, x) whose slopes have unit variance, and a correlation that falls off like ``window``."""

    features: Tensor
    window: GaussianWindow


def varying_slopes(
    priors: Sequence[SlopePrior], detail: Tensor, weight: Tensor, noise: Tensor, window: GaussianWindow, steps: int = 10
) -> list[Tensor]:
    """Return the most likely slopes, given the detail of the features' sum.

    Unlike a moving regression, it lets neighbouring pixels share out what they both see, and its cost grows with the
    number of features, not with their square.

    Args:
        priors: Groups of features.
        detail: (batch, 1, y, x), an image less its local mean in ``window``.
        weight: (batch, 1, y, x), 1 on the pixels to learn from and 0 on the rest.
        noise: (batch, 1, y, x), the variance of the part of ``detail`` that no feature explains. It must be positive.
        window: The window of that local mean.
        steps: The number of steps of conjugate gradients.

    Returns:
        For each group, slopes with the shape of its features.
    """
    total = window(weight).clamp_min(1e-2)

    def high_pass(image: Tensor) -> Tensor:
        return (image - window(image * weight) / total) * weight

    def slopes(dual: Tensor) -> list[Tensor]:
        pull = (dual - window(dual * weight / total)) * weight  # The transpose of the high pass.
        return [prior.window(prior.features * pull) for prior in priors]

    def covariance(dual: Tensor) -> Tensor:
        parts = [
            (found * prior.features).sum(1, keepdim=True) for found, prior in zip(slopes(dual), priors, strict=True)
        ]
        return high_pass(torch.stack(parts).sum(0)) + noise * dual

    diagonal = noise + sum(high_pass(prior.features).square().sum(1, keepdim=True) for prior in priors)
    return slopes(_conjugate_gradients(covariance, detail * weight, diagonal, steps))


def _conjugate_gradients(matrix: Callable[[Tensor], Tensor], right: Tensor, diagonal: Tensor, steps: int) -> Tensor:
    def total(image: Tensor) -> Tensor:
        return image.sum((1, 2, 3), keepdim=True)

    solution, direction, size = torch.zeros_like(right), right / diagonal, total(right.square() / diagonal)
    for _ in range(steps):
        image = matrix(direction)
        length = size / total(direction * image).clamp_min(1e-30)
        solution, right = solution + length * direction, right - length * image
        size, before = total(right.square() / diagonal), size
        direction = right / diagonal + size / before.clamp_min(1e-30) * direction
    return solution
