"""A cache for a fine layer that is too costly to compute twice."""

import math
from collections.abc import Callable

from torch import Tensor

from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.ops.windows import crop
from sharpnet.scene.scene import Halo, Scene, Tile
from sharpnet.utils.devices import free_memory
from sharpnet.utils.scratch import ScratchArray

_MOST_IN_MEMORY = 1 << 26
_DEVICE_SHARE = 1 / 8  # Of a GPU's free memory.


class LayerStore:
    """Channels on a scene's fine grid, written and read by window. Large ones are kept in a temporary file."""

    def __init__(self, scene: Scene, channels: int, most_in_memory: int | None = None) -> None:
        shape = (len(scene.coarse), channels, *scene.footprint.fine.shape)
        self._device, most = scene.coarse.device, _MOST_IN_MEMORY if most_in_memory is None else most_in_memory
        if self._device.type != "cpu":  # Each tile that goes through the file makes the host wait for the device.
            most = max(most, int(_DEVICE_SHARE * free_memory(self._device)) // scene.coarse.element_size())
        in_memory = not scene.streamed or math.prod(shape) <= most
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

    def run(window: Window) -> Tensor:
        tile = scene.tile(window, halo)
        return crop(compute(tile), window.within(tile.window))

    store, windows = LayerStore(scene, channels), list(scene.footprint.fine.tiles(side or scene.tile_size(halo)))
    for window, part in zip(windows, scene.map(run, windows, name), strict=True):
        store.write(window, part)
    return store.read
