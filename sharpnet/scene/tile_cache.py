"""Keeping a fine layer that is too costly to compute twice."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.ops.windows import crop
from sharpnet.scene.scene import Halo, Scene, Tile
from sharpnet.utils.scratch import ScratchArray

_MOST_IN_MEMORY = 1 << 26


def cached_layer(
    scene: Scene, compute: Callable[[Tile], Tensor], halo: Halo, name: str, channels: int = 1, side: int | None = None
) -> Callable[[Window], Tensor]:
    """Compute a (batch, channels, y, x) layer in tiles of ``side``, and return a reader of its windows.

    A large layer goes to a temporary file, which lasts as long as the reader.
    """
    fine, reference = scene.footprint.fine, scene.coarse
    shape = (len(reference), channels, *fine.shape)

    def run(window: Window) -> Tensor:
        tile = scene.tile(window, halo)
        return crop(compute(tile), window.within(tile.window))

    windows = list(fine.tiles(side or scene.tile_size(halo)))
    parts = zip(windows, scene.map(run, windows, name), strict=True)
    if not scene.streamed or math.prod(shape) <= _MOST_IN_MEMORY:
        layer = reference.new_empty(shape)
        for window, part in parts:
            layer[..., *window.slices] = part
        return lambda window: crop(layer, window)

    scratch = ScratchArray(shape)
    for window, part in parts:
        scratch[..., *window.slices] = part.cpu().numpy()
    return lambda window: torch.as_tensor(scratch[..., *window.slices], device=reference.device)
