"""The interface of a regressor: the samples that it takes, and the trend that it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor, nn

from sharpnet.errors import SharpnetError
from sharpnet.footprint import View
from sharpnet.ops.filters import filter_separable
from sharpnet.ops.regression import combine
from sharpnet.ops.windows import blockwise, crop_extended


@dataclass(frozen=True)
class Samples:
    """The coarse pixels that a regressor learns from."""

    features: Tensor
    """(batch, k, y, x): each feature's mean in each coarse pixel."""
    target: Tensor
    """(batch, 1, y, x): the coarse image less the scene's mean."""
    weight: Tensor
    """(batch, 1, y, x): each pixel's weight, which is zero where it is left out."""
    metric: NDArray[np.float64]
    """(2, 2): turns a (row, column) step into a vector east and north, in coarse pixel widths."""
    spread: Tensor | None = None
    """(batch, k, y, x): each feature's standard deviation within the coarse pixel, if the regressor needs it."""


class Trend(ABC):
    """A fitted relation between the features and the target."""

    linear: bool = False
    """Whether the mean of its fine values in a coarse pixel is its value at the mean features."""
    stepped: bool = False
    """Whether it jumps between values, as trees do. The guides' blur is then applied to its output."""

    def coarse(self, features: Tensor) -> Tensor:
        """Return the trend (batch, 1, y, x) at coarse features (batch, k, y, x). Only a linear one needs it."""
        raise NotImplementedError

    @abstractmethod
    def fine(self, features: Tensor, view: View) -> Tensor:
        """Return the trend (batch, 1, y, x) at the fine features (batch, k, y, x) of a view's window."""

    @abstractmethod
    def describe(self, names: tuple[str, ...], sample: int) -> dict[str, Any]:
        """Return one sample's global parameters for a report, given the features' names."""

    def coefficients(self, view: View) -> Tensor | None:
        """Return the intercept and slopes (batch, 1 + k, y, x) at a view's fine pixels, or None without any."""
        return None


class Regressor(nn.Module, ABC):
    """The base class of the models that a `RegressionSharpener` fits."""

    needs_spread: bool = False
    """Whether `fit` needs `Samples.spread`."""

    @abstractmethod
    def fit(self, samples: Samples) -> Trend:
        """Fit a trend to the coarse samples, for each sample of the batch by itself."""


@dataclass(frozen=True)
class LinearTrend(Trend):
    """A linear trend: global coefficients, plus each coarse pixel's departure from them."""

    overall: Tensor
    """(batch, 1 + k, 1, 1): the global intercept, then the global slopes."""
    local: Tensor | None = None
    """(batch, 1 + k, y, x): each coarse pixel's departure from those, or None for a global fit."""
    blend: bool = True
    """Whether departures are interpolated between the coarse pixels' centres, or constant in each."""
    settings: dict[str, list[float]] = field(default_factory=dict)
    """The settings that the fit chose, such as a bandwidth, with one value for each sample."""
    linear = True

    def coarse(self, features: Tensor) -> Tensor:
        if self.local is None:
            return _evaluate(self.overall, features)
        return blockwise(self._coarse_block, self.local, features, halo=1, size=256)

    def _coarse_block(self, local: Tensor, features: Tensor) -> Tensor:
        if self.blend:  # The mean of a bilinear surface over each pixel.
            padded = F.pad(local, [1] * 4, mode="replicate")
            local = filter_separable(padded, np.array([[1 / 8, 6 / 8, 1 / 8]]))[..., 1:-1, 1:-1]
        return _evaluate(local + self.overall, features)

    def fine(self, features: Tensor, view: View) -> Tensor:
        if self.local is None:
            return _evaluate(self.overall, features)
        if not view.aligned:
            return _evaluate(self.coefficients(view), features)
        place = view.sample if self.blend else view.spread  # One map at a time stays in the processor's cache.
        maps = (crop_extended(self.local, view.cells) + self.overall).split(1, 1)
        total = place(maps[0]) + place(maps[1]) * features[:, :1]
        for channel, slope in enumerate(maps[2:], 1):
            total.addcmul_(place(slope), features[:, channel : channel + 1])
        return total

    def coefficients(self, view: View) -> Tensor:
        if self.local is None:
            return self.overall.expand(-1, -1, *view.window.shape)
        return (view.sample if self.blend else view.spread)(crop_extended(self.local, view.cells) + self.overall)

    def describe(self, names: tuple[str, ...], sample: int) -> dict[str, Any]:
        intercept, *slopes = self.overall[sample].flatten().tolist()
        chosen = {name: values[sample] for name, values in self.settings.items()}
        return {"intercept": intercept, "slopes": dict(zip(names, slopes, strict=True)), **chosen}


def with_intercept(slopes: Tensor, mean: Tensor) -> Tensor:
    """Complete slopes with the intercept that makes their plane pass through the means.

    Args:
        slopes: (batch, k).
        mean: (batch, k + 1), of the features and, last, the target.

    Returns:
        (batch, 1 + k, 1, 1), with the intercept first.
    """
    return torch.cat([mean[:, -1:] - (slopes * mean[:, :-1]).sum(1, keepdim=True), slopes], 1)[..., None, None]


def require_at_least(least: float, **options: float | None) -> None:
    """Refuse any option that is below ``least``. None passes."""
    for name, value in options.items():
        if value is not None and not value >= least:
            raise SharpnetError(f"{name} is {value}. Give {least} or more.")


def _evaluate(coefficients: Tensor, features: Tensor) -> Tensor:
    return combine(coefficients[:, 1:], features) + coefficients[:, :1]
