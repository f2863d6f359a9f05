"""The first stage of the learned method: a local-ridge fit, and network inputs that mean the same in every scene."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sharpnet.methods.learned.networks.guided import SLOTS
from sharpnet.methods.regression.local_ridge import LocalRidge
from sharpnet.methods.regression.state import RegressionState
from sharpnet.ops.filters import GaussianWindow, gaussian_blur, gaussian_radius, like, per_sample
from sharpnet.ops.kriging.variogram import semivariance
from sharpnet.ops.regression import inverse_spread, moments, weighted_mean
from sharpnet.ops.windows import blockwise, crop
from sharpnet.regressors.base import LinearTrend
from sharpnet.scene import Scene, Tile

_INDEX_SPREAD = 0.3
_INDEX_CENTRES = {"ndvi": 0.4, "ndwi": -0.4, "ndmi": 0.1}  # Indices mean the same everywhere, so they keep their level.
_OUTLYING = 6.0
_DETAIL_WIDTH = 0.8


@dataclass(frozen=True)
class FirstFitInputs:
    """The local-ridge fit and the network inputs made from it. Training caches it, since it uses no weights."""

    ridge: RegressionState
    """The local-ridge fit, without conservation."""
    encoder_inputs: Callable[[Tile], Tensor]
    """Returns the encoder's channels on a tile: two combinations of the guides, the named guides, and their mask."""
    inputs_and_result: Callable[[Tile], tuple[Tensor, Tensor]]
    """Returns the encoder's inputs on a tile, and some channels of the fit's own. These are the kriged anomaly, what
    the fit adds to it, the kriged detail and, for a noisy sensor, the kriged ``broad`` detail."""
    anomaly: Tensor
    """The coarse image less its mean."""
    details: Tensor
    """(batch, 2, y, x): the anomaly and the local-ridge residual, less their local means."""
    broad: Tensor
    """(batch, 1, y, x): for a noisy sensor, the denoised anomaly less a wide local mean. Otherwise zero."""
    scale: Tensor
    """(batch, 1, 1, 1): the root mean square of the anomaly's detail. The networks work in this unit."""
    facts: Tensor
    """(batch, FACTS): numbers that describe the whole scene, such as its ratio, noise and blur."""
    held: bool = False
    """Whether the fine layers are held in memory. Those that the networks derive from them are then held too."""

    @classmethod
    def fit(cls, method: LocalRidge, scene: Scene) -> "FirstFitInputs":
        """Fit local ridge to a scene, all but its conservation step, and derive the networks' inputs from it."""
        data = method.collect(scene)
        statistics = moments(data.samples.features, data.samples.target, data.samples.weight)
        trend = method.fit_trend(data)
        del data  # At a small ratio the samples are most of the memory.
        ridge = method.fit_residual(trend)
        scene, sensor = ridge.scene, ridge.sensor
        anomaly = ridge.anomaly
        details = detail_of(torch.cat([anomaly, ridge.residual], 1), scene)
        scale = rms_of(details[:, :1], scene.valid, ridge.mean)
        matrix, offset = _projection(ridge, *statistics)

        broad = torch.zeros_like(anomaly)
        if sensor.noisy:
            broad = detail_of(ridge.denoised[:, 1:], scene, 3.0) * per_sample(sensor.noise, anomaly)
        residual, smooth = ridge.denoised.split(1, 1)
        coarse = torch.cat([smooth, residual - smooth, details[:, :1], *([broad] if sensor.noisy else [])], 1)

        def inputs(tile: Tile) -> Tensor:
            return _project(*ridge.features(tile), matrix, offset)

        def inputs_and_result(tile: Tile) -> tuple[Tensor, Tensor]:
            assert ridge.spread is not None
            image, present = ridge.features(tile)
            result = ridge.spread(coarse, tile)
            result[:, 1:2] += gaussian_blur(ridge.trend.fine(image, tile.view), sensor.blur, present)
            return _project(image, present, matrix, offset), result

        facts = _facts(ridge, anomaly, details, scale)
        return cls(ridge, inputs, inputs_and_result, anomaly, details, broad, scale, facts)

    @property
    def halo(self) -> int:
        """How many fine pixels away the inputs and the trend look."""
        return self.ridge.features.halo + gaussian_radius(self.ridge.sensor.blur)

    def precomputed(self) -> "FirstFitInputs":
        """Return a copy whose fine layers are held in memory, for a small scene that is used many times."""
        if self.held:
            return self
        inputs, result = self.inputs_and_result(self.ridge.scene.tile(self.ridge.scene.footprint.fine))
        return replace(
            self,
            encoder_inputs=lambda tile: crop(inputs, tile.window),
            inputs_and_result=lambda tile: (crop(inputs, tile.window), crop(result, tile.window)),
            held=True,
        )


def detail_of(image: Tensor, scene: Scene, width: float = _DETAIL_WIDTH) -> Tensor:
    """Return a coarse image less its local mean over ``width`` coarse pixels, and zero in gaps."""
    window = GaussianWindow(width, scene.footprint.metric)

    def block(part: Tensor, valid: Tensor) -> Tensor:
        return (part - window.mean(part, valid)) * valid

    return blockwise(block, image, scene.valid, halo=window.radius, size=512)


def detail_kept(scene: Scene) -> Tensor:
    """Return the share (batch, 1, 1, 1) of a scene's true detail that `detail_of` finds, from 1/3 to 1.

    A pixel with few valid neighbours makes up most of its own local mean, so it seems to have little detail.
    """
    window = GaussianWindow(_DETAIL_WIDTH, scene.footprint.metric)
    from_others = 1 - 1 / blockwise(window, scene.valid, halo=window.radius, size=512).clamp_min(1)
    without_gaps = 1 - 1 / (2 * math.pi * _DETAIL_WIDTH**2)
    return (weighted_mean(from_others, scene.valid) / without_gaps).clamp(1 / 3, 1)


def rms_of(detail: Tensor, valid: Tensor, level: Tensor) -> Tensor:
    """Return the root mean square (batch, 1, 1, 1), but no less than the rounding error of values near ``level``."""
    return (weighted_mean(detail.square(), valid) + (1e-7 * level).square() + 1e-20).sqrt()


def _facts(ridge: RegressionState, anomaly: Tensor, details: Tensor, scale: Tensor) -> Tensor:
    """Describe the whole scene to the networks, with each number clipped to the range that training covers.

    The order is part of the checkpoints' architecture, so a new fact goes at the end.
    """
    scene, sensor, names, ratio = ridge.scene, ridge.sensor, ridge.features.names, ridge.scene.footprint.ratio
    count = ridge.weight.sum((1, 2, 3))
    left = (rms_of(details[:, 1:], scene.valid, ridge.mean) / scale).flatten()

    def same(value: float) -> Tensor:
        return torch.full_like(count, value)

    def estimated(values: list[float], gain: float = 1.0, offset: float = 0.0) -> Tensor:
        return like(np.clip(np.multiply(values, gain) + offset, -1, 1.5), count)

    facts = [
        same(math.log(np.clip(ratio, 2, 20) / 6)),
        same(scene.reflective),
        same("swir1" in names),
        same("ndvi" in names),
        estimated(sensor.noise),
        estimated(sensor.width, 3),
        estimated(sensor.blur, 0.7, -0.5),
        estimated(sensor.guidance, 1, -1),
        left.log().clamp(-3, 0.2) + 0.7,
        (count.clamp(100, 1500) / 400).log(),
        same(math.log(np.clip(ratio, 20, 40) / 20)),
        same("red" in names),
        (count.clamp(50, 100) / 100).log(),
        (8 * ridge.used.sum(1) / count.clamp_min(1)).clamp_max(2),
        _roughness(anomaly, ridge.sampled),
        _roughness(ridge.residual, ridge.sampled),
    ]
    return torch.stack(facts, 1)


def _roughness(image: Tensor, valid: Tensor) -> Tensor:
    """Compare the steps between neighbours with those two pixels long: (batch,), 1 for noise and -1 if smooth."""
    near, far = semivariance(image, valid, [(0, 1), (1, 0), (0, 2), (2, 0)])[0].unflatten(1, (2, 2)).sum(2).unbind(1)
    return (1 + 2.5 * ((near + 1e-20) / (far + 1e-20)).log()).clamp(-1.5, 1.5).to(image.dtype)


def _projection(ridge: RegressionState, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the matrix (batch, n, k) and the offset that turn the local-ridge features into the encoder's inputs.

    The first input is the fit's global trend. The second adds up the features by their correlation with the coarse
    image. Neither depends on a guide's name, sign or unit. The named guides of `SLOTS` follow. ``mean`` and
    ``covariance`` are the `moments` of the coarse samples.
    """
    assert isinstance(ridge.trend, LinearTrend)
    mean, between, names = mean[:, :-1], covariance[:, :-1, :-1], ridge.features.names
    scale = inverse_spread(between.diagonal(dim1=1, dim2=2), mean)
    patterns = torch.stack([ridge.trend.overall[:, 1:, 0, 0].double(), covariance[:, -1, :-1] * scale.square()], 1)
    variance = ((patterns @ between) * patterns).sum(2, keepdim=True)
    patterns = patterns * (variance + 1e-6 * covariance[:, -1:, -1:] * torch.ones_like(variance) + 1e-30).rsqrt()

    if "ndmi" not in names and "ndbi" in names:  # One is the other's negative.
        pick = [[-float(name == "ndbi") if slot == "ndmi" else float(name == slot) for name in names] for slot in SLOTS]
    else:
        pick = [[float(name == slot) for name in names] for slot in SLOTS]
    chosen = like(np.array(pick), mean)
    index = like([slot in _INDEX_CENTRES for slot in SLOTS], mean)[:, None]
    named = chosen * (index * (scale[:, None] > 0) / _INDEX_SPREAD + (1 - index) * scale[:, None])
    centres = like([_INDEX_CENTRES.get(slot, 0.0) for slot in SLOTS], mean)[:, None]
    levels = index * centres * named.abs().sum(2, keepdim=True) + (1 - index) * (named @ mean[..., None])
    matrix, offset = torch.cat([patterns, named], 1), -torch.cat([patterns @ mean[..., None], levels], 1)
    return matrix.to(ridge.mean.dtype), offset.to(ridge.mean.dtype)


def _project(image: Tensor, present: Tensor | None, matrix: Tensor, offset: Tensor) -> Tensor:
    # A last channel of ones marks presence.
    matrix = torch.cat([matrix, torch.zeros_like(matrix[:, :1])], 1)
    offset = torch.cat([offset, torch.ones_like(offset[:, :1])], 1)
    if len(image) == 1 and image.device.type == "cpu" and not matrix.requires_grad:  # Most rows pick one feature.
        found = torch.addmm(offset[0], matrix[0].to_sparse(), image[0].flatten(1))[None]
    else:
        found = torch.baddbmm(offset, matrix, image.flatten(2))
    found = found.unflatten(2, image.shape[2:]).clamp_(-_OUTLYING, _OUTLYING)
    return found if present is None else found.mul_(present)
