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
    """A smooth correction that was found on the whole scene, then a fixed number of local steps.

    A step adds each coarse pixel's misfit to its fine pixels. That is exact for nested grids, and invisible as long as
    the misfit is small. Anything larger, and all of it under a PSF, goes into the kriged correction.
    A very wide PSF cannot be undone, so there the correction only brings the image closer.
    """

    relaxations: tuple[float, ...]
    halo: Halo
    strength: Tensor | float = 1.0
    correction: tuple[Tensor, Spread] | None = None
    smooth_step: Kriging | None = None
    """If set, it spreads the misfit smoothly before the steps do in blocks."""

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
        """Plan for the fine image that ``estimate`` gives with ``halo``; a sample is ``close`` if it nearly conserves.

        Without ``undo_blur``, the misfit under a PSF is added once as it is, which amplifies no noise.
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
        """The plan for a estimate whose misfit would show as blocks, but is not worth a pass over the scene."""
        if not self.relaxations:
            return self
        kriging = Kriged(3, {"sill": 1.0, "range": 2.0}).fit(scene.coarse, scene.valid, scene.footprint).kriging
        rows, cols = (span + 1 for span in scene.footprint.mapping.cell_span)
        return replace(self, smooth_step=kriging, halo=(self.halo[0] + 2 * rows, self.halo[1] + 2 * cols))

    def halo_plus(self, reach: int) -> Halo:
        """Return the halo of a conserved image whose estimate itself looks ``reach`` fine pixels away."""
        return self.halo[0] + reach, self.halo[1] + reach

    def __call__(self, image: Tensor, tile: Tile) -> Tensor:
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
    """Move pixels that the guides lack a little toward the coarse value, where they are a sliver of a coarse pixel.

    Such a coarse pixel counts as covered. But one that was aggregated under the guides' own mask never saw the sliver,
    and the result should be close to it as well.
    """
    view = tile.view
    nearly_full = tile.cells(tile.scene.valid) * ((view.cover(present) - 0.9) * 20).clamp(0, 1)
    share, target = view.spread(torch.cat([nearly_full, nearly_full * tile.cells(tile.scene.coarse)], 1)).split(1, 1)
    return image + _GAP_PULL * (1 - present) * (target - share * image)


def _cover_weight(cover: Tensor) -> Tensor:
    """How far a coarse pixel binds the fine ones in it. It also saw the ground that they do not cover."""
    return ((cover - 0.7) / 0.25).clamp(0, 1)


def _relaxations(footprint: Footprint) -> tuple[float, ...]:
    """Chebyshev step sizes. Off the grid, a step leaks into the neighbours through the fine pixels on the borders."""
    if footprint.aligned:
        return (1.0,) if footprint.law == "linear" else (1.0, 1.0)
    widths = np.linalg.norm(footprint.mapping.jacobian, axis=1)
    low = float(np.prod(np.clip(1 - 0.8 * widths, 0.2, None)))  # The least response: that to a chequerboard.
    count = min(math.ceil(math.acosh(1 / _SHRINK) / math.acosh((1 + low) / (1 - low))), _MOST_STEPS)
    roots = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return tuple((2 / (1 + low + (1 - low) * roots))[::-1].tolist())


def _deconvolve(scene: Scene, spread: Spread, misfit: Tensor, held: Tensor) -> Tensor:
    """The coarse image whose kriged version the sensor sees as ``misfit``, by conjugate residuals."""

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
