"""Trend plus residual: any regressor, combined with any way of spreading what it leaves."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack, cast

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError, unknown
from sharpnet.features import FeatureOptions, Features, build
from sharpnet.footprint import PSF
from sharpnet.grid import Window
from sharpnet.methods.output_layers import OutputFlag, finish
from sharpnet.methods.sensor.blur_noise import SensorEstimate
from sharpnet.ops.filters import GaussianWindow, gaussian_blur, gaussian_radius, like
from sharpnet.ops.kriging.variogram import semivariance
from sharpnet.ops.regression import inverse_spread, moments, screen_collinear, weighted_mean
from sharpnet.ops.windows import blockwise
from sharpnet.regressors import Regressor, Samples, Trend
from sharpnet.regressors.samples import degrade_features, outlier_weights, training_weight
from sharpnet.residuals import Block, Conservation, Interpolated, Kriged, KrigedSpread, Residual, Spread
from sharpnet.scene import Halo, Scene, Tile
from sharpnet.scene.tile_cache import stored
from sharpnet.sharpener import Report, Sharpener, TensorOptions


class SceneOptions(TensorOptions, FeatureOptions, total=False):
    """What any guided method may be told about its scene."""


class GuidedOptions(SceneOptions, total=False):
    """The options that every regression method takes. See `RegressionSharpener`."""

    residual: str
    exact: bool | None
    features: Sequence[str] | None
    guide_blur: float | None
    guide_blur_m: float | None
    robust: bool
    water: bool
    extrapolation: float | None
    neighbours: int
    variogram: str | dict[str, Any]


def split_options(options: SceneOptions) -> tuple[TensorOptions, FeatureOptions]:
    own = {key: value for key, value in options.items() if key in FeatureOptions.__annotations__}
    rest = {key: value for key, value in options.items() if key not in own}
    return cast(TensorOptions, rest), cast(FeatureOptions, own)


@dataclass(frozen=True)
class RegressionState:
    scene: Scene
    features: Features
    used: Tensor
    """(batch, k): the features that each sample's fit took."""
    span: tuple[Tensor, Tensor]
    """The least and the greatest degraded features among the samples."""
    trend: Trend
    fine_trend: Callable[[Tile], Tensor]
    trend_halo: int
    sensor: SensorEstimate
    mean: Tensor
    residual: Tensor
    anomalies: Tensor
    """(batch, 2, y, x): the denoised residual, then the coarse image less its mean, for the guides' gaps."""
    weight: Tensor
    unexplained: Tensor
    """(batch,): the residual's semivariance between neighbours, over the coarse image's."""
    neighbours: Tensor
    """(batch,): the pairs that it was measured on."""
    spread: Spread | None
    notes: list[str]
    conservation: Conservation | None = None


class RegressionSharpener(Sharpener[RegressionState]):
    """Fits a regressor to the degraded guides, applies it to the fine ones, and adds the spread residual.

    Args:
        regressor: What to fit.
        residual: ``"kriged"``, ``"block"``, ``"smooth"`` (bicubic) or ``"none"``.
        exact: Whether to make the result average back to the coarse image. By default kriged and block residuals do.
        features: The names of the guides and derived variables to use.
        guide_blur: The standard deviation in fine pixels of a Gaussian that blurs the guides; 0 by default.
        guide_blur_m: The same in metres.
        robust: Whether outlying coarse pixels, such as missed cloud, lose their weight in the fit.
        water: Whether water is a class of its own, apart from the fit for land.
        extrapolation: How far fine features may pass the range that the fit saw, as a share of that range.
        neighbours, variogram: See `Kriged`.
    """

    takes = needs = ("guides",)
    extras: tuple[str, ...] = ("ndvi",)
    """What is added to the guides by default, where they allow it."""
    collinearity: float | None = None
    """Features that correlate above this with a better one are left out."""
    quick_gaps: bool = False
    """See `Kriged`."""
    deconvolves: bool = True
    """Whether the kriging of the residual undoes a declared PSF."""

    def __init__(
        self,
        regressor: Regressor,
        factor: float | None = None,
        *,
        residual: str = "kriged",
        exact: bool | None = None,
        features: Sequence[str] | None = None,
        guide_blur: float | None = None,
        guide_blur_m: float | None = None,
        robust: bool = False,
        water: bool = False,
        extrapolation: float | None = None,
        neighbours: int = 5,
        variogram: str | dict[str, Any] = "exponential",
        **options: Unpack[SceneOptions],
    ) -> None:
        tensor_options, self.feature_options = split_options(options)
        super().__init__(factor, **tensor_options)
        kriged = Kriged(neighbours, variogram, self.quick_gaps)
        steps: dict[str, Residual | None] = {"kriged": kriged, "block": Block(), "smooth": Interpolated(), "none": None}
        if residual not in steps:
            raise unknown("residual step", residual, steps)
        for name, value in (
            ("guide_blur", guide_blur),
            ("guide_blur_m", guide_blur_m),
            ("extrapolation", extrapolation),
        ):
            if value is not None and not value >= 0:
                raise SharpnetError(f"{name} is {value}. Give 0 or more.")
        self.regressor, self.residual, self.exact = regressor, steps[residual], exact
        self.conserves = residual in ("kriged", "block") if exact is None else exact
        self.chosen = [name.strip() for name in features.split(",")] if isinstance(features, str) else features
        self.guide_blur, self.guide_blur_m = guide_blur, guide_blur_m
        self.robust, self.water, self.extrapolation = robust, water, extrapolation
        self.layers = ("standard_error",) * (residual == "kriged") + ("flags", "coefficients")

    def features(self, scene: Scene, notes: list[str]) -> Features:
        """The candidates for the fit."""
        return build(scene, self.chosen, self.extras, self.feature_options)

    def select(self, features: Features, covariance: Tensor, scale: Tensor, count: Tensor) -> Tensor:
        """Which of them each sample uses, (batch, k). Few coarse pixels allow few features."""
        return screen_collinear(covariance, scale, self.collinearity or 2.0, (count // 5).clamp_min(1))

    def default_blur(self, scene: Scene) -> float:
        return 0.0

    def read_sensor(self, scene: Scene, features: Features, blur: float) -> SensorEstimate:
        """How to blur the guides. The published methods take the footprint as it is declared."""
        return SensorEstimate.declared(blur, len(scene.coarse))

    def prepare(self, scene: Scene, notes: list[str]) -> tuple[Scene, Features, SensorEstimate]:
        """The scene to fit, its features, and what is known of the sensor before the fit."""
        features = self._candidates(scene, notes)
        return scene, features, self.read_sensor(scene, features, self._blur(scene))

    def fit_trend(self, scene: Scene, samples: Samples, sensor: SensorEstimate) -> tuple[Trend, SensorEstimate]:
        """The trend, and the sensor again, now that there is a fit to judge its noise by."""
        return self.regressor.fit(samples), sensor

    def _candidates(self, scene: Scene, notes: list[str]) -> Features:
        features = self.features(scene, notes)
        return features.beside_water() if self.water else features

    def fit(self, scene: Scene) -> RegressionState:
        notes: list[str] = []
        scene, features, sensor = self.prepare(scene, notes)
        means, deviations, cover = degrade_features(scene, features, sensor.fit_blur, self.regressor.needs_spread)
        mean = weighted_mean(scene.coarse, scene.valid)
        anomaly, weight = (scene.coarse - mean) * scene.valid, training_weight(scene.valid, cover)
        if self.robust:
            weight = weight * outlier_weights(means, anomaly, weight)

        candidates = features.names
        features, means, used = self._screen(features, means, anomaly, weight)
        if deviations is not None and features.names != candidates:
            deviations = deviations[:, [candidates.index(name) for name in features.names]]
        samples = Samples(means, anomaly, weight, scene.footprint.metric, deviations)
        (trend, sensor), span = self.fit_trend(scene, samples, sensor), _span(means, weight)

        fine_trend = partial(self._fine_trend, features, trend, span, sensor.blur)
        halo = features.halo + gaussian_radius(sensor.blur)
        if trend.linear and self.extrapolation is None:
            residual = anomaly - trend.coarse(means)
        else:  # The mean of the fine trend is not the trend of the mean features, so it has to be measured.
            read, halo = stored(scene, fine_trend, (halo, halo), "Predicting"), 0
            fine_trend = partial(_read_trend, read)
            residual = scene.coarse - scene.degrade(lambda tile: (read(tile.window) + mean, tile.guides[1]))[0]
        del means, deviations, samples  # At a small ratio these are most of the memory.
        residual = weigh_by_cover(residual, scene, cover)

        present = (weight > 0).to(weight.dtype)
        (left, pairs), (whole, _) = (semivariance(image, present, [(0, 1), (1, 0)]) for image in (residual, anomaly))
        footprint = scene.footprint if self.deconvolves else replace(scene.footprint, psf=PSF())
        state = RegressionState(
            scene=scene,
            features=features,
            used=used,
            span=span,
            trend=trend,
            fine_trend=fine_trend,
            trend_halo=halo,
            sensor=sensor,
            mean=mean,
            residual=residual,
            anomalies=sensor.denoise(torch.cat([residual, anomaly], 1), scene),
            weight=weight,
            unexplained=(left.sum(1) + 1e-20) / (whole.sum(1) + 1e-20),
            neighbours=pairs.sum(1),
            spread=None if self.residual is None else self.residual.fit(residual, present, footprint),
            notes=notes,
        )
        return replace(state, conservation=self._conservation(state))

    def _fine_trend(
        self, features: Features, trend: Trend, span: tuple[Tensor, Tensor], blur: list[float], tile: Tile
    ) -> Tensor:
        image, seen = features(tile)
        if not trend.linear:
            image, blur = gaussian_blur(image, blur, seen), [0.0]
        if self.extrapolation is not None:
            slack = self.extrapolation * (span[1] - span[0])
            image = image.clamp(span[0] - slack, span[1] + slack)
        # Slopes vary slowly, so blurring a linear trend does what blurring every guide would, and far sooner.
        return gaussian_blur(trend.fine(image, tile.view), blur, seen)

    def _blur(self, scene: Scene) -> float:
        blur = self.default_blur(scene) if self.guide_blur is None else self.guide_blur
        if self.guide_blur_m is not None:
            if scene.footprint.fine_size is None:
                raise SharpnetError("guide_blur_m needs images on a map. For tensors give guide_blur, in fine pixels.")
            blur = self.guide_blur_m / scene.footprint.fine_size
        if blur > (most := max(scene.footprint.ratio, 3.0)):
            raise SharpnetError(
                f"A guide blur of {blur:g} fine pixels leaves no detail. Give at most {most:.3g}; 0.7 is usual."
            )
        return blur

    def _screen(
        self, features: Features, means: Tensor, target: Tensor, weight: Tensor
    ) -> tuple[Features, Tensor, Tensor]:
        """The features that any sample uses; their means, zero where a sample does not; and which each uses."""
        with torch.no_grad():
            centre, covariance = moments(means, target, weight)
            scale = inverse_spread(covariance.diagonal(dim1=1, dim2=2)[:, :-1], centre[:, :-1])
            used = self.select(features, covariance, scale, (weight > 0).sum((1, 2, 3)))
        if bool(used.all()):
            return features, means, used
        channels = used.any(0).nonzero()[:, 0].tolist() or [0]
        used = used[:, channels]
        return features.only(features.names[i] for i in channels), means[:, channels] * used[..., None, None], used

    def _conservation(self, state: RegressionState) -> Conservation | None:
        shares = [1.0] * len(state.mean) if self.exact else state.sensor.trust
        if not (self._keeps_means if self.exact is None else self.exact) or not any(shares):
            return None
        close = [self._keeps_means and not (self.exact and noise) for noise in state.sensor.noise]
        strength = like(shares, state.mean)[:, None, None, None]
        return Conservation.fit(state.scene, partial(self._draft, state), self.halo(state), close, strength)

    @property
    def _keeps_means(self) -> bool:
        return self.residual is not None and self.residual.keeps_means

    def halo(self, state: RegressionState) -> Halo:
        rows, cols = (0, 0) if state.conservation is None else state.conservation.halo
        reach = max(state.trend_halo, state.features.halo)
        return rows + reach, cols + reach

    def _draft(self, state: RegressionState, tile: Tile) -> Tensor:
        """The result before conservation."""
        value, seen = state.fine_trend(tile), tile.guides[1]
        if seen is None:
            return value + (0 if state.spread is None else state.spread(state.anomalies[:, :1], tile)) + state.mean
        if state.spread is None:
            unguided = Interpolated().spread(state.anomalies[:, 1:], tile)
        else:
            residual, unguided = state.spread(state.anomalies, tile).split(1, 1)
            value = value + residual
        return torch.lerp(unguided, value, seen) + state.mean

    def variance(self, state: RegressionState, tile: Tile) -> Tensor:
        """The residual's kriging variance; in the guides' gaps, that of the whole signal."""
        assert isinstance(state.spread, KrigedSpread)
        variance, seen = state.spread.variance(tile), tile.guides[1]
        gain = (1 / state.unexplained).clamp(1, 1e3).to(variance.dtype)[:, None, None, None]
        return variance if seen is None else torch.lerp(variance * gain, variance, seen)

    def predict(self, state: RegressionState, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        value = self._draft(state, tile)
        value = value if state.conservation is None else state.conservation(value, tile)
        flags = flags_of(state, tile) if "flags" in layers else {}
        out = finish(value, tile, layers, self.variance(state, tile) if "standard_error" in layers else None, flags)
        if "coefficients" in layers and (coefficients := state.trend.coefficients(tile.view)) is not None:
            intercept, *slopes = coefficients.split(1, 1)
            out["intercept"] = intercept + state.mean
            out |= {f"slope_{name}": slope for name, slope in zip(state.features.names, slopes, strict=True)}
        return out

    def report(self, state: RegressionState, sample: int = 0) -> Report:
        names = [name for name, used in zip(state.features.names, state.used[sample].tolist(), strict=True) if used]
        trend = state.trend.describe(state.features.names, sample)
        if "intercept" in trend:
            trend["intercept"] += float(state.mean[sample].detach())
        model = {"features": names, "trend": trend, "sensor": state.sensor.describe(sample)}
        if isinstance(state.spread, KrigedSpread):
            model["variogram"] = state.spread.describe(state.scene.footprint, sample)
        notes = [*state.notes, *state.sensor.notes(sample, bool(self.exact))]
        explained = max(0.0, 1 - float(state.unexplained[sample])) if state.neighbours[sample] else None
        return Report(int((state.weight[sample] > 0).sum()), explained, model, notes)


def flags_of(state: RegressionState, tile: Tile) -> dict[OutputFlag, Tensor]:
    features, seen = state.features(tile)
    seen = torch.ones_like(features[:, :1]) if seen is None else seen
    outside = ((features < state.span[0]) | (features > state.span[1])) & state.used[..., None, None]
    return {OutputFlag.NO_GUIDE: 1 - seen, OutputFlag.EXTRAPOLATED: outside.any(1, keepdim=True) * seen}


def _read_trend(read: Callable[[Window], Tensor], tile: Tile) -> Tensor:
    return read(tile.window)


def weigh_by_cover(residual: Tensor, scene: Scene, cover: Tensor) -> Tensor:
    """A coarse pixel's residual counts as far as the guides cover it, and its neighbours' make up the rest."""
    share = scene.valid * (cover / 0.75).clamp_max(1)
    overall, window = weighted_mean(residual, share), GaussianWindow(1.0, scene.footprint.metric)

    def block(own: Tensor, share: Tensor) -> Tensor:
        return torch.lerp(window.mean(own - overall, share) + overall, own, share)

    return blockwise(block, residual, share, halo=window.radius, size=512)


def _span(means: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    absent, layers = weight == 0, means.split(1, 1)
    low = torch.cat([layer.masked_fill(absent, torch.inf).amin((2, 3), keepdim=True) for layer in layers], 1)
    high = torch.cat([layer.masked_fill(absent, -torch.inf).amax((2, 3), keepdim=True) for layer in layers], 1)
    return low.nan_to_num(posinf=0), high.nan_to_num(neginf=0)
