"""Fitting any regressor to local detail, so that regional trends cannot bend it, and to a share of that detail."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sharpnet.footprint import View
from sharpnet.ops.filters import GaussianWindow
from sharpnet.ops.regression import combine, weighted_mean
from sharpnet.ops.windows import blockwise, crop_extended
from sharpnet.regressors.base import LinearTrend, Samples, Trend


@dataclass(frozen=True)
class Detail:
    """What a regressor is fitted to: the features and the target less their local means, the target times a gain."""

    gain: Tensor
    """(batch, 1, 1, 1). A fit to a share of the target is that share of the fit."""
    means: tuple[Tensor, Tensor] | None = None
    """The local means of the features (batch, k, y, x) and of the target (batch, 1, y, x). None fits whole values."""

    @classmethod
    def of(cls, samples: Samples, width: float, gain: Tensor) -> "Detail":
        """Measure the means around each coarse pixel in a Gaussian window of ``width`` pixels, unless that is 0."""
        if not width:
            return cls(gain)
        window = GaussianWindow(width, samples.metric)

        def local_mean(values: Tensor) -> Tensor:
            overall = weighted_mean(values, samples.weight)
            return overall + blockwise(window.mean, values - overall, samples.weight, halo=window.radius, size=512)

        # In float64, the rounding of the scene's mean leaves no trace in the target's detail to change a tree.
        return cls(gain, (local_mean(samples.features), local_mean(samples.target.double())))

    def coarse(self, samples: Samples) -> Samples:
        """Return the samples to fit."""
        if self.means is None:
            return replace(samples, target=samples.target * self.gain)
        target = (samples.target - self.means[1]).to(samples.target.dtype) * self.gain
        return replace(samples, features=samples.features - self.means[0], target=target)

    def fine(self, features: Tensor, target: Tensor, view: View) -> tuple[Tensor, Tensor]:
        """Return the fine features and the fine target of a view, as they are to be fitted."""
        if self.means is None:
            return features, target * self.gain
        return _less_mean(features, self.means[0], view), (target - _smooth(self.means[1], features, view)) * self.gain

    def restore(self, trend: Trend, weight: Tensor) -> Trend:
        """Turn a trend between details into one between whole values. ``weight`` is that of the samples."""
        if self.means is None:
            return trend
        features, target = self.means[0], self.means[1].to(weight.dtype)
        if not isinstance(trend, LinearTrend):
            return DetailTrend(trend, features, target, trend.stepped)
        coefficients = trend.overall if trend.local is None else trend.overall + trend.local
        intercepts = coefficients[:, :1] + target - combine(coefficients[:, 1:], features)
        intercept = weighted_mean(intercepts, weight)
        local = None if trend.local is None else torch.cat([intercepts - intercept, trend.local[:, 1:]], 1)
        return replace(trend, overall=torch.cat([intercept, trend.overall[:, 1:]], 1), local=local)


@dataclass(frozen=True)
class DetailTrend(Trend):
    """The target's local mean, plus the detail that a trend predicts from the features' detail."""

    trend: Trend
    feature_means: Tensor
    target_mean: Tensor
    stepped: bool = False

    def fine(self, features: Tensor, view: View) -> Tensor:
        detail = self.trend.fine(_less_mean(features, self.feature_means, view), view)
        return detail + _smooth(self.target_mean, features, view)

    def describe(self, names: tuple[str, ...], sample: int) -> dict[str, Any]:
        return self.trend.describe(names, sample)


def _less_mean(features: Tensor, means: Tensor, view: View) -> Tensor:
    return features - view.sample(crop_extended(means, view.cells))


def _smooth(mean: Tensor, reference: Tensor, view: View) -> Tensor:
    return view.cubic(crop_extended(mean, view.cells).to(reference.dtype))
