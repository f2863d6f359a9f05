"""The regression of surface temperature on microwave channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.float64]

_PENALTIES = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1)
_FOLDS = 5
_MOST_SAMPLES = 100_000
_ROUNDS = 5
_HUBER = 2.0
_WORTH_CURVING = 0.97
_SLACK = 30.0  # Kelvin by which a channel may pass the range that the fit saw.


@dataclass(frozen=True)
class Calibration:
    """A regression of surface temperature on microwave channels.

    It may also take each channel's squared difference from the ``main`` one, which follows the temperature best. The
    differences stand for emissivity and water vapour.
    """

    coefficients: Numbers
    """The intercept, a slope for each channel, and if ``curved`` one for each other channel's squared difference."""
    main: int
    curved: bool
    span: Numbers
    """(2, channel): the range of the samples."""
    samples: int
    rmse: float
    """The error in kelvin on held-out strips of the scene."""
    explained: float

    @classmethod
    def fit(cls, channels: Numbers, target: Numbers) -> "Calibration":
        """Fit to (sample, channel) values. They are in raster order, so each fold is a strip of the scene."""
        count, span = len(target), np.array([channels.min(0), channels.max(0)])
        step = -(-count // _MOST_SAMPLES)
        channels, target = channels[::step], target[::step]
        centred = channels - channels.mean(0)
        main = int(np.argmax(np.abs(centred.T @ (target - target.mean())) / (centred.std(0) + 1e-9)))
        trials = []
        for curved in (False, True) if channels.shape[1] > 1 and count >= 20 * channels.shape[1] else (False,):
            terms = _terms(channels, main, curved)
            for penalty in _PENALTIES:
                errors = _held_out(terms, target, penalty)
                cost = np.abs(errors).mean() / (_WORTH_CURVING if curved else 1)
                trials.append((cost, curved, penalty, float(np.sqrt(np.mean(errors**2)))))
        _, curved, penalty, rmse = min(trials)
        coefficients = _robust_ridge(_terms(channels, main, curved), target, penalty)
        return cls(coefficients, main, curved, span, count, rmse, max(1 - rmse**2 / (float(target.var()) + 1e-12), 0))

    def __call__(self, channels: NDArray[np.float32]) -> NDArray[np.float32]:
        """Predict kelvin from (channel, y, x), with NaN where a channel is missing or far outside the fit's range."""
        pixels = np.moveaxis(channels, 0, -1).astype(float)
        familiar = ((self.span[0] - _SLACK <= pixels) & (pixels <= self.span[1] + _SLACK)).all(-1)
        values = _terms(pixels, self.main, self.curved) @ self.coefficients[1:] + self.coefficients[0]
        return np.where(familiar, values, np.nan).astype(np.float32)

    def describe(self, names: Sequence[str]) -> dict[str, Any]:
        squares = [f"({name} - {names[self.main]})^2" for at, name in enumerate(names) if at != self.main]
        intercept, *slopes = self.coefficients.tolist()
        return {
            "cells": self.samples,
            "rmse": self.rmse,
            "explained": self.explained,
            "intercept": intercept,
            "slopes": dict(zip([*names, *squares * self.curved], slopes, strict=True)),
        }


def _terms(channels: Numbers, main: int, curved: bool) -> Numbers:
    if not curved:
        return channels
    return np.concatenate([channels, (np.delete(channels, main, -1) - channels[..., main, None]) ** 2], -1)


def _held_out(terms: Numbers, target: Numbers, penalty: float) -> Numbers:
    errors = []
    for fold in np.array_split(np.arange(len(target)), _FOLDS):
        found = _robust_ridge(np.delete(terms, fold, 0), np.delete(target, fold), penalty)
        errors.append(terms[fold] @ found[1:] + found[0] - target[fold])
    return np.concatenate(errors)


def _robust_ridge(terms: Numbers, target: Numbers, penalty: float) -> Numbers:
    """Return the intercept and slopes. Huber's weights limit the pull of missed cloud and radio interference."""
    weight, scale = np.ones(len(target)), terms.std(0) + 1e-9
    for _ in range(_ROUNDS):
        centre, level = np.average(terms, 0, weight), np.average(target, 0, weight)
        standard = (terms - centre) / scale
        weighted = standard.T * (weight / weight.sum())
        slopes = np.linalg.solve(weighted @ standard + penalty * np.eye(len(scale)), weighted @ (target - level))
        misfit = np.abs(target - level - standard @ slopes)
        limit = _HUBER * 1.4826 * np.median(misfit) + 1e-9
        weight = limit / np.maximum(misfit, limit)
    return np.r_[level - centre @ (slopes / scale), slopes / scale]
