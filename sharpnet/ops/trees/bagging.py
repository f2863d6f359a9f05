"""The samples that bagged trees learn from, rounded so that their last digits do not change a tree."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sharpnet.ops.device_copy import upload
from sharpnet.ops.packing import at_most, pack

_FEATURE_STEPS, _TARGET_STEPS, _WEIGHT_STEPS = 256, 1024, 64
_HOST_NUMBERS, _DEVICE_NUMBERS = 1 << 19, 1 << 24


@dataclass(frozen=True)
class Scaling:
    """A standardisation by a shift and a power of two, which adds no rounding. A constant gets a scale of 0."""

    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, values: Tensor, used: Tensor) -> "Scaling":
        """Fit a scaling to each row of ``values`` (batch, k, n), from the columns that are ``used`` (batch, 1, n)."""
        known = values.masked_fill(~used, torch.nan)
        centre, wide = known.nanmedian(2, keepdim=True).values.nan_to_num(), known.double()
        spread = (wide - wide.nanmean(2, keepdim=True)).square().nanmean(2, keepdim=True).sqrt().nan_to_num()
        varies = spread > 1e-6 * centre.abs() + 1e-30
        return cls(centre, (2.0 ** -spread.clamp_min(1e-30).log2().round() * varies).to(values.dtype))

    def __call__(self, values: Tensor) -> Tensor:
        return (values - self.centre) * self.scale

    def undo(self, values: Tensor) -> Tensor:
        """Convert scaled values back to their own unit."""
        return values / self.scale.clamp_min(1e-30) * (self.scale > 0) + self.centre


@dataclass(frozen=True)
class TrainingSet:
    """Standardised samples that are rounded to fixed steps. Each group, such as one scene's, grows its own trees.

    A tree is chaotic in its samples: their last digits settle ties between splits, and all below a split depends on it.
    Those digits differ with the batch and the device. After rounding they are gone, and the sums that score a split are
    exact in any order.
    """

    rows: Tensor
    """(group, k, n): the features."""
    target: Tensor
    """(group, n): the target."""
    weight: Tensor
    """(group, n): the weights, about 1 on average, and 0 for a sample that is left out."""

    @classmethod
    def standardised(cls, rows: Tensor, target: Tensor, weight: Tensor) -> tuple["TrainingSet", Scaling, Scaling]:
        """Standardise and round features (batch, k, n), a target (batch, n) and weights (batch, n).

        Returns:
            The samples, the scaling of the features, and that of the target.
        """
        rows, target, weight = rows.detach(), target.detach()[:, None], weight.detach().double()
        used = weight > 0
        inputs, output = Scaling.of(rows, used[:, None]), Scaling.of(target, used[:, None])
        # The shift is rounded too, or its own last digits would move every threshold.
        steps = _FEATURE_STEPS * inputs.scale.clamp_min(1e-30)
        inputs = Scaling((inputs.centre * steps).round() / steps, inputs.scale)
        weight = weight * used.sum(1, keepdim=True) / weight.sum(1, keepdim=True).clamp_min(1e-300)
        found = cls(
            _snap(inputs(rows), _FEATURE_STEPS).masked_fill_(~used[:, None], 0),
            _snap(output(target)[:, 0], _TARGET_STEPS).masked_fill_(~used, 0),
            _snap(weight, _WEIGHT_STEPS).clamp_min(1 / _WEIGHT_STEPS) * used,
        )
        return found, inputs, output

    @property
    def counts(self) -> Tensor:
        """(group,): the number of samples that count."""
        return (self.weight > 0).sum(1)

    @cached_property
    def _ordered(self) -> Tensor:
        return self.rows.masked_fill(self.weight[:, None] == 0, torch.inf).sort(2).values

    @cached_property
    def ranks(self) -> Tensor:
        """(group, k, n): how many samples have a lower value, as floats. Outliers cannot stretch a histogram of it."""
        return torch.searchsorted(self._ordered, self.rows.contiguous()).float()

    def thresholds(self, group: Tensor, feature: Tensor, rank: Tensor) -> Tensor:
        """Return the values that part the samples up to each ``rank`` from those above. All have one shape."""
        return self._ordered[group, feature, rank.long()] + 0.5 / _FEATURE_STEPS

    def at_most(self, count: int, seed: int) -> "TrainingSet":
        """Return a random ``count`` of each group's samples, or all of them if there are no more."""
        used = self.weight > 0
        if used.shape[1] > count:
            order = upload(np.random.default_rng(seed).permutation(used.shape[1]), used.device)
            used = at_most(used, count, order.expand_as(used))
        places, kept = pack(used)
        rows = self.rows.take_along_dim(places[:, None], 2)
        return TrainingSet(rows, self.target.gather(1, places), self.weight.gather(1, places) * kept)

    def bootstrap(self, trees: range, seed: int) -> Tensor:
        """Return each sample's weight (group, tree, n) in these trees: its own, times how often it was drawn."""
        size = self.weight.shape[1]
        # Poisson draws do not depend on the number of samples, so a group's are the same in any batch.
        draws = np.stack([np.random.default_rng([seed, tree]).poisson(1.0, size) for tree in trees])
        return self.weight[:, None] * upload(draws, self.weight.device, self.weight.dtype)


def chunk_size(width: int, device: torch.device) -> int:
    """Return how many items to work on at once, when each grows to ``width`` numbers for one sample of a batch."""
    return max((_HOST_NUMBERS if device.type == "cpu" else _DEVICE_NUMBERS) // width, 1)


def _snap(values: Tensor, steps: int) -> Tensor:
    return ((values * steps).round() / steps).float()
