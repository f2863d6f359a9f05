"""The order in which training sees its examples, and the loss on each."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from sharpnet.methods.learned.first_fit import FirstFitInputs
from sharpnet.methods.learned.method import Sharpnet
from sharpnet.ops.filters import gaussian_blur
from sharpnet.residuals import Interpolated
from sharpnet.training.learned.cuts import Cut, Example
from sharpnet.training.learned.examples import ExampleGenerator
from sharpnet.training.learned.schedule import Schedule

_REUSE = 6
_LONGEST_STRIDE, _STRIDE_OF_STACKS = 50, 8  # Five times as many examples wait in memory.
_UNGUIDED_BATCH = 16
_ERROR_WEIGHT = 0.1
_CAUTION = 1.1  # Errors in a new place are about this much larger than in those that were trained on.
_THERMAL_BLUR = 0.6  # Of Landsat's thermal band, in its own pixels.


@dataclass(frozen=True)
class PreparedExample:
    """An example and, if it has guides, its first fit. That fit uses no weights, so it is computed once."""

    example: Example
    first_fit: FirstFitInputs | None

    @classmethod
    @torch.no_grad()
    def of(cls, example: Example, method: Sharpnet) -> "PreparedExample":
        """Prepare an example for ``method``."""
        guided = example.scene.guides is not None
        return cls(example, FirstFitInputs.fit(method.local_ridge, example.scene).precomputed() if guided else None)

    def predict(self, method: Sharpnet, member: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the result and the standard error of the method, or of one ``member`` of its ensemble."""
        scene = self.example.scene
        state = method.fit(scene) if self.first_fit is None else method.refine(self.first_fit, member)
        value, error, *_ = method.predict(state, scene.tile(scene.footprint.fine), ("standard_error",)).values()
        return value, error

    def bicubic(self) -> Tensor:
        """Return the bicubic interpolation of the coarse image."""
        scene = self.example.scene
        return Interpolated().spread(scene.coarse, scene.tile(scene.footprint.fine))

    @cached_property
    def baseline(self) -> Tensor:
        """The RMSE of bicubic interpolation, as (batch, 1, 1, 1)."""
        return self.rmse(self.bicubic())

    def residual(self, value: Tensor) -> Tensor:
        """Return a result less the truth. For a real pair, the mean difference is removed.

        Where the truth is less sharp than its grid, the result is seen through its blur, so blurring gains nothing.
        """
        if (zoom := self.example.zoom) > 1:
            value = gaussian_blur(value, _THERMAL_BLUR * zoom, self.example.scored)
        residual = (value - self.example.truth) * self.example.scored
        return (residual - self._mean(residual)) * self.example.scored if self.example.real else residual

    def rmse(self, value: Tensor) -> Tensor:
        """Return the RMSE as (batch, 1, 1, 1). It is kept above zero, where it would have no gradient."""
        floor = (
            1e-6 * self._mean(self.example.truth.abs()) + 1e-12
            if self.first_fit is None
            else 0.01 * self.first_fit.scale
        )
        return (self._mean(self.residual(value).square()) + floor.square()).sqrt()

    def loss(self, value: Tensor, error: Tensor) -> Tensor:
        """Return the logarithm of the RMSE over bicubic's, plus a term for the error bars.

        The ratio makes every scene count alike. The second term is a negative log likelihood, Gaussian with Laplacian
        tails, and moves the error bars alone.
        """
        rmse = self.rmse(value)
        error = error + 1e-3 * rmse.detach()
        scores = _CAUTION * self.residual(value).detach() / error
        tails = F.huber_loss(scores, torch.zeros_like(scores), reduction="none", delta=2.5)
        error_loss = self._mean((error / rmse.detach()).log() + tails).mean()
        error_weight = _ERROR_WEIGHT if self.example.zoom == 1 else 0.0  # A blurred truth hides part of the error.
        # Without guides, a patch can be so flat that its own ratio says nothing.
        ratio = rmse.mean() / self.baseline.mean() if self.first_fit is None else rmse / self.baseline
        return ratio.log().mean() + error_weight * error_loss

    def _mean(self, image: Tensor) -> Tensor:
        scored = self.example.scored
        return (image * scored).sum((1, 2, 3), keepdim=True) / scored.sum((1, 2, 3), keepdim=True).clamp_min(1)


class ExampleStream:
    """The examples of a training run, by number.

    Each depends on ``key`` and its number alone, so a resumed run sees what an unbroken one would. Preparing a guided
    example costs as much as learning from it, so each comes back several times, well apart.
    """

    def __init__(self, examples: ExampleGenerator, method: Sharpnet, key: tuple[int, ...], schedule: Schedule) -> None:
        self.examples, self.method, self.key, self.schedule = examples, method, key, schedule
        self._draws = schedule.total * schedule.batch
        longest = max(_LONGEST_STRIDE // schedule.stack, _STRIDE_OF_STACKS)
        self._stride = int(np.clip(self._draws // (2 * _REUSE**2), 1, longest))
        self._ready: dict[int, PreparedExample] = {}
        self._cuts: Iterator[Cut] | None = None

    def guided(self, draw: int) -> PreparedExample:
        """Return the guided example for a draw. After the first, no draw may be left out."""
        if self._cuts is None:
            numbers = list(dict.fromkeys(map(self._number, range(draw, self._draws))))
            cuts = _NumberedCuts(self.examples, self.key, numbers, self.schedule.stack)
            self._cuts = iter(DataLoader(cuts, batch_size=None, num_workers=self.schedule.workers))
        self._ready = {old: prepared for old, prepared in self._ready.items() if old >= draw // _REUSE}
        if (number := self._number(draw)) not in self._ready:
            self._ready[number] = PreparedExample.of(next(self._cuts).example(self.examples.device), self.method)
        return self._ready[number]

    def _number(self, draw: int) -> int:
        oldest, turn = divmod(draw, _REUSE)
        return oldest + turn * self._stride

    def unguided(self, draw: int) -> PreparedExample:
        """Return the batch with no guides for a draw."""
        return PreparedExample(
            self.examples.unguided(np.random.default_rng([*self.key, 1, draw]), _UNGUIDED_BATCH), None
        )


@dataclass(frozen=True)
class _NumberedCuts(Dataset[Cut]):
    """The stacks of cuts that have the given numbers, in that order."""

    examples: ExampleGenerator
    key: tuple[int, ...]
    numbers: list[int]
    stack: int

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Cut:
        return self.examples.cut(np.random.default_rng([*self.key, 0, self.numbers[index]]), self.stack)
