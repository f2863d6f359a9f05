"""Finding each pixel's similar neighbours in a square window, one row of the window at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.ops.windows import crop, extent

_BLOCK = (32, 256)  # With a row of neighbours for each pixel, this fits the processor's cache.


@dataclass(frozen=True)
class Neighbourhood:
    """The square windows around a block of pixels."""

    block: Window
    radius: int

    def centre(self, image: Tensor) -> Tensor:
        """Return the block's own pixels of an image, as (batch, channel, 1, y, x)."""
        return crop(image, self.block)[:, :, None]

    def rows(self, image: Tensor) -> Iterator[Tensor]:
        """Yield the neighbours in each row of the window, as (batch, channel, column, y, x). Outside they are zero."""
        padded, (height, width) = crop(image, self.block.pad(self.radius)), self.block.shape
        for row in range(2 * self.radius + 1):
            yield padded[:, :, row : row + height].unfold(3, width, 1).transpose(2, 3)

    def distances(self, like: Tensor) -> Tensor:
        """Return each neighbour's distance in pixels, as (row, column, 1, 1)."""
        steps = torch.arange(-self.radius, self.radius + 1, dtype=like.dtype, device=like.device)
        return torch.hypot(steps[:, None], steps)[..., None, None]

    def similar(self, keys: Tensor, low: Tensor, high: Tensor, usable: Tensor) -> Iterator[Tensor]:
        """Yield for each row of the window a weight (batch, 1, column, y, x) that is 1 on the similar neighbours.

        Args:
            keys: (batch, channel, y, x), the values that are compared.
            low: That shape: for each pixel, the least that a neighbour's keys may be.
            high: The most that they may be.
            usable: (batch, 1, y, x), 1 on the pixels that may serve as neighbours.
        """
        low, high = self.centre(low), self.centre(high)
        for near, weight in zip(self.rows(keys.detach()), self.rows(usable), strict=True):
            for inside in ((near >= low) & (near <= high)).split(1, 1):
                weight = weight * inside
            yield weight


def by_block(compute: Callable[[Neighbourhood], Tensor], image: Tensor, radius: int) -> Tensor:
    """Join the results of ``compute``, each (batch, channel, 1, y, x), over blocks that cover an image."""
    strips = [
        torch.cat([compute(Neighbourhood(block, radius)) for block in strip.tiles(*_BLOCK)], -1)
        for strip in extent(image).tiles(_BLOCK[0], image.shape[-1])
    ]
    return torch.cat(strips, -2)[:, :, 0]
