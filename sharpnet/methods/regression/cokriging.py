"""Downscaling cokriging (Pardo-Igúzquiza 2006, as Pereira 2018 applies it), with any number of covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.features import Feature, Features
from sharpnet.methods.regression.base import RegressionSharpener, RegressionState, SceneOptions
from sharpnet.ops.kriging.area_to_point import Kriging
from sharpnet.ops.kriging.cokriging import Cokriging, with_noise
from sharpnet.ops.kriging.coregionalisation import Coregionalisation, fit_coregionalisation
from sharpnet.ops.regression import screen_collinear, weighted_mean
from sharpnet.regressors import Regressor, Samples
from sharpnet.regressors.base import LinearTrend
from sharpnet.regressors.samples import degrade_features, training_weight
from sharpnet.residuals import Conservation, KrigedSpread
from sharpnet.scene import Scene, Tile
from sharpnet.scene.tile_cache import stored
from sharpnet.sharpener import Report

_USUAL_REACH, _MOST_REACH = 12, 20
_NOISE = 0.003


@dataclass(frozen=True)
class _Covariates:
    names: tuple[str, ...]
    used: Tensor
    """(batch, k)"""
    model: Coregionalisation
    cokriging: Cokriging


@dataclass(frozen=True)
class _Filtered(Features):
    """One feature: the cokriging of the target from the fine covariates alone."""

    covariates: _Covariates


class _Unchanged(Regressor):
    """The trend is the one feature as it is."""

    def fit(self, samples: Samples) -> LinearTrend:
        return LinearTrend(F.pad(torch.ones_like(samples.target[..., :1, :1]), (0, 0, 0, 0, 1, 0)))


class DCK(RegressionSharpener):
    """Cokriging from the coarse image and the fine guides, under deconvolved direct and cross variograms.

    Args:
        covariates: The most guides to use, the best correlated first. Pereira 2018 uses 1. By default all count.
        reach: How many fine pixels to each side of a point its covariates are read. By default three coarse pixels'
            width, up to 12.
        neighbours: The side of the square of coarse pixels that each estimate draws on: 3, 5 or 7.
        variogram: The model of both structures: ``"exponential"``, ``"spherical"`` or ``"matern"``.
        exact, features, guide_blur, guide_blur_m: See `RegressionSharpener`.
    """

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
        **options: Unpack[SceneOptions],
    ) -> None:
        guides: dict[str, Any] = {"features": features, "guide_blur": guide_blur, "guide_blur_m": guide_blur_m}
        super().__init__(
            _Unchanged(), factor, exact=exact, neighbours=neighbours, variogram=variogram, **guides, **options
        )
        if covariates is not None and covariates < 1:
            raise SharpnetError(f"covariates is {covariates}. Give 1 or more, or use --method atpk, which takes none.")
        if reach is not None and not 0 <= reach <= _MOST_REACH:
            raise SharpnetError(f"reach is {reach}, but it counts fine pixels. Give 0 to {_MOST_REACH}.")
        self.covariates, self.reach, self.radius, self.model = covariates, reach, neighbours // 2, variogram
        self.layers = ("standard_error", "flags")

    def features(self, scene: Scene, notes: list[str]) -> Features:
        footprint, guides = scene.footprint, super().features(scene, notes)
        with torch.no_grad():
            blur = self.read_sensor(scene, guides, self._blur(scene)).fit_blur
            means, _, cover = degrade_features(scene, guides, blur, False)
            weight = training_weight(scene.valid, cover)
            guides, means, used = self._screen(guides, means, scene.coarse, weight)
            support = footprint.support(min(footprint.support().steps, 8))
            model = fit_coregionalisation(torch.cat([means, scene.coarse], 1), weight, support, self.model)
            # Near copies among the covariates would take large weights of opposite signs, most of all in a small scene.
            others = (used.sum(1) - 1).clamp_min(0).double()
            model = with_noise(model, _NOISE + others / weight.sum((1, 2, 3)).clamp_min(1))
            reach = min(round(3 * footprint.ratio), _USUAL_REACH) if self.reach is None else self.reach
            cokriging = Cokriging.solve(model, footprint.metric @ footprint.mapping.jacobian, reach)
            centre = weighted_mean(means, weight)

        def filtered(tile: Tile) -> Tensor:
            layers, seen = guides(tile)
            return cokriging(layers - centre, seen)

        read = stored(scene, filtered, (guides.halo + cokriging.halo,) * 2, "Cokriging")
        table = {"filtered_guides": Feature(lambda tile, _: read(tile.window))}
        return _Filtered(tuple(table), table, _Covariates(guides.names, used, model, cokriging))

    def select(self, features: Features, covariance: Tensor, scale: Tensor, count: Tensor) -> Tensor:
        if isinstance(features, _Filtered):
            return torch.ones_like(scale, dtype=torch.bool)
        return screen_collinear(covariance, scale, 2.0, (count // 5).clamp(1, self.covariates))

    def fit(self, scene: Scene) -> RegressionState:
        state = super().fit(scene)
        remainder = _covariates(state).cokriging.remainder
        state = replace(state, spread=KrigedSpread(Kriging.solve(remainder, scene.footprint.support(), self.radius)))
        return replace(state, conservation=super()._conservation(state))

    def _conservation(self, state: RegressionState) -> Conservation | None:
        return None  # It is planned in `fit`, once the residual has the model's own variogram.

    def report(self, state: RegressionState, sample: int = 0) -> Report:
        report, found = super().report(state, sample), _covariates(state)
        kept = found.used[sample].nonzero()[:, 0].tolist()
        names, order = [found.names[index] for index in kept], [*kept, len(found.names)]
        structures = [
            {"range": reach, "sills": sills[order][:, order].tolist()}
            for reach, sills in zip(found.model.ranges[sample].tolist(), found.model.sills[sample], strict=True)
        ]
        variograms = {"model": self.model, "variables": [*names, "target"], "structures": structures}
        return replace(report, model={"features": names, "variograms": variograms, "sensor": report.model["sensor"]})


def _covariates(state: RegressionState) -> _Covariates:
    assert isinstance(state.features, _Filtered)
    return state.features.covariates
