"""References as guide channels, which a network asks for by name."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from sharpnet.utils.times import Acquisition

Item = TypeVar("Item")

COUNT = 8
"""The channels are made from at most this many references: the nearest in time."""
NAMES = ("reference_mean", *(f"reference_{number}" for number in range(1, COUNT + 1)))


def asks_for_references(names: Iterable[str] | None) -> bool:
    """Tell whether any of the guide channels ``names`` is made from references."""
    return any(name in NAMES for name in names or ())


def nearest_first(
    references: Iterable[Item], time_of: Callable[[Item], Acquisition | None], time: Acquisition | None
) -> list[Item]:
    """Sort references by their distance from ``time``. Undated ones come last, in the order given."""
    return sorted(references, key=lambda each: time.hours_apart(own) if (own := time_of(each)) and time else math.inf)


def reference_channels(anomalies: Tensor, clear: Tensor, names: Sequence[str]) -> Tensor:
    """Return channels from `NAMES`, which have no gaps.

    ``reference_mean`` is the mean of the references that are clear at a pixel, and 0 where none is. ``reference_1``
    is the nearest in time, and so on. The mean fills its gaps, and stands in for it if there are too few.

    Args:
        anomalies: (batch, reference, y, x), nearest first: each less its own mean over the scene, and 0 in its gaps.
        clear: The same shape, 1 where a reference has a value and else 0.
        names: The channels to return.

    Returns:
        (batch, channel, y, x).

    Examples:
        >>> anomalies, clear = torch.tensor([[[[2.0, 0.0]], [[4.0, 1.0]]]]), torch.tensor([[[[1, 0]], [[1, 1]]]])
        >>> reference_channels(anomalies, clear, ["reference_mean", "reference_1"]).tolist()
        [[[[3.0, 1.0]], [[2.0, 1.0]]]]
    """
    mean = anomalies.sum(1, keepdim=True) / clear.sum(1, keepdim=True).clamp_min(1)
    channels = torch.cat([mean, torch.where(clear > 0, anomalies, mean)], 1)
    places = map(NAMES.index, names)
    return channels[:, [place if place < channels.shape[1] else 0 for place in places]]
