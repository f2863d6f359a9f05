"""TS2uRF's forest, which learns from fine pixels."""

import math

import numpy as np
import torch
from torch import Tensor

from sharpnet.features import Features
from sharpnet.features.superpixel_context import TARGET
from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.ops.filters import grow
from sharpnet.ops.regression import masked_median
from sharpnet.ops.windows import crop_extended
from sharpnet.regressors.base import Samples
from sharpnet.regressors.detail import Detail
from sharpnet.regressors.forest import ForestRegressor, ForestTrend
from sharpnet.scene import Scene


@torch.no_grad()
def grow_on_pixels(
    forest: ForestRegressor,
    scene: Scene,
    features: Features,
    samples: Samples,
    detail: Detail,
    *,
    density: float | None,
    resample: bool,
) -> ForestTrend:
    """Grow a forest on a random draw of a scene's fine pixels.

    Args:
        forest: The forest's settings.
        scene: The scene to draw from.
        features: What `sharpnet.features.superpixel_context.with_context` returned for that scene.
        samples: The scene's coarse samples. A fine pixel takes the weight of the one that holds it.
        detail: Adjusts the pixels before the fit.
        density: The number of fine pixels to draw for each coarse sample. None draws all, up to the forest's limit.
        resample: Whether the features are interpolated from their coarse means, as the target is.
    """
    weight = samples.weight
    halo, fine, device = (features.halo, features.halo), scene.footprint.fine, weight.device
    pixels, per_cell = math.prod(fine.shape), scene.footprint.ratio**2
    # Places are drawn all over the grid, so many that the wanted number fall in the coarse samples.
    cells = np.array((weight > 0).sum((1, 2, 3)).tolist()).clip(1)
    counts = np.ceil(np.minimum(density or per_cell, forest.max_samples / cells) / per_cell * pixels).clip(1, pixels)
    rows, cols = np.divmod(_scattered(pixels, int(counts.max()), forest.seed), fine.shape[1])
    level = masked_median(samples.target, scene.valid).double()  # The context's target is counted from the median.
    means = grow(samples.features, (weight > 0).to(weight.dtype), 1) if resample else None

    def read(window: Window) -> tuple[Tensor, Tensor]:
        tile = scene.tile(window, halo)
        layers, seen = features.only([*features.names, TARGET] if means is None else [TARGET])(tile)
        inputs = layers[:, :-1] if means is None else tile.view.sample(crop_extended(means, tile.view.cells))
        own_weight = tile.view.nearest(tile.cells(weight)) * (1 if seen is None else seen)
        adjusted = detail.fine(inputs, layers[:, -1:] + level, tile.view)
        here = np.flatnonzero(
            (rows >= window.top) & (rows < window.bottom) & (cols >= window.left) & (cols < window.right)
        )
        down, across = upload(rows[here] - tile.window.top, device), upload(cols[here] - tile.window.left, device)
        return upload(here, device), torch.cat(
            [part[..., down, across].double() for part in (*adjusted, own_weight)], 1
        )

    table = level.new_zeros(len(weight), len(features.names) + 2, len(rows))
    for index, columns in scene.map(read, fine.tiles(scene.tile_size(halo)), "Sampling"):
        table[..., index] = columns  # In the order of the draw, so that the tiles' size does not matter.
    drawn = upload(np.arange(len(rows)) < counts[:, None], device)
    return forest.grow(table[:, :-2].to(weight.dtype), table[:, -2], table[:, -1] * drawn)


def _scattered(pixels: int, count: int, seed: int) -> np.ndarray:
    """Return ``count`` different numbers below ``pixels``, in a random order that a larger count only extends."""
    random, found = np.random.default_rng(seed), np.empty(0, np.int64)
    if pixels <= 1 << 22:
        return random.permutation(pixels)[:count]
    while len(found) < count:
        found = np.concatenate([found, random.integers(pixels, size=1 << 18)])
        found = found[np.sort(np.unique(found, return_index=True)[1])]
    return found[:count]
