"""SLIC superpixels (Achanta 2012), found block by block, and means over them."""

import itertools

import numpy as np
import torch
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.ops.precision import for_scattered_sums
from sharpnet.ops.windows import extent

BLOCK = 256
"""No superpixel crosses a multiple of this many pixels, so a scene may be segmented in any tiles of whole blocks."""

_ROUNDS = 5
_STEPS = 64


def segment(image: Tensor, size: float, compactness: float) -> Tensor:
    """Label superpixels of about ``size`` pixels in ``image`` (..., y, x), counting from 0 in each block.

    ``compactness`` is the difference in value that weighs as much as a superpixel's width in distance.
    """
    from skimage.segmentation import slic

    # Segmenting is chaotic in the last digits of its input, which differ with the batch and the device.
    values = (image.detach() * (_STEPS / compactness)).round().cpu().numpy() * (compactness / _STEPS)
    labels = np.empty(values.shape, np.float32)
    for plane, block in itertools.product(np.ndindex(values.shape[:-2]), extent(image).tiles(BLOCK)):
        part = values[*plane, *block.slices]
        span = max(float(np.ptp(part)), 1e-6 * compactness)  # slic stretches its input from 0 to 1.
        count = max(round(part.size / size), 1)
        labels[*plane, *block.slices] = slic(part, count, compactness / span, _ROUNDS, start_label=0, channel_axis=None)
    return torch.as_tensor(labels, dtype=image.dtype, device=image.device)


def number_across_blocks(labels: Tensor, window: Window) -> Tensor:
    """Turn the labels (batch, 1, y, x) of a scene's window into integers that no two superpixels share."""
    rows, cols = (
        torch.arange(start, stop, device=labels.device) // BLOCK - start // BLOCK
        for start, stop in ((window.top, window.bottom), (window.left, window.right))
    )
    return labels.long() + (rows[:, None] * (cols[-1] + 1) + cols) * (labels.max().long() + 1)


def superpixel_mean(image: Tensor, numbers: Tensor, weight: Tensor | None) -> Tensor:
    """Give each pixel the mean of the weighted pixels that share its number. All are (batch, 1, y, x)."""
    weight = torch.ones_like(image) if weight is None else weight
    # No block has more superpixels than pixels. Asking for the true count would make the host wait for the device.
    most = (image.shape[-2] + 2 * BLOCK) * (image.shape[-1] + 2 * BLOCK)
    index, parts = numbers.flatten(1), [for_scattered_sums(part.flatten(1)) for part in (image * weight, weight)]
    total, count = (part.new_zeros(len(image), most).scatter_add(1, index, part) for part in parts)
    return (total / count.clamp_min(1e-6)).to(image.dtype).gather(1, index).reshape(image.shape)
