"""Torch datasets of patches, ready for a method's tensor call."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from sharpnet.data.degradation import CLEAN, Degradation, PatchShape, check_factor
from sharpnet.data.patches.clear_windows import Lattice
from sharpnet.data.patches.orientation import Orientation, check_turnable, image_azimuth
from sharpnet.data.patches.patch_reader import PatchReader, guide_names
from sharpnet.data.patches.sampler import PatchSampler, Region, RegionSet
from sharpnet.data.source import Source
from sharpnet.errors import SharpnetError, unknown, warn
from sharpnet.footprint import Footprint, Law
from sharpnet.footprint.optics import law_of
from sharpnet.grid import Grid, Window
from sharpnet.ops.windows import crop

Sample = dict[str, Tensor]

_UPRIGHT = Orientation()
_MISSING = ("zero", "skip", "error")
_POSITIONS_PER_SIDE = 8


class NoPatchesError(SharpnetError):
    """No source has a patch that is large and clear enough. A caller with other option names rewords the remedy."""

    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.problem} Lower size, or raise max_cloud."


class _Patches(Dataset[Sample]):
    """The base of both datasets. `PatchDataset` describes the arguments and the samples."""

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
        if missing not in _MISSING:
            raise unknown("treatment of missing guides", missing, _MISSING)
        if not 0 <= max_cloud <= 1:
            raise SharpnetError(f"max_cloud is {max_cloud}, but it is a share of a patch. Give 0 to 1.")
        self.sources, self.degradation, self.max_cloud = list(sources), degradation, max_cloud
        self.names = guide_names(sources, guides)
        """The guide channels of every sample: a method's ``roles``."""
        listed = factors if isinstance(factors, Sequence) else [factors]
        shapes = [PatchShape.within(size, check_factor(factor, "A patch")) for factor in listed]

        def lattices(reader: PatchReader) -> dict[PatchShape, Lattice]:
            absent = [name for name in self.names if not reader.offers(name)]
            if absent and missing == "error":
                raise SharpnetError(
                    f"{reader.source.name} has no guide '{absent[0]}' (it has {', '.join(reader.names) or 'none'}). "
                    "Choose other guides, or set missing to 'zero' or 'skip'."
                )
            if absent and missing == "skip":
                return {}
            step = reader.ratio or 1  # A real pair keeps its own factor, and is cut on its coarse pixels.
            return {
                shape: Lattice(
                    shape.fine, max(shape.fine // _POSITIONS_PER_SIDE // step, 1) * step, max_cloud, disjoint
                )
                for shape in (shapes if reader.ratio is None else [PatchShape.within(size, step)])
            }

        self._seed, self._sampler = seed % 2**64, PatchSampler(self.sources)
        found = self._sampler.index(lattices, self.names)
        self._sets = {shape: RegionSet(found[shape]) for shape in sorted(found, key=lambda shape: shape.factor)}
        regions = {region.number: region for listed in found.values() for region in listed}
        self._regions = [regions[number] for number in sorted(regions)]
        lacking = f" and the guides {', '.join(self.names)}" if missing == "skip" and self.names else ""
        wanted = f"patch of {size} x {size} native pixels with at most {max_cloud:.0%} cloud{lacking}"
        if not regions:
            raise NoPatchesError(f"None of the {len(sources)} source(s) has a {wanted}.")
        _check_alike(self._regions)
        self.law: Law = law_of(self._regions[0].coding.quantity)
        """How the values average: a method's ``law``."""
        self.pixel_size = float(np.median([region.grid.pixel_size for region in self._regions]))
        """The median side of the sources' fine pixels, in metres."""
        self.used = [region.source for region in self._regions]
        """The sources that have patches."""
        if left_out := sorted(source.name for source in set(sources).difference(self.used)):
            warn(
                f"{len(left_out)} of {len(sources)} sources ({', '.join(left_out[:3])}{', ...' * (len(left_out) > 3)}) "
                f"are not used: they have no {wanted}."
            )

    @property
    def counts(self) -> dict[float, int]:
        """The number of patch positions at each factor."""
        return {shape.factor: len(windows) for shape, windows in self._sets.items()}

    def grid_of(self, sample: Sample) -> Grid:
        """Return the map grid of a sample's fine pixels, before any turn or mirroring."""
        (top, left), side = sample["corner"].tolist(), sample["truth"].shape[-1]
        region = next(region for region in self._regions if region.number == sample["source"])
        return region.grid.crop(Window(top, left, top + side, left + side))

    def close(self) -> None:
        """Release open files. They are opened again when needed."""
        self._sampler.close()

    def _cut(
        self, shape: PatchShape, region: Region, window: Window, rng: np.random.Generator, turn: Orientation = _UPRIGHT
    ) -> Sample:
        reader = self._sampler.open(region)
        truth, guides = reader.fine(window, self.names)
        coarse = reader.coarse(window, truth, shape, self.degradation, rng)
        mask = torch.cat([truth, guides]).isfinite().all(0, keepdim=True) & _observed(coarse, shape)
        present = torch.tensor([name not in region.absent for name in self.names], dtype=torch.bool)
        sun = region.source.sun
        angles = [turn.azimuth(image_azimuth(sun[0], reader.grid.crop(window))), sun[1]] if sun else [0.0, 0.0]
        guides = turn.guides(guides, self.names).masked_fill(~present[:, None, None], 0)
        mask = turn.image(mask)
        return {
            "coarse": turn.image(coarse),
            "guides": guides.masked_fill(~mask, 0),
            "mask": mask,
            "truth": turn.image(truth).masked_fill(~mask, 0),
            "present": present,
            "factor": torch.tensor(shape.factor, dtype=torch.float32),
            "pixel_size": torch.tensor(reader.grid.pixel_size, dtype=torch.float32),
            "sun": torch.tensor(angles, dtype=torch.float32),
            "sun_known": torch.tensor(sun is not None),
            "real": torch.tensor(reader.ratio is not None),
            "source": torch.tensor(region.number),
            "corner": torch.tensor(window[:2]),
        }


class PatchDataset(_Patches):
    """Fixed, disjoint patches of the sources at each factor in turn: for validation and tests.

    A sample is a dict of tensors, and ``method(batch["coarse"], batch["guides"], batch["mask"])`` is to match
    ``batch["truth"]`` inside the mask. Its keys are:

    - ``coarse`` (band, y, x), with NaN in gaps.
    - ``guides`` (channel, Y, X) and ``truth`` (band, Y, X), which are 0 outside ``mask`` (1, Y, X).
    - ``present`` (channel,), which is False for the guides that the source lacks.
    - ``factor``, ``pixel_size`` in metres, and ``real``, which tells a pair from two sensors.
    - ``sun`` (2,), in degrees clockwise from the patch's top and above the horizon, and ``sun_known``.
    - ``source``, an index into ``sources``, and ``corner`` (2,), the patch's first fine row and column.

    Args:
        sources: From `find_sources`.
        factors: Fine pixels across a coarse one. A real pair keeps its own.
        size: The most fine pixels across a patch. It is rounded down to whole coarse and fine pixels.
        guides: The guide channels, by name. By default all that any source has. An index such as ``ndvi`` is
            computed for a source that has its bands, and ``reference_mean``, ``reference_1`` and so on for one that has
            references.
        missing: For a source that lacks one of them: ``"zero"`` fills the channel with 0 and marks it in
            ``present``, ``"skip"`` leaves the source out, and ``"error"`` refuses it.
        max_cloud: The largest share of a patch that may lack the truth or a guide.
        degradation: How the coarse images are made.
        seed: With a sample's index, it decides everything random about it.

    Examples:
        >>> from sharpnet.data import find_sources
        >>> patches = PatchDataset(find_sources("simulated:1"), 4, 64, guides=["red", "nir"])
        >>> len(patches), tuple(patches[0]["coarse"].shape), tuple(patches[0]["guides"].shape)
        (2, (1, 16, 16), (2, 64, 64))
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
        for shape, windows in self._sets.items():
            if number < len(windows):
                return self._cut(shape, *windows[number], np.random.default_rng([self._seed, index]))
            number -= len(windows)
        raise IndexError(index)

    def batches(self, batch_size: int) -> list[range]:
        """Return runs of indices that each share a factor, for a DataLoader's ``batch_sampler``."""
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

    Examples:
        >>> from sharpnet.data import find_sources
        >>> patches = RandomPatchDataset(find_sources("simulated:1"), 4, 32, samples=8)
        >>> len(patches), tuple(patches[7]["truth"].shape)
        (8, (1, 32, 32))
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
        absent = [name for name in self.names if all(name in region.absent for region in self._regions)]
        if guides is not None and absent:  # Most likely a misspelling, which would train on zeros.
            known = guide_names(sources)
            if strange := [name for name in absent if name not in known]:
                raise unknown("guide", strange[0], known)
        if augment:
            check_turnable(self.names)
        self.samples, self.batch_size, self.augment, self.epoch = samples, batch_size, augment, 0

    def __len__(self) -> int:
        return self.samples

    def __getitem__(self, index: int) -> Sample:
        return self.draw(self.epoch, range(len(self))[index])

    def set_epoch(self, epoch: int) -> None:
        """Switch to the samples of another epoch."""
        self.epoch = epoch

    def draw(self, epoch: int, index: int) -> Sample:
        """Return a sample of any epoch. Factors are equally likely, and so are the positions at each."""
        batch, rng = (
            np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))
            for key in ((0, epoch, index // self.batch_size), (1, epoch, index))
        )
        shape, windows = list(self._sets.items())[batch.integers(len(self._sets))]
        region, window = windows[int(rng.integers(len(windows)))]
        turn = Orientation.draw(rng)
        turn = turn if self.augment else _UPRIGHT
        # Off the lattice, coarse borders fall anywhere on the ground. There the cloud has not been counted.
        moved = region.clear.jitter(window, rng)
        if region.source.coarse is None and moved.clip(region.window) == moved:
            sample = self._cut(shape, region, moved, rng, turn)
            if sample["mask"].any() and 1 - sample["mask"].float().mean() <= self.max_cloud:
                return sample
        return self._cut(shape, region, window, rng, turn)


def _check_alike(regions: Sequence[Region]) -> None:
    """Refuse sources that differ in their quantity or their number of bands."""
    contents = [f"{len(region.coding.bands)} band(s) of {region.coding.quantity}" for region in regions]
    for region, content in zip(regions, contents, strict=True):
        if content != contents[0]:
            raise SharpnetError(
                f"{region.source.name} holds {content}, but {regions[0].source.name} holds {contents[0]}. "
                "Keep them in separate datasets."
            )


def _observed(coarse: Tensor, shape: PatchShape) -> Tensor:
    """Return a (1, y, x) mask of the fine pixels that lie wholly under coarse pixels with a value."""
    valid = coarse.isfinite().all(0)[None, None]
    if valid.all():
        return valid.new_ones(1, shape.fine, shape.fine)
    footprint = Footprint.nested((shape.coarse, shape.coarse), shape.factor)
    view = footprint.view(footprint.fine, coarse)
    return view.spread(crop(valid.to(coarse.dtype), view.cells))[0] > 0.999
