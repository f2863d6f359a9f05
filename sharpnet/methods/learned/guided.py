"""The learned method with guides: a second ridge fit on learned features, and a network that corrects both fits."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.methods.learned.first_fit import FirstFitInputs, detail_kept, detail_of, rms_of
from sharpnet.methods.learned.networks.guided import VARYING
from sharpnet.methods.learned.networks.weights import GuidedNetworks
from sharpnet.methods.regression.local_ridge import damped
from sharpnet.methods.regression.trend import weigh_by_cover
from sharpnet.ops.filters import GaussianWindow, gaussian_blur, gaussian_radius, like, per_sample
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import blockwise, crop
from sharpnet.regressors import DetailRidge, Samples
from sharpnet.regressors.base import LinearTrend
from sharpnet.scene import Scene, Tile, Weighted

_WIDE = 1.2  # In fine pixels: a further blur of the trend, which the corrector may mix in.
_USUAL_BLUR = 0.7
_LEAST_RESCALE = 0.25  # Even a field that reads as smooth has some sharp detail.
_LEAST_ERROR = 0.15  # In kelvin: fine variation that even the most uniform ground has, and no coarse image shows.
_DETAIL = 0.6  # In coarse pixels: the width of the local mean that the ridge regressions take off.


@dataclass(frozen=True)
class GuidedPredictor:
    """One member of the ensemble in one orientation, with the ridge regression that was fitted to its features."""

    first_fit: FirstFitInputs
    networks: GuidedNetworks
    slopes: Tensor
    """(batch, k, 1, 1): the slopes of the global fit to all the learned features."""
    encoder: torch.nn.Module
    """Makes those features. For a large scene it is the networks' own, `Encoder.merged`."""
    trend: LinearTrend
    """The local fit, whose variables are the global fit and the first few learned features."""
    variables: Tensor | None
    """Those variables on the whole fine grid, if the scene is small enough to hold them."""
    coarse: Tensor
    """(batch, 3, y, x), to be kriged: the local and the global fit's residual less the anomaly, and a detail image."""
    cells: Tensor
    """(batch, CELL_MAPS, y, x): the coarse maps that the corrector takes."""
    facts: Tensor
    """(batch, FACTS + 1): the scene's description, and how much the second fit gained on the first."""
    error_units: Tensor
    """(batch, 2, 1, 1): the standard error's unit with guides and without: the RMS detail of the residual and image."""

    @classmethod
    def fit(cls, first_fit: FirstFitInputs, networks: GuidedNetworks, held: Tensor | None) -> "GuidedPredictor":
        """Average the encoder's features over the coarse pixels, and fit global and local slopes to them.

        ``held`` has those features on the whole fine grid. Without it they are computed tile by tile.
        """
        ridge, encoder = first_fit.ridge, networks.encoder
        scene, sensor, metric = ridge.scene, ridge.sensor, ridge.scene.footprint.metric

        def features(tile: Tile) -> Weighted:
            present = tile.guides[1]
            if held is not None:
                return crop(held, tile.window), present
            inputs = first_fit.encoder_inputs(tile)
            return encoder(inputs, encoder.hidden(inputs), present), present

        halo = ridge.features.halo + encoder.reach
        means, cover = scene.degrade(features, (halo, halo), blur=sensor.fit_blur, linear=True, name="Learning")
        before = rms_of(first_fit.details[:, 1:], scene.valid, ridge.mean)
        # Where the first fit left much, the coarse pixels say less about the slopes.
        weight = ridge.weight * (_local_mean_square(first_fit.details[:, 1:] / before, scene) + 0.1).rsqrt()
        sampled = ridge.weight.sign()
        weight = weight / weighted_mean(weight, sampled).clamp_min(1e-6) * weighted_mean(ridge.weight, sampled)
        overall, local = encoder.penalty_factors(first_fit.facts)
        global_ridge = DetailRidge(_DETAIL, window=0.0, global_factors=overall)
        slopes = global_ridge.fit(Samples(means, first_fit.anomaly, weight, metric)).overall[:, 1:]
        means = _varying_features(means, slopes)
        local_ridge = DetailRidge(_DETAIL, window=2.0, global_factors=_keep_global_fit(local), local_factors=local)
        trend = local_ridge.fit(Samples(means, first_fit.anomaly, weight, metric))
        trend = damped(trend, sensor.guidance)
        kept = per_sample(sensor.guidance, slopes)
        fits = torch.cat([trend.coarse(means), means[:, :1] * kept], 1)
        residuals = weigh_by_cover(first_fit.anomaly - fits, scene, cover)
        del means, fits

        detail = detail_of(residuals[:, :1], scene)
        error = torch.maximum(rms_of(detail, scene.valid, ridge.mean), 0.02 * first_fit.scale)
        coarse = torch.cat([sensor.denoise(residuals, scene) - ridge.denoised[:, 1:], detail], 1)
        scaled = torch.cat([first_fit.details, detail, first_fit.broad], 1) / first_fit.scale
        cells = torch.cat([scaled, (_local_mean_square(detail / error, scene) + 0.05).log() / 2, scene.valid], 1)
        gain = (3 * (error / before).log().flatten(1)).clamp(-1, 1)
        learning = encoder.mix.weight.requires_grad  # The encoder must not learn to steer the corrector by it.
        facts = torch.cat([first_fit.facts, gain.detach() if learning else gain], 1)
        units = torch.cat([error, first_fit.scale], 1).detach() / (detail_kept(scene) if networks.steady else 1)
        variables = None if held is None else _varying_features(held, slopes)
        if held is None and len(slopes) == 1:  # Tiles need most of the features only in the global fit's sum.
            own, rest = slopes.tensor_split([1 + VARYING], 1)
            encoder = encoder.merged(1 + VARYING, rest.flatten())
            slopes = torch.cat([own, torch.ones_like(rest[:, :1])], 1)
        return cls(first_fit, networks, slopes, encoder, trend, variables, coarse, cells, facts, units)

    @property
    def halo(self) -> int:
        """How many fine pixels away a prediction looks."""
        return (
            self.first_fit.halo + self.networks.encoder.reach + gaussian_radius(_WIDE) + self.networks.corrector.reach
        )

    def __call__(self, tile: Tile, inputs: Tensor, hidden: Tensor, result: Tensor) -> tuple[Tensor, Tensor]:
        """Predict a tile's value before conservation, and its standard error.

        ``inputs`` and ``result`` come from `FirstFitInputs.inputs_and_result`, and ``hidden`` from `Encoder.hidden`.
        """
        ridge, present, corrector = self.first_fit.ridge, tile.guides[1], self.networks.corrector
        value, candidates = self._candidates(tile, inputs, hidden, result)
        correction, log_error = corrector(candidates, self._context(tile), hidden, self.facts, tile.window)
        value = value + correction * (per_sample(ridge.sensor.guidance, value) * self.first_fit.scale) + ridge.mean
        with_guides, without = self.error_units.split(1, 1)
        unit = with_guides if present is None else torch.lerp(without, with_guides, present)
        error = log_error.clamp(-5, 5).exp() * unit
        if self.networks.steady and ridge.scene.footprint.law == "t4":
            error = (error.square() + _LEAST_ERROR**2).sqrt()
        return value, error

    def _trends(self, tile: Tile, inputs: Tensor, hidden: Tensor) -> Tensor:
        """Return the trends of the local and the global fit on a tile, as (batch, 2, y, x)."""
        if self.variables is None:
            features = self.encoder(inputs, hidden, tile.guides[1], planar=True)
            variables = _varying_features(features, self.slopes)
        else:
            variables = crop(self.variables, tile.window)
        kept = per_sample(self.first_fit.ridge.sensor.guidance, variables)
        return torch.cat([self.trend.fine(variables, tile.view), variables[:, :1] * kept], 1)

    def _candidates(self, tile: Tile, inputs: Tensor, hidden: Tensor, result: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean of the first and the second fit on a tile, and the details that the corrector weighs."""
        ridge, scale, present = self.first_fit.ridge, self.first_fit.scale, tile.guides[1]
        assert ridge.spread is not None
        sharp = self._trends(tile, inputs, hidden)
        local_trend, global_trend = gaussian_blur(sharp, ridge.sensor.blur, present).split(1, 1)
        local_rest, global_rest, left = ridge.spread(self.coarse, tile).split(1, 1)
        # What each of the three fits adds to the kriged coarse image.
        smooth, by_ridge, detail, *broad = result.split(1, 1)
        by_local, by_global = local_trend + local_rest, global_trend + global_rest
        mean = torch.lerp(by_ridge, by_local, 0.5)

        # What a wide blur takes off is large, so it is scaled to what the usual one does.
        rescale = per_sample([(_USUAL_BLUR / max(blur, _USUAL_BLUR)) ** 2 for blur in ridge.sensor.blur], mean)
        rescale = rescale.clamp_min(_LEAST_RESCALE) if self.networks.steady else rescale
        unguided_unit = tile.shown / scale
        unit = unguided_unit if present is None else unguided_unit * present
        twice = 2 * unit
        candidates = [
            mean * unit,
            (by_local - by_ridge).mul_(twice),
            (by_local - by_global).mul_(twice),
            (sharp[:, :1] - local_trend).mul_(rescale).mul_(unit),
            (gaussian_blur(local_trend, _WIDE, present) - local_trend).mul_(twice),
            left * unit,
            detail * unguided_unit,
            0.3 * broad[0] * unguided_unit if broad else torch.zeros_like(mean),
        ]
        return smooth + (mean if present is None else mean * present), torch.cat(candidates, 1)

    def _context(self, tile: Tile) -> Tensor:
        """Return what the corrector makes of the coarse maps on a tile, then the mask of shown pixels with guides."""
        corrector, shown, present = self.networks.corrector, tile.shown, tile.guides[1]
        cells = corrector.cells(tile.cells(self.cells, corrector.cell_reach)).to(shown.dtype).contiguous()
        layers = tile.view.sample(cells) * shown, shown if present is None else shown * present
        return torch.cat([layer.to(corrector.enter.kind) for layer in layers], 1)


def _local_mean_square(detail: Tensor, scene: Scene) -> Tensor:
    """Return the mean square of a coarse image around each pixel."""
    window = GaussianWindow(1.5, scene.footprint.metric)
    return blockwise(window.mean, detail.square(), scene.valid, halo=window.radius, size=512)


def _varying_features(features: Tensor, slopes: Tensor) -> Tensor:
    """Return the variables of the local fit: the global fit, then `VARYING` of the learned features."""
    overall = (slopes.flatten(1)[:, None] @ features.flatten(2)).unflatten(2, features.shape[2:])
    return torch.cat([overall, features[:, 1 : 1 + VARYING]], 1)


def _keep_global_fit(local: Tensor) -> Tensor:
    """Return penalty factors that leave the global fit as it is: almost none on it, and heavy on the rest."""
    return like([1e-3] + [1e3] * VARYING, local)
