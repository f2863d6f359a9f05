"""Packing the chosen pixels of each sample of a batch into tables of one length."""

import torch
from torch import Tensor


def pack(chosen: Tensor) -> tuple[Tensor, Tensor]:
    """List the places where ``chosen`` (batch, n) is True, in order.

    Returns:
        The places (batch, most), and a mask of that shape that is False where a shorter list was padded.

    >>> pack(torch.tensor([[False, True, True], [False, False, True]]))[1].tolist()
    [[True, True], [True, False]]
    """
    most = max(int(chosen.sum(1).max()), 1)
    places = (~chosen).byte().argsort(dim=1, stable=True)[:, :most]
    return places, chosen.gather(1, places)


def at_most(chosen: Tensor, count: int, order: Tensor) -> Tensor:
    """Keep the first ``count`` True values in each row of ``chosen`` (batch, n), going by ``order`` (batch, n)."""
    in_order = chosen.gather(1, order)
    return torch.zeros_like(chosen).scatter_(1, order, in_order & (in_order.cumsum(1) <= count))
