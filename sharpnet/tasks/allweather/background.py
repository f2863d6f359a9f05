"""Estimate the coarse residual of the guides' trend, from the clear pixels and the coarse image together."""

from dataclasses import dataclass, replace

from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.ops.kriging.random_field import RandomField
from sharpnet.ops.regression import robust_weights, weighted_mean
from sharpnet.scene import Scene

_WIDTHS = (0.7, 1.5, 4.0, 10.0)  # Coarse pixels.
_BIAS_WIDTHS = (3.0, 8.0, 20.0)
_FEWEST = 3
_SLIVER = 1e-3
_LEAST_CLEAR = 0.25
_LEAST_NOISE = 0.05  # Kelvin.


@dataclass(frozen=True)
class Background:
    """The coarse residual of the guides' trend, and the bias and noise of the coarse image."""

    residual: Tensor
    """(1, 1, y, x) on the coarse grid, with no gaps."""
    bias: float
    """The mean of the coarse image less the thermal one."""
    noise: float
    """The standard deviation of what remains once the bias, which may vary slowly, is taken off."""
    cells: int
    """The coarse pixels on which these two were measured."""

    @classmethod
    def fit(cls, scene: Scene, coarse: Tensor, sums: Tensor, cover: Tensor, labels: tuple[str, str]) -> "Background":
        """Weigh the two sources by their errors, and krige between them.

        Args:
            coarse: The coarse image less the mean of the trend in each pixel.
            sums: The coarse means of the clear pixels' indicator, residual and squared residual, as three channels.
            cover: The share of each coarse pixel that the fine grid covers.
            labels: The names of the thermal and the coarse image, for messages.
        """
        metric = scene.footprint.metric
        share, first, second = sums.double().split(1, 1)
        clear = (share * cover).clamp(0, 1) * (share * cover > _SLIVER)
        own = first / share.clamp_min(_SLIVER) * (clear > 0)
        within = float(weighted_mean((second / share.clamp_min(_SLIVER) - own.square()).clamp_min(0), clear))
        # How far the mean of a pixel's clear part is from that of the whole, as a variance.
        sampling = max(within, _LEAST_NOISE**2) * (2 * (1 - clear) ** 2 + 0.02 / clear.clamp_min(1e-4) - 0.015)

        compared = scene.valid * (clear >= _LEAST_CLEAR)
        if (cells := int(compared.sum())) < _FEWEST:
            raise SharpnetError(
                f"Only {cells} valid pixel(s) of {labels[1]} are at least {_LEAST_CLEAR:.0%} clear in {labels[0]}, so "
                "its bias cannot be measured. Give a larger or clearer scene, or use 'sharpnet sharpen' on it."
            )
        gap = (coarse - own) * compared
        median = gap[compared > 0].median()
        weight = compared * clear.square() * robust_weights(gap - median, compared, tuning=7).clamp_min(1e-3)
        bias = weighted_mean(gap, weight)
        error = RandomField.fit(gap - bias, weight, _BIAS_WIDTHS, metric)
        noise = max(error.white - float(weighted_mean(sampling, weight)), error.white / 4, _LEAST_NOISE**2)
        drift = replace(error, white=0.0).krige(gap - bias, (weight > 1e-3) / (noise + sampling))

        from_coarse, from_clear = scene.valid * cover.square() / noise, (clear > 0) / sampling
        precision = from_coarse + from_clear
        fused = (from_coarse * (coarse - bias - drift) + from_clear * own) / precision.clamp_min(1e-12)
        trust = precision / (precision + 20 / max(within, _LEAST_NOISE**2))
        level = _level(fused, trust, (1 - share).clamp(0, 1))
        field = RandomField.fit(fused - level, trust, _WIDTHS, metric)
        white = field.white - float(weighted_mean(1 / precision.clamp_min(1e-12), trust))
        field = replace(field, white=max(white, 0.01 * within, 1e-4))
        residual = field.krige(fused - level, precision) + level
        return cls(residual.to(coarse.dtype), float(bias), noise**0.5, cells)


def _level(values: Tensor, weight: Tensor, cloud: Tensor) -> Tensor:
    """Fit a line in each pixel's share of cloud, under which the ground is cooler by day and warmer by night."""
    cloud = cloud - weighted_mean(cloud, weight)
    slope = weighted_mean(cloud * values, weight) / (weighted_mean(cloud.square(), weight) + 1e-3)
    return weighted_mean(values, weight) + slope * cloud
