"""Run a Lightning module on one device or many, with logs and a checkpoint to resume from."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from sharpnet.errors import SharpnetError
from sharpnet.training.job import Job
from sharpnet.training.learned.schedule import check_counts

if TYPE_CHECKING:
    from lightning import LightningDataModule, LightningModule, Trainer


@dataclass(frozen=True)
class Launch:
    """Where a training runs and how it logs: the devices on each node, the nodes, and the kind of logger."""

    devices: int
    nodes: int
    logger: Literal["csv", "tensorboard"]

    def __post_init__(self) -> None:
        check_counts(devices=self.devices, nodes=self.nodes)

    @property
    def external(self) -> bool:
        """Whether torchrun or SLURM has started one process for each device."""
        tasks = os.environ.get("WORLD_SIZE") or os.environ.get("SLURM_NTASKS") or "1"
        return self.devices * self.nodes > 1 and int(tasks) > 1

    @contextmanager
    def fit(
        self, job: Job, module: "LightningModule", epochs: int, opening: str, data: "LightningDataModule | None" = None
    ) -> Iterator[bool]:
        """Train a module, or resume its training. Then yield whether this is the process that is to write the result.

        ``opening`` is the sentence that the user sees first. The other processes wait until the block ends.
        """
        from sharpnet.training.quiet import quiet_lightning

        last = job.work / "last.ckpt"
        with quiet_lightning():
            trainer = self._trainer(job, epochs, last.exists())
            if trainer.is_global_zero:
                job.say(f"{opening} Logs: {job.logs}")
                if last.exists():
                    job.say("Resuming from the last finished epoch.")
            trainer.fit(module, datamodule=data, ckpt_path=last if last.exists() else None, weights_only=True)
        yield trainer.is_global_zero
        if self.external:
            trainer.strategy.barrier()

    def _trainer(self, job: Job, epochs: int, resuming: bool) -> "Trainer":
        """Return a Lightning trainer that validates before the first epoch, and saves ``last.ckpt`` after each."""
        from lightning import Trainer
        from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
        from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
        from lightning.pytorch.plugins.environments import LightningEnvironment
        from lightning.pytorch.utilities.exceptions import MisconfigurationException

        from sharpnet.training.quiet import QuietWorkers

        if self.nodes > 1 and not self.external:
            raise SharpnetError("trainer.nodes needs a launcher. Start the command with torchrun or srun on each node.")
        if (logs := job.logs).exists() and not logs.is_dir():
            raise SharpnetError(f"The logs go into {logs}, but that is a file. Move it, or give another out.")
        try:
            logger = (CSVLogger if self.logger == "csv" else TensorBoardLogger)(logs, name="")
        except ModuleNotFoundError as error:
            raise SharpnetError("TensorBoard logs need a writer. Run: pip install 'sharpnet[tensorboard]'") from error
        several, bars = self.devices * self.nodes > 1, job.progress and os.isatty(2)
        strategy = ("ddp" if self.external else "ddp_spawn") + "_find_unused_parameters_true"
        try:
            return Trainer(
                accelerator=job.device.type,
                devices=[job.device.index] if job.device.index is not None and not several else self.devices,
                num_nodes=self.nodes,
                strategy=strategy if several else "auto",
                plugins=None if self.external else [LightningEnvironment()],
                max_epochs=epochs,
                num_sanity_val_steps=0 if resuming else -1,
                logger=logger,
                callbacks=[
                    ModelCheckpoint(job.work, "last", enable_version_counter=False),
                    *[TQDMProgressBar()] * bars,
                    QuietWorkers(),
                ],
                enable_progress_bar=bars,
                enable_model_summary=False,
                use_distributed_sampler=False,
                inference_mode=False,
            )
        except MisconfigurationException as error:
            raise SharpnetError(f"Cannot train on {self.devices} device(s): {error} Lower trainer.devices.") from error
