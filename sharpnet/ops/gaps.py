"""Filling an image's gaps smoothly from the pixels around them."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.ops.filters import filter_separable, gaussian_radius, gaussian_taps

_FADE = 0.1
_RELAXATIONS = 6


def fill_from_pyramid(image: Tensor, known: Tensor) -> Tensor:
    """Fill gaps of any size from an image of half the size that was filled in the same way.

    Args:
        image: (batch, channel, y, x), zero in the gaps.
        known: (batch, 1, y, x), False in the gaps. A sample with no known pixel stays zero.
    """
    if max(image.shape[2:]) == 1 or bool(known.all()):
        return image
    share = F.avg_pool2d(known.to(image.dtype), 2, ceil_mode=True, divisor_override=1)
    half = F.avg_pool2d(image, 2, ceil_mode=True, divisor_override=1) / share.clamp_min(1)
    smooth = F.interpolate(fill_from_pyramid(half, share > 0), scale_factor=2, mode="bilinear")
    smooth = smooth[..., : image.shape[2], : image.shape[3]]
    return smooth.masked_fill_(known, 0).add_(image)


def fade_into_gaps(image: Tensor, known: Tensor, widths: Sequence[float]) -> Tensor:
    """Extend an image into its gaps, fading to zero with distance, and with no step at their edge.

    Args:
        image: (batch, channel, y, x).
        known: (batch, 1, y, x), 0 in the gaps and 1 elsewhere.
        widths: The falling widths in pixels of the Gaussians that carry the known pixels into the gaps.
    """
    estimate = torch.zeros_like(image)
    for width in widths:
        taps = gaussian_taps(width)
        reach = filter_separable(known, taps)
        estimate = estimate + filter_separable((image - estimate) * known, taps) / (reach + _FADE * (1 - reach))
    taps = np.array([[0.25, 0.5, 0.25]])
    inside = filter_separable(torch.ones_like(known), taps)
    for _ in range(_RELAXATIONS):
        estimate = filter_separable(torch.lerp(estimate, image, known), taps) / inside
    return estimate


def fade_reach(widths: Sequence[float]) -> int:
    """Return how many pixels away `fade_into_gaps` looks."""
    return sum(map(gaussian_radius, widths)) + _RELAXATIONS
