"""Torch datasets of patches, ready for a method's tensor call."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from sharpnet.data.degradation import CLEAN, Degradation, PatchShape, check_factor
from sharpnet.data.patches.cutting import Cutter
from sharpnet.data.patches.index import Lot, OpenSources, guide_names, listed_names, take_stock
from sharpnet.data.patches.orientation import Orientation, check_turnable, image_azimuth
from sharpnet.data.source import Source
from sharpnet.errors import SharpnetError, unknown, warn
from sharpnet.footprint import Footprint, Law
from sharpnet.footprint.optics import law_of
from sharpnet.grid import Window
from sharpnet.ops.windows import crop

Sample = dict[str, Tensor]

_UPRIGHT = Orientation()


class _Patches(Dataset[Sample]):
    """What both datasets share. `PatchDataset` describes the arguments and the samples."""

    def __init__(
        self,
        sources: Sequence[Source],
        factors: float | Sequence[float],
        size: int,
        guides: Sequence[str] | None,
        missing: str,
        max_cloud: float,
        degradation: Degradation,
        seed: int,
        disjoint: bool,
    ) -> None:
        self.sources, self.degradation, self.max_cloud = list(sources), degradation, max_cloud
        self.names = guide_names(sources) if guides is None else listed_names(guides)
        """The guide channels of every sample: a method's ``roles``."""
        listed = list(factors) if isinstance(factors, Sequence) else [factors]
        shapes = list(dict.fromkeys(PatchShape.within(size, check_factor(factor, "A patch")) for factor in listed))
        lots = take_stock(sources, self.names, shapes, size, max_cloud=max_cloud, missing=missing, disjoint=disjoint)
        lacking = f" and the guides {', '.join(self.names)}" if missing == "skip" and self.names else ""
        wanted = f"patch of {size} x {size} native pixels with at most {max_cloud:.0%} cloud{lacking}"
        if not lots:
            raise SharpnetError(f"None of the {len(sources)} source(s) has a {wanted}. Lower size, or raise max_cloud.")
        self.law: Law = law_of(lots[0].coding.quantity)
        """How the values average: a method's ``law``."""
        self.used = [self.sources[number] for number in dict.fromkeys(lot.number for lot in lots)]
        """The sources that have patches."""
        if left_out := sorted(source.name for source in set(sources).difference(self.used)):
            warn(
                f"{len(left_out)} of {len(sources)} sources ({', '.join(left_out[:3])}{', ...' * (len(left_out) > 3)}) "
                f"are not used: they have no {wanted}."
            )
        self._absent = [name for name in self.names if all(name in lot.absent for lot in lots)]
        by_factor = defaultdict(list)
        for lot in lots:
            by_factor[lot.shape.factor].append(lot)
        self._lots = dict(sorted(by_factor.items()))
        self._ends = {factor: np.cumsum([lot.census.count for lot in lots]) for factor, lots in self._lots.items()}
        self._seed, self._open = seed % 2**64, OpenSources()

    @property
    def counts(self) -> dict[float, int]:
        """The number of patch positions at each factor."""
        return {factor: int(ends[-1]) for factor, ends in self._ends.items()}

    def close(self) -> None:
        """Release open files. They are opened again when needed."""
        self._open.close()

    def _locate(self, factor: float, number: int) -> tuple[Lot, Cutter, Window]:
        at = int(np.searchsorted(self._ends[factor], number, side="right"))
        lot = self._lots[factor][at]
        window = lot.census.window(number - int(self._ends[factor][at]) + lot.census.count)
        return lot, self._open.get(self.sources[lot.number], lot.coding), window

    def _cut(
        self, lot: Lot, cutter: Cutter, window: Window, rng: np.random.Generator, turn: Orientation = _UPRIGHT
    ) -> Sample:
        truth, guides = cutter.fine(window, self.names)
        coarse = cutter.coarse(window, truth, lot.shape, self.degradation, rng)
        mask = torch.cat([truth, guides]).isfinite().all(0, keepdim=True) & _observed(coarse, lot.shape)
        present = torch.tensor([name not in lot.absent for name in self.names], dtype=torch.bool)
        sun = self.sources[lot.number].sun
        angles = [turn.azimuth(image_azimuth(sun[0], cutter.grid.crop(window))), sun[1]] if sun else [0.0, 0.0]
        guides = turn.guides(guides, self.names).masked_fill(~present[:, None, None], 0)
        mask = turn.image(mask)
        return {
            "coarse": turn.image(coarse),
            "guides": guides.masked_fill(~mask, 0),
            "mask": mask,
            "truth": turn.image(truth).masked_fill(~mask, 0),
            "present": present,
            "factor": torch.tensor(lot.shape.factor, dtype=torch.float32),
            "pixel_size": torch.tensor(cutter.grid.pixel_size, dtype=torch.float32),
            "sun": torch.tensor(angles, dtype=torch.float32),
            "sun_known": torch.tensor(sun is not None),
            "real": torch.tensor(cutter.ratio is not None),
            "source": torch.tensor(lot.number),
            "corner": torch.tensor(window[:2]),
        }


class PatchDataset(_Patches):
    """Fixed, disjoint patches of the sources at each factor in turn: for validation and tests.

    A sample is a dict of tensors, and ``method(batch["coarse"], batch["guides"], batch["mask"])`` is to match
    ``batch["truth"]`` inside the mask. docs/datasets.md lists every key.

    Args:
        sources: From `find_sources`.
        factors: Fine pixels across a coarse one. A real pair keeps its own.
        size: The most fine pixels across a patch. It is rounded down to whole coarse and fine pixels.
        guides: The guide channels, by name. By default all that any source has. An index such as ``ndvi`` is
            computed for a source that has its bands.
        missing: For a source that lacks one of them: ``"zero"`` fills the channel with 0 and marks it in
            ``present``, ``"skip"`` leaves the source out, and ``"error"`` refuses it.
        max_cloud: The largest share of a patch that may lack the truth or a guide.
        degradation: How the coarse images are made.
        seed: With a sample's index, it decides everything random about it.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        factors: float | Sequence[float] = 4,
        size: int = 64,
        *,
        guides: Sequence[str] | None = None,
        missing: str = "zero",
        max_cloud: float = 0.1,
        degradation: Degradation = CLEAN,
        seed: int = 0,
    ) -> None:
        super().__init__(sources, factors, size, guides, missing, max_cloud, degradation, seed, disjoint=True)

    def __len__(self) -> int:
        return sum(self.counts.values())

    def __getitem__(self, index: int) -> Sample:
        number = index = range(len(self))[index]
        for factor, count in self.counts.items():
            if number < count:
                return self._cut(*self._locate(factor, number), np.random.default_rng([self._seed, index]))
            number -= count
        raise IndexError(index)

    def batches(self, batch_size: int) -> list[range]:
        """Runs of indices that each share a factor: a DataLoader's ``batch_sampler``."""
        ends = np.cumsum(list(self.counts.values())).tolist()
        runs = [range(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        return [run[start : start + batch_size] for run in runs for start in range(0, len(run), batch_size)]


class RandomPatchDataset(_Patches):
    """Patches at random positions and factors: for training. Other arguments are as in `PatchDataset`.

    A sample depends only on the seed, the epoch and its index, so no order or number of workers changes it.

    Args:
        samples: The length of an epoch.
        batch_size: Each run of this many samples shares a factor, so load them in order, in batches of this size.
        augment: Whether to turn and mirror patches. The sun and guides that hold directions turn with them.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        factors: float | Sequence[float] = 4,
        size: int = 64,
        *,
        samples: int = 1024,
        batch_size: int = 16,
        augment: bool = True,
        guides: Sequence[str] | None = None,
        missing: str = "zero",
        max_cloud: float = 0.1,
        degradation: Degradation = CLEAN,
        seed: int = 0,
    ) -> None:
        if samples < 1 or batch_size < 1:
            raise SharpnetError(f"samples is {samples} and batch_size {batch_size}. Give 1 or more for both.")
        super().__init__(sources, factors, size, guides, missing, max_cloud, degradation, seed, disjoint=False)
        if guides is not None and self._absent:  # Most likely a misspelling, which would train on zeros.
            known = guide_names(sources)
            if strange := [name for name in self._absent if name not in known]:
                raise unknown("guide", strange[0], known)
        if augment:
            check_turnable(self.names)
        self.samples, self.batch_size, self.augment, self.epoch = samples, batch_size, augment, 0

    def __len__(self) -> int:
        return self.samples

    def __getitem__(self, index: int) -> Sample:
        return self.draw(self.epoch, range(len(self))[index])

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def draw(self, epoch: int, index: int) -> Sample:
        """The sample of any epoch. Factors are equally likely, and so are the positions at each."""
        batch, rng = (
            np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))
            for key in ((0, epoch, index // self.batch_size), (1, epoch, index))
        )
        factor = list(self._lots)[batch.integers(len(self._lots))]
        lot, cutter, window = self._locate(factor, int(rng.integers(self._ends[factor][-1])))
        turn = Orientation.draw(rng)
        turn = turn if self.augment else _UPRIGHT
        # Off the lattice, coarse borders fall anywhere on the ground. There the cloud has not been counted.
        down, right = rng.integers(lot.census.stride, size=2).tolist()
        moved = Window(window.top + down, window.left + right, window.bottom + down, window.right + right)
        if cutter.ratio is None and moved.clip(cutter.grid.window) == moved:
            sample = self._cut(lot, cutter, moved, rng, turn)
            if sample["mask"].any() and 1 - sample["mask"].float().mean() <= self.max_cloud:
                return sample
        return self._cut(lot, cutter, window, rng, turn)


def _observed(coarse: Tensor, shape: PatchShape) -> Tensor:
    """(1, y, x): the fine pixels that lie wholly under coarse pixels with a value."""
    valid = coarse.isfinite().all(0)[None, None]
    if valid.all():
        return valid.new_ones(1, shape.fine, shape.fine)
    footprint = Footprint.nested((shape.coarse, shape.coarse), shape.factor)
    view = footprint.view(footprint.fine, coarse)
    return view.spread(crop(valid.to(coarse.dtype), view.cells))[0] > 0.999
