"""Coarse images of nearby days, taken apart into a level for each day, a lasting pattern and each day's departure."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.batch.daily.level import Vector
from sharpnet.ops.filters import gaussian_blur
from sharpnet.ops.gaps import fade_into_gaps, fill_from_pyramid
from sharpnet.ops.regression import weighted_mean

_TIE = 0.01  # In days. It ties together the levels of days that share no clear pixel.
_FADE_WIDTHS = (8.0, 3.0, 1.0)  # In coarse pixels, as is the next.
_VARIABILITY_WIDTH = 2.0
_LASTING_DAYS = (3.0, 60.0)  # Departures hold for a spell of weather, or for a part of the season.
_PRIOR_SILLS = (0.15, 0.05, 0.3)  # Of the pattern's variance: for one day, and for each of those spans.
_PRIOR_PAIRS = 0.05
_LEAST_SPREAD = 0.1  # Of the usual weather: the least pattern that the prior expects.
_MOST_COMPARED = 1 << 14  # Pixels from which the departures' variogram is measured.
_NEAR_DAYS = 10.0  # Pairs of days count less the further apart they are beyond this.


@dataclass(frozen=True)
class NearbyDays:
    """One band of n days on one grid. Each image is its level plus ``lasting`` plus its departure."""

    days: Vector
    levels: Vector
    """Each day's mean over the whole area, clouded parts included."""
    shares: Vector
    """The share of the area that is clear on each day."""
    lasting: Tensor
    """(1, 1, y, x), with a mean of zero and no gaps."""
    departures: Tensor
    """(n, 1, y, x). They fade to zero under cloud."""
    sills: Vector
    """The departures' variance: what holds for one day, and for each of the longer spans."""
    variability: Tensor
    """(1, 1, y, x): each pixel's variance of departures, over the mean one."""
    unsure: Tensor
    """(1, 1, y, x): the error variance that ``lasting`` has where few of the days are clear."""

    @classmethod
    def of(cls, days: Vector, images: Tensor, area: Tensor, weather: float) -> "NearbyDays":
        """Take images apart.

        Args:
            days: (n,), their days.
            images: (n, 1, y, x), with NaN under cloud. Each has a clear pixel.
            area: (1, 1, y, x), 1 on the pixels that any day of the series shows.
            weather: See `Climate`.
        """
        clear = images.isfinite().to(images.dtype)
        centre = images.nanmean((1, 2, 3), keepdim=True)
        values, count = (images - centre).nan_to_num(0.0), clear.sum(0, keepdim=True)
        offsets = _offsets(values.flatten(1), clear.flatten(1))[:, None, None, None]
        values = (values - offsets) * clear
        lasting = values.sum(0, keepdim=True) / count.clamp_min(1)
        departures = (values - lasting) * clear
        lasting = fill_from_pyramid(lasting, count > 0)
        mean = weighted_mean(lasting, area)
        lasting = lasting - mean
        contrast = max(float(weighted_mean(lasting.square(), area)), (_LEAST_SPREAD * weather) ** 2)
        sills = _fit_sills(days, departures.flatten(1), clear.flatten(1), contrast)

        squares, freedom = departures.square().sum(0, keepdim=True), (count - 1).clamp_min(0)
        overall = (squares.sum() / freedom.sum().clamp_min(1)).clamp_min(1e-6 * weather**2)
        squares, freedom = (gaussian_blur(each, _VARIABILITY_WIDTH) for each in (squares / overall, freedom))
        unsure = float(sills.sum()) * (1 / count.clamp_min(1) - 1 / count.max()) + contrast * (count == 0)
        return cls(
            days,
            (centre + offsets + mean).flatten().double().numpy(),
            (clear.sum((1, 2, 3)) / area.sum()).double().numpy(),
            lasting,
            torch.lerp(fade_into_gaps(departures, clear, _FADE_WIDTHS), departures, clear),
            sills,
            (squares + 5) / (freedom + 5),
            unsure,
        )

    def weights_on(self, day: int) -> tuple[Vector, float]:
        """Krige a day's departure in time. Return the weights (n,) on the others', and the mean error variance."""
        times = np.append(self.days, day)
        covariance = _correlations(np.abs(times[:, None] - times)) @ self.sills
        total, count = self.sills.sum(), len(self.days)
        system = np.ones((count + 1, count + 1))
        system[:count, :count] = covariance[:count, :count] + np.diag(total * (1 / self.shares - 1 + 1e-6))
        system[count, count] = 0
        across = np.append(covariance[count, :count], 1)
        weights = np.linalg.solve(system, across)
        return weights[:count], float(np.clip(total - weights @ across, 0, 2 * total))


def _offsets(values: Tensor, clear: Tensor) -> Tensor:
    """Fit ``values`` (day, pixel) as a number for each day plus one for each pixel. Return those of the days."""
    shares = clear / (clear.sum(0) + _TIE)
    system = torch.diag(clear.sum(1).double()) - (shares @ clear.T).double()
    target = values.sum(1).double() - (shares @ values.sum(0)).double()
    return torch.linalg.solve(system, target).to(values.dtype)


def _correlations(lags: NDArray[np.floating]) -> NDArray[np.float64]:
    """Return the correlation of each part of the departures at ``lags`` in days, along a new last axis."""
    return np.stack([lags == 0, *(np.exp(-lags / days) for days in _LASTING_DAYS)], -1)


def _fit_sills(days: Vector, departures: Tensor, clear: Tensor, contrast: float) -> Vector:
    """Fit the variogram in time of ``departures`` (day, pixel). With few days it stays near a share of ``contrast``."""
    from scipy.optimize import nnls

    shown = clear.any(0).nonzero()[:, 0]
    shown = shown[:: -(-len(shown) // _MOST_COMPARED)]
    values, known = departures[:, shown].double().numpy(), clear[:, shown].double().numpy()
    shared, squares = known @ known.T, values**2 @ known.T
    measured = (squares + squares.T - 2 * values @ values.T) / (2 * shared.clip(1))
    pairs = np.triu_indices(len(days), 1)
    lags = np.abs(days[:, None] - days)[pairs]
    weights = np.sqrt(np.append(shared[pairs] / len(shown) / (1 + (lags / _NEAR_DAYS) ** 2), [_PRIOR_PAIRS] * 3))
    shapes = np.vstack([1 - _correlations(lags), np.eye(3)])
    target = np.append(measured[pairs], contrast * np.array(_PRIOR_SILLS))
    return nnls(shapes * weights[:, None], target * weights)[0] + 1e-6 * contrast
