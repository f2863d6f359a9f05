"""Filling each guide's own gaps, so that the other guides still serve there.

A gap gets what the other guides predict for it, plus a smooth surface that meets the guide at the gap's edge. A linear
trend on the filled guides is then the trend that the remaining guides would give, and has no seam.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from sharpnet.footprint import PSF
from sharpnet.grid import Window
from sharpnet.ops.filters import GaussianWindow, block_mean
from sharpnet.ops.gaps import fade_into_gaps, fade_reach, fill_from_pyramid
from sharpnet.ops.regression import feature_scale, moments, ridge, weighted_mean
from sharpnet.ops.windows import add_into, blocks_over, crop, interpolate_blocks
from sharpnet.scene.observation import GuideStack, Observation, Samples, Weighted, take
from sharpnet.scene.scene import Scene

Item = TypeVar("Item")

_LEAST_SIDE = 4  # Of a block, in fine pixels.
_MOST_BLOCKS = 1 << 19
_EDGE_WIDTHS = (1.5,)
_DETAIL = GaussianWindow(1.5, np.eye(2))  # In blocks.
_RIDGE = 0.02


@dataclass(frozen=True, eq=False)
class FilledGuides(GuideStack):
    """Guides that are present wherever any one of them is. Each list has an item for each guide."""

    fine: Window
    side: int
    """The side of a block, in fine pixels."""
    levels: list[Tensor]
    """(batch, channel, blocks down, blocks across): the guide's mean in each block, continued through its gaps."""
    slopes: list[Tensor]
    """(batch, channel, channels of the other guides): the regression of the guide's detail on theirs."""
    intercepts: list[Tensor]
    """The shape of ``levels``: the part of the guide that this regression leaves."""

    def sample(self, index: Samples) -> GuideStack:
        fitted = ([take(each, index) for each in part] for part in (self.levels, self.slopes, self.intercepts))
        return FilledGuides(super().sample(index).observations, self.fine, self.side, *fitted)

    def __call__(self, window: Window) -> Weighted:
        """Return the channels, and where any guide is present. Every channel is zero at the other pixels."""
        padded = window.pad(fade_reach(_EDGE_WIDTHS)).clip(self.fine)
        parts, inside = [guide.read(padded) for guide in self.observations], window.within(padded)
        masks = [crop(known, inside) for _, known in parts if known is not None]
        if not masks or (len(masks) == len(parts) and _all_equal(masks)):
            return torch.cat([crop(values, inside) for values, _ in parts], 1), masks[0] if masks else None
        values = torch.cat([crop(self._filled(index, parts, padded), inside) for index in range(len(parts))], 1)
        if len(masks) < len(parts):
            return values, None
        present = torch.stack(masks).amax(0)
        return values * present, present

    def _filled(self, index: int, parts: Sequence[Weighted], window: Window) -> Tensor:
        values, known = parts[index]
        if known is None:
            return values
        others = [
            image if seen is None else torch.lerp(interpolate_blocks(level, self.side, window), image, seen)
            for (image, seen), level in zip(_without(parts, index), _without(self.levels, index), strict=True)
        ]
        guess = interpolate_blocks(self.intercepts[index], self.side, window) + _predicted(self.slopes[index], others)
        return torch.lerp(guess + fade_into_gaps(values - guess, known, _EDGE_WIDTHS), values, known)


@torch.no_grad()
def with_filled_guides(scene: Scene) -> Scene:
    """Return the scene with each guide's gaps filled wherever another guide is present.

    A scene with several guides is read once for this. If they all have the same gaps, it is returned as it is.
    """
    guides, fine = scene.observations("guides"), scene.footprint.fine
    if len(guides) < 2 or scene.unfilled is not None:
        return scene
    side = max(_LEAST_SIDE, math.ceil(math.sqrt(math.prod(fine.shape) / _MOST_BLOCKS)))
    means, shares = _block_means(scene, guides, side)
    if _all_equal(shares):
        return scene
    levels = [fill_from_pyramid(mean, share > 0) for mean, share in zip(means, shares, strict=True)]
    slopes, intercepts = [], []
    for index, (level, share) in enumerate(zip(levels, shares, strict=True)):
        others = _without(levels, index)
        shared = share * torch.stack(_without(shares, index)).amax(0)
        slopes.append(_detail_slopes(level, torch.cat(others, 1), (shared > 0.9).to(share.dtype)))
        intercepts.append(fill_from_pyramid((level - _predicted(slopes[-1], others)) * (share > 0), share > 0))
    filled = FilledGuides(guides, fine, side, levels, slopes, intercepts)
    return replace(scene, guides=filled, unfilled=scene.guides, imaged=_imaged(scene, shares, side))


def _block_means(scene: Scene, guides: Sequence[Observation], side: int) -> tuple[list[Tensor], list[Tensor]]:
    """Return each guide's mean in each block, and the share of the block in which it is present."""

    def read(window: Window) -> tuple[Window, Tensor]:
        layers = []
        for values, known in (guide.read(window) for guide in guides):
            known = torch.ones_like(values[:, :1]) if known is None else known
            layers += [block_mean(values, side), block_mean(known, side)]
        return blocks_over(window, side), torch.cat(layers, 1)

    fine, sizes = scene.footprint.fine, [size for guide in guides for size in (len(guide.names), 1)]
    sums = scene.coarse.new_zeros(len(scene.coarse), sum(sizes), *blocks_over(fine, side).shape)
    for blocks, part in scene.map(read, fine.tiles(side * math.ceil(scene.tile_size((0, 0)) / side)), "Finding gaps"):
        add_into(sums, part, blocks)
    totals, shares = sums.split(sizes, 1)[::2], list(sums.split(sizes, 1)[1::2])
    return [total / share.clamp_min(1e-6) for total, share in zip(totals, shares, strict=True)], shares


def _detail_slopes(targets: Tensor, others: Tensor, weight: Tensor) -> Tensor:
    """Regress each target's detail on that of the others, and return the slopes (batch, targets, others)."""
    values = torch.cat([others, targets], 1)
    level = weighted_mean(values, weight)
    details = values - level - _DETAIL.mean(values - level, weight)
    count, slopes = others.shape[1], []
    penalty = _RIDGE + 10 * count / weight.sum((1, 2, 3)).clamp_min(1)[:, None]
    for target in details[:, count:].split(1, 1):
        covariance = moments(details[:, :count], target, weight)[1]
        slopes.append(ridge(covariance, feature_scale(covariance, level.flatten(1)[:, : count + 1]), penalty))
    return torch.stack(slopes, 1).to(targets.dtype)


def _imaged(scene: Scene, shares: Sequence[Tensor], side: int) -> Tensor | None:
    """Return `Scene.imaged`, from the share of each block in which each guide is present."""
    images = [
        share
        for guide, share in zip(scene.observations("guides"), shares, strict=True)
        if any(name != "elevation" and "=" not in name for name in guide.names)
    ]
    if len(images) in (0, len(shares)):
        return None
    blocks = replace(scene.footprint.coarsened(side), law="linear", psf=PSF())
    anything = torch.stack(list(shares)).amax(0)
    return blocks.degrade(torch.stack(images).amax(0) / anything.clamp_min(1e-6), anything)[0]


def _predicted(slopes: Tensor, others: Sequence[Tensor]) -> Tensor:
    image = torch.cat(list(others), 1)
    return (slopes @ image.flatten(2)).unflatten(2, image.shape[2:])


def _all_equal(images: Sequence[Tensor]) -> bool:
    return all(torch.equal(image, images[0]) for image in images[1:])


def _without(items: Sequence[Item], index: int) -> list[Item]:
    return [*items[:index], *items[index + 1 :]]
