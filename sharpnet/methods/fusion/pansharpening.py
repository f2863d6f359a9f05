"""The four pan-sharpening methods that Pereira 2018 compares."""

from abc import abstractmethod
from typing import Unpack

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.features import Features
from sharpnet.methods.fusion.base import (
    Fusion,
    FusionInputs,
    FusionOptions,
    FusionState,
    Injection,
    Moments,
    TileImages,
    check_levels,
    levels_of,
    matching_gain,
)
from sharpnet.methods.regression.tuning import TunableOptions, TunableRegression
from sharpnet.ops.filters import TINY, filter_separable, masked_mean
from sharpnet.ops.regression import combine, moments, screen_collinear, weighted_mean
from sharpnet.ops.wavelets import DirectionalFilter, a_trous_taps
from sharpnet.regressors import OLS
from sharpnet.scene import Scene
from sharpnet.sharpener import Report

_LEAST_AXIS, _MOST_DIRECTIONS = 0.2, 32


class PanOptions(FusionOptions, total=False):
    """The options that every pan-sharpening method takes. See `PanSharpening`."""

    stretch: bool


class _BestBand(TunableRegression):
    """A regression on the one feature that correlates best with the target."""

    def select(self, features: Features, covariance: Tensor, scale: Tensor, count: Tensor) -> Tensor:
        return screen_collinear(covariance, scale, torch.ones_like(count))


class PanSharpening(Fusion):
    """A fusion whose fine band is the guide, or NDVI, that correlates best with the mean of the coarse bands.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        stretch: Whether the fine band is stretched to the coarse image's deviation. Otherwise it is scaled by its
            regression slope, so a band that explains little adds little.
        **options: See `Fusion`.
    """

    def __init__(self, factor: float | None = None, *, stretch: bool = True, **options: Unpack[FusionOptions]) -> None:
        super().__init__(factor, **options)
        self.stretch = stretch

    def band_gain(self, inputs: FusionInputs) -> Tensor:
        """Return the factor (batch, 1, 1, 1) that scales the fine band to this coarse band."""
        if self.stretch:
            return _signed_gain(inputs.fine_moments(lambda images: (images.smooth, images.fine)))
        return _slope(inputs.anomaly, inputs)

    def band_regression(self, options: TunableOptions) -> TunableRegression:
        return _BestBand(OLS(), **options)

    def target(self, scene: Scene, anomaly: Tensor) -> Tensor:
        return _all_bands(scene, anomaly).mean(1, keepdim=True)

    def report(self, state: FusionState, sample: int = 0) -> Report:
        report = super().report(state, sample)
        slopes = report.model.pop("trend")["slopes"]
        for name in report.model["features"]:
            report.model["inverted"] = slopes[name] < 0
            inverted = ", inverted" if slopes[name] < 0 else ""
            report.notes.append(f"The sharpening band is {name}{inverted}.")
        return report


class _Substitution(PanSharpening):
    """Replaces one component of the coarse bands by the fine band, matched to its mean and deviation."""

    @abstractmethod
    def component(self, covariance: Tensor) -> Tensor:
        """Return the component's weights (batch, band), from the bands' covariances (batch, band, band)."""

    def plan(self, inputs: FusionInputs) -> Injection:
        scene = inputs.scene
        bands = _all_bands(scene, inputs.anomaly)
        covariance = moments(bands[:, :-1], bands[:, -1:], scene.valid)[1]
        weights = self.component(covariance)
        shared = (covariance * weights[:, None]).sum(2)
        loading = shared[:, scene.band] / (shared * weights).sum(1).clamp_min(TINY**2)
        loading = loading.to(bands.dtype)[:, None, None, None]
        coarse = combine(weights.to(bands.dtype)[..., None, None], bands)

        def pair(images: TileImages) -> tuple[Tensor, Tensor]:
            return inputs.interpolation.spread(coarse, images.tile), images.fine

        found = inputs.fine_moments(pair)
        gain = _signed_gain(found) if self.stretch else _slope(coarse, inputs)
        loading = loading * (gain != 0)  # A flat band would replace the component with nothing.

        def fuse(images: TileImages) -> Tensor:
            component, fine = pair(images)
            return images.smooth + loading * (gain * (fine - found.mean[:, 1:]) - (component - found.mean[:, :1]))

        return Injection(fuse, settings={"gain": loading * gain})


class PCA(_Substitution):
    """Principal component substitution: the fine band replaces the first component of the coarse bands.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        **options: See `PanSharpening`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> PCA()(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def component(self, covariance: Tensor) -> Tensor:
        return torch.linalg.eigh(covariance).eigenvectors[..., -1]


class GramSchmidt(_Substitution):
    """Gram-Schmidt fusion: the fine band replaces the mean of the coarse bands. On one band it equals `PCA`.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        **options: See `PanSharpening`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> GramSchmidt()(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def component(self, covariance: Tensor) -> Tensor:
        return torch.ones_like(covariance[:, 0]) / covariance.shape[1]


class ATWT(PanSharpening):
    """À trous wavelet fusion: the fine band's wavelet planes are added to the interpolated coarse image.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        levels: The number of planes. By default, the number of octaves between the fine and the coarse pixels.
        **options: See `PanSharpening`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> ATWT(levels=2)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(
        self, factor: float | None = None, *, levels: int | None = None, **options: Unpack[PanOptions]
    ) -> None:
        super().__init__(factor, **options)
        self.levels = check_levels(levels)

    def plan(self, inputs: FusionInputs) -> Injection:
        levels = self.levels or levels_of(inputs.scene)
        taps, gain = a_trous_taps(levels), self.band_gain(inputs)

        def fuse(images: TileImages) -> Tensor:
            approximation = masked_mean(lambda image: filter_separable(image, taps), images.fine, images.present)
            return images.smooth + gain * (images.fine - approximation)

        return Injection(fuse, taps.shape[1] // 2, {"gain": gain, "levels": levels})


class MDMR(PanSharpening):
    """Multidirection-multiresolution fusion: the coarse image's background plus the fine band's detail.

    A chain of directional low-pass filters splits each image into background and detail.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        directions: The number of filters.
        length, width: The axes of each filter's pass band. The frequency 1 is a wave of half a coarse pixel.
        **options: See `PanSharpening`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> MDMR(directions=4)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(
        self,
        factor: float | None = None,
        *,
        directions: int = 8,
        length: float = 5.0,
        width: float = 0.6,
        **options: Unpack[PanOptions],
    ) -> None:
        super().__init__(factor, **options)
        if not 2 <= directions <= _MOST_DIRECTIONS:
            raise SharpnetError(f"directions is {directions}, but it counts filters. Give 2 to {_MOST_DIRECTIONS}.")
        if not min(length, width) >= _LEAST_AXIS:
            raise SharpnetError(f"length and width are {length} and {width}. Give {_LEAST_AXIS} or more for each.")
        self.directions, self.length, self.width = directions, length, width

    def plan(self, inputs: FusionInputs) -> Injection:
        background = DirectionalFilter(self.directions, self.length, self.width, inputs.scene.footprint.ratio / 2)
        gain = self.band_gain(inputs)

        def fuse(images: TileImages) -> Tensor:
            fine, shown = gain * images.fine, images.tile.shown
            weight = shown if images.present is None else shown * images.present
            return fine + masked_mean(background, images.smooth - fine, weight)

        return Injection(fuse, background.radius, {"gain": gain})


def _signed_gain(found: Moments) -> Tensor:
    """Return the gain that gives layer 1 the deviation of layer 0. It is negative if they are anticorrelated."""
    return matching_gain(found.variance(0), found.variance(1)) * found.covariance[:, 0, 1, None].sign()


def _slope(image: Tensor, inputs: FusionInputs) -> Tensor:
    """Return the slope (batch, 1, 1, 1) of a coarse image on the one that the fine band was fitted to."""
    target, valid = inputs.fitted.scene.coarse, inputs.scene.valid
    return weighted_mean(image * target, valid) / weighted_mean(target.square(), valid).clamp_min(TINY)


def _all_bands(scene: Scene, anomaly: Tensor) -> Tensor:
    """Return every coarse band less its mean, on this band's valid pixels. Other bands' gaps are regressed on it."""
    if scene.whole is None or scene.whole.coarse.shape[1] == 1:
        return anomaly
    coarse, both = scene.whole.coarse, scene.whole.valid * scene.valid
    others, own = coarse - weighted_mean(coarse, both), anomaly - weighted_mean(anomaly, both)
    slope = weighted_mean(others * own, both) / weighted_mean(own.square(), both).clamp_min(TINY)
    filled = torch.lerp(slope * own, others, both)
    return (filled - weighted_mean(filled, scene.valid)) * scene.valid
