"""The references as one stack that serves every day: their common pattern, and each one's departure from it."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.methods.sensor.scene_sample import to_numpy
from sharpnet.methods.temporal.registration import estimate_shifts
from sharpnet.ops.analogues import WIDEST_DETAIL
from sharpnet.ops.filters import GaussianWindow, masked_mean
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.translation import translate, translation_reach
from sharpnet.ops.windows import crop, crop_extended
from sharpnet.scene import Observation, Scene, Tile, Weighted
from sharpnet.scene.observation import take
from sharpnet.scene.tile_cache import LayerStore

_CONTRAST_WIDTH = 0.7  # In coarse pixels.
_PRIOR_CELLS = 5.0  # With fewer clear coarse pixels than this, a reference mostly takes the others' contrast.
_LEVELLING_ROUNDS = 3
_TILE_VALUES, _MOST_IN_MEMORY = 1 << 22, 1 << 27  # In values.


@dataclass(frozen=True)
class StackMeans:
    """A stack as the coarse sensor sees it. Each image is (batch, 1 or n, y, x)."""

    common: Tensor
    departures: Tensor
    cover: Tensor
    """The share of each coarse pixel in which each reference is clear, or none is: there it lacks nothing."""

    def chosen(self, indices: Sequence[int]) -> "StackMeans":
        """Return the means of some of the references."""
        return StackMeans(self.common, self.departures[:, list(indices)], self.cover[:, list(indices)])

    def expanded(self, batch: int) -> "StackMeans":
        """Return the means for a batch, whose samples may share them."""
        return StackMeans(*(each.expand(batch, -1, -1, -1) for each in (self.common, self.departures, self.cover)))

    def cropped(self, cells: Window) -> "StackMeans":
        """Return a window of the coarse pixels."""
        return StackMeans(crop(self.common, cells), crop(self.departures, cells), crop_extended(self.cover, cells))


@dataclass(frozen=True, eq=False)
class ReferenceStack:
    """n references, registered, divided by their contrast, and freed of their level and their widest patterns.

    Where a reference is clear, it equals the common pattern plus its departure. In its gaps the departure is zero.
    A stack with a batch size of 1 serves a batch of any size.
    """

    references: tuple[Observation, ...]
    shifts: NDArray[np.float64]
    """(batch, n, 2): the fine rows and columns by which each was moved."""
    contrast: Tensor
    """(batch, n, 1, 1): what each was divided by, in the image's unit."""
    native: float
    """The size of a typical reference's pixels, in fine pixels."""
    means: StackMeans
    known: Tensor
    """(batch, 1, y, x): the share of each coarse pixel in which any reference is clear."""
    unseen: NDArray[np.float64]
    """(batch,): the share of the whole scene in which none is."""
    mean_variance: Tensor
    """(batch, 1, 1, 1): the departures' mean variance over the scene."""
    store: LayerStore
    """The n departures, the common pattern, the departures' variance, and the number of clear references."""

    @classmethod
    @torch.no_grad()
    def of(cls, scene: Scene, references: Sequence[Observation], register: bool = True) -> "ReferenceStack":
        """Prepare the fine references of a scene with one band. Each is read once."""
        footprint, batch, count = scene.footprint, len(scene.coarse), len(references)
        native = statistics.median(each.native_factor for each in references)
        area = footprint.fine if footprint.grids is None else footprint.grids[1].overlap(footprint.grids[0])
        shifts = estimate_shifts(references, batch, area, native) if register else np.zeros((batch, count, 2))
        store = LayerStore(scene, count + 3, _MOST_IN_MEMORY)
        seen = [_copy(scene, each, shifts[:, index], store, index) for index, each in enumerate(references)]
        values, cover = (torch.cat(part, 1) for part in zip(*seen, strict=True))
        level = weighted_mean(values, cover)
        contrast = _contrast(values - level, cover, level, footprint.metric)
        backgrounds = _backgrounds((values - level) / contrast, cover, footprint.metric)

        def split(window: Window) -> None:
            view, stored = scene.tile(window).view, store.read(window, slice(count))
            details = (stored - level).div_(contrast).sub_(view.sample(crop_extended(backgrounds, view.cells)))
            clear = (details == details).sum(1, keepdim=True, dtype=details.dtype)
            common = details.nansum(1, keepdim=True) / clear.clamp_min(1)
            store.write(window, details.sub_(common).nan_to_num_())
            variance = details.square_().sum(1, keepdim=True) / (clear - 1).clamp_min(1)
            store.write(window, torch.cat([common, variance, clear], 1), count)

        side = min(scene.tile_size((0, 0)), max(int((_TILE_VALUES / count / batch) ** 0.5), 64))
        list(scene.map(split, footprint.fine.tiles(side), "Stacking references"))

        def layers(tile: Tile) -> Weighted:
            return store.read(tile.window, slice(count + 2)), None

        def shown_once_and_twice(tile: Tile) -> Weighted:
            clear = store.read(tile.window, slice(count + 2, None))
            return torch.cat([clear > 0, clear > 1], 1).to(clear.dtype), None

        means, _ = replace(scene, largest_tile=side).degrade(layers, linear=True, name="Stacking references")
        shown, on_grid = scene.degrade(shown_once_and_twice, linear=True, name="Stacking references")
        known, repeated = (shown * on_grid).split(1, 1)
        sums = torch.cat([known, on_grid, means[:, -1:] * on_grid, repeated], 1).sum((2, 3), keepdim=True)
        seen_share, variance = (sums[:, ::2] / sums[:, 1::2].clamp_min(1e-6)).split(1, 1)
        unseen = 1 - to_numpy(seen_share.flatten())
        found = StackMeans(means[:, count : count + 1], means[:, :count], (cover + 1 - known).clamp_max(1))
        return cls(tuple(references), shifts, contrast, native, found, known, unseen, variance, store)

    def __len__(self) -> int:
        return len(self.references)

    def row(self, sample: int) -> int:
        """Return the index in the stack's own batch that serves a sample."""
        return sample if len(self.known) > 1 else 0

    def departures(self, indices: Sequence[int], window: Window) -> Tensor:
        """Return a window (len(indices), 1, y, x) of one reference's departure for each sample."""
        wanted = sorted(set(indices))
        layers = torch.cat([self.store.read(window, slice(index, index + 1)) for index in wanted], 1)
        places = [self.row(sample) * len(wanted) + wanted.index(index) for sample, index in enumerate(indices)]
        return take(layers.flatten(0, 1), places)[:, None]

    def common(self, window: Window) -> Tensor:
        """Return a window (batch, 1, y, x) of the references' mean pattern."""
        return self.store.read(window, slice(len(self), len(self) + 1))

    def clear(self, window: Window) -> Tensor:
        """Return how many references are clear at each pixel of a window, as (batch, 1, y, x)."""
        return self.store.read(window, slice(len(self) + 2, None))

    def variance(self, window: Window) -> Tensor:
        """Return a window (batch, 1, y, x) of the departures' variance."""
        return self.store.read(window, slice(len(self) + 1, len(self) + 2))

    def combine(self, maps: Tensor, indices: Sequence[int], tile: Tile) -> Tensor:
        """Add up the common pattern and some departures on a tile.

        Args:
            maps: (batch, 1 + len(indices), y, x) on the tile's coarse pixels: the factors, which are interpolated.
            indices: The references whose departures count.
            tile: The window to compute.
        """
        total = tile.view.sample(maps[:, :1]) * self.common(tile.window)
        for factor, index in zip(maps[:, 1:].split(1, 1), indices, strict=False):
            total = torch.addcmul(
                total, tile.view.sample(factor), self.store.read(tile.window, slice(index, index + 1))
            )
        return total


def _copy(
    scene: Scene, reference: Observation, shift: NDArray[np.float64], store: LayerStore, index: int
) -> tuple[Tensor, Tensor]:
    """Move a reference into the store, with NaN in its gaps. Return its coarse means and their cover."""
    reach = translation_reach(shift)

    def read(tile: Tile) -> Weighted:
        padded = tile.window.pad(reach).clip(scene.footprint.fine)
        values, clear = translate(*reference.read(padded), shift)
        inside = tile.window.within(padded)
        values, clear = crop(values, inside), None if clear is None else crop(clear, inside)
        store.write(tile.window, values if clear is None else values + 0 / clear, index)
        return values, clear

    return scene.degrade(read, linear=True, name=f"Reading reference {index + 1}")


def _contrast(values: Tensor, cover: Tensor, level: Tensor, metric: NDArray[np.float64]) -> Tensor:
    """Return the root mean square (batch, n, 1, 1) of each reference's coarse detail."""
    detail = values - masked_mean(GaussianWindow(_CONTRAST_WIDTH, metric), values, cover)
    power, cells = ((image * cover).sum((2, 3), keepdim=True) for image in (detail.square(), 1.0))
    typical = power.sum(1, keepdim=True) / cells.sum(1, keepdim=True).clamp_min(1e-6)
    return ((power + _PRIOR_CELLS * typical) / (cells + _PRIOR_CELLS) + (1e-5 * level).square() + 1e-20).sqrt()


def _backgrounds(values: Tensor, cover: Tensor, metric: NDArray[np.float64]) -> Tensor:
    """Return the smooth part (batch, n, y, x) of each reference's coarse means, which is the weather of its day.

    A local mean beside a gap is biased by the ground that it misses. So the common pattern is taken off first.
    """
    window, common = GaussianWindow(WIDEST_DETAIL, metric), torch.zeros_like(values[:, :1])
    for _ in range(_LEVELLING_ROUNDS):
        smooth = masked_mean(window, values - common, cover)
        common = ((values - smooth) * cover).sum(1, keepdim=True) / cover.sum(1, keepdim=True).clamp_min(1e-6)
    return smooth
