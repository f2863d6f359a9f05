"""Steps 3 and 4 of a regression method, the residual and conservation, and the fitted model that they complete."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from sharpnet.methods.output_layers import OutputFlag, finish
from sharpnet.methods.regression.error_bars import ErrorModel
from sharpnet.methods.regression.trend import TrendFit
from sharpnet.methods.sensor.cloud import cloud_notes
from sharpnet.ops.filters import per_sample
from sharpnet.ops.kriging.variogram import semivariance
from sharpnet.residuals import NO_CONSERVATION, Conservation, Interpolated, KrigedSpread, Spread
from sharpnet.scene import Halo, Tile
from sharpnet.sharpener import Report


@dataclass(frozen=True)
class RegressionState(TrendFit):
    """A fitted trend, plus its residual spread over the fine pixels. It predicts any tile of its scene."""

    spread: Spread | None
    """Carries a coarse image to the fine pixels. None leaves the residual out."""
    denoised: Tensor
    """(batch, 2, y, x): the residual, then the coarse image less its mean, which fills the guides' gaps."""
    unexplained: Tensor
    """(batch,): the residual's semivariance between neighbouring pixels, over the coarse image's."""
    pairs: Tensor
    """(batch,): how many pairs of neighbours ``unexplained`` was measured on."""
    conservation: Conservation = NO_CONSERVATION
    errors: Callable[[], ErrorModel] | None = None
    """Returns the model that calibrates the kriging variance. None leaves that variance as it is."""

    @property
    def halo(self) -> Halo:
        """How far `predict` looks from a fine pixel."""
        return self.conservation.halo_plus(max(self.trend_halo, self.features.halo))

    def unconserved(self, tile: Tile) -> Tensor:
        """Return the trend plus the residual on a tile, before conservation."""
        trend = self.fine_trend(tile)
        value = self._with_residual(trend, tile)
        return value if self.edges is None else self.edges.replace(value, tile, lambda: trend)

    def _with_residual(self, value: Tensor, tile: Tile) -> Tensor:
        present = tile.guides[1]
        if present is None:
            if self.spread is not None:
                value = value + self.spread(self.denoised[:, :1], tile)
            return value + self.mean
        if self.spread is None:
            unguided = Interpolated().spread(self.denoised[:, 1:], tile)
        else:
            residual, unguided = self.spread(self.denoised, tile).split(1, 1)
            value = value + residual
        return torch.lerp(unguided, value, present) + self.mean

    def without_residual(self, value: Tensor, tile: Tile) -> Tensor:
        """Return a tile's ``value`` less the mean and the spread residual, which leaves what the guides add."""
        assert self.spread is not None
        return value - self.mean - self.spread(self.denoised[:, :1], tile)

    def variance(self, tile: Tile, value: Tensor) -> Tensor:
        """Return the error variance of a tile's ``value``. In the guides' gaps it is that of the whole signal."""
        assert isinstance(self.spread, KrigedSpread)
        variance, present = self.spread.variance(tile), tile.guides[1]
        if self.errors is not None:
            detail = value - self.mean - self.spread(self.denoised[:, 1:], tile)
            variance = self.errors().variance(tile, variance, detail)
        elif present is not None:
            gain = (1 / self.unexplained).clamp(1, 1e3).to(variance.dtype)[:, None, None, None]
            variance = torch.lerp(variance * gain, variance, present)
        return variance if self.edges is None else self.edges.widened(variance.clamp_min(0).sqrt(), tile).square()

    def flags(self, tile: Tile) -> dict[OutputFlag, Tensor]:
        """Mark a tile's pixels that lack a guide, and those with a feature outside the samples' range."""
        features, present = self.features(tile)
        present = torch.ones_like(features[:, :1]) if present is None else present
        outside = ((features < self.span[0]) | (features > self.span[1])) & self.used[..., None, None]
        lacking = torch.zeros_like(present) if tile.complete is None else 1 - tile.complete
        return {OutputFlag.NO_GUIDE: lacking, OutputFlag.EXTRAPOLATED: outside.any(1, keepdim=True) * present}

    def predict(self, tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        """Return the result on a tile, and the extra ``layers``. See `Sharpener.predict`."""
        value = self.conservation(self.unconserved(tile), tile)
        flags = self.flags(tile) if "flags" in layers else {}
        out = finish(value, tile, layers, self.variance(tile, value) if "standard_error" in layers else None, flags)
        if "coefficients" in layers and (coefficients := self.trend.coefficients(tile.view)) is not None:
            intercept, *slopes = coefficients.split(1, 1)
            out["intercept"] = intercept + self.mean
            out |= {f"slope_{name}": slope for name, slope in zip(self.features.names, slopes, strict=True)}
        return out

    def report(self, sample: int, exact: bool) -> Report:
        """Describe the fit of one sample of the batch. ``exact`` says whether the user asked for conservation."""
        names = [name for name, used in zip(self.features.names, self.used[sample].tolist(), strict=True) if used]
        trend = self.trend.describe(self.features.names, sample)
        if "intercept" in trend:
            trend["intercept"] += float(self.mean[sample].detach())
        model: dict[str, Any] = {"features": names, "trend": trend, "sensor": self.sensor.describe(sample)}
        if self.errors is not None:
            model["calibrated"] = True
        if isinstance(self.spread, KrigedSpread):
            model["variogram"] = self.spread.describe(self.scene.footprint, sample)
        notes = [*self.notes, *cloud_notes(self.scene, sample), *self.sensor.notes(sample, exact)]
        explained = max(0.0, 1 - float(self.unexplained[sample])) if self.pairs[sample] else None
        return Report(int((self.weight[sample] > 0).sum()), explained, model, notes)


def add_residual(fit: TrendFit, spread: Spread | None, calibrated: bool = False) -> RegressionState:
    """Join a trend and a way of spreading its residual into a model that can predict, with ``calibrated`` errors."""
    scene, sampled, lags = fit.scene, fit.sampled, [(0, 1), (1, 0)]
    anomaly = fit.anomaly
    left, pairs = semivariance(fit.residual, sampled, lags)
    whole, _ = semivariance(anomaly, sampled, lags)
    return RegressionState(
        **vars(fit),
        spread=spread,
        denoised=fit.sensor.denoise(torch.cat([fit.residual, anomaly], 1), scene),
        unexplained=(left.sum(1) + 1e-20) / (whole.sum(1) + 1e-20),
        pairs=pairs.sum(1),
        # Most runs ask for no standard errors, so their model is made at its first use.
        errors=cache(partial(ErrorModel.of, fit)) if calibrated else None,
    )


def add_conservation(state: RegressionState, exact: bool | None, keeps_means: bool) -> RegressionState:
    """Make a model's result average back to the coarse image.

    Args:
        state: The model, which has no conservation yet.
        exact: True conserves in full, and False not at all. None conserves if the residual step keeps means, and then
            only as far as the sensor is free of noise.
        keeps_means: Whether the residual step by itself nearly conserves.
    """
    wanted = keeps_means if exact is None else exact
    strength = [1.0] * len(state.mean) if exact else state.sensor.conservation_strength
    if not wanted or not any(strength):
        return state
    close = [keeps_means and not (exact and noise) for noise in state.sensor.noise]
    shares = per_sample(strength, state.mean)
    if state.edges is not None and not exact:
        shares = state.edges.spared(shares, state.scene)
    conservation = Conservation.fit(state.scene, state.unconserved, state.halo, close, shares)
    return replace(state, conservation=conservation)
