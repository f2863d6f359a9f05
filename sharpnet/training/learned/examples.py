"""Random training examples: a patch of an image, seen with some sensor, factor and set of guides."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from affine import Affine
from torch import Tensor

from sharpnet.data import Degradation, Source
from sharpnet.data.degradation import CLEAN, fine_size
from sharpnet.data.patches.clear_windows import Lattice
from sharpnet.data.patches.orientation import Orientation
from sharpnet.data.patches.sampler import PatchSampler, Region, RegionImages, RegionSet
from sharpnet.errors import SharpnetError
from sharpnet.footprint import Footprint
from sharpnet.footprint.optics import law_of
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.units import Quantity
from sharpnet.ops.filters import gaussian_blur
from sharpnet.ops.windows import crop
from sharpnet.scene import Observation
from sharpnet.scene.load import aggregate
from sharpnet.training.learned.augment import (
    BANDS,
    add_sea,
    albedo_of,
    invent_relation,
    smear_along_rows,
    vary_bands,
    vary_temperature,
)
from sharpnet.training.learned.cuts import Cut, Example
from sharpnet.training.learned.guide_sets import can_give, draw_guide_names, guides_named, pick, unnamed
from sharpnet.utils.input_roles import Role

_SHARES = {"scene": 0.66, "finer guides": 0.1, "pair": 0.2, "pair's truth": 0.04}
_LEAST_CELLS = 60
_USUAL_FACTORS, _LARGE_FACTORS = (3.2, 10.5), 16
_STACKED_PIXELS = 128**2  # A stack of cuts that are larger than this has fewer of them.
_TRIES, _TRIES_IN_STACK = 200, 12
_UNGUIDED_SIDE = 64
_REGION_SIDE = 768
_CENTRES = Lattice(side=1, stride=4)  # The clear pixels around which patches are drawn.
_LEAST_CLEAR_SIDE = 32


@dataclass(frozen=True)
class _Layout:
    """What the simulated cuts of one stack share."""

    factor: float
    shape: tuple[int, int]
    names: tuple[str, ...]
    quantity: Quantity
    zoom: int


class ExampleGenerator:
    """Draws random examples from some sources.

    Args:
        sources: The images to draw from. Each is read once here, to find its clear ground.
        factors: The least and the greatest factor.
        degradation: The simulated coarse sensor.
        variety: Whether to vary the sensors, guides and targets beyond those of the data.
        invented: The share of examples whose temperature gets a random relation to the guides.
        roles: The roles that the method takes. Guided examples include the sources' extra inputs in these.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        factors: Sequence[float],
        degradation: Degradation,
        variety: bool,
        invented: float = 0.0,
        roles: Collection[Role] = (),
    ) -> None:
        self.factors, self.degradation, self.variety = factors, degradation, variety
        self.invented, self.device = invented, torch.device("cpu")
        # A scene whose files are finer than its thermal sensor is also read as delivered, as users run it.
        delivered = {replace(each, native=None): zoom for each in sources if variety and (zoom := _zoom(each)) > 1}
        self._zooms = {source: zoom for source, zoom in delivered.items() if 5 * zoom <= max(factors)}
        self.sampler = PatchSampler([*sources, *self._zooms], nested=False, roles=roles)
        found = self.sampler.index(lambda _: {_CENTRES: _CENTRES}, largest=_REGION_SIDE).get(_CENTRES, [])
        regions = [region for region in found if _clear_pixels(region) >= _LEAST_CLEAR_SIDE**2]
        if not any(region.number < len(sources) for region in regions):
            raise SharpnetError(
                f"None of the {len(sources)} image(s) has {_LEAST_CLEAR_SIDE} x {_LEAST_CLEAR_SIDE} clear pixels. "
                "Give larger or clearer ones."
            )
        finer = [region for region in regions if region.number >= len(sources)]
        regions = [region for region in regions if region.number < len(sources)]
        self.pixel_size, self.law = regions[-1].grid.pixel_size, law_of(regions[-1].coding.quantity)
        guided = [region for region in regions if region.source.has_guides]
        pairs = [region for region in guided if region.source.kind == "pair"]
        scenes = [region for region in guided if region.source.kind != "pair"]
        kinds = {"scene": scenes, "finer guides": finer, "pair": pairs, "pair's truth": pairs if variety else []}
        self._kinds = {kind: _weighted(listed) for kind, listed in kinds.items() if listed}
        self._archive = _weighted([region for region in regions if region.source.kind == "archive"], 0.8)
        self._rest = _weighted([region for region in regions if region.source.kind != "archive"])

    @property
    def has_guides(self) -> bool:
        """Whether guided examples can be drawn."""
        return bool(self._kinds)

    def check(self, unguided: bool) -> None:
        """Refuse images that are too small for guided examples or, with ``unguided``, for those with no guides."""
        rng = np.random.default_rng(0)
        if self.has_guides:
            self.guided(rng)
        if unguided or not self.has_guides:
            self.unguided(rng, 1)

    def guided(self, rng: np.random.Generator) -> Example:
        """Draw one example with guides, from a scene or a real pair."""
        return self.cut(rng).example(self.device)

    def cut(self, rng: np.random.Generator, count: int = 1) -> Cut:
        """Draw a stack of up to ``count`` guided cuts. They have one size, factor and set of guides."""
        kind, first = self._first_cut(rng)
        cuts, layout = [first], _Layout(first.factor, first.grid.shape, first.names, first.quantity, first.zoom)
        count = min(count, math.ceil(count * _STACKED_PIXELS / first.truth.numel()))
        # Cuts with extra inputs, or on grids that do not nest, each have a footprint of their own.
        alone = count == 1 or first.extras or not (first.observed is None or first.footprint().aligned)
        for _ in range(0 if alone else _TRIES_IN_STACK * count):
            found = self._draw(kind, rng, layout)
            if found is not None and found.layout == first.layout and not found.extras:
                cuts.append(found)
            if len(cuts) == count:
                break
        return Cut.stack(cuts)

    def _first_cut(self, rng: np.random.Generator) -> tuple[str, Cut]:
        """Draw a kind of image, and a cut of it."""
        kinds = list(self._kinds)
        drawn = kinds.pop(pick([_SHARES[kind] for kind in kinds], rng))
        for kind in (drawn, *kinds):  # The images of one kind may all be too small.
            for _ in range(_TRIES):
                if (found := self._draw(kind, rng)) is not None:
                    return kind, found
        raise SharpnetError(
            f"The images are too small or cloudy for a factor of {min(self.factors):g}: a cut needs {_LEAST_CELLS} "
            "clear coarse pixels. Give larger images, or lower trainer.factors."
        )

    def _draw(self, kind: str, rng: np.random.Generator, layout: _Layout | None = None) -> Cut | None:
        """Draw a cut of one kind of image. Return None if too little of it has a coarse value, a truth and guides."""
        images = self.sampler.load(self._kinds[kind].draw(rng))
        cut = self._observed(images, rng, layout) if kind == "pair" else self._degraded(images, rng, layout)
        if cut is None:
            return None
        both = cut.truth.isfinite() & cut.guides.isfinite().all(1, keepdim=True)
        clear = min(int(both.sum()), int(cut.coarse.isfinite().sum()) * cut.factor**2)
        return cut if clear >= max(0.8 * _LEAST_CELLS * cut.factor**2, 0.4 * both.numel()) else None

    def unguided(self, rng: np.random.Generator, count: int) -> Example:
        """Draw a batch of up to ``count`` patches with no guides, all of one size and factor."""
        cuts: list[Tensor] = []
        for attempt in range(_TRIES):
            if not cuts:
                factor = max(round(self._factor(rng, 0.7, (2.8, 5.6))), 2)
                cells = max(_UNGUIDED_SIDE // factor, 6)
            regions = self._archive if self._archive and (not self._rest or rng.random() < 0.8) else self._rest
            images = self.sampler.load(regions.draw(rng))
            cut = crop(images.truth, images.draw_window(cells * factor, rng))
            if min(cut.shape[1:]) == cells * factor and cut.isfinite().float().mean() > 0.5:
                cuts.append(Orientation.draw(rng).image(cut))
            if len(cuts) == count or (cuts and attempt > 3 * count):
                truth, quantity = torch.stack(cuts), images.region.coding.quantity
                footprint = Footprint.nested((cells, cells), factor, law_of(quantity))
                if self.degradation == CLEAN:
                    coarse = aggregate(truth, footprint, 0.9)
                else:
                    coarse = self.degradation.apply(truth, (cells, cells), factor, quantity, rng)
                return Example.of([Observation.coarse(coarse.to(self.device), footprint)], truth)
        raise SharpnetError(
            f"The images are too small or cloudy to train with no guides: a cut needs {cells * factor} x "
            f"{cells * factor} pixels, half of them clear. Give larger images"
            + (", or set trainer.unguided=0." if self.has_guides else ".")
        )

    def _factor(self, rng: np.random.Generator, share: float, usual: tuple[float, float]) -> float:
        """Draw a factor, evenly in its logarithm. A ``share`` of the draws keep to the ``usual`` range."""
        low, high = min(self.factors), max(self.factors)
        if low <= usual[0] and high >= usual[1] and rng.random() < share:
            low, high = usual
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    def _guided_factor(self, side: int, zoom: int, rng: np.random.Generator) -> float:
        """Draw the factor for an image of ``side`` pixels, which is a multiple of ``zoom``."""
        low, high = min(self.factors), max(self.factors)
        largest = min(high, side / math.sqrt(_LEAST_CELLS))
        if zoom > 1:
            return zoom * int(rng.uniform(0.5, 1) * high / zoom + 0.5)
        if largest > _LARGE_FACTORS and rng.random() < 0.25:
            factor = rng.uniform(_LARGE_FACTORS, largest)
        else:
            factor = self._factor(rng, 0.7, _USUAL_FACTORS)
        factor = math.floor(factor) + 0.5 if factor < 7 and rng.random() < 0.15 else round(factor)
        return min(max(factor, low), high)

    def _degraded(self, images: RegionImages, rng: np.random.Generator, layout: _Layout | None) -> Cut | None:
        """Draw a cut with a simulated coarse image. Return None if the image has none of that ``layout``."""

        def vary(chance: float) -> bool:
            return self.variety and rng.random() < chance

        truth, guides, names, quantity = images.truth, images.guides, images.names, images.region.coding.quantity
        zoom, sizes = self._zooms.get(images.region.source, 1), np.array(truth.shape[1:])
        earlier = vary(0.07) if layout is None else "earlier" in layout.names
        if (earlier or vary(0.19)) and (other := self._another_date(images, rng)) is not None:
            guides, names = other.guides, other.names
            if earlier:  # That date's temperature is a guide too.
                guides, names = torch.cat([guides, other.truth]), (*names, "earlier")
        if layout is None:
            factor = self._guided_factor(sizes.min(), zoom, rng)
            shape = np.minimum(_cut_side(factor, rng), sizes.min() if self.variety else sizes)
            albedo = set(BANDS) <= set(names) and zoom == 1 and vary(0.05)
        else:
            factor, shape, albedo = layout.factor, np.array(layout.shape), layout.quantity != quantity
            if zoom != layout.zoom or (shape > sizes).any() or not can_give(names, layout.names, albedo):
                return None
        step = 2 if zoom == 1 and vary(0.1) and (2 * shape <= sizes).all() else 1  # A sensor as sharp as its pixels.
        window, turn = images.draw_window(shape.max() * step, rng), Orientation.draw(rng)
        truth, guides = turn.image(crop(truth, window)), turn.guides(crop(guides, window), names)
        if step > 1:
            blocks = Footprint.nested((truth.shape[1] // step, truth.shape[2] // step), step)
            truth, guides = (aggregate(crop(part, blocks.fine)[:, None], blocks, 1.0)[:, 0] for part in (truth, guides))
        cells = int(truth.shape[1] / factor), int(truth.shape[2] / factor)
        if truth.isfinite().sum() < _LEAST_CELLS * factor**2 or math.prod(cells) < _LEAST_CELLS:
            return None

        layers = dict(zip(names, guides, strict=True))
        if self.invented and quantity == "temperature" and not albedo and rng.random() < self.invented:
            truth, layers = invent_relation(truth, layers, rng, zoom)
        if albedo:
            truth, quantity = albedo_of(layers), "albedo"
        elif self.variety:
            if quantity == "temperature" and set(layers) <= set(BANDS) and vary(0.1):
                truth, layers = add_sea(truth, layers, rng, zoom)
            layers = vary_bands(layers, rng)
            truth = vary_temperature(truth, rng, factor) if quantity == "temperature" else truth
        if layout is not None:
            names = layout.names
        elif self.variety:
            names = draw_guide_names(names, albedo, rng)
        fine = Window(0, 0, *(fine_size(count, factor) for count in cells))
        truth, guides = (crop(part, fine)[None] for part in (truth, guides_named(layers, names, rng)))
        degradation, seen = self.degradation, truth
        if degradation == CLEAN and quantity == "temperature" and vary(0.1):  # A wide and noisy scanner.
            noise = rng.uniform(0.05, 0.25) * float(truth[truth.isfinite()].std().nan_to_num())
            degradation = Degradation("gaussian", rng.uniform(0.3, 0.5), noise)
            seen = smear_along_rows(truth, rng.uniform(0, 0.5) * factor)
        coarse = degradation.apply(seen, cells, factor, quantity, rng)
        if vary(0.06):  # Cloud over the guides alone.
            cloud = gaussian_blur(torch.from_numpy(rng.normal(size=truth.shape)).float(), 6.0)
            guides = guides.masked_fill(cloud > cloud.std(), math.nan)
        if vary(0.02):  # Guides that say nothing.
            guides = guides.flip(2, 3)
        grid = turn.grid(images.grid.crop(window))
        grid = Grid(*fine.shape, grid.transform * Affine.scale(step), grid.crs)
        extras = {} if albedo else images.extras  # They do not hold an albedo that was made from the guides.
        return Cut(coarse, guides, truth, names, quantity, factor, grid, None, zoom, images.region.source.time, extras)

    def _another_date(self, images: RegionImages, rng: np.random.Generator) -> RegionImages | None:
        """Draw the same region on another date, if there is one on the same grid."""
        source, window = images.region.source, images.region.window
        scenes = self._kinds["scene"].regions if "scene" in self._kinds else ()
        same = [region for region in scenes if (region.source.place, region.window) == (source.place, window)]
        others = [region for region in same if region.source != source]
        other = self.sampler.load(others[rng.integers(len(others))]) if others else None
        return other if other is not None and other.grid == images.grid else None

    def _observed(self, images: RegionImages, rng: np.random.Generator, layout: _Layout | None) -> Cut:
        """Draw a cut of a real pair, on its own two grids."""
        observed, source = images.observed, images.region.source
        assert observed is not None
        footprint = Footprint.between(observed.grid, images.grid)
        window = images.draw_window(int(np.clip(32 * footprint.ratio, 96, 256)), rng)
        if footprint.aligned:
            window, cells = _whole_cells(footprint, window)
        else:
            cells = footprint.mapping.cells(window).clip(observed.grid.window)
        upside_down, sideways = (rng.random(2) < 0.5).tolist()
        turn = Orientation(2 * upside_down, upside_down != sideways)
        coarse = turn.image(crop(torch.from_numpy(observed.values[:1]), cells))[None]
        truth, names = turn.image(crop(images.truth, window))[None], images.names
        guides = turn.guides(crop(images.guides, window), names)[None]
        if self.variety and (rng.random() < 0.1 if layout is None else layout.names != names):
            names = unnamed(len(names))
        grid, coarse_grid = turn.grid(images.grid.crop(window)), turn.grid(observed.grid.crop(cells))
        quantity, factor = images.region.coding.quantity, footprint.ratio
        return Cut(coarse, guides, truth, names, quantity, factor, grid, coarse_grid, 1, source.time, images.extras)


def _whole_cells(footprint: Footprint, window: Window) -> tuple[Window, Window]:
    """Shrink a fine window to whole coarse pixels of a grid that it nests in, and return it with those pixels.

    Their number depends on the window's size and not on its place, so cuts of several pairs can be stacked.
    """
    factor = round(footprint.ratio)
    origin = np.round(footprint.mapping.nodes[:, 0, 0] * factor).astype(int)
    first = -(-(np.array(window[:2]) + origin) // factor)
    cells = Window(*first.tolist(), *(first + (np.array(window.shape) + 1) // factor - 1).tolist()).clip(
        footprint.coarse
    )
    return Window(*(np.array(cells) * factor - np.tile(origin, 2)).tolist()), cells


def _cut_side(factor: float, rng: np.random.Generator) -> int:
    """Draw a cut's side in fine pixels. There are few sizes, because a kernel is compiled for each."""
    across, least_side, least_across = ((9, 72, 9), (13, 84, 9), (18, 120, 15))[pick((0.25, 0.4, 0.35), rng)]
    return int(np.clip(across * factor, least_side, max(200, least_across * factor)))


def _zoom(source: Source) -> int:
    """Return how many of a guided scene's pixels lie across one of its thermal sensor's own."""
    if source.kind != "scene" or not source.has_guides or source.native is None or source.grid is None:
        return 1
    return round(source.native / source.grid.pixel_size)


def _clear_pixels(region: Region) -> int:
    return region.clear.count * _CENTRES.stride**2


def _weighted(regions: Sequence[Region], power: float = 0.4) -> RegionSet:
    """Weigh large regions more and each date of a place less, but not in proportion, so that examples stay varied."""
    dates = Counter(region.source.place for region in regions)
    weights = [_clear_pixels(region) ** power / dates[region.source.place] ** 0.4 for region in regions]
    return RegionSet(regions, weights)
