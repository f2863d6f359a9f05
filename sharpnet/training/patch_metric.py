"""Tuning the metric of example-srr with Lightning, through soft matching."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor
from torch.utils.data import DataLoader

from sharpnet.errors import SharpnetError
from sharpnet.methods.archive.patch_library import Cuts, Library, Matcher, Metric, Search
from sharpnet.training.job import Job
from sharpnet.training.quiet import quiet_lightning
from sharpnet.utils.atomic import atomic_path

_FLIP_EVERY = 4  # In steps. Cuts that are upside down stand for places that the archive never saw.
_SCALAR_RATE = 10  # The few weights must move further than the embedding's many entries.


class TuningSchedule(NamedTuple):
    """How long and how fast to tune. `PatchTrainer` describes the fields."""

    epochs: int
    steps: int
    batch_size: int
    learning_rate: float


class _Tuning(LightningModule):
    """Each step enlarges a few cuts with the examples of all the others. The seed and the step decide which."""

    def __init__(
        self, metric: Metric, library: Library, cuts: Cuts, search: Search, schedule: TuningSchedule, job: Job
    ) -> None:
        super().__init__()
        self.metric, self.library, self.cuts, self.schedule, self.job = metric, library, cuts, schedule, job
        self.search = Search(search.candidates, search.iterations, "soft", search.beta)
        self._losses: list[Tensor] = []

    def training_step(self, *batch: Any) -> Tensor:
        count, library = len(self.cuts.fine), self.library
        rng = np.random.default_rng([self.job.seed, self.global_step])
        asked = torch.from_numpy(rng.choice(count, min(self.schedule.batch_size, count // 2), replace=False))
        coarse, fine = (images[asked].to(self.device) for images in self.cuts)
        if self.global_step % _FLIP_EVERY == 0:
            coarse, fine = coarse.flip(2, 3), fine.flip(2, 3)
        others = ~torch.isin(library.owners, asked.to(self.device))
        image, active = library.fill(coarse), F.pad(coarse.isfinite().float(), [library.radius] * 4)
        clear, truth = fine.isfinite(), fine.nan_to_num()

        def error(result: Tensor) -> Tensor:
            return ((result - truth) * clear).square().sum((1, 2, 3)) + 1e-9

        # Each cut counts by how far the examples lower its error, whatever its contrast.
        result = Matcher(library, self.metric, self.search, others)(image, active)
        loss = (error(result) / error(library.interpolate(image))).log().mean() / 2
        self._losses.append(loss.detach())
        return loss + 0 * self.metric.gain  # Flat or tiny cuts may give no other path to the parameters.

    def on_train_epoch_end(self) -> None:
        ratio, self._losses = math.exp(torch.stack(self._losses).mean()), []
        if not math.isfinite(ratio):
            raise SharpnetError("The tuning diverged. Lower trainer.learning_rate.")
        with atomic_path(self.job.work / "tuning.ckpt") as temporary:
            self.trainer.save_checkpoint(temporary)
        self.job.say(
            f"Epoch {self.current_epoch + 1} of {self.schedule.epochs}: "
            f"the examples leave {ratio:.3f} of the interpolation's error."
        )

    def on_train_batch_start(self, *batch: Any) -> None:
        done = self.global_step / (self.schedule.epochs * self.schedule.steps)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = group["rate"] * (1 + math.cos(math.pi * done)) / 2

    def configure_optimizers(self) -> torch.optim.Optimizer:
        embedding, rate = self.metric.embedding, self.schedule.learning_rate
        scalars = [parameter for parameter in self.metric.parameters() if parameter is not embedding]
        groups = [{"params": [embedding], "rate": rate}, {"params": scalars, "rate": _SCALAR_RATE * rate}]
        return torch.optim.Adam(groups)


def tune(metric: Metric, library: Library, cuts: Cuts, search: Search, schedule: TuningSchedule, job: Job) -> None:
    """Tune ``metric`` in place, going on from the last epoch that was finished in ``job.work``."""
    checkpoint, device = job.work / "tuning.ckpt", job.device
    if checkpoint.exists():
        job.say("Resuming: the tuning goes on from its last finished epoch.")
    with quiet_lightning(), torch.enable_grad():
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index or 0],
            plugins=[LightningEnvironment()],  # One process, even inside a cluster's job.
            max_epochs=schedule.epochs,
            default_root_dir=job.work,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        module = _Tuning(metric.requires_grad_(), library, cuts, search, schedule, job)
        steps: Any = range(schedule.steps)
        trainer.fit(module, DataLoader(steps), ckpt_path=checkpoint if checkpoint.exists() else None)
    metric.requires_grad_(False)
