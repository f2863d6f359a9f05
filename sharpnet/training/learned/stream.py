"""The order in which training sees its examples, and the loss on each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.methods.learned.first_fit import FirstFitInputs
from sharpnet.methods.learned.method import Sharpnet
from sharpnet.ops.filters import gaussian_blur
from sharpnet.residuals import Interpolated
from sharpnet.training.learned.examples import Example, ExampleGenerator

_REUSE = 6
_LONGEST_STRIDE = 50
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

    def predict(self, method: Sharpnet) -> tuple[Tensor, Tensor]:
        """Return the method's result and its standard error."""
        scene = self.example.scene
        state = method.fit(scene) if self.first_fit is None else method.refine(self.first_fit)
        value, error, *_ = method.predict(state, scene.tile(scene.footprint.fine), ("standard_error",)).values()
        return value, error

    def bicubic(self) -> Tensor:
        """Return the bicubic interpolation of the coarse image."""
        scene = self.example.scene
        return Interpolated().spread(scene.coarse, scene.tile(scene.footprint.fine))

    @cached_property
    def baseline(self) -> Tensor:
        """The RMSE of bicubic interpolation."""
        return self.rmse(self.bicubic()).mean()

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
        return (rmse.mean() / self.baseline).log() + error_weight * error_loss

    def _mean(self, image: Tensor) -> Tensor:
        scored = self.example.scored
        return (image * scored).sum((1, 2, 3), keepdim=True) / scored.sum((1, 2, 3), keepdim=True).clamp_min(1)


class ExampleStream:
    """The examples of a training run, by number.

    Each depends on ``key`` and its number alone, so a resumed run sees what an unbroken one would. Preparing a guided
    example costs as much as learning from it, so each comes back several times, well apart.
    """

    def __init__(self, examples: ExampleGenerator, method: Sharpnet, key: tuple[int, ...], draws: int) -> None:
        self.examples, self.method, self.key = examples, method, key
        self._stride = int(np.clip(draws // (2 * _REUSE**2), 1, _LONGEST_STRIDE))
        self._ready: dict[int, PreparedExample] = {}

    def guided(self, draw: int) -> PreparedExample:
        """Return the guided example for a draw. Draws must come in rising order to reuse examples."""
        oldest, turn = divmod(draw, _REUSE)
        number = oldest + turn * self._stride
        self._ready = {old: prepared for old, prepared in self._ready.items() if old >= oldest}
        if number not in self._ready:
            example = self.examples.guided(np.random.default_rng([*self.key, 0, number]))
            self._ready[number] = PreparedExample.of(example, self.method)
        return self._ready[number]

    def unguided(self, draw: int) -> PreparedExample:
        """Return the batch with no guides for a draw."""
        return PreparedExample(
            self.examples.unguided(np.random.default_rng([*self.key, 1, draw]), _UNGUIDED_BATCH), None
        )
