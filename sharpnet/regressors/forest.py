"""The random forest regressor."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.footprint import View
from sharpnet.ops.trees.bagging import Scaling, TrainingSet, chunk_size
from sharpnet.ops.trees.forest import Forest
from sharpnet.ops.trees.growth import GrownForest, grow_forest
from sharpnet.regressors.base import Regressor, Samples, Trend, require_at_least


@dataclass(frozen=True)
class ForestTrend(Trend):
    """The trend of a random forest, with its own trees for each sample of the batch."""

    forest: Forest
    inputs: Scaling
    output: Scaling
    trees: Tensor
    """(batch,): how many of the trees are used."""
    samples: Tensor
    """(batch,): how many samples they learned from."""
    errors: Tensor
    """(batch, tree): the out-of-bag RMSE of the forest's first 1, 2, ... trees."""
    importance: Tensor
    """(batch, k): each feature's share of the fall in squared error."""
    stepped = True

    def __call__(self, rows: Tensor) -> Tensor:
        """Predict (batch, 1, n) from features (batch, k, n)."""
        numbers = torch.arange(self.errors.shape[1], device=rows.device)
        shares = (numbers < self.trees[:, None]).double() / self.trees[:, None]
        return self.output.undo(self.forest(self.inputs(rows.detach()), shares)[:, None]).to(rows.dtype)

    def fine(self, features: Tensor, view: View) -> Tensor:
        return self(features.flatten(2)).unflatten(2, features.shape[2:])

    def describe(self, names: tuple[str, ...], sample: int) -> dict[str, Any]:
        errors, trees = self.errors[sample].tolist(), int(self.trees[sample])
        return {
            "samples": int(self.samples[sample]),
            "trees": trees,
            "oob_rmse": errors[trees - 1],
            "oob_rmse_by_trees": errors,
            "importance": dict(zip(names, self.importance[sample].tolist(), strict=True)),
        }


class ForestRegressor(Regressor):
    """Breiman's random forest, grown on the coarse pixels.

    Args:
        trees: The number of trees.
        min_leaf: The fewest samples in a leaf.
        split_share: The share of the features that each split chooses among.
        max_samples: Beyond this many samples, a random part of them is used.
        seed: The seed of all random draws.
        choose_trees: Whether to use only as many of the trees as give the least out-of-bag error.
    """

    def __init__(
        self, trees: int, min_leaf: int, split_share: float, max_samples: int, seed: int, choose_trees: bool = False
    ) -> None:
        super().__init__()
        require_at_least(1, trees=trees, min_leaf=min_leaf, samples=max_samples)
        require_at_least(0, seed=seed)
        if not 0 < split_share <= 1:
            raise SharpnetError(f"split_share is {split_share}, but it is a share of the features. Give 0 to 1.")
        self.trees, self.min_leaf, self.split_share = trees, min_leaf, split_share
        self.max_samples, self.seed, self.choose_trees = max_samples, seed, choose_trees

    def fit(self, samples: Samples) -> ForestTrend:
        return self.grow(samples.features.flatten(2), samples.target.flatten(1), samples.weight.flatten(1))

    @torch.no_grad()
    def grow(self, rows: Tensor, target: Tensor, weight: Tensor) -> ForestTrend:
        """Grow forests on the ``rows`` (batch, k, n) and ``target`` (batch, n) that have ``weight`` (batch, n)."""
        samples, inputs, output = TrainingSet.standardised(rows, target, weight)
        samples = samples.at_most(self.max_samples, self.seed)
        tried = max(round(self.split_share * rows.shape[1]), 1)
        grown = grow_forest(samples, self.trees, tried, self.min_leaf, self.seed)
        errors = _out_of_bag_errors(grown, samples) / output.scale[:, 0].double().clamp_min(1e-30)
        trees = errors.argmin(1) + 1 if self.choose_trees else torch.full_like(samples.counts, self.trees)
        importance = (grown.gains / grown.gains.sum(2, keepdim=True).clamp_min(1e-300)).mean(1)
        return ForestTrend(grown.forest, inputs, output, trees, samples.counts, errors, importance)


def _out_of_bag_errors(grown: GrownForest, samples: TrainingSet) -> Tensor:
    """Return the out-of-bag RMSE (batch, tree) for each count of trees."""
    size, squares, counts = chunk_size(grown.unseen.shape[1], samples.rows.device), [], []
    parts = (layer.split(size, -1) for layer in (samples.rows, samples.target, grown.unseen))
    for rows, target, unseen in zip(*parts, strict=True):
        misses, votes = (grown.forest.each_tree(rows) - target[:, None]) * unseen, unseen.cumsum(1)
        squares.append((misses.cumsum(1) / votes.clamp_min(1)).square().sum(2))
        counts.append((votes > 0).sum(2))
    return (torch.stack(squares).sum(0) / torch.stack(counts).sum(0).clamp_min(1)).sqrt()
