"""Growing bagged trees so that rounding in their samples does not change them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

_FEATURE_STEPS, _TARGET_STEPS, _WEIGHT_STEPS = 256, 1024, 64


@dataclass(frozen=True)
class Scaling:
    """A standardisation by a shift and a power of two, which adds no rounding. A constant gets a scale of 0."""

    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, values: Tensor) -> "Scaling":
        """Fit a scaling to each column of ``values`` (n, k), or to a single one (n,)."""
        centre, spread = values.median(0).values, values.double().std(0, correction=0)
        varies = spread > 1e-6 * centre.abs() + 1e-30
        return cls(centre, (2.0 ** -spread.clamp_min(1e-30).log2().round() * varies).to(values.dtype))

    def __call__(self, values: Tensor) -> Tensor:
        return (values - self.centre) * self.scale

    def undo(self, values: Tensor) -> Tensor:
        """Convert scaled values back to their own unit."""
        return values / self.scale.clamp_min(1e-30) * (self.scale > 0) + self.centre


@dataclass(frozen=True)
class TrainingSet:
    """Standardised samples that are rounded to fixed steps, and held on the CPU.

    A tree is chaotic in its samples: their last digits settle ties between splits, and all below a split depends on it.
    Those digits differ with the batch and the device. After rounding they are gone, and the sums that score a split are
    exact in any order.
    """

    rows: Tensor
    """(n, k): the features."""
    target: Tensor
    """(n,): the target."""
    weight: Tensor
    """(n,): the weights, about 1 on average."""
    inputs: Scaling
    output: Scaling

    @classmethod
    def of(cls, rows: Tensor, target: Tensor, weight: Tensor) -> "TrainingSet":
        """Standardise and round features (n, k), a target (n,) and weights (n,)."""
        rows, target, weight = rows.detach(), target.detach(), weight.detach()
        inputs, output = Scaling.of(rows), Scaling.of(target)
        # The shift is rounded too, or its own last digits would move every threshold.
        steps = _FEATURE_STEPS * inputs.scale.clamp_min(1e-30)
        inputs = Scaling((inputs.centre * steps).round() / steps, inputs.scale)
        return cls(
            _snap(inputs(rows), _FEATURE_STEPS),
            _snap(output(target), _TARGET_STEPS),
            _snap(weight / weight.mean(), _WEIGHT_STEPS).clamp_min(1 / _WEIGHT_STEPS),
            inputs,
            output,
        )

    def __len__(self) -> int:
        return len(self.target)

    def only(self, index: Tensor) -> "TrainingSet":
        """Return the samples at ``index``."""
        return TrainingSet(self.rows[index], self.target[index], self.weight[index], self.inputs, self.output)

    def at_most(self, count: int, seed: int) -> "TrainingSet":
        """Return a random ``count`` of the samples, or all of them if there are no more."""
        if len(self) <= count:
            return self
        return self.only(torch.as_tensor(np.sort(np.random.default_rng(seed).choice(len(self), count, replace=False))))


def grow_tree(samples: TrainingSet, seed: tuple[int, ...], **settings: Any) -> tuple[Any, Tensor]:
    """Fit a ``DecisionTreeRegressor(**settings)`` to a bootstrap draw. Also return each sample's weight in it."""
    from sklearn import config_context
    from sklearn.tree import DecisionTreeRegressor

    random = np.random.RandomState(np.random.PCG64(seed))
    draws = np.bincount(random.randint(len(samples), size=len(samples)), minlength=len(samples))
    weight = draws * samples.weight.numpy()
    tree = DecisionTreeRegressor(random_state=random, **settings)
    with config_context(assume_finite=True, skip_parameter_validation=True):  # Checks outlast growing a small tree.
        tree.fit(samples.rows.numpy(), samples.target.numpy(), weight, check_input=False)
    return tree, torch.as_tensor(weight)


def _snap(values: Tensor, steps: int) -> Tensor:
    return ((values * steps).round() / steps).float().cpu().contiguous()
