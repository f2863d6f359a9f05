"""The default method where there are references."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Unpack, get_args

import numpy as np
import torch
from torch import Tensor

from sharpnet.errors import SharpnetError, unknown
from sharpnet.grid import Window
from sharpnet.methods.learned.method import LearnedState, Sharpnet
from sharpnet.methods.output_layers import OutputFlag, finish
from sharpnet.methods.regression.local_ridge import LocalRidge
from sharpnet.methods.regression.options import SceneOptions, split_options
from sharpnet.methods.sensor.cloud import find_cloud
from sharpnet.methods.sensor.scene_sample import ramp
from sharpnet.methods.temporal.base import ReferenceSharpener
from sharpnet.methods.temporal.bias import Pair, mean_bias
from sharpnet.methods.temporal.description import describe
from sharpnet.methods.temporal.guide_terms import GuideTerms
from sharpnet.methods.temporal.overpass import Overpass
from sharpnet.methods.temporal.pattern import DayPattern
from sharpnet.methods.temporal.prepared import ReferenceCache
from sharpnet.ops.filters import per_sample
from sharpnet.residuals import NO_CONSERVATION, Conservation
from sharpnet.scene import GuideStack, Halo, Observation, Scene, Tile, Weighted
from sharpnet.scene.guide_gaps import with_filled_guides
from sharpnet.scene.tile_cache import cached_layer
from sharpnet.sharpener import Report

Level = Literal["coarse", "references"]

_UNEXPLAINED = (0.12, 0.6)  # Over this range the learned method's share grows from none to `_MOST_LEARNED`.
_MOST_LEARNED = 0.8
_UNSEEN = (0.005, 0.02)  # From this share of ground without a reference on, the learned method takes over there.
_PATTERN_BLUR = 0.4  # In fine pixels. The pattern is as sharp as a temperature already.
_PATTERN_NAME = "references"


@dataclass(frozen=True)
class _Sample:
    """The fit of one sample of the batch."""

    day: DayPattern
    estimate: Callable[[Tile], Tensor]
    """Returns a tile's value before conservation, at the coarse sensor's level."""
    overpass: Overpass | None
    pairs: list[Pair]
    offset: float
    """What is added to the result to bring it to the chosen sensor's level."""

    def __call__(self, tile: Tile) -> tuple[Tensor, Tensor | None]:
        """Return a tile's value before conservation, and a mask of the pixels that were measured."""
        value = self.estimate(tile)
        return (value, None) if self.overpass is None else self.overpass.keep(value, tile)


@dataclass(frozen=True)
class _State:
    samples: list[_Sample]
    conservation: Conservation = NO_CONSERVATION

    @property
    def reach(self) -> int:
        return max(max(each.day.halo, each.overpass.halo if each.overpass else 0) for each in self.samples)

    @property
    def cloud(self) -> Tensor | None:
        """1 on the coarse pixels that were left out as cloud, or None if there are none."""
        scenes = [each.day.scene for each in self.samples]
        if all(scene.cloud is None for scene in scenes):
            return None
        return torch.cat([torch.zeros_like(scene.valid) if scene.cloud is None else scene.cloud for scene in scenes])

    def tiles(self, tile: Tile) -> list[Tile]:
        """Return a tile of the batch as one of each sample."""
        if len(self.samples) == 1:
            return [tile.for_band(self.samples[0].day.scene)]
        return [each.day.scene.tile(tile.window) for each in self.samples]

    def unconserved(self, tile: Tile) -> Tensor:
        return torch.cat([each(own)[0] for each, own in zip(self.samples, self.tiles(tile), strict=True)])


class Temporal(ReferenceSharpener[_State]):
    """Sharpens with fine images of other dates, jointly with any guides. It is what ``auto`` means with references.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the references' shape.
        exact: Whether the result averages back to the coarse image. By default it does for a clean sensor, unless a
            reference is of the same overpass.
        level: The sensor whose level the result has. ``"references"`` takes off the bias that coarse and fine images
            of the same overpass show.
        register: Whether to move the references onto each other, by up to 4 of their pixels.
        steady: Whether to leave out cloud that the flags missed. See `RegressionSharpener`.
        features: The names of the guides and derived variables to use.
        **options: See `Sharpener` and `FeatureOptions`.

    Examples:
        >>> import torch
        >>> earlier = 300 + 5 * torch.rand(1, 1, 48, 48)
        >>> today = 1.2 * earlier - 55
        >>> result = Temporal()(torch.nn.functional.avg_pool2d(today, 4), references=[earlier])
        >>> result.shape
        torch.Size([1, 1, 48, 48])
    """

    takes = ("guides", "references")
    layers = ("standard_error", "flags")
    differentiable = extra_gradients = batches = False

    def __init__(
        self,
        factor: float | None = None,
        *,
        exact: bool | None = None,
        level: Level = "coarse",
        register: bool = True,
        steady: bool = True,
        features: Sequence[str] | None = None,
        **options: Unpack[SceneOptions],
    ) -> None:
        super().__init__(factor, **split_options(options)[0])
        if level not in get_args(Level):
            raise unknown("level", level, get_args(Level))
        if exact and level != "coarse":
            raise SharpnetError("An exact result has the coarse image's level. Drop exact or level=references.")
        self.exact, self.level, self.register, self.conserves = exact, level, register, bool(exact)
        self.linear = LocalRidge(features=features, steady=steady, **options)
        named = features.split(",") if isinstance(features, str) else features
        with_pattern = None if named is None else [*named, _PATTERN_NAME]
        self.learned = Sharpnet(
            features=with_pattern,
            steady=None if steady else False,
            guide_blur=_PATTERN_BLUR,
            exact=False,
            passes=1,
            **options,
        )
        self._cache = ReferenceCache()

    def fit(self, scene: Scene) -> _State:
        samples = [self._fit_sample(scene.sample(index)) for index in range(len(scene.coarse))]
        scene = scene.without_cloud(_State(samples).cloud)
        if scene.guides is not None:
            needed = [any(_learned_shares(each.day)) for each in samples]
            if all(needed):
                samples = self._refined(scene, samples)
            else:
                pairs = zip(samples, needed, strict=True)
                samples = [self._refined(each.day.scene, [each])[0] if need else each for each, need in pairs]
        state = _State(samples)
        clean = [not each.overpass and not each.day.roughness.level for each in state.samples]
        strength = [0.0 if each.overpass else max(0.0, 1 - 4 * each.day.roughness.level) for each in state.samples]
        strength = [1.0] * len(clean) if self.exact else strength
        if self.exact is False or not any(strength):
            return state
        close = [each or not self.exact for each in clean]
        halo, undo_blur = (state.reach, state.reach), bool(self.exact) or not scene.typical_psf
        plan = Conservation.fit(scene, state.unconserved, halo, close, per_sample(strength, scene.coarse), undo_blur)
        return replace(state, conservation=plan.with_smooth_step(scene))

    def _fit_sample(self, scene: Scene) -> _Sample:
        prepared = self._cache(scene, self.register)
        guides = self._guide_terms(scene, prepared.stack.native)
        cloud = find_cloud(scene, None if guides is None else guides.on_coarse_grid()) if self.linear.steady else None
        if cloud is not None:
            scene = scene.without_cloud(cloud)
            guides = self._guide_terms(scene, prepared.stack.native)
        overpass = Overpass.find(scene)
        kept = {} if overpass is None else dict(zip(overpass.references, overpass.pairs, strict=True))
        pairs = [pair for pair in (prepared.pairs | kept).values() if pair.cells]
        offset = 0.0
        if self.level == "references":
            if (bias := mean_bias(pairs)) is None:
                raise SharpnetError(
                    "level=references needs a coarse and a fine image of the same overpass, to measure their bias. "
                    "Add the coarse images of the references' dates to --references, or leave the option out."
                )
            offset = -bias
        day = DayPattern.fit(scene, prepared, guides, kept.keys())
        return _Sample(day, day, overpass, pairs, offset)

    def _guide_terms(self, scene: Scene, native: float) -> GuideTerms | None:
        if scene.guides is None:
            return None
        filled = with_filled_guides(scene)
        return GuideTerms.of(filled, self.linear.features(filled, []), native)

    def _refined(self, scene: Scene, samples: list[_Sample]) -> list[_Sample]:
        """Mix each day's estimate with that of the learned method, which takes its pattern as one more guide."""
        days, state = [each.day for each in samples], _State(samples)
        share, in_gaps = (per_sample(part, scene.coarse) for part in zip(*map(_learned_shares, days), strict=True))

        def patterns(window: Window) -> Weighted:
            return torch.cat([day.pattern(window) for day in days]), None

        pattern = Observation("guides", patterns, (_PATTERN_NAME,))
        guided = replace(scene, guides=GuideStack((*scene.observations("guides"), pattern)))
        learned: LearnedState = self.learned.fit(guided)

        def compute(tile: Tile) -> Tensor:
            value = self.learned.predict(learned, tile.for_band(guided))["value"]
            parts = [(day(own), day.covered(own)) for day, own in zip(days, state.tiles(tile), strict=True)]
            plain, covered = (torch.cat(part) for part in zip(*parts, strict=True))
            return torch.lerp(plain, value, in_gaps + (share - in_gaps) * covered)

        def estimate(index: int, tile: Tile) -> Tensor:
            return read(tile.window)[index : index + 1]

        rows, cols = (max(reach, *(day.halo for day in days)) for reach in self.learned.halo(learned))
        read = cached_layer(scene, compute, (rows, cols), "Refining")
        return [replace(each, estimate=partial(estimate, index)) for index, each in enumerate(samples)]

    def halo(self, state: _State) -> Halo:
        return state.conservation.halo_plus(state.reach)

    def predict(self, state: _State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        values, variances, measured, unseen = [], [], [], []
        for sample, own in zip(state.samples, state.tiles(tile), strict=True):
            value, kept = sample(own)
            values.append(value)
            measured.append(torch.zeros_like(value) if kept is None else kept)
            unseen.append(sample.day.stack.clear(tile.window) == 0)
            if "standard_error" in layers:
                variance = sample.day.variance(own)
                known = 0.0 if sample.overpass is None else sample.overpass.variance
                variances.append(variance + measured[-1] * (known - variance))
        value = state.conservation(torch.cat(values), tile) + per_sample([s.offset for s in state.samples], values[0])
        flags = {OutputFlag.NO_REFERENCE: torch.cat(unseen), OutputFlag.MEASURED: torch.cat(measured)}
        return finish(value, tile, layers, torch.cat(variances) if variances else None, flags)

    def cloud(self, state: _State) -> Tensor | None:
        return state.cloud

    def report(self, state: _State, sample: int = 0) -> Report:
        found = state.samples[sample]
        return describe(found.day, found.overpass, found.pairs, self.level, bool(self.exact))


def _learned_shares(day: DayPattern) -> tuple[float, float]:
    """Return the learned method's share of a day's result: where references are clear, and where none is."""
    share = _MOST_LEARNED * float(ramp(np.array(day.unexplained), *_UNEXPLAINED))
    in_gaps = max(share, float(ramp(np.array(day.stack.unseen), *_UNSEEN)))
    clean = 1 - day.roughness.level
    return clean * share, clean * in_gaps
