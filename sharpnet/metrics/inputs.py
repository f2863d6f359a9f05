"""Checking a result and its truth, and masking both alike."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two (batch, channel, y, x) images less a common ``level``, so that float32 keeps their detail near 300 K.

    ``weight`` is 1 where both have a value. Elsewhere it and both images are 0.
    """

    result: Tensor
    truth: Tensor
    weight: Tensor
    level: Tensor
    """(batch, channel, 1, 1): the truth's mean."""

    @classmethod
    def of(cls, result: Tensor, truth: Tensor, mask: Tensor | None = None) -> "Comparison":
        """Pair two images. A pixel counts if it is finite in both, and nonzero in ``mask``."""
        check_shapes(result, truth)
        dtype = torch.promote_types(torch.promote_types(result.dtype, truth.dtype), torch.float32)
        result, truth = result.detach().to(dtype), truth.detach().to(dtype)
        weight = usable(result - truth, mask).to(dtype)
        result, truth = (image.nan_to_num(0.0, 0.0, 0.0) * weight for image in (result, truth))
        level = truth.sum((-2, -1), keepdim=True) / weight.sum((-2, -1), keepdim=True).clamp_min(1)
        return cls((result - level) * weight, (truth - level) * weight, weight, level)

    def extremes(self) -> tuple[Tensor, Tensor]:
        """Return the truth's lowest and highest value, (batch, channel) each; inf and -inf in an empty band."""
        # The mean lies between them, so the zeros in the gaps change neither.
        low, high = self.truth.flatten(2).aminmax(dim=2)
        level, empty = self.level.flatten(1).double(), self.weight.amax((-2, -1)) == 0
        return (level + low).masked_fill(empty, torch.inf), (level + high).masked_fill(empty, -torch.inf)


def check_shapes(result: Tensor, truth: Tensor) -> None:
    """Refuse a result and a truth that are not both (batch, channel, y, x) of one shape."""
    if result.ndim != 4 or result.shape != truth.shape or not result.numel():
        raise SharpnetError(
            f"Cannot score a result of shape {tuple(result.shape)} against a truth of shape {tuple(truth.shape)}. "
            "Give both as (batch, channel, y, x), or use sharpnet.evaluate for rasters on different grids."
        )


def check_ratio(ratio: float) -> float:
    """Return a resolution ratio as a float, after checking that it is finite and at least 1."""
    if not 1 <= ratio < torch.inf:
        raise SharpnetError(
            f"ratio is {ratio}. Give the coarse pixel's size over the fine pixel's, which is 1 or more."
        )
    return float(ratio)


def usable(image: Tensor, mask: Tensor | None) -> Tensor:
    """Mark the pixels where the image is finite and the mask (batch or 1, channel or 1, y, x) is nonzero."""
    finite = image.abs() < torch.inf
    if mask is None:
        return finite
    if mask.ndim != 4 or any(ours not in (1, theirs) for ours, theirs in zip(mask.shape, image.shape, strict=True)):
        raise SharpnetError(
            f"A mask of shape {tuple(mask.shape)} does not fit images of shape {tuple(image.shape)}. "
            "Give it as (batch or 1, channel or 1, y, x)."
        )
    return finite & (mask.nan_to_num(0.0) != 0)
