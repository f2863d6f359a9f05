"""Fitting a day's coarse image with a stack of references and the guides."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.methods.temporal.stack import StackMeans
from sharpnet.ops.analogues import leading_modes
from sharpnet.ops.filters import GaussianWindow, masked_mean
from sharpnet.ops.regression import combine, local_moments, solve_local, weighted_mean

MOST_USED = 24
"""How many references shape one result. The weights fade to zero towards the last, so that none enters with a jump."""

DETAIL = 0.6
"""The width in coarse pixels of the local mean that is taken off before the fit, for a clean sensor."""

_CORRELATIONS = (0.05, 0.99)
_COMMON_WEIGHT = 0.05  # Of the common pattern, which stands in where the trusted references have gaps.
_DEPARTURE_RIDGE, _DEPARTURE_RIDGE_PER_SAMPLE = 0.3, 3.0
_GUIDE_RIDGE = 0.05
_CHANCE = 3.0  # A slope is halved where its squared correlation is this over the number of coarse pixels.
_MISFIT_WIDTH, _LEAST_MISFIT = 0.7, 0.15
_WINDOW, _MODES = 1.8, 8
_GAIN_RIDGE, _MODE_RIDGE = 1.3, 0.8


@dataclass(frozen=True)
class CoarseDetail:
    """A coarse image, and the filter that gives the detail which a fit compares."""

    image: Tensor
    """(1, 1, y, x), less its mean."""
    weight: Tensor
    """1 on the coarse pixels to learn from, and 0 on the rest."""
    metric: NDArray[np.float64]
    width: float = DETAIL

    def of(self, layers: Tensor) -> Tensor:
        """Return coarse layers less their local means, and zero where they have no weight."""
        return (layers - GaussianWindow(self.width, self.metric).mean(layers, self.weight)) * self.weight

    def power(self, detail: Tensor) -> Tensor:
        """Return the mean square (1, channel, 1, 1) of some detail. It is never zero."""
        return weighted_mean(detail.square(), self.weight) + 1e-20


@dataclass(frozen=True)
class Weights:
    """The factors with which the references and the guides add up to a day's pattern."""

    maps: Tensor
    """(1, 1 + n, y, x): the factors on the common pattern and on each departure."""
    guide_slopes: Tensor
    """(1, k, 1, 1)"""
    guide_gain: Tensor
    """(1, 1, y, x): the local factor on all those slopes."""
    left: Tensor
    """(1, 1, y, x): the coarse detail that the fit leaves."""
    unexplained: float
    """The share of the coarse detail that the global slopes leave."""


def trust(day: CoarseDetail, means: StackMeans, prior: Tensor) -> Tensor:
    """Return each reference's share (1, n, 1, 1): its prior weight times its signal-to-noise ratio on this day."""
    target, own, weight = day.of(day.image), day.of(means.common + means.departures), day.weight * means.cover
    shared, ours, theirs = (weighted_mean(product, weight) for product in (own * target, target**2, own**2))
    cells = weight.sum((2, 3), keepdim=True)
    correlation = shared / (ours * theirs + 1e-30).sqrt() * cells / (cells + _CHANCE)
    squared = correlation.clamp(*_CORRELATIONS).square()
    shares = prior * squared / (1 - squared)
    if shares.shape[1] > MOST_USED:  # The factor keeps a tie from leaving none.
        shares = (shares - 0.999 * shares.flatten().sort().values[-MOST_USED - 1]).clamp_min(0)
        shares = shares * (shares.argsort(1, descending=True).argsort(1) < MOST_USED)
    return (shares / shares.sum().clamp_min(1e-30)).detach()


def mean_factors(means: StackMeans, shares: Tensor, metric: NDArray[np.float64]) -> Tensor:
    """Return the factors (1, n, y, x) on the departures that give the weighted mean of the clear references."""
    clear = masked_mean(GaussianWindow(0.5, metric), combine(shares, means.cover), None)
    return shares * (1 + _COMMON_WEIGHT) / (clear + _COMMON_WEIGHT)


def fit_weights(
    day: CoarseDetail, means: StackMeans, shares: Tensor, guides: Tensor | None = None, stiffness: float = 1.0
) -> Weights:
    """Fit the references' weighted mean, each one's departure from it, and the guides to a day's coarse detail.

    A ridge regression gives global slopes. The whole fit's gain and the departures' leading modes then vary locally.

    Args:
        day: The coarse image.
        means: The n references' coarse means.
        shares: (1, n, 1, 1), from `trust`.
        guides: (1, k, y, x), the guides' coarse means.
        stiffness: A factor on the penalties of the local terms.
    """
    count, factors = shares.shape[1], mean_factors(means, shares, day.metric)
    offset = combine(factors, means.departures)
    # Scaled by its share, a departure enters the fit gradually as its reference gains trust.
    scale = (shares * shares.square().sum().clamp_min(1e-12).reciprocal()).clamp_max(1) ** 0.25
    layers = [means.common + offset, (means.departures - offset * means.cover) * scale]
    features, target = day.of(torch.cat(layers if guides is None else [*layers, guides], 1)), day.of(day.image)

    weight = day.weight
    for _ in range(2):  # Where the first round leaves much, the coarse pixels say less about the slopes.
        slopes = _global_slopes(features, target, weight, count)
        left = target - (fitted := combine(slopes, features))
        misfit = GaussianWindow(_MISFIT_WIDTH, day.metric).mean(left.square() / day.power(left), day.weight)
        weight = day.weight / (misfit.detach() + _LEAST_MISFIT)
        weight = weight / weighted_mean(weight, day.weight).clamp_min(1e-6)
    unexplained = (day.power(left) / day.power(target)).clamp(1e-3, 1).detach()

    terms, penalties = fitted, _GAIN_RIDGE * day.power(fitted)
    if modes := min(_MODES, count - 1):
        vectors, patterns = leading_modes(features[:, 1 : 1 + count], modes)
        terms = torch.cat([terms, patterns], 1)
        penalties = torch.cat([penalties, _MODE_RIDGE * day.power(features[:, :1]).expand(-1, modes, -1, -1)], 1)
    penalties = penalties * (2 * math.pi * _WINDOW**2 * stiffness) * unexplained
    local = _solve_scaled(terms, left, weight, GaussianWindow(_WINDOW, day.metric), penalties)

    gain = 1 + local[:, :1]
    on_mean, on_departures = gain * slopes[:, :1], gain * slopes[:, 1 : 1 + count]
    if modes:
        on_departures = on_departures + torch.einsum("bnk,bkyx->bnyx", vectors, local[:, 1:])
    on_departures = on_departures * scale
    on_departures = on_departures + factors * (on_mean - combine(on_departures, means.cover))
    maps = torch.cat([on_mean, on_departures], 1)
    return Weights(maps, slopes[:, 1 + count :], gain, (left - combine(local, terms)) * day.weight, float(unexplained))


def _global_slopes(features: Tensor, target: Tensor, weight: Tensor, count: int) -> Tensor:
    """Solve for the slopes (1, k, 1, 1) of the mean, ``count`` departures and the guides, each with its own penalty."""
    values, cells = torch.cat([features, target], 1)[0].flatten(1), weight.sum().double().clamp_min(1)
    products = ((values * weight.flatten()) @ values.T).double() / cells
    power = products.diagonal() + 1e-20
    explained = (products[0, -1].square() / (power[0] * power[-1])).clamp(1e-3, 0.999)
    on_mean = power[:1] * _CHANCE / cells * (1 - explained) / explained
    on_departures = power[0] * (1 - explained) * (_DEPARTURE_RIDGE + _DEPARTURE_RIDGE_PER_SAMPLE * count / cells)
    on_guides = power[1 + count : -1] * (_GUIDE_RIDGE + (len(power) - count - 2) / cells)
    penalty = torch.cat([on_mean, on_departures.expand(count), on_guides]) + 1e-12
    slopes = torch.linalg.solve_ex(products[:-1, :-1] + torch.diag(penalty), products[:-1, -1])[0]
    return slopes.to(target.dtype)[None, :, None, None]


def _solve_scaled(terms: Tensor, target: Tensor, weight: Tensor, window: GaussianWindow, penalties: Tensor) -> Tensor:
    """Solve a local ridge regression in units of its penalties, so that albedo is as well conditioned as kelvin."""
    scale = (penalties + 1e-12).rsqrt().detach()
    return solve_local(local_moments(terms * scale, target, weight, window), 1.0) * scale
