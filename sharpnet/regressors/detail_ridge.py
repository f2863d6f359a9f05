"""Ridge regression on local detail, with slopes that vary across the scene."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.ops.filters import GaussianWindow, block_mean
from sharpnet.ops.regression import combine, feature_scale, local_moments, ridge, solve_local, weighted_mean
from sharpnet.ops.windows import blocks, blockwise, crop, extent
from sharpnet.regressors.base import LinearTrend, Regressor, Samples, with_intercept

_POOLED_FROM = 1.5  # Slopes that vary over this many pixels or more are solved on every second one.


@dataclass(frozen=True)
class DetailMoments:
    """The sums that a ridge regression needs, for the k features and then the target."""

    mean: Tensor
    """(batch, k + 1, 1, 1): the means of the values themselves."""
    products: Tensor
    """(batch, k + 1, k + 1): the summed products of their detail, in float64."""
    count: Tensor
    """(batch,): the samples' total weight."""

    @property
    def covariance(self) -> Tensor:
        """(batch, k + 1, k + 1): the covariances of the detail."""
        return self.products / self.count.clamp_min(1e-6)[:, None, None]

    def unexplained(self, slopes: Tensor) -> Tensor:
        """Return the share (batch,) of the target's detail that ridge slopes (batch, k) leave."""
        return 1 - (slopes * self.products[:, -1, :-1]).sum(1) / self.products[:, -1, -1].clamp_min(1e-20)


class DetailRidge(Regressor):
    """Ridge regression on detail, which is an image less its local mean. So regional trends cannot bias the slopes.

    Args:
        detail: The width of the local mean in coarse pixels; 0 takes off the scene's mean alone.
        ridge: The penalty on the standardised global slopes. Features / samples is added to it.
        window: The width in coarse pixels over which slopes depart from the global ones; 0 keeps them global.
        local_ridge: The penalty on those departures, times the share of the detail that the global slopes leave.
        global_factors: (batch, k) factors on each feature's global penalty. The learned method predicts them.
        local_factors: (batch, k, 1, 1) factors on each feature's local penalty.
    """

    def __init__(
        self,
        detail: float = 0.7,
        ridge: float = 0.005,
        window: float = 2.0,
        local_ridge: float = 0.4,
        *,
        global_factors: Tensor | float = 1.0,
        local_factors: Tensor | float = 1.0,
    ) -> None:
        super().__init__()
        if not (0 <= detail <= 64 and 0 <= window <= 64 and ridge >= 0 and local_ridge > 0):
            raise SharpnetError(
                f"detail={detail}, window={window}, ridge={ridge} and local_ridge={local_ridge} do not all fit. "
                "Give widths of 0 to 64 coarse pixels, a ridge of 0 or more and a positive local_ridge."
            )
        self.detail, self.ridge, self.window, self.local_ridge = detail, ridge, window, local_ridge
        self.global_factors, self.local_factors = global_factors, local_factors

    def _details(self, values: Tensor, weight: Tensor, window: GaussianWindow) -> Tensor:
        return values - window.mean(values, weight) if self.detail else values

    def moments(self, samples: Samples) -> DetailMoments:
        """Sum the products of the samples' detail, block by block."""
        layers = (*samples.features.split(1, 1), samples.target)
        mean = torch.cat([weighted_mean(layer, samples.weight) for layer in layers], 1)
        window = GaussianWindow(self.detail, samples.metric)

        def block(inside: Window, features: Tensor, target: Tensor, weight: Tensor) -> Tensor:
            if not weight.any():
                return torch.zeros_like(mean[..., 0] * mean[..., 0].mT).double()
            details = self._details(torch.cat([features, target], 1) - mean, weight, window)
            details = crop(details, inside).flatten(2).double()
            return (details * crop(weight, inside).flatten(2)) @ details.mT

        parts = blocks(block, samples.features, samples.target, samples.weight, halo=window.radius, size=240)
        return DetailMoments(
            mean, torch.stack([part for _, part in parts]).sum(0), samples.weight.sum((1, 2, 3)).double()
        )

    def solve(self, found: DetailMoments) -> tuple[Tensor, Tensor]:
        """Return the global slopes, and the scale that standardises each feature's detail: float64 (batch, k)."""
        scale = feature_scale(found.covariance, found.mean.flatten(1))
        penalty = self.ridge + (scale > 0).sum(1).clamp_min(1) / found.count.clamp_min(1)
        return ridge(found.covariance, scale, penalty[:, None] * self.global_factors), scale

    def fit(self, samples: Samples) -> LinearTrend:
        found, dtype = self.moments(samples), samples.target.dtype
        slopes, scale = self.solve(found)
        overall = with_intercept(slopes, found.mean.flatten(1).double()).to(dtype)
        if not self.window:
            return LinearTrend(overall)
        step = 2 if self.window >= _POOLED_FROM else 1
        width = math.sqrt(self.window**2 - (step - 1) * 0.9) / step  # Pooling and interpolating widen the window.
        near, wide = GaussianWindow(self.detail, samples.metric), GaussianWindow(width, samples.metric)
        area, scale = max(2 * math.pi * width**2, 1.0), scale.to(dtype)[..., None, None]

        penalty = self.local_ridge * found.unexplained(slopes).clamp(0.1, 1).to(dtype)[:, None, None, None]
        penalty = penalty * self.local_factors

        def block(features: Tensor, target: Tensor, weight: Tensor) -> Tensor:
            if not weight.any():  # A sheared or cloudy image has many empty blocks.
                return features.new_zeros(len(features), 1 + features.shape[1], *features.shape[2:])
            details = self._details(torch.cat([features, target], 1) - found.mean, weight, near)
            left = details[:, -1:] - combine(overall[:, 1:], details[:, :-1])
            rows = local_moments(details[:, :-1] * scale, left, weight / area, lambda x: block_mean(x, step))
            rows = wide(torch.cat(rows, 1)).split([row.shape[1] for row in rows], 1)
            departures = solve_local(rows, penalty) * scale
            departures = crop(F.interpolate(departures, scale_factor=step, mode="bilinear"), extent(left))
            # A departure turns the plane about the local mean, so it changes the detail and nothing wider.
            return torch.cat([-combine(departures, features - details[:, :-1]), departures], 1)

        halo = step * (wide.radius + 1 + math.ceil(near.radius / step))
        layers = samples.features, samples.target, samples.weight
        return LinearTrend(overall, blockwise(block, *layers, halo=halo, size=192))
