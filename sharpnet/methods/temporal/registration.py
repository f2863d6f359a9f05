"""Registering references to each other, by the correlation of their fine detail."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.methods.sensor.scene_sample import ramp, to_numpy
from sharpnet.methods.temporal.base import read_with_weight
from sharpnet.ops.filters import block_mean, gaussian_blur
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.translation import translate
from sharpnet.scene import Observation

MOST_SHIFT = 4
"""The largest shift that is searched, in pixels of the references' sensor."""

_BAND = (0.8, 3.0)  # The scales that are compared, in those pixels: above the sensor's noise and below the weather.
_SIDE = 128
_ROUNDS = 3
_CORRELATION = (0.1, 0.2)
_EVIDENCE = (12.0, 20.0)  # The correlation times the root of the pixel count. Chance gives up to about 10.
_LEAST_SHIFT = (0.05, 0.15)


def estimate_shifts(references: Sequence[Observation], area: Window, native: float) -> NDArray[np.float64]:
    """Estimate how far each reference lies off the others.

    Args:
        references: n references with one sample and one band.
        area: The part of the fine grid to compare them in. Up to four patches of it are read.
        native: The size of their sensor's pixels, in fine pixels.

    Returns:
        (n, 2): how many fine rows and columns further on a place appears in each than in their median.
    """
    count, step = len(references), max(int(native), 1)
    shifts = np.zeros((count, 2))
    if count < 2 or min(area.shape) < 4 * MOST_SHIFT * step:
        return shifts
    patches = _patches(area, _SIDE * step)
    details, weights = map(torch.cat, zip(*(_detail(each, patches, step) for each in references), strict=True))
    for round_ in range(_ROUNDS):
        moved = translate(details, None, shifts)[0]
        total = moved.sum(0, keepdim=True)
        # In turn, so that each is compared with those that were already corrected.
        for index in range(count):
            others = total - moved[index : index + 1]
            found = _best_shift(details[index : index + 1], weights[index : index + 1], others)
            if np.abs(found - shifts[index]).max() > _LEAST_SHIFT[0] or round_ == _ROUNDS - 1:
                shifts[index] = found
                total = others + translate(details[index : index + 1], None, shifts[index : index + 1])[0]
    shifts -= np.median(shifts, 0)
    return np.round(shifts * ramp(np.linalg.norm(shifts, axis=1, keepdims=True), *_LEAST_SHIFT) * step, 2) + 0.0


def _patches(area: Window, side: int) -> list[Window]:
    """Return a small area whole, and otherwise a patch from each of its quarters."""
    if max(area.shape) <= 2 * side:
        return [area]
    height, width = (min(side, size // 2) for size in area.shape)
    tops = [area.top + (quarter * area.shape[0] // 4 - height // 2) for quarter in (1, 3)]
    lefts = [area.left + (quarter * area.shape[1] // 4 - width // 2) for quarter in (1, 3)]
    return [Window(top, left, top + height, left + width) for top in tops for left in lefts]


def _detail(reference: Observation, patches: Sequence[Window], step: int) -> tuple[Tensor, Tensor]:
    """Return a reference's standardised detail in the patches, and its weight, each (1, patch, y, x)."""
    values, weight = (
        torch.cat(part, 1) for part in zip(*(read_with_weight(reference, w) for w in patches), strict=True)
    )
    values = block_mean((values - weighted_mean(values, weight)) * weight, step)
    weight = (block_mean(weight, step) > 0.99).to(values.dtype)
    narrow, wide = (gaussian_blur(values, sigma, weight) for sigma in _BAND)
    detail = (narrow - wide) * weight
    spread = (detail.square().sum() / weight.sum().clamp_min(1)).sqrt().clamp_min(1e-12)
    return torch.tanh(detail / (2 * spread)), weight  # A few hot roofs or missed clouds must not decide.


def _best_shift(detail: Tensor, weight: Tensor, others: Tensor) -> NDArray[np.float64]:
    """Return the shift at which a reference's detail correlates best with the others', or zero if none does well."""
    reach = MOST_SHIFT + 1
    shape = [-(-(size + reach) // 16) * 16 for size in detail.shape[-2:]]

    def lagged(moving: Tensor, fixed: Tensor) -> Tensor:
        product = (torch.fft.rfft2(moving, shape) * torch.fft.rfft2(fixed, shape).conj()).sum((0, 1))
        return torch.fft.irfft2(product, shape).roll((reach, reach), (0, 1))[: 2 * reach + 1, : 2 * reach + 1]

    shared, power = to_numpy(torch.stack([lagged(detail, others), lagged(weight, others.square())]))
    own, pixels = to_numpy(torch.stack([detail.square().sum(), (weight * (others != 0)).sum()]))
    correlation = shared / np.sqrt(own * power.clip(0.5 * power.max()).clip(0) + 1e-12)
    row, col = np.unravel_index(correlation.argmax(), correlation.shape)
    if {row, col} & {0, 2 * reach}:
        return np.zeros(2)
    lines = correlation[row - 1 : row + 2, col], correlation[row, col - 1 : col + 2]
    fractions = [(before - after) / (2 * (before - 2 * at + after) - 1e-12) for before, at, after in lines]
    peak = correlation[row, col]
    confidence = ramp(peak, *_CORRELATION) * ramp(peak * np.sqrt(pixels), *_EVIDENCE)
    return (np.array([row, col]) - reach + fractions) * confidence
