"""The trainer of the learned method's networks."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, Literal

from sharpnet.config import catalog
from sharpnet.data import Source, split_sources
from sharpnet.errors import SharpnetError
from sharpnet.methods.learned.networks.weights import Networks, Sizes, shipped_weights
from sharpnet.training.job import Job
from sharpnet.training.launch import Launch
from sharpnet.training.learned.examples import ExampleGenerator
from sharpnet.training.learned.schedule import Schedule
from sharpnet.utils.input_roles import Role
from sharpnet.utils.paths import PathLike

_SCRATCH, _SHIPPED = "scratch", "shipped"


class NetworkTrainer:
    """Trains the networks of ``sharpnet`` through its solves, on random cuts of scenes, real pairs and archives.

    Args:
        start: ``"scratch"``, ``"shipped"`` or a checkpoint's file. A file to extend, or the method's own, comes first.
        epochs, steps: There are ``epochs`` rounds of ``steps`` updates. Each ends with a check and a checkpoint.
        batch: The stacks of guided cuts in an update, on each device.
        stack: The cuts in a stack, which share a size, a factor and a set of guides. On a GPU, try 48.
        workers: The processes that draw the cuts for each device. With 0, the training process does.
        unguided: The share of updates that also train the network for images with no guides.
        rate: The greatest learning rate.
        patience: Stop after so many epochs with no better check, and keep the best weights. None keeps the last.
        average: Whether the result is the mean of the weights after each epoch, less the first third.
        checks: The cuts that a check scores.
        factors: The least and the greatest factor to train for.
        variety: Whether cuts get other guide sets, sensors, clouds and targets than the data has.
        invented: The share of the cuts whose temperature gets a random relation to the guides, on top of its own.
        truth: ``"coarse"`` takes a real pair's coarse image for the truth, and so trains one scale up.
        sizes: The channels of the ``encoder``, ``features``, ``corrector``, ``deep`` and ``upsampler``, from scratch.
            From trained weights, ``deep`` alone may be given, and narrows them.
        devices, nodes: The GPUs or CPU processes on each machine, and the machines.
        precision: ``"bf16-mixed"`` runs the convolutions, and nothing else, in bfloat16.
        logger: The form of the logs, which go into a folder beside the result.
    """

    def __init__(
        self,
        start: str | os.PathLike[str] = _SHIPPED,
        epochs: int = 10,
        steps: int = 100,
        batch: int = 3,
        unguided: float = 0.3,
        rate: float = 0.003,
        patience: int | None = 3,
        average: bool = False,
        checks: int = 48,
        factors: Sequence[float] = (2, 40),
        variety: bool = True,
        invented: float = 0.0,
        truth: Literal["fine", "coarse"] = "fine",
        sizes: dict[str, int] | None = None,
        devices: int = 1,
        nodes: int = 1,
        precision: Literal["32", "bf16-mixed", 32] = 32,
        logger: Literal["csv", "tensorboard"] = "csv",
        stack: int = 1,
        workers: int = 0,
    ) -> None:
        self.schedule = Schedule(
            epochs, steps, batch, unguided, rate, patience, checks, precision == "bf16-mixed", average, stack, workers
        )
        self.launch = Launch(devices, nodes, logger)
        if len(factors) not in (1, 2) or not all(2 <= factor <= 100 for factor in factors):
            raise SharpnetError(f"trainer.factors is {list(factors)}. Give the least and the greatest, from 2 to 100.")
        if sizes and not sizes.keys() <= (asdict(Sizes()).keys() if start == _SCRATCH else {"deep"}):
            raise SharpnetError(
                f"trainer.sizes takes {', '.join(asdict(Sizes()))}. Any but deep needs trainer.start=scratch."
            )
        if start not in (_SCRATCH, _SHIPPED) and not os.path.isfile(os.path.expanduser(start)):
            raise SharpnetError(f"trainer.start is {start}, which is no file. Give scratch, shipped or a checkpoint.")
        if not 0 <= invented <= 1:
            raise SharpnetError(f"trainer.invented is {invented}. Give a share from 0 to 1.")
        self.start, self.sizes = start, Sizes(**sizes or {})
        self.narrows = "deep" in (sizes or {})
        self.factors, self.variety, self.invented, self.truth = tuple(factors), variety, invented, truth

    def __call__(self, job: Job) -> dict[str, Any]:
        # Cuts come in hundreds of sizes, and oneDNN compiles a kernel for each layer at each.
        os.environ.setdefault("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "16384")
        start = job.base or job.method.get("checkpoint") or self.start
        networks = self._networks(start).requires_grad_()
        passes = 1 if len(networks.members) == 1 else None  # The checks take each member once.
        method = catalog.build(job.method, {"checkpoint": networks, "passes": passes})
        sources, held_out = self._split(job)
        examples, checks = self._generators(job, sources, held_out, method.takes)

        from sharpnet.training.learned.module import NetworkModule

        record = job.work / "scores.json"
        module = NetworkModule(method, examples, checks, self.schedule, job.seed, job.logs, record)
        opening = f"Training on {len(sources)} image(s), and checking on {len(held_out) or 'the same'}."
        with self.launch.fit(job, module, self.schedule.epochs, opening) as is_first:
            if not is_first:
                return {"checkpoint": str(job.out)}
            scores = json.loads(record.read_text())
            kept = self.schedule.kept(scores)
            facts = {"factors": self.factors, "epoch": kept, "scores": scores, "start": os.path.basename(start)}
            header = replace(job, sources=sources).header(examples.pixel_size, examples.law, **facts)
            method.networks.save(job.out, header)
            job.say(f"RMSE over bicubic's went from {scores[0]:.3f} to {scores[kept]:.3f}, at epoch {kept}.")
            if not kept:
                job.say("No epoch beat the start, so those weights are kept. Try a lower trainer.rate or more images.")
        return {"checkpoint": str(job.out)}

    def _networks(self, start: PathLike) -> Networks:
        if start == _SCRATCH:
            return Networks(self.sizes)
        networks = Networks.load(shipped_weights() if start == _SHIPPED else start)
        return networks.narrowed(self.sizes.deep) if self.narrows else networks

    def _split(self, job: Job) -> tuple[list[Source], list[Source]]:
        """Return the sources to train on and to check on. Early stopping holds out a few if none is marked val."""
        if job.held_out or self.schedule.patience is None:
            return job.sources, job.held_out
        guided = [source for source in job.sources if source.has_guides]
        # Where any image has guides, both sides need some. An archive's images then stay on the training side.
        for pool in (job.sources, guided):
            with suppress(SharpnetError):  # One place cannot be split.
                parts = split_sources(pool, seed=job.seed)
                if not guided or all(any(each.has_guides for each in parts[name]) for name in ("train", "val")):
                    return parts["train"] + [source for source in job.sources if source not in pool], parts["val"]
        return job.sources, []

    def _generators(
        self, job: Job, sources: list[Source], held_out: list[Source], roles: Sequence[Role]
    ) -> tuple[ExampleGenerator, ExampleGenerator]:
        """Return the generators of the examples to train on and to check on."""
        if self.truth == "coarse":
            sources, held_out = ([_one_scale_up(source) for source in part] for part in (sources, held_out))
        examples = ExampleGenerator(sources, self.factors, job.degradation, self.variety, self.invented, roles)
        checks = ExampleGenerator(held_out or sources, self.factors, job.degradation, variety=False, roles=roles)
        if checks.has_guides and not examples.has_guides:
            raise SharpnetError("The val images have guides, but the training images have none. Give both one kind.")
        if examples.has_guides and not checks.has_guides:
            raise SharpnetError("The training images have guides, but the val images have none. Give both one kind.")
        examples.check(unguided=self.schedule.unguided > 0)  # Here, not an hour later or in a child process.
        checks.check(unguided=False)
        return examples, checks


def _one_scale_up(source: Source) -> Source:
    """Make a real pair's coarse image the truth of a scene. Extra inputs could give it away, so they go."""
    if source.coarse is None:
        return source
    return replace(source, kind="scene", fine=source.coarse, coarse=None, native=None, units=None, grid=None, extras=())
