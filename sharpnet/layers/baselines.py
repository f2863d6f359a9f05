"""Two plain networks to train and compare with. Each adds detail to the bicubic interpolation of the coarse image."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sharpnet.errors import SharpnetError

_BICUBIC_REACH = 2  # In coarse pixels.


class UNet(nn.Module):
    """A U-Net (Ronneberger et al. 2015) on the fine grid, with no guides. Its config is ``unet``.

    Args:
        factor: Fine pixels across a coarse one.
        width: The channels at full size. They double at each halving.
        depth: The number of halvings.

    Examples:
        >>> UNet(factor=4)(torch.randn(2, 1, 8, 8)).shape
        torch.Size([2, 1, 32, 32])
    """

    def __init__(self, factor: int = 4, width: int = 16, depth: int = 2) -> None:
        super().__init__()
        _check_sizes(factor=factor, width=width, depth=depth)
        self.factor, self.multiple_of = factor, 2**depth
        self.halo = (_BICUBIC_REACH + 1) * factor + 7 * 2**depth
        widths = [width * 2**level for level in range(depth + 1)]
        self.down = nn.ModuleList(map(_double_convolution, [1, *widths], widths))
        self.up = nn.ModuleList(_double_convolution(3 * narrow, narrow) for narrow in reversed(widths[:-1]))
        self.last = _zero_convolution(width)

    def forward(self, coarse: Tensor, guides: Tensor | None = None, mask: Tensor | None = None) -> Tensor:
        """Sharpen a standardised (batch, 1, y, x) image. The fine sides must be multiples of ``multiple_of``."""
        skips = [self.down[0](_enlarge(_high_pass(coarse), self.factor))]
        for block in self.down[1:]:
            skips.append(block(F.avg_pool2d(skips[-1], 2)))
        hidden = skips.pop()
        for block in self.up:
            hidden = block(torch.cat([F.interpolate(hidden, scale_factor=2), skips.pop()], 1))
        return _enlarge(coarse, self.factor) + self.last(hidden)


class ResidualCNN(nn.Module):
    """Residual blocks (He et al. 2016) on the enlarged coarse image and its guides. Its config is ``residual-cnn``.

    Args:
        factor: Fine pixels across a coarse one.
        guides: The names of the guide channels, in the order that it gets them.
        width: The channels of each block.
        depth: The number of blocks.

    Examples:
        >>> ResidualCNN(factor=4, guides=["ndvi"])(torch.randn(2, 1, 8, 8), torch.randn(2, 1, 32, 32)).shape
        torch.Size([2, 1, 32, 32])
    """

    def __init__(self, factor: int = 4, guides: Sequence[str] = ("ndvi",), width: int = 24, depth: int = 3) -> None:
        super().__init__()
        _check_sizes(factor=factor, width=width, depth=depth, guides=len(guides))
        self.factor, self.guides = factor, list(guides)
        self.halo = (_BICUBIC_REACH + 2) * factor + 2 * depth + 2
        self.first = _convolution(1 + 2 * len(guides), width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.ReLU(), _convolution(width, width), nn.ReLU(), _convolution(width, width))
            for _ in range(depth)
        )
        self.last = _zero_convolution(width)

    def forward(self, coarse: Tensor, guides: Tensor, mask: Tensor | None = None) -> Tensor:
        """Sharpen a standardised (batch, 1, y, x) image with (batch, channel, y * factor, x * factor) guides."""
        # Seeing the guides at both scales lets it tell how they relate to the image in this place.
        coarse_guides = F.avg_pool2d(guides, self.factor)
        contrasts = _enlarge(_high_pass(torch.cat([coarse, coarse_guides], 1)), self.factor)
        hidden = self.first(torch.cat([contrasts, guides - _enlarge(coarse_guides, self.factor)], 1))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return _enlarge(coarse, self.factor) + self.last(hidden)


def _enlarge(image: Tensor, factor: int) -> Tensor:
    return F.interpolate(image, scale_factor=factor, mode="bicubic")


def _high_pass(image: Tensor) -> Tensor:
    """Subtract the 3 x 3 mean, so that a patch looks the same alone as in a large scene."""
    return image - F.avg_pool2d(image, 3, 1, 1, count_include_pad=False)


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)


def _double_convolution(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(_convolution(inputs, outputs), nn.ReLU(), _convolution(outputs, outputs), nn.ReLU())


def _zero_convolution(inputs: int) -> nn.Conv2d:
    """Return a last layer that starts at zero, so that training starts from bicubic interpolation."""
    layer = _convolution(inputs, 1)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        if size < 1:
            raise SharpnetError(f"The network's {name} cannot be {size or 'none'}. Give 1 or more.")
