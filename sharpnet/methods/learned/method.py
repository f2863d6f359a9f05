"""The learned method, which is the default."""

import math
import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import torch
from torch import Tensor, nn

from sharpnet.errors import SharpnetError
from sharpnet.methods.learned.ensemble import Ensemble
from sharpnet.methods.learned.first_fit import FirstFitInputs
from sharpnet.methods.learned.networks.weights import Networks
from sharpnet.methods.learned.unguided import UnguidedPredictor
from sharpnet.methods.output_layers import finish
from sharpnet.methods.regression.local_ridge import LocalRidge
from sharpnet.methods.regression.options import SceneOptions, split_options
from sharpnet.methods.regression.state import RegressionState
from sharpnet.methods.sensor.cloud import cloud_notes, find_cloud
from sharpnet.methods.sensor.shift import Align, Alignment
from sharpnet.ops.filters import per_sample
from sharpnet.ops.fused import has_bfloat16
from sharpnet.residuals import NO_CONSERVATION, Conservation
from sharpnet.residuals.edges import SharpEdges
from sharpnet.scene import Halo, Scene, Tile
from sharpnet.scene.tile_cache import cached_layer
from sharpnet.sharpener import Report, Sharpener
from sharpnet.utils.tested_ratios import is_tested, untested_note

_LARGE_PIXELS = 864**2
_CACHED_SIDE = 448
_HELD_PIXELS = 1024**2
_WIDE_RATIO = 40


@dataclass(frozen=True)
class LearnedState:
    """The learned method's fit to one scene."""

    scene: Scene
    predictor: Ensemble | UnguidedPredictor
    compute: Callable[[Tile, int], Tensor]
    """Returns 1 or 2 channels on a tile: the value before conservation, and its standard error. It may read a cache."""
    edges: SharpEdges | None
    """The jumps in the coarse image that were kept from the networks."""
    reach: int
    """The halo that ``compute`` needs."""
    conservation: Conservation = NO_CONSERVATION

    @property
    def ridge(self) -> RegressionState | None:
        """The local-ridge fit that the networks start from, or None without guides."""
        return self.predictor.first_fit.ridge if isinstance(self.predictor, Ensemble) else None

    @property
    def alignment(self) -> Alignment | None:
        """The shift between the guides and the coarse image, if one was looked for."""
        return None if self.ridge is None else self.ridge.sensor.alignment


class Sharpnet(Sharpener[LearnedState]):
    """The learned method: local ridge, a second fit on learned features, and a network that corrects both.

    Without guides, a third network corrects the kriged coarse image.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        checkpoint: A file that ``sharpnet train`` wrote. By default the shipped weights.
        exact: Whether the result averages back to the coarse image. By default it does up to the sensor's noise.
        passes: How many runs of the guided networks are averaged, 1 to 8. Each takes the ensemble's next member, in
            another orientation. Up to 1,024 x 1,024 fine pixels the default is one for each member, or 4 if there is
            only one. It is 2 up to 2,048 x 2,048, and 1 beyond.
        align: Where the result lies if the guides are off the coarse image. See `LocalRidge`.
        damp: Whether to fade the guides' detail where they predict little of the coarse detail.
        steady: See `RegressionSharpener`. It is on, except with a checkpoint from release 0.1.0.
        features: The names of the guides and derived variables to use.
        guide_blur: The standard deviation in fine pixels of a Gaussian that blurs the guides.
        guide_blur_m: That standard deviation in metres.
        **options: See `Sharpener` and `FeatureOptions`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> Sharpnet(passes=1)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    takes = ("guides",)
    layers = ("standard_error", "flags")

    def __init__(
        self,
        factor: float | None = None,
        *,
        checkpoint: str | os.PathLike[str] | nn.Module | None = None,
        exact: bool | None = None,
        passes: int | None = None,
        align: Align = "auto",
        damp: bool = True,
        steady: bool | None = None,
        features: Sequence[str] | None = None,
        guide_blur: float | None = None,
        guide_blur_m: float | None = None,
        **options: Unpack[SceneOptions],
    ) -> None:
        super().__init__(factor, **split_options(options)[0])
        if isinstance(checkpoint, nn.Module) and not isinstance(checkpoint, Networks):
            raise SharpnetError("checkpoint is another kind of module. Give a file that 'sharpnet train' wrote.")
        self.networks = checkpoint if isinstance(checkpoint, Networks) else Networks.load(checkpoint)
        self.local_ridge = LocalRidge(
            factor,
            exact=exact,
            align=align,
            damp=damp,
            shrinkage=0,  # The corrector weighs the detail.
            calibrated=False,  # The networks give their own standard errors.
            steady=self.networks.steady if steady is None else steady,
            features=features,
            guide_blur=guide_blur,
            guide_blur_m=guide_blur_m,
            **options,
        )
        if passes is not None and passes not in range(1, 9):
            raise SharpnetError(f"passes is {passes}. Give 1 to 8.")
        self.exact, self.passes, self.conserves = exact, passes, self.local_ridge.conserves

    def fit(self, scene: Scene) -> LearnedState:
        if scene.guides is not None:
            return self.refine(FirstFitInputs.fit(self.local_ridge, scene))
        edges = None
        if self.local_ridge.steady:
            scene = scene.without_cloud(find_cloud(scene))
            edges = SharpEdges.without_guides(scene)
        smooth = scene if edges is None else replace(scene, coarse=edges.smoothed(scene.coarse, scene.valid))
        predictor = UnguidedPredictor.fit(smooth, self._networks(scene).upsampler)
        return self._conserved_state(scene, predictor, edges)

    def refine(self, first_fit: FirstFitInputs, member: int | None = None) -> LearnedState:
        """Finish a guided fit from its local-ridge stage. This is the part that depends on the weights.

        Training gives the number of a ``member``, which then makes one pass alone.
        """
        scene = first_fit.ridge.scene
        members, pixels = self._networks(scene).members, math.prod(scene.footprint.fine.shape)
        passes = self.passes or _default_passes(pixels, len(members))
        if member is not None:
            members, passes = [members[member]], 1
        if pixels <= min(_HELD_PIXELS, (scene.largest_tile or math.inf) ** 2):
            first_fit = first_fit.precomputed()
        return self._conserved_state(scene, Ensemble.fit(first_fit, members, passes), first_fit.ridge.edges)

    def _networks(self, scene: Scene) -> Networks:
        """Return the networks on the scene's device, in the type in which they are to run."""
        coarse = scene.coarse
        quick = scene.guides is not None and _is_large(scene) and coarse.dtype == torch.float32 and has_bfloat16()
        return self.networks.converted(
            coarse.device, torch.bfloat16 if quick and self.networks.steady else coarse.dtype
        )

    def _conserved_state(
        self, scene: Scene, predictor: Ensemble | UnguidedPredictor, edges: SharpEdges | None
    ) -> LearnedState:
        """Plan the conservation of a predictor's result, as far as ``exact`` and the sensor's noise allow."""
        state = _unconserved_state(scene, predictor, edges)
        ridge = state.ridge
        noise, shares = [0.0] * len(scene.coarse), [1.0] * len(scene.coarse)
        if ridge is not None:
            noise = ridge.sensor.noise
            if not self.exact:
                shares = replace(ridge.sensor, approximate_psf=False).conservation_strength
        # The corrector leaves a clean sensor's coarse means to conservation, so under a PSF it always gets a rough one.
        rough = scene.footprint.psf.width > 0 and (scene.typical_psf if self.exact is None else not self.exact)
        if (self.exact is False and not rough) or not any(shares):
            return state
        close, strength = [not (self.exact and level) for level in noise], per_sample(shares, scene.coarse)
        strength = strength if edges is None or self.exact else edges.spared(strength, scene)
        halo = state.reach, state.reach
        # A smooth step in each tile looks two coarse pixels away. Where those are wide, one more pass is cheaper.
        whole = ridge is not None and _is_large(scene) and scene.footprint.ratio > _WIDE_RATIO
        close = [each and not whole for each in close]
        plan = Conservation.fit(scene, lambda tile: state.compute(tile, 1), halo, close, strength, undo_blur=not rough)
        return replace(state, conservation=plan if ridge is None or whole else plan.with_smooth_step(scene))

    def halo(self, state: LearnedState) -> Halo:
        return state.conservation.halo_plus(state.reach + (0 if state.alignment is None else state.alignment.reach))

    def predict(self, state: LearnedState, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        tile = tile.for_band(state.scene)
        value, *error = state.compute(tile, 2 if "standard_error" in layers else 1).split(1, 1)
        value = state.conservation(value, tile)
        flags = state.ridge.flags(tile) if "flags" in layers and state.ridge is not None else {}
        found = finish(value, tile, layers, error[0].square() if error else None, flags)
        return found if state.alignment is None else state.alignment.restore(found, tile)

    def cloud(self, state: LearnedState) -> Tensor | None:
        return state.scene.cloud

    def report(self, state: LearnedState, sample: int = 0) -> Report:
        ridge, ratio = state.ridge, state.scene.footprint.ratio
        found = (
            Report(int(state.scene.valid[sample].sum()), notes=cloud_notes(state.scene, sample))
            if ridge is None
            else self.local_ridge.report(ridge, sample)
        )
        return found if is_tested(ratio) else replace(found, notes=[*found.notes, untested_note(ratio)])


def _default_passes(pixels: int, members: int) -> int:
    if pixels <= 1024**2:
        return 4 if members == 1 else min(members, 8)
    return 2 if pixels <= 2048**2 else 1


def _is_large(scene: Scene) -> bool:
    """Tell whether a scene is on a CPU and large enough to be predicted once, in tiles that the user cannot change."""
    pixels = math.prod(scene.footprint.fine.shape)
    return scene.streamed and pixels > _LARGE_PIXELS and scene.coarse.device.type == "cpu"


def _unconserved_state(scene: Scene, predictor: Ensemble | UnguidedPredictor, edges: SharpEdges | None) -> LearnedState:
    """Return the state before conservation. On a CPU, a large scene is predicted once and cached.

    The tiles for that need no halo for conservation.
    """

    def predict(tile: Tile, channels: int = 2) -> Tensor:
        value, error = predictor(tile)
        if edges is not None:
            trend = None
            if isinstance(predictor, Ensemble):  # The networks' detail is kept, and the residual replaced.
                trend = partial(predictor.first_fit.ridge.without_residual, value, tile)
            value, error = edges.replace(value, tile, trend), edges.widened(error, tile)
        return torch.cat([value, error][:channels], 1)

    if not (_is_large(scene) and predictor.halo):
        return LearnedState(scene, predictor, predict, edges, predictor.halo)
    kept = 2 if scene.wanted_layers is None or "standard_error" in scene.wanted_layers else 1
    halo = predictor.halo + predictor.halo % 2  # The corrector would have to pad a tile that starts on an odd pixel.
    read = cached_layer(scene, partial(predict, channels=kept), (halo, halo), "Refining", kept, _CACHED_SIDE)
    return LearnedState(scene, predictor, lambda tile, channels: read(tile.window, slice(channels)), edges, 0)
