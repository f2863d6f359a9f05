"""The four fusion methods that Mokhtari 2011 compares. Their fine band is an albedo made from the guides."""

from bisect import bisect_right
from typing import Unpack

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError, unknown
from sharpnet.methods.fusion.base import (
    Fusion,
    FusionInputs,
    FusionOptions,
    Injection,
    TileImages,
    check_levels,
    levels_of,
    matching_gain,
)
from sharpnet.methods.regression.state import RegressionState
from sharpnet.methods.regression.trend import apply_trend
from sharpnet.ops.filters import TINY, filter_separable, masked_mean
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.wavelets import approximation_reach, box_taps, replace_approximation
from sharpnet.regressors.base import LinearTrend, require_at_least
from sharpnet.residuals import Block
from sharpnet.scene import Scene, Tile, Weighted

_CENTRES = ("low", "mid", "high")

_DARKEST = 0.01  # Of the scene's mean. A plane can fall below zero over water, and a ratio would then be wild.
_WIDEST = 10.0

# From each ratio upward: the kernel's side, its low, middle and high centre, and the modulation.
_HPF_RATIOS = (2.5, 3.5, 5.5, 7.5, 9.5)
_HPF_KERNELS = (
    (5, (24, 28, 32), 0.25),
    (7, (48, 56, 64), 0.5),
    (9, (80, 93, 106), 0.5),
    (11, (120, 150, 180), 0.65),
    (13, (168, 210, 252), 1.0),
    (15, (336, 392, 448), None),
)


class AlbedoOptions(FusionOptions, total=False):
    """The options that `SFIM`, `DWT` and `HPF` take. See `AlbedoFusion`."""

    calibrate: bool


class AlbedoFusion(Fusion):
    """A fusion whose fine band is a linear fit of all the guides to the coarse image.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        calibrate: Whether a single guide is fitted too. Otherwise it is taken for a fine albedo, and used as it is.
        **options: See `Fusion`.
    """

    def __init__(
        self, factor: float | None = None, *, calibrate: bool = True, **options: Unpack[FusionOptions]
    ) -> None:
        super().__init__(factor, **options)
        self.calibrate = calibrate

    def fit_band(self, scene: Scene, level: Tensor) -> RegressionState:
        if self.calibrate or len(self.regression.features(scene, []).names) > 1:
            return super().fit_band(scene, level)
        data = self.regression.collect(scene)
        data.notes.append(f"The guide {data.features.names[0]} is taken for a fine image of the same quantity.")
        unchanged = LinearTrend(torch.cat([-level - data.mean, torch.ones_like(level)], 1))
        return self.regression.fit_residual(apply_trend(data, unchanged))


class SFIM(AlbedoFusion):
    """Smoothing-filter-based intensity modulation: the coarse image times the fine band over its moving mean.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        window: The side of that mean in coarse pixels. More than 1 forgives misregistration.
        **options: See `AlbedoFusion`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> SFIM()(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(self, factor: float | None = None, *, window: float = 1.0, **options: Unpack[AlbedoOptions]) -> None:
        super().__init__(factor, **options)
        if not 0 < window <= _WIDEST:
            raise SharpnetError(f"window is {window}, but it counts coarse pixels. Give over 0 and up to {_WIDEST:g}.")
        self.window = window

    def plan(self, inputs: FusionInputs) -> Injection:
        width = max(self.window * inputs.scene.footprint.ratio, 1.0)
        taps, floor, level = box_taps(width), _floor(inputs, "sfim"), inputs.mean

        def fuse(images: TileImages) -> Tensor:
            fine = torch.maximum(images.fine, floor - level)
            around = masked_mean(lambda image: filter_separable(image, taps), fine, images.present)
            gain = (images.smooth + level).clamp_min(0) / torch.maximum(around + level, floor)
            return images.smooth + gain * (fine - around)

        return Injection(fuse, taps.shape[1] // 2, {"window_pixels": width})


class PBIM(Fusion):
    """Pixel block intensity modulation: each coarse pixel times the fine band over its mean in that pixel.

    The result conserves the coarse image, and ``interpolation`` serves only in the guides' gaps.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        **options: See `Fusion`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> PBIM()(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    keeps_means = True

    def __init__(self, factor: float | None = None, **options: Unpack[FusionOptions]) -> None:
        options.setdefault("exact", True)
        super().__init__(factor, **options)

    def plan(self, inputs: FusionInputs) -> Injection:
        scene, floor, level = inputs.scene, _floor(inputs, "pbim"), inputs.mean

        def intensity(images: TileImages) -> Tensor:
            return torch.maximum(images.fine + level, floor)

        def read(tile: Tile) -> Weighted:
            return intensity(inputs.images(tile)), tile.guides[1]

        means, cover = scene.degrade(read, (inputs.reach, inputs.reach), name="Matching")
        excess = (scene.coarse / torch.maximum(means, floor) - 1) * (cover > 1e-4)
        spread = Block().fit(excess, scene.valid, scene.footprint)
        return Injection(lambda images: intensity(images) * (1 + spread(excess, images.tile)) - level)


class DWT(AlbedoFusion):
    """Wavelet fusion: the coarse image replaces the approximation in the fine band's bior4.4 transform.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        levels: How often the transform halves the image. By default, until its pixels are nearest the coarse ones.
        **options: See `AlbedoFusion`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> DWT(levels=2)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(
        self, factor: float | None = None, *, levels: int | None = None, **options: Unpack[AlbedoOptions]
    ) -> None:
        super().__init__(factor, **options)
        self.levels = check_levels(levels)

    def plan(self, inputs: FusionInputs) -> Injection:
        levels = self.levels or levels_of(inputs.scene)

        def fuse(images: TileImages) -> Tensor:
            return replace_approximation(images.fine, images.smooth, levels, images.tile.window[:2])

        return Injection(fuse, approximation_reach(levels), {"levels": levels})


class HPF(AlbedoFusion):
    """High-pass filter addition, with the kernel and the weight that the resolution ratio calls for.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        centre: Which of the kernel's three central values: ``"low"``, ``"mid"`` or ``"high"``.
        modulation: The deviation of the added detail, over the coarse image's. By default it follows from the ratio.
        widest_modulation: The modulation that follows from a ratio of 9.5 or more. Mokhtari 2011 prints 1.3.
        weight: A fixed weight for the fine band less its moving mean, in place of a modulation and a centre. 1 keeps
            the band's fitted scale.
        stretch: Whether the result is stretched to the coarse image's mean and deviation.
        **options: See `AlbedoFusion`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> HPF()(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(
        self,
        factor: float | None = None,
        *,
        centre: str = "low",
        modulation: float | None = None,
        widest_modulation: float = 1.35,
        weight: float | None = None,
        stretch: bool = True,
        **options: Unpack[AlbedoOptions],
    ) -> None:
        options.setdefault("interpolation", "bilinear")
        super().__init__(factor, **options)
        if centre not in _CENTRES:
            raise unknown("centre", centre, _CENTRES)
        if modulation is not None and not modulation >= 0:
            raise SharpnetError(f"modulation is {modulation}. Give 0 or more; 0.25 to 1.35 is usual.")
        require_at_least(0, widest_modulation=widest_modulation, weight=weight)
        self.centre, self.modulation, self.stretch = centre, modulation, stretch
        self.widest_modulation, self.weight = widest_modulation, weight

    def plan(self, inputs: FusionInputs) -> Injection:
        side, centres, usual = _HPF_KERNELS[bisect_right(_HPF_RATIOS, inputs.scene.footprint.ratio + 1e-6)]
        weight = self.weight if self.modulation is None else None
        centre, taps = centres[_CENTRES.index(self.centre)] if weight is None else side**2 - 1, box_taps(side)
        modulation = (usual or self.widest_modulation) if self.modulation is None else self.modulation

        def high_pass(images: TileImages) -> Tensor:
            """Filter the fine band by a kernel of -1 around ``centre``, divided by the kernel's area."""
            around = masked_mean(lambda image: filter_separable(image, taps), images.fine, images.present)
            return images.fine * ((centre + 1) / side**2) - around

        found = inputs.fine_moments(lambda images: (images.smooth, high_pass(images)), side // 2)
        covered = inputs.fitted.weight  # The coarse image may reach far beyond the guides.
        coarse = weighted_mean((inputs.anomaly - weighted_mean(inputs.anomaly, covered)).square(), covered)
        gain = modulation * matching_gain(coarse, found.variance(1))
        settings = {"kernel": side, "centre": centre, "modulation": modulation}
        if weight is not None:
            gain = torch.full_like(gain, weight)
            del settings["modulation"]
        fused = found.variance(0) + gain * (2 * found.covariance[:, 0, 1, None] + gain * found.variance(1))
        stretch = matching_gain(coarse, fused) if self.stretch else torch.ones_like(gain)
        level, offset = found.mean.split(1, 1)

        def fuse(images: TileImages) -> Tensor:
            return level + stretch * (images.smooth - level + gain * (high_pass(images) - offset))

        return Injection(fuse, side // 2, {**settings, "weight": gain / side**2, "stretch": stretch})


def _floor(inputs: FusionInputs, method: str) -> Tensor:
    """Return the lowest value allowed in the fine band, for a method that divides by it."""
    if bool((inputs.scene.coarse < 0).any()):
        raise SharpnetError(f"{method} takes ratios, but the coarse image has negative values. Use dwt, or auto.")
    return (_DARKEST * inputs.mean).clamp_min(TINY)
