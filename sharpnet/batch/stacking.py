"""Small scenes on the same grids as one batch on the device, and how many fit there."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import psutil
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.io.raster.resample import Patch
from sharpnet.ops.device_copy import upload
from sharpnet.ops.windows import crop
from sharpnet.pipeline.run import Run
from sharpnet.scene import Halo, Scene, Weighted

# A stack has no one sun, date or terrain, so it suits only methods whose default features need none.
STACKED = ("sharpnet", "local-ridge", "atpk", "atprk", "aatprk", "gwr", "gwrk", "tsharp", "bicubic")
MOST_SCENES = 64
LEAST_SIDE = 64

_MOST_HELD = 64 << 20  # Bytes of one scene's fine layers.
_MOST_STACKED = 512 << 20
_CPU_PIXELS = 1 << 18  # Beyond this a stack falls out of the processor's cache, and gains nothing.
_PER_SCENE = ("features", "stations", "clusters")


@dataclass(frozen=True, eq=False)
class _Bounded(Scene):
    side: int = 0

    def tile_size(self, halo: Halo) -> int:
        return min(super().tile_size(halo), self.side)


def bounded(scene: Scene, side: int) -> Scene:
    """The scene, worked through in tiles of at most ``side`` pixels."""
    return _Bounded(**{field.name: getattr(scene, field.name) for field in fields(Scene)}, side=side)


@dataclass(eq=False)
class Held:
    """A scene that has been read whole, on the host."""

    scene: Scene
    guides: Patch
    mask: NDArray[np.bool_] | None
    key: Hashable | None
    """Equal for the scenes that it can be stacked with."""

    @classmethod
    def read(cls, run: Run) -> "Held | None":
        """None for a scene that is too large. Afterwards the run needs no file, and its inputs may be closed."""
        inputs, choice, whole = run.inputs, run.choice, run.inputs.grid.window
        if _bytes(run) > _MOST_HELD:
            return None
        scene = run.load(torch.device("cpu"))
        guides, mask = inputs.guides.read(whole), None if inputs.mask is None else inputs.mask.read(whole)
        run.carried = [c._replace(read=_Plane(c.read(whole))) for c in run.carried]
        alone = choice.name not in STACKED or "coefficients" in choice.layers or "STATIONS" in scene.tags
        alone = alone or any(choice.settings.get(option) is not None for option in _PER_SCENE)
        footprint = scene.footprint
        facts = (value for value in vars(scene).values() if value is None or isinstance(value, int | float | tuple))
        optics = footprint.law, footprint.psf.width, *facts
        key = choice, footprint.grids, inputs.window, scene.coarse.shape, mask is None, optics
        return cls(replace(scene, guides=None, mask=None), guides, mask, None if alone else key)


@dataclass(frozen=True)
class _Plane:
    values: NDArray[np.float32]

    def __call__(self, window: Window) -> NDArray[np.float32]:
        return self.values[window.slices]


def stack(held: Sequence[Held], device: torch.device) -> Scene:
    """One scene with a sample for each."""
    first, shape = held[0].scene, held[0].scene.footprint.fine.shape

    def up(arrays: Sequence[NDArray[np.generic]]) -> Tensor:
        return upload(np.stack(arrays), device, torch.float32)

    layers, whole = up([each.guides[0] for each in held]), np.ones(shape, bool)
    valid = [whole if each.guides[1] is None else each.guides[1] for each in held]
    clear = np.logical_and.reduce(valid)
    present = None if clear.all() else up(valid)[:, None]
    masks = [each.mask for each in held if each.mask is not None]
    keep = up(masks)[:, None] if masks else None

    def guides(window: Window) -> Weighted:
        inside = window.clip(first.footprint.fine) == window
        if inside and clear[window.slices].all():
            return crop(layers, window), None
        return crop(layers, window), crop(torch.ones_like(layers[:, :1]) if present is None else present, window)

    return replace(
        first,
        coarse=upload(torch.cat([each.scene.coarse for each in held]), device),
        valid=upload(torch.cat([each.scene.valid for each in held]), device),
        guides=guides if first.names else None,
        mask=None if keep is None else lambda window: crop(keep, window),
    )


def free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return (
            torch.cuda.mem_get_info(device)[0]
            + torch.cuda.memory_reserved(device)
            - torch.cuda.memory_allocated(device)
        )
    return psutil.virtual_memory().available


def affordable(run: Run, free: int) -> int:
    """The fine pixels that may be worked on at once in half of ``free`` bytes, by a generous estimate."""
    inputs = run.inputs
    return free // (2 * 4 * (8 * len(inputs.guides.names) + 128 * len(inputs.coarse.values)))


def most_scenes(run: Run, device: torch.device, free: int) -> int:
    """How many scenes like this one to stack."""
    pixels = min(affordable(run, free), _CPU_PIXELS) if device.type == "cpu" else affordable(run, free)
    return max(min(pixels // math.prod(run.inputs.grid.shape), _MOST_STACKED // _bytes(run), MOST_SCENES), 1)


def ran_out(error: BaseException) -> bool:
    """Whether an error says that memory ran out. Torch has a type for that only on some devices."""
    said = isinstance(error, RuntimeError) and any(s in str(error) for s in ("out of memory", "allocate memory"))
    return said or isinstance(error, MemoryError | torch.OutOfMemoryError)


def _bytes(run: Run) -> int:
    inputs = run.inputs
    layers = len(inputs.guides.names) + len(inputs.coarse.values) * (1 + len(run.choice.layers)) + len(run.carried)
    return 4 * layers * math.prod(inputs.grid.shape) + inputs.coarse.values.nbytes
