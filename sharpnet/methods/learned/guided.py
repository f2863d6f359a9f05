"""The learned method with guides: a second solve on learned features, and a correction of both fits' results."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.methods.learned.first_fit import FirstFitInputs, detail_of, size_of
from sharpnet.methods.learned.networks.guided import VARYING, Corrector, Encoder
from sharpnet.methods.regression.base import weigh_by_cover
from sharpnet.methods.regression.local_ridge import damped
from sharpnet.ops.filters import GaussianWindow, gaussian_blur, gaussian_radius, like
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import blockwise
from sharpnet.regressors import DetailRidge, Samples
from sharpnet.regressors.base import LinearTrend
from sharpnet.scene import Scene, Tile, Weighted

_WIDE = 1.2  # In fine pixels: a further blur of the trend, which the corrector may lean towards.
_USUAL_BLUR = 0.7


class _LearnedRidge(DetailRidge):
    """With factors on each feature's global penalty (batch, k), and on its local one (batch, k, 1, 1)."""

    def __init__(self, overall: Tensor | float, local: Tensor | None = None) -> None:
        super().__init__(detail=0.6, window=0.0 if local is None else 2.0)
        self.emphasis = overall, 1.0 if local is None else local


@dataclass(frozen=True)
class GuidedPredictor:
    ground: FirstFitInputs
    encoder: Encoder
    corrector: Corrector
    slopes: Tensor
    """(batch, k, 1, 1): the global fit to all the learned features."""
    trend: LinearTrend
    """Slopes that vary: on that fit, and on the first few features."""
    coarse: Tensor
    """(batch, 7, y, x), to be kriged: the denoised anomaly and three fits' residuals, then three details."""
    cells: Tensor
    """(batch, CELL_MAPS, y, x), for the corrector."""
    facts: Tensor
    error: Tensor
    """(batch, 1, 1, 1): the size of the residual's detail."""

    @classmethod
    def fit(cls, ground: FirstFitInputs, encoder: Encoder, corrector: Corrector) -> "GuidedPredictor":
        first = ground.first
        scene, sensor, metric = first.scene, first.sensor, first.scene.footprint.metric

        def features(tile: Tile) -> Weighted:
            return encoder(ground.inputs(tile), tile.guides[1])[0], tile.guides[1]

        halo = first.features.halo + encoder.reach
        means, cover = scene.degrade(features, (halo, halo), blur=sensor.fit_blur, linear=True, name="Learning")
        before = size_of(ground.details[:, 1:], scene.valid, first.mean)
        # Where the first fit left much, the coarse pixels say less about the slopes.
        weight = first.weight * (_nearby(ground.details[:, 1:] / before, scene) + 0.1).rsqrt()
        weight = (
            weight
            / weighted_mean(weight, first.weight.sign()).clamp_min(1e-6)
            * weighted_mean(first.weight, first.weight.sign())
        )
        overall, local = encoder.emphasis(ground.facts)
        slopes = _LearnedRidge(overall).fit(Samples(means, ground.anomaly, weight, metric)).overall[:, 1:]
        means = _leading(means, slopes)
        trend = _LearnedRidge(_first_free(local), local).fit(Samples(means, ground.anomaly, weight, metric))
        trend = damped(trend, sensor.guidance)
        kept = like(sensor.guidance, slopes)[:, None, None, None]
        fits = torch.cat([trend.coarse(means), means[:, :1] * kept], 1)
        residuals = weigh_by_cover(ground.anomaly - fits, scene, cover)
        del means, fits

        detail = detail_of(residuals[:, :1], scene)
        error = torch.maximum(size_of(detail, scene.valid, first.mean), 0.02 * ground.scale)
        noise = like(sensor.noise, slopes)[:, None, None, None]
        broad = detail_of(first.anomalies[:, 1:], scene, 3.0) * noise if sensor.noisy else torch.zeros_like(detail)
        details = [detail, ground.details[:, :1], broad]
        coarse = torch.cat([first.anomalies.flip(1), sensor.denoise(residuals, scene), *details], 1)
        scaled = torch.cat([ground.details, detail, broad], 1) / ground.scale
        cells = torch.cat([scaled, (_nearby(detail / error, scene) + 0.05).log() / 2, scene.valid], 1)
        gain = (3 * (error / before).log().flatten(1)).clamp(-1, 1)
        learning = encoder.mix.weight.requires_grad  # The encoder must not learn to steer the corrector by it.
        facts = torch.cat([ground.facts, gain.detach() if learning else gain], 1)
        return cls(ground, encoder, corrector, slopes, trend, coarse, cells, facts, error)

    @property
    def halo(self) -> int:
        return self.ground.halo + self.encoder.reach + gaussian_radius(_WIDE) + self.corrector.reach

    def __call__(self, tile: Tile, inputs: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
        """The result before conservation and its standard error, from what `Groundwork.both` gives."""
        ground, first, seen = self.ground, self.ground.first, tile.guides[1]
        assert first.spread is not None
        learned, hidden = self.encoder(inputs, seen)
        features = _leading(learned, self.slopes)
        sharp, kept = self.trend.fine(features, tile.view), like(first.sensor.guidance, inputs)[:, None, None, None]
        later, overall = gaussian_blur(torch.cat([sharp, features[:, :1] * kept], 1), first.sensor.blur, seen).split(
            1, 1
        )
        smooth, *residuals, left, detail, broad = first.spread(self.coarse, tile).split(1, 1)
        earlier, guided, overall = (
            fit + rest - smooth for fit, rest in zip((earlier, later, overall), residuals, strict=True)
        )
        mean = (earlier + guided) / 2
        # What a wide blur takes off is large, so it is scaled to what the usual one does.
        tame = like([(_USUAL_BLUR / max(blur, _USUAL_BLUR)) ** 2 for blur in first.sensor.blur], inputs)[
            :, None, None, None
        ]
        blurs = [(sharp - later) * tame, 2 * (gaussian_blur(later, _WIDE, seen) - later)]
        shown = tile.shown if seen is None else tile.shown * seen
        candidates = torch.cat([mean, 2 * (guided - earlier), 2 * (guided - overall), *blurs, left], 1) * (
            shown / ground.scale
        )
        context = self.corrector.cells(tile.cells(self.cells, self.corrector.cell_reach)).to(mean.dtype).contiguous()
        unguided = torch.cat([detail / ground.scale, broad * (0.3 / ground.scale), tile.view.sample(context), shown], 1)
        layers = torch.cat([candidates, unguided * tile.shown], 1)
        correction, log_error = self.corrector(layers, hidden, self.facts, tile.window)
        value = smooth + (mean if seen is None else mean * seen) + correction * (kept * ground.scale) + first.mean
        unit = self.error if seen is None else torch.lerp(ground.scale, self.error, seen)
        return value, log_error.clamp(-5, 5).exp() * unit.detach()


@dataclass(frozen=True)
class Refinements:
    """Several refinements of one groundwork. Their errors differ a little, so their mean is better than each."""

    members: tuple[GuidedPredictor, ...]
    shares: Tensor
    """(member, batch, 1, 1, 1), which add up to 1 for each sample."""

    @property
    def halo(self) -> int:
        return self.members[0].halo

    def __call__(self, tile: Tile) -> tuple[Tensor, Tensor]:
        layers = self.members[0].ground.both(tile)
        values, errors = zip(*(member(tile, *layers) for member in self.members), strict=True)
        if len(values) == 1:
            return values[0], errors[0]
        # Departures from the first are averaged, since sums of whole temperatures would round.
        return values[0] + ((torch.stack(values) - values[0]) * self.shares).sum(0), (
            torch.stack(errors) * self.shares
        ).sum(0)


def _nearby(detail: Tensor, scene: Scene) -> Tensor:
    """The local mean square."""
    window = GaussianWindow(1.5, scene.footprint.metric)
    return blockwise(window.mean, detail.square(), scene.valid, halo=window.radius, size=512)


def _leading(features: Tensor, slopes: Tensor) -> Tensor:
    """The global fit, then the features whose slopes vary. One product also turns the channels into planes."""
    picks = torch.eye(features.shape[1], dtype=slopes.dtype, device=slopes.device)[1 : 1 + VARYING]
    rows = torch.cat([slopes.flatten(1)[:, None], picks.expand(len(slopes), -1, -1)], 1)
    return (rows @ features.flatten(2)).unflatten(2, features.shape[2:])


def _first_free(local: Tensor) -> Tensor:
    """Penalties that leave the global fit as it is: none on it, and a heavy one on the rest."""
    return like([1e-3] + [1e3] * VARYING, local)
