"""The changes that the ``tuned`` presets make to the published regressions. All are off by default."""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
import torch

from sharpnet.errors import SharpnetError
from sharpnet.features import Features
from sharpnet.methods.regression.base import GuidedOptions, RegressionSharpener
from sharpnet.methods.regression.local_ridge import THERMAL_BLUR
from sharpnet.methods.regression.options import GuideSettings
from sharpnet.methods.regression.samples import TrainingData
from sharpnet.methods.regression.trend import TrendFit, apply_trend
from sharpnet.methods.sensor.blur_noise import SensorEstimate, estimate_guidance, estimate_noise, estimate_width
from sharpnet.methods.sensor.scene_sample import RIDGE, SceneSample, moments_of, ramp, to_numpy, unexplained
from sharpnet.ops.filters import per_sample
from sharpnet.ops.regression import combine
from sharpnet.regressors import OLS, Regressor, Trend
from sharpnet.regressors.detail import Detail
from sharpnet.scene import Scene

_WIDEST_DETAIL = 64
_MATERIAL = (0.02, 0.05)  # A residual with less than this share of the detail is no noise, however rough it is.


class TunableOptions(GuidedOptions, total=False):
    """The options that every published regression takes. See `TunableRegression`."""

    scene_blur: bool
    damping: float
    detail: float


def check_damping(damping: float) -> None:
    """Refuse a ``damping`` that is no share of the detail."""
    if not 0 <= damping < 1:
        raise SharpnetError(f"damping is {damping}, but it is a share of the detail. Give 0 to under 1.")


@dataclass(frozen=True)
class Softening:
    """A user's ``scene_blur`` and ``damping``, which keep a method from adding more detail than the scene has."""

    scene_blur: bool
    damping: float
    least_guidance: float = 0.0
    """The share of the detail that is kept even where one linear fit to the whole scene predicts nothing."""

    def __post_init__(self) -> None:
        check_damping(self.damping)

    def _estimates_blur(self, guides: GuideSettings) -> bool:
        return self.scene_blur and guides.blur is None and guides.blur_m is None

    def least_blur(self, scene: Scene, guides: GuideSettings) -> float:
        """Return the guides' blur in fine pixels, before any is added for the softness of the scene."""
        return guides.blur_pixels(scene, THERMAL_BLUR if self._estimates_blur(guides) and not scene.reflective else 0.0)

    def sensor(self, scene: Scene, guides: GuideSettings) -> SensorEstimate:
        """Return how far to blur the guides, and how well they predict the coarse detail."""
        estimated, blur = self._estimates_blur(guides), self.least_blur(scene, guides)
        sensor = SensorEstimate.declared(blur, len(scene.coarse))
        if not estimated and not self.damping:
            return sensor
        sample = SceneSample.of(scene, guides.features(scene, ["ndvi"]), blur)
        if estimated:
            sensor = estimate_width(_as_one_band(sample), blur)
            sensor = replace(sensor, blur=sensor.fit_blur)
        if not self.damping:
            return sensor
        return replace(
            sensor, guidance=[max(each, self.least_guidance) for each in estimate_guidance(sample, sensor.width)]
        )

    @torch.no_grad()
    def with_noise(self, data: TrainingData, guides: GuideSettings) -> TrainingData:
        """Tell a wide, noisy sensor from a smooth field. Its noise is then left out, and the guides stay sharp."""
        scene, sensor, samples = data.scene, data.sensor, data.samples
        if not self._estimates_blur(guides) or not (any(sensor.width) or scene.known_psf):
            return data
        sums = RIDGE.moments(samples)
        slopes = RIDGE.solve(sums)[0].to(samples.target.dtype)[..., None, None]
        sharp = replace(sensor, blur=[self.least_blur(scene, guides)] * len(sensor.blur))
        found = estimate_noise(sharp, scene, samples.target - combine(slopes, samples.features), samples.weight)
        material = ramp(to_numpy(unexplained(sums)), *_MATERIAL)
        noise, smoothing = material * found.noise, material * found.smoothing
        blur = sensor.blur + noise * np.subtract(found.blur, sensor.blur)
        sensor = replace(sensor, blur=blur.tolist(), noise=noise.tolist(), smoothing=smoothing.tolist())
        return replace(data, sensor=sensor)

    def gains(self, scene: Scene, sensor: SensorEstimate) -> list[float]:
        """Return the share of the guides' detail that each sample of the batch keeps."""
        kept = 1.0 if scene.reflective else 1 - self.damping
        return [kept * guidance for guidance in sensor.guidance]


def _as_one_band(sample: SceneSample) -> SceneSample:
    """Return the sample with its features combined by their fitted slopes, which is far quicker to blur many times."""
    slopes = RIDGE.solve(moments_of(sample.details()))[0][..., None, None]
    return sample.mapped(lambda image: combine(slopes.to(image.dtype), image))


class TunableRegression(RegressionSharpener):
    """A published regression, with three options that its paper lacks. The ``tuned`` presets set them.

    Args:
        regressor: The model to fit.
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        scene_blur: Whether to blur the guides until they are as soft as the coarse image shows the scene to be,
            and to leave out the noise of a wide sensor. A ``guide_blur`` or ``guide_blur_m`` takes the place of this.
        damping: The share of the guides' detail that is left out of a temperature. Unless it is 0, more is left out
            where the guides predict little of the coarse detail, as at night.
        detail: The width in coarse pixels of a local mean that is taken off before the fit. 0 fits whole values.
        **options: See `RegressionSharpener`.
    """

    def __init__(
        self,
        regressor: Regressor,
        factor: float | None = None,
        *,
        scene_blur: bool = False,
        damping: float = 0.0,
        detail: float = 0.0,
        **options: Unpack[GuidedOptions],
    ) -> None:
        super().__init__(regressor, factor, **options)
        if not 0 <= detail <= _WIDEST_DETAIL:
            raise SharpnetError(f"detail is {detail}, but it counts coarse pixels. Give 0 to {_WIDEST_DETAIL}.")
        # A local or curved model may find a relation where a straight line through the whole scene finds none.
        least_guidance = 0.0 if isinstance(regressor, OLS) else 0.5
        self.softening, self.detail = Softening(scene_blur, damping, least_guidance), detail

    def sensor_model(self, scene: Scene, features: Features) -> SensorEstimate:
        """Judge the scene by its plain guides. One index says too little of it, and dozens of features are slow."""
        return self.softening.sensor(scene, self.guides)

    def fit_trend(self, data: TrainingData) -> TrendFit:
        data = self.softening.with_noise(data, self.guides)
        gain = per_sample(self.softening.gains(data.scene, data.sensor), data.mean)
        detail = Detail.of(data.samples, self.detail, gain)
        trend = detail.restore(self.fit_regressor(data, detail), data.samples.weight)
        return apply_trend(data, trend, self.extrapolation)

    def fit_regressor(self, data: TrainingData, detail: Detail) -> Trend:
        """Fit the regressor to the samples, as ``detail`` adjusts them."""
        return self.regressor.fit(detail.coarse(data.samples))
