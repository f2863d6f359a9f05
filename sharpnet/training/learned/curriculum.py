"""Which episodes each training step sees, and what a method's result on one is worth."""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.methods.learned.first_fit import FirstFitInputs
from sharpnet.methods.learned.method import Sharpnet
from sharpnet.residuals import Interpolated
from sharpnet.training.learned.episodes import Episode, Episodes

_REUSE = 8
_LONGEST_STRIDE = 40
_CUTS = 16
_ERROR_WEIGHT = 0.1


@dataclass(frozen=True)
class Lesson:
    """An episode, and with guides the part of its fit that no weight changes."""

    episode: Episode
    ground: FirstFitInputs | None

    @classmethod
    @torch.no_grad()
    def of(cls, episode: Episode, method: Sharpnet) -> "Lesson":
        guided = episode.scene.guides is not None
        return cls(episode, FirstFitInputs.fit(method.local_ridge, episode.scene).precomputed() if guided else None)

    def attempt(self, method: Sharpnet) -> tuple[Tensor, Tensor]:
        """The method's result and its standard error."""
        scene = self.episode.scene
        state = method.fit(scene) if self.ground is None else method.refine(self.ground)
        value, error, *_ = method.predict(state, scene.tile(scene.footprint.fine), ("standard_error",)).values()
        return value, error

    def bicubic(self) -> Tensor:
        scene = self.episode.scene
        return Interpolated().spread(scene.coarse, scene.tile(scene.footprint.fine))

    def miss(self, value: Tensor) -> Tensor:
        miss = (value - self.episode.truth) * self.episode.scored
        return (miss - self._mean(miss)) * self.episode.scored if self.episode.real else miss

    def rmse(self, value: Tensor) -> Tensor:
        """(batch, 1, 1, 1), kept off zero, where a result that is exact would have no gradient."""
        floor = 1e-6 * self._mean(self.episode.truth.abs()) + 1e-12 if self.ground is None else 0.01 * self.ground.scale
        return (self._mean(self.miss(value).square()) + floor.square()).sqrt()

    def loss(self, value: Tensor, error: Tensor) -> Tensor:
        """The logarithm of the RMSE over bicubic's, so every scene counts alike, and the error bars' likelihood.

        The likelihood is Gaussian with Laplacian tails, and moves the error bars alone.
        """
        rmse = self.rmse(value)
        error = error + 1e-3 * rmse.detach()
        scores = self.miss(value).detach() / error
        tails = F.huber_loss(scores, torch.zeros_like(scores), reduction="none", delta=2.5)
        surprise = self._mean((error / rmse.detach()).log() + tails).mean()
        return (rmse.mean() / self.rmse(self.bicubic()).mean()).log() + _ERROR_WEIGHT * surprise

    def _mean(self, image: Tensor) -> Tensor:
        scored = self.episode.scored
        return (image * scored).sum((1, 2, 3), keepdim=True) / scored.sum((1, 2, 3), keepdim=True).clamp_min(1)


class Curriculum:
    """Each lesson follows from ``key`` and its number alone, so a resumed run sees what an unbroken one would.

    Preparing a guided lesson costs as much as learning from it, so each comes back several times, well apart.
    """

    def __init__(self, episodes: Episodes, method: Sharpnet, key: tuple[int, ...], draws: int) -> None:
        self.episodes, self.method, self.key = episodes, method, key
        self._stride = int(np.clip(draws // (2 * _REUSE**2), 1, _LONGEST_STRIDE))
        self._ready: dict[int, Lesson] = {}

    def guided(self, draw: int) -> Lesson:
        oldest, turn = divmod(draw, _REUSE)
        number = oldest + turn * self._stride
        self._ready = {old: lesson for old, lesson in self._ready.items() if old >= oldest}
        if number not in self._ready:
            episode = self.episodes.guided(np.random.default_rng([*self.key, 0, number]))
            self._ready[number] = Lesson.of(episode, self.method)
        return self._ready[number]

    def unguided(self, draw: int) -> Lesson:
        return Lesson(self.episodes.unguided(np.random.default_rng([*self.key, 1, draw]), _CUTS), None)
