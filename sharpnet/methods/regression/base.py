"""The base of the regression methods: any regressor, combined with any way of spreading its residual.

A fit has four steps. Each is a plain function, which a method may also call by itself:

1. `samples.collect_samples` averages the features over the coarse pixels, and chooses pixels and features.
2. `trend.apply_trend` applies the regressor's trend to the fine features, and measures the coarse residual.
3. `state.add_residual` spreads that residual over the fine pixels.
4. `state.add_conservation` makes the result average back to the coarse image.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, Unpack

from torch import Tensor

from sharpnet.errors import unknown
from sharpnet.features import Features
from sharpnet.features.taming import Taming
from sharpnet.footprint import PSF
from sharpnet.methods.regression.options import GuideSettings, SceneOptions, split_options
from sharpnet.methods.regression.samples import TrainingData, collect_samples, steady_samples
from sharpnet.methods.regression.state import RegressionState, add_conservation, add_residual
from sharpnet.methods.regression.trend import TrendFit, apply_trend, set_edges_apart
from sharpnet.methods.sensor.blur_noise import SensorEstimate
from sharpnet.ops.regression import screen_collinear
from sharpnet.regressors import Regressor
from sharpnet.regressors.base import require_at_least
from sharpnet.residuals import Block, Interpolated, Kriged, Residual
from sharpnet.scene import Halo, Scene, Tile
from sharpnet.sharpener import Report, Sharpener


class GuidedOptions(SceneOptions, total=False):
    """The options that every regression method takes. See `RegressionSharpener`."""

    residual: str
    exact: bool | None
    features: Sequence[str] | None
    guide_blur: float | None
    guide_blur_m: float | None
    steady: bool
    calibrated: bool
    robust: bool
    water: bool
    extrapolation: float | None
    neighbours: int
    variogram: str | dict[str, Any]


class RegressionSharpener(Sharpener[RegressionState]):
    """Fits a regressor to the guides' coarse means, applies it to the fine guides, and adds the spread residual.

    A new method passes its regressor in. It may also override `features` and `select`, or any step of `fit`.

    Args:
        regressor: The model to fit.
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        residual: How the residual is spread: ``"kriged"``, ``"block"``, ``"smooth"`` (bicubic) or ``"none"``.
        exact: Whether to make the result average back to the coarse image. By default kriged and block residuals do.
        features: The names of the guides and derived variables to use.
        guide_blur: The standard deviation in fine pixels of a Gaussian that blurs the guides; 0 by default.
        guide_blur_m: That standard deviation in metres.
        steady: Whether to guard against hard scenes: missed cloud is left out, outliers move no fit, sharp edges do not
            ring, open water takes no slopes, and the other guides still serve where one has a gap.
        calibrated: Whether standard errors include what the kriging variance leaves out, such as the slopes' error.
        robust: Whether outlying coarse pixels, such as missed cloud, lose their weight in the fit.
        water: Whether water is a class of its own, apart from the fit for land.
        extrapolation: How far fine features may pass the range that the fit saw, as a share of that range.
        neighbours: The side of the square of coarse pixels that each kriged estimate draws on: 3, 5 or 7.
        variogram: The residual's variogram. See `Kriged`.
        **options: See `Sharpener` and `FeatureOptions`.
    """

    takes = needs = ("guides",)
    extras: tuple[str, ...] = ("ndvi",)
    """The derived features that join the guides by default, where the guides allow them."""
    collinearity: float | None = None
    """A feature that correlates above this with a better one is left out."""
    quick_gaps: bool = False
    """Whether kriging fills gaps from their neighbours first. See ``quick`` in `Kriged`."""
    deconvolves: bool = True
    """Whether the kriging of the residual undoes a declared PSF."""
    has_coefficients: bool = True
    """Whether the trend has an intercept and slopes that can be written as layers."""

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
        steady: bool = False,
        calibrated: bool = False,
        robust: bool = False,
        water: bool = False,
        extrapolation: float | None = None,
        neighbours: int = 5,
        variogram: str | dict[str, Any] = "exponential",
        **options: Unpack[SceneOptions],
    ) -> None:
        tensor_options, feature_options = split_options(options)
        super().__init__(factor, **tensor_options)
        kriged = Kriged(neighbours, variogram, self.quick_gaps)
        steps: dict[str, Residual | None] = {"kriged": kriged, "block": Block(), "smooth": Interpolated(), "none": None}
        if residual not in steps:
            raise unknown("residual step", residual, steps)
        require_at_least(0, extrapolation=extrapolation)
        self.guides = GuideSettings(features, guide_blur, guide_blur_m, feature_options)
        self.regressor, self.residual, self.exact = regressor, steps[residual], exact
        self.steady, self.robust, self.water, self.extrapolation = steady, robust, water, extrapolation
        self.calibrated = calibrated and residual == "kriged"
        self.keeps_means = self.residual is not None and self.residual.keeps_means
        self.conserves = self.keeps_means if exact is None else exact
        self.layers = ("standard_error", "flags") if residual == "kriged" else ("flags",)
        if self.has_coefficients:
            self.layers += ("coefficients",)

    def fit(self, scene: Scene) -> RegressionState:
        trend = self.fit_trend(self.collect(scene))
        return add_conservation(self.fit_residual(trend), self.exact, self.keeps_means)

    def collect(self, scene: Scene) -> TrainingData:
        """Build the coarse samples to learn from. A ``steady`` method leaves out missed cloud and other outliers."""
        return steady_samples(scene, self.all_samples) if self.steady else self.all_samples(scene)

    def all_samples(self, scene: Scene) -> TrainingData:
        """Build a sample from each coarse pixel that the guides cover."""
        notes: list[str] = []
        features = self.candidates(scene, notes)
        features = self.taming(scene, features)(features)
        sensor = self.sensor_model(scene, features)
        spread = self.regressor.needs_spread
        return collect_samples(scene, features, sensor, self.select, notes, spread=spread, robust=self.robust)

    def sensor_model(self, scene: Scene, features: Features) -> SensorEstimate:
        """Return how far to blur the guides. By default the options say, and nothing is read from the scene."""
        return SensorEstimate.declared(self.guides.blur_pixels(scene), len(scene.coarse))

    def fit_trend(self, data: TrainingData) -> TrendFit:
        """Fit the regressor to the coarse samples, and measure its residual."""
        return apply_trend(data, self.regressor.fit(data.samples), self.extrapolation)

    def fit_residual(self, fit: TrendFit) -> RegressionState:
        """Fit the residual step to what the trend leaves. The model that results does not conserve yet."""
        fit = set_edges_apart(fit) if self.steady and isinstance(self.residual, Kriged) else fit
        footprint = fit.scene.footprint if self.deconvolves else replace(fit.scene.footprint, psf=PSF())
        spread = None if self.residual is None else self.residual.fit(fit.residual, fit.sampled, footprint)
        return add_residual(fit, spread, self.calibrated)

    def features(self, scene: Scene, notes: list[str]) -> Features:
        """Return the features that this method would use. Remarks for the user are appended to ``notes``."""
        return self.guides.features(scene, self.extras)

    def candidates(self, scene: Scene, notes: list[str]) -> Features:
        """Return `features`, with water set apart if the ``water`` option asks for that."""
        features = self.features(scene, notes)
        return features.with_water_class() if self.water else features

    def taming(self, scene: Scene, features: Features) -> Taming:
        """Return the limits that keep a ``steady`` method's features from wild values."""
        return Taming.of(scene, features, not self.water and not scene.reflective) if self.steady else Taming()

    def select(self, features: Features, covariance: Tensor, scale: Tensor, count: Tensor) -> Tensor:
        """Choose the features that each sample of the batch uses. By default there is one for five coarse pixels.

        Args:
            features: The k candidates.
            covariance: (batch, k + 1, k + 1), of their coarse means and, last, the coarse image.
            scale: (batch, k): 1 over each one's standard deviation, or 0 for a constant.
            count: (batch,): the number of coarse pixels to learn from.

        Returns:
            (batch, k), True for the features to use.
        """
        return screen_collinear(covariance, scale, (count // 5).clamp_min(1), self.collinearity)

    def halo(self, state: RegressionState) -> Halo:
        return state.halo

    def predict(self, state: RegressionState, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        return state.predict(tile.for_band(state.scene), layers)

    def cloud(self, state: RegressionState) -> Tensor | None:
        return state.scene.cloud

    def report(self, state: RegressionState, sample: int = 0) -> Report:
        return state.report(sample, bool(self.exact))
