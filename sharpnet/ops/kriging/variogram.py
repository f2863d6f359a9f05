"""Variograms: measured on coarse pixels, and deconvolved to the fine pixels that they average."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.ops.filters import TINY, like
from sharpnet.ops.windows import crop, extent

MODELS = ("exponential", "spherical", "matern")

MAX_LAG = 4
LAGS = [(y, x) for y in range(MAX_LAG + 1) for x in range(-MAX_LAG, MAX_LAG + 1) if (y, x) > (0, 0)]
"""The (row, column) lags that a variogram is fitted at, in coarse pixels."""
MAX_ANCHORS = 60_000
"""The most pixels that the pairs of a measured variogram start from."""

_RANGES = np.geomspace(0.125, 64, 28)


@dataclass(frozen=True)
class Variogram:
    """A point variogram with no nugget. ``sill`` and ``range`` are float64 (batch,), the range in coarse pixels."""

    model: str
    sill: Tensor
    range: Tensor

    def shape(self, distance: Tensor) -> Tensor:
        """Return the semivariance (batch, y, x) at distances (y, x), for a sill of 1."""
        lag = distance / self.range[:, None, None]
        if self.model == "exponential":
            return -torch.expm1(-lag)
        if self.model == "matern":  # Smoothness 3/2
            return -torch.expm1(-lag) - lag * torch.exp(-lag)
        lag = lag.clamp_max(1)
        return 1.5 * lag - 0.5 * lag**3


@dataclass(frozen=True)
class Support:
    """A coarse pixel, as weights on a lattice of ``steps`` x ``steps`` points in each pixel.

    ``taps`` are the weights along one axis, centred on the pixel; they reach past it under a point spread function.
    ``metric`` (2, 2) turns a (row, column) step between coarse pixels into a vector east and north.
    """

    steps: int
    taps: NDArray[np.float64]
    metric: NDArray[np.float64]

    def between_cells(self, variogram: Variogram, reach: int) -> Tensor:
        """Return the mean unit semivariance (batch, 2 reach + 1, 2 reach + 1) between pixels at each lag."""
        starts = np.arange(-reach, reach + 1) * self.steps - (len(self.taps) - 1)
        return self._average(variogram, np.convolve(self.taps, self.taps), starts)

    def points_to_cells(self, variogram: Variogram, reach: int) -> Tensor:
        """Return the mean unit semivariance (batch, pixels, points) from nearby pixels to one pixel's points."""
        cells, points = np.ogrid[-reach : reach + 1, : self.steps]
        starts = cells * self.steps - points - (len(self.taps) - self.steps) // 2
        size = 2 * reach + 1
        table = self._average(variogram, self.taps, starts.ravel()).reshape(-1, size, self.steps, size, self.steps)
        return table.transpose(2, 3).reshape(-1, size**2, self.steps**2)

    def _average(self, variogram: Variogram, taps: NDArray[np.float64], starts: NDArray[np.int_]) -> Tensor:
        lags = np.arange(starts.min(), starts.max() + len(taps))
        matrix = np.zeros((len(starts), len(lags)))
        np.put_along_axis(matrix, (starts - lags[0])[:, None] + np.arange(len(taps)), taps, axis=1)
        rows, cols = lags[:, None] / self.steps, lags / self.steps
        distance = np.hypot(*(down * rows + right * cols for down, right in self.metric))
        weights = like(matrix, variogram.range)
        return weights @ variogram.shape(like(distance, variogram.range)) @ weights.T


def semivariance(image: Tensor, valid: Tensor, lags: list[tuple[int, int]]) -> tuple[Tensor, Tensor]:
    """Measure an image's semivariance, which is half the mean squared difference between pixels at some lag.

    In a large image the pairs start from a regular subset of the pixels.

    Args:
        image: (batch, 1, y, x).
        valid: (batch, 1, y, x), each pixel's weight.
        lags: (row, column) steps, with no negative row.

    Returns:
        The semivariances and the counts of pairs, both float64 (batch, lags).
    """
    image, whole = image.detach(), extent(image)
    stride = math.ceil(math.sqrt(math.prod(whole.shape) / MAX_ANCHORS))
    sums, counts = [], []
    for down, right in lags:
        first = whole.clip(whole._replace(bottom=whole.bottom - down, left=-right, right=whole.right - right))
        second = Window(first.top + down, first.left + right, first.bottom + down, first.right + right)
        a, b, a_valid, b_valid = (
            crop(layer, window)[..., ::stride, ::stride] for layer in (image, valid) for window in (first, second)
        )
        pairs = a_valid * b_valid
        sums.append(((a - b).square() * pairs).sum((1, 2, 3)))
        counts.append(pairs.sum((1, 2, 3)))
    count = torch.stack(counts, 1).double()
    return torch.stack(sums, 1).double() / (2 * count).clamp_min(TINY), count


def fit_variogram(image: Tensor, valid: Tensor, support: Support, model: str) -> Variogram:
    """Fit the point variogram that, averaged over the support, best matches that of ``image`` (batch, 1, y, x).

    Each candidate range has its best sill in closed form. A constant image, or one with no pairs, gets a sill of 0.
    """
    measured, count = semivariance(image, valid, LAGS)
    ranges = like(_RANGES, measured)
    table = support.between_cells(Variogram(model, torch.ones_like(ranges), ranges), MAX_LAG)
    rows, cols = (np.array(LAGS).T + MAX_LAG).tolist()
    expected = table[:, rows, cols] - table[:, MAX_LAG, MAX_LAG, None]
    # Short lags decide the kriging weights, and relative errors keep the long ones from taking over.
    nearness = like(1 / np.square(np.array(LAGS) @ support.metric.T).sum(1), measured)
    weight = (count * nearness)[:, None] / expected.square()
    sills = (weight * expected * measured[:, None]).sum(2) / (weight * expected.square()).sum(2).clamp_min(TINY)
    relative = measured[:, None] / (sills[..., None] * expected).clamp_min(1e-30) - 1
    best = ((count * nearness)[:, None] * relative.square()).sum(2).argmin(1)
    sill = sills.gather(1, best[:, None])[:, 0]
    return Variogram(model, sill, torch.where(sill > 0, ranges[best], 1.0))
