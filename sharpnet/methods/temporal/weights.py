"""Fitting a day's coarse image with a stack of references and the guides."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.methods.sensor.scene_sample import to_numpy
from sharpnet.methods.temporal.stack import StackMeans
from sharpnet.ops.filters import GaussianWindow, Widths, like, masked_mean
from sharpnet.ops.regression import combine, weighted_mean
from sharpnet.ops.varying_slopes import SlopePrior, varying_slopes

MOST_USED = 24
"""How many references shape one result. The weights fade to zero towards the last, so that none enters with a jump."""

DETAIL = 0.6
"""The width in coarse pixels of the local mean that is taken off before the fit, for a clean sensor."""

_CORRELATIONS = (0.05, 0.99)
_COMMON_WEIGHT = 0.05  # Of the common pattern, which stands in where the trusted references have gaps.
_DEPARTURE_RIDGE, _DEPARTURE_RIDGE_PER_SAMPLE = 0.3, 3.0
_GUIDE_RIDGE = 0.05
_CHANCE = 3.0  # A slope is halved where its squared correlation is this over the number of coarse pixels.
_MISFIT_WIDTH, _LEAST_MISFIT, _LEAST_NOISE = 1.1, 0.15, 0.1
_SHARE_POWER = 0.3
_FAINT = 1e-4  # A trait with less detail than this share of the mean's fades out of the fit.
_TRAIT_CELLS = 60  # With this few coarse pixels, the traits' penalty is doubled.
# The slopes vary over a near and a far width, in coarse pixels. Their variances are those of the detail that each term
# then adds, over that of the misfit. The tuples follow the layers of `Traits`.
_NEAR, _FAR = 1.2, 6.0
_GAIN_VARIANCE, _DEPARTURE_VARIANCE = 0.06, 0.45
_TRAIT_NEAR = (0.005, 0.005, 0.005, 0.03, 0.05, 0.03)
_TRAIT_FAR = (0.055, 0.055, 0.055, 0.015, 0.01, 0.04)
_TRAIT_FADE = (0.75, 0.75, 0.75, 0.0, 0.0, 0.0)  # Many references hold a tone curve among their departures already.
_TRAIT_RIDGE = (1.8, 1.8, 1.8, 80.0, 40.0, 0.5)
_NOISE_POWER, _SLOPE_POWER = 0.8, 0.3  # Where the misfit is high, so are the noise and the slopes' spread.
_CARRIED = 0.7  # The share of a local slope between coarse pixels that holds within them.


@dataclass(frozen=True)
class CoarseDetail:
    """A coarse image, and the filter that gives the detail which a fit compares."""

    image: Tensor
    """(batch, 1, y, x), less its mean."""
    weight: Tensor
    """1 on the coarse pixels to learn from, and 0 on the rest."""
    metric: NDArray[np.float64]
    width: Widths = DETAIL

    def of(self, layers: Tensor) -> Tensor:
        """Return coarse layers less their local means, and zero where they have no weight."""
        return (layers - GaussianWindow(self.width, self.metric).mean(layers, self.weight)) * self.weight

    def power(self, detail: Tensor) -> Tensor:
        """Return the mean square (batch, channel, 1, 1) of some detail. It is never zero."""
        return weighted_mean(detail.square(), self.weight) + 1e-20


@dataclass(frozen=True)
class Weights:
    """The factors with which the references and the guides add up to a day's pattern."""

    maps: Tensor
    """(batch, 1 + n, y, x): the factors on the common pattern and on each departure."""
    trait_slopes: Tensor
    """(batch, t, y, x)"""
    guide_slopes: Tensor
    """(batch, k, 1, 1)"""
    guide_gain: Tensor
    """(batch, 1, y, x): the local factor on all those slopes."""
    misfit: Tensor
    """(batch, 1, y, x): the coarse detail that the global slopes leave."""
    unexplained: NDArray[np.float64]
    """(batch,): its share of all the coarse detail."""
    left: Tensor
    """(batch, 1, y, x): what the local slopes leave of it."""


def trust(day: CoarseDetail, means: StackMeans, prior: Tensor) -> Tensor:
    """Return each reference's share (batch, n, 1, 1): its prior weight times its signal-to-noise ratio on this day."""
    target, own, weight = day.of(day.image), day.of(means.common + means.departures), day.weight * means.cover
    shared, ours, theirs = (weighted_mean(product, weight) for product in (own * target, target**2, own**2))
    cells = weight.sum((2, 3), keepdim=True)
    correlation = shared / (ours * theirs + 1e-30).sqrt() * cells / (cells + _CHANCE)
    squared = correlation.clamp(*_CORRELATIONS).square()
    shares = prior * squared / (1 - squared)
    if shares.shape[1] > MOST_USED:  # The factor keeps a tie from leaving none.
        shares = (shares - 0.999 * shares.sort(1).values[:, -MOST_USED - 1, None]).clamp_min(0)
        shares = shares * (shares.argsort(1, descending=True).argsort(1) < MOST_USED)
    return (shares / shares.sum(1, keepdim=True).clamp_min(1e-30)).detach()


def in_use(shares: Tensor) -> list[int]:
    """Return the references that have a share (batch, n, 1, 1) in any sample."""
    return shares.amax(0).flatten().nonzero()[:, 0].tolist()


def mean_factors(means: StackMeans, shares: Tensor, metric: NDArray[np.float64]) -> Tensor:
    """Return the factors (batch, n, y, x) on the departures that give the weighted mean of the clear references."""
    clear = masked_mean(GaussianWindow(0.5, metric), combine(shares, means.cover), None)
    return shares * (1 + _COMMON_WEIGHT) / (clear + _COMMON_WEIGHT)


def fit_weights(
    day: CoarseDetail,
    means: StackMeans,
    shares: Tensor,
    traits: Tensor | None = None,
    guides: Tensor | None = None,
    stiffness: Tensor | float = 1.0,
) -> Weights:
    """Fit the references' weighted mean, each one's departure from it, traits and guides to a day's coarse detail.

    A ridge regression gives global slopes. The whole fit's gain and the slopes of the departures and traits then vary
    locally.

    Args:
        day: The coarse image.
        means: The n references' coarse means.
        shares: (batch, n, 1, 1), from `trust`. A reference with no share in a sample plays no part in it.
        traits: (batch, t, y, x), the coarse means of `Traits`.
        guides: (batch, k, y, x), the guides' coarse means.
        stiffness: A number, or (batch, 1, 1, 1): the factor on the penalties of the traits and the local terms.
    """
    factors, nothing = mean_factors(means, shares, day.metric), means.common[:, :0]
    offset = combine(factors, means.departures)
    mean = means.common + offset
    # Scaled by its share, a departure enters the fit gradually as its reference gains trust.
    concentration = shares.square().sum(1, keepdim=True)
    departure_scale = (shares / concentration.clamp_min(1e-12)).clamp_max(1) ** _SHARE_POWER
    departures = (means.departures - offset * means.cover) * departure_scale
    traits, guides = (nothing if each is None else each for each in (traits, guides))
    power = day.power(day.of(mean))
    trait_scale = (power / (day.power(day.of(traits)) + _FAINT * power + 1e-12)).sqrt()  # As strong as the mean.
    trait_scale = trait_scale * concentration ** like(_TRAIT_FADE[: traits.shape[1]], power)[:, None, None]
    groups = [mean, departures, traits * trait_scale, guides]
    layers, sizes = torch.cat(groups, 1), [each.shape[1] for each in groups]

    features, target, weight = day.of(layers), day.of(day.image), day.weight
    counted = (shares > 0).sum(1, keepdim=True)
    for _ in range(2):  # Where the first round leaves much, the coarse pixels say less about the slopes.
        slopes = _global_slopes(features, target, weight, sizes, counted, stiffness)
        misfit = target - combine(slopes, features)
        weight = day.weight / (_local_variance(day, misfit) + _LEAST_MISFIT)
        weight = weight / weighted_mean(weight, day.weight).clamp_min(1e-6)
    unexplained = to_numpy((day.power(misfit) / day.power(target)).clamp(1e-3, 1).flatten())

    fit_scale = (power / day.power(target).clamp_min(1e-12)).sqrt()
    varying = [combine(slopes, layers) * fit_scale, *groups[1:3]]
    more_gain, more_departures, more_traits = local = _local_slopes(day, varying, misfit, power * stiffness)
    left = misfit - day.of(combine(torch.cat(local, 1), torch.cat(varying, 1)))

    gain = 1 + more_gain * fit_scale
    on_mean, on_departures, on_traits, on_guides = slopes.split(sizes, 1)
    on_mean, on_departures = gain * on_mean, (gain * on_departures + more_departures) * departure_scale
    on_departures = on_departures + factors * (on_mean - combine(on_departures, means.cover))
    on_traits = (gain * on_traits + more_traits) * trait_scale
    maps = torch.cat([on_mean, on_departures], 1)
    return Weights(maps, on_traits, on_guides, gain, misfit, unexplained, left)


def _local_variance(day: CoarseDetail, misfit: Tensor) -> Tensor:
    """Return the variance of a misfit around each coarse pixel, over that in the whole image."""
    return GaussianWindow(_MISFIT_WIDTH, day.metric).mean(misfit.square() / day.power(misfit), day.weight).detach()


def _global_slopes(
    features: Tensor, target: Tensor, weight: Tensor, sizes: list[int], counted: Tensor, stiffness: Tensor | float
) -> Tensor:
    """Solve for the slopes (batch, k, 1, 1) of the mean, the departures, the traits and the guides, in those ``sizes``.

    ``counted`` (batch, 1, 1, 1) is the number of references that each sample uses.
    """
    _, departures, traits, guides = sizes
    values, cells = torch.cat([features, target], 1).flatten(2), weight.sum((2, 3), keepdim=True).double().clamp_min(1)
    products = ((values * weight.flatten(2)) @ values.mT).double() / cells[..., 0]
    power = products.diagonal(dim1=1, dim2=2)[..., None, None] + 1e-20
    explained = (products[:, :1, -1:, None].square() / (power[:, :1] * power[:, -1:])).clamp(1e-3, 0.999)
    misfit = power[:, :1] * (1 - explained)
    penalties = [
        misfit * _CHANCE / cells / explained,
        (misfit * (_DEPARTURE_RIDGE + _DEPARTURE_RIDGE_PER_SAMPLE * counted / cells)).expand(-1, departures, -1, -1),
        misfit * like(_TRAIT_RIDGE[:traits], power)[:, None, None] * (1 + _TRAIT_CELLS / cells) * stiffness,
        power[:, -1 - guides : -1] * (_GUIDE_RIDGE + guides / cells),
    ]
    system = products[:, :-1, :-1] + torch.diag_embed(torch.cat(penalties, 1).flatten(1) + 1e-12)
    return torch.linalg.solve_ex(system, products[:, :-1, -1:])[0].to(target.dtype)[..., None]


def _local_slopes(day: CoarseDetail, groups: list[Tensor], misfit: Tensor, power: Tensor) -> list[Tensor]:
    """Return the local slopes of the global fit, the departures and the traits that explain a misfit.

    Args:
        day: The coarse image.
        groups: Those three groups of coarse layers.
        misfit: The detail that the global slopes leave.
        power: The variance of the detail of a layer whose slope has just the variance that is set for it.
    """
    layers, sizes = torch.cat(groups, 1), [each.shape[1] for each in groups]
    _, departures, traits = sizes
    noise, unit = _local_variance(day, misfit) + _LEAST_NOISE, day.power(misfit).sqrt()
    spread = noise**_SLOPE_POWER / (power + 1e-12).sqrt()
    near, far = (
        like(variances, misfit)[:, None, None].sqrt() * spread
        for variances in ([_GAIN_VARIANCE, *[_DEPARTURE_VARIANCE] * departures, *_TRAIT_NEAR[:traits]], _TRAIT_FAR)
    )
    priors = [SlopePrior(layers * near, GaussianWindow(_NEAR, day.metric))]
    if traits:
        priors.append(SlopePrior(groups[2] * far, GaussianWindow(_FAR, day.metric, truncate=4)))
    found = varying_slopes(
        priors, misfit / unit, day.weight, noise**_NOISE_POWER, GaussianWindow(day.width, day.metric)
    )
    slopes = list((found[0] * near).split(sizes, 1))
    if traits:
        slopes[2] = slopes[2] + found[1] * far
    return [each * (unit * _CARRIED) for each in slopes]
