"""Sums over pixels, and the scores that follow from them. The sums of batches, tiles and processes simply add."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.metrics.inputs import Comparison

Reduce = Callable[[Tensor], Tensor]
"""A function that sums a (batch, channel, y, x) image over groups of pixels, into (..., channel)."""

_ROUNDING = 1e-13  # A variance under this share of the squared mean is the rounding of float64 sums.


def by_band(image: Tensor) -> Tensor:
    """Sum a (batch, channel, y, x) image into (channel,)."""
    return image.sum((0, 2, 3))


@dataclass(frozen=True, eq=False)
class Moments:
    """The sums over pixels from which the pointwise scores follow.

    ``sums`` is (7, ..., channel) in float64: of the weight, the truth, the error, the absolute error, the squared
    truth, the squared error, and truth times error. Each score is (...), and NaN where it is undefined. RMSE, MAE and
    bias pool the bands. The others are taken in each band that defines them, and then averaged.
    """

    sums: Tensor

    @classmethod
    def of(cls, pair: Comparison, reduce: Reduce = by_band) -> "Moments":
        """Sum a comparison over the groups of pixels that ``reduce`` forms."""
        weight = pair.weight.double()
        truth = pair.truth.double().addcmul(weight, pair.level)
        error = (pair.result - pair.truth).double()
        linear = [reduce(image) for image in (weight, truth, error, error.abs())]
        products = [reduce(a * b) for a, b in ((truth, truth), (error, error), (truth, error))]
        return cls(torch.stack([*linear, *products]))

    @property
    def count(self) -> Tensor:
        return self.sums[0].sum(-1)

    def bias(self) -> Tensor:
        return self.sums[2].sum(-1) / self.count

    def mae(self) -> Tensor:
        return self.sums[3].sum(-1) / self.count

    def rmse(self) -> Tensor:
        return (self.sums[5].sum(-1) / self.count).sqrt()

    def psnr(self, data_range: Tensor) -> Tensor:
        return 20 * _quotient(data_range, self.rmse(), data_range > 0).log10()

    def ergas(self, ratio: float) -> Tensor:
        count, truth, *_, squared_error, _ = self.sums
        return 100 / ratio * _quotient(squared_error * count, truth.square(), truth != 0).nanmean(-1).sqrt()

    def cc(self) -> Tensor:
        result_var, truth_var, covariance = self._covariances()
        return (
            _quotient(covariance, (result_var * truth_var).sqrt(), result_var * truth_var > 0).clamp(-1, 1).nanmean(-1)
        )

    def r2(self) -> Tensor:
        _, truth_var, _ = self._covariances()
        return 1 - _quotient(self.sums[5] / self.sums[0], truth_var, truth_var > 0).nanmean(-1)

    def uiqi(self) -> Tensor:
        result_var, truth_var, covariance = self._covariances()
        truth, result = self.sums[1], self.sums[1] + self.sums[2]
        scale = (result_var + truth_var) * (result.square() + truth.square())
        return _quotient(4 * covariance * result * truth, scale, scale > 0).clamp(-1, 1).nanmean(-1)

    def _covariances(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the result's variance, the truth's variance, and their covariance."""
        _, truth, error, _, squared_truth, squared_error, product = self.sums / self.sums[0]
        truth_var, cross = squared_truth - truth.square(), product - truth * error
        result_var = truth_var + 2 * cross + squared_error - error.square()
        floor = _ROUNDING * (squared_truth + squared_error)
        return result_var * (result_var > floor), truth_var * (truth_var > floor), truth_var + cross


def _quotient(top: Tensor, bottom: Tensor, defined: Tensor) -> Tensor:
    return (top / bottom).masked_fill(~defined, torch.nan)
