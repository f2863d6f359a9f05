"""One input of a scene as tensors: its role, time, footprint, and values with their own mask."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sharpnet.footprint import Footprint
from sharpnet.grid import Window
from sharpnet.ops.device_copy import known_to_be_full, upload
from sharpnet.ops.windows import crop
from sharpnet.utils.input_roles import Role
from sharpnet.utils.times import Acquisition

Weighted = tuple[Tensor, Tensor | None]
"""An image and its (batch, 1, y, x) weights of 0 or 1, or None where all are 1."""

Samples = int | list[int]
"""The index of one sample of a batch, or those of several."""


class Provenance(NamedTuple):
    """What is known of the file behind one sample, where several scenes are stacked into a batch."""

    label: str
    time: Acquisition | None
    tags: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class Observation:
    """An image that a method may look at. The coarse image, each guide, the mask and each frame is one."""

    role: Role
    read: Callable[[Window], Weighted]
    """A window's values (batch, channel, y, x), zero in gaps, and its mask. A coarse image has a mask for each band."""
    names: tuple[str, ...] = ()
    """A name for each channel. Guides have them, such as ``"red"``."""
    footprint: Footprint | None = None
    """How its own pixels see the fine grid. ``read`` takes windows of those pixels, or of the fine grid if None."""
    time: Acquisition | None = None
    label: str = "the coarse image"
    """What messages call it."""
    native_factor: float = 1.0
    """For an image on the fine grid, its sensor's pixel size in fine pixels."""
    identity: Hashable | None = None
    """Equal for the same image in unchanged files, so that work on it may be reused. None if that is not known."""
    shared: bool = False
    """Whether every sample of the batch has the same image, so that work on one serves them all."""
    provenance: tuple[Provenance, ...] = ()
    """In a stack of scenes, each sample's own label and time, which `sample` restores."""
    hazy: tuple[str, ...] = ()
    """Those of ``names`` that are known to be reflectances at the top of the atmosphere."""

    @classmethod
    def coarse(
        cls,
        values: Tensor,
        footprint: Footprint,
        role: Role = "coarse",
        *,
        time: Acquisition | None = None,
        label: str = "the coarse image",
    ) -> Observation:
        """Make an observation on its own coarse grid from (batch, band, y, x) values with NaN in their gaps."""
        valid = values.isfinite()
        read = partial(_read_held, values.masked_fill(~valid, 0), valid.to(values.dtype))
        return cls(role, read, footprint=footprint, time=time, label=label)

    @classmethod
    def fine(
        cls, values: Tensor, role: Role, names: Sequence[str] = (), *, time: Acquisition | None = None
    ) -> Observation:
        """Make an observation on the fine grid from (batch, channel, y, x) values. NaN in any channel is a gap."""
        absent = ~values.isfinite().all(1, keepdim=True)
        present = (~absent).to(values.dtype) if absent.any() else None
        read = partial(_read_held, values.masked_fill(absent, 0), present)
        return cls(role, read, tuple(names), time=time, label=f"the {role}")

    @classmethod
    def guides(cls, values: Tensor, names: Sequence[str]) -> list[Observation]:
        """Make guides from (batch, channel, y, x) values: one for each run of channels with the same gaps."""
        known = values.isfinite()
        differs = (known[:, 1:] != known[:, :-1]).any((0, 2, 3)).tolist()
        edges = [0, *(index for index, new in enumerate(differs, 1) if new), len(names)]
        return [cls.fine(values[:, start:end], "guides", names[start:end]) for start, end in pairwise(edges)]

    def whole(self) -> tuple[Tensor, Tensor]:
        """Return all the values of an observation that has a footprint, and a mask of the same shape."""
        assert self.footprint is not None
        values, valid = self.read(self.footprint.coarse)
        return values, torch.ones_like(values) if valid is None else valid.expand_as(values)

    def sample(self, index: Samples) -> Observation:
        """Return one sample of the batch, or some."""

        def read(window: Window) -> Weighted:
            values, valid = self.read(window)
            valid = None if valid is None else take(valid, index)
            return take(values, index), None if valid is None or known_to_be_full(valid) else valid

        (label, time, _), provenance = sample_provenance(self.provenance, index, Provenance(self.label, self.time, {}))
        return replace(self, read=read, label=label, time=time, provenance=provenance)

    def band(self, index: int) -> Observation:
        """Return one band of an observation that has the coarse image's bands."""

        def read(window: Window) -> Weighted:
            values, valid = self.read(window)
            own = slice(index, index + 1)
            return values[:, own], valid if valid is None or valid.shape[1] == 1 else valid[:, own]

        return replace(self, read=read, names=self.names[index : index + 1])


@dataclass(frozen=True, eq=False)
class GuideStack:
    """A scene's guides. Calling it reads a window of all their channels as one image."""

    observations: tuple[Observation, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each channel."""
        return tuple(name for guide in self.observations for name in guide.names)

    @property
    def hazy(self) -> tuple[str, ...]:
        """The channels that are known to be reflectances at the top of the atmosphere."""
        return tuple(name for guide in self.observations for name in guide.hazy)

    def sample(self, index: Samples) -> GuideStack:
        """Return the guides of one sample of the batch, or of some."""
        return replace(self, observations=tuple(each.sample(index) for each in self.observations))

    def __call__(self, window: Window) -> Weighted:
        """Return the channels, and where all of them are present. Every channel is zero at the other pixels."""
        parts = [guide.read(window) for guide in self.observations]
        if len(parts) == 1:
            return parts[0]
        values = torch.cat([values for values, _ in parts], 1)
        masks = [present for _, present in parts if present is not None]
        if not masks:
            return values, None
        present = reduce(torch.mul, masks)
        return values * present, present


def take(image: Tensor, index: Samples) -> Tensor:
    """Return some samples of a batch, as a batch."""
    return image[index : index + 1] if isinstance(index, int) else image[upload(np.array(index), image.device)]


def sample_provenance(
    stack: Sequence[Provenance], index: Samples, common: Provenance
) -> tuple[Provenance, tuple[Provenance, ...]]:
    """Return what some samples of a stack have in common, and if they are several, what each has of its own."""
    own = tuple(stack[each] for each in np.atleast_1d(index)) if stack else ()
    return (own[0], ()) if len(own) == 1 else (common, own)


def _read_held(values: Tensor, valid: Tensor | None, window: Window) -> Weighted:
    return crop(values, window), None if valid is None else crop(valid, window)
