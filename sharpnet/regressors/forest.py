"""The random forest regressor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.footprint import View
from sharpnet.ops.trees.bagging import Scaling, TrainingSet, grow_tree
from sharpnet.ops.trees.forest import Forest, in_threads
from sharpnet.regressors.base import Regressor, Samples, Trend, require_at_least


@dataclass(frozen=True)
class FittedForest:
    """The forest of one sample of a batch."""

    forest: Forest
    inputs: Scaling
    output: Scaling
    samples: int
    errors: list[float]
    """The out-of-bag RMSE of the forest's first 1, 2, ... trees."""
    importance: list[float]

    def __call__(self, features: Tensor) -> Tensor:
        """Predict (y, x) from features (k, y, x)."""
        return self.output.undo(self.forest(self.inputs(features.permute(1, 2, 0))))


@dataclass(frozen=True)
class ForestTrend(Trend):
    """The trend of a random forest."""

    forests: Sequence[FittedForest | None]
    """One forest for each sample of the batch, or None where there was nothing to learn from."""
    stepped = True

    def fine(self, features: Tensor, view: View) -> Tensor:
        pairs = zip(self.forests, features.detach(), strict=True)
        return torch.stack([0 * image[0] if grown is None else grown(image) for grown, image in pairs])[:, None]

    def describe(self, names: tuple[str, ...], sample: int) -> dict[str, Any]:
        grown = self.forests[sample]
        if grown is None:
            return {"samples": 0}
        return {
            "samples": grown.samples,
            "oob_rmse": grown.errors[-1],
            "oob_rmse_by_trees": grown.errors,
            "importance": dict(zip(names, grown.importance, strict=True)),
        }


class ForestRegressor(Regressor):
    """Breiman's random forest, grown on the coarse pixels.

    Args:
        trees: The number of trees.
        min_leaf: The fewest samples in a leaf.
        split_share: The share of the features that each split chooses among.
        max_samples: Beyond this many samples, a random part of them is used.
        seed: The seed of all random draws.
    """

    def __init__(self, trees: int, min_leaf: int, split_share: float, max_samples: int, seed: int) -> None:
        super().__init__()
        require_at_least(1, trees=trees, min_leaf=min_leaf, samples=max_samples)
        require_at_least(0, seed=seed)
        if not 0 < split_share <= 1:
            raise SharpnetError(f"split_share is {split_share}, but it is a share of the features. Give 0 to 1.")
        self.trees, self.min_leaf, self.split_share = trees, min_leaf, split_share
        self.max_samples, self.seed = max_samples, seed

    def fit(self, samples: Samples) -> ForestTrend:
        batch = zip(samples.features, samples.target[:, 0], samples.weight[:, 0], strict=True)
        return ForestTrend([self.grow(x.flatten(1).T, y.flatten(), weight.flatten()) for x, y, weight in batch])

    def grow(self, rows: Tensor, target: Tensor, weight: Tensor) -> FittedForest | None:
        """Grow a forest on the ``rows`` (n, k) and ``target`` (n,) that have weight, or return None without any."""
        used = weight > 0
        if not used.any():
            return None
        samples = TrainingSet.of(rows[used], target[used], weight[used]).at_most(self.max_samples, self.seed)
        tried = max(round(self.split_share * rows.shape[1]), 1)
        grown = in_threads(
            lambda tree: grow_tree(samples, (self.seed, tree), min_samples_leaf=self.min_leaf, max_features=tried),
            range(self.trees),
        )
        trees, weights = zip(*grown, strict=True)
        forest, scale = Forest(trees), float(samples.output.scale)
        errors = _out_of_bag_errors(forest, samples, torch.stack(weights, 1) == 0) / (scale or 1)
        importance = np.mean([tree.tree_.compute_feature_importances() for tree in trees], 0)
        return FittedForest(
            forest.to(rows.device), samples.inputs, samples.output, len(samples), errors.tolist(), importance.tolist()
        )


def _out_of_bag_errors(forest: Forest, samples: TrainingSet, unseen: Tensor) -> Tensor:
    """Return the out-of-bag RMSE for each count of trees. ``unseen`` (n, tree) marks the left-out samples."""
    misses = (forest.value[forest.leaves(samples.rows)] - samples.target[:, None]) * unseen
    votes = unseen.cumsum(1)
    squares = (misses.cumsum(1) / votes.clamp_min(1)).square()
    return (squares.sum(0) / (votes > 0).sum(0).clamp_min(1)).sqrt()
