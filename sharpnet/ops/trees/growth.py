"""Growing random forests level by level, for all trees and all samples of a batch at once."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.ops.device_copy import upload
from sharpnet.ops.trees.bagging import TrainingSet, chunk_size
from sharpnet.ops.trees.forest import Forest
from sharpnet.ops.trees.splits import best_splits
from sharpnet.ops.windows import map_ordered

_BINS = 12
_FEATURE_DRAWS, _DRAW_STRIDE = 1021, 389  # Nodes take their features from this many draws, and trees start apart.


class GrownForest(NamedTuple):
    """A forest, and what was measured while it grew."""

    forest: Forest
    gains: Tensor
    """(batch, tree, k): the fall in squared error from the splits on each feature."""
    unseen: Tensor
    """(batch, tree, n): True for the samples that a tree did not draw."""


def grow_forest(samples: TrainingSet, trees: int, tried: int, min_leaf: int, seed: int) -> GrownForest:
    """Grow Breiman's random forest on each group of samples.

    Args:
        samples: A group for each sample of the batch.
        trees: The number of trees in each forest.
        tried: How many features each split chooses among.
        min_leaf: The fewest samples in a leaf.
        seed: The seed of all random draws.
    """
    ranks, device = samples.ranks, samples.rows.device
    varies = (ranks * (samples.weight[:, None] > 0)).amax(2) > 0
    priority = upload(np.random.default_rng(seed).random((_FEATURE_DRAWS, ranks.shape[1])), device)
    draws = (priority + varies[:, None]).topk(tried, 2).indices
    size = chunk_size(ranks.shape[2] * tried, device)
    chunks = [range(first, min(first + size, trees)) for first in range(0, trees, size)]
    parts = list(map_ordered(lambda chunk: _Growth(samples, chunk, draws, min_leaf, seed).run(), chunks, device))
    forests, gains, unseen = zip(*parts, strict=True)
    nodes = max(forest.left.shape[2] for forest in forests)

    def joined(name: str, filler: float = 0) -> Tensor:
        tables = (getattr(forest, name) for forest in forests)
        return torch.cat([F.pad(table, (0, nodes - table.shape[2]), value=filler) for table in tables], 1)

    depth = max(forest.depth for forest in forests)
    forest = Forest(joined("feature"), joined("threshold", torch.inf), joined("left"), joined("value"), depth)
    return GrownForest(forest, torch.cat(gains, 1), torch.cat(unseen, 1))


class _Growth:
    """Some trees of every group while they grow. They are numbered through the batch, group by group.

    A member is one sample in one tree. Open nodes are those of the current level that are large enough to split.
    """

    def __init__(self, samples: TrainingSet, trees: range, draws: Tensor, min_leaf: int, seed: int) -> None:
        self.samples, self.trees, self.draws, self.min_leaf = samples, trees, draws, min_leaf
        (batch, features, self.count), device = samples.rows.shape, samples.rows.device
        drawn = samples.bootstrap(trees, seed)
        self.unseen = (drawn == 0) & (samples.weight[:, None] > 0)
        drawn = drawn.flatten(0, 1).double()

        self.member_node, column = drawn.nonzero().unbind(1)
        group = self.member_node // len(trees)
        self.member_place = group * (features * self.count) + column  # In the flattened ranks, at the first feature.
        self.member_weight, self.member_target = drawn[self.member_node, column], samples.target[group, column].double()
        self.open_tree = torch.arange(len(drawn), device=device)
        self.open_node = torch.zeros_like(self.open_tree)

        shape = len(drawn), 2 * (self.count // min_leaf) + 1
        self.sizes, self.gains = torch.ones_like(self.open_tree), drawn.new_zeros(len(drawn), features)
        self.left = torch.arange(shape[1], device=device).repeat(len(drawn), 1)
        self.feature, self.threshold = torch.zeros_like(self.left), samples.rows.new_full(shape, torch.inf)
        self.value = drawn.new_zeros(shape)
        totals = (drawn.view(batch, len(trees), -1) * samples.target[:, None]).sum(2).flatten()
        self.value[:, 0] = totals / drawn.sum(1).clamp_min(1e-300)

    def run(self) -> GrownForest:
        depth = 0
        while len(self.member_node):
            self._split_level()
            depth += 1
        shape, nodes = (-1, len(self.trees)), int(self.sizes.max())
        feature, threshold, left, value = (
            table[:, :nodes].unflatten(0, shape) for table in (self.feature, self.threshold, self.left, self.value)
        )
        return GrownForest(Forest(feature, threshold, left, value, depth), self.gains.unflatten(0, shape), self.unseen)

    def _split_level(self) -> None:
        """Split the open nodes, and move their members into the children that stay open."""
        group, number = self.open_tree // len(self.trees), self.open_tree % len(self.trees) + self.trees.start
        tried = self.draws[group, (number * _DRAW_STRIDE + self.open_node) % _FEATURE_DRAWS].T
        member = self.member_node
        ranks = self.samples.ranks.take(
            (tried * self.count).gather(1, member.expand(len(tried), -1)) + self.member_place
        )
        found = best_splits(ranks, member, self.member_target, self.member_weight, len(group), _BINS, self.min_leaf)

        splits = found.gain > 0
        at = splits.nonzero()[:, 0]
        tree, node, feature = self.open_tree[at], self.open_node[at], tried[found.choice[at], at]
        earlier_in_tree = torch.arange(len(at), device=at.device) - torch.searchsorted(tree, tree)
        left = self.sizes[tree] + 2 * earlier_in_tree
        children = torch.stack([left, left + 1], 1)
        self.left[tree, node], self.feature[tree, node] = left, feature
        self.threshold[tree, node] = self.samples.thresholds(group[at], feature, found.rank[at])
        self.value[tree[:, None], children] = found.means[at]
        self.sizes.index_add_(0, tree, torch.full_like(tree, 2))
        self.gains.index_put_((tree, feature), found.gain[at], accumulate=True)

        stays_open = splits[:, None] & (found.counts >= 2 * self.min_leaf)
        parent, side = stays_open[at].nonzero().unbind(1)
        self.open_tree, self.open_node = tree[parent], children[parent, side]
        renumbered = stays_open.flatten().cumsum(0) * stays_open.flatten()  # From 1, or 0 for a leaf.
        goes_right = ranks.gather(0, found.choice.take(member)[None])[0] > found.rank.take(member)
        member = renumbered.take(2 * member + goes_right)
        kept = member.nonzero()[:, 0]
        self.member_node, self.member_place = member.take(kept) - 1, self.member_place.take(kept)
        self.member_weight, self.member_target = self.member_weight.take(kept), self.member_target.take(kept)
