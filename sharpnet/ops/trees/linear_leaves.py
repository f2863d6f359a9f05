"""Small bagged trees with a ridge regression in each leaf, grown and applied for many groups of samples at once.

A tree is held as its tests and, for each leaf, the answers that lead there. So two matrix products apply all trees.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from sharpnet.ops.trees.bagging import TrainingSet, chunk_size
from sharpnet.ops.trees.splits import best_splits

_BINS = 32


@dataclass(frozen=True)
class SmallTrees:
    """The tests of each group's trees, and the way through them to each leaf."""

    feature: Tensor
    """(group, tree, test)."""
    threshold: Tensor
    """(group, tree, test): a test passes if its feature is above this."""
    paths: Tensor
    """(group, tree, leaf, test): 1 for the tests that a leaf's rows pass, -1 for those that they fail, else 0."""
    offset: Tensor
    """(group, tree, leaf): 1 less the number of tests that a leaf's rows pass, or 0 for a leaf that never grew."""

    def membership(self, rows: Tensor) -> Tensor:
        """Return (group, tree * leaf, n), which is 1 where the rows (group, k, n) end in a leaf and 0 elsewhere."""
        first = torch.arange(len(rows), device=rows.device)[:, None, None] * rows.shape[1]
        tested = rows.flatten(0, 1).index_select(0, (first + self.feature).flatten())
        passed = tested.gt_(self.threshold.reshape(-1, 1)).unflatten(0, (-1, self.feature.shape[2]))
        agreement = torch.baddbmm(self.offset.flatten(0, 1)[..., None], self.paths.flatten(0, 1), passed)
        return agreement.relu_().view(len(rows), -1, rows.shape[2])


@dataclass(frozen=True)
class LinearLeafTrees(SmallTrees):
    """Small trees whose every leaf holds a ridge regression, kept near the range of the leaf's own targets."""

    coefficients: Tensor
    """(group, tree * leaf, 1 + k): the intercept, then the slopes."""
    limits: Tensor
    """(group, tree * leaf, 2): the lowest and the highest prediction."""

    @classmethod
    def fit(cls, trees: SmallTrees, samples: TrainingSet, ridge: float, slack: float) -> "LinearLeafTrees":
        """Fit the leaves of trees.

        Args:
            trees: The trees of each group.
            samples: Those that the trees were drawn from. A leaf learns from all that reach it, also those that its
                tree never saw, which tempers splits that chased noise.
            ridge: The penalty on the slopes, in samples, for features of variance 1.
            slack: How far a leaf may predict beyond its targets, as a share of their range.
        """
        size = chunk_size(trees.offset[0].numel(), samples.rows.device)
        layers = (layer.split(size, -1) for layer in (samples.rows, samples.target, samples.weight))
        products, lows, highs = zip(*(_leaf_sums(trees, *part) for part in zip(*layers, strict=True)), strict=True)
        sums = torch.stack(products).sum(0)
        mean = sums[..., 0, 1:] / sums[..., 0, :1].clamp_min(1)
        scatter = sums[..., 1:, 1:] - sums[..., 1:, :1] * mean[..., None, :]
        system = scatter[..., :-1, :-1] + torch.diag_embed(torch.full_like(mean[..., :-1], max(ridge, 1e-6)))
        slopes = torch.linalg.solve_ex(system, scatter[..., :-1, -1:])[0][..., 0]
        intercept = mean[..., -1:] - (slopes * mean[..., :-1]).sum(2, keepdim=True)
        low, high = torch.stack(lows).amin(0).nan_to_num(posinf=0), torch.stack(highs).amax(0).nan_to_num(neginf=0)
        limits = torch.stack([low - slack * (high - low), high + slack * (high - low)], 2)
        return cls(**vars(trees), coefficients=torch.cat([intercept, slopes], 2).float(), limits=limits)

    @classmethod
    def joined(cls, parts: Sequence["LinearLeafTrees"], batch: int) -> "LinearLeafTrees":
        """Join the groups of several parts, each of which has as many for every sample of a batch in turn."""
        tables = ([getattr(part, field.name).unflatten(0, (batch, -1)) for part in parts] for field in fields(cls))
        return cls(*(torch.cat(table, 1).flatten(0, 1) for table in tables))

    def only(self, groups: Tensor) -> "LinearLeafTrees":
        """Return the trees of these groups, which may repeat."""
        return LinearLeafTrees(*(getattr(self, field.name).index_select(0, groups) for field in fields(self)))

    @property
    def width(self) -> int:
        """The number of leaves in one group's trees."""
        return self.limits.shape[1]

    def __call__(self, rows: Tensor) -> Tensor:
        """Predict (group, n) from finite float32 features (group, k, n)."""
        parts = []
        for part in rows.split(chunk_size(self.width, rows.device), 2):
            values = torch.baddbmm(self.coefficients[..., :1], self.coefficients[..., 1:], part)
            values.clamp_(self.limits[..., :1], self.limits[..., 1:])
            parts.append(values.mul_(self.membership(part)).sum(1))
        return torch.cat(parts, 1) / self.feature.shape[1]


def _leaf_sums(trees: SmallTrees, rows: Tensor, target: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each leaf's summed outer products of (1, features, target), and its lowest and highest target."""
    member = trees.membership(rows) * (weight[:, None] > 0)
    values = torch.cat([torch.ones_like(rows[:, :1]), rows, target[:, None]], 1).double()
    products = member.double() @ (values[:, :, None] * values[:, None]).flatten(1, 2).mT
    barred = 1 / member - 1  # 0 in the leaf, and infinite outside it.
    low, high = (target[:, None] + barred).amin(2), (target[:, None] - barred).amax(2)
    return products.unflatten(2, (values.shape[1], -1)), low, high


def grow_small_trees(samples: TrainingSet, trees: int, leaves: int, min_leaf: int, seed: int) -> SmallTrees:
    """Grow bagged trees on each group. Each round splits, in every tree, the leaf that lowers the error most.

    Args:
        samples: The groups of samples.
        trees: The number of trees for each group.
        leaves: The most leaves in a tree.
        min_leaf: The fewest samples in a leaf.
        seed: The seed of the bootstrap.
    """
    # A member is one sample in one tree. Trees are numbered through all groups.
    drawn = samples.bootstrap(range(trees), seed).flatten(0, 1).double()
    tree, column = drawn.nonzero().unbind(1)
    group, each = tree // trees, torch.arange(len(drawn), device=drawn.device)
    ranks = samples.ranks.transpose(0, 1).flatten(1).index_select(1, group * drawn.shape[1] + column)
    weight, target = drawn[tree, column], samples.target[group, column].double()

    leaves = max(min(leaves, drawn.shape[1] // min_leaf), 2)
    gain, rank = drawn.new_zeros(len(drawn), leaves), ranks.new_zeros(len(drawn), leaves)
    choice, paths = torch.zeros_like(gain, dtype=torch.long), ranks.new_zeros(len(drawn), leaves, leaves - 1)
    leaf, moved = torch.zeros_like(tree), torch.arange(len(tree), device=tree.device)
    parent, features, thresholds, grown = torch.full_like(each, leaves - 1), [], [], [torch.ones_like(each)]
    for newest in range(leaves - 1):  # Only the leaf that was split last, and the newest one, need new histograms.
        node = 2 * tree.take(moved) + (leaf.take(moved) == newest)
        own = ranks.gather(1, moved.expand(len(ranks), -1))
        found = best_splits(own, node, target.take(moved), weight.take(moved), 2 * len(drawn), _BINS, min_leaf)
        changed = torch.stack([parent, torch.full_like(parent, newest)], 1)
        for table, values in ((gain, found.gain), (choice, found.choice), (rank, found.rank)):
            table.scatter_(1, changed, values.view(-1, 2))

        best, parent = gain.max(1)
        splits, feature, cut = best > 0, choice[each, parent], rank[each, parent]
        moved = (leaf == parent.masked_fill(~splits, -1).take(tree)).nonzero()[:, 0]
        owner = tree.take(moved)
        goes_right = ranks.take(feature.take(owner) * len(tree) + moved) > cut.take(owner)
        leaf[moved] = leaf.take(moved).masked_fill_(goes_right, newest + 1)
        paths[:, newest + 1] = paths[each, parent] * splits[:, None]
        paths[:, newest + 1, newest] = splits.float()
        paths[each, parent, newest] = -splits.float()
        features.append(feature)
        thresholds.append(samples.thresholds(each // trees, feature, cut * splits))
        grown.append(splits.long())
    offset = torch.stack(grown, 1) - paths.relu().sum(2)
    tables = torch.stack(features, 1), torch.stack(thresholds, 1), paths, offset
    return SmallTrees(*(table.unflatten(0, (-1, trees)) for table in tables))
