"""How rough the coarse sensor is, judged by how it shows the references' pattern."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.methods.sensor.scene_sample import ramp, to_numpy
from sharpnet.methods.temporal.weights import CoarseDetail
from sharpnet.ops.filters import GaussianWindow, differences, filter_separable, masked_mean
from sharpnet.ops.translation import translate

USUAL_WIDTH = 0.5
"""The Gaussian blur of a scanner such as MODIS, in its own pixels."""

_WIDTHS = np.array([0.0, 0.33, 0.4, 0.5, 0.6, 0.75])
_WIDTH_GAIN, _SHIFT_GAIN = 0.85, 0.75  # Both come out too large when they are measured on coarse means.
_SHIFT_SPREAD, _MOST_SHIFT = 0.25, 1.0  # In coarse pixels.
_DETAIL = 0.8  # In coarse pixels.
_MOST_CELLS = 600  # Detail is far from Gaussian, so more coarse pixels than this add little certainty.
# Each pair is a ramp from no effect to the full one, so that a series does not jump between regimes.
_WIDE = (0.43, 0.53)  # Heat that spreads further on one day than on another gives up to about this much.
_EVIDENCE = (0.0, 4.0)  # Twice the log of the likelihood ratio of a blurred sensor and a sharp one.
_CORRELATED = (0.15, 0.3)
_STRONGER = (0.5, 1.0)  # The references' coarse detail over the image's. A sensor that smears it shows less.
_ALIKE = (0.25, 0.5)
_NOISIER = (1.3, 1.5)  # The image's share of chequered detail, over the references'. White noise has about 1.7.
_DECLARED, _CHEQUERED = (0.22, 0.32), (0.5, 0.9)  # A stated blur, and the share of noise that then shows in a residual.
_SMOOTHER = (0.08, 0.16)  # How far the image's share of finest detail falls short of the references'.


@dataclass(frozen=True)
class Roughness:
    """What a day's image shows of its sensor. The default is a sharp, clean one."""

    level: float = 0.0
    """From 0 for a sharp, clean sensor to 1 for a wide, noisy one."""
    width: float = 0.0
    """The Gaussian blur beyond the declared footprint, in coarse pixels."""
    shift: tuple[float, float] = (0.0, 0.0)
    """How many coarse rows and columns further on the ground of each coarse pixel lies."""
    doubt: float = 0.0
    """1 where the image does not show the references' pattern and its sensor is to blame, else less."""

    def seen(self, layers: Tensor, weight: Tensor, metric: NDArray[np.float64]) -> Tensor:
        """Return coarse means (1, channel, y, x) much as this sensor would show them. ``weight`` marks the known."""
        if self.width:
            layers = masked_mean(GaussianWindow(self.width, metric), layers, weight)
        return translate(layers, None, np.array([self.shift]))[0]


@torch.no_grad()
def estimate_roughness(
    day: CoarseDetail, pattern: Tensor, known: Tensor, alike: float, blind: float, declared: float | None = None
) -> Roughness:
    """Estimate the sensor's blur and shift, as those with which a pattern fits the day's image best.

    Args:
        day: The coarse image.
        pattern: (1, 1, y, x), the coarse means of the references' pattern, in the image's unit.
        known: (1, 1, y, x), the share of each coarse pixel in which that is known.
        alike: How alike the day and the references should be. See `similarity`.
        blind: From 0 to 1, how surely the sensor missed the pattern on the references' own dates.
        declared: The width of the sensor's blur, if it was stated. The pattern's means then have it already.
    """
    day = replace(day, width=_DETAIL)
    widths = _WIDTHS if declared is None else _WIDTHS[:1]
    cells, target, fits = min(float(day.weight.sum()), _MOST_CELLS), day.of(day.image), []
    for width in widths:
        blurred = Roughness(width=width).seen(pattern, known, day.metric)
        fits.append(_fit_shift(day.of(torch.cat([blurred, *differences(blurred, None)], 1)), target, cells))
    explained, shifts = (np.array(part) for part in zip(*fits, strict=True))
    scores = -cells * np.log1p(-explained.clip(0, 1 - 1e-6))
    odds = np.exp((scores - scores.max()) / 2)
    found, shift = np.average(widths, weights=odds), _SHIFT_GAIN * np.average(shifts, 0, odds)

    # There are three signs: where the pattern fits, where it does not though it should, and noise in either case.
    if declared is None:
        width = (USUAL_WIDTH + _WIDTH_GAIN * max(found, USUAL_WIDTH)) / 2
        wide = _ramp(found, _WIDE) * _ramp(scores.max() - scores[0], _EVIDENCE)
        smooth = _ramp(1 - _finest_share(day, day.image) / _finest_share(day, pattern), _SMOOTHER)
        noisy = _ramp(_chequered_share(day, day.image) / max(_chequered_share(day, pattern), 1), _NOISIER)
    else:
        own = day.of(pattern)
        residual = day.image - pattern * (own * target).sum() / own.square().sum().clamp_min(1e-20)
        width, smooth = 0.0, _ramp(declared, _DECLARED)
        wide = noisy = smooth * _ramp(_chequered_share(day, residual), _CHEQUERED)
    correlated = _ramp(math.sqrt(max(explained.max(), 0)), _CORRELATED)
    stronger = _ramp(math.sqrt(float(day.power(day.of(pattern)) / day.power(target))), _STRONGER)
    doubt = (1 - correlated) * max(smooth * stronger * _ramp(alike, _ALIKE), blind)
    level = round(correlated * wide + max(doubt, (1 - correlated) * noisy), 2)
    rows, cols = (np.round(shift * level * correlated, 2) + 0.0).tolist()
    return Roughness(level, round(float(width) * level, 2), (rows, cols), round(doubt, 2))


def noise_variance(residual: Tensor, weight: Tensor) -> Tensor:
    """Estimate the variance of the sensor's noise from a residual's chequerboard part, which no blurred scene has."""
    inner = (filter_separable(weight, np.ones((1, 3))) > 8.5).to(weight.dtype)
    chequered = filter_separable(residual, np.array([[1.0, -2.0, 1.0]])) / 6
    return (chequered.square() * inner).sum() / inner.sum().clamp_min(1)


def _fit_shift(layers: Tensor, target: Tensor, cells: float) -> tuple[float, NDArray[np.float64]]:
    """Fit a pattern and its two gradients to a target. Return the share that they explain, and the implied shift."""
    values = torch.cat([layers, target], 1)[0].flatten(1).double()
    sums = to_numpy(values @ values.T)
    if not (sums[0, 3] and sums[0, 0]):
        return 0.0, np.zeros(2)
    slope, left = sums[0, 3] / sums[0, 0], max(sums[3, 3] - sums[0, 3] ** 2 / sums[0, 0], 1e-9 * sums[3, 3])
    penalty = left / max(cells, 1) / (slope * _SHIFT_SPREAD) ** 2
    found = np.linalg.solve(sums[:3, :3] + np.diag([0, penalty, penalty]), sums[:3, 3])
    shift = found[1:] / slope / max(found[0] / slope, 0.5)
    return found @ sums[:3, 3] / sums[3, 3], shift.clip(-_MOST_SHIFT, _MOST_SHIFT)


def _finest_share(day: CoarseDetail, image: Tensor) -> float:
    """Return the strength of an image's detail between neighbours, over that of its broader detail."""
    finest, broad = (day.power(replace(day, width=width).of(image)) for width in (0.5, 1.5))
    return math.sqrt(float(finest / broad))


def _chequered_share(day: CoarseDetail, image: Tensor) -> float:
    """Return the variance of an image's chequerboard part, over that of all its detail."""
    return float(noise_variance(image, day.weight) / day.power(day.of(image)))


def _ramp(value: float, ends: tuple[float, float]) -> float:
    return float(ramp(np.array(value), *ends))
