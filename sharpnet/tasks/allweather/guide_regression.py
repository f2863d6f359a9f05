"""Geographically weighted regression of the clear fine pixels on the guides.

The scene is cut into small blocks, and only departures from a block's mean are fitted. So regional trends cannot bend
the slopes, and one pass leaves all that the fit needs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sharpnet.features import Features
from sharpnet.grid import Window
from sharpnet.ops.filters import GaussianWindow, gaussian_blur, gaussian_radius
from sharpnet.ops.regression import combine, inverse_spread, ridge, solve_local, weighted_mean
from sharpnet.ops.windows import add_into, blocks_over, crop, interpolate_blocks
from sharpnet.scene import Scene, Tile

Clear = Callable[[Window], tuple[Tensor, Tensor]]
"""Reads the thermal image less a constant, zero under cloud, and 1 where it is clear: (1, 1, y, x) each."""

_BLUR = 0.6  # Heat spreads and thermal optics blur, so sharp guides would add false detail.
_LEAST_SIDE = 8
_MOST_MOMENTS = 1 << 24
_BANDWIDTH = 4.0  # Blocks.
_RIDGE = 1e-3
_LOCAL_RIDGE = 0.2


@dataclass(frozen=True)
class GuideRegression:
    """The slopes of temperature on each feature, for the whole scene and for each block."""

    features: Features
    side: int
    """The side of a block, in fine pixels."""
    slopes: Tensor
    """(1, k, 1, 1): the scene's slope for each of k features."""
    departures: Tensor
    """(1, k, blocks down, blocks across): how the local slopes differ."""
    levels: Tensor
    """The same shape: the features' local means."""
    centre: Tensor
    """(1, k, 1, 1): their overall means."""
    span: tuple[Tensor, Tensor]
    """Their least and greatest values on clear ground."""
    explained: float
    """The share of the variance within blocks that the global slopes account for."""

    @property
    def halo(self) -> int:
        return _halo(self.features)

    @classmethod
    def fit(cls, scene: Scene, features: Features, clear: Clear) -> "GuideRegression | None":
        """Fit the slopes. Returns None if the guides are present on too little clear ground."""
        count, fine = len(features.names), scene.footprint.fine
        side = max(_LEAST_SIDE, math.ceil((count + 1) * math.sqrt(math.prod(fine.shape) / _MOST_MOMENTS)))
        sums, low, high = _block_sums(scene, features, clear, side)
        products, samples, totals, present = sums.split([(count + 1) ** 2, 1, count, 1], 1)
        if (total := float(samples.sum())) < 10 * count:
            return None
        centre = weighted_mean(totals / present.clamp_min(1), present)
        covariance = products.sum((2, 3), dtype=torch.float64).reshape(1, count + 1, count + 1) / total
        scale = inverse_spread(covariance.diagonal(dim1=1, dim2=2)[:, :-1], centre.flatten(1))
        slopes = ridge(covariance, scale, _RIDGE + count / total)
        explained = float((slopes * covariance[:, -1, :-1]).sum() / covariance[0, -1, -1].clamp_min(1e-20))

        slopes, scale = (part.to(sums.dtype)[..., None, None] for part in (slopes, scale))
        window = GaussianWindow(_BANDWIDTH, np.eye(2))
        full = 2 * math.pi * (_BANDWIDTH * side) ** 2
        rows = []
        for i, row in enumerate(products.split(count + 1, 1)[:-1]):
            left = row[:, -1:] - combine(slopes, row[:, :-1])
            rows.append(window(torch.cat([row[:, i:-1] * scale[:, i:], left], 1)) * (scale[:, i : i + 1] / full))
        departures = solve_local(rows, _LOCAL_RIDGE * max(1 - explained, 0.1)) * scale
        near = GaussianWindow(1.0, np.eye(2))
        levels = near.mean(totals / present.clamp_min(1) - centre, present / side**2) + centre
        return cls(features, side, slopes, departures, levels, centre, (low, high), explained)

    def __call__(self, tile: Tile) -> Tensor:
        """Predict a tile's temperature from the guides, up to a constant. It is smooth where they are missing."""
        image, seen = _blurred(self.features, tile)
        level = interpolate_blocks(self.levels, self.side, tile.window)
        detail = image.clamp(*self.span) - level
        detail = detail if seen is None else detail * seen
        slopes = interpolate_blocks(self.departures, self.side, tile.window) + self.slopes
        return combine(slopes, detail) + combine(self.slopes, level - self.centre)


def _halo(features: Features) -> int:
    return features.halo + gaussian_radius(_BLUR)


def _blurred(features: Features, tile: Tile) -> tuple[Tensor, Tensor | None]:
    image, seen = features(tile)
    return gaussian_blur(image, _BLUR, seen), seen


def _block_sums(scene: Scene, features: Features, clear: Clear, side: int) -> tuple[Tensor, Tensor, Tensor]:
    """Sums for each block, and the features' least and greatest values on clear ground.

    The channels are the products of the clear pixels' centred features and temperature, their count, the sums of the
    features wherever they are present, and that count.
    """
    halo, fine = (_halo(features),) * 2, scene.footprint.fine

    def run(window: Window) -> tuple[Window, Tensor, Tensor, Tensor]:
        tile, blocks = scene.tile(window, halo), blocks_over(window, side)
        image, seen = _blurred(features, tile)
        values, weight = clear(tile.window)
        seen = torch.ones_like(weight) if seen is None else seen
        whole = Window(*(edge * side for edge in blocks)).within(tile.window)
        stack = crop(torch.cat([image, values, weight * seen, seen], 1), whole)[0]
        stack = stack.unflatten(2, (-1, side)).unflatten(1, (-1, side)).permute(1, 3, 0, 2, 4).flatten(3)
        both, used, seen = stack.split([len(features.names) + 1, 1, 1], 2)  # (down, across, channel, pixel)
        count, image = used.sum(3), both[:, :, :-1]
        centred = (both - (both * used).sum(3, keepdim=True) / count[..., None].clamp_min(1)) * used
        sums = [(centred @ centred.mT).flatten(2), (count - 1).clamp_min(0), (image * seen).sum(3), seen.sum(3)]
        low = image.masked_fill(used == 0, torch.inf).amin((0, 1, 3))
        high = image.masked_fill(used == 0, -torch.inf).amax((0, 1, 3))
        return blocks, torch.cat(sums, 2).permute(2, 0, 1)[None], low, high

    totals, lows, highs = None, [], []
    for blocks, sums, low, high in scene.map(run, fine.tiles(side * max(scene.tile_size(halo) // side, 1)), "Fitting"):
        totals = sums.new_zeros(*sums.shape[:2], *blocks_over(fine, side).shape) if totals is None else totals
        add_into(totals, sums, blocks)
        lows.append(low)
        highs.append(high)
    assert totals is not None
    return totals, torch.stack(lows).amin(0)[None, :, None, None], torch.stack(highs).amax(0)[None, :, None, None]
