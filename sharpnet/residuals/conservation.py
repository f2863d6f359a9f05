"""Making a fine image average back to the coarse one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.footprint import Footprint
from sharpnet.footprint.optics import from_linear, to_linear
from sharpnet.ops.filters import like
from sharpnet.ops.kriging.area_to_point import Kriging
from sharpnet.residuals.spreading import Kriged, Spread
from sharpnet.scene import Halo, Scene, Tile

_SHRINK = 0.015  # What the block steps may leave of a misfit.
_GAP_PULL = 0.25
_MOST_STEPS = 8
_BOUNDED_STEPS = 6
_PSF_ROUNDS, _PSF_STEPS = 2, 8


@dataclass(frozen=True)
class Conservation:
    """A plan for making a fine image average back to the coarse one. Calling it applies the plan to a tile.

    It adds a smooth correction that was found on the whole scene, then takes a fixed number of local steps.

    A step adds each coarse pixel's misfit to its fine pixels. That is exact for nested grids, and invisible as long as
    the misfit is small. Anything larger, and all of it under a PSF, goes into the kriged correction.
    A very wide PSF cannot be undone, so there the correction only brings the image closer.
    """

    relaxations: tuple[float, ...]
    """The size of each local step."""
    halo: Halo
    """How far the steps look from a fine pixel."""
    strength: Tensor | float = 1.0
    """The share of each misfit that is corrected, as a number or as (batch, 1, 1, 1)."""
    correction: tuple[Tensor, Spread] | None = None
    """The smooth correction: a coarse image, and the kriging that spreads it."""
    smooth_step: Kriging | None = None
    """If set, this kriging spreads each tile's misfit smoothly before the local steps add it in blocks."""

    @classmethod
    def fit(
        cls,
        scene: Scene,
        estimate: Callable[[Tile], Tensor],
        halo: Halo,
        close: bool | Sequence[bool],
        strength: Tensor | float = 1.0,
        undo_blur: bool = True,
    ) -> "Conservation":
        """Plan the conservation of a fine image.

        Args:
            scene: The scene whose coarse image is to be conserved.
            estimate: Returns the fine image (batch, 1, y, x) on a tile.
            halo: How far ``estimate`` looks from a pixel.
            close: Whether the image, or each sample of it, nearly conserves already. That spares a pass over the scene.
            strength: The share of each misfit to correct.
            undo_blur: Whether to deconvolve the misfit under a PSF. Otherwise it is added once as it is, which
                amplifies no noise.
        """
        footprint = scene.footprint
        blurred = footprint.psf.radius(footprint.ratio) > 0
        relaxations = () if blurred else _relaxations(footprint)
        if scene.bounds is not None and not blurred:  # Clipping undoes a part of each step.
            relaxations += (1.0,) * (_BOUNDED_STEPS if footprint.aligned else 2)
        if footprint.aligned:
            reach = min(len(relaxations), 1)
        else:  # Each step looks one coarse pixel further, and so does `_pull_small_gaps`.
            reach = len(relaxations) if scene.guides is None else len(relaxations) + 1
        rows, cols = footprint.mapping.cell_span
        plan = cls(relaxations, (reach * rows, reach * cols), strength)
        if np.all(close) and not blurred:
            return plan
        spread = Kriged(7 if blurred else 5).fit(scene.coarse, scene.valid, footprint)
        total, far = torch.zeros_like(scene.coarse), like(1.0 - np.reshape(close, (-1, 1, 1, 1)), scene.coarse)

        def corrected(tile: Tile) -> tuple[Tensor, Tensor]:
            return estimate(tile) + spread(total, tile), tile.shown

        for _ in range(_PSF_ROUNDS if blurred and undo_blur else 1):
            seen, cover = scene.degrade(corrected, halo, name="Conserving")
            held = scene.valid * _cover_weight(cover)
            misfit = (scene.coarse - seen) * held * strength * (1 if blurred else far)
            undone = blurred and undo_blur and footprint.psf.invertible
            total = total + (_deconvolve(scene, spread, misfit, held) if undone else misfit)
        return replace(plan, correction=(total, spread))

    def with_smooth_step(self, scene: Scene) -> "Conservation":
        """Return the plan with a `smooth_step`, for a misfit that is small but would show as blocks."""
        if not self.relaxations:
            return self
        kriging = Kriged(3, {"sill": 1.0, "range": 2.0}).fit(scene.coarse, scene.valid, scene.footprint).kriging
        rows, cols = (span + 1 for span in scene.footprint.mapping.cell_span)
        return replace(self, smooth_step=kriging, halo=(self.halo[0] + 2 * rows, self.halo[1] + 2 * cols))

    def halo_plus(self, reach: int) -> Halo:
        """Return the halo of a conserved image whose estimate itself looks ``reach`` fine pixels away."""
        return self.halo[0] + reach, self.halo[1] + reach

    def __call__(self, image: Tensor, tile: Tile) -> Tensor:
        """Return a tile's ``image`` (batch, 1, y, x), corrected to average back to the coarse one."""
        if self.correction is not None:
            image = image + self.correction[1](self.correction[0], tile)
        if not self.relaxations:
            return image
        scene, view, law, keep = tile.scene, tile.view, tile.scene.footprint.law, tile.keep
        coarse, count = tile.cells(scene.coarse), view.count(keep).clamp_min(1e-6)
        held = tile.cells(scene.valid) * _cover_weight(view.cover(keep)) * self.strength
        if not view.aligned and scene.guides is not None and (present := tile.guides[1]) is not None:
            image = _pull_small_gaps(image, present, tile)

        def misfit(image: Tensor) -> Tensor:
            linear = to_linear(image, law)
            return (coarse - from_linear(view.gather(linear if keep is None else linear * keep) / count, law)) * held

        if self.smooth_step is not None:
            image = image + view.sample(self.smooth_step(F.pad(misfit(image), [self.smooth_step.radius] * 4)))
        for relaxation in self.relaxations:
            image = image if scene.bounds is None else image.clamp(*scene.bounds)
            image = image + view.spread(misfit(image) * relaxation)
        return image


NO_CONSERVATION = Conservation((), (0, 0))
"""The plan that leaves an image as it is."""


def _pull_small_gaps(image: Tensor, present: Tensor, tile: Tile) -> Tensor:
    """Move fine pixels without guides part of the way to the coarse value, where they are few in a coarse pixel.

    Such a coarse pixel counts as covered. But if it was aggregated under the guides' own mask, it never saw those fine
    pixels, and the result should be close to it in that case too.
    """
    view = tile.view
    nearly_full = tile.cells(tile.scene.valid) * ((view.cover(present) - 0.9) * 20).clamp(0, 1)
    share, target = view.spread(torch.cat([nearly_full, nearly_full * tile.cells(tile.scene.coarse)], 1)).split(1, 1)
    return image + _GAP_PULL * (1 - present) * (target - share * image)


def _cover_weight(cover: Tensor) -> Tensor:
    """Return how far a coarse pixel constrains its fine pixels, which falls as they cover less of it."""
    return ((cover - 0.7) / 0.25).clamp(0, 1)


def _relaxations(footprint: Footprint) -> tuple[float, ...]:
    """Return Chebyshev step sizes. Unless the grids nest, a step leaks into neighbours through shared fine pixels."""
    if footprint.aligned:
        return (1.0,) if footprint.law == "linear" else (1.0, 1.0)
    widths = np.linalg.norm(footprint.mapping.jacobian, axis=1)
    low = float(np.prod(np.clip(1 - 0.8 * widths, 0.2, None)))  # The least response: that to a chequerboard.
    count = min(math.ceil(math.acosh(1 / _SHRINK) / math.acosh((1 + low) / (1 - low))), _MOST_STEPS)
    roots = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return tuple((2 / (1 + low + (1 - low) * roots))[::-1].tolist())


def _deconvolve(scene: Scene, spread: Spread, misfit: Tensor, held: Tensor) -> Tensor:
    """Solve for the coarse image whose kriged version the sensor sees as ``misfit``, by conjugate residuals."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2, 3), keepdim=True)

    def response(step: Tensor) -> Tensor:
        return scene.degrade(lambda tile: (spread(step, tile), tile.shown), linear=True, name="Conserving")[0] * held

    solution = torch.zeros_like(misfit)
    tried: list[tuple[Tensor, Tensor]] = []
    for _ in range(_PSF_STEPS):
        step, effect = misfit, response(misfit)
        for old_step, old_effect in tried:
            overlap = dot(effect, old_effect)
            step, effect = step - overlap * old_step, effect - overlap * old_effect
        scale = (dot(effect, effect) + 1e-12).rsqrt()
        tried.append((step * scale, effect * scale))
        amount = dot(misfit, tried[-1][1])
        solution, misfit = solution + amount * tried[-1][0], misfit - amount * tried[-1][1]
    return solution
