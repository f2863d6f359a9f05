"""Block, interpolated and kriged spreading of a coarse image."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from sharpnet.errors import SharpnetError, unknown
from sharpnet.footprint import PSF, Footprint
from sharpnet.ops.device_copy import known_to_be_full, on_host
from sharpnet.ops.filters import grow
from sharpnet.ops.kriging.area_to_point import MAX_RADIUS, Kriging
from sharpnet.ops.kriging.variogram import MODELS, Variogram, fit_variogram
from sharpnet.scene import Tile


class Spread(Protocol):
    """A fitted residual step."""

    def __call__(self, image: Tensor, tile: Tile) -> Tensor:
        """Spread a scene-wide coarse image (batch, channel, y, x) over a tile, from its valid pixels alone."""


class Residual(nn.Module, ABC):
    """The base class of the ways to spread a coarse residual over the fine pixels."""

    keeps_means: bool = False
    """Whether the fine pixels in a coarse one average back to it."""

    @abstractmethod
    def fit(self, residual: Tensor, valid: Tensor, footprint: Footprint) -> Spread:
        """Learn how a coarse residual varies in space.

        Args:
            residual: (batch, 1, y, x).
            valid: (batch, 1, y, x), 1 on the pixels to learn from.
            footprint: How the coarse pixels see the fine grid.

        Returns:
            A function that spreads this or any other coarse image over a tile.
        """


class Block(Residual):
    """Block residuals: every fine pixel gets the residual of the coarse pixels that it overlaps."""

    keeps_means = True

    def fit(self, residual: Tensor, valid: Tensor, footprint: Footprint) -> Spread:
        return self.spread

    def spread(self, image: Tensor, tile: Tile) -> Tensor:
        """Spread a scene-wide coarse image over a tile. See `Spread`."""
        return tile.view.spread(tile.cells(image) * tile.cells(tile.scene.valid)) / tile.observed.clamp_min(1e-4)


class Interpolated(Residual):
    """Residuals that are interpolated between the coarse pixels' centres.

    Args:
        mode: ``"nearest"``, ``"bilinear"`` or ``"bicubic"``.
    """

    def __init__(self, mode: str = "bicubic") -> None:
        super().__init__()
        self.mode = mode

    def fit(self, residual: Tensor, valid: Tensor, footprint: Footprint) -> Spread:
        return self.spread

    def spread(self, image: Tensor, tile: Tile) -> Tensor:
        """Spread a scene-wide coarse image over a tile. See `Spread`."""
        interpolate = {"nearest": tile.view.nearest, "bilinear": tile.view.sample, "bicubic": tile.view.cubic}
        return interpolate[self.mode](grown_cells(image, tile, 0, 3))


@dataclass(frozen=True)
class KrigedSpread:
    """The `Spread` of a solved kriging system. ``quick`` is as in `Kriged`."""

    kriging: Kriging
    quick: bool = False

    def __call__(self, image: Tensor, tile: Tile) -> Tensor:
        radius = self.kriging.radius
        if self.quick:
            return tile.view.sample(self.kriging(grown_cells(image, tile, radius, radius + 1)))
        image, valid = (tile.cells(layer, radius) for layer in (image, on_host(tile.scene.valid)))
        return tile.view.sample(self.kriging(image, valid, beside=not tile.view.aligned))

    def variance(self, tile: Tile) -> Tensor:
        """Return the kriging variance (batch, 1, y, x) on a tile."""
        valid = tile.cells(on_host(tile.scene.valid), self.kriging.radius)
        return tile.view.sample(self.kriging.variance(valid, beside=not tile.view.aligned))

    def describe(self, footprint: Footprint, sample: int) -> dict[str, Any]:
        """Return one sample's variogram for a report, with its range in metres too where that is known."""
        variogram = self.kriging.variogram
        found = {
            "model": variogram.model,
            "sill": float(variogram.sill[sample]),
            "range": float(variogram.range[sample]),
        }
        if footprint.grids is not None:
            found["range_m"] = float(variogram.range[sample]) * math.sqrt(abs(np.linalg.det(footprint.coarse_steps)))
        return found


class Kriged(Residual):
    """Residuals that are spread by area-to-point kriging.

    Args:
        neighbours: The side of the square of coarse pixels that each estimate draws on: 3, 5 or 7.
        variogram: The point variogram. A model's name has its sill and range fitted. A mapping with ``model``,
            ``sill`` and ``range`` (in coarse pixels) is used as it is.
        quick: Whether gaps are filled from their neighbours first, which spares a solve for each pattern of them.
    """

    keeps_means = True

    def __init__(
        self, neighbours: int = 5, variogram: str | dict[str, Any] = "exponential", quick: bool = False
    ) -> None:
        super().__init__()
        self.quick = quick
        if neighbours not in range(3, 2 * MAX_RADIUS + 2, 2):
            raise SharpnetError(f"neighbours is {neighbours}, but it is the side of a window. Give 3, 5 or 7.")
        self.radius = neighbours // 2
        self.model = variogram if isinstance(variogram, str) else variogram.get("model", MODELS[0])
        if self.model not in MODELS:
            raise unknown("variogram model", self.model, MODELS)
        self.given: tuple[float, float] | None = None
        if not isinstance(variogram, str):
            for key in variogram.keys() - {"model", "sill", "range", "range_m"}:
                raise unknown("key of the variogram", key, ("model", "sill", "range"))
            self.given = variogram.get("sill", -1), variogram.get("range", -1)
            if not all(isinstance(value, int | float) and 0 < value < math.inf for value in self.given):
                raise SharpnetError(f"variogram is {variogram}. Give a positive sill, and a range in coarse pixels.")

    def fit(self, residual: Tensor, valid: Tensor, footprint: Footprint) -> KrigedSpread:
        if not footprint.psf.invertible:
            footprint = replace(footprint, psf=PSF())
        support = footprint.support()
        if self.given is None:
            variogram = fit_variogram(residual, valid, footprint.support(min(support.steps, 8)), self.model)
        else:
            sill, reach = (residual.new_full((len(residual),), value, dtype=torch.float64) for value in self.given)
            variogram = Variogram(self.model, sill, reach)
        return KrigedSpread(Kriging.solve(variogram, support, self.radius), self.quick)


def grown_cells(image: Tensor, tile: Tile, margin: int, steps: int) -> Tensor:
    """Return a tile's coarse pixels and a margin, with gaps filled up to ``steps`` pixels deep."""
    if known_to_be_full(tile.cells(tile.scene.valid, margin)):
        return tile.cells(image, margin)
    grown = grow(tile.cells(image, margin + steps), tile.cells(tile.scene.valid, margin + steps), steps)
    return grown[..., steps:-steps, steps:-steps]
