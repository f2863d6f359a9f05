"""Forward stepwise regression, with the screens that Mokhtari 2011 applies."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

_P_TO_ENTER = 0.01
_EXACT = 1e-10  # What is left of the target's variance below this is rounding.


class Step(NamedTuple):
    """The model once a predictor has entered. ``slopes`` follow ``chosen``, the predictors in their order of entry."""

    chosen: tuple[int, ...]
    slopes: Matrix
    intercept: float
    r2: float
    standard_error: float
    vif: float
    """The largest variance inflation factor among the predictors."""


def mahalanobis_outliers(predictors: Matrix, level: float) -> NDArray[np.bool_]:
    """Flag the samples of (predictor, sample) whose Mahalanobis distance has a probability under ``level``."""
    from scipy.special import chdtri

    centred = predictors - predictors.mean(1, keepdims=True)
    variances, axes = np.linalg.eigh(centred @ centred.T / (centred.shape[1] - 1))
    real = variances > _EXACT * variances.max()
    distances = (np.square(axes[:, real].T @ centred) / variances[real, None]).sum(0)
    return distances > chdtri(max(real.sum(), 1), level)


def forward_steps(predictors: Matrix, target: Matrix, most: int, vif_limit: float) -> list[Step]:
    """Add up to ``most`` rows of (predictor, sample), each time the one that explains most of what is left.

    One that would take any variance inflation factor over ``vif_limit`` is passed over. It ends when the best that
    remains is not significant by the partial F test.
    """
    from scipy.special import fdtrc

    count, values = len(target), np.vstack([predictors, target])
    mean, covariance = values.mean(1), np.cov(values)
    spread = np.sqrt(np.diag(covariance))
    varies = spread > 1e-6 * np.abs(mean)
    if not varies[-1]:
        return []
    correlation = covariance / np.outer(spread, spread).clip(1e-300)

    def fit(chosen: tuple[int, ...]) -> Step | None:
        between, rows = correlation[np.ix_(chosen, chosen)], list(chosen)
        if np.linalg.eigvalsh(between)[0] < _EXACT:
            return None
        inverse = np.linalg.inv(between)
        standardised = inverse @ correlation[rows, -1]
        r2, slopes = min(float(standardised @ correlation[rows, -1]), 1.0), standardised * spread[-1] / spread[rows]
        error = float(spread[-1] * np.sqrt((1 - r2) * (count - 1) / (count - len(rows) - 1)))
        return Step(chosen, slopes, float(mean[-1] - slopes @ mean[rows]), r2, error, float(inverse.diagonal().max()))

    steps: list[Step] = []
    chosen: tuple[int, ...] = ()
    r2 = 0.0
    while len(chosen) < min(most, count - 2) and 1 - r2 > _EXACT:
        trials = (fit((*chosen, row)) for row in np.flatnonzero(varies[:-1]).tolist() if row not in chosen)
        allowed = [trial for trial in trials if trial is not None and trial.vif <= vif_limit + 1e-9]
        if (best := max(allowed, key=lambda trial: trial.r2, default=None)) is None:
            break
        freedom = count - len(best.chosen) - 1
        if fdtrc(1, freedom, max(best.r2 - r2, 0) * freedom / max(1 - best.r2, _EXACT)) > _P_TO_ENTER:
            break
        steps.append(best)
        chosen, r2 = best.chosen, best.r2
    return steps
