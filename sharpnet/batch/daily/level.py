"""An area's mean on a day, from its means on other days: a Gaussian process of annual cycle, trend and weather.

How large the weather is, and how long it lasts, is not known beforehand. So the estimate averages over a table of
such settings, each by its posterior probability. With two or three days the prior decides, and the error stays wide.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sharpnet.io.decode.units import Quantity

Vector = NDArray[np.float64]

_YEAR = 365.25
_WARMEST = 196  # Mid-July, in days after the new year of the year 1, from which days are counted.
_KELVIN_PER_DEGREE = 0.25  # The usual amplitude of the annual cycle, for each degree of latitude.
_USUAL_WEATHER = {"temperature": 3.0, "albedo": 0.015}
_RELATIVE_WEATHER = 0.1  # For any other quantity, as a share of its mean.
# Standard deviations in units of the usual weather.
_MEAN, _ANNUAL, _HALF_YEARLY = 30.0, 2.0, 0.4
_BACKGROUND_SLOPE, _BACKGROUND_SLOPE_ERROR = 0.8, 0.4

# The settings, each with its prior weight.
_SIZES = {size: 1 / (1 + math.log2(size) ** 2) ** 2.5 for size in 2 ** np.arange(-7, 2.1, 0.5)}
_LASTING_DAYS = {1.5: 0.35, 4.0: 0.45, 10.0: 0.2}
_DAILY_SHARES = {
    0.1: 0.45,
    0.4: 0.35,
    0.85: 0.2,
}  # Of the weather's variance: what does not carry over to the next day.
_TRENDS = {0.0: 0.9, 0.2: 0.1}  # Per day.
_OTHER_SENSOR = {(0.7, 0.2): 0.6, (1.5, 0.6): 0.3, (6.0, 3.0): 0.1}  # Its bias and its noise.


class Levels(NamedTuple):
    """An area's measured means. Each field is (n,)."""

    days: Vector
    values: Vector
    errors: Vector
    """Their error variances."""
    foreign: NDArray[np.bool_]
    """True where another sensor measured it, whose bias is not known."""


class Estimate(NamedTuple):
    """An estimate of a day's level."""

    mean: float
    variance: float
    slope: float = 0.0
    """How far the level moves for each unit by which the background does."""


@dataclass(frozen=True)
class Climate:
    """What is expected of a quantity before any image is seen."""

    weather: float
    """The usual standard deviation of an area's mean around its annual cycle."""
    amplitude: float = 0.0
    """That of the annual cycle. It is negative where July is the coldest month."""

    @classmethod
    def of(cls, quantity: Quantity, latitude: float, typical: float) -> "Climate":
        """Return the climate of a quantity whose values are about ``typical``."""
        weather = _USUAL_WEATHER.get(quantity, _RELATIVE_WEATHER * abs(typical) or 1.0)
        return cls(weather, _KELVIN_PER_DEGREE * latitude if quantity == "temperature" else 0.0)


def estimate_level(day: int, measured: Levels, climate: Climate, background: Vector | None = None) -> Estimate:
    """Estimate the level on ``day``.

    Args:
        day: The day, as `date.toordinal` counts it.
        measured: The levels of n days, which may include ``day``.
        climate: What is expected.
        background: (n + 1,), another source's levels on those days and, last, on ``day``.
    """
    days, levels, errors, foreign = measured
    times, count = np.append(days, day).astype(float), len(days)
    phase = 2 * np.pi * (times[:, None] - times) / _YEAR
    fixed = _MEAN**2 + _ANNUAL**2 * np.cos(phase) + _HALF_YEARLY**2 * np.cos(2 * phase)
    expected = climate.amplitude / climate.weather * np.cos(2 * np.pi * (times - _WARMEST) / _YEAR)
    other = np.zeros_like(times)
    if background is not None:
        other = (background - background.mean()) / climate.weather
        expected = expected + _BACKGROUND_SLOPE * (other - expected)
        fixed = fixed + _BACKGROUND_SLOPE_ERROR**2 * np.outer(other, other)
    expected += np.mean(levels / climate.weather - expected[:count])
    left = levels / climate.weather - expected[:count]

    prior, varying = _settings(times - times.mean())
    if foreign.any():
        own = np.append(foreign, False)
        sensor = np.array([bias**2 * np.outer(own, own) + noise**2 * np.diag(own) for bias, noise in _OTHER_SENSOR])
        prior = np.outer(prior, list(_OTHER_SENSOR.values())).ravel()
        varying = (varying[:, None] + sensor).reshape(len(prior), *fixed.shape)
    covariance = fixed + varying
    among, across = covariance[:, :count, :count], covariance[:, :count, count]
    among = among + np.diag(errors / climate.weather**2 + 1e-8)
    solved = np.linalg.solve(among, np.stack([np.broadcast_to(left, across.shape), across], 2))
    on_left, on_across = solved[..., 0], solved[..., 1]
    evidence = np.log(prior) - 0.5 * (on_left @ left + np.linalg.slogdet(among)[1])
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()

    means, variances = on_across @ left, covariance[:, count, count] - (on_across * across).sum(1)
    mean = weights @ means
    variance = weights @ (variances.clip(0) + (means - mean) ** 2)
    slope = _BACKGROUND_SLOPE + _BACKGROUND_SLOPE_ERROR**2 * weights @ on_left @ other[:count]
    slope = 0.0 if background is None else float(slope)
    return Estimate(float(expected[count] + mean) * climate.weather, float(variance) * climate.weather**2, slope)


def _settings(times: Vector) -> tuple[Vector, Vector]:
    """Return each setting's prior weight, and its covariance of weather and trend, as (setting, time, time)."""
    lags = np.abs(times[:, None] - times)
    shapes = np.array(
        [
            daily * (lags == 0) + (1 - daily) * np.exp(-lags / lasting)
            for lasting, daily in itertools.product(_LASTING_DAYS, _DAILY_SHARES)
        ]
    )
    weather = np.multiply.outer(np.square(list(_SIZES)), shapes)
    trends = np.multiply.outer(np.square(list(_TRENDS)), np.outer(times, times))
    weights = itertools.product(*(each.values() for each in (_SIZES, _LASTING_DAYS, _DAILY_SHARES, _TRENDS)))
    return np.prod(list(weights), 1), (weather[:, :, None] + trends).reshape(-1, *lags.shape)
