"""Filling the gaps of a coarse series, in time and in space, with a variance for each estimate.

A day rests only on itself and on a fixed number of days before and after it. So memory does not grow with the series,
and a day that is added changes only the estimates near it.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from sharpnet.batch.daily.level import Climate, Levels, Vector, estimate_level
from sharpnet.batch.daily.nearby_days import NearbyDays
from sharpnet.ops.filters import filter_separable, gaussian_taps, like
from sharpnet.ops.gaps import fill_from_pyramid
from sharpnet.ops.kriging.variogram import semivariance
from sharpnet.ops.regression import weighted_mean

Image = NDArray[np.float32]

NEIGHBOURS = 16
"""How many days with an image, on each side of a day, its estimate draws on."""

_REFERENCES, _REFERENCE_DAYS = 4, 120  # How many on each side of a day tell its level, and from how far.
_RIDGE, _RIDGE_PIXELS = 0.2, 200.0
_CLOUD_EDGE = 0.5  # Of the usual weather: the error of a level that rests on a few pixels among clouds.
_WEIGHT_AT = {0.8: 1.0, 2.0: 0.1, 5.0: 0.02, 14.0: 0.004}  # Of a clear pixel, by Gaussian widths in coarse pixels.
_WEIGHT_OF_NONE = 2e-4
_FAR_GAIN, _FAR = (
    1.6,
    0.5,
)  # The error variance grows to this gain, at this share of the area's side from a clear pixel.


@dataclass(frozen=True)
class CoarseSeries:
    """One band of a series on one grid."""

    days: Sequence[int]
    """The days that have a clear pixel, in order, as `date.toordinal` counts them."""
    read: Callable[[int], Image]
    """Returns one of those days as (y, x), with NaN under cloud."""
    area: NDArray[np.bool_]
    """(y, x): the pixels that any of them shows."""


class Completion:
    """Estimates any day of a series.

    Args:
        series: The images.
        climate: What is expected of their quantity.
        background: The completion of a source that sees through cloud, on the same grid.
        references: Another sensor's images of the same time of day, on the same grid. Only their means are used.

    Examples:
        A series that warms by 1 K a day, and lacks its fifth day:

        >>> days = [1, 2, 3, 4, 6, 7, 8, 9]
        >>> series = CoarseSeries(days, lambda day: np.float32([[300, 304]]) + day, np.ones((1, 2), bool))
        >>> values, variance = Completion(series, Climate(weather=3))(5)
        >>> values.round(1).tolist()
        [[305.0, 309.0]]
    """

    def __init__(
        self,
        series: CoarseSeries,
        climate: Climate,
        background: "Completion | None" = None,
        references: CoarseSeries | None = None,
    ) -> None:
        self.series, self.climate, self.background = series, climate, background
        self.references = references
        self._area = torch.as_tensor(series.area)[None, None].float()
        self._nearby = lru_cache(1)(self._take_apart)  # The days of one gap have the same neighbours.
        self._background_on = lru_cache(2 * NEIGHBOURS + 2)(self._complete_background)

    def __call__(self, day: int) -> tuple[Image, Image]:
        """Return a day's image (y, x) and its error variance, which is 0 exactly where it was observed.

        Both are NaN outside the series' area.
        """
        own = self._image(day) if day in self.series.days else None
        clear = torch.zeros_like(self._area) if own is None else own.isfinite().float()
        if own is not None and bool((clear == self._area).all()):
            values, variance = own, torch.zeros_like(own)
        else:
            values, variance = self._estimate(day, own, clear)
            values = values if own is None else torch.where(clear > 0, own, values)
            variance = variance.clamp_min((1e-4 * self.climate.weather) ** 2) * (1 - clear)
        values, variance = (each.masked_fill(self._area == 0, torch.nan)[0, 0] for each in (values, variance))
        return values.numpy(), variance.numpy()

    def _image(self, day: int) -> Tensor:
        return torch.tensor(self.series.read(day))[None, None]

    def _take_apart(self, days: tuple[int, ...]) -> NearbyDays:
        images = torch.cat([self._image(day) for day in days])
        return NearbyDays.of(np.array(days, float), images, self._area, self.climate.weather)

    def _estimate(self, day: int, own: Tensor | None, clear: Tensor) -> tuple[Tensor, Tensor]:
        """Estimate all of a day from its neighbours, and from its ``own`` image if it has one."""
        nearby = self._nearby(_around(day, self.series.days, NEIGHBOURS))
        weights, spread = nearby.weights_on(day)
        pattern = nearby.lasting + torch.tensordot(like(weights, clear), nearby.departures, 1)
        if own is not None:
            own = own.nan_to_num(0.0)
            pattern = _fit_to_clear(pattern, nearby, own, clear)
        measured = self._levels(day, nearby, spread, None if own is None else self._level_of(own - pattern, clear))

        other = None
        if self.background is not None:
            other, other_errors = np.array([self._background_on(int(each))[1:] for each in (*measured.days, day)]).T
            measured = measured._replace(errors=measured.errors + other_errors[:-1])
        level = estimate_level(day, measured, self.climate, other)
        values, variance = pattern + level.mean, level.variance
        if self.background is not None:
            values = values + level.slope * self._background_departure(day, nearby.days, weights)
            variance = variance + level.slope**2 * other_errors[-1] * (own is None)
        if own is None:
            return values, variance + nearby.unsure + spread * nearby.variability

        left = (own - values) * clear
        return values + _into_gaps(left, clear), self._gap_variance(left, clear, variance, spread, nearby)

    def _levels(self, day: int, nearby: NearbyDays, spread: float, own: tuple[float, float] | None) -> Levels:
        """Gather the levels that bear on a day: its ``own``, its neighbours', and those of the references near it."""
        rows = [(*each, False) for each in zip(nearby.days, nearby.levels, nearby.shares, strict=True)]
        rows += [] if own is None else [(day, *own, False)]
        if (fine := self.references) is not None:
            near = {day, *_around(day, fine.days, _REFERENCES)}.intersection(fine.days)
            for other in sorted(each for each in near if abs(each - day) <= _REFERENCE_DAYS):
                image = torch.tensor(fine.read(other))[None, None]
                if (clear := image.isfinite() * self._area).any():
                    rows.append((other, *self._level_of(image.nan_to_num(0.0) - nearby.lasting, clear), True))
        days, values, shares, foreign = np.array(rows).T
        errors = spread * (1 - shares) ** 2 + (_CLOUD_EDGE * self.climate.weather) ** 2 * (1 - shares) ** 8
        return Levels(days, values, errors, foreign > 0)

    def _level_of(self, anomaly: Tensor, clear: Tensor) -> tuple[float, float]:
        """Return the mean of an image's clear pixels, and their share of the area."""
        return float(weighted_mean(anomaly.double(), clear)), float(clear.sum() / self._area.sum())

    def _gap_variance(self, left: Tensor, clear: Tensor, of_level: float, spread: float, nearby: NearbyDays) -> Tensor:
        """Return the error variance in a day's gaps. It grows with the distance from the clear pixels.

        Args:
            left: What the estimate from other days leaves on the ``clear`` pixels.
            clear: 1 where the day was observed.
            of_level: The error variance of the day's level.
            spread: That of its pattern, as the other days suggest.
            nearby: Those days.
        """
        measured, pairs = semivariance(left, clear, [(0, 1), (1, 0)])
        noise = float(((measured * pairs).sum() + spread) / (pairs.sum() + 1))
        spread = (spread + float(weighted_mean(left.square(), clear))) / 2
        distance = like(ndimage.distance_transform_edt(clear[0, 0].numpy() == 0), clear)
        far = _FAR_GAIN * (distance / (_FAR * self._area.sum().sqrt())).clamp_max(1) ** 0.7
        return (
            nearby.unsure + noise * nearby.variability + far * (of_level + max(spread - noise, 0) * nearby.variability)
        )

    def _complete_background(self, day: int) -> tuple[Tensor, float, float]:
        """Return the background's pattern (1, 1, y, x) on a day, its level, and that level's error variance."""
        assert self.background is not None
        values, variance = (torch.as_tensor(each)[None, None] for each in self.background(day))
        shown = values.isfinite() * self._area
        level = weighted_mean(values.nan_to_num(0.0), shown)
        error = weighted_mean(variance.nan_to_num(0.0).sqrt(), shown)
        pattern = fill_from_pyramid((values - level).nan_to_num(0.0) * shown, shown > 0)
        return pattern, float(level), float(error) ** 2

    def _background_departure(self, day: int, days: Vector, weights: Vector) -> Tensor:
        """Return how the background's pattern on a day differs from its weighted mean on other ``days``."""
        usual = sum(weight * self._background_on(int(each))[0] for weight, each in zip(weights, days, strict=True))
        return self._background_on(day)[0] - usual


def _around(day: int, days: Sequence[int], count: int) -> tuple[int, ...]:
    """Return up to ``count`` of the sorted ``days`` before a day, and as many after it."""
    first, last = bisect_left(days, day), bisect_right(days, day)
    return *days[max(first - count, 0) : first], *days[last : last + count]


def _fit_to_clear(pattern: Tensor, nearby: NearbyDays, own: Tensor, clear: Tensor) -> Tensor:
    """Adjust a day's expected pattern to its clear pixels, by ridge regression on the neighbours' patterns."""
    terms = torch.cat([pattern, nearby.departures])[:, 0]
    chosen = clear[0, 0] > 0
    features, target = terms[:, chosen].double(), (own - pattern)[0, 0, chosen].double()
    features, target = features - features.mean(1, keepdim=True), target - target.mean()
    penalty = target.square().mean() * (_RIDGE * len(target) + _RIDGE_PIXELS) + 1e-12
    system = features @ features.T + penalty * torch.eye(len(terms), dtype=features.dtype)
    slopes = torch.linalg.solve(system, features @ target)
    return pattern + torch.tensordot(slopes.float(), terms, 1)


def _into_gaps(image: Tensor, clear: Tensor) -> Tensor:
    """Spread an image into its gaps as weighted means, which fade to zero far from the clear pixels.

    Kriging would overshoot, and so carry the cold rim of a cloud deep into the gap.
    """
    both = torch.cat([image * clear, clear], 1)
    sums = torch.zeros_like(both)
    for width, weight in _WEIGHT_AT.items():
        sums += weight * filter_separable(both, gaussian_taps(width))
    return sums[:, :1] / (sums[:, 1:] + _WEIGHT_OF_NONE)
