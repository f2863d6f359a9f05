"""The base of the published fusions, which add the coarse images' change to the fine image of another date."""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Unpack, get_args

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError, unknown
from sharpnet.grid import Window
from sharpnet.methods.output_layers import OutputFlag, finish
from sharpnet.methods.regression.tuning import check_damping
from sharpnet.methods.temporal.base import ReferenceSharpener, coarse_partner, fine_references, read_with_weight
from sharpnet.methods.temporal.weights import CoarseDetail
from sharpnet.ops.regression import weighted_mean
from sharpnet.residuals import NO_CONSERVATION, Conservation, Interpolated
from sharpnet.scene import Halo, Observation, Scene, Tile, Weighted
from sharpnet.scene.tile_cache import cached_layer
from sharpnet.sharpener import Report, TensorOptions
from sharpnet.utils.times import Acquisition

Interpolation = Literal["nearest", "bilinear", "bicubic"]

_MOST_RADIUS = 100


class PairImages(NamedTuple):
    """A tile of the images that a fusion works on, all on the fine grid. There is a channel for each pair."""

    fine: Tensor
    before: Tensor
    """The coarse images of the fine ones' dates."""
    today: Tensor
    """The coarse image to sharpen, with one channel."""
    clear: Tensor
    """1 where the pair's two images and today's all have a value."""
    spread: Tensor
    """(batch, pair, 1, 1): each fine image's standard deviation over the scene."""


@dataclass(frozen=True)
class _Pair:
    fine: Observation
    coarse: Scene
    given: bool
    """Whether the coarse image was observed, and not made from the fine one."""
    spread: Tensor
    anomaly: Tensor
    """The fine image's means over today's coarse pixels, less its mean over the scene."""
    cover: Tensor

    @classmethod
    def of(cls, scene: Scene, fine: Observation) -> "_Pair":
        means, cover = scene.degrade(lambda tile: fine.read(tile.window), name="Fitting")
        level = weighted_mean(means, cover)

        def squares(tile: Tile) -> Weighted:
            values, clear = fine.read(tile.window)
            return (values - level).square(), clear

        spread = (weighted_mean(*scene.degrade(squares, linear=True, name="Fitting")) + 1e-12).sqrt()
        if (partner := coarse_partner(scene, fine)) is not None:
            return cls(fine, Scene.of([partner]), True, spread, means - level, cover)
        valid = (cover > 0).to(cover.dtype)
        own = replace(scene, coarse=means * valid, valid=valid, mask=None)
        return cls(fine, own, False, spread, means - level, cover)


@dataclass(frozen=True)
class _State:
    scene: Scene
    pairs: list[_Pair]
    read: Callable[[Window], Tensor]
    """Returns a window of the fused image, and of the mask of pixels that had a reference."""
    conservation: Conservation = NO_CONSERVATION


class PairFusion(ReferenceSharpener[_State]):
    """Chooses the references nearest in time, pairs each with a coarse image of its date, and fuses them by tile.

    A reference's coarse image is the one of its overpass among the references, or else its own mean over the coarse
    pixels. Where no chosen reference is clear, the result is the interpolated coarse image.
    """

    layers = ("flags",)

    def __init__(
        self,
        factor: float | None,
        pairs: int,
        radius: int,
        classes: float,
        interpolation: Interpolation,
        damping: float,
        exact: bool,
        **options: Unpack[TensorOptions],
    ) -> None:
        super().__init__(factor, **options)
        if not (pairs in (1, 2) and 1 <= radius <= _MOST_RADIUS and classes > 0):
            raise SharpnetError(
                f"pairs={pairs}, radius={radius} and classes={classes} do not all fit. "
                f"Give 1 or 2 pairs, a radius of 1 to {_MOST_RADIUS} fine pixels and a positive number of classes."
            )
        if interpolation not in get_args(Interpolation):
            raise unknown("interpolation", interpolation, get_args(Interpolation))
        check_damping(damping)
        self.pairs, self.radius, self.classes, self.conserves = pairs, radius, classes, exact
        self.interpolation, self.damping = Interpolated(interpolation), damping

    @abstractmethod
    def fuse(self, images: PairImages) -> Tensor:
        """Return the fine image (batch, 1, y, x). It must be finite, and right where any pair is clear."""

    def fit(self, scene: Scene) -> _State:
        chosen, *others = {tuple(_nearest(scene, time, self.pairs)) for time in scene.times}
        if others:
            raise SharpnetError("These scenes lie nearest to different references. Run them one by one.")
        pairs = [_Pair.of(scene, each) for each in chosen]
        gain = (1 - self.damping) * _contrast(scene, pairs) if self.damping else 1.0

        def compute(tile: Tile) -> Tensor:
            images = self._images(pairs, tile)
            known = images.clear.amax(1, keepdim=True)
            return torch.cat([torch.lerp(images.today, self.fuse(images), gain * known), known], 1)

        read = cached_layer(scene, compute, (self.radius, self.radius), "Fusing", 2)
        if not self.conserves:
            return _State(scene, pairs, read)
        return _State(scene, pairs, read, Conservation.fit(scene, lambda t: read(t.window)[:, :1], (0, 0), close=False))

    def _images(self, pairs: list[_Pair], tile: Tile) -> PairImages:
        layers = []
        for pair in pairs:
            values, clear = read_with_weight(pair.fine, tile.window)
            own = pair.coarse.tile(tile.window) if pair.given else tile.for_band(pair.coarse)
            before = self.interpolation.spread(pair.coarse.coarse, own)
            layers.append((values, before, clear * tile.shown * (own.observed > 0.5), pair.spread))
        fine, before, clear, spread = (torch.cat(each, 1) for each in zip(*layers, strict=True))
        return PairImages(fine, before, self.interpolation.spread(tile.scene.coarse, tile), clear, spread)

    def halo(self, state: _State) -> Halo:
        return state.conservation.halo

    def predict(self, state: _State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        value, known = state.read(tile.window).split(1, 1)
        return finish(state.conservation(value, tile), tile, layers, flags={OutputFlag.NO_REFERENCE: 1 - known})

    def report(self, state: _State, sample: int = 0) -> Report:
        pairs = [{"name": each.fine.label, "coarse": each.coarse.label if each.given else None} for each in state.pairs]
        notes = [f"{each['name']} is paired with {each['coarse'] or 'its own coarse means'}." for each in pairs]
        return Report(int(state.scene.valid[sample].sum()), model={"pairs": pairs}, notes=notes)


def _contrast(scene: Scene, pairs: list[_Pair]) -> Tensor:
    """Return the slope (batch, 1, 1, 1), within 0 and 1, of today's coarse detail on the references' mean detail."""
    metric = scene.footprint.metric
    details = sum(CoarseDetail(pair.anomaly, pair.cover, metric).of(pair.anomaly) for pair in pairs)
    cover = torch.stack([pair.cover for pair in pairs]).sum(0)
    theirs, weight = details / cover.clamp_min(1), scene.valid * (cover > 0)
    day = CoarseDetail(scene.coarse - weighted_mean(scene.coarse, weight), weight, metric)
    return (weighted_mean(day.of(day.image) * theirs, weight) / day.power(theirs)).clamp(0, 1)


def _nearest(scene: Scene, now: Acquisition | None, count: int) -> list[Observation]:
    """Return the nearest reference in time and, for two, the nearest on the other side of the day if there is one."""
    references = fine_references(scene)
    if now is None:
        return references[:count]
    first, *rest = sorted(references, key=lambda each: math.inf if each.time is None else now.hours_apart(each.time))
    across = [each for each in rest if first.time and each.time and (each.time < now) != (first.time < now)]
    return [first, *(across or rest)][:count]
