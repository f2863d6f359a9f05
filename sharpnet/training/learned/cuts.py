"""Cuts of the training images on the host, and the examples that they become on a device."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sharpnet.data.extras import ExtraRaster, observe_extras
from sharpnet.footprint import Footprint
from sharpnet.footprint.optics import law_of
from sharpnet.grid import Grid
from sharpnet.io.decode.units import Quantity
from sharpnet.scene import Observation, Scene
from sharpnet.utils.input_roles import Role
from sharpnet.utils.times import Acquisition


@dataclass(frozen=True)
class Example:
    """A scene to sharpen, and the truth against which the result is scored."""

    scene: Scene
    truth: Tensor
    """(batch, 1, y, x), and 0 on the pixels that do not count."""
    scored: Tensor
    """(batch, 1, y, x): 1 on the pixels that count."""
    real: bool = False
    """Whether the truth comes from another sensor, whose mean difference does not count."""
    zoom: int = 1
    """The pixels across one of the thermal sensor's own. Above 1, the truth is less sharp than its grid."""

    @classmethod
    def of(cls, observations: Sequence[Observation], truth: Tensor, albedo: bool = False) -> "Example":
        """Build an example from its observations, and a truth with NaN in its gaps."""
        scene = Scene.of(observations, albedo=albedo)
        truth = truth.to(scene.coarse.device)
        scored = truth.isfinite() * scene.tile(scene.footprint.fine).shown
        return cls(scene, truth.nan_to_num() * scored, scored)


@dataclass(frozen=True)
class Cut:
    """The images of a guided example, as (batch, channel, y, x) with NaN in gaps. Processes can hand it over."""

    coarse: Tensor
    guides: Tensor
    truth: Tensor
    names: tuple[str, ...]
    quantity: Quantity
    factor: float
    grid: Grid
    """The fine grid. In a stack it is the first sample's."""
    observed: Grid | None = None
    """The coarse grid of a real pair. A simulated coarse image has the fine grid's corner."""
    zoom: int = 1
    time: Acquisition | None = None
    extras: Mapping[Role, Sequence[ExtraRaster]] = field(default_factory=dict)

    @classmethod
    def stack(cls, cuts: Sequence["Cut"]) -> "Cut":
        """Join cuts of one `layout` into a batch."""
        if len(cuts) == 1:
            return cuts[0]
        coarse, guides, truth = map(torch.cat, zip(*((cut.coarse, cut.guides, cut.truth) for cut in cuts), strict=True))
        return replace(cuts[0], coarse=coarse, guides=guides, truth=truth, time=None)

    @property
    def layout(self) -> Hashable:
        """What the cuts of a stack must have in common."""
        return self.coarse.shape, self.truth.shape, self.names, self.quantity, self.factor, self.zoom

    def footprint(self) -> Footprint:
        """Return how the coarse pixels see the fine ones."""
        law, (height, width) = law_of(self.quantity), self.coarse.shape[2:]
        if self.observed is None:
            return Footprint.nested((height, width), self.factor, law)
        return replace(Footprint.between(self.observed, self.grid, law), grids=None)

    def example(self, device: torch.device) -> Example:
        """Return the example on a device."""
        footprint = self.footprint()
        observations = [
            Observation.coarse(self.coarse.to(device), footprint, time=self.time),
            Observation.fine(self.guides.to(device), "guides", self.names),
            *(extra.band(0) for extra in observe_extras(self.extras, self.grid, footprint, device)),
        ]
        example = Example.of(observations, self.truth, albedo=self.quantity == "albedo")
        return replace(example, real=self.observed is not None, zoom=self.zoom)
