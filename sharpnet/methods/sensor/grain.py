"""Softening guides that are grainier than a temperature can be, at ratios too large for the coarse image to show it."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.features import Features
from sharpnet.methods.sensor.blur_noise import SensorEstimate
from sharpnet.methods.sensor.scene_sample import RIDGE, ramp, to_numpy, unexplained
from sharpnet.ops.filters import gaussian_blur
from sharpnet.ops.kriging.variogram import semivariance
from sharpnet.ops.regression import combine
from sharpnet.regressors import Samples
from sharpnet.scene import Scene

_LAGS = [(0, 2), (2, 0), (0, 10), (10, 0)]  # In fine pixels.
_WINDOWS, _SIDE = 32, 128
_MOST_BLUR = 1.2  # In fine pixels.

# Each pair is a ramp from no effect to the full one.
_GRAIN = (0.4, 0.5)  # The temperatures of the training scenes have a grain of 0.2 to 0.45.
_RATIO = (10.0, 20.0)  # At smaller ratios `estimate_width` can see a blur of this size.
_UNEXPLAINED = (0.02, 0.1)  # Guides that explain everything are taken at their word.


@torch.no_grad()
def soften_grain(
    sensor: SensorEstimate, scene: Scene, features: Features, samples: Samples, slopes: Tensor
) -> SensorEstimate:
    """Blur the guides further in the result if their trend is grainier than real temperatures are.

    Args:
        sensor: The estimates so far.
        scene: A scene of temperatures.
        features: The trend's k features.
        samples: Their coarse means, and the coarse image.
        slopes: (batch, k, 1, 1), the trend's slopes.
    """
    if scene.footprint.ratio <= _RATIO[0]:
        return sensor
    left = to_numpy(unexplained(RIDGE.moments(samples)))
    doubt = ramp(np.array(scene.footprint.ratio), *_RATIO) * ramp(left, *_UNEXPLAINED)
    extra = np.round(_MOST_BLUR * doubt * ramp(_grain(scene, features, slopes, sensor.blur), *_GRAIN), 2)
    return replace(sensor, blur=np.hypot(sensor.blur, extra).tolist())


def _grain(scene: Scene, features: Features, slopes: Tensor, blur: list[float]) -> NDArray[np.float64]:
    """Return the trend's semivariance at 2 fine pixels over that at 10. It is 1 for noise, and 0.04 for a ramp."""
    windows = list(scene.footprint.fine.tiles(_SIDE))
    sums = slopes.new_zeros(2, len(slopes), len(_LAGS), dtype=torch.float64)
    for index in np.random.default_rng(0).permutation(len(windows))[:_WINDOWS]:
        tile = scene.tile(windows[index])
        image, present = features(tile)
        trend = gaussian_blur(combine(slopes, image), blur, present)
        gamma, pairs = semivariance(trend, tile.shown if present is None else tile.shown * present, _LAGS)
        sums += torch.stack([gamma * pairs, pairs])
    totals, counts = to_numpy(sums).reshape(2, -1, 2, 2).sum(3)
    near, far = (totals / counts.clip(1)).T
    return near / (far + 1e-20)
