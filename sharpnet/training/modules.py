"""The trainer of any torch module with parameters."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import torch

from sharpnet.config import catalog
from sharpnet.config.networks import build_method, plain_options
from sharpnet.data.patches.datasets import NoPatchesError
from sharpnet.data.patches.patch_reader import shared_guide_names
from sharpnet.data.series import as_training_scene
from sharpnet.errors import SharpnetError
from sharpnet.features.reference_channels import asks_for_references
from sharpnet.methods.module_adapter import ModuleAdapter
from sharpnet.methods.module_checkpoint import ModuleCheckpoint
from sharpnet.methods.named_guides import NamedGuides
from sharpnet.sharpener import Sharpener
from sharpnet.training.job import Job
from sharpnet.training.launch import Launch
from sharpnet.training.learned.schedule import check_counts
from sharpnet.training.supervised import probes
from sharpnet.training.supervised.objective import choose_loss, choose_optimiser
from sharpnet.utils.fingerprint import digest

if TYPE_CHECKING:
    from sharpnet.data import PatchDataModule

_FAR_START = 5.0  # Times bicubic's error. An untrained network that is further off probably sees raw kelvin.


class ModuleTrainer:
    """Trains any ``module(coarse, guides, mask)`` on random patches, and keeps the weights of its best epoch.

    Args:
        epochs, steps: There are ``epochs`` rounds of ``steps`` updates. Each ends with a check and a checkpoint.
        batch: The patches in an update, on each device.
        size: The fine pixels across a patch. By default 16 coarse pixels, or 8 above a factor of 8.
        rate: The greatest learning rate. It rises over the first twentieth of the run, then falls along a cosine.
        loss: ``mse``, ``mae``, ``huber``, ``log-rmse`` or ``gradient``; weights for several, as ``{mae: 1, gradient:
            0.5}``; or a config with ``_target_``. It is called with the result, the truth and, if it takes one, a mask.
        optimiser: The name of one in ``torch.optim``, or a config with ``_target_`` and its options.
        clip: The longest that the gradient may be. None leaves it as it is.
        checks: The most patches that a check scores.
        max_cloud: The largest share of a patch that may lack the truth or a guide.
        augment: Whether to turn and mirror the patches.
        workers: The processes that read patches. With 0, the training process does.
        devices, nodes: The GPUs or CPU processes on each machine, and the machines.
        precision: ``"bf16-mixed"`` runs the network, and nothing else, under autocast.
        logger: The form of the logs, which go into a folder beside the result.
    """

    def __init__(
        self,
        epochs: int = 10,
        steps: int = 100,
        batch: int = 16,
        size: int | None = None,
        rate: float = 0.002,
        loss: str | Mapping[str, Any] | Callable[..., torch.Tensor] = "mse",
        optimiser: str | Mapping[str, Any] | Callable[..., torch.optim.Optimizer] = "adam",
        clip: float | None = 1.0,
        checks: int = 128,
        max_cloud: float = 0.1,
        augment: bool = True,
        workers: int = 0,
        devices: int = 1,
        nodes: int = 1,
        precision: Literal["32", "bf16-mixed", 32] = 32,
        logger: Literal["csv", "tensorboard"] = "csv",
    ) -> None:
        check_counts(epochs=epochs, steps=steps, batch=batch, size=size, checks=checks)
        for name, value in {"rate": rate, "clip": clip}.items():
            if value is not None and not value > 0:
                raise SharpnetError(f"trainer.{name} is {value}. Give more than 0.")
        self.epochs, self.steps, self.batch, self.size, self.clip = epochs, steps, batch, size, clip
        self.loss, self.optimiser = choose_loss(loss), choose_optimiser(optimiser, rate)
        self.launch, self.mixed = Launch(devices, nodes, logger), precision == "bf16-mixed"
        self._patches = {"val_samples": checks, "max_cloud": max_cloud, "augment": augment, "workers": workers}

    def __call__(self, job: Job) -> dict[str, Any]:
        from sharpnet.training.supervised.module import SupervisedModule

        config = _config_of(job)
        method = build_method(config, job.factor)
        named = method.roles
        method = method.method if isinstance(method, NamedGuides) else method
        data = self._data(job, shared_guide_names(job.sources) if named is None else named)
        _describe_tensors(method, data, job)
        first = next(iter(data.train_dataloader()))
        if not probes.uses_guides(method, first) and named is None and data.names:
            job.say("The network makes no use of guides, so it will not ask for any.")
            data.teardown("fit")
            _describe_tensors(method, data := self._data(job, ()), job)
            first = next(iter(data.train_dataloader()))
        if isinstance(method, ModuleAdapter):
            method.multiple_of, method.mixed = probes.size_multiple(method, first), self.mixed

        network = method.module if isinstance(method, ModuleAdapter) else method
        # A training that was stopped can only be resumed by a network with the same layers.
        layers = digest({name: list(value.shape) for name, value in network.state_dict().items()})[:12]
        job = replace(job, sources=data.train_set.used, work=job.work / layers)
        record = job.work / "scores.json"
        module = SupervisedModule(
            method, self.loss, self.optimiser, self.epochs * self.steps, self.clip, job.seed, job.logs, record
        )
        guides = f"the guides {', '.join(data.names)}" if data.names else "no guides"
        checked = "the same" if data.splits["val"] is data.splits["train"] else len(data.splits["val"])
        opening = f"Training on {len(job.sources)} image(s) with {guides}, and checking on {checked}."
        with self.launch.fit(job, module, self.epochs, opening, data) as is_first:
            if is_first:
                _save(job, method, data, config, json.loads(record.read_text()))
        return {"checkpoint": str(job.out)}

    def _data(self, job: Job, guides: Sequence[str]) -> "PatchDataModule":
        """Return the patches to train and check on. If no image can be held out, the training images are checked."""
        from sharpnet.data import PatchDataModule, split_sources

        hidden = asks_for_references(guides)
        sources, share = [as_training_scene(source, hidden=hidden) for source in (*job.sources, *job.held_out)], 0.2
        try:
            split_sources(job.sources)
        except SharpnetError:
            share = 0.0
        size = self.size or round(job.factor * (16 if job.factor <= 8 else 8))
        samples = self.steps * self.batch * self.launch.devices * self.launch.nodes
        options: dict[str, Any] = {"batch_size": self.batch, "samples": samples, "val_share": share, **self._patches}
        data = PatchDataModule(
            sources,
            job.factor,
            size,
            guides=guides,
            missing="skip",
            degradation=job.degradation,
            seed=job.seed,
            **options,
        )
        data.splits["val"] = data.splits["val"] or data.splits["train"]
        try:
            factors = {*data.train_set.counts, *data.fixed_set("val").counts}
        except NoPatchesError as error:
            raise SharpnetError(f"{error.problem} Lower trainer.size, or raise trainer.max_cloud.") from error
        if others := sorted(each for each in factors if abs(each - job.factor) > 1e-3):
            raise SharpnetError(
                f"Some real pairs have a factor of {others[0]:g}, but data.factor is {job.factor:g}. "
                f"Give data.factor={others[0]:g}, or leave those pairs out."
            )
        return data


def _config_of(job: Job) -> dict[str, Any]:
    """Return the config to start from. A checkpoint that it names gives the first weights."""
    config, takes = dict(job.method), catalog.options(job.method)
    if "checkpoint" not in catalog.network_options(config):
        raise SharpnetError(
            f"{job.name} cannot be trained by trainer=module: that takes a torch.nn.Module of your own, whose "
            "constructor has no argument called checkpoint. Rename the argument, or choose another trainer."
        )
    if job.base is not None:
        config["checkpoint"] = job.base
    elif Path(config.get("checkpoint") or "").expanduser().resolve() == job.out.resolve():  # It is about to be made.
        del config["checkpoint"]
    if "seed" in takes and not config.get("seed"):
        config["seed"] = job.seed
    if config.get("factor") not in (None, job.factor):
        raise SharpnetError(
            f"The config of {job.name} has factor: {config['factor']}, but data.factor is {job.factor:g}. "
            "Make them equal, or delete that line."
        )
    return config


def _describe_tensors(method: Sharpener[Any], data: "PatchDataModule", job: Job) -> None:
    """Tell a method what its batches hold, as the files would in use."""
    method.factor, method.roles, method.psf = job.factor, data.names, job.degradation.gaussian_width
    method.law = data.train_set.law
    if isinstance(method, ModuleAdapter):
        method.channels = list(data.names)
        if not method.conserves:  # Under the T⁴ law results are clipped, which would stall an untrained network.
            method.law = "linear"


def _save(
    job: Job, method: Sharpener[Any], data: "PatchDataModule", config: dict[str, Any], scores: list[float]
) -> None:
    """Write the checkpoint, and say how the training went."""
    kept = scores.index(min(scores))
    header = job.header(data.train_set.pixel_size, data.train_set.law, epoch=kept, scores=scores)
    if isinstance(method, ModuleAdapter):
        options = plain_options(config) | {"exact": method.conserves}
        weights, standardise, multiple = method.module.state_dict(), method.standardise, method.multiple_of
    else:
        options, weights, standardise, multiple = plain_options(config), method.state_dict(), False, 1
    ModuleCheckpoint(header, weights, list(data.names), standardise, multiple, options).save(job.out)
    job.say(f"RMSE over bicubic's went from {scores[0]:.3f} to {scores[kept]:.3f}, at epoch {kept}.")
    if scores[kept] >= 1:
        job.say("It does not beat bicubic yet. Try more trainer.epochs, or another trainer.rate.")
    if isinstance(method, ModuleAdapter) and not standardise and (scores[kept] >= 1 or scores[0] > _FAR_START):
        job.say("Unless it scales its own inputs, add 'standardise: true' to its config.")
