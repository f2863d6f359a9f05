"""The geographical statistical model of Qi 2016: MARS on the variables of the surface's energy balance."""

from typing import Unpack

import torch
from torch import Tensor

from sharpnet.features import Feature, Features, build, paper_variables
from sharpnet.features.site import Site
from sharpnet.features.terrain.radiation import why_no_radiation
from sharpnet.methods.regression.state import RegressionState
from sharpnet.methods.regression.tuning import TunableOptions, TunableRegression
from sharpnet.regressors.mars import AdaptiveSplines, SplineTrend
from sharpnet.scene import Scene, Tile
from sharpnet.sharpener import Report

_DIRECTIONS = {"row": (1, 0), "column": (0, 1), "row_plus_column": (1, 1), "row_minus_column": (1, -1)}


class MARS(TunableRegression):
    """Multivariate adaptive regression splines, with each coarse pixel's residual added as a block (Qi 2016).

    By default it takes the guides, and all of the paper's variables that can be derived from them.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        terms: The most basis functions that the forward pass adds.
        degree: The most hinges in one basis function. 1 is the paper's additive model.
        pruning: What chooses among the pruned models: ``"validation"``, a fifth of the pixels, or ``"gcv"``.
        sampling: ``"homogeneous"`` fits only the coarse pixels within which no variable varies much. ``"all"`` fits
            every one, which the paper calls ``"heterogeneous"``.
        position: Whether a pixel's place stands in for the paper's weather variables, so that regional gradients do
            not bend the other slopes. It applies only without ``features``, ``stations`` and homogeneous sampling.
        knots: How many quantiles of each variable are tried as knots.
        tolerance: The forward pass ends when a step explains less than this share of the variance.
        ridge: A penalty on the coefficients; 0 is the paper's least squares. Variables that are near copies at the
            coarse scale otherwise take huge opposed slopes, which do not cancel at the fine scale.
        samples: The most coarse pixels that are fitted. A larger scene is thinned evenly.
        **options: See `TunableRegression`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> MARS(terms=10)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    differentiable = False
    has_coefficients = False

    def __init__(
        self,
        factor: float | None = None,
        *,
        terms: int = 300,
        degree: int = 1,
        pruning: str = "validation",
        sampling: str = "all",
        position: bool = True,
        knots: int = 64,
        tolerance: float = 1e-4,
        ridge: float = 0.03,
        samples: int = 20_000,
        **options: Unpack[TunableOptions],
    ) -> None:
        options.setdefault("residual", "block")
        splines = AdaptiveSplines(terms, degree, pruning, sampling, knots, tolerance, ridge, samples)
        super().__init__(splines, factor, **options)
        self.position = position

    def features(self, scene: Scene, notes: list[str]) -> Features:
        if self.guides.names is not None:
            return self.guides.features(scene)
        options = self.guides.feature_options
        found = build(scene, paper_variables(scene, options), options=options)
        if "radiation_5min_1" not in found.names and (note := why_no_radiation(Site(scene.sample(0), options))):
            notes.append(note)
        if not self.position or self.regressor.needs_spread or options.get("stations") is not None:
            return found
        places = {name: _position_feature(*steps) for name, steps in _DIRECTIONS.items() if name not in found.table}
        return Features((*found.names, *places), found.table | places)

    def select(self, features: Features, covariance: Tensor, scale: Tensor, count: Tensor) -> Tensor:
        """Keep every variable that varies, since the forward pass does the choosing."""
        return scale > 0

    def report(self, state: RegressionState, sample: int = 0) -> Report:
        report = super().report(state, sample)
        assert isinstance(state.trend, SplineTrend)
        level = float(state.mean[sample].detach())
        report.model["trend"]["formula"] = state.trend.models[sample].formula(state.features.names, level)
        return report


def _position_feature(down: int, right: int) -> Feature:
    """Return the feature ``down * row + right * column`` of each fine pixel."""

    def compute(tile: Tile, _: object) -> Tensor:
        coarse, window = tile.scene.coarse, tile.window
        rows = torch.arange(window.top, window.bottom, dtype=coarse.dtype, device=coarse.device)
        cols = torch.arange(window.left, window.right, dtype=coarse.dtype, device=coarse.device)
        return (down * rows[:, None] + right * cols).expand(len(coarse), 1, -1, -1)

    return Feature(compute)
