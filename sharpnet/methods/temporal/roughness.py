"""How rough the coarse sensor is, judged by how it shows the references' pattern."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.methods.sensor.scene_sample import ramp, to_numpy
from sharpnet.methods.temporal.weights import CoarseDetail
from sharpnet.ops.filters import GaussianWindow, differences, filter_separable, masked_mean, per_sample
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.translation import translate

Numbers = NDArray[np.float64]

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
    """What each sample's image shows of its sensor. Zeros stand for a sharp, clean one."""

    level: Numbers
    """(batch,): from 0 for a sharp, clean sensor to 1 for a wide, noisy one."""
    width: Numbers
    """(batch,): the Gaussian blur beyond the declared footprint, in coarse pixels."""
    shift: Numbers
    """(batch, 2): how many coarse rows and columns further on the ground of each coarse pixel lies."""
    doubt: Numbers
    """(batch,): 1 where the image does not show the references' pattern and its sensor is to blame, else less."""

    def seen(self, layers: Tensor, weight: Tensor, metric: Numbers) -> Tensor:
        """Return coarse means (batch, channel, y, x) much as the sensor would show them. ``weight`` marks the known."""
        if self.width.any():
            blurred = masked_mean(GaussianWindow(self.width.tolist(), metric), layers, weight)
            layers = torch.where(per_sample(self.width, layers) > 0, blurred, layers)
        return translate(layers, None, self.shift)[0]


@torch.no_grad()
def estimate_roughness(
    day: CoarseDetail, pattern: Tensor, known: Tensor, alike: Numbers, blind: Numbers, declared: float | None = None
) -> Roughness:
    """Estimate the sensor's blur and shift, as those with which a pattern fits the day's image best.

    Args:
        day: The coarse image.
        pattern: (batch, 1, y, x), the coarse means of the references' pattern, in the image's unit.
        known: (batch, 1, y, x), the share of each coarse pixel in which that is known.
        alike: (batch,), how alike the day and the references should be. See `similarity`.
        blind: (batch,), from 0 to 1, how surely the sensor missed the pattern on the references' own dates.
        declared: The width of the sensor's blur, if it was stated. The pattern's means then have it already.
    """
    day = replace(day, width=_DETAIL)
    widths = _WIDTHS if declared is None else _WIDTHS[:1]
    cells, target = to_numpy(day.weight.sum((1, 2, 3))).clip(max=_MOST_CELLS), day.of(day.image)
    fits = []
    for width in widths:
        blurred = masked_mean(GaussianWindow(width, day.metric), pattern, known) if width else pattern
        values = (
            torch.cat([day.of(torch.cat([blurred, *differences(blurred, None)], 1)), target], 1).flatten(2).double()
        )
        fits.append([_fit_shift(*each) for each in zip(to_numpy(values @ values.mT), cells, strict=True)])
    explained, shifts = np.array(fits)[..., 0], np.array(fits)[..., 1:]  # By width, and then by sample.
    scores = -cells * np.log1p(-explained.clip(0, 1 - 1e-6))
    odds = np.exp((scores - scores.max(0)) / 2)
    odds /= odds.sum(0)
    found, shift = widths @ odds, _SHIFT_GAIN * (shifts * odds[..., None]).sum(0)

    # There are three signs: where the pattern fits, where it does not though it should, and noise in either case.
    own = day.of(pattern)
    if declared is None:
        extra = (USUAL_WIDTH + _WIDTH_GAIN * found.clip(USUAL_WIDTH)) / 2
        wide = ramp(found, *_WIDE) * ramp(scores.max(0) - scores[0], *_EVIDENCE)
        smooth = ramp(1 - _finest_share(day, day.image) / _finest_share(day, pattern), *_SMOOTHER)
        noisy = ramp(_chequered_share(day, day.image) / _chequered_share(day, pattern).clip(1), *_NOISIER)
    else:
        shared, power = ((own * image).sum((2, 3), keepdim=True) for image in (target, own))
        residual = day.image - pattern * shared / power.clamp_min(1e-20)
        extra, smooth = np.zeros_like(found), ramp(np.array(declared), *_DECLARED)
        wide = noisy = smooth * ramp(_chequered_share(day, residual), *_CHEQUERED)
    correlated = ramp(np.sqrt(explained.max(0).clip(0)), *_CORRELATED)
    stronger = ramp(np.sqrt(to_numpy((day.power(own) / day.power(target)).flatten())), *_STRONGER)
    doubt = (1 - correlated) * np.maximum(smooth * stronger * ramp(alike, *_ALIKE), blind)
    level = (correlated * wide + np.maximum(doubt, (1 - correlated) * noisy)).round(2)
    shift = (shift * (level * correlated)[:, None]).round(2) + 0.0
    return Roughness(level, (extra * level).round(2), shift, doubt.round(2))


def noise_variance(residual: Tensor, weight: Tensor) -> Tensor:
    """Estimate the variance of the sensor's noise from a residual's chequerboard part, which no blurred scene has."""
    inner = (filter_separable(weight, np.ones((1, 3))) > 8.5).to(weight.dtype)
    chequered = filter_separable(residual, np.array([[1.0, -2.0, 1.0]])) / 6
    return weighted_mean(chequered.square(), inner)


def _fit_shift(sums: Numbers, cells: float) -> Numbers:
    """Fit a pattern and its two gradients to a target, given the sums (4, 4) of their products over some ``cells``.

    Returns:
        The share of the target that they explain, and then the rows and columns of the implied shift.
    """
    if not (sums[0, 3] and sums[0, 0]):
        return np.zeros(3)
    slope, left = sums[0, 3] / sums[0, 0], max(sums[3, 3] - sums[0, 3] ** 2 / sums[0, 0], 1e-9 * sums[3, 3])
    penalty = left / max(cells, 1) / (slope * _SHIFT_SPREAD) ** 2
    found = np.linalg.solve(sums[:3, :3] + np.diag([0, penalty, penalty]), sums[:3, 3])
    shift = found[1:] / slope / max(found[0] / slope, 0.5)
    return np.append(found @ sums[:3, 3] / sums[3, 3], shift.clip(-_MOST_SHIFT, _MOST_SHIFT))


def _finest_share(day: CoarseDetail, image: Tensor) -> Numbers:
    """Return the strength (batch,) of an image's detail between neighbours, over that of its broader detail."""
    finest, broad = (day.power(replace(day, width=width).of(image)) for width in (0.5, 1.5))
    return np.sqrt(to_numpy((finest / broad).flatten()))


def _chequered_share(day: CoarseDetail, image: Tensor) -> Numbers:
    """Return the variance (batch,) of an image's chequerboard part, over that of all its detail."""
    return to_numpy((noise_variance(image, day.weight) / day.power(day.of(image))).flatten())
