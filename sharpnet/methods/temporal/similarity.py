"""How alike two images of a place are expected to be, going by their hour, season and age."""

import math

from sharpnet.utils.times import Acquisition

_YEAR = 365.25
_HOURS, _SEASON_DAYS, _AGE_DAYS = 3.0, 60.0, 1000.0  # The widths over which a pattern fades,
_LEAST_HOUR, _LEAST_SEASON, _LEAST_AGE = 0.03, 0.2, 0.5  # and the shares that remain.
_UNDATED = 0.5
_RECENT_DAYS, _LEAST_RECENCY = 1500.0, 0.15


def similarity(first: Acquisition | None, second: Acquisition | None, reflective: bool = False) -> float:
    """Return how much of one time's pattern, from 0 to 1, is expected to show at the other.

    Args:
        first: When one image was taken, or None if that is not known.
        second: The same for the other.
        reflective: Whether they hold albedo, whose pattern does not change with the hour.

    Examples:
        A year ago at the same hour counts for more than last night.

        >>> noon, night, earlier = map(Acquisition.parse, ["2021-07-01T12:00", "2021-07-01T01:00", "2020-07-01T12:00"])
        >>> round(similarity(noon, night), 2), round(similarity(noon, earlier), 2)
        (0.03, 0.85)
    """
    if first is None or second is None:
        return _UNDATED
    days, hours = first.days_apart(second), 0.0
    if first.has_hour and second.has_hour and not reflective:
        hours = _around(first.clock_hours - second.clock_hours, 24)
    by_hour = _above(_LEAST_HOUR, math.exp(-0.5 * (hours / _HOURS) ** 2))
    by_season = _above(_LEAST_SEASON, math.exp(-0.5 * (_around(days, _YEAR) / _SEASON_DAYS) ** 2))
    return by_hour * by_season * _above(_LEAST_AGE, math.exp(-days / _AGE_DAYS))


def prior_weight(first: Acquisition | None, second: Acquisition | None, reflective: bool = False) -> float:
    """Return a reference's weight before any fit: its `similarity`, and a preference for the last few years.

    An old reference serves well alone, but a recent one beside it also shows what was built and cleared since.
    """
    if first is None or second is None:
        return _UNDATED
    recency = _above(_LEAST_RECENCY, math.exp(-0.5 * (first.days_apart(second) / _RECENT_DAYS) ** 2))
    return recency * similarity(first, second, reflective)


def _around(difference: float, period: float) -> float:
    """Return the shorter way around a cycle."""
    return abs((difference + period / 2) % period - period / 2)


def _above(least: float, share: float) -> float:
    return least + (1 - least) * share
