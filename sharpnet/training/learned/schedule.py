"""How long and how fast the networks learn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sharpnet.errors import SharpnetError

_WARM_UP = 40


@dataclass(frozen=True)
class Schedule:
    """The length, learning rate and stopping rule of a training run. `NetworkTrainer` describes the fields."""

    epochs: int
    steps: int
    batch: int
    unguided: float
    rate: float
    patience: int | None
    checks: int
    mixed: bool
    average: bool = False
    stack: int = 1
    workers: int = 0

    def __post_init__(self) -> None:
        check_counts(epochs=self.epochs, steps=self.steps, batch=self.batch, checks=self.checks, patience=self.patience)
        check_counts(stack=self.stack)
        if self.workers < 0:
            raise SharpnetError(f"trainer.workers is {self.workers}. Give 0 or more.")
        if not 0 < self.rate <= 1:
            raise SharpnetError(f"trainer.rate is {self.rate}. Give more than 0 and at most 1; 0.003 is usual.")
        if not 0 <= self.unguided <= 1:
            raise SharpnetError(f"trainer.unguided is {self.unguided}. Give a share from 0 to 1.")

    @property
    def total(self) -> int:
        """The steps of all epochs."""
        return self.epochs * self.steps

    def rate_share(self, step: int) -> float:
        """Return a step's share of the greatest learning rate. It rises, holds, and falls (to half, if averaging)."""
        plateau, last = (0.4, 0.5) if self.average else (0.25, 0.0)
        falling = last + (1 - last) * (1 - step / self.total) / (1 - plateau)
        return min((step + 1) / min(_WARM_UP, self.total / 8), 1, falling)

    def averaged(self, epoch: int) -> int:
        """Return how many epochs' weights are in the mean after ``epoch`` (from 1). The first third is left out."""
        return max(epoch - math.ceil(self.epochs / 3) + 1, 1) if self.average else 1

    def has_unguided(self, step: int) -> bool:
        """Tell whether a step also trains the network for no guides."""
        return int((step + 1) * self.unguided) > int(step * self.unguided)

    def kept(self, scores: Sequence[float]) -> int:
        """Return the epoch whose weights are the result. ``scores`` begins with the score before any training."""
        return len(scores) - 1 if self.patience is None else int(np.argmin(np.nan_to_num(scores, nan=np.inf)))

    def should_stop(self, scores: Sequence[float]) -> bool:
        """Tell whether ``patience`` epochs have passed with no better score."""
        return self.patience is not None and len(scores) - 1 - self.kept(scores) >= self.patience


def check_counts(**counts: int | None) -> None:
    """Refuse any of the trainer's options, given by name, that is under 1."""
    for name, count in counts.items():
        if count is not None and count < 1:
            raise SharpnetError(f"trainer.{name} is {count}. Give 1 or more.")
