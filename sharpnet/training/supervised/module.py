"""A network as a Lightning module: its steps, its learning rate and its checks against bicubic interpolation."""

import copy
import json
import math
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from sharpnet.data.patches.datasets import Sample
from sharpnet.errors import SharpnetError
from sharpnet.methods.interpolation import Bicubic
from sharpnet.sharpener import Sharpener
from sharpnet.training.learned.previews import save_samples
from sharpnet.training.supervised.objective import OptimiserFactory, WeightedLoss

_WARM_UP = 0.05
_PICTURED = 3


class SupervisedModule(lightning.LightningModule):
    """Trains ``method`` for ``total`` updates on the batches of a `PatchDataModule`, and ends with its best weights.

    Pictures go into the folder ``logs``, and the first process leaves each epoch's score in the file ``record``.
    """

    def __init__(
        self,
        method: Sharpener[Any],
        loss: WeightedLoss,
        optimiser: OptimiserFactory,
        total: int,
        clip: float | None,
        seed: int,
        logs: Path,
        record: Path,
    ) -> None:
        super().__init__()
        self.method, self.loss, self.optimiser, self.bicubic = method.train(), loss, optimiser, Bicubic(method.factor)
        self.total, self.clip, self.seed, self.logs, self.record = total, clip, seed, logs, record
        self.scores: list[float] = []
        """The RMSE over bicubic's: before the first epoch, then after each."""
        self.best: dict[str, Tensor] = {}
        self._losses: list[Tensor] = []
        self._squared_errors: list[Tensor] = []
        self._pictures: list[list[Tensor]] = []

    def configure_optimizers(self) -> Any:
        optimiser = self.optimiser([parameter for parameter in self.parameters() if parameter.requires_grad])
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, self._rate_share)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _rate_share(self, step: int) -> float:
        return min((step + 1) / (_WARM_UP * self.total), (1 + math.cos(math.pi * step / self.total)) / 2)

    def on_train_batch_start(self, batch: Sample, batch_idx: int) -> None:
        # Dropout then draws the same numbers in a resumed run as in an unbroken one.
        torch.manual_seed(np.random.default_rng([self.seed, self.global_step, self.global_rank]).integers(2**63))

    def training_step(self, batch: Sample) -> Tensor:
        loss = self.loss(_result(self.method, batch), batch["truth"], batch["mask"])
        self._losses.append(loss.detach())
        self.log("loss", loss.detach(), prog_bar=True, logger=False)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.clip is not None:
            torch.nn.utils.clip_grad_norm_(self.parameters(), self.clip)

    def validation_step(self, batch: Sample) -> None:
        images = [_result(self.bicubic, batch), _result(self.method, batch), batch["truth"]]
        self._squared_errors.append(torch.stack([(each - images[2]).double().square().sum() for each in images[:2]]))
        if len(self._pictures) < _PICTURED:
            self._pictures.append([each.masked_fill(~batch["mask"], torch.nan)[0, 0].cpu() for each in images])

    def on_validation_epoch_end(self) -> None:
        reduce, epoch = self.trainer.strategy.reduce, len(self.scores)
        bicubic, own = reduce(torch.stack(self._squared_errors).sum(0), reduce_op="sum").clamp_min(1e-12).tolist()
        found = {"ratio": math.sqrt(own / bicubic)}
        if not math.isfinite(found["ratio"]):
            remedy = "Lower trainer.rate." if epoch else "Look in it for a division by zero, or a root or log of one."
            raise SharpnetError(f"The network's results are not finite after {epoch} epoch(s). {remedy}")
        if self._losses:
            found["loss"] = float(reduce(torch.stack(self._losses).mean(), reduce_op="mean"))
            found["rate"] = self.trainer.optimizers[0].param_groups[0]["lr"]
        if found["ratio"] < min(self.scores, default=math.inf):
            self.best = copy.deepcopy(self.method.state_dict())
        self.scores.append(found["ratio"])
        if self.trainer.is_global_zero:
            for logger in self.loggers:
                logger.log_metrics({"epoch": epoch, **found}, self.global_step)
                logger.save()
            save_samples(self._pictures, self.logs / f"epoch-{epoch:03}.png")
        self._losses, self._squared_errors, self._pictures = [], [], []

    def on_fit_end(self) -> None:
        self.method.load_state_dict(self.best)
        if self.trainer.is_global_zero:
            self.record.write_text(json.dumps(self.scores))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["sharpnet"] = {"scores": self.scores, "best": self.best}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.scores, self.best = checkpoint["sharpnet"]["scores"], checkpoint["sharpnet"]["best"]


def _result(method: Sharpener[Any], batch: Sample) -> Tensor:
    """Return a method's result, zero outside the mask. For a real pair, the offset between the sensors is removed."""
    mask = batch["mask"]
    result = method(batch["coarse"], batch["guides"], mask).masked_fill(~mask, 0)
    offset = (result - batch["truth"]).sum((2, 3), keepdim=True) / mask.sum((2, 3), keepdim=True).clamp_min(1)
    return result - offset * (mask & batch["real"][:, None, None, None])
