"""The guides' part in a fit with references."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.features import Features
from sharpnet.methods.regression.local_ridge import THERMAL_BLUR
from sharpnet.methods.regression.samples import robust_trend
from sharpnet.methods.sensor.cloud import CoarseGuides
from sharpnet.ops.analogues import WIDEST_DETAIL
from sharpnet.ops.filters import GaussianWindow, gaussian_blur, gaussian_radius, masked_mean
from sharpnet.ops.regression import combine, weighted_mean
from sharpnet.ops.windows import crop_extended
from sharpnet.regressors import DetailRidge, Samples
from sharpnet.regressors.samples import degrade_features, training_weight
from sharpnet.scene import Scene, Tile


@dataclass(frozen=True)
class GuideTerms:
    """A scene's features less their widest patterns, so that zero is a neutral value for their gaps."""

    scene: Scene
    features: Features
    blur: float
    """The blur, in fine pixels, that makes them as sharp as the quantity itself."""
    wider: float
    """The further blur that makes them as sharp as the references."""
    means: Tensor
    """(batch, k, y, x), their coarse means."""
    background: Tensor
    """(batch, k, y, x), what was taken off them."""
    weight: Tensor
    """1 on the coarse pixels that they cover."""

    @classmethod
    def of(cls, scene: Scene, features: Features, native: float) -> "GuideTerms":
        """Average a scene's features over the coarse pixels. ``native`` is the references' pixel size in fine ones."""
        blur, wider = 0.0 if scene.reflective else THERMAL_BLUR, 0.5 * math.sqrt(native**2 - 1)
        means, _, cover = degrade_features(scene, features, math.hypot(blur, wider), spread=False)
        level = weighted_mean(means, cover)
        background = masked_mean(GaussianWindow(WIDEST_DETAIL, scene.footprint.metric), means - level, cover) + level
        detail = (means - background) * cover
        detail = detail.masked_fill(detail.abs() < 1e-5 * level.abs(), 0)  # Rounding must not pass for detail.
        return cls(scene, features, blur, wider, detail, background, training_weight(scene.valid, cover))

    @property
    def halo(self) -> int:
        """How many fine pixels away `trends` looks."""
        return self.features.halo + gaussian_radius(self.blur) + gaussian_radius(self.wider)

    def on_coarse_grid(self) -> CoarseGuides:
        """Return what the guides show in each coarse pixel, by which cloud is told from cold ground."""
        scene, features = self.scene, self.means + self.background
        anomaly = (scene.coarse - weighted_mean(scene.coarse, scene.valid)) * scene.valid
        trend = robust_trend(Samples(features, anomaly, self.weight, scene.footprint.metric))
        return CoarseGuides(self.features.names, features, trend, self.weight)

    def slopes_alone(self, means: Tensor, anomaly: Tensor) -> Tensor:
        """Return the slopes (batch, k, 1, 1) of a fit without references. ``means`` are as the sensor shows them."""
        samples = Samples(means, anomaly, self.weight, self.scene.footprint.metric)
        return DetailRidge(ridge=0.05, window=0.0).fit(samples).overall[:, 1:]

    def trends(self, joint: Tensor, alone: Tensor, tile: Tile) -> tuple[Tensor, Tensor, Tensor]:
        """Apply two sets of slopes (batch, k, 1, 1) to a tile.

        Returns:
            The trend of the ``joint`` fit, as sharp as the references; that of the guides ``alone``; and the part of
            the latter that is too fine for the references to show.
        """
        image, present = self.features(tile.for_band(self.scene))
        background = crop_extended(self.background, tile.view.cells)
        trends = torch.cat([combine(s, image) - tile.view.sample(combine(s, background)) for s in (joint, alone)], 1)
        sharp = gaussian_blur(trends, self.blur, present)
        soft = gaussian_blur(sharp, self.wider, present)
        if present is not None:
            sharp, soft = sharp * present, soft * present
        return soft[:, :1], sharp[:, 1:], sharp[:, 1:] - soft[:, 1:]
