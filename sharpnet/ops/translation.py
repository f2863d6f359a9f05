"""Moving an image by a fraction of a pixel."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.ops.windows import crop_extended, extent

_LOBES = 3
_SOLID = 0.7  # The least share of the kernel that must fall on known pixels.


def translation_reach(offsets: NDArray[np.float64]) -> int:
    """Return how many pixels away `translate` looks."""
    return math.ceil(np.abs(offsets).max()) + _LOBES if offsets.any() else 0


def translate(image: Tensor, weight: Tensor | None, offsets: NDArray[np.float64]) -> tuple[Tensor, Tensor | None]:
    """Move each sample of a batch by Lanczos interpolation. Beyond its edges, the image repeats them.

    Args:
        image: (batch, channel, y, x).
        weight: (batch or 1, 1, y, x), 1 on known pixels and 0 elsewhere. None means that all are known.
        offsets: (batch, 2). Each pixel takes the value this many rows and columns further on.

    Returns:
        The moved image, and its moved weight.
    """
    if not offsets.any():
        return image, weight
    if weight is None:
        return _moved(image, offsets), None
    share = _moved(weight.expand(len(image), -1, -1, -1), offsets)
    known = (share > _SOLID).to(image.dtype)
    return _moved(image * weight, offsets) * (known / share.clamp_min(_SOLID)), known


def _moved(images: Tensor, offsets: NDArray[np.float64]) -> Tensor:
    moved = []
    for image, offset in zip(images.split(1), offsets, strict=True):
        whole, size = np.floor(offset).astype(int).tolist(), image.shape[-2:]
        window = extent(image).pad(_LOBES)
        image = crop_extended(image, Window(*np.add(window, whole * 2).tolist()))
        for dim, fraction in zip((-2, -1), offset - whole, strict=True):
            distance = np.arange(1 - _LOBES, _LOBES + 1) - fraction
            taps = np.sinc(distance) * np.sinc(distance / _LOBES)
            first, *rest = (taps / taps.sum()).tolist()
            total = image.narrow(dim, 1, size[dim]) * first
            for start, tap in enumerate(rest, 2):
                total.add_(image.narrow(dim, start, size[dim]), alpha=tap)
            image = total
        moved.append(image)
    return moved[0] if len(moved) == 1 else torch.cat(moved)
