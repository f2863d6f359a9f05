"""Differentiable losses that leave out gaps."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sharpnet.footprint import Law
from sharpnet.layers.sensor import Degrade, at_least_float32
from sharpnet.metrics.inputs import check_shapes, usable


class _ErrorLoss(nn.Module):
    """The base of the losses that depend only on the result less the truth."""

    def forward(self, result: Tensor, truth: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return the loss as a scalar. A pixel counts where both images are finite and the mask is nonzero.

        Args:
            result: (batch, channel, y, x).
            truth: The same shape.
            mask: (batch or 1, channel or 1, y, x).
        """
        check_shapes(result, truth)
        error = at_least_float32(result) - at_least_float32(truth)
        counted = usable(error, mask)
        return self._reduce(error.masked_fill(~counted, 0), counted)

    def _reduce(self, error: Tensor, counted: Tensor) -> Tensor:
        """Turn an error that is zero outside ``counted`` into the loss."""
        raise NotImplementedError


class MSELoss(_ErrorLoss):
    """The mean squared error, called as ``loss(result, truth, mask=None)``.

    Examples:
        >>> MSELoss()(torch.tensor([[[[3.0, 1.0]]]]), torch.tensor([[[[1.0, torch.nan]]]]))
        tensor(4.)
    """

    def _reduce(self, error: Tensor, counted: Tensor) -> Tensor:
        return _mean(error.square(), counted)


class MAELoss(_ErrorLoss):
    """The mean absolute error, called as ``loss(result, truth, mask=None)``.

    Examples:
        >>> MAELoss()(torch.tensor([[[[3.0, 1.0]]]]), torch.ones(1, 1, 1, 2))
        tensor(1.)
    """

    def _reduce(self, error: Tensor, counted: Tensor) -> Tensor:
        return _mean(error.abs(), counted)


class HuberLoss(_ErrorLoss):
    """Half the squared error up to ``delta`` and linear beyond, so that a missed cloud counts for less.

    Examples:
        >>> HuberLoss(delta=1.0)(torch.full((1, 1, 2, 2), 3.0), torch.zeros(1, 1, 2, 2))
        tensor(2.5000)
    """

    def __init__(self, delta: float = 1.0) -> None:
        super().__init__()
        self.delta = delta

    def _reduce(self, error: Tensor, counted: Tensor) -> Tensor:
        return _mean(F.huber_loss(error, torch.zeros_like(error), "none", self.delta), counted)


class LogRMSELoss(_ErrorLoss):
    """The mean logarithm of each sample's RMSE. As in the benchmark's score, samples of any contrast count alike.

    Args:
        floor: An RMSE, in the images' unit, under which a sample has little more to gain.

    Examples:
        >>> result = torch.tensor([1.0, 4.0]).reshape(2, 1, 1, 1)
        >>> LogRMSELoss()(result, torch.zeros(2, 1, 1, 1)).exp()
        tensor(2.0000)
    """

    def __init__(self, floor: float = 1e-3) -> None:
        super().__init__()
        self.floor = floor

    def _reduce(self, error: Tensor, counted: Tensor) -> Tensor:
        pixels = counted.sum((1, 2, 3))
        squared = error.square().sum((1, 2, 3)) / pixels.clamp_min(1)
        return _mean((squared + self.floor**2).log() / 2 * (pixels > 0), pixels > 0)


class GradientLoss(_ErrorLoss):
    """The mean absolute error of the steps between neighbouring pixels. It rewards sharp edges, and ignores an offset.

    Examples:
        >>> truth = torch.arange(16.0).reshape(1, 1, 4, 4)
        >>> GradientLoss()(truth + 5, truth)
        tensor(0.)
    """

    def _reduce(self, error: Tensor, counted: Tensor) -> Tensor:
        down, across = counted[..., 1:, :] & counted[..., :-1, :], counted[..., 1:] & counted[..., :-1]
        total = (error.diff(dim=-2).abs() * down).sum() + (error.diff(dim=-1).abs() * across).sum()
        return total / (down.sum() + across.sum()).clamp_min(1)


class ConservationLoss(nn.Module):
    """The mean squared gap between a coarse image and a result as the sensor sees it. It needs no fine truth.

    Only coarse pixels that the result covers in full count. `Degrade` describes the arguments.

    Examples:
        >>> ConservationLoss(2)(torch.full((1, 1, 4, 4), 3.0), coarse=torch.ones(1, 1, 2, 2))
        tensor(4.)
    """

    def __init__(self, factor: float, *, law: Law = "linear", psf: float = 0.0) -> None:
        super().__init__()
        self.degrade, self.error = Degrade(factor, law=law, psf=psf, cover=1.0), MSELoss()

    def forward(self, result: Tensor, coarse: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return the loss as a scalar.

        Args:
            result: (batch, channel, y * factor, x * factor), with NaN in gaps.
            coarse: (batch, channel, y, x), with NaN in gaps.
            mask: (batch or 1, channel or 1, ...) of the fine size, nonzero on the pixels that count.
        """
        return self.error(self.degrade(result, mask), coarse)


def _mean(values: Tensor, counted: Tensor) -> Tensor:
    return values.sum() / counted.sum().clamp_min(1)
