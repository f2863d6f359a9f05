"""Stacking scenes on the same grids into one tensor, and deciding which scenes may share one.

Small scenes are read whole beforehand. Large ones stay in their files, and the same tile of each is stacked as the
method asks for it. A file that they share is then read and sent to the device once for all of them.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from sharpnet.config import catalog
from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.ops.windows import crop
from sharpnet.pipeline.request import Choice
from sharpnet.pipeline.run import Run
from sharpnet.scene import Observation, Scene, Weighted
from sharpnet.scene.load import on_fine_grid
from sharpnet.scene.observation import Provenance

MOST_SCENES = 64
_MOST_LARGE_SCENES = 8  # Each keeps its files open, with their caches.

_MOST_LOADED = 64 << 20  # Bytes of one scene's fine layers.
_MOST_SHARED = 256 << 20
_MOST_STACKED = 512 << 20
_CPU_PIXELS = 1 << 18  # Beyond this a stack falls out of the processor's cache, and gains nothing.
_LEAST_TILE_PIXELS = 1 << 20  # A stack of large scenes leaves room for tiles of this size,
_PIXEL_BYTES = 128  # and this much for each fine pixel, so that the layers which a method keeps stay on the device.
_HOST = torch.device("cpu")

SharedImages = dict[Hashable, Weighted]
"""The pixels of the references that the last scene had. The next scene usually has the same."""


class _Input(NamedTuple):
    """A guide, an extra input or the mask of one scene, on the host."""

    observation: Observation
    pixels: Weighted | None
    """All of them, or None if they stay in the file."""
    source: Hashable
    """Equal for the inputs of other scenes that have the same pixels."""


@dataclass(eq=False)
class HostScene:
    """A scene on the host, ready to be stacked."""

    scene: Scene
    """Without its guides, extra inputs and mask, which ``others`` holds."""
    others: list[_Input]
    key: Hashable | None
    """Equal for the scenes that it can be stacked with."""
    in_memory: bool
    """Whether it was read whole, so that its files may be closed."""

    @classmethod
    def read(cls, run: Run, shared: SharedImages) -> "HostScene":
        """Read a run's coarse image, and the rest of the scene too if it is small.

        A small scene's references come from ``shared``, and are read into it if they are not there.
        """
        inputs, choice, whole, small = run.inputs, run.choice, run.inputs.grid.window, _is_small(run)
        scene = replace(run, inputs=replace(inputs, mask=None)).load(_HOST)  # `stack` applies the mask.
        observations = [*scene.observations("guides"), *scene.extras]
        if inputs.mask is not None:
            observations.append(on_fine_grid(inputs.images[-1], _HOST))
        names = [(each.identity, scene.footprint.grids, scene.reflective) for each in observations]
        for name in shared.keys() - names:
            del shared[name]
        others = []
        for each, name, image in zip(observations, names, inputs.images[1:], strict=True):
            pixels = None
            if small or each.footprint is not None:
                pixels = shared.get(name) or each.read(whole if each.footprint is None else each.footprint.coarse)
                if each.identity is not None:
                    shared[name] = pixels
            others.append(_Input(each, pixels, each.identity or image.read))  # A cached guide has one reader.
        if small:
            run.carried = [c._replace(read=_ArrayReader(c.read(whole))) for c in run.carried]
        # With the layer "coefficients", each scene's fit would name its own bands.
        stacks = choice.sharpener.batches and "coefficients" not in choice.layers
        key = choice, inputs.window, small, _sensor(scene), tuple(map(_layout, observations))
        return cls(replace(scene, guides=None, extras=()), others, key if stacks else None, small)


def _sensor(scene: Scene) -> Hashable:
    """Return what the scenes of a stack must have in common, of their grids and their coarse sensor."""
    footprint = scene.footprint
    optics = footprint.law, footprint.psf.width, scene.bounds, scene.reflective, scene.known_psf, scene.typical_psf
    return footprint.grids, scene.coarse.shape, optics, scene.time is not None and scene.time.has_hour


def _layout(image: Observation) -> Hashable:
    """Return what one input must have in common with its counterparts in a stack."""
    grids = None if image.footprint is None else image.footprint.grids
    reference = (image.identity, image.label, image.time, image.native_factor) if image.role == "references" else None
    return image.role, image.names, image.hazy, grids, reference


@dataclass(frozen=True)
class _ArrayReader:
    values: NDArray[np.float32]

    def __call__(self, window: Window) -> NDArray[np.float32]:
        return self.values[window.slices]


def stack(hosted: Sequence[HostScene], device: torch.device) -> Scene:
    """Join scenes into one scene on the device, with a sample for each."""
    scenes = [each.scene for each in hosted]
    first, several = scenes[0], len(scenes) > 1
    coarse = Observation(
        "coarse",
        _stacked([(each.coarse, each.valid) for each in scenes], device),
        footprint=first.footprint,
        time=None if several else first.time,
        label=first.label,
        provenance=tuple(Provenance(each.label, each.time, each.tags) for each in scenes if several),
    )
    others = [_joined(counterparts, device) for counterparts in zip(*(each.others for each in hosted), strict=True)]
    return Scene.of(
        [coarse, *others],
        albedo=first.reflective,
        bounds=first.bounds,
        known_psf=first.known_psf,
        typical_psf=first.typical_psf,
        streamed=True,
        tags={} if several else first.tags,
    )


def _joined(counterparts: Sequence[_Input], device: torch.device) -> Observation:
    """Join the same input of several scenes into one observation."""
    first, pixels, _ = counterparts[0]
    shared = first.identity is not None
    if pixels is None:
        read = _streamed(counterparts, device)
    elif shared:
        read = _repeated(pixels, len(counterparts), device)
    else:
        read = _stacked([each.pixels for each in counterparts if each.pixels is not None], device)
    provenance = tuple(Provenance(each.observation.label, each.observation.time, {}) for each in counterparts)
    return replace(first, read=read, shared=shared, provenance=() if shared else provenance)


def _streamed(counterparts: Sequence[_Input], device: torch.device) -> Callable[[Window], Weighted]:
    """Return a reader of the same window of several scenes' files. A file that they share is read once."""
    order = [each.source for each in counterparts]
    readers = {each.source: each.observation.read for each in counterparts}

    def batch(parts: dict[Hashable, torch.Tensor]) -> torch.Tensor:
        moved = {source: upload(part, device) for source, part in parts.items()}
        if len(moved) == 1:
            return moved[order[0]].expand(len(order), -1, -1, -1)
        return torch.cat([moved[source] for source in order])

    def read(window: Window) -> Weighted:
        parts = {source: reader(window) for source, reader in readers.items()}
        values = batch({source: image for source, (image, _) in parts.items()})
        if all(valid is None for _, valid in parts.values()):
            return values, None
        return values, batch({source: _mask_of(part) for source, part in parts.items()})

    return read


def _mask_of(image: Weighted) -> torch.Tensor:
    return torch.ones_like(image[0][:, :1]) if image[1] is None else image[1]


def _stacked(images: Sequence[Weighted], device: torch.device) -> Callable[[Window], Weighted]:
    """Put images on the device as one batch, and return its reader. A window with no gap gets no mask."""
    values = upload(torch.cat([image for image, _ in images]), device)
    masks = torch.cat([_mask_of(each) for each in images])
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
    affordable, pixels = run.affordable_pixels(free), math.prod(run.inputs.grid.shape)
    if device.type == "cpu":
        if not (run.choice.sharpener.stacks_on_cpu and _is_small(run)):
            return 1
        affordable = min(affordable, _CPU_PIXELS)
    if _is_small(run):
        return max(min(affordable // pixels, _MOST_STACKED // _bytes(run), MOST_SCENES), 1)
    at_once = max(math.prod(run.inputs.coarse.grid.shape), _LEAST_TILE_PIXELS)  # A fit holds every coarse pixel.
    return max(min(affordable // at_once, free // (_PIXEL_BYTES * pixels), _MOST_LARGE_SCENES), 1)


def is_shipped(choice: Choice) -> bool:
    """Tell whether a method is all sharpnet's own. A user's might mix the samples of a batch, as by ``x.mean()``."""
    packages = {type(module).__module__.partition(".")[0] for module in choice.sharpener.modules()}
    return choice.name in catalog.names() and packages <= {"sharpnet", "torch"}


def _is_small(run: Run) -> bool:
    return _bytes(run) <= _MOST_LOADED and _shared_bytes(run) <= _MOST_SHARED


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
