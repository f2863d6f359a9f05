"""Blending earlier images of a place so that their coarse detail matches a new image's."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.ops.filters import GaussianWindow, filter_axis, filter_separable, grow, like
from sharpnet.ops.regression import combine, local_moments, solve_local, weighted_mean

WIDEST_DETAIL = 2.0
"""The widest pattern that the layers hold, in coarse pixels. Anything wider is the day's weather."""

_DETAIL = 0.5  # This and the windows are in coarse pixels.
_SLOPE_WINDOW, _SMEAR_WINDOW = 2.0, 20.0
_SLOPE_RIDGE, _MODE_RIDGE, _SMEAR_RIDGE = 1.0, 1.0, 30.0
_CHANCE = 2.0  # Unrelated images give a squared correlation of about this over the number of pixels.
_NO_PATTERN_WEIGHT = 0.5  # The weight of adding no pattern at all, which the layers must outweigh.
_STEEPEST, _MOST_SMEAR = 1.5, 0.7
_RIM = 4
# From what is measured on coarse pixels to what suits the fine ones. Both were fitted to held-out dates of MODIS.
_BOOST = 1.17
_SMEAR_GAINS = (2.0, 6.5)


@dataclass(frozen=True)
class Blend:
    """The weights, at each coarse pixel, with which n earlier fine patterns (the layers) are blended."""

    trust: Tensor
    """(batch, n, y, x): each layer's signal-to-noise ratio as a predictor of the image, which is its weight."""
    gain: Tensor
    """(batch, n, y, x): the image's contrast over the layer's."""
    slope: Tensor
    """(batch, 1, y, x): the factor on the layers' weighted mean."""
    direct: Tensor
    """(batch, n, y, x): what the leading modes add of each layer."""
    smear: Tensor
    """(batch, 2, y, x): how much more the image is blurred than the blend, down and across. It may be negative."""
    explained: list[float]
    """The share of each image's detail that the blend gives."""

    @classmethod
    def fit(
        cls,
        image: Tensor,
        valid: Tensor,
        layers: Tensor,
        seen: Tensor,
        metric: NDArray[np.float64],
        width: float,
        modes: int,
    ) -> "Blend":
        """Fit the weights with which the layers' coarse detail best matches an image's.

        Args:
            image: (batch, 1, y, x), the coarse image.
            valid: (batch, 1, y, x), 1 where it has a value.
            layers: (batch, n, y, x), the layers' coarse means.
            seen: (batch, n, y, x), 1 where each layer has a value.
            metric: (2, 2), as in `GaussianWindow`.
            width: The width in coarse pixels over which resemblance is measured.
            modes: How many leading modes of the differences between the layers are fitted as well.
        """
        near, wide, local = (GaussianWindow(sigma, metric) for sigma in (_DETAIL, width, _SLOPE_WINDOW))

        def detail(values: Tensor, weight: Tensor) -> Tensor:
            found = (values - near.mean(values, weight)) * weight
            return found.masked_fill(found.abs() < 1e-6 * values.abs(), 0)

        whole = _total(detail(image, valid).square())
        valid = valid * seen.amax(1, keepdim=True)  # The archive's edge must not pass for a misfit.
        both, target = seen * valid, detail(image, valid)
        own, other = detail(layers, both), detail(image.expand_as(both), both)
        unit = _total(target.square()).div(_total(valid).clamp_min(1)).clamp_min(1e-20)
        floor = weighted_mean(own.square(), both).clamp_min(1e-20)
        layer_power, image_power = (
            wide(own.square()).clamp_min(0) + 0.1 * floor,
            wide(other.square()).clamp_min(0) + 0.1 * unit,
        )
        likeness = (wide(own * other) / layer_power.sqrt() / image_power.sqrt()).clamp(0, 0.97).square()
        trust = (likeness - _CHANCE / wide(both).clamp_min(1)).clamp_min(0) / (1 - likeness)
        gain = image_power.sqrt() / layer_power.sqrt()
        del layer_power, image_power, likeness, other

        mean = combine(trust * gain, own) / (combine(trust, both) + _NO_PATTERN_WEIGHT)
        energy = _total(mean.square()) + 1e-6 * unit
        overall, area = _total(mean * target) / energy, 2 * np.pi * _SLOPE_WINDOW**2
        prior = _SLOPE_RIDGE * area * energy / _total(valid).clamp_min(1)
        slope = (overall + local(mean * (target - overall * mean)) / (local(mean.square()) + prior)).clamp(0, _STEEPEST)
        left, direct = target - slope * mean, torch.zeros_like(both)

        if count := min(modes, layers.shape[1] - 1):
            # The modes are those of the layers' departures from the mean, in this scene.
            departures = (own - mean / gain) * both
            vectors, patterns = _leading_modes(departures, count)
            power = weighted_mean(patterns.square(), valid) + 1e-2 * floor.mean(1, keepdim=True)
            penalty = 2 * np.pi * width**2 * _MODE_RIDGE * power
            amounts = solve_local(local_moments(patterns, left, valid, wide), penalty)
            direct = torch.einsum("bnk,bkyx->bnyx", vectors, amounts)
            slope, left = slope - combine(direct, both / gain), left - combine(amounts, patterns)
        smear = _smear(target - left, left, valid, GaussianWindow(_SMEAR_WINDOW, metric))
        explained = (_total(target.square()) - _total(left.square())) / whole.clamp_min(1e-20)
        return cls(trust, gain, slope, direct, smear, explained.clamp(0, 1).flatten().tolist())

    def complete(
        self, image: Tensor, valid: Tensor, layers: Tensor, seen: Tensor, metric: NDArray[np.float64]
    ) -> Tensor:
        """Return the layers with the rims of their gaps filled by the image's pattern, as far as they resemble it."""
        pattern = (image - GaussianWindow(WIDEST_DETAIL, metric).mean(image, valid)) * valid
        stand_in = pattern * (self.trust / (1 + self.trust)).sqrt() / self.gain
        return stand_in + grow(layers - stand_in, seen, _RIM)

    @property
    def maps(self) -> Tensor:
        """All weights as one image, to be interpolated to the fine grid for `apply`."""
        return torch.cat([self.trust, self.trust * self.gain, self.direct, self.slope, self.smear], 1)

    @staticmethod
    def apply(maps: Tensor, details: Tensor, seen: Tensor) -> Tensor:
        """Return the blend (batch, 1, y, x) of the layers' fine ``details``, which are zero where not ``seen``.

        It looks one pixel away.
        """
        trust, scaled, direct, slope, smear = maps.split([details.shape[1]] * 3 + [1, 2], 1)
        blend = slope * combine(scaled, details) / (combine(trust, seen) + _NO_PATTERN_WEIGHT) + combine(
            direct, details
        )
        return _BOOST * (blend + combine(smear, _bends(blend)))


def _leading_modes(layers: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the leading principal components of layers (batch, n, y, x): loadings (batch, n, count), and images."""
    flat = layers.detach().flatten(2).double()
    vectors = torch.linalg.eigh(flat @ flat.mT)[1][..., -count:].to(layers.dtype)
    return vectors, torch.einsum("bnk,bnyx->bkyx", vectors, layers)


def kept_share(coarsening: float) -> float:
    """Return the share of an image's detail that the layers hold, if its pixels are ``coarsening`` times too large.

    The layers lack what is wider than `WIDEST_DETAIL` of their own coarse pixels, so the contrast that is measured
    against them is too high by the inverse of this: their filter's response at the image's highest frequency.
    """
    passed = (np.pi * WIDEST_DETAIL) ** 2 / 2
    return (passed + 1) / (passed + max(coarsening, 1) ** 2)


def _total(image: Tensor) -> Tensor:
    return image.sum((1, 2, 3), keepdim=True)


def _bends(image: Tensor) -> Tensor:
    """Return the second differences down and across."""
    return torch.cat([filter_axis(image, np.array([[1.0, -2.0, 1.0]]), dim) for dim in (-2, -1)], 1)


def _smear(fitted: Tensor, left: Tensor, valid: Tensor, window: GaussianWindow) -> Tensor:
    """Estimate how much more the image is blurred than the fit, down and across, as (batch, 2, y, x).

    A scanner's footprint widens with the view angle, mostly from west to east, and so differs from date to date. A
    wider one shows in what the fit leaves, as a multiple of the fit's second difference.
    """
    inner = (filter_separable(valid, np.ones((1, 3))) > 8.5).to(valid.dtype)
    terms = torch.cat([fitted, _bends(fitted)], 1)
    penalty = _SMEAR_RIDGE * weighted_mean(terms.square(), valid) + 1e-20
    found = solve_local(local_moments(terms, left, inner, window), penalty)[:, 1:]
    return (found * like(_SMEAR_GAINS, found)[:, None, None]).clamp(-_MOST_SMEAR, _MOST_SMEAR)
