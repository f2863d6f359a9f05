"""The data mining sharpener's regression: bagged trees with linear leaves, over the scene and in windows."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.footprint import View
from sharpnet.grid import Window
from sharpnet.ops.trees.bagging import Scaling, TrainingSet, grow_tree
from sharpnet.ops.trees.forest import Forest, LinearLeafForest, in_threads
from sharpnet.ops.windows import crop_extended, map_ordered
from sharpnet.regressors.base import Regressor, Samples, Trend, require_at_least

_MARGIN = 0.25  # A window learns from this share of its side beyond each edge, and fades out over that margin.
_MOST_HOMOGENEOUS, _HOMOGENEOUS = 0.25, 0.8
_LEAST_WINDOW = 4


@dataclass(frozen=True)
class _Axis:
    """``size`` coarse rows or columns, cut into ``count`` equal windows."""

    size: int
    count: int

    def sampled(self, window: int) -> slice:
        """Return the coarse rows or columns that a window learns from."""
        side = self.size / self.count
        return slice(max(math.floor((window - _MARGIN) * side), 0), math.ceil((window + 1 + _MARGIN) * side))

    def neighbours(self, position: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return the two windows nearest to each position, with weights that sum to 1."""
        place = (position * (self.count / self.size) - 0.5).clamp(0, self.count - 1)
        before = place.floor()
        onward = ((place - before - 0.5) / (2 * _MARGIN) + 0.5).clamp(0, 1)
        return [(before.int(), 1 - onward), (before.int() + 1, onward)]


@dataclass(frozen=True)
class _Models:
    """The models of one sample of a batch. They work on scaled rows and give scaled values."""

    inputs: Scaling
    output: Scaling
    overall: LinearLeafForest
    axes: tuple[_Axis, _Axis]
    local: dict[int, LinearLeafForest]
    """The windows' models by their number, row by row. A window with too few samples has none."""
    summary: dict[str, Any]
    share: Tensor | None = None
    """(1, 1, y, x): the local models' share in each coarse pixel."""

    def fine(self, features: Tensor, view: View) -> Tensor:
        """Predict (y, x) from a view's fine features (k, y, x)."""
        rows = self.inputs(features.flatten(1).T).contiguous()
        value = self.overall(rows)
        if self.share is not None:
            maps = torch.cat([crop_extended(self.share, view.cells), _centres(view.cells, rows)], 1)
            share, *position = view.sample(maps)[0].flatten(1)
            value = value + share * self.departure(rows, position, value)
        return self.output.undo(value).reshape(features.shape[1:])

    def departure(self, rows: Tensor, position: Sequence[Tensor], overall: Tensor) -> Tensor:
        """Return what the local models add to the ``overall`` one, at coarse rows and columns ``position``."""
        total = torch.zeros_like(overall)
        for window, index, weight in self._members(position):
            if window in self.local:
                local = self.local[window](rows.index_select(0, index))
                total.index_add_(0, index, weight * (local - overall.index_select(0, index)))
        return total

    def _members(self, position: Sequence[Tensor]) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Yield each window's number, the points that it reaches, and its weights there."""
        down, across = (axis.neighbours(place) for axis, place in zip(self.axes, position, strict=True))
        corners = list(itertools.product(down, across))
        window = torch.cat([row * self.axes[1].count + col for (row, _), (col, _) in corners])
        weight = torch.cat([first * second for (_, first), (_, second) in corners])
        reached = weight.nonzero()[:, 0]
        window, order = window[reached].sort(stable=True)
        reached = reached[order]
        numbers, counts = (part.tolist() for part in window.unique_consecutive(return_counts=True))
        return zip(numbers, (reached % len(position[0])).split(counts), weight[reached].split(counts), strict=True)


@dataclass(frozen=True)
class DMSTrend(Trend):
    """The trend of the data mining sharpener."""

    models: Sequence[_Models | None]
    """The models of each sample of the batch, or None where there was nothing to learn from."""
    stepped = True

    def fine(self, features: Tensor, view: View) -> Tensor:
        pairs = zip(self.models, features.detach(), strict=True)
        return torch.stack([0 * x[0] if models is None else models.fine(x, view) for models, x in pairs])[:, None]

    def describe(self, names: tuple[str, ...], sample: int) -> dict[str, Any]:
        models = self.models[sample]
        return {"samples": 0} if models is None else dict(models.summary)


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
        require_at_least(2, leaves=leaves, local_leaves=local_leaves)
        require_at_least(1, trees=trees, min_leaf=min_leaf, samples=max_samples)
        require_at_least(0, ridge=ridge, leaf_extrapolation=leaf_extrapolation, seed=seed)
        self.window, self.trees, self.leaves, self.local_leaves = window, trees, leaves, local_leaves
        self.min_leaf, self.homogeneity, self.ridge = min_leaf, homogeneity, ridge
        self.leaf_extrapolation, self.max_samples, self.seed = leaf_extrapolation, max_samples, seed

    @torch.no_grad()
    def fit(self, samples: Samples) -> DMSTrend:
        assert samples.spread is not None
        batch = zip(samples.features, samples.spread, samples.target[:, 0], samples.weight[:, 0], strict=True)
        return DMSTrend([self._fit_one(*layers) for layers in batch])

    def _fit_one(self, features: Tensor, spread: Tensor, target: Tensor, weight: Tensor) -> _Models | None:
        used = weight > 0
        if not used.any():
            return None
        rows = features[:, used].T
        homogeneity, threshold = homogeneity_weights(rows, spread[:, used].T, self.homogeneity)
        samples = TrainingSet.of(rows, target[used], weight[used] * homogeneity)

        overall = self._grow(samples.at_most(self.max_samples, self.seed), self.leaves, 0)
        down, across = (_Axis(size, max(round(size / (self.window or size)), 1)) for size in used.shape)
        local = self._grow_windows(samples, used.cpu(), down, across) if self.window else {}
        summary = {"samples": len(samples), "homogeneity": threshold, "windows": len(local)}
        local = {number: model.to(rows.device) for number, model in local.items()}
        models = _Models(samples.inputs, samples.output, overall.to(rows.device), (down, across), local, summary)
        return _blended(models, samples, used) if local else models

    def _grow_windows(
        self, samples: TrainingSet, used: Tensor, down: _Axis, across: _Axis
    ) -> dict[int, LinearLeafForest]:
        numbers = (used.flatten().cumsum(0) - 1).reshape(used.shape)

        def grow(window: int) -> LinearLeafForest | None:
            place = down.sampled(window // across.count), across.sampled(window % across.count)
            inside = samples.only(numbers[place][used[place]])
            return self._grow(inside, self.local_leaves, 1 + window) if len(inside) >= 2 * self.min_leaf else None

        grown = map_ordered(grow, range(down.count * across.count), used.device)
        return {window: model for window, model in enumerate(grown) if model is not None}

    def _grow(self, samples: TrainingSet, leaves: int, number: int) -> LinearLeafForest:
        settings = {"max_leaf_nodes": leaves, "min_samples_leaf": self.min_leaf}
        trees = in_threads(lambda tree: grow_tree(samples, (self.seed, number, tree), **settings)[0], range(self.trees))
        return LinearLeafForest(Forest(trees), samples.rows, samples.target, self.ridge, self.leaf_extrapolation)


def homogeneity_weights(means: Tensor, spreads: Tensor, threshold: float | None = None) -> tuple[Tensor, float]:
    """Weigh coarse pixels by how uniform their fine features are.

    A weight is the inverse of the features' mean coefficient of variation, and half that above the threshold. The most
    uniform quarter weigh alike, or a few flat pixels would dominate.

    Args:
        means: (n, k), the features' means in each coarse pixel.
        spreads: (n, k), their standard deviations.
        threshold: By default four fifths of the pixels lie below it.

    Returns:
        The weights (n,), and the threshold.
    """
    size = means.abs()
    # An index passes through zero, where its coefficient of variation has no meaning.
    variation = (spreads / torch.maximum(size, 0.25 * size.mean(0)).clamp_min(1e-30)).mean(1)
    variation = (variation * 4096).round().clamp_min(4) / 4096  # Finer than this, a float32 spread is rounding.
    ordered = variation.sort().values
    floor, automatic = (ordered[int(share * (len(ordered) - 1))] for share in (_MOST_HOMOGENEOUS, _HOMOGENEOUS))
    threshold = float(automatic) if threshold is None else threshold
    return (1 - 0.5 * (variation > threshold)) / variation.clamp_min(floor), threshold


def _blended(models: _Models, samples: TrainingSet, used: Tensor) -> _Models:
    """Weigh the local and the overall model in each coarse pixel by the inverse squares of their residuals."""
    rows, target = samples.rows.to(used.device), samples.target.to(used.device)
    overall = models.overall(rows)
    local = overall + models.departure(rows, (used.nonzero().T + 0.5).unbind(), overall)
    by_overall, by_local = ((target - value).square() + 1e-4 for value in (overall, local))
    share = torch.full_like(used, 0.5, dtype=models.inputs.scale.dtype)
    share[used] = (by_overall / (by_overall + by_local)).to(share.dtype)
    summary = models.summary | {"local_share": float(share[used].mean())}
    return replace(models, share=share[None, None], summary=summary)


def _centres(cells: Window, reference: Tensor) -> Tensor:
    """Return the row and the column of each coarse pixel's centre, as (1, 2, y, x)."""
    ends = (cells.top, cells.bottom), (cells.left, cells.right)
    axes = [torch.arange(*span, dtype=reference.dtype, device=reference.device) + 0.5 for span in ends]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))[None]
