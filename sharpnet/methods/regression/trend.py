"""Step 2 of a regression method: apply a fitted trend to the fine features, and measure the coarse residual."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sharpnet.features import Features
from sharpnet.methods.regression.samples import TrainingData
from sharpnet.methods.sensor.blur_noise import SensorEstimate
from sharpnet.ops.filters import GaussianWindow, gaussian_blur, gaussian_radius
from sharpnet.ops.jumps import drop_samples
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import blockwise
from sharpnet.regressors import Trend
from sharpnet.regressors.samples import FULL_COVER
from sharpnet.residuals.edges import SharpEdges
from sharpnet.scene import Scene, Tile
from sharpnet.scene.tile_cache import cached_layer

GUIDED_COVER = 0.75
"""The share of a coarse pixel that guides must cover for it to have a residual of its own."""

Span = tuple[Tensor, Tensor]
"""The lowest and the highest value of each feature, (batch, k, 1, 1) each."""


@dataclass(frozen=True)
class TrendFit:
    """A trend that was fitted to a scene, and the coarse residual that it leaves.

    The fields without a description come from `TrainingData`. The samples themselves are not kept: at a small ratio
    they would be most of the memory.
    """

    scene: Scene
    features: Features
    used: Tensor
    sensor: SensorEstimate
    mean: Tensor
    notes: list[str]
    weight: Tensor
    """(batch, 1, y, x): each coarse pixel's weight in the fit."""
    span: Span
    """The range of the features among the samples."""
    trend: Trend
    fine_trend: Callable[[Tile], Tensor]
    """Returns the trend on a tile, without the scene's mean."""
    trend_halo: int
    """How many fine pixels away ``fine_trend`` looks."""
    residual: Tensor
    """(batch, 1, y, x): the coarse image less its mean and the trend."""
    cover: Tensor
    edges: SharpEdges | None = field(default=None, kw_only=True)
    """The residual's jumps, if `set_edges_apart` has taken any out of it."""

    @property
    def anomaly(self) -> Tensor:
        """(batch, 1, y, x): the coarse image less its mean, and less the jumps that were taken out of the residual."""
        anomaly = (self.scene.coarse - self.mean) * self.scene.valid
        if self.edges is None:
            return anomaly
        guided = anomaly + (self.residual - self.edges.images[:, :1]) * self.edges.jumps
        return torch.where(self.cover < GUIDED_COVER, self.edges.smoothed(anomaly, self.scene.valid), guided)

    @property
    def sampled(self) -> Tensor:
        """(batch, 1, y, x): 1 on the coarse pixels that the fit learned from."""
        return (self.weight > 0).to(self.weight.dtype)


def apply_trend(data: TrainingData, trend: Trend, extrapolation: float | None = None) -> TrendFit:
    """Set a fitted trend up for the fine grid, and measure its residual in each coarse pixel.

    Args:
        data: The samples that the trend was fitted to.
        trend: The fitted trend.
        extrapolation: How far fine features may pass the samples' range, as a share of it. None sets no limit.
    """
    scene, features, samples, blur = data.scene, data.features, data.samples, data.sensor.blur
    span = low, high = _span(samples.features, samples.weight)

    def compute(tile: Tile) -> Tensor:
        image, present = features(tile)
        # Blurring a linear trend is the same as blurring every feature, and quicker. The steps of a tree would make
        # blurred features sharp again.
        blur_last = trend.linear or trend.stepped
        if not blur_last:
            image = gaussian_blur(image, blur, present)
        if extrapolation is not None:
            slack = extrapolation * (high - low)
            image = image.clamp(low - slack, high + slack)
        value = trend.fine(image, tile.view)
        return gaussian_blur(value, blur, present) if blur_last else value

    fine_trend: Callable[[Tile], Tensor] = compute
    halo = features.halo + gaussian_radius(blur)
    if trend.linear and extrapolation is None:
        residual = samples.target - trend.coarse(samples.features)
    else:  # The mean of the fine trend is not the trend of the mean features, so it has to be measured.
        read = cached_layer(scene, compute, (halo, halo), "Predicting")
        fine_trend, halo = lambda tile: read(tile.window), 0
        residual = scene.coarse - scene.degrade(lambda tile: (read(tile.window) + data.mean, tile.guides[1]))[0]
    return TrendFit(
        scene=scene,
        features=features,
        used=data.used,
        sensor=data.sensor,
        mean=data.mean,
        notes=data.notes,
        weight=samples.weight,
        span=span,
        trend=trend,
        fine_trend=fine_trend,
        trend_halo=halo,
        residual=weigh_by_cover(residual, scene, data.cover),
        cover=data.cover,
    )


def set_edges_apart(fit: TrendFit) -> TrendFit:
    """Take any jumps out of a fit's residual, so that kriging it does not ring. See `SharpEdges`."""
    guided = (fit.cover >= GUIDED_COVER).to(fit.cover.dtype)
    partly = (fit.cover > 0) * (fit.cover < FULL_COVER)  # Guides often have gaps along a shore.
    edges = SharpEdges.find(fit.scene, fit.mean, fit.residual, guided, torch.maximum(fit.sampled, partly))
    if edges is None:
        return fit
    residual = edges.smoothed(fit.residual, fit.scene.valid)
    return replace(fit, residual=residual, weight=drop_samples(fit.weight, edges.jumps), edges=edges)


def weigh_by_cover(residual: Tensor, scene: Scene, cover: Tensor) -> Tensor:
    """Blend each coarse pixel's residual with its neighbours' mean, as far as the guides fail to cover the pixel."""
    share = scene.valid * (cover / GUIDED_COVER).clamp_max(1)
    overall, window = weighted_mean(residual, share), GaussianWindow(1.0, scene.footprint.metric)

    def block(own: Tensor, share: Tensor) -> Tensor:
        return torch.lerp(window.mean(own - overall, share) + overall, own, share)

    return blockwise(block, residual, share, halo=window.radius, size=512)


def _span(means: Tensor, weight: Tensor) -> Span:
    absent, layers = weight == 0, means.split(1, 1)
    low = torch.cat([layer.masked_fill(absent, torch.inf).amin((2, 3), keepdim=True) for layer in layers], 1)
    high = torch.cat([layer.masked_fill(absent, -torch.inf).amax((2, 3), keepdim=True) for layer in layers], 1)
    return low.nan_to_num(posinf=0), high.nan_to_num(neginf=0)
