"""Ridge regression on local detail, with the sensor's blur, noise and shift estimated from the scene."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Unpack, get_args

import numpy as np
from torch import Tensor

from sharpnet.errors import SharpnetError, unknown
from sharpnet.features import Feature, Features
from sharpnet.features.indices import normalised_difference
from sharpnet.methods.regression.base import GuidedOptions, RegressionSharpener
from sharpnet.methods.regression.samples import TrainingData, collect_samples
from sharpnet.methods.regression.state import RegressionState
from sharpnet.methods.regression.trend import TrendFit, apply_trend
from sharpnet.methods.sensor.blur_noise import SensorEstimate, estimate_guidance, estimate_noise, estimate_width
from sharpnet.methods.sensor.grain import soften_grain
from sharpnet.methods.sensor.scene_sample import RIDGE, SceneSample, unexplained
from sharpnet.methods.sensor.shift import Align, Alignment, estimate_offsets, with_moved_guides
from sharpnet.ops.filters import TINY, per_sample
from sharpnet.ops.regression import combine
from sharpnet.regressors import DetailRidge
from sharpnet.regressors.base import LinearTrend, require_at_least
from sharpnet.scene import Halo, Scene, Tile

THERMAL_BLUR = 0.7
"""The guides' default blur for temperatures, as a standard deviation in fine pixels."""
_SURE_RATIO = 4  # Up to this ratio, the slopes between coarse pixels hold for the fine ones.
_CONTRASTS = (("swir1", "swir2"), ("green", "red"))


class LocalRidge(RegressionSharpener):
    """Ridge regression on local detail, with slopes that vary and a sensor model estimated from the scene.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        detail: The width in coarse pixels of the local mean that is taken off before the fit. 0 takes off the scene's
            mean.
        ridge: The penalty on the standardised global slopes.
        window: The width in coarse pixels over which slopes depart from the global ones. 0 keeps them global.
        local_ridge: The penalty on those departures.
        sensor: Whether to estimate the sensor's blur and noise. The result then conserves the coarse image only as far
            as that is free of noise, unless ``exact`` is set.
        align: Where the result lies if the guides are found to be off the coarse image: on the ``"coarse"`` image, or
            on the ``"guides"``. ``"auto"`` takes the guides for a noisy sensor, and ``"none"`` looks for no shift.
        damp: Whether to fade the guides' detail where they predict little of the coarse detail.
        shrinkage: How much to flatten the slopes of a temperature at ratios above 4, since those between coarse pixels
            overstate those between fine ones. Guides that explain everything keep theirs, and so do all at 0.
        **options: See `RegressionSharpener`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> LocalRidge(exact=True)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    extras = ("ndvi", "ndvi_squared", "ndwi", "ndmi", "rise_east", "rise_north")
    quick_gaps = True

    def __init__(
        self,
        factor: float | None = None,
        *,
        detail: float = 0.7,
        ridge: float = 0.005,
        window: float = 2.0,
        local_ridge: float = 0.4,
        sensor: bool = True,
        align: Align = "auto",
        damp: bool = True,
        shrinkage: float = 0.16,
        **options: Unpack[GuidedOptions],
    ) -> None:
        options.setdefault("neighbours", 7)
        options.setdefault("steady", True)
        options.setdefault("calibrated", True)
        super().__init__(DetailRidge(detail, ridge, window, local_ridge), factor, **options)
        if align not in get_args(Align):
            raise unknown("value of align", align, get_args(Align))
        if align == "guides" and self.exact:
            raise SharpnetError(
                "An exact result has to lie on the coarse image, so it cannot also take align=guides. Drop one of them."
            )
        require_at_least(0, shrinkage=shrinkage)
        self.align: Align
        self.sensor, self.align, self.damp, self.shrinkage = sensor, align, damp, shrinkage
        self.deconvolves = not sensor  # Deconvolving amplifies noise. For a clean sensor, conservation does it.
        self.conserves = self.conserves and (bool(self.exact) or not sensor) and align != "guides"

    def features(self, scene: Scene, notes: list[str]) -> Features:
        found = super().features(scene, notes)
        pairs = [pair for pair in _CONTRASTS if self.guides.names is None and set(pair) <= set(scene.names)]
        contrasts = {"_".join(pair): Feature.of(normalised_difference, *pair) for pair in pairs}
        return replace(found, names=(*found.names, *contrasts), table={**found.table, **contrasts})

    def select(self, features: Features, covariance: Tensor, scale: Tensor, count: Tensor) -> Tensor:
        return scale > 0  # The ridge copes with collinear features, and grows as the samples get fewer.

    def all_samples(self, scene: Scene) -> TrainingData:
        """Build the coarse samples, after estimating the sensor's shift and blur and how far the guides help."""
        notes: list[str] = []
        # Heat spreads and thermal optics blur, so sharp guides would add false detail to a temperature.
        blur = self.guides.blur_pixels(scene, default=0.0 if scene.reflective else THERMAL_BLUR)
        features, sensor = self.candidates(scene, notes), SensorEstimate.declared(blur, len(scene.coarse))
        tamed = self.taming(scene, features)
        if self.sensor or self.damp or self.align != "none":
            moved, sensor = self._estimate_sensor(scene, tamed(features), blur)
            if moved is not scene:
                scene, features = moved, self.candidates(moved, [])
        return collect_samples(scene, tamed(features), sensor, self.select, notes, robust=self.robust)

    def _estimate_sensor(self, scene: Scene, features: Features, blur: float) -> tuple[Scene, SensorEstimate]:
        """Return the scene with the guides moved onto the coarse image, and the sensor model."""
        sample, alignment = SceneSample.of(scene, features, blur), None
        sample = sample.without_outliers(albedo=scene.reflective) if self.steady else sample
        if self.align != "none":
            offsets = estimate_offsets(sample, wary=self.steady)
            alignment = Alignment(offsets, scene.footprint, np.zeros(len(offsets)))
            if offsets.any():
                scene, sample = with_moved_guides(scene, offsets), sample.moved(offsets)
        sensor = estimate_width(sample, blur) if self.sensor else SensorEstimate.declared(blur, len(scene.coarse))
        guidance = estimate_guidance(sample, sensor.width) if self.damp else sensor.guidance
        if self.steady and min(guidance) < 1 and scene.footprint.law == "t4":  # One thin cloud can swamp a small scene.
            guidance = np.maximum(guidance, estimate_guidance(sample.without_cold_spots(), sensor.width)).tolist()
        return scene, replace(sensor, guidance=guidance, alignment=alignment)

    def fit_trend(self, data: TrainingData) -> TrendFit:
        """Fit the ridge regression, and estimate the sensor's noise from its residual."""
        samples, sensor = data.samples, data.sensor
        trend = self.regressor.fit(samples)
        assert isinstance(trend, LinearTrend)
        if self.sensor:
            residual = samples.target - combine(trend.overall[:, 1:], samples.features)
            sensor = estimate_noise(sensor, data.scene, residual, samples.weight)
            if self.steady and not data.scene.reflective and self.guides.blur is None and self.guides.blur_m is None:
                sensor = soften_grain(sensor, data.scene, data.features, samples, trend.overall[:, 1:])
        if sensor.alignment is not None:
            sensor = replace(sensor, alignment=sensor.alignment.placed(self.align, sensor.noise, bool(self.exact)))
        trend = self._shrunk(damped(trend, sensor.guidance), data)
        return apply_trend(replace(data, sensor=sensor), trend, self.extrapolation)

    def _shrunk(self, trend: LinearTrend, data: TrainingData) -> LinearTrend:
        """Flatten the trend by more the larger the ratio is, and the less of the coarse detail the guides explain."""
        strength = self.shrinkage * math.log(data.scene.footprint.ratio / _SURE_RATIO)
        if strength <= 0 or data.scene.reflective:
            return trend
        left = unexplained(RIDGE.moments(data.samples)).clamp_min(TINY).to(trend.overall.dtype)
        return _scaled(trend, 1 / (1 + strength * left.sqrt())[:, None, None, None])

    def halo(self, state: RegressionState) -> Halo:
        rows, cols = super().halo(state)
        reach = 0 if state.sensor.alignment is None else state.sensor.alignment.reach
        return rows + reach, cols + reach

    def predict(self, state: RegressionState, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        found = super().predict(state, tile, layers)
        return found if state.sensor.alignment is None else state.sensor.alignment.restore(found, tile)


def damped(trend: LinearTrend, guidance: list[float]) -> LinearTrend:
    """Return the trend with each sample's coefficients scaled by its ``guidance``, from 0 to 1."""
    return trend if min(guidance) == 1 else _scaled(trend, per_sample(guidance, trend.overall))


def _scaled(trend: LinearTrend, kept: Tensor) -> LinearTrend:
    return replace(trend, overall=trend.overall * kept, local=None if trend.local is None else trend.local * kept)
