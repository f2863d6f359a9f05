"""Random sharpening tasks: a cut of a training image under some sensor, factor and set of guides."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from affine import Affine
from torch import Tensor

from sharpnet.data import Degradation, Source
from sharpnet.data.degradation import CLEAN
from sharpnet.data.patches.orientation import Orientation
from sharpnet.errors import SharpnetError
from sharpnet.footprint import Footprint
from sharpnet.footprint.optics import law_of
from sharpnet.grid import Grid
from sharpnet.ops.filters import gaussian_blur
from sharpnet.ops.windows import crop
from sharpnet.scene import Observation, Scene
from sharpnet.scene.load import aggregate
from sharpnet.training.learned.augment import BANDS, as_albedo, invent_relation, pick, vary_guides, vary_temperature
from sharpnet.training.learned.crops import Ground, Lottery, Plot, Plots

_SHARES = {"scene": 0.68, "pair": 0.25, "pair's truth": 0.07}
_LEAST_CELLS = 100
_TRIES = 200
_SINGLE_SIDE = 64


@dataclass(frozen=True)
class Episode:
    scene: Scene
    truth: Tensor
    """(batch, 1, y, x), zero where ``scored`` is."""
    scored: Tensor
    real: bool = False
    """Whether the truth comes from another sensor, whose mean difference does not count."""


class Episodes:
    """``factors`` is the range to draw from. With ``variety``, sensors, guides and targets are varied too."""

    def __init__(
        self, plots: Plots, factors: Sequence[float], degradation: Degradation, variety: bool, invented: float = 0.0
    ) -> None:
        self.plots, self.factors, self.degradation, self.variety = plots, factors, degradation, variety
        self.invented, self.device = invented, torch.device("cpu")
        guided = [plot for plot in plots.plots if has_guides(plot.source)]
        pairs = [plot for plot in guided if plot.source.kind == "pair"]
        scenes = [plot for plot in guided if plot.source.kind != "pair"]
        kinds = {"scene": scenes, "pair": pairs, "pair's truth": pairs * variety}
        self._kinds = {kind: Lottery(listed) for kind, listed in kinds.items() if listed}
        self._archive = Lottery([plot for plot in plots.plots if plot.source.kind == "archive"], 0.8)
        self._rest = Lottery([plot for plot in plots.plots if plot.source.kind != "archive"])

    @property
    def has_guides(self) -> bool:
        return bool(self._kinds)

    def check(self, unguided: bool) -> None:
        """Refuse images that are too small. Those with guides may also have to serve ``unguided``."""
        rng = np.random.default_rng(0)
        if self.has_guides:
            self.guided(rng)
        if unguided or not self.has_guides:
            self.unguided(rng, 1)

    def guided(self, rng: np.random.Generator) -> Episode:
        kinds = list(self._kinds)
        drawn = kinds.pop(pick([_SHARES[kind] for kind in kinds], rng))
        for kind in (drawn, *kinds):  # The images of one kind may all be too small.
            for _ in range(_TRIES):
                plot = self._kinds[kind](rng)
                found = self._observed(plot, rng) if kind == "pair" else self._degraded(plot, rng)
                if found is not None:
                    return found
        raise SharpnetError(
            f"The images are too small or cloudy for a factor of {min(self.factors):g}: a cut needs {_LEAST_CELLS} "
            "clear coarse pixels. Give larger images, or lower trainer.factors."
        )

    def unguided(self, rng: np.random.Generator, count: int) -> Episode:
        """A batch of cuts of one size and factor."""
        cuts: list[Tensor] = []
        for attempt in range(_TRIES):
            if not cuts:
                factor = max(round(self._factor(rng, 0.7, (2.8, 5.6))), 2)
                cells = max(_SINGLE_SIDE // factor, 6)
            lottery = self._archive if self._archive and (not self._rest or rng.random() < 0.8) else self._rest
            ground = self.plots.read(lottery(rng))
            cut = crop(ground.truth, ground.square(cells * factor, rng))
            if min(cut.shape[1:]) == cells * factor and cut.isfinite().float().mean() > 0.5:
                cuts.append(Orientation.draw(rng).image(cut))
            if len(cuts) == count or (cuts and attempt > 3 * count):
                truth, footprint = torch.stack(cuts), Footprint.nested((cells, cells), factor, law_of(ground.quantity))
                if self.degradation == CLEAN:
                    return self._episode(aggregate(truth, footprint, 0.9), footprint, truth, None, ())
                coarse = self.degradation.apply(truth, (cells, cells), factor, ground.quantity, rng)
                return self._episode(coarse, footprint, truth, None, ())
        raise SharpnetError(
            f"The images are too small or cloudy to train with no guides: a cut needs {cells * factor} x "
            f"{cells * factor} pixels, half of them clear. Give larger images"
            + (", or set trainer.unguided=0." if self.has_guides else ".")
        )

    def _factor(self, rng: np.random.Generator, share: float, usual: tuple[float, float]) -> float:
        low, high = min(self.factors), max(self.factors)
        if low <= usual[0] and high >= usual[1] and rng.random() < share:
            low, high = usual
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    def _degraded(self, plot: Plot, rng: np.random.Generator) -> Episode | None:
        ground, vary = self.plots.read(plot), (lambda chance: self.variety and rng.random() < chance)
        truth, guides, names, quantity = ground.truth, ground.guides, ground.names, ground.quantity
        factor = self._factor(rng, 0.65, (3.2, 10.5))
        factor = math.floor(factor) + 0.5 if factor < 7 and rng.random() < 0.15 else round(factor)
        factor = min(max(factor, min(self.factors)), max(self.factors))
        if vary(0.15) and (other := self._another_date(plot, ground, rng)) is not None:
            guides, names = other.guides, other.names
        step = 2 if vary(0.1) and min(truth.shape[1:]) >= 24 * factor else 1  # A sensor as sharp as its pixels.
        # Few sizes, because a kernel is compiled for each.
        across, least = (13, 84) if rng.random() < 0.6 else (18, 120)
        window = ground.square(int(np.clip(across * factor, least, 220)) * step, rng)
        turn = Orientation.draw(rng)
        truth, guides = turn.image(crop(truth, window)), turn.guides(crop(guides, window), names)
        if step > 1:
            blocks = Footprint.nested((truth.shape[1] // step, truth.shape[2] // step), step)
            truth, guides = (aggregate(crop(part, blocks.fine)[:, None], blocks, 1.0)[:, 0] for part in (truth, guides))
        cells = int(truth.shape[1] / factor), int(truth.shape[2] / factor)
        if truth.isfinite().sum() < _LEAST_CELLS * factor**2 or math.prod(cells) < _LEAST_CELLS:
            return None

        layers = dict(zip(names, guides, strict=True))
        if self.invented and quantity == "temperature" and rng.random() < self.invented:
            truth, layers = invent_relation(truth, layers, rng)
        if set(BANDS) <= set(names) and vary(0.05):
            (truth, layers), quantity = as_albedo(layers, rng), "albedo"
        elif self.variety:
            layers = vary_guides(layers, rng)
            truth = vary_temperature(truth, rng) if quantity == "temperature" else truth
        footprint = Footprint.nested(cells, factor, law_of(quantity))
        truth, guides = (crop(part, footprint.fine)[None] for part in (truth, torch.stack(list(layers.values()))))
        degradation = self.degradation
        if degradation == CLEAN and quantity == "temperature" and vary(0.08):
            noise = rng.uniform(0.05, 0.25) * float(truth[truth.isfinite()].std().nan_to_num())
            degradation = Degradation("gaussian", rng.uniform(0.3, 0.5), noise)
        coarse = degradation.apply(truth, cells, factor, quantity, rng)
        if vary(0.06):  # Cloud over the guides alone.
            cloud = gaussian_blur(torch.from_numpy(rng.normal(size=truth.shape)).float(), 6.0)
            guides = guides.masked_fill(cloud > cloud.std(), math.nan)
        if vary(0.02):  # Guides that say nothing.
            guides = guides.flip(2, 3)
        episode = self._episode(coarse, footprint, truth, guides, tuple(layers), quantity == "albedo")
        return episode if _usable(episode, guides) else None

    def _another_date(self, plot: Plot, ground: Ground, rng: np.random.Generator) -> Ground | None:
        scenes = self._kinds["scene"].plots if "scene" in self._kinds else ()
        same = [old for old in scenes if (old.source.place, old.window) == (plot.source.place, plot.window)]
        others = [old for old in same if old.source != plot.source]
        other = self.plots.read(others[rng.integers(len(others))]) if others else None
        return other if other is not None and other.grid == ground.grid else None

    def _observed(self, plot: Plot, rng: np.random.Generator) -> Episode | None:
        ground = self.plots.read(plot)
        assert ground.observed is not None
        coarse, grid = ground.observed
        footprint = Footprint.between(grid, ground.grid)
        window = ground.square(int(np.clip(32 * footprint.ratio, 96, 256)), rng)
        cells = footprint.mapping.cells(window).clip(grid.window)
        # Turning both images and both grids leaves each pixel on its ground.
        grids = [grid.crop(cells), ground.grid.crop(window)]
        images = [crop(coarse, cells), crop(ground.truth, window), crop(ground.guides, window)]
        for axis in np.flatnonzero(rng.random(2) < 0.5).tolist():
            images, grids = [image.flip(1 + axis) for image in images], [_mirrored(each, axis) for each in grids]
        coarse, truth, guides = (image[None] for image in images)
        names = ground.names
        if self.variety and rng.random() < 0.1:
            names = tuple(f"guide{i}" for i in range(len(names)))
        footprint = replace(Footprint.between(grids[0], grids[1], law_of(ground.quantity)), grids=None)
        episode = self._episode(coarse, footprint, truth, guides, names, ground.quantity == "albedo")
        return replace(episode, real=True) if _usable(episode, guides) else None

    def _episode(
        self,
        coarse: Tensor,
        footprint: Footprint,
        truth: Tensor,
        guides: Tensor | None,
        names: tuple[str, ...],
        albedo: bool = False,
    ) -> Episode:
        coarse, truth = coarse.to(self.device), truth.to(self.device)
        observations = [Observation.coarse(coarse, footprint)]
        if guides is not None:
            observations.append(Observation.fine(guides.to(self.device), "guides", names))
        scene = Scene.of(observations, albedo=albedo)
        scored = truth.isfinite() * scene.tile(footprint.fine).shown
        return Episode(scene, truth.nan_to_num() * scored, scored)


def has_guides(source: Source) -> bool:
    return bool(source.guides) or source.simulation is not None


def _usable(episode: Episode, guides: Tensor) -> bool:
    both = episode.scored.cpu() * guides.isfinite().all(1, keepdim=True)
    return bool(both.sum() >= 0.8 * _LEAST_CELLS * episode.scene.footprint.ratio**2 and both.mean() > 0.4)


def _mirrored(grid: Grid, axis: int) -> Grid:
    flip = Affine(1, 0, 0, 0, -1, grid.height) if axis == 0 else Affine(-1, 0, grid.width, 0, 1, 0)
    return replace(grid, transform=grid.transform * flip)
