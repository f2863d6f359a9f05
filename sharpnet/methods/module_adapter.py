"""The adapter that lets any torch module with the methods' call run as a method."""

import inspect
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.methods.output_layers import finish
from sharpnet.ops.filters import grow
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import crop, crop_extended
from sharpnet.scene import Halo, Scene, Tile
from sharpnet.sharpener import Report, Sharpener

_GAP_GROWTH = 4  # Coarse pixels into a gap that continue its edge. The rest take the scene's mean.


class BrokenModuleError(SharpnetError):
    """A user's module has the wrong signature or output, whatever the scene."""


@dataclass(frozen=True)
class _State:
    scene: Scene
    factor: int
    origin: tuple[int, int]
    """The fine row and column of the coarse grid's corner."""
    coarse: Tensor
    """The coarse image with its gaps filled."""
    filler: Tensor | None
    """(batch, channel, 1, 1): the guides' means, which fill their gaps."""
    whole: Tensor | None = None
    """The result on the whole fine grid, for a module that cannot be tiled."""

    def cells(self, window: Window) -> Window:
        """Return the coarse pixels under a fine window."""
        edges = np.array(window.within(Window(*self.origin, *self.origin))) / self.factor
        return Window.around(edges[::2], edges[1::2])

    def pixels(self, cells: Window) -> Window:
        """Return the fine pixels under a coarse window."""
        return Window(*(edge * self.factor + start for edge, start in zip(cells, self.origin * 2, strict=True)))


class ModuleAdapter(Sharpener[_State]):
    """Runs a user's ``module(coarse, guides, mask)``, which returns (batch, 1, y * factor, x * factor), as a method.

    ``coarse`` is (batch, 1, y, x). ``guides`` is (batch, channel, y * factor, x * factor), or None if there are none.
    Their gaps are filled, so neither holds NaN: ``mask`` (batch, 1, y * factor, x * factor) is 1 where both are real.

    The grids must nest at a whole factor. The module sees the whole scene at once, unless its attribute ``halo`` says
    how many fine pixels it looks in each direction. With ``guided = True`` it is refused a scene without guides.
    """

    def __init__(self, module: nn.Module) -> None:
        if not isinstance(module, nn.Module):
            raise BrokenModuleError(f"{type(module).__name__} is not a torch.nn.Module. Derive the method from one.")
        super().__init__(getattr(module, "factor", None))
        self.module, self.name = module, type(module).__name__
        self.takes = self.needs = ("guides",) if getattr(module, "guided", False) else ()
        self.reach = getattr(module, "halo", None)
        if self.reach is not None and (type(self.reach) is not int or self.reach < 0):
            raise BrokenModuleError(f"{self.name}.halo is {self.reach!r}. Give a whole number of fine pixels, or None.")
        try:
            inspect.signature(module.forward).bind("coarse", "guides", "mask")
        except TypeError as error:
            raise BrokenModuleError(
                f"{self.name}.forward cannot be called with three tensors ({error}). "
                "Define it as forward(self, coarse, guides, mask=None)."
            ) from error

    def fit(self, scene: Scene) -> _State:
        footprint = scene.footprint
        if not footprint.aligned:
            raise SharpnetError(
                f"{self.name} has only a forward method, so it needs fine pixels that nest in the coarse ones at a "
                f"whole factor. These do not (the ratio is {footprint.ratio:.4g}). Give a whole factor."
            )
        factor = round(footprint.ratio)
        row, col = (-round(float(edge) * factor) for edge in footprint.mapping.nodes[:, 0, 0])
        mean, filler = weighted_mean(scene.coarse, scene.valid), None
        if scene.guides is not None:
            filler = weighted_mean(*scene.degrade(lambda tile: tile.guides, linear=True))
        coarse = torch.where(scene.valid > 0, scene.coarse, grow(scene.coarse - mean, scene.valid, _GAP_GROWTH) + mean)
        state = _State(scene, factor, (row, col), coarse, filler)
        return state if self.reach is not None else replace(state, whole=self._call(state, footprint.fine))

    def halo(self, state: _State) -> Halo:
        return (self.reach or 0,) * 2

    def predict(self, state: _State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        value = self._call(state, tile.window) if state.whole is None else crop(state.whole, tile.window)
        return finish(value.masked_fill(tile.shown == 0, 0), tile, layers)

    def report(self, state: _State, sample: int = 0) -> Report:
        return Report(int(state.scene.valid[sample].sum()))

    def _call(self, state: _State, window: Window) -> Tensor:
        """Run the module on the whole coarse pixels around a fine window, and return that window."""
        cells = state.cells(window)
        block = state.pixels(cells)
        tile = state.scene.tile(block)
        inside = block.within(tile.window)
        mask, guides = tile.shown, None
        if state.filler is not None:
            guides, present = tile.guides
            if present is not None:
                mask, guides = mask * present, torch.where(present > 0, guides, state.filler)
            guides = crop_extended(guides, inside).clone()
        coarse = crop_extended(state.coarse, cells).clone()  # Copies, since a module may work in place.
        value = self.module(coarse, guides, crop(mask, inside).clone())
        wanted = (len(coarse), 1, *block.shape)
        if not isinstance(value, Tensor) or value.shape != wanted:
            found = f"the shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise BrokenModuleError(
                f"{self.name} returned {found} for coarse {tuple(coarse.shape)} at factor {state.factor}. "
                f"Return one tensor of the shape {wanted}."
            )
        return crop(value.to(coarse), window.within(block))
