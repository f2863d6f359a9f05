"""What a regressor takes and gives."""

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
    """Coarse pixels to learn from."""

    features: Tensor
    """(batch, k, y, x)"""
    target: Tensor
    """(batch, 1, y, x), with the scene's mean taken off."""
    weight: Tensor
    """(batch, 1, y, x), zero where a pixel is left out."""
    metric: NDArray[np.float64]
    """Turns a (row, column) step into a ground vector, in coarse pixels."""
    spread: Tensor | None = None
    """(batch, k, y, x): each feature's standard deviation within the coarse pixel, if the regressor needs it."""


class Trend(ABC):
    """A fitted relation."""

    linear: bool = False
    """Whether the mean of its fine values in a coarse pixel is its value at the mean features."""
    stepped: bool = False
    """Whether it jumps between values, as trees do. The guides' blur is then applied to its output."""

    def coarse(self, features: Tensor) -> Tensor:
        """Its value at every coarse pixel, from the degraded features. Only a ``linear`` trend is asked."""
        raise NotImplementedError

    @abstractmethod
    def fine(self, features: Tensor, view: View) -> Tensor:
        """Its value at the fine pixels of a view."""

    @abstractmethod
    def describe(self, names: tuple[str, ...], sample: int) -> dict[str, Any]:
        """Its global parameters, for JSON."""

    def coefficients(self, view: View) -> Tensor | None:
        """The intercept and the slopes at the fine pixels, where it has such."""
        return None


class Regressor(nn.Module, ABC):
    needs_spread: bool = False

    @abstractmethod
    def fit(self, samples: Samples) -> Trend:
        """Fit each sample of the batch by itself."""


@dataclass(frozen=True)
class LinearTrend(Trend):
    """Global coefficients, and each coarse pixel's departure from them. Channel 0 is the intercept."""

    overall: Tensor
    """(batch, 1 + k, 1, 1)"""
    local: Tensor | None = None
    """(batch, 1 + k, y, x)"""
    blend: bool = True
    """Whether departures are interpolated between the coarse pixels' centres, or constant in each."""
    settings: dict[str, list[float]] = field(default_factory=dict)
    """What the fit chose, for each sample."""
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
    """Coefficients (batch, 1 + k, 1, 1) of the plane through ``mean``, the features' and last the target's."""
    return torch.cat([mean[:, -1:] - (slopes * mean[:, :-1]).sum(1, keepdim=True), slopes], 1)[..., None, None]


def require_at_least(least: float, **options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not value >= least:
            raise SharpnetError(f"{name} is {value}. Give {least} or more.")


def _evaluate(coefficients: Tensor, features: Tensor) -> Tensor:
    return combine(coefficients[:, 1:], features) + coefficients[:, :1]
