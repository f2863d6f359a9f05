"""Paired differences between a method and a baseline, on the cases that both have scored."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sharpnet.benchmark.leaderboard import groups_of, paired_test, student_interval
from sharpnet.benchmark.results_csv import Row

_PERFECT = 1e-12

Estimate = tuple[float, float, float]
"""A mean, and the ends of its 95% interval. They are NaN where there are too few cases."""

_UNKNOWN = (math.nan,) * 3


@dataclass(frozen=True)
class PairedDifference:
    """How a method's RMSE differs from a baseline's. Below zero the method is better."""

    difference: Estimate
    """The mean of its RMSE less the baseline's, in the images' unit."""
    change: Estimate
    """The geometric mean of its RMSE over the baseline's, less 1."""
    p: float
    """The two-sided p-value for no change."""
    wins: int
    """The scenes on which its RMSE is lower."""
    scenes: int
    """The scenes that both have scored."""

    def columns(self) -> Row:
        """Return the figures under the names that CSV files give them."""
        row: Row = {}
        for name, estimate in {"rmse_difference": self.difference, "rmse_change": self.change}.items():
            row |= zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True)
        return row | {"p": self.p, "wins": self.wins, "paired_scenes": self.scenes}


def paired_difference(rows: Iterable[Row], baseline: Iterable[Row]) -> PairedDifference:
    """Compare a method with a baseline, case by case. Intervals and the test count each place once, or else each week.

    Args:
        rows: The method's rows of results.csv, at one factor.
        baseline: The baseline's. Rows are matched by their scene, and by their seed if they have one.

    Returns:
        The differences over the cases that both have scored.

    Examples:
        >>> def rows(*errors):
        ...     return [{"scene": n, "place": n, "status": "ok", "rmse": e} for n, e in zip("abc", errors)]
        >>> found = paired_difference(rows(1, 2, 3), baseline=rows(2, 4, 6))
        >>> found.difference[0], round(found.change[0], 3), found.wins
        (-2.0, -0.5, 3)
    """
    ours, theirs = (
        {(row["scene"], row.get("seed")): row for row in side if row["status"] == "ok" and math.isfinite(row["rmse"])}
        for side in (rows, baseline)
    )
    if not (shared := [case for case in ours if case in theirs]):
        return PairedDifference(_UNKNOWN, _UNKNOWN, math.nan, 0, 0)
    own, other = (np.array([side[case]["rmse"] for case in shared], float) for side in (ours, theirs))
    groups = groups_of([ours[case] for case in shared])
    gaps, logs = own - other, np.log(own.clip(_PERFECT) / other.clip(_PERFECT))
    change, low, high = np.expm1([logs.mean(), *student_interval(logs, groups)]).tolist()
    by_scene = np.bincount(np.unique([scene for scene, _ in shared], return_inverse=True)[1], gaps)
    difference = float(gaps.mean()), *student_interval(gaps, groups)
    return PairedDifference(
        difference, (change, low, high), paired_test(logs, groups), int((by_scene < 0).sum()), len(by_scene)
    )
