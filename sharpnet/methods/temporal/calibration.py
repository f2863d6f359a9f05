"""Learning at the place itself how far a fitted pattern holds at each scale, by hiding references in turn."""

import math
from dataclasses import dataclass
from functools import reduce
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
from sharpnet.methods.temporal.weights import CoarseDetail, fit_weights, in_use, trust
from sharpnet.ops.device_copy import upload
from sharpnet.ops.filters import gaussian_blur, gaussian_radius, grow, like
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
_LOST_TO_AVERAGING = 0.75  # What `_sensed_powers` gives back to the finest band, as a share of what is left of it.
_PRIOR_DATES = 0.5  # What the usual errors count for, in hidden dates.
_USUAL_RELATIVE_ERROR = 0.8
_USUAL_FINE_PER_COARSE = 2.4  # Times the log of the ratio, since every octave of scale holds about as much.
_USUAL_ERROR_GROWTH = 1.6


@dataclass(frozen=True)
class Calibration:
    """How to filter one day's pattern, and what error to expect of it."""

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
    """Split an image (batch, 1, y, x) into four bands of scale, the finest first, that add up to it."""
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
        windows, one = _clearest_windows(scene, stack), stack.known[:1]
        self.tile = Scene.blank(scene.footprint, stack.known).tile(reduce(Window.union, windows))
        self._kriging = Kriged(5, {"sill": 1.0, "range": 1.5}).fit(one, one, scene.footprint).kriging
        self._means = stack.means.cropped(self.tile.view.cells)
        self._known = known = stack.clear(self.tile.window).clamp_max(1) * _inside(windows, self.tile.window, one)
        self._hidden: dict[tuple[int, int], _HiddenDate] = {}  # By the stack's row, and the reference.
        whole = CoarseDetail(self._means.common, (self.tile.view.cover(known) > 0.9).to(known.dtype), self.metric)
        fine = weighted_mean(self._fine_detail(stack.common(self.tile.window), known).square(), known)
        relative, counts = fine / whole.power(whole.of(whole.image)), whole.weight.sum((2, 3), keepdim=True)
        self._fine_power, measured, cells = to_numpy(
            torch.cat([fine, relative.clamp(0.5, 100), counts], 1).flatten(1)
        ).T
        usual = _USUAL_FINE_PER_COARSE * math.log(max(scene.footprint.ratio, 2))
        self._fine_per_coarse = usual * (measured / usual) ** (cells / (cells + _LEAST_CELLS / 2))

    @torch.no_grad()
    def __call__(self, pattern: Tensor, shares: Tensor, unexplained: NDArray[np.float64]) -> list[Calibration]:
        """Calibrate each sample's pattern by the hidden references that resemble its day most.

        Args:
            pattern: (batch, 1, y, x), the patterns on ``self.tile``.
            shares: (batch, n, 1, 1), the references' weights.
            unexplained: (batch,), the share of the coarse detail that the fit leaves.
        """
        split, known = bands(pattern, self.stack.native, self._known), self._known
        own = _mean_products(self._fine_detail(split, known), known)
        powers = _sensed_powers(split, self.stack.native, known)
        weights = to_numpy(shares.flatten(1))
        order = np.argsort(-weights, kind="stable")
        for indices in order[:, : _MOST_HIDDEN if len(self.stack) > 1 else 0].T.tolist():
            self._prepare_hidden(indices)
        found = []
        for sample, left in enumerate(unexplained):
            row, prior = self.stack.row(sample), _usual_gains(powers[sample], left)
            found.append(self._calibration(row, own[sample], prior, *self._alike(row, weights[sample], order[sample])))
        return found

    def _calibration(
        self,
        row: int,
        own: NDArray[np.float64],
        prior: NDArray[np.float64],
        dates: list[_HiddenDate],
        counts: list[float],
    ) -> Calibration:
        """Calibrate one day, given the mean products of its ``own`` bands, its ``prior`` gains and `_alike`'s dates."""
        fine_power, fine_per_coarse = float(self._fine_power[row]), float(self._fine_per_coarse[row])
        normal = np.zeros((5, 5))
        for date, count in zip(dates, counts, strict=True):
            normal += count * date.products / max(date.products[-1, -1], fine_power)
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

        per_misfit = typical(_USUAL_ERROR_GROWTH * fine_per_coarse, [date.misfit for date in dates])
        per_pattern = typical(_USUAL_RELATIVE_ERROR, powers)
        in_units = [error * date.contrast**2 for error, date in zip(errors, dates, strict=True)]
        hidden = float(np.average(in_units, weights=counts)) if dates else None
        return Calibration(gains, per_misfit, per_pattern, hidden, fine_per_coarse, float(gains @ own @ gains))

    def _alike(
        self, row: int, shares: NDArray[np.float64], order: NDArray[np.int64]
    ) -> tuple[list[_HiddenDate], list[float]]:
        """Return the hidden dates with the highest shares, which come first in ``order``, and what each counts for."""
        above = shares - (0.9 * shares[order[_MOST_HIDDEN]] if len(order) > _MOST_HIDDEN else 0)
        dates, counts = [], []
        for index in order[: _MOST_HIDDEN if len(order) > 1 else 0].tolist():
            date = self._hidden[row, index]
            if above[index] > 0 and date.cells and date.products[-1, -1] > 0:
                dates.append(date)
                counts.append(math.sqrt(above[index] / above.max()) * date.cells / (date.cells + 2 * _LEAST_CELLS))
        return dates, counts

    def _prepare_hidden(self, indices: list[int]) -> None:
        """Hide one reference for each sample, unless that was done before."""
        wanted = [(self.stack.row(sample), index) for sample, index in enumerate(indices)]
        missing = [key for key in dict.fromkeys(wanted) if key not in self._hidden]
        if missing:
            keys = missing if len(self.stack.known) == 1 else wanted
            self._hidden.update(zip(keys, self._hide([index for _, index in keys]), strict=True))

    def _hide(self, indices: list[int]) -> list[_HiddenDate]:
        """Predict a batch of references, each from its own coarse means and the other references."""
        stack, tile, times = self.stack, self.tile, [each.time for each in self.stack.references]
        means, rows = self._means.expanded(len(indices)), [stack.row(sample) for sample in range(len(indices))]
        hidden = tuple(upload(np.array(each), means.common.device) for each in (rows, indices))
        departure = stack.departures(indices, tile.window)
        shared = (departure != 0) * self._known  # A departure is zero in gaps, and where no other reference is clear.
        image = means.common + self._means.departures[hidden][:, None]
        day = CoarseDetail(image, (tile.view.cover(shared) > 0.8).to(image.dtype), self.metric)
        priors = np.array([_weights_without(index, times, self.reflective) for index in indices])
        if not priors.any():
            return [_HiddenDate(np.zeros((5, 5)), 0.0, 0.0, 0.0)] * len(indices)
        shares = trust(day, means, like(priors, image)[..., None, None])
        used = in_use(shares)
        weights = fit_weights(day, means.chosen(used), shares[:, used])
        split = bands(stack.combine(weights.maps, used, tile), stack.native, self._known)
        details = self._fine_detail(torch.cat([split, stack.common(tile.window) + departure], 1), shared)
        products = _mean_products(details, shared * tile.view.nearest(day.weight))
        found = day.power(weights.misfit).flatten(), day.weight.sum((1, 2, 3)), stack.contrast[hidden].flatten()
        misfits, cells, contrasts = to_numpy(torch.stack(found))
        return [_HiddenDate(*each) for each in zip(products, misfits, cells * priors.any(1), contrasts, strict=True)]

    def _fine_detail(self, layers: Tensor, weight: Tensor) -> Tensor:
        """Return layers on the tile less the kriging of their coarse means, which the coarse image supplies."""
        view, margin = self.tile.view, [self._kriging.radius] * 4
        means, seen = view.gather(layers * weight) / view.count(weight).clamp_min(1e-6), view.cover(weight) > 0.2
        filled = grow(F.pad(means, margin), F.pad(seen.to(means.dtype), margin), 3)
        kriged = self._kriging(filled.flatten(0, 1)[None])  # One variogram serves every sample and layer.
        return layers - view.sample(kriged[0].unflatten(0, filled.shape[:2]))


def _weights_without(hidden: int, times: list[Acquisition | None], reflective: bool) -> list[float]:
    """Return each reference's prior weight in predicting a hidden one. That one and its twins have none."""
    day = times[hidden]
    return [
        0.0 if n == hidden or _twins(time, day) else prior_weight(day, time, reflective) for n, time in enumerate(times)
    ]


def _twins(first: Acquisition | None, second: Acquisition | None) -> bool:
    """Tell whether two images are so close in time that one would predict the other better than a usual day."""
    return first is not None and second is not None and first.days_apart(second) <= _TWIN_DAYS


def _sensed_powers(split: Tensor, native: float, weight: Tensor) -> NDArray[np.float64]:
    """Return the variances (batch, band) of `bands` on the sensor's own pixels.

    A reference that was resampled by nearest neighbour has steps between those, which would pass for noise.
    """
    below = max(1 - native**-2, 0)  # A box of ``native`` pixels has a variance of native**2 * below / 12.
    averaged = gaussian_blur(split, native * math.sqrt(below / 12), weight) if below else split
    powers = _mean_products(averaged, weight).diagonal(0, 1, 2)
    return powers * np.array([1 + _LOST_TO_AVERAGING * below, 1, 1, 1])


def _usual_gains(powers: NDArray[np.float64], unexplained: float) -> NDArray[np.float64]:
    """Return the gains that suit most places, given the bands' variances. A poor fit holds less at the finest scale."""
    signal = min(1.0, _USUAL_FALL**2 * (powers[1] + 1e-30) / (powers[0] + 1e-30))
    return np.array([max(1 - 0.8 * unexplained, _LEAST_GAIN) * signal**2, signal, 1.0, 1.0])


def _mean_products(layers: Tensor, weight: Tensor) -> NDArray[np.float64]:
    values = (layers * weight).flatten(2)
    return to_numpy(values @ values.mT / weight.sum((2, 3), keepdim=True)[..., 0].clamp_min(1))


def _inside(windows: list[Window], area: Window, reference: Tensor) -> Tensor:
    """Return a mask (batch, 1, y, x) of an area, which is 1 in each sample's own window."""
    rows, cols = np.arange(area.top, area.bottom), np.arange(area.left, area.right)
    down = like(np.array([(rows >= each.top) & (rows < each.bottom) for each in windows]), reference)
    across = like(np.array([(cols >= each.left) & (cols < each.right) for each in windows]), reference)
    return down[:, None, :, None] * across[:, None, None]


def _clearest_windows(scene: Scene, stack: ReferenceStack) -> list[Window]:
    """Return for each sample the window of the fine grid in which the most references are clear."""
    fine = scene.footprint.fine
    side = max(_SIDE, math.ceil(_LEAST_CELLS * scene.footprint.ratio))
    height, width = (min(side, size) for size in fine.shape)
    tops, lefts = (
        np.unique(np.linspace(0, size - part, 2 * math.ceil(size / part) - 1).round().astype(int)).tolist()
        for size, part in zip(fine.shape, (height, width), strict=True)
    )
    windows = [Window(top, left, top + height, left + width) for top in tops for left in lefts]
    cover = (stack.means.cover + stack.known - 1).sum(1, keepdim=True)
    clear = torch.stack([crop(cover, scene.footprint.mapping.cells(window)).sum((1, 2, 3)) for window in windows])
    return [windows[best] for best in clear.round().argmax(0).tolist()]
