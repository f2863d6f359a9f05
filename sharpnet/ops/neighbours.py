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
_NEVER = -1e30


class Index:
    """A search index over ``keys`` (count, dim). Searches are in float32, and no gradient passes through them."""

    def __init__(self, keys: Tensor) -> None:
        self.count = len(keys)
        self._group = 2 ** min(max(round(math.log2(max(self.count, 1) / 200) / 2), 0), 7)
        keys = keys.detach().float()
        self._centre = keys.mean(0)
        keys, spare = keys - self._centre, -self.count % self._group
        # With a 1 appended to a query, the product is minus half the squared distance, plus a constant.
        bias = F.pad(keys.square().sum(1, keepdim=True) / -2, (0, 0, 0, spare), value=_NEVER)
        self._keys = torch.cat([F.pad(keys, (0, 0, 0, spare)), bias], 1)

    def search(self, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Return the squared distances and the indices (query, k) of the ``k`` nearest keys, the nearest first."""
        if not 1 <= k <= self.count:
            raise ValueError(f"k is {k}, but there are {self.count} keys.")
        rows, cols = _CPU_BLOCK if queries.device.type == "cpu" else _ACCELERATOR_BLOCK
        queries = F.pad(queries.detach().float() - self._centre, (0, 1), value=1.0)
        distances, indices = zip(*(self._search(part, k, cols) for part in queries.split(rows)), strict=True)
        return torch.cat(distances), torch.cat(indices)

    def _search(self, queries: Tensor, k: int, cols: int) -> tuple[Tensor, Tensor]:
        size = self._group
        maxima = torch.cat([_scores(keys.unflatten(0, (-1, size)), queries).amax(1) for keys in self._keys.split(cols)])
        best = maxima.T.contiguous().topk(min(k + _SPARE_GROUPS, len(maxima)), sorted=False).indices
        groups = best.sort().values  # In the keys' order, ties break the same way in any batch.
        members = self._keys.unflatten(0, (-1, size)).index_select(0, groups.flatten())
        members = members.view(len(queries), groups.shape[1] * size, queries.shape[1])
        places = (queries[:, None] @ members.mT)[:, 0].topk(k).indices
        indices = groups.gather(1, places // size) * size + places % size
        return (self._keys[indices, :-1] - queries[:, None, :-1]).square().sum(2), indices


def _scores(keys: Tensor, queries: Tensor) -> Tensor:
    """Return the products (group, member, query) of keys (group, member, dim) and queries (query, dim)."""
    if keys.device.type != "cpu" or not len(queries):  # On a GPU, convolutions round to TF32 by default.
        return keys @ queries.T
    # As a convolution the product goes to oneDNN, which is up to twice as fast as BLAS at these shapes.
    return F.conv2d(keys[None].permute(0, 3, 1, 2), queries[:, :, None, None])[0].permute(1, 2, 0)
