"""Scene-wide computations that features need. Each runs once, and a large result is kept on disk."""

import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.features.base import Features
from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.scene import Scene, Tile
from sharpnet.utils.scratch import ScratchArray

Out = TypeVar("Out")

_MOST_IN_MEMORY = 32 << 20  # Bytes of one layer.
_results: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


def compute_once(scene: Scene, key: Hashable, work: Callable[[], Out]) -> Callable[[], Out]:
    """Return a function that runs ``work`` at its first call, and remembers the result under ``key``.

    All coarse bands of a scene share the result, which lasts as long as the guides. It must not refer to the scene.
    """

    def run() -> Out:
        known, entry = _results.setdefault(scene.guides, {}), (key, scene.mask, scene.footprint.fine)
        if entry not in known:
            known[entry] = work()
        return known[entry]

    return run


class Layer:
    """A (y, x) array over the whole fine grid. A large one moves to a temporary file, which is removed with it."""

    def __init__(self, array: NDArray[Any]) -> None:
        small = array.nbytes <= _MOST_IN_MEMORY
        self._values = array if small else ScratchArray(array.shape, array.dtype, [array])

    def whole(self) -> NDArray[Any]:
        """Return the whole array, which must not be changed."""
        return self._values.mapped() if isinstance(self._values, ScratchArray) else self._values

    def read(self, tile: Tile) -> Tensor:
        """Return a tile of the array, as (1, 1, y, x) on the scene's device."""
        return upload(self.whole()[tile.window.slices].copy(), tile.scene.coarse.device)[None, None]


def regular_sample(scene: Scene, features: Features, count: int, name: str, areas: Sequence[Window] = ()) -> Tensor:
    """Read features at about ``count`` evenly spaced fine pixels, as (batch, feature, pixel) with NaN in gaps.

    They lie within ``areas``, or by default all over the scene.
    """
    areas, halo = areas or [scene.footprint.fine], (features.halo, features.halo)
    stride = max(1, round(math.sqrt(sum(math.prod(area.shape) for area in areas) / count)))

    def read(window: Window) -> Tensor:
        tile = scene.tile(window, halo)
        values, seen = features(tile)
        top, left, bottom, right = window.within(tile.window)
        chosen = np.s_[..., top + -window.top % stride : bottom : stride, left + -window.left % stride : right : stride]
        values = values[chosen].clone() if seen is None else values[chosen].masked_fill(seen[chosen] == 0, torch.nan)
        return values.flatten(2)

    windows = [window for area in areas for window in area.tiles(scene.tile_size(halo))]
    return torch.cat(list(scene.map(read, windows, name)), 2)


@torch.no_grad()
def sample_pixels(scene: Scene, features: Features, count: int, name: str) -> list[NDArray[np.float64]]:
    """Return a `regular_sample` as a (pixel, feature) array for each sample of the batch, without the gaps."""
    found = regular_sample(scene, features, count, name).cpu().numpy().astype(float)
    return [pixels.T[np.isfinite(pixels).all(0)] for pixels in found]
