"""Exact nearest neighbours by brute force, in bounded memory.

Picking the best few of very many scores costs more than computing them. So the scores are reduced to the maximum of
each group of keys while they are still in the cache. The k nearest keys lie in the k best groups, and only those are
looked at again.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

_CPU_BLOCK, _ACCELERATOR_BLOCK = (256, 4096), (2048, 32768)  # Queries and keys in one matrix product.
_SPARE_GROUPS = 1  # The product rounds differently from the distances that decide.
_MOST_SAMPLES = 8  # With more, a product takes fewer queries of each.
_UNUSABLE, _NEVER = -1e20, -1e30


class Index:
    """A search index over one or several sets of keys. Searches are in float32, and pass no gradient.

    Args:
        keys: (set, count, dim).
        usable: (set, count), False for the keys that are only found when no others are left. By default all are usable.
    """

    def __init__(self, keys: Tensor, usable: Tensor | None = None) -> None:
        self.count = keys.shape[1]
        self._group = 2 ** min(max(round(math.log2(max(self.count, 1) / 200) / 2), 0), 7)
        keys = keys.detach().float()
        self._centre = keys.mean(1, keepdim=True)
        keys, spare = keys - self._centre, -self.count % self._group
        # With a 1 appended to a query, the product is minus half the squared distance, plus a constant.
        bias = keys.square().sum(2, keepdim=True) / -2
        bias = bias if usable is None else bias.masked_fill(~usable[..., None], _UNUSABLE)
        self._keys = torch.cat([F.pad(keys, (0, 0, 0, spare)), F.pad(bias, (0, 0, 0, spare), value=_NEVER)], 2)

    def search(self, queries: Tensor, k: int, samples: int = 1) -> tuple[Tensor, Tensor]:
        """Find the ``k`` nearest keys of each set's own queries (set, query, dim).

        If a set's queries come from several ``samples`` of a batch, each product takes as many times more of them.

        Returns:
            The squared distances and the indices within the set, as (set, query, k), the nearest first.
        """
        if not 1 <= k <= self.count:
            raise ValueError(f"k is {k}, but there are {self.count} keys.")
        rows, cols = _CPU_BLOCK if queries.device.type == "cpu" else _ACCELERATOR_BLOCK
        queries = F.pad(queries.detach().float() - self._centre, (0, 1), value=1.0)
        rows = max(rows * min(samples * len(queries), _MOST_SAMPLES) // len(queries), 1)
        distances, indices = zip(*(self._search(part, k, cols) for part in queries.split(rows, 1)), strict=True)
        return torch.cat(distances, 1), torch.cat(indices, 1)

    def _search(self, queries: Tensor, k: int, cols: int) -> tuple[Tensor, Tensor]:
        size, (sets, count, dim) = self._group, queries.shape
        parts = self._keys.split(cols, 1)
        maxima = torch.cat([_scores(keys.unflatten(1, (-1, size)), queries).amax(2) for keys in parts], 1)
        best = maxima.mT.contiguous().topk(min(k + _SPARE_GROUPS, maxima.shape[1]), sorted=False).indices
        groups = best.sort().values  # In the keys' order, ties break the same way in any batch.
        own = torch.arange(sets, device=queries.device)[:, None, None]
        members = self._keys.view(-1, size, dim).index_select(0, (groups + own * maxima.shape[1]).flatten())
        members = members.view(sets, count, groups.shape[2] * size, dim)
        places = (queries[:, :, None] @ members.mT)[:, :, 0].topk(k).indices
        indices = groups.gather(2, places // size) * size + places % size
        return (self._keys[own, indices, :-1] - queries[:, :, None, :-1]).square().sum(3), indices


def _scores(keys: Tensor, queries: Tensor) -> Tensor:
    """Return the products (set, group, member, query) of keys (set, group, member, dim) and queries."""
    if keys.device.type != "cpu" or len(keys) > 1 or not queries.numel():  # A GPU may convolve in low precision.
        return (keys.flatten(1, 2) @ queries.mT).unflatten(1, keys.shape[1:3])
    # As a convolution the product goes to oneDNN, which is up to twice as fast as BLAS at these shapes.
    return F.conv2d(keys.permute(0, 3, 1, 2), queries[0, :, :, None, None]).permute(0, 2, 3, 1)
