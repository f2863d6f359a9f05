"""The eight turns and mirrorings of a patch, and what they do to directions."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from affine import Affine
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
        """Return one of the eight at random."""
        return cls(int(rng.integers(4)), bool(rng.integers(2)))

    def image(self, image: Tensor) -> Tensor:
        """Turn a (..., y, x) image."""
        return (image.flip(-1) if self.mirrored else image).rot90(self.turns, (-2, -1)).contiguous()

    def grid(self, grid: Grid) -> Grid:
        """Return the grid on which each pixel of the turned image still lies on its own ground."""
        (height, width), transform = grid.shape, grid.transform
        if self.mirrored:
            transform *= Affine(-1, 0, width, 0, 1, 0)
        for _ in range(self.turns):
            height, width, transform = width, height, transform * Affine(0, -1, width, 1, 0, 0)
        return Grid(height, width, transform, grid.crs)

    def azimuth(self, degrees: Component) -> Component:
        """Turn a direction that is given in degrees clockwise from the image's top."""
        return ((-degrees if self.mirrored else degrees) - 90 * self.turns) % 360

    def guides(self, guides: Tensor, names: Sequence[str]) -> Tensor:
        """Turn (channel, y, x) guides, and the values of those channels that hold directions."""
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
    """Refuse guides that hold only one of a direction's two components."""
    for vector in _VECTORS:
        for present, absent in vector, vector[::-1]:
            if present in names and absent not in names:
                raise SharpnetError(
                    f"The guide '{present}' is a direction, and cannot be turned without '{absent}'. "
                    "Add that guide, leave this one out, or set augment to false."
                )


def image_azimuth(azimuth: float, grid: Grid) -> float:
    """Convert degrees clockwise from north to degrees clockwise from the top of a grid, which may be sheared."""
    down, right = np.linalg.solve(grid.steps(), [math.sin(math.radians(azimuth)), math.cos(math.radians(azimuth))])
    return math.degrees(math.atan2(right, -down)) % 360
