"""Moving an image by a fraction of a pixel."""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.ops.filters import like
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
    whole, size = np.floor(offsets).astype(int), images.shape[-2:]
    distance = np.arange(1 - _LOBES, _LOBES + 1) - (offsets - whole)[..., None]
    taps = np.sinc(distance) * np.sinc(distance / _LOBES)
    taps = like((taps / taps.sum(2, keepdims=True)).transpose(1, 2, 0), images)[..., None, None, None]
    images = _moved_by_whole_pixels(images, whole)
    for dim, (first, *rest) in zip((-2, -1), taps, strict=True):
        total = images.narrow(dim, 1, size[dim]) * first
        for start, tap in enumerate(rest, 2):
            total.addcmul_(images.narrow(dim, start, size[dim]), tap)
        images = total
    return images


def _moved_by_whole_pixels(images: Tensor, offsets: NDArray[np.int64]) -> Tensor:
    """Return each sample from its own offset on, with a margin of `_LOBES` pixels."""
    if (offsets == offsets[0]).all():
        return crop_extended(images, Window(*np.add(extent(images).pad(_LOBES), offsets[0].tolist() * 2).tolist()))
    for dim, steps in zip((-2, -1), offsets.T, strict=True):
        size = images.shape[dim]
        places = (np.arange(-_LOBES, size + _LOBES) + steps[:, None]).clip(0, size - 1)
        shape = list(images.shape)
        shape[dim] = size + 2 * _LOBES
        images = images.gather(dim, upload(places[:, None], images.device).unsqueeze(-3 - dim).expand(shape))
    return images
