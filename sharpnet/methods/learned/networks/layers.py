"""The one kind of layer that the networks are made of, and copies of a network with other weights."""

import copy
from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor, nn

from sharpnet.ops.fused import convolve

Network = TypeVar("Network", bound=nn.Module)


class Convolution(nn.Module):
    """A square convolution. Its weights are a matrix (outputs, size * size * inputs), which the optimiser needs.

    ``pad`` keeps the image's size, and ``blank`` starts the layer at zero.
    """

    precision: torch.dtype | None = None
    """A narrower type to compute in, which only training sets. The ridge fits never use it."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        size: int = 1,
        *,
        stride: int = 1,
        dilation: int = 1,
        pad: bool = True,
        blank: bool = False,
    ) -> None:
        super().__init__()
        self.size, self.stride = size, stride
        self.padding = dilation * ((size - 1) // 2) if pad else 0
        # Dilating one tap changes nothing, but torch then picks oneDNN's kernel, which is two to four times faster.
        self.dilation = dilation if size > 1 else 2
        self.blank, fan = blank, size * size * inputs
        self.weight = nn.Parameter(torch.randn(outputs, fan) * (0.0 if blank else (0.7 / fan) ** 0.5))
        self.bias = nn.Parameter(torch.zeros(outputs))

    @property
    def kind(self) -> torch.dtype:
        """The type that the layer computes in."""
        return self.precision or self.weight.dtype

    def turned_weight(self, turn: int) -> Tensor:
        """Return the weights turned or mirrored in one of a square's 8 ways. 1 is half a turn, 2 and 3 are quarters."""
        kernel = self.weight.unflatten(1, (self.size, self.size, -1)).rot90((0, 2, 1, 3)[turn % 4], (1, 2))
        return (kernel.flip(1) if turn >= 4 else kernel).flatten(1)

    def keep_inputs_(self, channels: Tensor) -> None:
        """Drop all input channels but those listed."""
        self.weight.data = self.weight.data.unflatten(1, (self.size**2, -1))[..., channels].flatten(1)

    def keep_outputs_(self, channels: Tensor) -> None:
        """Drop all output channels but those listed."""
        self.weight.data, self.bias.data = self.weight.data[channels], self.bias.data[channels]

    def forward(
        self, image: Tensor, shift: Tensor | None = None, *, onto: Tensor | None = None, relu: bool = False
    ) -> Tensor:
        """Convolve an image (batch, inputs, y, x), and add each sample's ``shift`` (batch, outputs, 1, 1).

        ``onto`` and ``relu`` are as in `convolve`.
        """
        kernel = self.weight.unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)
        kind = self.kind
        bias: Tensor = self.bias
        if shift is not None and len(shift) == 1:  # As part of the bias, it costs no pass over the image.
            bias, shift = bias + shift.flatten(), None
        layer = kernel.to(kind), bias.to(kind), self.stride, self.padding, self.dilation
        if shift is None:
            return convolve(image.to(kind), *layer, onto=onto, relu=relu)
        out = convolve(image.to(kind), *layer, onto=onto).add_(shift)
        return out.relu_() if relu else out


def with_values(network: Network, values: Mapping[nn.Parameter, Tensor]) -> Network:
    """Return a copy in which ``values`` stand for some parameters. Its gradients reach the original's."""
    return copy.deepcopy(network, {id(each): values.get(each, each) for each in network.parameters()})
