"""The one kind of layer that the networks are made of."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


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

    def turn_(self, turn: int) -> None:
        """Turn or mirror the kernel, in one of the square's eight ways. 1 is half a turn, and 2 and 3 are quarters."""
        kernel = self.weight.detach().unflatten(1, (self.size, self.size, -1))
        kernel = kernel.rot90((0, 2, 1, 3)[turn % 4], (1, 2))
        self.weight.detach().copy_((kernel.flip(1) if turn >= 4 else kernel).flatten(1))

    def forward(self, image: Tensor) -> Tensor:
        kernel = self.weight.unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)
        kind = self.precision or kernel.dtype
        image = image.to(kind).contiguous(memory_format=torch.channels_last)
        return F.conv2d(image, kernel.to(kind), self.bias.to(kind), self.stride, self.padding, self.dilation)
