"""A cache for a fine layer that is too costly to compute twice."""

import math
from collections.abc import Callable, Iterable
from typing import Protocol

import numpy as np
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.ops.windows import blocks_over, crop
from sharpnet.scene.scene import Halo, Scene, Tile
from sharpnet.utils.devices import free_memory
from sharpnet.utils.scratch import ScratchArray

_MOST_IN_MEMORY = 1 << 25
_DEVICE_SHARE = 1 / 8  # Of a GPU's free memory.


class LayerStore:
    """Channels on a scene's fine grid, written and read by window. Large ones are kept in a temporary file."""

    def __init__(self, scene: Scene, channels: int, most_in_memory: int | None = None) -> None:
        shape = (len(scene.coarse), channels, *scene.footprint.fine.shape)
        self._device, in_memory = scene.coarse.device, _fits_in_memory(scene, channels, most_in_memory)
        self._pixels = scene.coarse.new_empty(shape) if in_memory else ScratchArray(shape)

    def write(self, window: Window, image: Tensor, first: int = 0) -> None:
        """Store an image (batch, channel, y, x) in a window of the channels from ``first`` on."""
        place = slice(None), slice(first, first + image.shape[1]), *window.slices
        if isinstance(self._pixels, Tensor):
            self._pixels[place] = image
        else:
            self._pixels[place] = image.cpu().numpy()

    def read(self, window: Window, channels: slice = slice(None)) -> Tensor:
        """Return a window of some channels. It may share its memory with the store."""
        if isinstance(self._pixels, Tensor):
            return crop(self._pixels[:, channels], window)
        return upload(self._pixels[:, channels, *window.slices], self._device)


class _TileFile:
    """A layer in a temporary file. Its tiles are stored as they come, which is far quicker than writing by window."""

    def __init__(self, scene: Scene, channels: int, side: int, tiles: Iterable[Tensor]) -> None:
        self._device, self._side, fine = scene.coarse.device, side, scene.footprint.fine
        first = Window(0, 0, side, side).clip(fine)
        shape = (*blocks_over(fine, side).shape, len(scene.coarse), channels, *first.shape)
        self._tiles = ScratchArray(shape, blocks=(crop(tile, first).cpu().numpy() for tile in tiles))

    def read(self, window: Window, channels: slice = slice(None)) -> Tensor:
        """Return a window of some channels."""
        tiles, side = self._tiles.mapped()[:, :, :, channels], self._side
        out = np.empty((*tiles.shape[2:4], *window.shape), tiles.dtype)
        for row, col, _, _ in blocks_over(window, side).tiles(1):
            tile = Window(row * side, col * side, (row + 1) * side, (col + 1) * side)
            part = tile.clip(window)
            out[..., *part.within(window).slices] = tiles[row, col][..., *part.within(tile).slices]
        return upload(out, self._device)


class LayerReader(Protocol):
    """Reads a cached layer."""

    def __call__(self, window: Window, channels: slice = slice(None)) -> Tensor:
        """Return a window of some channels, as (batch, channel, y, x). It may share its memory with the cache."""


def cached_layer(
    scene: Scene, compute: Callable[[Tile], Tensor], halo: Halo, name: str, channels: int = 1, side: int | None = None
) -> LayerReader:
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

    def run(window: Window) -> Tensor:
        tile = scene.tile(window, halo)
        return crop(compute(tile), window.within(tile.window))

    side = side or scene.tile_size(halo)
    windows = list(scene.footprint.fine.tiles(side))
    parts = scene.map(run, windows, name)
    if not _fits_in_memory(scene, channels):
        return _TileFile(scene, channels, side, parts).read
    pixels = scene.coarse.new_empty(len(scene.coarse), channels, *scene.footprint.fine.shape)
    for window, part in zip(windows, parts, strict=True):
        pixels[..., *window.slices] = part
    return lambda window, channels=slice(None): crop(pixels[:, channels], window)


def _fits_in_memory(scene: Scene, channels: int, most: int | None = None) -> bool:
    """Tell whether some channels on the fine grid stay in memory. ``most`` is the limit in values on a CPU."""
    coarse, most = scene.coarse, _MOST_IN_MEMORY if most is None else most
    if coarse.device.type != "cpu":  # Each tile that goes through a file makes the host wait for the device.
        most = max(most, int(_DEVICE_SHARE * free_memory(coarse.device)) // coarse.element_size())
    return not scene.streamed or len(coarse) * channels * math.prod(scene.footprint.fine.shape) <= most
