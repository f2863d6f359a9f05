"""The network for a coarse image with no guides."""

import torch.nn.functional as F
from torch import Tensor, nn

from sharpnet.methods.learned.networks.layers import Convolution

MAPS = 4
_STEPS = 4
_BLOCKS = 4


class Upsampler(nn.Module):
    """Predicts what kriging misses at 4 x 4 points inside each coarse pixel, from the pixels around it."""

    reach = 1 + _BLOCKS
    """How many coarse pixels away the upsampler looks."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.enter = Convolution(MAPS, width, 3)
        self.facts = Convolution(1, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.ReLU(), Convolution(width, width, 3), nn.ReLU(), Convolution(width, width))
            for _ in range(_BLOCKS)
        )
        self.leave = Convolution(width, 2 * _STEPS**2, blank=True)  # An untrained network changes nothing.

    def forward(self, maps: Tensor, facts: Tensor) -> tuple[Tensor, Tensor]:
        """Return a correction that sums to zero in each pixel, and its log error, (batch, 16, y, x) each."""
        hidden = self.enter(maps) + self.facts(facts[..., None, None])
        for block in self.blocks:
            hidden = hidden + block(hidden)
        correction, log_error = self.leave(hidden.relu()).to(maps.dtype).chunk(2, 1)
        return 0.3 * (correction - correction.mean(1, keepdim=True)), log_error - 0.5


def lattice(points: Tensor) -> Tensor:
    """Rearrange (batch, 16, y, x) into (batch, 1, 4 y, 4 x), with each pixel's channels as its points."""
    return F.pixel_shuffle(points.contiguous(), _STEPS)
