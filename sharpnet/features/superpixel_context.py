"""TS2uRF's context: superpixels of the resampled coarse image at several sizes, and features' means over them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from sharpnet.features.base import Feature, Features, Lookup
from sharpnet.grid import Window
from sharpnet.ops.filters import grow
from sharpnet.ops.kriging.variogram import semivariance
from sharpnet.ops.regression import masked_median
from sharpnet.ops.rolling_guidance import rolling_guidance, rolling_guidance_radius
from sharpnet.ops.superpixels import number_across_blocks, segment, superpixel_mean
from sharpnet.scene import Scene, Tile
from sharpnet.scene.tile_cache import cached_layer

Reader = Callable[[Window], Tensor]

TARGET = "context_target"
"""The name of the layer that the forest learns: the resampled coarse image, less its median, over the last level."""

_SIGMA, _CONTRAST = 1.5, 0.25  # Of the filter: in fine pixels, and in typical steps between coarse pixels.
_GROWTH = 3


def superpixel_size(level: int) -> int:
    """Return about how many pixels a superpixel holds: 4 at level 1, and twice as many at each next one."""
    return 2 ** (level + 1)


def with_context(scene: Scene, features: Features, levels: int, compactness: float) -> Features:
    """Return the features, then their means over each pixel's superpixel at each level. The table gains `TARGET`.

    ``compactness`` is the difference that weighs as much as a superpixel's width, in typical steps between
    neighbouring coarse pixels.
    """
    # Segmenting is chaotic in the last digits of its input, which differ with the batch. So each sample goes alone.
    samples = [_segmented(_single_sample(scene, sample), levels, compactness) for sample in range(len(scene.coarse))]
    resampled, *labels = (partial(_read_batch, readers) for readers in zip(*samples, strict=True))
    names, table = list(features.names), dict(features.table)
    table[TARGET] = Feature(lambda tile, _: resampled(tile.window))
    for level, read in enumerate(labels, 1):
        halo = features.halo + 4 * math.ceil(math.sqrt(superpixel_size(level)))  # SLIC looks two widths each way.
        table[f"superpixel_{level}"] = Feature(partial(_numbers, read))
        table[TARGET] = Feature(partial(_target, resampled, level), halo)
        means = {f"{name}_s{level}": Feature(partial(_mean, name, level), halo) for name in features.names}
        names, table = [*names, *means], table | means
    return Features(tuple(names), table)


def _single_sample(scene: Scene, sample: int) -> Scene:
    """Return a scene of one sample's coarse image less its median, with no guides."""
    coarse, valid = scene.coarse[sample, None].detach(), scene.valid[sample, None]
    return replace(scene, coarse=(coarse - masked_median(coarse, valid)) * valid, valid=valid, guides=None, mask=None)


def _segmented(scene: Scene, levels: int, compactness: float) -> list[Reader]:
    """Return readers of the resampled coarse image, and of its superpixels' labels at each level."""
    resampled = cached_layer(scene, _resample, (0, 0), "Resampling")
    if not levels:
        return [resampled]
    step = max(float(semivariance(scene.coarse, scene.valid, [(0, 1), (1, 0)])[0].sum().sqrt()), 1e-12)

    def smooth(tile: Tile) -> Tensor:
        return rolling_guidance(resampled(tile.window) / step, tile.shown, _SIGMA, _CONTRAST)

    filtered = cached_layer(scene, smooth, (rolling_guidance_radius(_SIGMA),) * 2, "Filtering")

    def label(level: int, tile: Tile) -> Tensor:
        return segment(filtered(tile.window)[0, 0], superpixel_size(level), compactness)[None, None]

    labels = [cached_layer(scene, partial(label, level + 1), (0, 0), "Segmenting") for level in range(levels)]
    return [resampled, *labels]


def _resample(tile: Tile) -> Tensor:
    grown = grow(tile.cells(tile.scene.coarse, _GROWTH), tile.cells(tile.scene.valid, _GROWTH), _GROWTH)
    return tile.view.cubic(grown[..., _GROWTH:-_GROWTH, _GROWTH:-_GROWTH])


def _read_batch(readers: Sequence[Reader], window: Window) -> Tensor:
    return torch.cat([read(window) for read in readers])


def _numbers(labels: Reader, tile: Tile, _: Lookup) -> Tensor:
    return number_across_blocks(labels(tile.window), tile.window)


def _mean(name: str, level: int, tile: Tile, get: Lookup) -> Tensor:
    return superpixel_mean(get(name), get(f"superpixel_{level}"), tile.guides[1])


def _target(resampled: Reader, level: int, tile: Tile, get: Lookup) -> Tensor:
    return superpixel_mean(resampled(tile.window), get(f"superpixel_{level}"), tile.shown)
