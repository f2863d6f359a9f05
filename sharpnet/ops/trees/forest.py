"""Forests of deep regression trees as tensors, and prediction with them on any device."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.ops.trees.bagging import chunk_size
from sharpnet.ops.windows import map_ordered

_SORTED_ROWS = 1 << 17


@dataclass(frozen=True)
class Forest:
    """The trees of each sample of a batch. Every tensor is (batch, tree, node), and node 0 is the root."""

    feature: Tensor
    threshold: Tensor
    """A row goes right if its feature is above this. It is infinite in a leaf."""
    left: Tensor
    """The left child, which the right one follows. A leaf is its own, so that every row can take as many steps."""
    value: Tensor
    depth: int

    @torch.no_grad()
    def __call__(self, rows: Tensor, shares: Tensor) -> Tensor:
        """Predict (batch, n) from finite features (batch, k, n), given each tree's ``shares`` (batch, tree)."""
        rows = rows.detach().float()
        if rows.device.type == "cpu":
            parts = map_ordered(lambda part: self._host_mean(part, shares), rows.split(_SORTED_ROWS, 2), rows.device)
        else:
            size = chunk_size(shares.shape[1], rows.device)
            parts = ((self.each_tree(part) * shares[..., None]).sum(1) for part in rows.split(size, 2))
        return torch.cat(list(parts), 1)

    def each_tree(self, rows: Tensor) -> Tensor:
        """Return every tree's prediction (batch, tree, n) from float32 features (batch, k, n)."""
        if rows.device.type != "cpu":
            return self.walk(rows)
        pairs = zip(self._host_trees, rows.mT.contiguous().numpy(), strict=True)
        return torch.as_tensor(np.array([[_predict(tree, table) for tree in trees] for trees, table in pairs]))

    def walk(self, rows: Tensor) -> Tensor:
        """Do the work of `each_tree` in torch. On a CPU, scikit-learn's walk gives the same several times faster."""
        node = torch.zeros_like(self.left[..., :1]).expand(-1, -1, rows.shape[2])
        for _ in range(self.depth):
            right = rows.gather(1, self.feature.gather(2, node)) > self.threshold.gather(2, node)
            node = self.left.gather(2, node) + right
        return self.value.gather(2, node)

    def _host_mean(self, rows: Tensor, shares: Tensor) -> Tensor:
        means = np.zeros((len(rows), rows.shape[2]))
        batch = zip(self._host_trees, rows.mT.contiguous().numpy(), shares.tolist(), means, strict=True)
        for trees, table, own_shares, mean in batch:
            # Rows that are alike take the same turns, so in the order of one tree's leaves the processor guesses them.
            order = trees[0].apply(table).argsort()
            table = table[order]
            mean[order] = sum(share * _predict(tree, table) for tree, share in zip(trees, own_shares, strict=True))
        return torch.as_tensor(means)

    @cached_property
    def _host_trees(self) -> list[list[Any]]:
        """Each sample's trees in scikit-learn's form."""
        arrays = [part.numpy() for part in (self.feature, self.threshold, self.left, self.value)]
        return [[_as_sklearn(*tree) for tree in zip(*trees, strict=True)] for trees in zip(*arrays, strict=True)]


def _predict(tree: Any, table: NDArray[np.float32]) -> NDArray[np.float64]:
    return tree.value.ravel().take(tree.apply(table))


def _as_sklearn(feature: NDArray[Any], threshold: NDArray[Any], left: NDArray[Any], value: NDArray[Any]) -> Any:
    """Build a scikit-learn tree from arrays over its nodes, in the way that unpickling does."""
    from sklearn.tree._tree import NODE_DTYPE, Tree

    nodes, is_leaf = np.zeros(len(left), NODE_DTYPE), np.isinf(threshold)
    nodes["feature"], nodes["threshold"] = feature, threshold
    nodes["left_child"], nodes["right_child"] = np.where(is_leaf, -1, [left, left + 1])
    tree = Tree(int(feature.max()) + 1, np.ones(1, np.intp), 1)
    tree.__setstate__({"max_depth": 0, "node_count": len(nodes), "nodes": nodes, "values": value.reshape(-1, 1, 1)})
    return tree
