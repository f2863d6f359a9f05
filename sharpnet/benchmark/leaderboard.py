"""Rank methods by their scores. Intervals resample whole places, as two dates of one are not independent."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from sharpnet.benchmark.results_csv import Row, method_title

Values = NDArray[np.float64]

RESAMPLES = 4000
FEWEST_GROUPS = 3
_MOST_EXACT = 13  # Groups. Up to here the test goes through every pattern of signs.
_PERFECT = 1e-6


@dataclass(frozen=True)
class Standing:
    """One method's line in a leaderboard."""

    method: str
    title: str
    """The method with its preset, for tables and figures."""
    rank: int | None
    """None for a method that lacks some pairs, since its mean is not comparable."""
    pairs: int
    ratio: float
    """The geometric mean of RMSE over bicubic's."""
    interval: tuple[float, float]
    worst: float


class Leaderboard:
    """The methods that have scores among ``rows``, best first. Those that lack some pairs follow the others."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self.rows = [row for row in rows if row["status"] == "ok" and math.isfinite(row["ratio"])]
        by_pair = {(row["scene"], row["factor"]): row for row in self.rows}
        self.pairs, self.groups = list(by_pair), groups_of(list(by_pair.values()))
        self._by_method: dict[str, dict[tuple[str, float], Row]] = {}
        for row in self.rows:
            self._by_method.setdefault(row["method"], {})[row["scene"], row["factor"]] = row
        self._logs = {method: np.log(self.column(method, "ratio").clip(_PERFECT)) for method in self._by_method}
        order = sorted(self._logs, key=lambda name: (np.isnan(self._logs[name]).any(), np.nanmean(self._logs[name])))
        self.standings = [self._standing(method, rank) for rank, method in enumerate(order, 1)]

    def _standing(self, method: str, rank: int) -> Standing:
        logs, pairs = self._logs[method], len(self._by_method[method])
        ratio, worst = math.exp(np.nanmean(logs)), math.exp(np.nanmax(logs))
        low, high = np.exp(interval(logs, self.groups)).tolist()
        place = rank if pairs == len(self.pairs) else None
        return Standing(method, self.title(method), place, pairs, ratio, (low, high), worst)

    def title(self, method: str) -> str:
        """Return a method's name with its preset. One without scores keeps its name."""
        return method_title(next(iter(self._by_method[method].values()))) if method in self._by_method else method

    @property
    def unit(self) -> str:
        """The unit of the errors, or an empty string if they have none."""
        return ", ".join(sorted({row.get("unit", "") for row in self.rows} - {"", "1"}))

    def column(self, method: str, name: str) -> Values:
        """Return a method's value of one metric for each pair, with NaN where there is none."""
        found = self._by_method.get(method, {})
        return np.array([found.get(pair, {}).get(name, math.nan) for pair in self.pairs], float)

    def lowest(self) -> Values:
        """Return the best ratio of any method, for each pair."""
        return np.nanmin([self.column(method, "ratio") for method in self._by_method], 0)

    def summary(self, method: str, name: str) -> float:
        """Reduce a metric over the pairs: the median time, the most memory, the least cover, or else the mean."""
        reduce = {"seconds": np.nanmedian, "peak_mb": np.nanmax, "filled": np.nanmin}.get(name, np.nanmean)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return float(reduce(self.column(method, name)))  # type: ignore[operator]

    def compare(self, method: str, other: str) -> tuple[float, float]:
        """Return the geometric mean of one method's RMSE over another's on their shared pairs, and its p-value."""
        gaps = self._logs[method] - self._logs[other]
        if np.isnan(gaps).all():
            return math.nan, math.nan
        return math.exp(np.nanmean(gaps)), paired_test(gaps, self.groups)


def by_factor(rows: Sequence[Row]) -> dict[float, Leaderboard]:
    """Return a leaderboard for each factor that has any score."""
    factors = sorted({row["factor"] for row in rows})
    leaderboards = {factor: Leaderboard(row for row in rows if row["factor"] == factor) for factor in factors}
    return {factor: leaderboard for factor, leaderboard in leaderboards.items() if leaderboard.standings}


def groups_of(rows: Sequence[Row]) -> NDArray[np.str_]:
    """Return the group of each row, which counts as one observation: its place, or its week if all have one place.

    >>> groups_of([{"place": "alps", "week": "2020-W01"}, {"place": "alps", "week": "2020-W07"}]).tolist()
    ['2020-W01', '2020-W07']
    """
    one_place = len({row["place"] for row in rows}) == 1 and all(row.get("week") for row in rows)
    return np.array([row["week" if one_place else "place"] for row in rows])


def interval(values: Values, groups: NDArray[np.str_]) -> tuple[float, float]:
    """Return the 95% percentile bootstrap interval of the mean, drawing whole groups."""
    sums, counts = _by_group(values, groups)
    if len(sums) < FEWEST_GROUPS:
        return math.nan, math.nan
    draws = np.random.default_rng(0).integers(len(sums), size=(RESAMPLES, len(sums)))
    low, high = np.quantile(sums[draws].sum(1) / counts[draws].sum(1), [0.025, 0.975])
    return float(low), float(high)


def student_interval(values: Values, groups: NDArray[np.str_]) -> tuple[float, float]:
    """Return Student's 95% interval of the mean, with errors clustered by group. It stays honest with few groups."""
    sums, counts = _by_group(values, groups)
    if (number := len(sums)) < FEWEST_GROUPS:
        return math.nan, math.nan
    mean = sums.sum() / counts.sum()
    error = math.sqrt(np.square(sums - mean * counts).sum() * number / (number - 1)) / counts.sum()
    reach = stdtrit(number - 1, 0.975) * error
    return float(mean - reach), float(mean + reach)


def paired_test(gaps: Values, groups: NDArray[np.str_]) -> float:
    """Return the two-sided p-value for a mean gap of zero, by flipping the signs of whole groups."""
    sums, _ = _by_group(gaps, groups)
    if len(sums) < FEWEST_GROUPS:
        return math.nan
    if len(sums) <= _MOST_EXACT:
        flips = np.arange(1 << len(sums))[:, None] >> np.arange(len(sums)) & 1
    else:
        flips = np.random.default_rng(0).integers(2, size=(RESAMPLES, len(sums)))
        flips[0] = 0  # What was observed is one of the patterns.
    return float(np.mean(np.abs((1 - 2 * flips) @ sums) >= abs(sums.sum()) - 1e-12))


def _by_group(values: Values, groups: NDArray[np.str_]) -> tuple[Values, NDArray[np.intp]]:
    known = ~np.isnan(values)
    index = np.unique(groups[known], return_inverse=True)[1]
    return np.bincount(index, values[known]).astype(float), np.bincount(index)
