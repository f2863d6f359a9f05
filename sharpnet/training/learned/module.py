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
from sharpnet.training.learned.examples import ExampleGenerator
from sharpnet.training.learned.previews import save_samples
from sharpnet.training.learned.schedule import Schedule
from sharpnet.training.learned.stream import ExampleStream, PreparedExample

_ADAM_SHARE = 0.25
_DECAY = 0.04
_LONGEST_GRADIENT = 0.5
_PICTURED = 3


class NetworkModule(lightning.LightningModule):
    """Trains the networks of ``method`` on ``examples``, and validates them on ``checks``.

    Pictures go into the folder ``logs``, and the first process leaves each epoch's score in the file ``record``.
    """

    def __init__(
        self,
        method: Sharpnet,
        examples: ExampleGenerator,
        checks: ExampleGenerator,
        schedule: Schedule,
        seed: int,
        logs: Path,
        record: Path,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.method, self.examples, self.checks, self.schedule = method, examples, checks, schedule
        self.seed, self.logs, self.record = seed, logs, record
        self.mean_loss, self.log_ratio, self.coverage = MeanMetric(), MeanMetric(), MeanMetric()
        self.scores: list[float] = []
        """The RMSE over bicubic's: before the first epoch, then after each."""
        self.best = copy.deepcopy(method.networks.state_dict())
        self.mean = copy.deepcopy(self.best)
        """The weights that are checked and may be kept: the latest, or their mean over the epochs."""
        self._checked: dict[int, PreparedExample] = {}
        self._pictures: list[list[Tensor]] = []

    def on_fit_start(self) -> None:
        self.examples.device = self.checks.device = self.device
        key = self.seed, self.global_rank
        self._stream = ExampleStream(self.examples, self.method, key, self.schedule)
        for layer in self.modules():
            if isinstance(layer, Convolution):
                layer.precision = torch.bfloat16 if self.schedule.mixed else None

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Use Muon (Jordan et al. 2024) for the hidden layers, and AdamW for biases and layers that start at zero."""
        layers = [layer for layer in self.modules() if isinstance(layer, Convolution)]
        hidden = [layer.weight for layer in layers if not layer.blank]
        rest = [layer.weight for layer in layers if layer.blank] + [layer.bias for layer in layers]
        return [
            torch.optim.Muon(hidden, momentum=0.92, weight_decay=_DECAY),
            torch.optim.AdamW(rest, betas=(0.9, 0.98), weight_decay=_DECAY, foreach=True),
        ]

    def train_dataloader(self) -> DataLoader[int]:
        return DataLoader(_Numbers(range(self.schedule.steps)), batch_size=None)

    def val_dataloader(self) -> DataLoader[int]:
        world = self.trainer.world_size
        own = range(self.global_rank, math.ceil(self.schedule.checks / world) * world, world)
        return DataLoader(_Numbers(own), batch_size=None)

    def training_step(self, number: int) -> None:
        schedule, step, stream = self.schedule, self.current_epoch * self.schedule.steps + number, self._stream
        networks, losses = self.method.networks, []
        if self.examples.has_guides:  # The ensemble's members take the examples in turn.
            draws = range(step * schedule.batch, (step + 1) * schedule.batch)
            guided = [self._loss(stream.guided(draw), draw % len(networks.members)) for draw in draws]
            losses.append(torch.stack(guided).mean())
        if not losses or schedule.has_unguided(step):
            losses.append(self._loss(stream.unguided(step)))
        self.manual_backward(torch.stack(losses).sum())
        self.mean_loss(losses[0].detach().nan_to_num())

        for part in (*(member.guided_parameters() for member in networks.members), [*networks.upsampler.parameters()]):
            if not torch.nn.utils.clip_grad_norm_(part, _LONGEST_GRADIENT).isfinite():
                for parameter in part:  # One degenerate cut must not spoil the weights.
                    parameter.grad = None
        optimisers = self.optimizers()
        assert isinstance(optimisers, list)
        for optimiser, share in zip(optimisers, (1, _ADAM_SHARE), strict=True):
            optimiser.param_groups[0]["lr"] = schedule.rate * share * schedule.rate_share(step)
            optimiser.step()
        self.zero_grad()

    def _loss(self, example: PreparedExample, member: int | None = None) -> Tensor:
        return example.loss(*example.predict(self.method, member))

    def on_validation_start(self) -> None:
        self._latest = copy.deepcopy(self.method.networks.state_dict())
        share = 1 / self.schedule.averaged(len(self.scores))
        self.mean = {name: self.mean[name].to(new).lerp(new, share) for name, new in self._latest.items()}
        self.method.networks.load_state_dict(self.mean)

    def validation_step(self, number: int) -> None:
        if number not in self._checked:
            rng = np.random.default_rng([number])
            example = self.checks.guided(rng) if self.checks.has_guides else self.checks.unguided(rng, 8)
            self._checked[number] = PreparedExample.of(example, self.method)
        prepared = self._checked[number]
        (value, error), bicubic, scored = prepared.predict(self.method), prepared.bicubic(), prepared.example.scored
        self.log_ratio((prepared.rmse(value).mean() / prepared.rmse(bicubic).mean()).log())
        self.coverage(((prepared.residual(value).abs() < 1.645 * error) * scored).sum() / scored.sum().clamp_min(1))
        if len(self._pictures) < _PICTURED:
            images = bicubic, value, prepared.example.truth, error
            self._pictures.append([image.masked_fill(scored == 0, torch.nan)[0, 0].cpu() for image in images])

    def on_validation_epoch_end(self) -> None:
        found = {"ratio": float(self.log_ratio.compute().exp()), "coverage": float(self.coverage.compute())}
        found |= {"loss": float(self.mean_loss.compute())} if self.scores else {}
        for metric in (self.mean_loss, self.log_ratio, self.coverage):
            metric.reset()
        epoch = len(self.scores)
        self.scores.append(found["ratio"])
        if self.schedule.kept(self.scores) == epoch:
            self.best = self.mean
        self.method.networks.load_state_dict(self._latest)
        if self.trainer.is_global_zero:
            for logger in self.loggers:
                logger.log_metrics({"epoch": epoch, **found}, epoch * self.schedule.steps)
                logger.save()
            save_samples(self._pictures, self.logs / f"epoch-{epoch:03}.png")
        self._pictures = []
        self._stop_early()

    def on_train_start(self) -> None:
        self._stop_early()

    def _stop_early(self) -> None:
        if self.schedule.should_stop(self.scores):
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
    """A dataset of step numbers. Examples hold closures and device memory, so each step makes its own."""

    def __init__(self, numbers: range) -> None:
        self.numbers = numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> int:
        return self.numbers[index]
