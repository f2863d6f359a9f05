"""How long and how fast the networks learn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sharpnet.errors import SharpnetError

_WARM_UP = 40


@dataclass(frozen=True)
class Plan:
    """See `NetworkTrainer`."""

    epochs: int
    steps: int
    batch: int
    unguided: float
    rate: float
    patience: int | None
    checks: int
    mixed: bool
    average: bool = False

    def __post_init__(self) -> None:
        check_counts(epochs=self.epochs, steps=self.steps, batch=self.batch, checks=self.checks, patience=self.patience)
        if not 0 < self.rate <= 1:
            raise SharpnetError(f"trainer.rate is {self.rate}. Give more than 0 and at most 1; 0.003 is usual.")
        if not 0 <= self.unguided <= 1:
            raise SharpnetError(f"trainer.unguided is {self.unguided}. Give a share from 0 to 1.")

    @property
    def total(self) -> int:
        """The steps of all epochs."""
        return self.epochs * self.steps

    def pace(self, step: int) -> float:
        """The share of the greatest learning rate: it rises, stays, and falls. Weights to average must keep moving."""
        plateau, last = (0.4, 0.5) if self.average else (0.25, 0.0)
        falling = last + (1 - last) * (1 - step / self.total) / (1 - plateau)
        return min((step + 1) / min(_WARM_UP, self.total / 8), 1, falling)

    def averaged(self, epoch: int) -> int:
        """How many epochs' weights are in the mean after this one, counting from 1. The first third is left out."""
        return max(epoch - math.ceil(self.epochs / 3) + 1, 1) if self.average else 1

    def has_unguided(self, step: int) -> bool:
        return int((step + 1) * self.unguided) > int(step * self.unguided)

    def kept(self, scores: Sequence[float]) -> int:
        """The epoch whose weights are the result. ``scores`` starts with that of the weights before any training."""
        return len(scores) - 1 if self.patience is None else int(np.argmin(np.nan_to_num(scores, nan=np.inf)))

    def is_stale(self, scores: Sequence[float]) -> bool:
        return self.patience is not None and len(scores) - 1 - self.kept(scores) >= self.patience


def check_counts(**counts: int | None) -> None:
    for name, count in counts.items():
        if count is not None and count < 1:
            raise SharpnetError(f"trainer.{name} is {count}. Give 1 or more.")
