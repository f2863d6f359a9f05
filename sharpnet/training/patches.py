"""The trainer of example-srr: sample clear cuts from an archive, then tune how they are matched."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from sharpnet.config import catalog
from sharpnet.data import PatchDataset
from sharpnet.data.patches.datasets import NoPatchesError
from sharpnet.errors import SharpnetError
from sharpnet.io import database
from sharpnet.methods.archive.patch_library import FACTORS, Cuts, Library, Metric
from sharpnet.methods.archive.placed_cuts import UNKNOWN_PLACE
from sharpnet.methods.archive.srr import NAME, ExampleSRR
from sharpnet.training.job import Job

_SAME_SIZE = 1.25

Arrays = dict[str, NDArray[Any]]


class PatchTrainer:
    """Builds or extends a database of patch pairs.

    Args:
        size: About the most examples to keep, at one for each coarse pixel of a cut.
        cut: The side of a cut, in coarse pixels.
        max_cloud: The largest share of a cut that may be missing.
        epochs: Rounds of tuning, each on other cuts. 0 keeps the untuned metric.
        steps: The optimiser's steps in an epoch.
        batch_size: The cuts in a step.
        learning_rate: Adam's, at the start.
    """

    def __init__(
        self,
        size: int = 200_000,
        cut: int = 16,
        max_cloud: float = 0.1,
        epochs: int = 6,
        steps: int = 20,
        batch_size: int = 4,
        learning_rate: float = 0.005,
    ) -> None:
        limits = (
            ("size", size, size >= 1, "1 or more"),
            ("cut", cut, 4 <= cut <= 256, "4 to 256 coarse pixels"),
            ("max_cloud", max_cloud, 0 <= max_cloud <= 0.5, "a share from 0 to 0.5"),
            ("epochs", epochs, epochs >= 0, "0 or more"),
            ("steps", steps, steps >= 1, "1 or more"),
            ("batch_size", batch_size, batch_size >= 1, "1 or more"),
            ("learning_rate", learning_rate, 0 < learning_rate <= 1, "over 0 and up to 1"),
        )
        for name, value, usable, remedy in limits:
            if not usable:
                raise SharpnetError(f"trainer.{name} is {value}. Give {remedy}.")
        self.size, self.cut, self.max_cloud, self.epochs = size, cut, max_cloud, epochs
        self.steps, self.batch_size, self.learning_rate = steps, batch_size, learning_rate

    def __call__(self, job: Job) -> dict[str, Any]:
        if job.factor not in FACTORS:
            raise SharpnetError(
                f"data.factor is {job.factor:g}, but a database enlarges by 2, 3, 4 or 5. Train with one of those: it "
                "serves any factor, by repeating."
            )
        method = catalog.build(job.method, {"database": None})
        if not isinstance(method, ExampleSRR):
            raise SharpnetError(f"This trainer serves {NAME}, not {job.name}. Use trainer=auto.")
        if (sampled := job.work / "cuts.safetensors").exists():
            job.say("Resuming: the cuts are already sampled.")
        else:
            database.save(sampled, *self._sample(job))
        header, arrays = database.load(sampled)

        cuts = Cuts(*(torch.from_numpy(arrays[name]).float() for name in Cuts._fields))
        earlier = {name[7:]: torch.from_numpy(array) for name, array in arrays.items() if name.startswith("metric.")}
        patch = job.method.get("patch") or (math.isqrt(len(earlier["embedding"])) if earlier else method.patch)
        library = Library([cuts], round(job.factor), patch, method.linear)
        if len(library) <= method.search.candidates:
            raise SharpnetError(
                f"The images give only {len(library)} examples. Add clear images, or raise trainer.size."
            )
        job.say(f"Kept {len(library):,} examples in {len(cuts.fine):,} of {header.extra['cuts']:,} clear cuts.")
        metric = Metric.untuned(library)
        if earlier and earlier["embedding"].shape == metric.embedding.shape:
            metric.load_state_dict(earlier)
        if self.epochs and len(cuts.fine) < 2:
            job.say("Tuning was left out, since it needs two cuts.")
        elif self.epochs:
            from sharpnet.training.patch_metric import TuningSchedule, tune  # Importing lightning takes seconds.

            schedule = TuningSchedule(self.epochs, self.steps, self.batch_size, self.learning_rate)
            tune(metric, library, cuts, method.search, schedule, job)
        tuned = {f"metric.{name}": value.cpu().numpy() for name, value in metric.state_dict().items()}
        database.save(job.out, header, arrays | tuned)
        return {"database": str(job.out)}

    def _sample(self, job: Job) -> tuple[database.Header, Arrays]:
        """Return the header and the arrays of a database of randomly chosen clear cuts.

        Each cut gets a random key, stored as ``lots``, and the lowest stay. So extending samples all dates fairly.
        """
        side, most = self.cut * round(job.factor), math.ceil(self.size / self.cut**2)
        base, arrays = (None, {}) if job.base is None else database.load(job.base)
        if base is not None and (found := arrays["coarse"].shape[-1]) != self.cut:
            raise SharpnetError(f"{job.base} has cuts of {found} coarse pixels. Extend it with trainer.cut={found}.")
        for source in job.sources:
            if source.coarse is not None:
                raise SharpnetError(f"{source.name} is a pair from two sensors. Give a folder of fine images alone.")
        options: dict[str, Any] = {"max_cloud": self.max_cloud, "degradation": job.degradation, "seed": job.seed}
        try:
            dataset = PatchDataset(job.sources, job.factor, side, guides=(), **options)
        except NoPatchesError as error:
            raise SharpnetError(f"{error.problem} Lower trainer.cut, or raise trainer.max_cloud.") from error
        earlier = 0 if base is None else base.extra["cuts"]
        keys = np.random.default_rng([job.seed, earlier]).random(len(dataset))
        chosen = np.sort(np.argsort(keys)[:most])
        new: Arrays = {"lots": keys[chosen]}
        new["coarse"] = np.empty((len(chosen), 1, self.cut, self.cut), np.float32)
        new["fine"], sizes = np.empty((len(chosen), 1, side, side), np.float32), []
        new["places"], projections = (
            np.empty((len(chosen), 7)),
            [] if base is None else base.extra.get("projections", []),
        )
        try:
            for at, number in enumerate(job.each(chosen.tolist(), "Sampling", "cut")):
                sample = dataset[number]
                if len(sample["truth"]) != 1:
                    raise SharpnetError(f"The images have {len(sample['truth'])} bands. Give images of one band.")
                mean = sample["coarse"].nanmean()
                new["coarse"][at] = (sample["coarse"] - mean).numpy()
                new["fine"][at] = (sample["truth"] - mean).masked_fill(~sample["mask"], torch.nan).numpy()
                sizes.append(float(sample["pixel_size"]))
                grid = dataset.grid_of(sample)
                if (projection := grid.crs.to_wkt()) not in projections:
                    projections.append(projection)
                new["places"][at] = projections.index(projection), *grid.transform[:6]
        finally:
            dataset.close()

        size = float(np.median(sizes)) if base is None else base.pixel_size
        if base is not None:
            if base.footprint["law"] != dataset.law:
                raise SharpnetError(f"{job.base} holds another quantity than these images. Train a new database.")
            arrays.setdefault("places", np.tile(UNKNOWN_PLACE, (len(arrays["lots"]), 1)))
            kept = np.sort(np.argsort(np.concatenate([arrays["lots"], new["lots"]]))[:most])
            new = {name: np.concatenate([arrays[name], array])[kept] for name, array in new.items()}
        if (low := min(size, *sizes)) * _SAME_SIZE < (high := max(size, *sizes)):
            job.say(f"Note: The pixels range from {low:,.0f} to {high:,.0f} m. The database records {size:,.0f} m.")
        return job.header(size, dataset.law, cuts=earlier + len(dataset), projections=projections), arrays | new
