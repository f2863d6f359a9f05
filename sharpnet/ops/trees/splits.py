"""The best split of many tree nodes at once, from histograms of their samples."""

from typing import NamedTuple

import torch
from torch import Tensor


class Splits(NamedTuple):
    """The best split of each node. A sample goes left if its rank in the chosen feature is at most ``rank``."""

    gain: Tensor
    """(node,): the fall in the weighted squared error, or 0 if the node cannot be split."""
    choice: Tensor
    """(node,): which of the features that were tried."""
    rank: Tensor
    """(node,)."""
    counts: Tensor
    """(node, 2): the number of samples on the left and on the right."""
    means: Tensor
    """(node, 2): their targets' weighted means."""


def best_splits(
    ranks: Tensor, node: Tensor, target: Tensor, weight: Tensor, nodes: int, bins: int, min_leaf: int
) -> Splits:
    """Find the split of each node that most lowers the squared error.

    A node's bins divide the range of its own samples, so they get finer as the tree gets deeper.

    Args:
        ranks: (tried, n): each sample's rank in each feature that its node tries, as floats.
        node: (n,): each sample's node, from 0 to ``nodes``.
        target: (n,), float64.
        weight: (n,), float64.
        nodes: The number of nodes.
        bins: The number of bins in a histogram.
        min_leaf: The fewest samples on either side of a split.
    """
    tried, places = len(ranks), node.expand_as(ranks)
    low = ranks.new_full((tried, nodes), 2.0**24).scatter_reduce_(1, places, ranks, "amin")
    high = torch.zeros_like(low).scatter_reduce_(1, places, ranks, "amax")
    width = ((high - low).clamp_min_(0) / bins).floor_().add_(1)
    slots = (ranks - low.gather(1, places)).div_(width.gather(1, places)).long().add_(node * bins)

    def running_sums(values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sums (tried, node, bin) up to each bin, and the totals (node, 1)."""
        histograms = values.new_zeros(tried, nodes * bins).scatter_add_(1, slots, values.expand_as(slots))
        sums = histograms.view(tried, nodes, bins).cumsum_(2)
        return sums, sums[0, :, -1:]

    (left_count, count), (left_weight, total_weight), (left_sum, total) = map(
        running_sums, (ranks.new_ones(len(node)), weight, weight * target)
    )
    mean = total / total_weight.clamp_min(1e-300)
    gain = (left_sum - mean * left_weight).square_().div_((total_weight - left_weight).mul_(left_weight).add_(1e-300))
    gain *= torch.minimum(left_count, count - left_count).ge_(min_leaf)
    gain, best = gain.transpose(0, 1).flatten(1).max(1)
    choice, last_bin, each = best // bins, best % bins, torch.arange(nodes, device=node.device)

    def sides(left: Tensor, whole: Tensor) -> Tensor:
        part = left[choice, each, last_bin]
        return torch.stack([part, whole[:, 0] - part], 1)

    rank = low[choice, each] + (last_bin + 1) * width[choice, each] - 1
    means = sides(left_sum, total) / sides(left_weight, total_weight).clamp_min(1e-300)
    return Splits(gain * total_weight[:, 0], choice, rank, sides(left_count, count), means)
