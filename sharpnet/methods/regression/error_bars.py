"""Standard errors that hold, for a regression with a kriged residual.

The kriging variance alone runs low. It leaves out the error of the slopes, and the detail that is much finer than a
coarse pixel. The weights here maximise the likelihood of real errors on training scenes, at ratios of 4 to 30.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sharpnet.grid import WIDE_PIXEL_M
from sharpnet.methods.regression.trend import GUIDED_COVER, TrendFit
from sharpnet.ops.filters import GaussianWindow, per_sample
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import blockwise, crop_extended
from sharpnet.scene import Tile

_DETAIL, _NEARBY = 0.8, 1.5  # In coarse pixels: the local mean that is taken off, and the window of a local variance.
_KRIGING, _RESIDUAL, _IMAGE, _SLOPES = 0.3, 1.5, 0.015, 0.085  # The weights of the variance's parts at a ratio of 4.
_KRIGING_GROWTH, _GROWTH = 0.4, 0.9  # The powers of the ratio by which they grow.
_RATIOS = (2, 60)
_OVERFIT = 3.0  # The log of the variance grows by this much for each feature per sample.
_BLUR = 2.0  # A PSF hides detail from the coarse pixels: the error's growth for each coarse pixel of its width.
_FOUND_BLUR = 0.6
_EXACT = 0.05  # Where the guides leave less than this share of the detail, as for albedo, the slopes are surer.


@dataclass(frozen=True)
class ErrorModel:
    """The coarse maps and factors from which each fine pixel's error variance follows."""

    maps: Tensor
    """(batch, 4, y, x): a factor on the kriging variance and a variance to add, with guides and then without."""
    slopes: Tensor
    """(batch, 1, 1, 1): the variance that each squared unit of the guides' detail adds."""

    @classmethod
    @torch.no_grad()
    def of(cls, fit: TrendFit) -> "ErrorModel":
        """Measure how much the coarse image and its residual vary around each pixel."""
        footprint, weight = fit.scene.footprint, fit.scene.valid * (fit.cover >= GUIDED_COVER)
        weight = torch.maximum(weight, fit.sampled)
        residual, overall = _local_variance(fit.residual, weight, fit)
        image, whole = _local_variance(fit.anomaly, fit.scene.valid, fit)
        ratio = float(np.clip(footprint.ratio, *_RATIOS)) / 4
        features = fit.used.sum(1)[:, None, None, None] / fit.sampled.sum((1, 2, 3), keepdim=True).clamp_min(1)
        overfit, unsure = (_OVERFIT * features.clamp_max(0.5)).exp(), (overall / whole / _EXACT).clamp_max(1)
        kriging = _KRIGING * ratio**_KRIGING_GROWTH / overall
        finer = ratio**_GROWTH * (1 + _BLUR * _hidden_blur(fit)) ** 2
        guided = [kriging * residual * overfit, finer * (_RESIDUAL * residual + _IMAGE * unsure * image) * overfit]
        return cls(torch.cat([*guided, kriging * image, finer * _RESIDUAL * image], 1), _SLOPES * unsure * overfit)

    def variance(self, tile: Tile, kriging: Tensor, detail: Tensor) -> Tensor:
        """Return a tile's error variance, from the ``kriging`` variance and the ``detail`` that the guides add."""
        present, maps = tile.guides[1], crop_extended(self.maps, tile.view.cells)
        maps = tile.view.sample(maps[:, :2] if present is None else maps)
        guided = maps[:, :1] * kriging + maps[:, 1:2] + self.slopes * detail.square()
        return guided if present is None else torch.lerp(maps[:, 2:3] * kriging + maps[:, 3:], guided, present)


def _hidden_blur(fit: TrendFit) -> Tensor:
    """Return the sensor's blur in coarse pixels (batch, 1, 1, 1): its PSF, and any more that the fit leaves in."""
    footprint, sensor = fit.scene.footprint, fit.sensor
    # With smaller pixels, a width that was found is that of the ground's own smoothness.
    wide = (footprint.fine_size or 0) * footprint.ratio > WIDE_PIXEL_M
    found = wide * _FOUND_BLUR * np.multiply(sensor.width, np.subtract(1, sensor.noise))
    return per_sample(footprint.psf.width + found, fit.mean)


def _local_variance(image: Tensor, weight: Tensor, fit: TrendFit) -> tuple[Tensor, Tensor]:
    """Return the mean square of a coarse image's detail around each pixel, and over the whole scene."""
    near, wide = (GaussianWindow(width, fit.scene.footprint.metric) for width in (_DETAIL, _NEARBY))
    squares = (image - blockwise(near.mean, image, weight, halo=near.radius, size=512)).square() * weight
    overall = weighted_mean(squares, weight) + 1e-20
    sums = blockwise(wide, torch.cat([squares, weight], 1), halo=wide.radius, size=512)
    return (sums[:, :1].clamp_min(0) + overall) / (sums[:, 1:] + 1), overall  # The scene counts as one more neighbour.
