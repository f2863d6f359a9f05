"""Regression trees that scikit-learn grew, as torch modules."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

Item = TypeVar("Item")
Out = TypeVar("Out")

_SORTED_ROWS, _LEAF_ROWS = 1 << 18, 1 << 16
_HOST_NUMBERS, _DEVICE_NUMBERS = 1 << 18, 1 << 24


class Forest(nn.Module):
    """The mean of regression trees, on any device.

    Args:
        trees: Fitted ``DecisionTreeRegressor``s, such as the ``estimators_`` of a ``RandomForestRegressor``.
        use_sklearn: Whether scikit-learn walks the trees for rows on the CPU, which is faster and gives the same.
    """

    roots: Tensor
    feature: Tensor
    threshold: Tensor
    child: Tensor
    value: Tensor

    def __init__(self, trees: Sequence[Any], use_sklearn: bool = True) -> None:
        super().__init__()
        self.use_sklearn, self._trees = use_sklearn, [tree.tree_ for tree in trees]
        self.depth = max(tree.max_depth for tree in self._trees)
        sizes = [tree.node_count for tree in self._trees]
        roots = np.cumsum([0, *sizes[:-1]])
        left, right, feature, threshold, value = (
            np.concatenate([getattr(tree, name).ravel() for tree in self._trees])
            for name in ("children_left", "children_right", "feature", "threshold", "value")
        )
        # A leaf is its own child, so that every row can take the same number of steps.
        child = np.where(left < 0, np.arange(len(left)), np.stack([left, right]) + np.repeat(roots, sizes))
        self.register_buffer("roots", torch.as_tensor(roots))
        self.register_buffer("feature", torch.as_tensor(feature.clip(0)))
        self.register_buffer("threshold", torch.as_tensor(_round_down(threshold)))
        self.register_buffer("child", torch.as_tensor(np.ascontiguousarray(child.T)))
        self.register_buffer("value", torch.as_tensor(value))

    def forward(self, rows: Tensor) -> Tensor:
        """Predict (...) from rows of finite features (..., k)."""
        flat = rows.detach().reshape(-1, rows.shape[-1]).float().contiguous()
        if self._on_host(flat):
            parts = list(map(torch.from_numpy, in_threads(self._host_mean, flat.split(_SORTED_ROWS))))
        else:
            parts = [self.value[self.leaves(part)].mean(1) for part in _chunks(flat, len(self.roots))]
        return torch.cat(parts).to(rows.dtype).reshape(rows.shape[:-1])

    def leaves(self, rows: Tensor) -> Tensor:
        """Return the leaf (n, tree) at which each of the rows (n, k) ends, numbered through the whole forest."""
        rows = rows.detach().float().contiguous()
        if self._on_host(rows):
            array = rows.numpy()
            return torch.from_numpy(np.stack([tree.apply(array) for tree in self._trees])).T.add_(self.roots)
        node = self.roots.expand(len(rows), -1)
        for _ in range(self.depth):
            right = rows.gather(1, self.feature.take(node)) > self.threshold.take(node)
            node = self.child.take(2 * node + right)
        return node

    def _on_host(self, rows: Tensor) -> bool:
        return self.use_sklearn and rows.device.type == "cpu"

    def _host_mean(self, rows: Tensor) -> NDArray[np.float64]:
        # Rows that are alike take the same turns, so in the order of one tree's leaves the processor can guess them.
        order = self._trees[0].apply(rows.numpy()).argsort()
        array, (total, mean) = rows.numpy()[order], np.zeros((2, len(rows)))
        for tree in self._trees:
            total += tree.value.ravel().take(tree.apply(array))
        mean[order] = total / len(self._trees)
        return mean


class LinearLeafForest(nn.Module):
    """A forest whose every leaf holds a ridge regression, kept near the range of the leaf's own targets.

    Args:
        forest: The trees, on the CPU.
        rows, target: (n, k) and (n,): the samples that the trees were drawn from. A leaf learns from all that
            reach it, also those that its tree never saw, which tempers splits that chased noise.
        ridge: The penalty on the slopes, in samples, for features of variance 1.
        slack: How far a leaf may predict beyond its targets, as a share of their range.
    """

    leaf_number: Tensor
    slopes: Tensor
    intercept: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, forest: Forest, rows: Tensor, target: Tensor, ridge: float, slack: float) -> None:
        super().__init__()
        self.forest = forest
        is_leaf = forest.child[:, 0] == forest.child[:, 1]
        self.register_buffer("leaf_number", is_leaf.cumsum(0) - 1)
        leaf, count = self.leaf_number.take(forest.leaves(rows)), int(is_leaf.sum())

        values = torch.cat([torch.ones_like(rows[:, :1]), rows, target[:, None]], 1).double()
        sums = _products_by_leaf(values, leaf, count)
        mean = sums[:, 0, 1:] / sums[:, 0, :1]
        scatter = sums[:, 1:, 1:] - sums[:, 1:, :1] * mean[:, None]
        system = scatter[:, :-1, :-1] + max(ridge, 1e-6) * torch.eye(rows.shape[1])
        slopes = torch.linalg.solve(system, scatter[:, :-1, -1])
        self.register_buffer("slopes", slopes.T.float().contiguous())
        self.register_buffer("intercept", (mean[:, -1] - (slopes * mean[:, :-1]).sum(1)).float())

        held = leaf.flatten(), target.float().repeat_interleave(leaf.shape[1])
        low, high = (torch.zeros(count).scatter_reduce(0, *held, end, include_self=False) for end in ("amin", "amax"))
        self.register_buffer("low", low - slack * (high - low))
        self.register_buffer("high", high + slack * (high - low))

    def forward(self, rows: Tensor) -> Tensor:
        """Predict (n,) from rows of finite features (n, k)."""
        return torch.cat([self._predict(part) for part in rows.detach().float().split(_LEAF_ROWS)]).to(rows.dtype)

    def _predict(self, rows: Tensor) -> Tensor:
        leaves = self.leaf_number.take(self.forest.leaves(rows))
        # With so few leaves, one product for all of them is quicker than looking up each row's coefficients.
        parts = (
            torch.addmm(self.intercept, part, self.slopes).clamp_(self.low, self.high).gather(1, leaf)
            for part, leaf in zip(_chunks(rows, len(self.low)), _chunks(leaves, len(self.low)), strict=True)
        )
        return torch.cat(list(parts)).mean(1)


def in_threads(function: Callable[[Item], Out], items: Iterable[Item]) -> list[Out]:
    """Map a function over items on torch's number of threads, for work that frees the interpreter lock."""
    work = list(items)
    workers = min(torch.get_num_threads(), len(work))
    if workers < 2:
        return list(map(function, work))
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, work))


def _chunks(rows: Tensor, width: int) -> Sequence[Tensor]:
    """Split rows into runs that take bounded memory, when each row grows to ``width`` numbers."""
    return rows.split(max((_HOST_NUMBERS if rows.device.type == "cpu" else _DEVICE_NUMBERS) // width, 1))


def _round_down(threshold: NDArray[np.float64]) -> NDArray[np.float32]:
    """Return float32 thresholds that divide float32 values exactly as the float64 ones do."""
    near = threshold.astype(np.float32)
    return np.where(near > threshold, np.nextafter(near, np.float32(-np.inf)), near)


def _products_by_leaf(values: Tensor, leaf: Tensor, count: int) -> Tensor:
    """Return each leaf's sum (count, m, m) of the outer products of its rows of ``values`` (n, m)."""
    total = values.new_zeros(count, values.shape[1] ** 2)
    for part, index in zip(_chunks(values, count), _chunks(leaf, count), strict=True):
        member = values.new_zeros(len(part), count).scatter_(1, index, 1.0)
        total.addmm_(member.T, (part[:, :, None] * part[:, None]).flatten(1))
    return total.unflatten(1, (values.shape[1], -1))
