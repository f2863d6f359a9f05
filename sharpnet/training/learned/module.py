"""The learned method as a Lightning module: its steps, optimisers, checks and stopping rule."""

import copy
import json
import math
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchmetrics import MeanMetric

from sharpnet.methods.learned.method import Sharpnet
from sharpnet.methods.learned.networks.layers import Convolution
from sharpnet.training.learned.curriculum import Curriculum, Lesson
from sharpnet.training.learned.episodes import Episodes
from sharpnet.training.learned.previews import save_samples
from sharpnet.training.learned.schedule import Plan

_ADAM_SHARE = 0.25
_DECAY = 0.04
_LONGEST_GRADIENT = 0.5
_PICTURED = 3


class Learner(lightning.LightningModule):
    """Pictures go into the folder ``logs``, and the first process leaves each epoch's score in the file ``record``."""

    def __init__(
        self, method: Sharpnet, lessons: Episodes, checks: Episodes, plan: Plan, seed: int, logs: Path, record: Path
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.method, self.lessons, self.checks, self.plan = method, lessons, checks, plan
        self.seed, self.logs, self.record = seed, logs, record
        self.mean_loss, self.log_ratio, self.coverage = MeanMetric(), MeanMetric(), MeanMetric()
        self.scores: list[float] = []
        """The RMSE over bicubic's: before the first epoch, then after each."""
        self.best = copy.deepcopy(method.networks.state_dict())
        self.mean = copy.deepcopy(self.best)
        """What is checked and may be kept: the latest weights, or their mean over the epochs."""
        self._checked: dict[int, Lesson] = {}
        self._pictures: list[list[Tensor]] = []

    def on_fit_start(self) -> None:
        self.lessons.device = self.checks.device = self.device
        key = self.seed, self.global_rank
        self._curriculum = Curriculum(self.lessons, self.method, key, self.plan.total * self.plan.batch)
        for layer in self.modules():
            if isinstance(layer, Convolution):
                layer.precision = torch.bfloat16 if self.plan.mixed else None

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Muon (Jordan et al. 2024) for the hidden layers, and Adam for the biases and the layers that start blank."""
        layers = [layer for layer in self.modules() if isinstance(layer, Convolution)]
        hidden = [layer.weight for layer in layers if not layer.blank]
        rest = [layer.weight for layer in layers if layer.blank] + [layer.bias for layer in layers]
        return [
            torch.optim.Muon(hidden, momentum=0.92, weight_decay=_DECAY),
            torch.optim.AdamW(rest, betas=(0.9, 0.98), weight_decay=_DECAY, foreach=True),
        ]

    def train_dataloader(self) -> DataLoader[int]:
        return DataLoader(_Numbers(range(self.plan.steps)), batch_size=None)

    def val_dataloader(self) -> DataLoader[int]:
        world = self.trainer.world_size
        own = range(self.global_rank, math.ceil(self.plan.checks / world) * world, world)
        return DataLoader(_Numbers(own), batch_size=None)

    def training_step(self, number: int) -> None:
        plan, step, lessons = self.plan, self.current_epoch * self.plan.steps + number, self._curriculum
        groups = []
        if self.lessons.has_guides:
            groups.append([lessons.guided(step * plan.batch + i) for i in range(plan.batch)])
        if not groups or plan.has_unguided(step):
            groups.append([lessons.unguided(step)])
        losses = [torch.stack([each.loss(*each.attempt(self.method)) for each in group]).mean() for group in groups]
        self.manual_backward(torch.stack(losses).sum())
        self.mean_loss(losses[0].detach().nan_to_num())

        networks = self.method.networks
        for part in (
            [*networks.encoder.parameters(), *networks.corrector.parameters()],
            [*networks.upsampler.parameters()],
        ):
            if not torch.nn.utils.clip_grad_norm_(part, _LONGEST_GRADIENT).isfinite():
                for parameter in part:  # One degenerate cut must not spoil the weights.
                    parameter.grad = None
        optimisers = self.optimizers()
        assert isinstance(optimisers, list)
        for optimiser, share in zip(optimisers, (1, _ADAM_SHARE), strict=True):
            optimiser.param_groups[0]["lr"] = plan.rate * share * plan.pace(step)
            optimiser.step()
        self.zero_grad()

    def on_validation_start(self) -> None:
        self._latest = copy.deepcopy(self.method.networks.state_dict())
        share = 1 / self.plan.averaged(len(self.scores))
        self.mean = {name: self.mean[name].to(new).lerp(new, share) for name, new in self._latest.items()}
        self.method.networks.load_state_dict(self.mean)

    def validation_step(self, number: int) -> None:
        if number not in self._checked:
            rng = np.random.default_rng([number])
            episode = self.checks.guided(rng) if self.checks.has_guides else self.checks.unguided(rng, 8)
            self._checked[number] = Lesson.of(episode, self.method)
        lesson = self._checked[number]
        (value, error), bicubic, scored = lesson.attempt(self.method), lesson.bicubic(), lesson.episode.scored
        self.log_ratio((lesson.rmse(value).mean() / lesson.rmse(bicubic).mean()).log())
        self.coverage(((lesson.miss(value).abs() < 1.645 * error) * scored).sum() / scored.sum().clamp_min(1))
        if len(self._pictures) < _PICTURED:
            images = bicubic, value, lesson.episode.truth, error
            self._pictures.append([image.masked_fill(scored == 0, torch.nan)[0, 0].cpu() for image in images])

    def on_validation_epoch_end(self) -> None:
        found = {"ratio": float(self.log_ratio.compute().exp()), "coverage": float(self.coverage.compute())}
        found |= {"loss": float(self.mean_loss.compute())} if self.scores else {}
        for metric in (self.mean_loss, self.log_ratio, self.coverage):
            metric.reset()
        epoch = len(self.scores)
        self.scores.append(found["ratio"])
        if self.plan.kept(self.scores) == epoch:
            self.best = self.mean
        self.method.networks.load_state_dict(self._latest)
        if self.trainer.is_global_zero:
            for logger in self.loggers:
                logger.log_metrics({"epoch": epoch, **found}, epoch * self.plan.steps)
                logger.save()
            save_samples(self._pictures, self.logs / f"epoch-{epoch:03}.png")
        self._pictures = []
        self._stop_if_stale()

    def on_train_start(self) -> None:
        self._stop_if_stale()

    def _stop_if_stale(self) -> None:
        if self.plan.is_stale(self.scores):
            self.trainer.should_stop = True

    def on_fit_end(self) -> None:
        self.method.networks.load_state_dict(self.best)
        if self.trainer.is_global_zero:
            self.record.write_text(json.dumps(self.scores))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["sharpnet"] = {"scores": self.scores, "best": self.best, "mean": self.mean}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.scores, self.best, self.mean = (checkpoint["sharpnet"][key] for key in ("scores", "best", "mean"))


class _Numbers(Dataset[int]):
    """Lessons hold closures and device memory, so they are made in the step, and the loader only counts."""

    def __init__(self, numbers: range) -> None:
        self.numbers = numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> int:
        return self.numbers[index]
