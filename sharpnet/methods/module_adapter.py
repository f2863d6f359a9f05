"""The adapter that lets any torch module with the methods' call run as a method."""

import inspect
import math
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.io.database import Header
from sharpnet.methods.named_guides import roles_for, with_guides_named
from sharpnet.methods.output_layers import finish
from sharpnet.ops.filters import grow
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import crop, crop_extended
from sharpnet.residuals import NO_CONSERVATION, Conservation
from sharpnet.scene import Halo, Scene, Tile
from sharpnet.sharpener import Report, Sharpener

_GAP_GROWTH = 4  # Coarse pixels into a gap that continue its edge. The rest take the scene's mean.
_LEAST_SPREAD = 1e-4  # As a share of the mean. Standardising a flat image would otherwise enlarge its rounding.


class BrokenModuleError(SharpnetError):
    """A user's module has the wrong signature or output, whatever the scene."""


@dataclass(frozen=True)
class _Moments:
    """The mean and the standard deviation of each channel over a scene, as (batch, channel, 1, 1)."""

    mean: Tensor
    spread: Tensor

    @classmethod
    def of(cls, image: Tensor, weight: Tensor) -> "_Moments":
        mean = weighted_mean(image, weight)
        variance = weighted_mean((image - mean).square(), weight)
        return cls(mean, (variance + (_LEAST_SPREAD * mean).square() + 1e-12).sqrt())

    def standardise(self, image: Tensor) -> Tensor:
        return (image - self.mean) / self.spread


@dataclass(frozen=True)
class _State:
    scene: Scene
    factor: int
    origin: tuple[int, int]
    """The fine row and column of the coarse grid's corner."""
    coarse: Tensor
    """The coarse image with its gaps filled."""
    moments: _Moments
    guides: _Moments | None
    """The guides' moments at the coarse scale. Their means fill their gaps."""
    conservation: Conservation = NO_CONSERVATION
    whole: Tensor | None = None
    """The result on the whole fine grid, for a module that cannot be tiled."""

    def cells(self, window: Window, step: int) -> Window:
        """Return the coarse pixels under a fine window, widened until every edge is a multiple of ``step``."""
        edges = np.array(window.within(Window(*self.origin, *self.origin))) / (self.factor * step)
        return Window(*(edge * step for edge in Window.around(edges[::2], edges[1::2])))

    def pixels(self, cells: Window) -> Window:
        """Return the fine pixels under a coarse window."""
        return Window(*(edge * self.factor + start for edge, start in zip(cells, self.origin * 2, strict=True)))


class ModuleAdapter(Sharpener[_State]):
    """Runs a user's ``module(coarse, guides, mask)``, which returns (batch, 1, y * factor, x * factor), as a method.

    ``coarse`` is (batch, 1, y, x). ``guides`` is (batch, channel, y * factor, x * factor), or None if there are none.
    Their gaps are filled, so neither holds NaN: ``mask`` (batch, 1, y * factor, x * factor) is 1 where both are real.

    The grids must nest at a whole factor. The module sees the whole scene at once, unless its attribute ``halo`` says
    how many fine pixels it looks in each direction. With ``guided = True`` it is refused a scene without guides.
    Its attribute ``multiple_of`` has the fine sides padded to a multiple of that number, and ``batches = False``
    keeps `sharpnet.run_batch` from stacking scenes.

    Args:
        module: The user's module.
        guides: The channels that it gets, in order. By default those in its attribute ``guides``, or else the scene's.
            ``reference_mean``, ``reference_1`` and so on are made from the references.
        standardise: Whether each input has the scene's mean taken off and is divided by its standard deviation. The
            result is scaled back.
        exact: Whether to make the result average back to the coarse image.
        trained: The header of the checkpoint that its weights came from. Scenes of another kind are refused.
    """

    def __init__(
        self,
        module: nn.Module,
        *,
        guides: Sequence[str] | None = None,
        standardise: bool = False,
        exact: bool = False,
        trained: Header | None = None,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise BrokenModuleError(f"{type(module).__name__} is not a torch.nn.Module. Derive the method from one.")
        super().__init__(getattr(module, "factor", None))
        self.module, self.name = module, type(module).__name__
        self.standardise, self.conserves, self.trained, self.mixed = standardise, exact, trained, False
        named = getattr(module, "guides", None) if guides is None else guides
        self.channels = self.roles = channel_list(named) if isinstance(named, str | list | tuple) else None
        self.takes = self.needs = roles_for(self.channels or ()) or (
            ("guides",) if getattr(module, "guided", False) else ()
        )
        self.batches = bool(getattr(module, "batches", True))
        self.multiple_of = getattr(module, "multiple_of", 1)
        if type(self.multiple_of) is not int or self.multiple_of < 1:
            raise BrokenModuleError(f"{self.name}.multiple_of is {self.multiple_of!r}. Give 1 or more fine pixels.")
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
        self._check_like_training(scene, factor)
        moments, guides = _Moments.of(scene.coarse, scene.valid), None
        if self.channels is not None:
            scene = with_guides_named(scene, self.channels, self.name)
        if scene.guides is not None:
            guides = _Moments.of(*scene.degrade(lambda tile: tile.guides, linear=True))
        mean = moments.mean
        coarse = torch.where(scene.valid > 0, scene.coarse, grow(scene.coarse - mean, scene.valid, _GAP_GROWTH) + mean)
        state = _State(scene, factor, (row, col), coarse, moments, guides)
        if self.reach is None:
            state = replace(state, whole=self._call(state, footprint.fine))
        if not self.conserves:
            return state
        plan = Conservation.fit(scene, lambda tile: self._estimate(state, tile), self.halo(state), close=True)
        return replace(state, conservation=plan.with_smooth_step(scene))

    def halo(self, state: _State) -> Halo:
        return state.conservation.halo_plus(self.reach or 0)

    def predict(self, state: _State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        return finish(state.conservation(self._estimate(state, tile), tile), tile, layers)

    def report(self, state: _State, sample: int = 0) -> Report:
        return Report(int(state.scene.valid[sample].sum()))

    def _check_like_training(self, scene: Scene, factor: int) -> None:
        if self.trained is None:
            return
        if factor != self.trained.factor:
            raise SharpnetError(
                f"{self.name} was trained at factor {self.trained.factor:g}, but these grids have {factor}. "
                f"Train it with data.factor={factor}."
            )
        if scene.reflective and self.trained.footprint.get("law") == "t4" and not self.standardise:
            raise SharpnetError(f"{self.name} was trained on kelvin, but {scene.label} is albedo. Train it on albedo.")

    def _estimate(self, state: _State, tile: Tile) -> Tensor:
        value = self._call(state, tile.window) if state.whole is None else crop(state.whole, tile.window)
        return value.masked_fill(tile.shown == 0, 0)

    def _call(self, state: _State, window: Window) -> Tensor:
        """Run the module on the whole coarse pixels around a fine window, and return that window."""
        cells = state.cells(window, self.multiple_of // math.gcd(self.multiple_of, state.factor))
        block = state.pixels(cells)
        tile = state.scene.tile(block)
        inside = block.within(tile.window)
        mask, guides = tile.shown, None
        if (moments := state.guides) is not None:
            guides, present = tile.guides
            if present is not None:
                mask, guides = mask * present, torch.where(present > 0, guides, moments.mean)
            guides = crop_extended(guides, inside)
            guides = moments.standardise(guides) if self.standardise else guides.clone()
        coarse = crop_extended(state.coarse, cells)  # The module gets copies, since it may work in place.
        coarse = state.moments.standardise(coarse) if self.standardise else coarse.clone()
        with torch.autocast(coarse.device.type, torch.bfloat16) if self.mixed else nullcontext():
            value = self.module(coarse, guides, crop(mask, inside).clone())
        wanted = (len(coarse), 1, *block.shape)
        if not isinstance(value, Tensor) or value.shape != wanted:
            found = f"the shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise BrokenModuleError(
                f"{self.name} returned {found} for coarse {tuple(coarse.shape)} at factor {state.factor}. "
                f"Return one tensor of the shape {wanted}."
            )
        value = crop(value.to(coarse), window.within(block))
        return value * state.moments.spread + state.moments.mean if self.standardise else value


def channel_list(names: str | Sequence[str]) -> list[str]:
    """Return the names of guide channels, given as a list or separated by commas, in lower case.

    >>> channel_list("NIR, red")
    ['nir', 'red']
    """
    words = [str(name).strip().lower() for name in (names.split(",") if isinstance(names, str) else names)]
    if len(set(words)) < len(words) or not all(words):
        raise BrokenModuleError(f"guides is {names!r}. Name each channel once, like [nir, red, ndvi].")
    return words
