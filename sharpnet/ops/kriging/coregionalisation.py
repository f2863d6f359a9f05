"""Direct and cross variograms of several variables, deconvolved under a linear model of coregionalisation."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sharpnet.ops.filters import TINY, like
from sharpnet.ops.kriging.variogram import LAGS, MAX_ANCHORS, MAX_LAG, Support, Variogram
from sharpnet.ops.regression import inverse_spread

_SHORT, _LONG = (0.125, 0.25, 0.5, 1.0, 2.0), (4.0, 8.0, 32.0)
_ROUNDS = 20


@dataclass(frozen=True)
class Coregionalisation:
    """The point variograms of n variables: a short and a long structure, each times a matrix of sills.

    The matrices are positive semidefinite, so no combination of the variables has a negative variance.
    """

    model: str
    sills: Tensor
    """(batch, 2, n, n): the sills of the short and the long structure, in float64."""
    ranges: Tensor
    """(batch, 2): the two structures' ranges, in coarse pixels."""

    def shapes(self, distance: Tensor) -> Tensor:
        """Return each structure's semivariance (batch, 2, y, x) at distances (y, x), for a sill of 1."""
        ranges = self.ranges.flatten()
        return Variogram(self.model, torch.ones_like(ranges), ranges).shape(distance).unflatten(0, (-1, 2))


def cross_semivariance(images: Tensor, valid: Tensor, lags: list[tuple[int, int]]) -> tuple[Tensor, Tensor]:
    """Measure the direct and cross semivariances (batch, lags, n, n) of n channels, and count the pairs (batch, lags).

    In a large image the pairs start from a regular subset of the pixels.
    """
    height, width = images.shape[-2:]
    stride = math.ceil(math.sqrt(height * width / MAX_ANCHORS))
    padded = [torch.nn.functional.pad(layer.detach(), [MAX_LAG] * 4) for layer in (images, valid)]

    def shifted(down: int, right: int) -> list[Tensor]:
        top, left = MAX_LAG + down, MAX_LAG + right
        return [layer[..., top : top + height : stride, left : left + width : stride].flatten(2) for layer in padded]

    (first, first_valid), sums, counts = shifted(0, 0), [], []
    for lag in lags:
        second, second_valid = shifted(*lag)
        steps, pairs = (second - first).double(), (first_valid * second_valid).double()
        sums.append((steps * pairs) @ steps.mT)
        counts.append(pairs.sum((1, 2)))
    count = torch.stack(counts, 1)
    return torch.stack(sums, 1) / (2 * count).clamp_min(TINY)[..., None, None], count


def fit_coregionalisation(images: Tensor, valid: Tensor, support: Support, model: str) -> Coregionalisation:
    """Fit the point model that, averaged over the support, best matches the variograms of ``images`` (batch, n, y, x).

    Every pair of candidate ranges gets its sills by the algorithm of Goulard and Voltz 1992, and the best pair wins.
    """
    measured, count = cross_semivariance(images, valid, LAGS)
    ranges = like(np.array([(short, long) for short in _SHORT for long in _LONG]), measured)
    table = support.between_cells(Variogram(model, torch.ones_like(ranges.flatten()), ranges.flatten()), MAX_LAG)
    rows, cols = (np.array(LAGS).T + MAX_LAG).tolist()
    expected = (table[:, rows, cols] - table[:, MAX_LAG, MAX_LAG, None]).unflatten(0, (-1, 2))

    # Errors are measured on uncorrelated combinations of the variables, so that near copies do not count many times.
    weight = count * like(1 / np.square(np.array(LAGS) @ support.metric.T).sum(1), measured)
    whiten, restore = _whitening(torch.einsum("bl,blij->bij", weight / weight.sum(1, True).clamp_min(TINY), measured))
    measured = whiten[:, None] @ measured @ whiten[:, None].mT
    weight = weight / measured.diagonal(dim1=2, dim2=3).sum(2).clamp_min(1e-2).square()

    normal = torch.einsum("bl,csl,ctl->bcst", weight, expected, expected)
    normal = normal + torch.diag_embed(1e-9 * normal.diagonal(dim1=2, dim2=3) + 1e-30)
    right = torch.einsum("bl,csl,blij->bcsij", weight, expected, measured)
    short, long = torch.linalg.solve_ex(normal, right.flatten(3))[0].view_as(right).unbind(2)
    normal, long = normal[..., None, None], _semidefinite(long)
    for _ in range(_ROUNDS):
        short = _semidefinite((right[:, :, 0] - normal[:, :, 0, 1] * long) / normal[:, :, 0, 0])
        long = _semidefinite((right[:, :, 1] - normal[:, :, 0, 1] * short) / normal[:, :, 1, 1])
    sills = torch.stack([short, long], 2)

    misfit = (torch.einsum("csl,bcsij->bclij", expected, sills) - measured[:, None]).square().sum((3, 4))
    best = (misfit * weight[:, None]).sum(2).argmin(1)
    chosen = sills[torch.arange(len(best), device=best.device), best]
    return Coregionalisation(model, restore[:, None] @ chosen @ restore[:, None].mT, ranges[best])


def _whitening(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return a matrix that nearly decorrelates and standardises the variables, and its inverse. Constants give 0."""
    variance = covariance.diagonal(dim1=1, dim2=2)
    scale = inverse_spread(variance, torch.zeros_like(variance))
    values, vectors = torch.linalg.eigh(covariance * scale[:, None] * scale[..., None])
    roots = (values.clamp_min(0) + 1e-3).sqrt()
    return (vectors / roots[:, None]).mT * scale[:, None], vectors * roots[:, None] * (variance * scale)[..., None]


def _semidefinite(matrix: Tensor) -> Tensor:
    """Return the nearest positive semidefinite matrix."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(0)[..., None, :]) @ vectors.mT
