"""Stacking small scenes on the same grids into one tensor, and deciding which scenes may share one."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from sharpnet.config import catalog
from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.ops.windows import crop
from sharpnet.pipeline.request import Choice
from sharpnet.pipeline.run import Run
from sharpnet.pipeline.tiling import Piece
from sharpnet.scene import Observation, Scene, Weighted
from sharpnet.scene.observation import Provenance

MOST_SCENES = 64

_MOST_LOADED = 64 << 20  # Bytes of one scene's fine layers.
_MOST_SHARED = 256 << 20
_MOST_STACKED = 512 << 20
_CPU_PIXELS = 1 << 18  # Beyond this a stack falls out of the processor's cache, and gains nothing.

SharedImages = dict[Hashable, Weighted]
"""The pixels of the references that the last scene had. The next scene usually has the same."""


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
    def read(cls, run: Run, shared: SharedImages) -> "LoadedScene | None":
        """Read a run's scene whole, or return None if it is too large. Afterwards the run's files may be closed.

        Its references come from ``shared``, and are read into it if they are not there.
        """
        inputs, choice, whole = run.inputs, run.choice, run.inputs.grid.window
        if _bytes(run) > _MOST_LOADED or _shared_bytes(run) > _MOST_SHARED:
            return None
        scene = run.load(torch.device("cpu"))
        observations = [*scene.observations("guides"), *scene.extras]
        if (mask := scene.mask) is not None:
            observations.append(Observation("mask", lambda window: (mask(window), None)))
        names = {each: (each.identity, scene.footprint.grids, scene.reflective) for each in observations}
        for name in shared.keys() - names.values():
            del shared[name]
        others = []
        for each, name in names.items():
            pixels = shared.get(name) or each.read(whole if each.footprint is None else each.footprint.coarse)
            if each.identity is not None:
                shared[name] = pixels
            others.append((each, pixels))
        run.carried = [c._replace(read=_ArrayReader(c.read(whole))) for c in run.carried]
        # With the layer "coefficients", each scene's fit would name its own bands.
        stacks = choice.sharpener.batches and "coefficients" not in choice.layers
        key = choice, inputs.window, _sensor(scene), tuple(map(_layout, observations))
        return cls(replace(scene, guides=None, extras=(), mask=None), others, key if stacks else None)


def _sensor(scene: Scene) -> Hashable:
    """Return what the scenes of a stack must have in common, of their grids and their coarse sensor."""
    footprint = scene.footprint
    optics = footprint.law, footprint.psf.width, scene.bounds, scene.reflective, scene.known_psf, scene.typical_psf
    return footprint.grids, scene.coarse.shape, optics, scene.time is not None and scene.time.has_hour


def _layout(image: Observation) -> Hashable:
    """Return what one input must have in common with its counterparts in a stack."""
    grids = None if image.footprint is None else image.footprint.grids
    reference = (image.identity, image.label, image.time, image.native_factor) if image.role == "references" else None
    return image.role, image.names, grids, reference


@dataclass(frozen=True)
class _ArrayReader:
    values: NDArray[np.float32]

    def __call__(self, window: Window) -> NDArray[np.float32]:
        return self.values[window.slices]


def stack(loaded: Sequence[LoadedScene], device: torch.device) -> Scene:
    """Join loaded scenes into one scene on the device, with a sample for each."""
    scenes = [each.scene for each in loaded]
    first, several = scenes[0], len(scenes) > 1
    coarse = Observation(
        "coarse",
        _stacked([(each.coarse, each.valid) for each in scenes], device),
        footprint=first.footprint,
        time=None if several else first.time,
        label=first.label,
        provenance=tuple(Provenance(each.label, each.time, each.tags) for each in scenes if several),
    )
    others = [_joined(counterparts, device) for counterparts in zip(*(each.others for each in loaded), strict=True)]
    return Scene.of(
        [coarse, *others],
        albedo=first.reflective,
        bounds=first.bounds,
        known_psf=first.known_psf,
        typical_psf=first.typical_psf,
        streamed=True,
        tags={} if several else first.tags,
    )


def _joined(counterparts: Sequence[tuple[Observation, Weighted]], device: torch.device) -> Observation:
    """Join the same input of several scenes into one observation."""
    first, pixels = counterparts[0]
    if first.identity is not None:
        return replace(first, read=_repeated(pixels, len(counterparts), device), shared=True)
    provenance = tuple(Provenance(each.label, each.time, {}) for each, _ in counterparts)
    return replace(first, read=_stacked([pixels for _, pixels in counterparts], device), provenance=provenance)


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


def _repeated(image: Weighted, count: int, device: torch.device) -> Callable[[Window], Weighted]:
    """Return the reader of an image that ``count`` samples share. Only what is read goes to the device."""

    def move(part: torch.Tensor) -> torch.Tensor:
        return upload(part, device).expand(count, -1, -1, -1)

    def read(window: Window) -> Weighted:
        valid = None if image[1] is None else crop(image[1], window)
        return move(crop(image[0], window)), None if valid is None or valid.all() else move(valid)

    return read


def most_scenes(run: Run, device: torch.device, free: int) -> int:
    """Return how many scenes like this one to stack."""
    if device.type == "cpu" and not run.choice.sharpener.stacks_on_cpu:
        return 1
    pixels = min(run.affordable_pixels(free), _CPU_PIXELS) if device.type == "cpu" else run.affordable_pixels(free)
    return max(min(pixels // math.prod(run.inputs.grid.shape), _MOST_STACKED // _bytes(run), MOST_SCENES), 1)


def is_shipped(choice: Choice) -> bool:
    """Tell whether a method is all sharpnet's own. A user's might mix the samples of a batch, as by ``x.mean()``."""
    packages = {type(module).__module__.partition(".")[0] for module in choice.sharpener.modules()}
    return choice.name in catalog.names() and packages <= {"sharpnet", "torch"}


def ends_with(stacked: Sequence[Piece], alone: Sequence[Piece]) -> bool:
    """Tell whether the last sample of a stack got the result that it got alone, but for rounding."""
    found, expected = (np.concatenate([each.pixels[-1, 0].ravel() for each in pieces]) for pieces in (stacked, alone))
    spread = float(np.ma.masked_invalid(expected).std() or 0)
    return bool(np.allclose(found, expected, rtol=1e-6, atol=1e-4 * spread, equal_nan=True))


def _bytes(run: Run) -> int:
    """Estimate the memory that a scene's own inputs and results take."""
    inputs, bands = run.inputs, len(run.inputs.coarse.values)
    layers = len(inputs.guides.names) + bands * (1 + len(run.choice.layers)) + len(run.carried)
    layers += bands * sum(each.identity is None for each in inputs.extras)  # At most, since they may be coarser.
    return 4 * layers * math.prod(inputs.grid.shape) + inputs.coarse.values.nbytes


def _shared_bytes(run: Run) -> int:
    """Estimate the memory of the references that a scene shares with others, each with its mask."""
    count = sum(each.identity is not None and each.grid is None for each in run.inputs.extras)
    return 4 * count * (len(run.inputs.coarse.values) + 1) * math.prod(run.inputs.grid.shape)
