"""The overlap between one window of fine pixels and the coarse pixels around it, as linear operators."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.footprint.overlap import overlap_runs, overlap_shares
from sharpnet.grid import Window
from sharpnet.ops.filters import interleaved, like, mix_rows, share_inside
from sharpnet.ops.precision import for_scattered_sums
from sharpnet.ops.windows import crop

_CUBIC_STEPS = 8


class View(ABC):
    """The operators between a window of fine pixels and the coarse pixels over it.

    Fine tensors cover ``window``. Coarse tensors cover ``cells``, which may reach outside the coarse grid. Both are
    (batch, channel, y, x).
    """

    window: Window
    cells: Window
    aligned: bool
    """Whether every fine pixel lies in exactly one coarse pixel."""

    @abstractmethod
    def gather(self, fine: Tensor) -> Tensor:
        """Sum the fine pixels into the coarse ones, each by the share of it that lies there."""

    @abstractmethod
    def spread(self, coarse: Tensor) -> Tensor:
        """Give each fine pixel the mean of the coarse pixels that it overlaps. This is the adjoint of `gather`."""

    @abstractmethod
    def count(self, weight: Tensor | None = None) -> Tensor:
        """Return the sum of the fine pixels' weights, by default 1, in each coarse pixel."""

    @abstractmethod
    def cover(self, weight: Tensor | None = None) -> Tensor:
        """Return the share of each coarse pixel's area that the weighted fine pixels fill."""

    @abstractmethod
    def nearest(self, coarse: Tensor) -> Tensor:
        """Give each fine pixel the value of the coarse pixel that holds its centre."""

    @abstractmethod
    def sample(self, lattice: Tensor) -> Tensor:
        """Interpolate bilinearly to the fine pixels from an image over ``cells``, with any points per cell."""

    def cubic(self, coarse: Tensor) -> Tensor:
        """Interpolate to the fine pixels with Keys's cubic kernel (a = -0.5), which unlike torch's keeps a plane."""
        steps = self.factor if isinstance(self, NestedView) else _CUBIC_STEPS
        distance = np.abs((np.arange(steps) + 0.5) / steps - 0.5 - np.arange(-2, 3)[:, None])
        near, far = np.polyval([1.5, -2.5, 0, 1], distance), np.polyval([-0.5, 2.5, -4, 2], distance)
        weights = like(np.where(distance < 1, near, far * (distance < 2)), coarse)
        wide = (F.pad(coarse, [2] * 4, mode="replicate").unfold(-1, 5, 1) @ weights).flatten(-2)
        return self.sample((weights.T @ wide.unfold(-2, 5, 1).mT).flatten(-3, -2))


class NestedView(View):
    """The view where each coarse pixel is ``factor`` x ``factor`` fine ones, with the first one at ``origin``."""

    aligned = True

    def __init__(self, window: Window, margin: int, factor: int, origin: tuple[int, int], reference: Tensor) -> None:
        top, left, bottom, right = window.within(Window(*origin, *origin))
        self.window, self.factor, self._reference = window, factor, reference
        self._margin = margin
        self._touched = Window(top // factor, left // factor, -(-bottom // factor), -(-right // factor))
        self.cells = self._touched.pad(margin)
        self._place = Window(top, left, bottom, right)

    def _within(self, cells: Window) -> Window:
        return self._place.within(Window(*(edge * self.factor for edge in cells)))

    def gather(self, fine: Tensor) -> Tensor:
        inside = self._within(self._touched)
        if interleaved(fine):
            rows = self._sum_blocks(fine.movedim(1, -1), -3, inside.top)
            return F.pad(self._sum_blocks(rows, -2, inside.left).movedim(-1, 1).contiguous(), [self._margin] * 4)
        rows = self._sum_blocks(fine, -2, inside.top)
        return F.pad(self._sum_blocks(rows, -1, inside.left), [self._margin] * 4)

    def gather_blurred(self, fine: Tensor, window: Window, taps: NDArray[np.float64]) -> Tensor:
        """Blur an image with ``taps`` and `gather` it, in one pass, which is quicker than the two steps.

        ``fine`` covers ``window``, the view's own window with the blur's reach around it, up to the grid's edge.
        """
        rows, cols = (self._blurred_cells(axis, window, taps) for axis in (0, 1))
        if interleaved(fine):  # Each row holds all channels, and is taken as it lies in memory.
            sums = mix_rows(fine.movedim(1, -1).flatten(2), *rows).unflatten(2, (-1, fine.shape[1]))
            return mix_rows(sums, *cols).movedim(-1, 1)
        sums = mix_rows(fine, *rows)
        return mix_rows(sums.flatten(0, 2).T, *cols).T.unflatten(0, sums.shape[:3])

    def _blurred_cells(
        self, axis: int, window: Window, taps: NDArray[np.float64]
    ) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Return the pixels of ``window`` that each coarse pixel sees along an axis, and their weights: (cell, tap)."""
        first, size = self.window.within(window)[axis], window.shape[axis]
        starts = first - self._within(self.cells)[axis] + self.factor * np.arange(self.cells.shape[axis])[:, None]
        pixels = starts + np.arange(self.factor)
        counted = (pixels >= first) & (pixels < first + self.window.shape[axis])
        shares = counted / share_inside(taps[None], size)[0, pixels.clip(0, size - 1)]
        reached = np.arange(self.factor + len(taps) - 1)
        shifted_taps = np.pad(taps, self.factor - 1)[reached + np.arange(self.factor)[::-1, None]]
        return starts + reached - len(taps) // 2, shares @ shifted_taps

    def _sum_blocks(self, image: Tensor, dim: int, start: int) -> Tensor:
        size = image.shape[dim]
        head = min(-start % self.factor, size)
        whole, tail = divmod(size - head, self.factor)
        first, middle, last = image.split([head, whole * self.factor, tail], dim)
        parts = [first.sum(dim, keepdim=True)] if head else []
        parts.append(middle.unflatten(dim, (whole, self.factor)).sum(dim))
        return torch.cat([*parts, last.sum(dim, keepdim=True)] if tail else parts, dim)

    def spread(self, coarse: Tensor) -> Tensor:
        inside = self._within(self.cells)
        wide = coarse.repeat_interleave(self.factor, -1)[..., inside.left : inside.right]
        return wide.index_select(-2, torch.arange(inside.top, inside.bottom, device=coarse.device) // self.factor)

    def nearest(self, coarse: Tensor) -> Tensor:
        return self.spread(coarse)

    def count(self, weight: Tensor | None = None) -> Tensor:
        if weight is not None:
            return self.gather(weight)
        top, left, bottom, right = self._within(self.cells)
        rows = np.diff((np.arange(self.cells.shape[0] + 1) * self.factor).clip(top, bottom))
        cols = np.diff((np.arange(self.cells.shape[1] + 1) * self.factor).clip(left, right))
        return like(np.outer(rows, cols)[None, None], self._reference)

    def cover(self, weight: Tensor | None = None) -> Tensor:
        return self.count(weight) / self.factor**2

    def sample(self, lattice: Tensor) -> Tensor:
        inside, size = self._within(self.cells), [side * self.factor for side in self.cells.shape]
        if list(lattice.shape[-2:]) == size:
            return crop(lattice, inside)
        if lattice.shape[-2:] != self.cells.shape or not self._margin:
            return crop(F.interpolate(lattice, size, mode="bilinear"), inside)
        # Broadcasting between neighbouring cells is several times faster than F.interpolate.
        half = self.factor // 2
        share = like((np.arange(self.factor) + half + 0.5) / self.factor - 0.5, lattice)
        wide = torch.addcmul(lattice[..., :-1, None], lattice.diff(dim=-1)[..., None], share).flatten(-2)
        first, last = (inside.top - half) // self.factor, (inside.bottom - 1 - half) // self.factor
        wide = wide[..., first : last + 2, inside.left - half : inside.right - half]
        tall = torch.addcmul(wide[..., :-1, None, :], wide.diff(dim=-2)[..., None, :], share[:, None]).flatten(-3, -2)
        return tall.narrow(-2, inside.top - half - first * self.factor, inside.shape[0])


class WarpedView(View):
    """The view between any two grids. Each fine pixel is a parallelogram, shared among the cells that it crosses.

    ``position`` (2, y, x) holds the centres' rows and columns from the corner of ``cells``, in float64.
    ``jacobian`` is the change in those per fine row and column, and ``area`` the size in coarse pixels of each fine
    one, or a scalar for all.
    """

    aligned = False

    def __init__(
        self, window: Window, cells: Window, position: Tensor, jacobian: NDArray[np.float64], area: Tensor
    ) -> None:
        self.window, self.cells, self._position, self._area = window, cells, position, area
        self._grid: Tensor | None = None
        self._counts: list[tuple[Tensor | None, Tensor]] = []
        self._find_overlap(jacobian)

    def _find_overlap(self, jacobian: NDArray[np.float64]) -> None:
        self._index, self._taps = overlap_shares(self._position, jacobian, self.cells.shape, self._area.dtype)

    def gather(self, fine: Tensor) -> Tensor:
        if interleaved(fine):
            return self._gather_interleaved(fine)
        if fine.shape[1] > 1 and fine.device.type == "cpu":  # One channel at a time stays in the cache.
            return torch.cat([self.gather(channel) for channel in fine.split(1, 1)], 1)
        flat = for_scattered_sums(fine.flatten(0, 1).flatten(1))
        out = flat.new_zeros(len(flat), math.prod(self.cells.shape))
        for offset, share in self._taps:  # Adding into a shifted slice directly would take a slow path.
            sums = torch.zeros_like(out).index_add_(1, self._index, flat * share)
            out[:, offset:] += sums[:, : out.shape[1] - offset]
        return out.to(fine.dtype).reshape(*fine.shape[:2], *self.cells.shape)

    def _gather_interleaved(self, fine: Tensor) -> Tensor:
        """Gather an image whose channels lie side by side in memory, all channels at a time."""
        flat, count = fine.permute(2, 3, 0, 1).flatten(2).flatten(0, 1), math.prod(self.cells.shape)
        out = flat.new_zeros(count + max(offset for offset, _ in self._taps), flat.shape[1])
        for offset, share in self._taps:
            places = (self._index + offset)[:, None].expand_as(flat)
            out = out.scatter_add(0, places, flat * share.reshape(-1, 1))
        return out[:count].T.reshape(*fine.shape[:2], *self.cells.shape)

    def spread(self, coarse: Tensor) -> Tensor:
        flat = coarse.flatten(0, 1).flatten(1)
        index = self._index.expand(len(flat), -1)
        out = flat.gather(1, index) * self._taps[0][1]
        for offset, share in self._taps[1:]:
            out.addcmul_(flat[:, offset:].gather(1, index), share)
        return out.reshape(*coarse.shape[:2], *self.window.shape)

    def count(self, weight: Tensor | None = None) -> Tensor:
        for known, count in self._counts:
            if known is weight:
                return count
        count = self.gather(self._area.new_ones(1, 1, *self.window.shape) if weight is None else weight)
        self._counts.append((weight, count))
        return count

    def cover(self, weight: Tensor | None = None) -> Tensor:
        if self._area.ndim == 0:
            cover = self.count(weight) * self._area
        else:
            cover = self.gather(self._area if weight is None else self._area * weight)
        # All fine pixels are given one shape, so a full cell can fall a little short of 1.
        return (cover / 0.99).clamp_max(1)

    def nearest(self, coarse: Tensor) -> Tensor:
        rows, cols = (
            (centre + 1e-6).floor().clamp(0, size - 1).long()
            for centre, size in zip(self._position, self.cells.shape, strict=True)
        )
        return coarse[..., rows, cols]

    def sample(self, lattice: Tensor) -> Tensor:
        if self._grid is None:
            axes = (self._position[axis] * (2 / self.cells.shape[axis]) - 1 for axis in (1, 0))
            self._grid = torch.stack([axis.to(lattice.dtype) for axis in axes], -1)[None]
        grid = self._grid.expand(len(lattice), -1, -1, -1)
        return F.grid_sample(lattice, grid, padding_mode="border", align_corners=False)


class RunView(WarpedView):
    """A `WarpedView` that is quicker on a CPU for wide coarse pixels: it takes whole runs of fine pixels at once."""

    def _find_overlap(self, jacobian: NDArray[np.float64]) -> None:
        self._runs, self._slivers = overlap_runs(self._position, jacobian, self.cells.shape, self._area.dtype)

    def gather(self, fine: Tensor) -> Tensor:
        flat, runs, slivers = fine.flatten(0, 1).flatten(1), self._runs, self._slivers
        out = flat.new_zeros(len(flat), math.prod(self.cells.shape))
        if flat.requires_grad:
            out.index_add_(1, runs.cells.repeat_interleave(runs.lengths), flat)
        elif interleaved(fine):
            out.index_add_(1, runs.cells, F.embedding_bag(torch.arange(len(flat.T)), flat.T, runs.starts, mode="sum").T)
        else:
            out.index_add_(1, runs.cells, torch.from_numpy(np.add.reduceat(flat.numpy(), runs.starts.numpy(), 1)))
        parts = flat.gather(1, slivers.pixels.expand(len(flat), -1)) * slivers.shares
        return out.scatter_add_(1, slivers.cells.expand_as(parts), parts).reshape(*fine.shape[:2], *self.cells.shape)

    def spread(self, coarse: Tensor) -> Tensor:
        flat, runs, slivers = coarse.flatten(0, 1).flatten(1), self._runs, self._slivers
        if flat.requires_grad:
            out = flat[:, runs.cells].repeat_interleave(runs.lengths, 1)
        else:
            out = torch.from_numpy(flat[:, runs.cells].numpy().repeat(runs.lengths.numpy(), 1))
        out.index_add_(1, slivers.pixels, flat[:, slivers.cells] * slivers.shares)
        return out.reshape(*coarse.shape[:2], *self.window.shape)


class PerSampleView(WarpedView):
    """A `WarpedView` in which each sample of a batch has its own place: ``position`` is (2, batch, y, x)."""

    def __init__(
        self, window: Window, cells: Window, position: Tensor, jacobian: NDArray[np.float64], area: Tensor
    ) -> None:
        super().__init__(window, cells, position, jacobian, area)
        batch = position.shape[1]
        self._index = self._index.view(batch, 1, -1)
        self._taps = [(offset, share.view(batch, 1, -1)) for offset, share in self._taps]
        axes = (position[axis] * (2 / cells.shape[axis]) - 1 for axis in (1, 0))
        self._grid = torch.stack([axis.to(area.dtype) for axis in axes], -1)

    def gather(self, fine: Tensor) -> Tensor:
        flat, index = for_scattered_sums(fine.flatten(2)), self._index.expand(-1, fine.shape[1], -1)
        out = flat.new_zeros(*index.shape[:2], math.prod(self.cells.shape))
        for offset, share in self._taps:
            sums = torch.zeros_like(out).scatter_add_(2, index, flat * share)
            out[..., offset:] += sums[..., : out.shape[2] - offset]
        return out.to(fine.dtype).unflatten(2, self.cells.shape)

    def spread(self, coarse: Tensor) -> Tensor:
        flat, index = coarse.flatten(2), self._index.expand(-1, coarse.shape[1], -1)
        out = flat.gather(2, index) * self._taps[0][1]
        for offset, share in self._taps[1:]:
            out.addcmul_(flat[..., offset:].gather(2, index), share)
        return out.unflatten(2, self.window.shape)

    def nearest(self, coarse: Tensor) -> Tensor:
        each = torch.arange(len(coarse), device=coarse.device)
        return super().nearest(coarse)[each, :, each]
