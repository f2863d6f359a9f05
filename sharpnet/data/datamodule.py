"""The LightningDataModule that serves patches for training, validation and tests."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler, default_collate

from sharpnet.data.degradation import CLEAN, Degradation
from sharpnet.data.discovery import find_sources
from sharpnet.data.patches.datasets import PatchDataset, RandomPatchDataset, Sample
from sharpnet.data.patches.patch_reader import guide_names
from sharpnet.data.source import Source
from sharpnet.data.splits import split_sources
from sharpnet.errors import SharpnetError


class PatchDataModule(LightningDataModule):
    """Random patches to train on, and fixed ones of other places or dates to validate and test on.

    Each batch has one factor. Batches depend on the seed and the epoch alone: not on the number of workers, and
    several devices share out the batches that one would get.

    Args:
        root: What `find_sources` takes, or a list of sources.
        factors: Fine pixels across a coarse one.
        size: The most fine pixels across a patch.
        batch_size: The patches in a batch. Each key of `PatchDataset`'s samples gains this first axis.
        augment: Whether to turn and mirror the training patches.
        workers: The processes that load patches. With 0, the main process does.
        val_samples: The most validation patches, spread evenly over all that there are. By default all.
        samples: Training patches in an epoch, over all devices. It is rounded up to whole batches.
        split_by: With ``val_share`` and ``gap_days``, see `split_sources`.
        split_seed: Apart from ``seed``, so that runs with different seeds are validated on the same patches.
        guides: By default all that any training source has. `PatchDataset` describes this and the other arguments.

    Examples:
        >>> data = PatchDataModule("simulated:2", 4, 32, batch_size=2, samples=4)
        >>> [tuple(batch["coarse"].shape) for batch in data.train_dataloader()]
        [(2, 1, 8, 8), (2, 1, 8, 8)]
    """

    def __init__(
        self,
        root: str | os.PathLike[str] | Sequence[Source] = "simulated",
        factors: float | Sequence[float] = 4,
        size: int = 64,
        *,
        batch_size: int = 16,
        samples: int = 1024,
        val_samples: int | None = None,
        augment: bool = True,
        guides: Sequence[str] | None = None,
        missing: str = "zero",
        max_cloud: float = 0.1,
        degradation: Degradation | Mapping[str, Any] = CLEAN,
        split_by: str = "auto",
        val_share: float = 0.2,
        gap_days: int = 0,
        split_seed: int = 0,
        seed: int = 0,
        workers: int = 0,
    ) -> None:
        super().__init__()
        if batch_size < 1 or samples < 1 or workers < 0:
            raise SharpnetError("batch_size and samples must be 1 or more, and workers 0 or more. Correct them.")
        sources = find_sources(root) if isinstance(root, str | os.PathLike) else list(root)
        self.splits = split_sources(sources, split_by, val_share=val_share, gap_days=gap_days, seed=split_seed)
        self.batch_size, self.samples, self.augment, self.workers = batch_size, samples, augment, workers
        self.seed, self.split_seed, self._guides, self.val_samples = seed, split_seed, guides, val_samples
        self._options: dict[str, Any] = {
            "factors": factors,
            "size": size,
            "missing": missing,
            "max_cloud": max_cloud,
            "degradation": degradation if isinstance(degradation, Degradation) else Degradation(**degradation),
        }
        self._fixed: dict[str, PatchDataset] = {}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The guide channels of every batch: a method's ``roles``."""
        sources = self.splits["train"] or self.splits["val"] + self.splits["test"]
        return guide_names(sources, self._guides)

    @cached_property
    def train_set(self) -> RandomPatchDataset:
        """The random patches of the training sources."""
        if not self.splits["train"]:
            raise SharpnetError("Every source is held out, so none is left to train on. Add a train split.")
        own: dict[str, Any] = {"batch_size": self.batch_size, "augment": self.augment, "seed": self.seed}
        samples = math.ceil(self.samples / self.batch_size) * self.batch_size
        return RandomPatchDataset(self.splits["train"], samples=samples, guides=self.names, **own, **self._options)

    def fixed_set(self, split: str) -> PatchDataset:
        """Return the patches of ``"val"`` or ``"test"``."""
        if not self.splits[split]:
            raise SharpnetError(f"No source is in the {split} split. Add a {split} folder, or mark some in a manifest.")
        if split not in self._fixed:
            options = {"guides": self.names, "seed": self.split_seed, **self._options}
            self._fixed[split] = PatchDataset(self.splits[split], **options)
        return self._fixed[split]

    def train_dataloader(self) -> DataLoader[Sample]:
        return self._loader(_RandomBatches(self.train_set))

    def val_dataloader(self) -> DataLoader[Sample] | list[DataLoader[Sample]]:
        if not self.splits["val"]:
            return []
        return self._loader(_FixedBatches(self.fixed_set("val"), self.batch_size, self.val_samples))

    def test_dataloader(self) -> DataLoader[Sample]:
        return self._loader(_FixedBatches(self.fixed_set("test"), self.batch_size))

    def teardown(self, stage: str) -> None:
        for dataset in [*self._fixed.values(), *([self.train_set] if "train_set" in vars(self) else [])]:
            dataset.close()

    def _loader(self, batches: "_RandomBatches | _FixedBatches") -> DataLoader[Sample]:
        devices, rank = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        sampler = _EpochSampler(batches, devices, rank, shuffle=False)
        if self.trainer:  # On resuming, Lightning starts its workers before it tells the sampler the epoch.
            sampler.set_epoch(self.trainer.current_epoch)
        return DataLoader(
            batches, batch_size=None, sampler=sampler, num_workers=self.workers, persistent_workers=self.workers > 0
        )


class _EpochSampler(DistributedSampler[tuple[int, int]]):
    """Sends the epoch along with each index, since a worker that persists has its own copy of the dataset."""

    def __iter__(self) -> Iterator[tuple[int, int]]:
        for index in super().__iter__():
            yield self.epoch, index  # type: ignore[misc]


class _RandomBatches(Dataset[Sample]):
    def __init__(self, patches: RandomPatchDataset) -> None:
        self.patches = patches

    def __len__(self) -> int:
        return len(self.patches) // self.patches.batch_size

    def __getitem__(self, key: tuple[int, int]) -> Sample:
        (epoch, batch), size = key, self.patches.batch_size
        return default_collate([self.patches.draw(epoch, batch * size + at) for at in range(size)])


class _FixedBatches(Dataset[Sample]):
    def __init__(self, patches: PatchDataset, batch_size: int, most: int | None = None) -> None:
        step = math.ceil(len(patches) / (most or len(patches)))
        self.patches, self.batches = patches, [run[::step] for run in patches.batches(batch_size * step)]

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, key: tuple[int, int]) -> Sample:
        return default_collate([self.patches[index] for index in self.batches[key[1]]])
