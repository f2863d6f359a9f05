"""The eight turns and mirrorings of a patch, and what they do to directions."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid

Component = TypeVar("Component", float, Tensor)

ASPECT = "aspect"
"""The channel that holds degrees clockwise from the image's top, and is negative on flat ground."""

_VECTORS = (("eastness", "northness"), ("sin_aspect", "cos_aspect"), ("slope_east", "slope_north"))


class Orientation(NamedTuple):
    """A left-right mirroring, then ``turns`` quarter turns anticlockwise."""

    turns: int = 0
    mirrored: bool = False

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Orientation":
        return cls(int(rng.integers(4)), bool(rng.integers(2)))

    def image(self, image: Tensor) -> Tensor:
        return (image.flip(-1) if self.mirrored else image).rot90(self.turns, (-2, -1)).contiguous()

    def azimuth(self, degrees: Component) -> Component:
        """A direction clockwise from the image's top."""
        return ((-degrees if self.mirrored else degrees) - 90 * self.turns) % 360

    def guides(self, guides: Tensor, names: Sequence[str]) -> Tensor:
        """(channel, y, x) guides, with the channels that hold directions turned as the image is."""
        channels = dict(zip(names, self.image(guides), strict=True))
        if ASPECT in channels:
            channels[ASPECT] = torch.where(channels[ASPECT] < 0, channels[ASPECT], self.azimuth(channels[ASPECT]))
        for east, north in _VECTORS:
            if east in channels and north in channels:
                right, up = -channels[east] if self.mirrored else channels[east], channels[north]
                for _ in range(self.turns):
                    right, up = -up, right
                channels[east], channels[north] = right, up
        return torch.stack(list(channels.values())) if channels else self.image(guides)


def check_turnable(names: Sequence[str]) -> None:
    for vector in _VECTORS:
        for present, absent in vector, vector[::-1]:
            if present in names and absent not in names:
                raise SharpnetError(
                    f"The guide '{present}' is a direction, and cannot be turned without '{absent}'. "
                    "Add that guide, leave this one out, or set augment to false."
                )


def image_azimuth(azimuth: float, grid: Grid) -> float:
    """A direction clockwise from north, as degrees clockwise from the top of a grid that may be turned or sheared."""
    down, right = np.linalg.solve(grid.steps(), [math.sin(math.radians(azimuth)), math.cos(math.radians(azimuth))])
    return math.degrees(math.atan2(right, -down)) % 360
