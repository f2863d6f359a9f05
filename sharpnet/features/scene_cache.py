"""Scene-wide work that features rest on: done once, when it is first asked for, and kept on disk if it is large."""

import math
import tempfile
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.features.base import Features
from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.scene import Scene, Tile

Out = TypeVar("Out")

_MOST_IN_MEMORY = 32 << 20  # Bytes of one layer.
_results: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


def stage(scene: Scene, key: Hashable, work: Callable[[], Out]) -> Callable[[], Out]:
    """``work``, run once for all coarse bands. Its result, which must not refer to the scene, goes with the guides."""

    def run() -> Out:
        known, entry = _results.setdefault(scene.guides, {}), (key, scene.mask, scene.footprint.fine)
        if entry not in known:
            known[entry] = work()
        return known[entry]

    return run


class Layer:
    """A (y, x) array over the whole fine grid. A large one moves to a temporary file, which is removed with it."""

    def __init__(self, array: NDArray[Any]) -> None:
        self._shape, self._dtype = array.shape, array.dtype
        self._array = array if array.nbytes <= _MOST_IN_MEMORY else None
        if self._array is None:
            try:
                self._file = tempfile.TemporaryFile(prefix="sharpnet-", buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                array.tofile(self._file)
            except OSError as error:
                raise SharpnetError(
                    f"Cannot keep a terrain layer of {array.nbytes >> 20} MB in {tempfile.gettempdir()}: "
                    f"{error.strerror or error}. Free some space there, or set TMPDIR to another folder."
                ) from error

    def whole(self) -> NDArray[Any]:
        """Not to be changed. A file is mapped anew each time, so that what was read does not stay in memory."""
        if self._array is not None:
            return self._array
        return np.asarray(np.memmap(self._file, self._dtype, "r", shape=self._shape))

    def read(self, tile: Tile) -> Tensor:
        """(1, 1, y, x) on the scene's device."""
        return upload(self.whole()[tile.window.slices].copy(), tile.scene.coarse.device)[None, None]


def survey(scene: Scene, features: Features, count: int, name: str) -> list[NDArray[np.float64]]:
    """For each sample of the batch, (pixel, feature) at about ``count`` regular places, less those in gaps."""
    fine, halo = scene.footprint.fine, (features.halo, features.halo)
    stride = max(1, round(math.sqrt(math.prod(fine.shape) / count)))

    def read(window: Window) -> Tensor:
        tile = scene.tile(window, halo)
        values, seen = features(tile)
        top, left, bottom, right = window.within(tile.window)
        chosen = np.s_[..., top + -window.top % stride : bottom : stride, left + -window.left % stride : right : stride]
        values = values[chosen].clone() if seen is None else values[chosen].masked_fill(seen[chosen] == 0, torch.nan)
        return values.flatten(2)

    with torch.no_grad():
        parts = scene.map(read, fine.tiles(scene.tile_size(halo)), name)
        found = torch.cat(list(parts), 2).cpu().numpy().astype(float)
    return [pixels.T[np.isfinite(pixels).all(0)] for pixels in found]
