"""Learning at the place itself how far a fitted pattern holds at each scale, by hiding references in turn."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.methods.sensor.scene_sample import to_numpy
from sharpnet.methods.temporal.similarity import prior_weight
from sharpnet.methods.temporal.stack import ReferenceStack
from sharpnet.methods.temporal.weights import CoarseDetail, fit_weights, trust
from sharpnet.ops.filters import gaussian_blur, gaussian_radius, grow, per_sample
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import crop
from sharpnet.residuals import Kriged
from sharpnet.scene import Scene
from sharpnet.utils.times import Acquisition

_SCALES = (0.7, 1.5, 3.0)  # The borders between the bands, in pixels of the references' sensor.
_SIDE, _LEAST_CELLS = 256, 16  # Of the window in which references are hidden.
_MOST_HIDDEN = 5
_TWIN_DAYS = 1
_GAIN_RIDGE, _LEAST_PENALTY = 0.2, 0.05
_USUAL_FALL = 0.95  # The finest band's strength over the next one's. More than this is noise or stripes.
_LEAST_GAIN = 0.2
_PRIOR_DATES = 0.5  # What the usual errors count for, in hidden dates.
_USUAL_RELATIVE_ERROR = 0.8
_USUAL_FINE_PER_COARSE = 2.4  # Times the log of the ratio, since every octave of scale holds about as much.
_USUAL_ERROR_GROWTH = 1.6


@dataclass(frozen=True)
class Calibration:
    """How to filter a day's pattern, and what error to expect of it."""

    gains: NDArray[np.float64]
    """The factor on each band of `bands`."""
    error_per_misfit: float
    """The variance of the fine error, over that of the coarse detail which the fit leaves."""
    error_per_pattern: float
    """The same, over the variance of the pattern's fine detail."""
    hidden_error: float | None
    """The variance of the fine error on the hidden dates themselves, or None if there were none."""
    fine_per_coarse: float
    """The variance of the references' fine detail, over that of their coarse detail."""
    pattern_power: float
    """The variance of the filtered pattern's fine detail."""


@dataclass(frozen=True)
class _HiddenDate:
    products: NDArray[np.float64]
    """The mean products of the predicted bands and, last, the hidden reference's fine detail."""
    misfit: float
    """The variance of the coarse detail that its fit left."""
    cells: float
    contrast: float
    """The unit of the other fields, in the image's own."""


def bands(image: Tensor, native: float, weight: Tensor | None = None) -> Tensor:
    """Split an image (1, 1, y, x) into four bands of scale, the finest first, that add up to it."""
    levels = [image, *(gaussian_blur(image, scale * native, weight) for scale in _SCALES)]
    return torch.cat([*(finer - wider for finer, wider in pairwise(levels)), levels[-1]], 1)


def bands_reach(native: float) -> int:
    """Return how many fine pixels away `bands` looks."""
    return gaussian_radius(_SCALES[-1] * native)


class Calibrator:
    """Predicts references from each other in one window of a stack, and keeps the results for further days."""

    @torch.no_grad()
    def __init__(self, scene: Scene, stack: ReferenceStack) -> None:
        self.stack, self.reflective, self.metric = stack, scene.reflective, scene.footprint.metric
        self.tile = Scene.blank(scene.footprint, stack.known).tile(_clearest_window(scene, stack))
        self._kriging = Kriged(5, {"sill": 1.0, "range": 1.5}).fit(stack.known, stack.known, scene.footprint).kriging
        self._means = stack.means.cropped(self.tile.view.cells)
        self._clear = stack.clear(self.tile.window)
        self._hidden: dict[int, _HiddenDate] = {}
        known = self._clear.clamp_max(1)
        whole = CoarseDetail(self._means.common, (self.tile.view.cover(known) > 0.9).to(known.dtype), self.metric)
        fine = weighted_mean(self._fine_detail(stack.common(self.tile.window), known).square(), known)
        self._fine_power = float(fine)
        measured, cells = float((fine / whole.power(whole.of(whole.image))).clamp(0.5, 100)), float(whole.weight.sum())
        usual = _USUAL_FINE_PER_COARSE * math.log(max(scene.footprint.ratio, 2))
        self._fine_per_coarse = usual * (measured / usual) ** (cells / (cells + _LEAST_CELLS / 2))

    @torch.no_grad()
    def __call__(self, pattern: Tensor, shares: Tensor, unexplained: float) -> Calibration:
        """Calibrate a day's pattern by the hidden references that resemble the day most.

        Args:
            pattern: (1, 1, y, x), the day's pattern on ``self.tile``.
            shares: (1, n, 1, 1), the references' weights on that day.
            unexplained: The share of the coarse detail that its fit leaves.
        """
        known = self._clear.clamp_max(1)
        own = _mean_products(self._fine_detail(split := bands(pattern, self.stack.native, known), known), known)
        prior = _usual_gains(_mean_products(split, known).diagonal(), unexplained)
        dates, counts = self._alike(to_numpy(shares.flatten()))
        normal = np.zeros((5, 5))
        for date, count in zip(dates, counts, strict=True):
            normal += count * date.products / max(date.products[-1, -1], self._fine_power)
        # Dates that the others hardly predict say nothing of the gains, so the day's own pattern sets a least penalty.
        least = _LEAST_PENALTY * own.diagonal()[:3] / max(own.sum(), 1e-30)
        penalty = np.diag(_GAIN_RIDGE * normal.diagonal()[:3] / max(sum(counts), 1e-9) + least + 1e-12)
        gains = prior.copy()
        gains[:3] += np.linalg.solve(normal[:3, :3] + penalty, normal[:3, 4] - normal[:3, :4] @ prior)
        gains = gains.clip(0, 1.6)

        errors = [np.append(gains, -1) @ date.products @ np.append(gains, -1) for date in dates]
        powers = [float(gains @ date.products[:4, :4] @ gains) for date in dates]

        def typical(usual: float, bases: list[float]) -> float:
            ratios = [usual, *(max(error, 1e-9) / max(base, 1e-9) for error, base in zip(errors, bases, strict=True))]
            return math.exp(np.average(np.log(ratios), weights=[_PRIOR_DATES, *counts]))

        per_misfit = typical(_USUAL_ERROR_GROWTH * self._fine_per_coarse, [date.misfit for date in dates])
        per_pattern = typical(_USUAL_RELATIVE_ERROR, powers)
        in_units = [error * date.contrast**2 for error, date in zip(errors, dates, strict=True)]
        hidden = float(np.average(in_units, weights=counts)) if dates else None
        return Calibration(gains, per_misfit, per_pattern, hidden, self._fine_per_coarse, float(gains @ own @ gains))

    def _alike(self, shares: NDArray[np.float64]) -> tuple[list[_HiddenDate], list[float]]:
        """Return the hidden dates with the highest shares, and how many dates each counts for."""
        order = np.argsort(-shares, kind="stable")
        above = shares - (0.9 * shares[order[_MOST_HIDDEN]] if len(order) > _MOST_HIDDEN else 0)
        dates, counts = [], []
        for index in order[: _MOST_HIDDEN if len(order) > 1 else 0].tolist():
            if index not in self._hidden:
                self._hidden[index] = self._hide(index)
            date = self._hidden[index]
            if above[index] > 0 and date.cells and date.products[-1, -1] > 0:
                dates.append(date)
                counts.append(math.sqrt(above[index] / above.max()) * date.cells / (date.cells + 2 * _LEAST_CELLS))
        return dates, counts

    def _hide(self, index: int) -> _HiddenDate:
        """Predict one reference from its own coarse means and the other references."""
        stack, tile = self.stack, self.tile
        times = [each.time for each in stack.references]
        others = [other for other, time in enumerate(times) if other != index and not _twins(time, times[index])]
        if not others:
            return _HiddenDate(np.zeros((5, 5)), 0.0, 0.0, 0.0)
        departure = stack.departure(index, tile.window)
        shared = (departure != 0).to(departure.dtype)  # It is zero in gaps, and where no other reference is clear.
        image = self._means.common + self._means.departures[:, index : index + 1]
        day = CoarseDetail(image, (tile.view.cover(shared) > 0.8).to(image.dtype), self.metric)
        prior = per_sample([prior_weight(times[index], times[n], self.reflective) for n in others], image)
        shares = trust(day, self._means.chosen(others), prior.transpose(0, 1))
        used = shares.flatten().nonzero()[:, 0].tolist()
        others = [others[place] for place in used]
        weights = fit_weights(day, self._means.chosen(others), shares[:, used])
        split = bands(stack.combine(weights.maps, others, tile), stack.native, self._clear.clamp_max(1))
        details = self._fine_detail(torch.cat([split, stack.common(tile.window) + departure], 1), shared)
        products = _mean_products(details, shared * tile.view.nearest(day.weight))
        misfit, cells = float(day.power(weights.misfit)), float(day.weight.sum())
        return _HiddenDate(products, misfit, cells, float(stack.contrast[0, index]))

    def _fine_detail(self, layers: Tensor, weight: Tensor) -> Tensor:
        """Return layers on the tile less the kriging of their coarse means, which the coarse image supplies."""
        view, margin = self.tile.view, [self._kriging.radius] * 4
        means, seen = view.gather(layers * weight) / view.count(weight).clamp_min(1e-6), view.cover(weight) > 0.2
        return layers - view.sample(self._kriging(grow(F.pad(means, margin), F.pad(seen.to(means.dtype), margin), 3)))


def _twins(first: Acquisition | None, second: Acquisition | None) -> bool:
    """Tell whether two images are so close in time that one would predict the other better than a usual day."""
    return first is not None and second is not None and first.days_apart(second) <= _TWIN_DAYS


def _usual_gains(powers: NDArray[np.float64], unexplained: float) -> NDArray[np.float64]:
    """Return the gains that suit most places, given the bands' variances. A poor fit holds less at the finest scale."""
    signal = min(1.0, _USUAL_FALL**2 * (powers[1] + 1e-30) / (powers[0] + 1e-30))
    return np.array([max(1 - 0.8 * unexplained, _LEAST_GAIN) * signal**2, signal, 1.0, 1.0])


def _mean_products(layers: Tensor, weight: Tensor) -> NDArray[np.float64]:
    values = (layers * weight)[0].flatten(1)
    return to_numpy(values @ values.T / weight.sum().clamp_min(1))


def _clearest_window(scene: Scene, stack: ReferenceStack) -> Window:
    """Return the window of the fine grid in which the most references are clear."""
    fine = scene.footprint.fine
    side = max(_SIDE, math.ceil(_LEAST_CELLS * scene.footprint.ratio))
    height, width = (min(side, size) for size in fine.shape)
    tops, lefts = (
        np.unique(np.linspace(0, size - part, 2 * math.ceil(size / part) - 1).round().astype(int)).tolist()
        for size, part in zip(fine.shape, (height, width), strict=True)
    )
    windows = [Window(top, left, top + height, left + width) for top in tops for left in lefts]
    cover = (stack.means.cover + stack.known - 1).sum(1, keepdim=True)
    clear = torch.stack([crop(cover, scene.footprint.mapping.cells(window)).sum() for window in windows])
    return windows[int(clear.round().argmax())]
