"""Keeping a fine layer that is too costly to compute twice."""

import math
import tempfile
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.ops.windows import crop
from sharpnet.scene.scene import Halo, Scene, Tile

_MOST_IN_MEMORY = 1 << 26


def stored(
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

    file = tempfile.TemporaryFile()  # noqa: SIM115

    def mapped() -> np.memmap:
        # Mapped afresh for each window, so that pages do not pile up in this process's memory.
        return np.memmap(file, np.float32, "r+", shape=shape)

    try:  # Claim the space now: a mapped write to a full disk would kill the process.
        for _ in range(math.prod(shape[:3])):
            file.write(bytes(4 * shape[3]))
        file.flush()
    except OSError as error:
        raise SharpnetError(
            f"Cannot keep a working layer in {tempfile.gettempdir()}: {error.strerror}. Free "
            f"{4e-9 * math.prod(shape):.1f} GB there, or set TMPDIR to another folder."
        ) from error
    for window, part in parts:
        mapped()[..., *window.slices] = part.cpu().numpy()
    return lambda window: torch.as_tensor(np.array(mapped()[..., *window.slices]), device=reference.device)
