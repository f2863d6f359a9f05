"""ESTARFM, the enhanced STARFM (Zhu and co-authors 2010), and its unbiased form (Yu and co-authors 2023)."""

from collections.abc import Iterable
from typing import Unpack

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.methods.temporal.pair_fusion import Interpolation, PairFusion, PairImages
from sharpnet.ops.filters import BoxWindow, masked_mean
from sharpnet.ops.similar_pixels import Neighbourhood, by_block
from sharpnet.sharpener import TensorOptions

_FEWEST_SIMILAR = 6
_SIGNIFICANT = 4.0  # The F statistic of a slope at about the 5% level.
_LEAST_CHANGE = 0.5  # Between the two coarse images, in standard deviations of the fine ones, for a slope to be fitted.
_GAP = 1e30  # A gap's key. Only a pixel with a gap in the same reference has bounds that take it in.


class ESTARFM(PairFusion):
    """ESTARFM (Zhu and co-authors 2010): each of two references plus the converted change of its similar neighbours.

    The conversion is the slope of the fine on the coarse values among those neighbours. The two predictions are
    weighted by how little the coarse image has changed since each.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the references' shape.
        radius: How many fine pixels the window reaches from its centre.
        classes: Neighbours are similar within twice each reference's standard deviation over this number.
        conversion: The steepest slope that is accepted. A steeper one counts as 1.
        interpolation: How coarse images reach the fine grid: ``"nearest"``, ``"bilinear"`` or ``"bicubic"``.
        damping: The share of the references' detail that is left out. Unless it is 0, more is left out where the coarse
            image shows that detail with less contrast.
        exact: Whether to make the result average back to the coarse image.
        **options: See `Sharpener`.

    Examples:
        >>> import torch
        >>> ground = 300 + 5 * torch.rand(1, 1, 32, 32)
        >>> coarse = torch.nn.functional.avg_pool2d(ground, 4)
        >>> result = ESTARFM(radius=5)(coarse, references=[ground - 3, ground + 4])
        >>> bool((result - ground).abs().max() < 0.5)
        True
    """

    unbiased = False
    """Whether each reference is first brought to the coarse sensor's level."""

    def __init__(
        self,
        factor: float | None = None,
        *,
        radius: int = 25,
        classes: float = 4,
        conversion: float = 5.0,
        interpolation: Interpolation = "nearest",
        damping: float = 0.0,
        exact: bool = False,
        **options: Unpack[TensorOptions],
    ) -> None:
        super().__init__(factor, 2, radius, classes, interpolation, damping, exact, **options)
        if not conversion >= 1:
            raise SharpnetError(f"conversion is {conversion}, but it is the steepest slope to accept. Give 1 or more.")
        self.conversion = conversion

    def fuse(self, images: PairImages) -> Tensor:
        fine, before, today, clear, spread = images
        window, within = BoxWindow(self.radius), 2 / self.classes * spread + 2 * _GAP * (1 - clear)
        keys, usable = fine + _GAP * (1 - clear), clear.amax(1, keepdim=True)
        low, high = fine - within, fine + within
        change, mismatch = (today - before) * clear, (fine - before) * clear
        mean_change, mean_mismatch = (masked_mean(window, image, clear) for image in (change, mismatch))
        layers = torch.cat([mismatch, (fine + before).abs().clamp_min(1e-6), change], 1)

        def block(near: Neighbourhood) -> Tensor:
            similar = list(near.similar(keys, low, high, usable))
            count = _sum(similar)
            bias, conversion = self._correction(near, similar, count, images)
            weights = changes = torch.zeros_like(count)
            distances, counted = 1 + near.distances(fine) / self.radius, near.centre(clear) / 2
            for chosen, row, distance in zip(similar, near.rows(layers), distances, strict=True):
                differences, sums, moved = row.chunk(3, 1)
                impurity = ((differences - bias).abs() / (sums - bias).abs().clamp_min(1e-6) * counted).sum(
                    1, keepdim=True
                )
                weight = chosen / (impurity * distance + 1e-7)
                weights, changes = (
                    weights + weight.sum(2, keepdim=True),
                    changes + (weight * moved).sum(2, keepdim=True),
                )
            by_similar = conversion * changes / weights.clamp_min(1e-12) - bias
            by_window = near.centre(mean_change - mean_mismatch if self.unbiased else mean_change)
            return torch.where(count >= _FEWEST_SIMILAR, by_similar, by_window)

        predictions = fine + by_block(block, fine, self.radius)
        trust = clear / (mean_change.abs() + 1e-4 * spread)
        return today + ((predictions - today) * trust).sum(1, keepdim=True) / trust.sum(1, keepdim=True).clamp_min(
            1e-12
        )

    def _correction(
        self, near: Neighbourhood, similar: list[Tensor], count: Tensor, images: PairImages
    ) -> tuple[Tensor, Tensor]:
        """Return the bias to take off each reference, and the factor that converts a coarse change to a fine one."""
        none, one = torch.zeros_like(count), torch.ones_like(count)
        if images.fine.shape[1] < 2:
            return none, one
        # Values less the window's centre keep the sums small enough for float32.
        own_x, own_y = (near.centre(image.mean(1, keepdim=True)) for image in (images.before, images.fine))
        sums: Tensor | float = 0.0
        for chosen, before, fine in zip(similar, near.rows(images.before), near.rows(images.fine), strict=True):
            x, y = (before - own_x) * chosen, (fine - own_y) * chosen
            sums = sums + torch.stack([term.sum(2, keepdim=True) for term in (x, y, x * x, x * y, y * y)])
        by_date = sums / count.clamp_min(1)
        x, y, xx, xy, yy = by_date.mean(2, keepdim=True)
        variance, covariance = (xx - x * x).clamp_min(1e-12), xy - x * y
        slope = covariance / variance
        significant = slope * covariance * (2 * count - 2) > _SIGNIFICANT * (yy - y * y - slope * covariance)
        changed = by_date[0].diff(dim=1).abs() > _LEAST_CHANGE * images.spread.mean(1, keepdim=True)[..., None]
        both = near.centre(images.clear.amin(1, keepdim=True)) > 0
        return none, torch.where(both & changed & significant & (slope > 0) & (slope <= self.conversion), slope, one)


class UBESTARFM(ESTARFM):
    """ubESTARFM (Yu and co-authors 2023): `ESTARFM` for temperature, at the coarse sensor's level.

    Each reference is first shifted to its coarse image's mean over the similar neighbours, and the conversion is 1.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the references' shape.
        radius: How many fine pixels the window reaches from its centre.
        classes: Neighbours are similar within twice each reference's standard deviation over this number.
        interpolation: How coarse images reach the fine grid: ``"nearest"``, ``"bilinear"`` or ``"bicubic"``.
        damping: The share of the references' detail that is left out. Unless it is 0, more is left out where the coarse
            image shows that detail with less contrast.
        exact: Whether to make the result average back to the coarse image.
        **options: See `Sharpener`.

    Examples:
        >>> import torch
        >>> ground = 300 + 5 * torch.rand(1, 1, 32, 32)
        >>> coarse = torch.nn.functional.avg_pool2d(ground, 4)
        >>> UBESTARFM(radius=5)(coarse, references=[ground - 3, ground + 4]).shape
        torch.Size([1, 1, 32, 32])
    """

    unbiased = True

    def __init__(
        self,
        factor: float | None = None,
        *,
        radius: int = 25,
        classes: float = 2,
        interpolation: Interpolation = "nearest",
        damping: float = 0.0,
        exact: bool = False,
        **options: Unpack[TensorOptions],
    ) -> None:
        super().__init__(
            factor, radius=radius, classes=classes, interpolation=interpolation, damping=damping, exact=exact, **options
        )

    def _correction(
        self, near: Neighbourhood, similar: list[Tensor], count: Tensor, images: PairImages
    ) -> tuple[Tensor, Tensor]:
        rows = near.rows((images.fine - images.before) * images.clear)
        total = _sum(chosen * row for chosen, row in zip(similar, rows, strict=True))
        return total / count.clamp_min(1), torch.ones_like(count)


def _sum(rows: Iterable[Tensor]) -> Tensor:
    """Add up the neighbours in all the rows of a window."""
    return torch.stack([row.sum(2, keepdim=True) for row in rows]).sum(0)
