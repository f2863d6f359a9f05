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

_REACH = MOST_SHIFT + 1
_BAND = (0.8, 3.0)  # The scales that are compared, in those pixels: above the sensor's noise and below the weather.
_SIDE = 128
_ROUNDS = 3
_CORRELATION = (0.1, 0.2)
_EVIDENCE = (12.0, 20.0)  # The correlation times the root of the pixel count. Chance gives up to about 10.
_LEAST_SHIFT = (0.05, 0.15)


def estimate_shifts(references: Sequence[Observation], batch: int, area: Window, native: float) -> NDArray[np.float64]:
    """Estimate how far each reference lies off the others.

    Args:
        references: n references with one band.
        batch: The number of their samples.
        area: The part of the fine grid to compare them in. Up to four patches of it are read.
        native: The size of their sensor's pixels, in fine pixels.

    Returns:
        (batch, n, 2): how many fine rows and columns further on a place appears in each than in their median.
    """
    count, step = len(references), max(int(native), 1)
    shifts = np.zeros((batch, count, 2))
    if count < 2 or min(area.shape) < 4 * MOST_SHIFT * step:
        return shifts
    patches = _patches(area, _SIDE * step)
    details, weights = zip(*(_detail(each, patches, step) for each in references), strict=True)
    moved = list(details)
    for round_ in range(_ROUNDS):
        total = torch.stack(moved).sum(0)
        # In turn, so that each is compared with those that were already corrected.
        for index in range(count):
            others = total - moved[index]
            found = _best_shifts(details[index], weights[index], others)
            changed = (np.abs(found - shifts[:, index]).max(1) > _LEAST_SHIFT[0]) | (round_ == _ROUNDS - 1)
            if changed.any():
                shifts[changed, index] = found[changed]
                moved[index] = translate(details[index], None, shifts[:, index])[0]
                total = others + moved[index]
    shifts -= np.median(shifts, 1, keepdims=True)
    return np.round(shifts * ramp(np.linalg.norm(shifts, axis=2, keepdims=True), *_LEAST_SHIFT) * step, 2) + 0.0


def _patches(area: Window, side: int) -> list[Window]:
    """Return a small area whole, and otherwise a patch from each of its quarters."""
    if max(area.shape) <= 2 * side:
        return [area]
    height, width = (min(side, size // 2) for size in area.shape)
    tops = [area.top + (quarter * area.shape[0] // 4 - height // 2) for quarter in (1, 3)]
    lefts = [area.left + (quarter * area.shape[1] // 4 - width // 2) for quarter in (1, 3)]
    return [Window(top, left, top + height, left + width) for top in tops for left in lefts]


def _detail(reference: Observation, patches: Sequence[Window], step: int) -> tuple[Tensor, Tensor]:
    """Return a reference's standardised detail in the patches, and its weight, each (batch, patch, y, x)."""
    values, weight = (
        torch.cat(part, 1) for part in zip(*(read_with_weight(reference, w) for w in patches), strict=True)
    )
    values = block_mean((values - weighted_mean(values, weight)) * weight, step)
    weight = (block_mean(weight, step) > 0.99).to(values.dtype)
    narrow, wide = (gaussian_blur(values, sigma, weight) for sigma in _BAND)
    detail = (narrow - wide) * weight
    power, pixels = (image.sum((1, 2, 3), keepdim=True) for image in (detail.square(), weight))
    spread = (power / pixels.clamp_min(1)).sqrt().clamp_min(1e-12)
    return torch.tanh(detail / (2 * spread)), weight  # A few hot roofs or missed clouds must not decide.


def _best_shifts(detail: Tensor, weight: Tensor, others: Tensor) -> NDArray[np.float64]:
    """Return each sample's shift (batch, 2) at which a reference's detail correlates best with the others'."""
    shape, side = [-(-(size + _REACH) // 16) * 16 for size in detail.shape[-2:]], 2 * _REACH + 1

    def lagged(moving: Tensor, fixed: Tensor) -> Tensor:
        product = (torch.fft.rfft2(moving, shape) * torch.fft.rfft2(fixed, shape).conj()).sum(1)
        return torch.fft.irfft2(product, shape).roll((_REACH, _REACH), (1, 2))[:, :side, :side]

    products = to_numpy(torch.stack([lagged(detail, others), lagged(weight, others.square())], 1))
    totals = to_numpy(torch.stack([image.sum((1, 2, 3)) for image in (detail.square(), weight * (others != 0))], 1))
    return np.array([_peak(*lags, *sums) for lags, sums in zip(products, totals, strict=True)])


def _peak(shared: NDArray[np.float64], power: NDArray[np.float64], own: float, pixels: float) -> NDArray[np.float64]:
    """Return the shift with the highest correlation, or zero if none does well.

    Args:
        shared: For each lag, the sum of the products of a reference's detail and the others'.
        power: For each lag, the sum of the squares of the others' detail.
        own: The sum of the squares of the reference's detail.
        pixels: The number of pixels that both show.
    """
    correlation = shared / np.sqrt(own * power.clip(0.5 * power.max()).clip(0) + 1e-12)
    row, col = np.unravel_index(correlation.argmax(), correlation.shape)
    if {row, col} & {0, 2 * _REACH}:
        return np.zeros(2)
    lines = correlation[row - 1 : row + 2, col], correlation[row, col - 1 : col + 2]
    fractions = [(before - after) / (2 * (before - 2 * at + after) - 1e-12) for before, at, after in lines]
    peak = correlation[row, col]
    confidence = ramp(peak, *_CORRELATION) * ramp(peak * np.sqrt(pixels), *_EVIDENCE)
    return (np.array([row, col]) - _REACH + fractions) * confidence
