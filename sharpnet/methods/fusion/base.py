"""The base of the fusion methods: the interpolated coarse image, plus a gain times the detail of one fine band."""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError, unknown
from sharpnet.grid import Window
from sharpnet.methods.output_layers import OutputFlag, finish
from sharpnet.methods.regression.options import SceneOptions, split_options
from sharpnet.methods.regression.state import RegressionState
from sharpnet.methods.regression.tuning import TunableOptions, TunableRegression
from sharpnet.ops.device_copy import known_to_be_full
from sharpnet.ops.filters import TINY
from sharpnet.ops.regression import inverse_spread, moments, weighted_mean
from sharpnet.ops.windows import crop
from sharpnet.regressors import OLS
from sharpnet.residuals import NO_CONSERVATION, Conservation, Interpolated
from sharpnet.scene import Halo, Scene, Tile, Weighted
from sharpnet.scene.tile_cache import LayerReader, cached_layer
from sharpnet.sharpener import Report, Sharpener

_INTERPOLATIONS = ("nearest", "bilinear", "bicubic")
_MOST_LEVELS = 7
_UNBOUNDED = (-math.inf, math.inf)  # The fine band is an anomaly, so not even the limits of a temperature hold for it.


class FusionOptions(SceneOptions, total=False):
    """The options that every fusion method takes. See `Fusion`."""

    interpolation: str
    exact: bool
    features: Sequence[str] | None
    guide_blur: float | None
    guide_blur_m: float | None
    scene_blur: bool
    damping: float
    detail: float


class TileImages(NamedTuple):
    """The images that are fused on one tile. They are (batch, 1, y, x), with the scene's mean taken off."""

    tile: Tile
    smooth: Tensor
    """The interpolated coarse image."""
    fine: Tensor
    """The fine band, which is a regression's trend. In the guides' gaps it is interpolated too."""
    present: Tensor | None
    """1 where the guides are present, or None if that is everywhere."""


class Moments(NamedTuple):
    """The means (batch, n, 1, 1) and covariances (batch, n, n, 1, 1) of n fine layers."""

    mean: Tensor
    covariance: Tensor

    def variance(self, layer: int) -> Tensor:
        """Return one layer's variance, (batch, 1, 1, 1)."""
        return self.covariance[:, layer, layer, None]


@dataclass(frozen=True)
class FusionInputs:
    """What a fusion starts from: a scene's coarse image, and the regression that gives its fine band."""

    scene: Scene
    mean: Tensor
    anomaly: Tensor
    interpolation: Interpolated
    fitted: RegressionState
    kept: LayerReader | None = None
    """Reads the fine band and where the guides are present, if several passes over the scene share them."""

    def keeping_band(self) -> "FusionInputs":
        """Compute the fine band once, so that later passes over the scene read no guides."""

        def compute(tile: Tile) -> Tensor:
            fine, present = self.band(tile)
            return torch.cat([fine, torch.ones_like(fine) if present is None else present.expand_as(fine)], 1)

        return replace(self, kept=cached_layer(self.scene, compute, self.fitted.halo, "Predicting", 2))

    def band(self, tile: Tile) -> Weighted:
        """Return the fine band on a tile, and where the guides are present."""
        if self.kept is not None:
            fine, known = self.kept(tile.window).split(1, 1)
            return fine, None if known_to_be_full(known) else known
        present = tile.guides[1]  # The regression's tile is made after this, so that it shares the guides.
        return self.fitted.predict(tile.for_band(self.fitted.scene))["value"], present

    def images(self, tile: Tile) -> TileImages:
        """Return the interpolated coarse image and the fine band on a tile."""
        return TileImages(tile, self.interpolation.spread(self.anomaly, tile), *self.band(tile))

    @property
    def reach(self) -> int:
        """How many fine pixels away the fine band looks."""
        return max(self.fitted.halo) if self.kept is None else 0

    def fine_moments(self, layers: Callable[[TileImages], Sequence[Tensor]], reach: int = 0) -> Moments:
        """Measure fine layers over all pixels that are fused. ``layers`` looks at most ``reach`` pixels away."""
        scene, halo = self.scene, (self.reach + reach, self.reach + reach)

        def run(window: Window) -> tuple[Tensor, Tensor, Tensor]:
            images = self.images(scene.tile(window, halo))
            inside, shown = window.within(images.tile.window), images.tile.shown
            stack = crop(torch.cat(list(layers(images)), 1), inside)
            weight = crop(shown if images.present is None else shown * images.present, inside)
            mean, covariance = moments(stack[:, :-1], stack[:, -1:], weight)
            return weight.double().sum((1, 2, 3))[:, None], mean, covariance + mean[:, None] * mean[..., None]

        tiles = scene.map(run, scene.footprint.fine.tiles(scene.tile_size(halo)), "Matching")
        counts, means, products = (torch.stack(column) for column in zip(*tiles, strict=True))
        shares = counts / counts.sum(0).clamp_min(TINY)
        mean = (shares * means).sum(0)
        covariance = (shares[..., None] * products).sum(0) - mean[:, None] * mean[..., None]
        return Moments(*(moment[..., None, None].to(self.anomaly.dtype) for moment in (mean, covariance)))


@dataclass(frozen=True)
class Injection:
    """A method's rule for adding the fine band's detail, with the gains that it chose for a scene."""

    fuse: Callable[[TileImages], Tensor]
    """Returns a tile's result, less the scene's mean."""
    reach: int = 0
    """How many fine pixels away ``fuse`` looks."""
    settings: dict[str, Tensor | float] = field(default_factory=dict)
    """The chosen settings, for the report. A tensor holds one number for each sample."""


@dataclass(frozen=True)
class FusionState:
    """A fusion method's fit to one scene."""

    inputs: FusionInputs
    injection: Injection
    conservation: Conservation = NO_CONSERVATION


class Fusion(Sharpener[FusionState]):
    """Makes one fine band from the guides by regression, and injects its detail into the interpolated coarse image.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        interpolation: ``"nearest"``, ``"bilinear"`` or ``"bicubic"``.
        exact: Whether to make the result average back to the coarse image.
        features: The names of the guides and derived variables to use.
        guide_blur: The standard deviation in fine pixels of a Gaussian that blurs the guides; 0 by default.
        guide_blur_m: That standard deviation in metres.
        scene_blur, damping, detail: For the regression that makes the fine band. See `TunableRegression`.
        **options: See `Sharpener` and `FeatureOptions`.
    """

    takes = needs = ("guides",)
    layers = ("flags",)
    keeps_means = False
    """Whether the injection by itself nearly conserves the coarse image."""

    def __init__(
        self,
        factor: float | None = None,
        *,
        interpolation: str = "bicubic",
        exact: bool = False,
        features: Sequence[str] | None = None,
        guide_blur: float | None = None,
        guide_blur_m: float | None = None,
        scene_blur: bool = False,
        damping: float = 0.0,
        detail: float = 0.0,
        **options: Unpack[SceneOptions],
    ) -> None:
        super().__init__(factor, **split_options(options)[0])
        if interpolation not in _INTERPOLATIONS:
            raise unknown("interpolation", interpolation, _INTERPOLATIONS)
        self.interpolation, self.conserves = Interpolated(interpolation), exact
        guides: TunableOptions = {"features": features, "guide_blur": guide_blur, "guide_blur_m": guide_blur_m}
        tuning: TunableOptions = {"scene_blur": scene_blur, "damping": damping, "detail": detail}
        self.regression = self.band_regression({"residual": "none", **guides, **tuning, **options})

    def band_regression(self, options: TunableOptions) -> TunableRegression:
        """Build the regression whose trend is the fine band."""
        return _AllGuides(OLS(), **options)

    def target(self, scene: Scene, anomaly: Tensor) -> Tensor:
        """Return the coarse image that the fine band is fitted to."""
        return anomaly

    def fit_band(self, scene: Scene, level: Tensor) -> RegressionState:
        """Fit the fine band to a scene whose coarse image has had its mean, ``level``, taken off."""
        return self.regression.fit(scene)

    @abstractmethod
    def plan(self, inputs: FusionInputs) -> Injection:
        """Choose the filter and the gain for a scene."""

    def fit(self, scene: Scene) -> FusionState:
        mean = weighted_mean(scene.coarse, scene.valid)
        anomaly = (scene.coarse - mean) * scene.valid
        fitted = self.fit_band(replace(scene, coarse=self.target(scene, anomaly), bounds=_UNBOUNDED), mean)
        inputs = FusionInputs(scene, mean, anomaly, self.interpolation, fitted)
        inputs = inputs.keeping_band() if self.conserves and not self.keeps_means else inputs
        state = FusionState(inputs, self.plan(inputs))
        if not self.conserves:
            return state
        conservation = Conservation.fit(
            scene, lambda tile: _unconserved(state, tile), self.halo(state), self.keeps_means
        )
        return replace(state, conservation=conservation)

    def halo(self, state: FusionState) -> Halo:
        return state.conservation.halo_plus(state.inputs.reach + state.injection.reach)

    def predict(self, state: FusionState, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        value = state.conservation(_unconserved(state, tile), tile)
        present = tile.guides[1] if "flags" in layers else None
        return finish(value, tile, layers, flags=None if present is None else {OutputFlag.NO_GUIDE: 1 - present})

    def report(self, state: FusionState, sample: int = 0) -> Report:
        report = self.regression.report(state.inputs.fitted, sample)
        report.model["trend"]["intercept"] += float(state.inputs.mean[sample].detach())
        report.model["injection"] = {
            name: float(value[sample].detach()) if isinstance(value, Tensor) else value
            for name, value in state.injection.settings.items()
        }
        return report


class _AllGuides(TunableRegression):
    """A regression on the guides as they are, with no derived feature."""

    extras = ()


def _unconserved(state: FusionState, tile: Tile) -> Tensor:
    images = state.inputs.images(tile)
    value = state.injection.fuse(images)
    return (value if images.present is None else torch.lerp(images.smooth, value, images.present)) + state.inputs.mean


def matching_gain(wanted: Tensor, found: Tensor) -> Tensor:
    """Return the gain that turns the variance ``found`` into ``wanted``, or 0 if either is only rounding error."""
    spread = wanted * inverse_spread(wanted, torch.zeros_like(wanted))
    return spread * inverse_spread(found, spread)


def check_levels(levels: int | None) -> int | None:
    """Return a number of wavelet levels, after checking that it is in range."""
    if levels is not None and not 1 <= levels <= _MOST_LEVELS:
        raise SharpnetError(
            f"levels is {levels}, but each doubles the scale. Give 1 to {_MOST_LEVELS}, or leave it out."
        )
    return levels


def levels_of(scene: Scene) -> int:
    """Return the number of octaves between the fine and the coarse pixels."""
    return min(max(round(math.log2(scene.footprint.ratio)), 1), _MOST_LEVELS)
