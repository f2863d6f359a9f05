"""STARFM, the spatial and temporal adaptive reflectance fusion model (Gao and co-authors 2006)."""

from typing import Unpack

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.methods.temporal.pair_fusion import Interpolation, PairFusion, PairImages
from sharpnet.ops.filters import BoxWindow, masked_mean
from sharpnet.ops.similar_pixels import Neighbourhood, by_block
from sharpnet.sharpener import TensorOptions

_STEP = 0.25  # Of the reference's standard deviation. It stands for the paper's one count, whatever the unit.
_UNCERTAINTY = 0.05  # In those steps.


class STARFM(PairFusion):
    """STARFM (Gao and co-authors 2006): a weighted mean, over similar neighbours, of the reference plus the change.

    A neighbour weighs more if it is near, if the two sensors agree on it, and if it has changed little.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the references' shape.
        pairs: How many references to use, 1 or 2.
        radius: How many fine pixels the window reaches from its centre.
        classes: Neighbours are similar within twice the window's standard deviation over this number.
        distance: The distance in fine pixels at which a neighbour's weight has halved.
        interpolation: How coarse images reach the fine grid: ``"nearest"``, ``"bilinear"`` or ``"bicubic"``.
        damping: The share of the references' detail that is left out. Unless it is 0, more is left out where the coarse
            image shows that detail with less contrast.
        exact: Whether to make the result average back to the coarse image.
        **options: See `Sharpener`.

    Examples:
        >>> import torch
        >>> earlier = 300 + 5 * torch.rand(1, 1, 32, 32)
        >>> STARFM(radius=5)(torch.nn.functional.avg_pool2d(earlier + 2, 4), references=[earlier]).shape
        torch.Size([1, 1, 32, 32])
    """

    def __init__(
        self,
        factor: float | None = None,
        *,
        pairs: int = 1,
        radius: int = 15,
        classes: float = 4,
        distance: float = 25.0,
        interpolation: Interpolation = "nearest",
        damping: float = 0.0,
        exact: bool = False,
        **options: Unpack[TensorOptions],
    ) -> None:
        super().__init__(factor, pairs, radius, classes, interpolation, damping, exact, **options)
        if not distance > 0:
            raise SharpnetError(f"distance is {distance}. Give a positive number of fine pixels.")
        self.distance = distance

    def fuse(self, images: PairImages) -> Tensor:
        pairs = zip(
            *(image.split(1, 1) for image in (images.fine, images.before, images.clear, images.spread)), strict=True
        )
        total, weight = torch.stack([self._sums(images.today, *pair) for pair in pairs]).sum(0).split(1, 1)
        return images.today + total / weight.clamp_min(1e-12)

    def _sums(self, today: Tensor, fine: Tensor, before: Tensor, clear: Tensor, spread: Tensor) -> Tensor:
        """Return one pair's weighted sum of predictions, less today's coarse image, and the sum of the weights."""
        step, precise = _STEP * spread, fine.double()  # A variance from raw moments needs the precision.
        moments = masked_mean(BoxWindow(self.radius), torch.cat([precise, precise.square()], 1), clear.double())
        within = (2 / self.classes * (moments[:, 1:] - moments[:, :1].square()).clamp_min(0).sqrt()).to(fine.dtype)
        mismatch, change = (fine - before).abs() / step, (today - before).abs() / step
        keys = torch.cat([fine, mismatch], 1)
        low = torch.cat([fine - within, torch.zeros_like(fine)], 1)
        high = torch.cat([fine + within, mismatch + _UNCERTAINTY], 1)
        layers = torch.cat([fine - before + today, 1 / ((1 + mismatch) * (1 + change))], 1)

        def block(near: Neighbourhood) -> Tensor:
            own, nearness = near.centre(today), 1 / (1 + near.distances(fine) / self.distance)
            total = weights = torch.zeros_like(own)
            for similar, row, by_distance in zip(
                near.similar(keys, low, high, clear), near.rows(layers), nearness, strict=True
            ):
                weight = similar * row[:, 1:] * by_distance
                total = total + (weight * (row[:, :1] - own)).sum(2, keepdim=True)
                weights = weights + weight.sum(2, keepdim=True)
            return torch.cat([total, weights], 1)

        return by_block(block, fine, self.radius) * clear
