"""The data mining sharpener's regression: bagged trees with linear leaves, over the scene and in windows."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.footprint import View
from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.trees.bagging import Scaling, TrainingSet, chunk_size
from sharpnet.ops.trees.linear_leaves import LinearLeafTrees, grow_small_trees
from sharpnet.ops.windows import crop_extended, extent, map_ordered
from sharpnet.regressors.base import Regressor, Samples, Trend, require_at_least

_MARGIN = 0.25  # A window learns from this share of its side beyond each edge, and fades out over that margin.
_MOST_HOMOGENEOUS, _HOMOGENEOUS = 0.25, 0.8
_LEAST_WINDOW, _MOST_LEAVES = 4, 512
_LONGEST_RUN = 512


@dataclass(frozen=True)
class _Axis:
    """``size`` coarse rows or columns, cut into ``count`` equal windows."""

    size: int
    count: int

    def sampled(self) -> NDArray[np.int64]:
        """Return the coarse rows or columns (window, most) that each window learns from, padded with -1."""
        side, window = self.size / self.count, np.arange(self.count)[:, None]
        start = np.floor((window - _MARGIN) * side).astype(np.int64).clip(0)
        stop = np.ceil((window + 1 + _MARGIN) * side).astype(np.int64).clip(0, self.size)
        lines = start + np.arange((stop - start).max())
        return np.where(lines < stop, lines, -1)

    def neighbours(self, position: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return the two windows nearest to each position, with weights that sum to 1."""
        place = (position * (self.count / self.size) - 0.5).clamp(0, self.count - 1)
        before = place.floor()
        onward = ((place - before - 0.5) / (2 * _MARGIN) + 0.5).clamp(0, 1)
        return [(before.int(), 1 - onward), (before.int() + 1, onward)]


@dataclass(frozen=True)
class _Windows:
    """The local models. Windows are numbered row by row, and the groups of ``trees`` sample by sample."""

    axes: tuple[_Axis, _Axis]
    trees: LinearLeafTrees
    fitted: Tensor
    """(batch, window): False for a window with too few samples to have a model."""

    def departure(self, rows: Tensor, position: Sequence[Tensor], overall: Tensor) -> Tensor:
        """Return what the local models add to the ``overall`` values (batch, n) at ``rows`` (batch, k, n).

        ``position`` holds the points' coarse rows (n,) and columns (n,).
        """
        (batch, features, _), total = rows.shape, torch.zeros_like(overall)
        first_group = torch.arange(batch, device=rows.device)[:, None] * self.fitted.shape[1]
        runs = self._runs(position)
        size = chunk_size(self.trees.width * runs[1].shape[1], rows.device)
        for window, points, weight in zip(*(part.split(size) for part in runs), strict=True):
            index = points.flatten()
            inside = rows.gather(2, index.expand(batch, features, -1)).unflatten(2, points.shape)
            local = self.trees.only((first_group + window).flatten())(inside.transpose(1, 2).flatten(0, 1))
            index, share = index.expand(batch, -1), (weight * self.fitted[:, window, None]).flatten(1)
            total.scatter_add_(1, index, share * (local.view(batch, -1) - overall.gather(1, index)))
        return total

    def _runs(self, position: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Cut the points that each window reaches into runs of one length.

        Returns:
            Each run's window (run,), its points (run, length), and the window's weights there, which are 0 in padding.
        """
        down, across = (axis.neighbours(place) for axis, place in zip(self.axes, position, strict=True))
        corners = list(itertools.product(down, across))
        window = torch.cat([row * self.axes[1].count + col for (row, _), (col, _) in corners])
        weight = torch.cat([first * second for (_, first), (_, second) in corners]).float()
        reached = weight.nonzero()[:, 0]
        window, order = window.take(reached).sort(stable=True)
        reached = F.pad(reached.take(order), (0, 1))
        numbers, counts = window.unique_consecutive(return_counts=True)
        length = min(len(window) // len(numbers) // 4 + 1, _LONGEST_RUN)
        runs, ends = -(-counts // length), counts.cumsum(0)
        owner = torch.repeat_interleave(runs)
        earlier_runs = torch.arange(len(owner), device=owner.device) - (runs.cumsum(0) - runs)[owner]
        places = ((ends - counts)[owner] + length * earlier_runs)[:, None] + torch.arange(length, device=owner.device)
        taken = reached.take(places.clamp_max(len(window)))
        return numbers[owner].long(), taken % len(position[0]), weight.take(taken) * (places < ends[owner, None])


@dataclass(frozen=True)
class DMSTrend(Trend):
    """The trend of the data mining sharpener. Its models work on scaled rows, and give scaled values."""

    inputs: Scaling
    output: Scaling
    overall: LinearLeafTrees
    summary: dict[str, Tensor]
    """Figures for the report, with one value for each sample of the batch."""
    windows: _Windows | None = None
    share: Tensor | None = None
    """(batch, 1, y, x): the local models' share in each coarse pixel."""
    stepped = True

    def fine(self, features: Tensor, view: View) -> Tensor:
        rows = self.inputs(features.detach().flatten(2)).float()
        value = self.overall(rows)
        if self.windows is not None and self.share is not None:
            position = view.sample(_centres(view.cells, features))[0].flatten(1).unbind()
            share = view.sample(crop_extended(self.share, view.cells)).flatten(1)
            value = value + share * self.windows.departure(rows, position, value)
        return self.output.undo(value[:, None]).unflatten(2, features.shape[2:]).to(features.dtype)

    def describe(self, names: tuple[str, ...], sample: int) -> dict[str, Any]:
        return {name: values[sample].item() for name, values in self.summary.items()}


class DMSRegressor(Regressor):
    """Bagged trees with linear leaves, over the scene and in windows. `sharpnet.methods.DMS` gives the arguments."""

    needs_spread = True

    def __init__(
        self,
        window: int,
        trees: int,
        leaves: int,
        local_leaves: int,
        min_leaf: int,
        homogeneity: float | None,
        ridge: float,
        leaf_extrapolation: float,
        max_samples: int,
        seed: int,
    ) -> None:
        super().__init__()
        if window != 0 and window < _LEAST_WINDOW:
            raise SharpnetError(
                f"window is {window}, but it counts coarse pixels. Give {_LEAST_WINDOW} or more, or 0 for no windows."
            )
        if homogeneity is not None and not homogeneity > 0:
            raise SharpnetError(f"homogeneity is {homogeneity}. Give more than 0, or leave it out to have it chosen.")
        for name, value in (("leaves", leaves), ("local_leaves", local_leaves)):
            if not 2 <= value <= _MOST_LEAVES:
                raise SharpnetError(f"{name} is {value}. Give 2 to {_MOST_LEAVES}.")
        require_at_least(1, trees=trees, min_leaf=min_leaf, samples=max_samples)
        require_at_least(0, ridge=ridge, leaf_extrapolation=leaf_extrapolation, seed=seed)
        self.window, self.trees, self.leaves, self.local_leaves = window, trees, leaves, local_leaves
        self.min_leaf, self.homogeneity, self.ridge = min_leaf, homogeneity, ridge
        self.leaf_extrapolation, self.max_samples, self.seed = leaf_extrapolation, max_samples, seed

    @torch.no_grad()
    def fit(self, samples: Samples) -> DMSTrend:
        assert samples.spread is not None
        rows, weight = samples.features.flatten(2), samples.weight.flatten(1)
        purity, threshold = homogeneity_weights(rows, samples.spread.flatten(2), weight > 0, self.homogeneity)
        training, inputs, output = TrainingSet.standardised(rows, samples.target.flatten(1), weight * purity)
        overall = self._grow(training.at_most(self.max_samples, self.seed), self.leaves)
        summary = {"samples": training.counts, "homogeneity": threshold, "windows": torch.zeros_like(training.counts)}
        trend = DMSTrend(inputs, output, overall, summary)
        if not self.window:
            return trend
        down, across = (_Axis(size, max(round(size / self.window), 1)) for size in samples.weight.shape[2:])
        return _blended(trend, self._grow_windows(training, down, across), training, samples.weight)

    def _grow_windows(self, samples: TrainingSet, down: _Axis, across: _Axis) -> _Windows:
        (batch, features, _), device = samples.rows.shape, samples.rows.device
        rows, cols = down.sampled()[:, None, :, None], across.sampled()[:, None]
        pixels = np.where((rows < 0) | (cols < 0), -1, rows * across.size + cols).reshape(down.count * across.count, -1)

        def grow(part: Tensor) -> tuple[LinearLeafTrees, Tensor]:
            inside = TrainingSet(
                samples.rows[:, :, part].transpose(1, 2).flatten(0, 1),
                samples.target[:, part].flatten(0, 1),
                (samples.weight[:, part] * (part >= 0)).flatten(0, 1),
            )
            return self._grow(inside, self.local_leaves), inside.counts.view(batch, -1) >= 2 * self.min_leaf

        parts = upload(pixels, device).split(chunk_size(pixels.shape[1] * features * self.trees // 2 + 1, device))
        trees, fitted = zip(*map_ordered(grow, parts, device), strict=True)
        return _Windows((down, across), LinearLeafTrees.joined(trees, batch), torch.cat(fitted, 1))

    def _grow(self, samples: TrainingSet, leaves: int) -> LinearLeafTrees:
        trees = grow_small_trees(samples, self.trees, leaves, self.min_leaf, self.seed)
        return LinearLeafTrees.fit(trees, samples, self.ridge, self.leaf_extrapolation)


def homogeneity_weights(
    means: Tensor, spreads: Tensor, used: Tensor, threshold: float | None = None
) -> tuple[Tensor, Tensor]:
    """Weigh coarse pixels by how uniform their fine features are.

    A weight is the inverse of the features' mean coefficient of variation, and half that above the threshold. The most
    uniform quarter weigh alike, or a few flat pixels would dominate.

    Args:
        means: (batch, k, n), the features' means in each coarse pixel.
        spreads: (batch, k, n), their standard deviations.
        used: (batch, n), True for the pixels that count.
        threshold: By default four fifths of the pixels lie below it.

    Returns:
        The weights (batch, n), and the thresholds (batch,).
    """
    size, count = means.abs().double(), used.sum(1, keepdim=True).clamp_min(1)
    # An index passes through zero, where its coefficient of variation has no meaning.
    usual = (size * used[:, None]).sum(2, keepdim=True) / count[:, None]
    variation = (spreads / torch.maximum(size, 0.25 * usual).clamp_min(1e-30)).mean(1)
    variation = (variation * 4096).round().clamp_min(4) / 4096  # Finer than this, a float32 spread is rounding.
    ordered = variation.masked_fill(~used, torch.finfo(torch.float32).max).sort(1).values
    floor, automatic = (
        ordered.gather(1, (share * (count - 1).double()).long()) for share in (_MOST_HOMOGENEOUS, _HOMOGENEOUS)
    )
    limit = automatic if threshold is None else torch.full_like(automatic, threshold)
    return (1 - 0.5 * (variation > limit)) / variation.clamp_min(floor), limit[:, 0]


def _blended(trend: DMSTrend, windows: _Windows, samples: TrainingSet, weight: Tensor) -> DMSTrend:
    """Weigh the local and the overall model in each coarse pixel by the inverse squares of their residuals."""
    overall, position = trend.overall(samples.rows), _centres(extent(weight), weight)[0].flatten(1).unbind()
    local = overall + windows.departure(samples.rows, position, overall)
    by_overall, by_local = ((samples.target - value).square() + 1e-4 for value in (overall, local))
    share = (by_overall / (by_overall + by_local)).view_as(weight).masked_fill(weight == 0, 0.5).to(weight.dtype)
    found = {"windows": windows.fitted.sum(1), "local_share": weighted_mean(share, weight > 0).flatten()}
    return replace(trend, windows=windows, share=share, summary=trend.summary | found)


def _centres(cells: Window, reference: Tensor) -> Tensor:
    """Return the row and the column of each coarse pixel's centre, as (1, 2, y, x)."""
    ends = (cells.top, cells.bottom), (cells.left, cells.right)
    axes = [torch.arange(*span, dtype=reference.dtype, device=reference.device) + 0.5 for span in ends]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))[None]
