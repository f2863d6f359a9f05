"""Weighted least squares, for a whole image or in a window around every pixel."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sharpnet.ops.filters import TINY
from sharpnet.ops.windows import crop, extent


def weighted_mean(image: Tensor, weight: Tensor) -> Tensor:
    """Return the weighted mean (batch, channel, 1, 1) of a (batch, channel, y, x) image."""
    return (image * weight).sum((-2, -1), keepdim=True) / weight.sum((-2, -1), keepdim=True).clamp_min(TINY)


def masked_median(image: Tensor, weight: Tensor) -> Tensor:
    """Return the median (batch, 1, 1, 1) of each sample's pixels that have weight, or 0 if none has."""
    median = image.detach().masked_fill(weight == 0, torch.nan).flatten(1).nanmedian(1).values
    return median.nan_to_num()[:, None, None, None]


def moments(features: Tensor, target: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the weighted means and covariances of the features and the target together.

    Args:
        features: (batch, k, y, x).
        target: (batch, 1, y, x).
        weight: (batch, 1, y, x).

    Returns:
        The means (batch, k + 1) and the covariances (batch, k + 1, k + 1) in float64, with the target last.
    """
    total = weight.double().sum((1, 2, 3)).clamp_min(TINY)[:, None, None]
    sums: Tensor | float = 0.0
    products: Tensor | float = 0.0
    for window in extent(target).tiles(256):
        values = torch.cat([crop(features, window), crop(target, window)], 1).flatten(2).double()
        weighted = values * crop(weight, window).flatten(2)
        sums, products = sums + weighted.sum(2, keepdim=True), products + weighted @ values.mT
    mean = sums / total
    return mean[..., 0], products / total - mean @ mean.mT


def inverse_spread(variance: Tensor, mean: Tensor) -> Tensor:
    """Return 1 / standard deviation, or 0 for a variable that is constant but for rounding, to drop it from a fit."""
    varies = variance > 1e-11 * mean.square() + 1e-24
    return variance.clamp_min(1e-24).rsqrt() * varies


def feature_scale(covariance: Tensor, mean: Tensor) -> Tensor:
    """Return the features' `inverse_spread` (batch, k), from the covariances and means that `moments` gives."""
    return inverse_spread(covariance.diagonal(dim1=1, dim2=2)[:, :-1], mean[:, :-1])


def ridge(covariance: Tensor, scale: Tensor, penalty: Tensor | float) -> Tensor:
    """Solve a ridge regression.

    Args:
        covariance: (batch, k + 1, k + 1), as from `moments`.
        scale: (batch, k), the factors that standardise the features, as from `feature_scale`.
        penalty: The penalty on the standardised slopes, as a number or (batch, k).

    Returns:
        The slopes (batch, k), in the features' own units.
    """
    system = covariance[:, :-1, :-1] * scale[:, :, None] * scale[:, None]
    system = system + torch.diag_embed(torch.zeros_like(scale) + penalty)
    return torch.linalg.solve_ex(system, covariance[:, :-1, -1] * scale)[0] * scale


def combine(slopes: Tensor, features: Tensor) -> Tensor:
    """Return the sum over channels of ``slopes * features``, (batch, 1, y, x), without holding the products."""
    total = slopes[:, :1] * features[:, :1]
    for channel in range(1, features.shape[1]):
        total.addcmul_(slopes[:, channel : channel + 1], features[:, channel : channel + 1])
    return total


def local_moments(features: Tensor, target: Tensor, weight: Tensor, window: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """Build the normal equations of a regression in a moving window around every pixel.

    Args:
        features: (batch, k, y, x).
        target: (batch, 1, y, x).
        weight: (batch, 1, y, x).
        window: Sums an image around each pixel.

    Returns:
        The k rows of the upper triangle. Row i holds feature i's products with the features from i on, and the target.
    """
    values = torch.cat([features, target], 1)
    weighted = features * weight
    return [window(weighted[:, i : i + 1] * values[:, i:]) for i in range(features.shape[1])]


def solve_local(rows: Sequence[Tensor], penalty: Tensor | float = 0.0, right: Tensor | None = None) -> Tensor:
    """Solve the equations from `local_moments` for slopes (batch, k, y, x), with ``penalty`` on their diagonal.

    Elimination runs on whole image planes, which for a few unknowns is several times faster than a batched LAPACK
    call. ``right`` (batch, k, y, x) is a second right-hand side, whose solution follows the first along the channels.
    """
    count = len(rows)
    rows = list(rows) if right is None else [torch.cat([row, right[:, i : i + 1]], 1) for i, row in enumerate(rows)]
    reduced = []
    for i in range(count):
        extra = penalty[:, i : i + 1] if isinstance(penalty, Tensor) and penalty.shape[1] > 1 else penalty
        rest = rows[i][:, 1:]
        reduced.append(rest / (rows[i][:, :1] + extra).clamp_min(TINY))
        for j in range(count - i - 1):
            rows[i + 1 + j] = torch.addcmul(rows[i + 1 + j], rest[:, j : j + 1], reduced[i][:, j:], value=-1)
    solved: list[Tensor] = []
    for row in reversed(reduced):
        value = row[:, len(solved) :]
        for j, known in enumerate(solved):
            value = torch.addcmul(value, row[:, j : j + 1], known, value=-1)
        solved.insert(0, value)
    return torch.stack(solved, 2).flatten(1, 2)


def screen_collinear(covariance: Tensor, scale: Tensor, most: Tensor, limit: float | None = None) -> Tensor:
    """Choose features greedily, starting with those that correlate best with the target.

    Args:
        covariance: (batch, k + 1, k + 1), as from `moments`.
        scale: (batch, k), as from `feature_scale`.
        most: (batch,), the most features to keep.
        limit: A feature that correlates above this with a kept one is left out. None sets no limit.

    Returns:
        (batch, k), True for the features to keep.
    """
    between = (covariance[:, :-1, :-1] * scale[:, :, None] * scale[:, None]).abs()
    merit = (covariance[:, :-1, -1] * scale).abs()
    # Rounded, so that among copies of one variable the first wins on every device.
    merit = (merit / merit.amax(1, keepdim=True).clamp_min(TINY)).mul(1e4).round()
    order = merit.argsort(dim=1, descending=True, stable=True)
    kept = torch.zeros_like(scale, dtype=torch.bool)
    samples = torch.arange(len(scale), device=scale.device)
    for candidate in order.unbind(1):
        clash = ((between[samples, candidate] > (limit or torch.inf)) & kept).any(1)
        kept[samples, candidate] = ~clash & (scale[samples, candidate] > 0) & (kept.sum(1) < most)
    return kept


def robust_weights(residual: Tensor, weight: Tensor, tuning: float = 4.685) -> Tensor:
    """Return Tukey's biweight of residuals (batch, 1, y, x), whose scale is their median absolute size."""
    size = residual.detach().abs().masked_fill(weight <= 0, torch.nan).flatten(1)
    scale = (1.4826 * size.nanmedian(1).values).nan_to_num(1.0).clamp_min(1e-6)[:, None, None, None]
    return (1 - (residual.detach() / (tuning * scale)).square()).clamp_min(0).square()
