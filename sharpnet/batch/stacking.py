"""Stacking small scenes on the same grids into one tensor, and estimating how many fit on a device."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.ops.windows import crop
from sharpnet.pipeline.run import Run
from sharpnet.scene import Observation, Scene, Weighted

# A stack has no one sun, date or terrain, so it suits only methods whose default features need none.
STACKED = ("sharpnet", "local-ridge", "atpk", "atprk", "aatprk", "gwr", "gwrk", "tsharp", "bicubic")
MOST_SCENES = 64

_MOST_LOADED = 64 << 20  # Bytes of one scene's fine layers.
_MOST_STACKED = 512 << 20
_CPU_PIXELS = 1 << 18  # Beyond this a stack falls out of the processor's cache, and gains nothing.
_PER_SCENE = ("features", "stations", "clusters")


@dataclass(eq=False)
class LoadedScene:
    """A scene that has been read whole, on the host."""

    scene: Scene
    """Without its guides, extra inputs and mask, which ``others`` holds."""
    others: list[tuple[Observation, Weighted]]
    """Each of those observations, and all its pixels."""
    key: Hashable | None
    """Equal for the scenes that it can be stacked with."""

    @classmethod
    def read(cls, run: Run) -> "LoadedScene | None":
        """Read a run's scene whole, or return None if it is too large. Afterwards the run's files may be closed."""
        inputs, choice, whole = run.inputs, run.choice, run.inputs.grid.window
        if _bytes(run) > _MOST_LOADED or "references" in inputs.roles:  # The method reads those once for all scenes.
            return None
        scene = run.load(torch.device("cpu"))
        observations = [*scene.observations("guides"), *scene.extras]
        if (mask := scene.mask) is not None:
            observations.append(Observation("mask", lambda window: (mask(window), None)))
        others = [
            (each, each.read(whole if each.footprint is None else each.footprint.coarse)) for each in observations
        ]
        run.carried = [c._replace(read=_ArrayReader(c.read(whole))) for c in run.carried]
        alone = choice.name not in STACKED or "coefficients" in choice.layers or "STATIONS" in scene.tags
        alone = alone or bool(scene.extras) or any(choice.settings.get(option) is not None for option in _PER_SCENE)
        footprint = scene.footprint
        optics = footprint.law, footprint.psf.width, scene.bounds, scene.reflective, scene.known_psf, scene.typical_psf
        layout = tuple((each.role, each.names) for each in observations)
        key = choice, footprint.grids, inputs.window, scene.coarse.shape, layout, optics
        return cls(replace(scene, guides=None, extras=(), mask=None), others, None if alone else key)


@dataclass(frozen=True)
class _ArrayReader:
    values: NDArray[np.float32]

    def __call__(self, window: Window) -> NDArray[np.float32]:
        return self.values[window.slices]


def stack(loaded: Sequence[LoadedScene], device: torch.device) -> Scene:
    """Join loaded scenes into one scene on the device, with a sample for each."""
    first = loaded[0].scene
    coarse = _stacked([(each.scene.coarse, each.scene.valid) for each in loaded], device)
    observations = [Observation("coarse", coarse, footprint=first.footprint, time=first.time, label=first.label)]
    for index, (observation, _) in enumerate(loaded[0].others):
        observations.append(replace(observation, read=_stacked([each.others[index][1] for each in loaded], device)))
    return Scene.of(
        observations,
        albedo=first.reflective,
        bounds=first.bounds,
        known_psf=first.known_psf,
        typical_psf=first.typical_psf,
        streamed=True,
        tags=first.tags,
    )


def _stacked(images: Sequence[Weighted], device: torch.device) -> Callable[[Window], Weighted]:
    """Put images on the device as one batch, and return its reader. A window with no gap gets no mask."""
    values = upload(torch.cat([image for image, _ in images]), device)
    masks = torch.cat([torch.ones_like(image[:, :1]) if valid is None else valid for image, valid in images])
    clear, present = masks.bool().all(1).all(0).numpy(), upload(masks, device)
    whole = Window(0, 0, *clear.shape)

    def read(window: Window) -> Weighted:
        complete = window.clip(whole) == window and clear[window.slices].all()
        return crop(values, window), None if complete else crop(present, window)

    return read


def most_scenes(run: Run, device: torch.device, free: int) -> int:
    """Return how many scenes like this one to stack."""
    pixels = min(run.affordable_pixels(free), _CPU_PIXELS) if device.type == "cpu" else run.affordable_pixels(free)
    return max(min(pixels // math.prod(run.inputs.grid.shape), _MOST_STACKED // _bytes(run), MOST_SCENES), 1)


def _bytes(run: Run) -> int:
    """Estimate the memory that a scene's inputs and results take."""
    inputs = run.inputs
    layers = len(inputs.guides.names) + len(inputs.coarse.values) * (1 + len(run.choice.layers)) + len(run.carried)
    layers += len(inputs.coarse.values) * len(inputs.extras)  # At most, since they may be coarser.
    return 4 * layers * math.prod(inputs.grid.shape) + inputs.coarse.values.nbytes
