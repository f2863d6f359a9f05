"""A cache for a fine layer that is too costly to compute twice."""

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
    """Compute a layer over the whole fine grid once, and return a function that reads windows of it.

    Args:
        scene: The scene whose fine grid is covered.
        compute: Returns the layer on a tile, as (batch, channels, y, x).
        halo: How far ``compute`` looks from a pixel.
        name: The label of the progress bar.
        channels: The layer's number of channels.
        side: The side of a tile. By default the scene chooses.

    Returns:
        The reader. A large layer is kept in a temporary file, which lasts as long as the reader.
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
