"""Downscaling cokriging (Pardo-Igúzquiza 2006, as Pereira 2018 applies it), with any number of covariates."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.features import Feature, Features
from sharpnet.methods.regression.options import GuideSettings, SceneOptions, split_options
from sharpnet.methods.regression.samples import collect_samples
from sharpnet.methods.regression.state import RegressionState, add_conservation, add_residual
from sharpnet.methods.regression.trend import apply_trend
from sharpnet.methods.regression.tuning import Softening
from sharpnet.methods.sensor.blur_noise import SensorEstimate
from sharpnet.ops.filters import per_sample
from sharpnet.ops.kriging.area_to_point import Kriging
from sharpnet.ops.kriging.cokriging import Cokriging, with_noise
from sharpnet.ops.kriging.coregionalisation import Coregionalisation, fit_coregionalisation
from sharpnet.ops.regression import screen_collinear, weighted_mean
from sharpnet.regressors.base import LinearTrend
from sharpnet.residuals import Kriged, KrigedSpread
from sharpnet.scene import Halo, Scene, Tile
from sharpnet.scene.tile_cache import cached_layer
from sharpnet.sharpener import Report, Sharpener

_USUAL_REACH, _MOST_REACH = 12, 20
_NOISE = 0.003


@dataclass(frozen=True)
class _Covariates:
    """The features that serve as covariates, their variograms, and the filter that follows from those."""

    features: Features
    used: Tensor
    """(batch, k): True for the features that each sample of the batch uses."""
    centre: Tensor
    """(batch, k, 1, 1): their means."""
    model: Coregionalisation
    cokriging: Cokriging

    def estimate(self, tile: Tile) -> Tensor:
        """Cokrige the target on a tile from the fine covariates alone."""
        layers, present = self.features(tile)
        return self.cokriging(layers - self.centre, present)


@dataclass(frozen=True)
class _State:
    covariates: _Covariates
    regression: RegressionState
    """The covariates' estimate as the trend, plus its kriged residual."""


class DCK(Sharpener[_State]):
    """Downscaling cokriging from the coarse image and the fine guides, under deconvolved direct and cross variograms.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        covariates: The most guides to use, the best correlated first. Pereira 2018 uses 1. By default all count.
        reach: How many fine pixels to each side of a point its covariates are read. By default three coarse pixels'
            width, up to 12.
        neighbours: The side of the square of coarse pixels that each estimate draws on: 3, 5 or 7.
        variogram: The model of both structures: ``"exponential"``, ``"spherical"`` or ``"matern"``.
        exact: Whether to make the result average back to the coarse image, as it does by default.
        features: The names of the guides and derived variables to use.
        guide_blur: The standard deviation in fine pixels of a Gaussian that blurs the guides; 0 by default.
        guide_blur_m: That standard deviation in metres.
        scene_blur, damping: See `TunableRegression`.
        calibrated: See `RegressionSharpener`.
        **options: See `Sharpener` and `FeatureOptions`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> DCK(covariates=1)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    takes = needs = ("guides",)
    layers = ("standard_error", "flags")
    differentiable = False

    def __init__(
        self,
        factor: float | None = None,
        *,
        covariates: int | None = None,
        reach: int | None = None,
        neighbours: int = 5,
        variogram: str = "exponential",
        exact: bool | None = None,
        features: Sequence[str] | None = None,
        guide_blur: float | None = None,
        guide_blur_m: float | None = None,
        scene_blur: bool = False,
        damping: float = 0.0,
        calibrated: bool = False,
        **options: Unpack[SceneOptions],
    ) -> None:
        tensor_options, feature_options = split_options(options)
        super().__init__(factor, **tensor_options)
        if covariates is not None and covariates < 1:
            raise SharpnetError(f"covariates is {covariates}. Give 1 or more, or use --method atpk, which takes none.")
        if reach is not None and not 0 <= reach <= _MOST_REACH:
            raise SharpnetError(f"reach is {reach}, but it counts fine pixels. Give 0 to {_MOST_REACH}.")
        self.guides = GuideSettings(features, guide_blur, guide_blur_m, feature_options)
        self.covariates, self.reach, self.kriged = covariates, reach, Kriged(neighbours, variogram)
        self.softening, self.calibrated = Softening(scene_blur, damping), calibrated
        self.exact, self.conserves = exact, exact is not False

    def fit(self, scene: Scene) -> _State:
        features = self.guides.features(scene, ["ndvi"])
        sensor = self.softening.sensor(scene, self.guides)
        covariates = self._fit_covariates(scene, features, sensor)
        halo = covariates.features.halo + covariates.cokriging.halo
        read = cached_layer(scene, covariates.estimate, (halo, halo), "Cokriging")

        # The covariates' estimate is the trend: one feature, with an intercept of 0 and a slope of 1 unless damped.
        estimate = Features(("estimate",), {"estimate": Feature(lambda tile, _: read(tile.window))})
        slope = per_sample(self.softening.gains(scene, sensor), scene.coarse)
        trend = LinearTrend(torch.cat([torch.zeros_like(slope), slope], 1))
        data = collect_samples(scene, estimate, sensor, None, [])
        fit = apply_trend(self.softening.with_noise(data, self.guides), trend)
        kriging = Kriging.solve(covariates.cokriging.remainder, scene.footprint.support(), self.kriged.radius)
        state = add_residual(fit, KrigedSpread(kriging), self.calibrated)
        return _State(covariates, add_conservation(state, self.exact, keeps_means=True))

    @torch.no_grad()
    def _fit_covariates(self, scene: Scene, features: Features, sensor: SensorEstimate) -> _Covariates:
        footprint, data = scene.footprint, collect_samples(scene, features, sensor, self._select, [])
        means, weight = data.samples.features, data.samples.weight
        support = footprint.support(min(footprint.support().steps, 8))
        model = fit_coregionalisation(torch.cat([means, scene.coarse], 1), weight, support, self.kriged.model)
        # Near copies among the covariates would take large weights of opposite signs, most of all in a small scene.
        others = (data.used.sum(1) - 1).clamp_min(0).double()
        model = with_noise(model, _NOISE + others / weight.sum((1, 2, 3)).clamp_min(1))
        reach = min(round(3 * footprint.ratio), _USUAL_REACH) if self.reach is None else self.reach
        cokriging = Cokriging.solve(model, footprint.metric @ footprint.mapping.jacobian, reach)
        return _Covariates(data.features, data.used, weighted_mean(means, weight), model, cokriging)

    def _select(self, features: Features, covariance: Tensor, scale: Tensor, count: Tensor) -> Tensor:
        return screen_collinear(covariance, scale, (count // 5).clamp(1, self.covariates))

    def halo(self, state: _State) -> Halo:
        return state.regression.halo

    def predict(self, state: _State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        return state.regression.predict(tile, layers)

    def report(self, state: _State, sample: int = 0) -> Report:
        report, found = state.regression.report(sample, bool(self.exact)), state.covariates
        kept = found.used[sample].nonzero()[:, 0].tolist()
        names, order = [found.features.names[index] for index in kept], [*kept, len(found.features.names)]
        structures = [
            {"range": reach, "sills": sills[order][:, order].tolist()}
            for reach, sills in zip(found.model.ranges[sample].tolist(), found.model.sills[sample], strict=True)
        ]
        variograms = {"model": self.kriged.model, "variables": [*names, "target"], "structures": structures}
        shared = {key: report.model[key] for key in ("sensor", "calibrated") if key in report.model}
        return replace(report, model={"features": names, "variograms": variograms} | shared)
