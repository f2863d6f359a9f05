"""The default method where there are references."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Unpack, get_args

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.errors import SharpnetError, unknown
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
from sharpnet.ops.device_copy import upload
from sharpnet.ops.filters import per_sample
from sharpnet.residuals import NO_CONSERVATION, Conservation
from sharpnet.scene import GuideStack, Halo, Observation, Scene, Tile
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
class _State:
    day: DayPattern
    estimate: Callable[[Tile], Tensor]
    """Returns a tile's value before conservation, at the coarse sensor's level."""
    overpass: Overpass
    pairs: list[list[Pair]]
    """For each sample, every comparison of the two sensors at one overpass."""
    offsets: Tensor
    """(batch, 1, 1, 1): what is added to the result to bring it to the chosen sensor's level."""
    conservation: Conservation = NO_CONSERVATION

    @property
    def reach(self) -> int:
        return max(self.day.halo, self.overpass.halo)

    def unconserved(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """Return a tile's value before conservation, and a mask of the pixels that were measured."""
        tile = tile.for_band(self.day.scene)
        return self.overpass.keep(self.estimate(tile), tile)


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
    differentiable = extra_gradients = False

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
        prepared = self._cache(scene, self.register)
        guides = self._guide_terms(scene, prepared.stack.native)
        cloud = find_cloud(scene, None if guides is None else guides.on_coarse_grid()) if self.linear.steady else None
        if cloud is not None:
            scene = scene.without_cloud(cloud)
            guides = self._guide_terms(scene, prepared.stack.native)
        overpass = Overpass.find(scene)
        pairs = [list((prepared.pairs_of(sample) | kept).values()) for sample, kept in enumerate(overpass.pairs)]
        offsets = per_sample([self._offset(each) for each in pairs], scene.coarse)
        day = DayPattern.fit(scene, prepared, guides, overpass.pairs)
        state = _State(day, self._refined(day), overpass, pairs, offsets)
        return replace(state, conservation=self._conservation(state))

    def _offset(self, pairs: list[Pair]) -> float:
        """Return what brings one sample's result from the coarse sensor's level to the chosen one."""
        if self.level == "coarse":
            return 0.0
        if (bias := mean_bias(pairs)) is None:
            raise SharpnetError(
                "level=references needs a coarse and a fine image of the same overpass, to measure their bias. "
                "Add the coarse images of the references' dates to --references, or leave the option out."
            )
        return -bias

    def _conservation(self, state: _State) -> Conservation:
        """Plan conservation. By default it spares a rough sensor, and a sample that keeps a reference."""
        scene, roughness = state.day.scene, state.day.roughness.level
        estimated = np.array([not kept for kept in state.overpass.pairs])
        strength = np.ones_like(roughness) if self.exact else estimated * (1 - 4 * roughness).clip(0)
        if self.exact is False or not strength.any():
            return NO_CONSERVATION
        close = ((estimated & (roughness == 0)) | (not self.exact)).tolist()
        halo, undo_blur = (state.reach, state.reach), bool(self.exact) or not scene.typical_psf
        plan = Conservation.fit(
            scene, lambda tile: state.unconserved(tile)[0], halo, close, per_sample(strength, scene.coarse), undo_blur
        )
        return plan.with_smooth_step(scene)

    def _guide_terms(self, scene: Scene, native: float) -> GuideTerms | None:
        if scene.guides is None:
            return None
        filled = with_filled_guides(scene)
        return GuideTerms.of(filled, self.linear.features(filled, []), native)

    def _refined(self, day: DayPattern) -> Callable[[Tile], Tensor]:
        """Mix each day's estimate with that of the learned method, which takes its pattern as one more guide."""
        scene, (share, in_gaps) = day.scene, _learned_shares(day)
        needy = np.flatnonzero(in_gaps).tolist()  # The network is the costliest step, so it runs on these alone.
        if scene.guides is None or not needy:
            return day
        pattern = Observation("guides", lambda window: (day.pattern(window), None), (_PATTERN_NAME,))
        guided = replace(scene, guides=GuideStack((*scene.observations("guides"), pattern)))
        guided = guided if len(needy) == len(share) else guided.sample(needy)
        learned: LearnedState = self.learned.fit(guided)
        places = upload(np.array(needy), scene.coarse.device)
        where_clear, where_not = per_sample(share, scene.coarse), per_sample(in_gaps, scene.coarse)

        def compute(tile: Tile) -> Tensor:
            own = tile.for_band(guided) if len(needy) == len(share) else guided.tile(tile.window)
            plain, weight = day(tile), where_not + (where_clear - where_not) * day.covered(tile)
            return torch.lerp(plain, plain.index_copy(0, places, self.learned.predict(learned, own)["value"]), weight)

        rows, cols = (max(reach, day.halo) for reach in self.learned.halo(learned))
        read = cached_layer(scene, compute, (rows, cols), "Refining")
        return lambda tile: read(tile.window)

    def halo(self, state: _State) -> Halo:
        return state.conservation.halo_plus(state.reach)

    def predict(self, state: _State, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        (value, measured), plan, variance = state.unconserved(tile), state.conservation, None
        if isinstance(plan.strength, Tensor):  # At a strength of 0 it would still clip, and bend the guides' gaps.
            value = torch.where(plan.strength > 0, plan(value, tile), value)
        if "standard_error" in layers:
            variance = torch.lerp(state.day.variance(tile), per_sample(state.overpass.variances, value), measured)
        flags = {OutputFlag.NO_REFERENCE: state.day.stack.clear(tile.window) == 0, OutputFlag.MEASURED: measured}
        return finish(value + state.offsets, tile, layers, variance, flags)

    def cloud(self, state: _State) -> Tensor | None:
        return state.day.scene.cloud

    def report(self, state: _State, sample: int = 0) -> Report:
        kept, pairs = state.overpass.pairs[sample], state.pairs[sample]
        return describe(state.day, sample, kept, pairs, self.level, bool(self.exact))


def _learned_shares(day: DayPattern) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the learned method's share (batch,) of the result: where references are clear, and where none is."""
    share = _MOST_LEARNED * ramp(day.unexplained, *_UNEXPLAINED)
    in_gaps = np.maximum(share, ramp(day.stack.unseen, *_UNSEEN))
    clean = 1 - day.roughness.level
    return clean * share, clean * in_gaps
