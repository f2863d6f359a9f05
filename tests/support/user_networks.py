"""Networks as a user might write them."""

import torch
import torch.nn.functional as F
from torch import nn

from sharpnet.methods import Bicubic

SEEN = []
"""The guides of each call of `Small`."""


class Small(nn.Module):
    def __init__(self, factor, guides=(), width=4, gain=1.0):
        super().__init__()
        self.factor, self.gain = factor, gain
        self.layers = nn.Sequential(
            nn.Conv2d(1 + len(guides), width, 3, padding=1), nn.Dropout(0.05), nn.Conv2d(width, 1, 1)
        )

    def forward(self, coarse, guides, mask=None):
        SEEN.append(None if guides is None else guides.detach().cpu())
        smooth = F.interpolate(coarse, scale_factor=self.factor, mode="bicubic")
        if guides is not None:
            guides = guides - F.interpolate(F.avg_pool2d(guides, self.factor), scale_factor=self.factor, mode="bicubic")
        return smooth + self.gain * self.layers(smooth * 0 if guides is None else torch.cat([smooth * 0, guides], 1))


class Strided(nn.Module):
    """It ignores its guides, and fails unless the coarse sides are multiples of 4."""

    def __init__(self):
        super().__init__()
        self.down, self.up = nn.LazyConv2d(2, 4, stride=4), nn.ConvTranspose2d(2, 1, 16, stride=16)
        self.norm = nn.BatchNorm2d(2)

    def forward(self, coarse, guides, mask=None):
        return F.interpolate(coarse, scale_factor=4) + self.up(self.norm(self.down(coarse - 300)))


class Offset(Bicubic):
    """A subclass of a method, with one parameter."""

    def __init__(self, factor=None):
        super().__init__(factor)
        self.offset = nn.Parameter(torch.ones(()))

    def predict(self, state, tile, layers=()):
        return {"value": super().predict(state, tile)["value"] + self.offset}


class FirstGuide(Offset):
    takes = needs = ("guides",)

    def predict(self, state, tile, layers=()):
        return {"value": Bicubic.predict(self, state, tile)["value"] + self.offset * tile.guides[0][:, :1]}
