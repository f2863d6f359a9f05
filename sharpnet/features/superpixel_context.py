"""TS2uRF's context: superpixels of the resampled coarse image at several sizes, and features' means over them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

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
    resampled, *labels = _segmented(_centred(scene), levels, compactness)
    names, table = list(features.names), dict(features.table)
    table[TARGET] = Feature(lambda tile, _: resampled(tile.window))
    for level, read in enumerate(labels, 1):
        halo = features.halo + 4 * math.ceil(math.sqrt(superpixel_size(level)))  # SLIC looks two widths each way.
        table[f"superpixel_{level}"] = Feature(partial(_numbers, read))
        table[TARGET] = Feature(partial(_target, resampled, level), halo)
        means = {f"{name}_s{level}": Feature(partial(_mean, name, level), halo) for name in features.names}
        names, table = [*names, *means], table | means
    return Features(tuple(names), table)


def _centred(scene: Scene) -> Scene:
    """Return a scene of the coarse image less its median, with no guides."""
    coarse = scene.coarse.detach()
    return replace(scene, coarse=(coarse - masked_median(coarse, scene.valid)) * scene.valid, guides=None, mask=None)


def _segmented(scene: Scene, levels: int, compactness: float) -> list[Reader]:
    """Return readers of the resampled coarse image, and of its superpixels' labels at each level."""
    resampled = cached_layer(scene, _resample, (0, 0), "Resampling")
    if not levels:
        return [resampled]
    variance = semivariance(scene.coarse.double(), scene.valid.double(), [(0, 1), (1, 0)])[0].sum(1)
    step = variance.sqrt().clamp_min(1e-12).to(scene.coarse.dtype)[:, None, None, None]

    def smooth(tile: Tile) -> Tensor:
        return rolling_guidance(resampled(tile.window) / step, tile.shown, _SIGMA, _CONTRAST)

    filtered = cached_layer(scene, smooth, (rolling_guidance_radius(_SIGMA),) * 2, "Filtering")

    def label(level: int, tile: Tile) -> Tensor:
        return segment(filtered(tile.window), superpixel_size(level), compactness)

    labels = [cached_layer(scene, partial(label, level + 1), (0, 0), "Segmenting") for level in range(levels)]
    return [resampled, *labels]


def _resample(tile: Tile) -> Tensor:
    grown = grow(tile.cells(tile.scene.coarse, _GROWTH), tile.cells(tile.scene.valid, _GROWTH), _GROWTH)
    return tile.view.cubic(grown[..., _GROWTH:-_GROWTH, _GROWTH:-_GROWTH])


def _numbers(labels: Reader, tile: Tile, _: Lookup) -> Tensor:
    return number_across_blocks(labels(tile.window), tile.window)


def _mean(name: str, level: int, tile: Tile, get: Lookup) -> Tensor:
    return superpixel_mean(get(name), get(f"superpixel_{level}"), tile.guides[1])


def _target(resampled: Reader, level: int, tile: Tile, get: Lookup) -> Tensor:
    return superpixel_mean(resampled(tile.window), get(f"superpixel_{level}"), tile.shown)
