"""The share of a fine pixel's area in each coarse pixel, when the two grids are in any relation.

In coarse coordinates a fine pixel is a parallelogram. Its sides are the columns of ``jacobian`` (2, 2): the change in
coarse row and column for one fine row and one fine column.
"""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.ops.filters import like

_TABLE, _SAMPLES = 96, 384


class Runs(NamedTuple):
    """Stretches of consecutive fine pixels that begin in the same coarse pixel. Each field is (runs,)."""

    starts: Tensor
    """The flat index of the first fine pixel."""
    lengths: Tensor
    cells: Tensor
    """The flat index of the coarse pixel."""


class Slivers(NamedTuple):
    """The parts of fine pixels that lie beyond the coarse pixel of their run. Each field is (parts,).

    What a pixel gives to other coarse pixels is listed once more for that of its run, with a negative share.
    """

    pixels: Tensor
    """The flat index of the fine pixel."""
    cells: Tensor
    """The flat index of the coarse pixel."""
    shares: Tensor


def taps_needed(steps: NDArray[np.float64]) -> int:
    """Return the most cells along one coarse axis that a fine pixel with these steps can touch."""
    return math.ceil(float(np.abs(steps).sum()) - 1e-6) + 1


def overlap_shares(
    position: Tensor, jacobian: NDArray[np.float64], shape: tuple[int, int], dtype: torch.dtype
) -> tuple[Tensor, list[tuple[int, Tensor]]]:
    """Compute the share of each fine pixel in each coarse pixel that it touches.

    Args:
        position: (2, y, x), the coarse row and column of each fine pixel's centre.
        jacobian: (2, 2), the sides of a fine pixel.
        shape: The height and width of the coarse window.
        dtype: The type of the shares.

    Returns:
        The flat index (y * x,) of the first coarse pixel that each fine one touches, and pairs of an offset from that
        index and the shares (y * x,) in the coarse pixel there.
    """
    firsts, borders, shares = [], [], []
    for centre, steps, size in zip(position, np.abs(jacobian), shape, strict=True):
        start = _low_end(centre, steps, size)
        firsts.append(start.floor())
        to_first = (firsts[-1] - start).to(dtype)
        borders.append([to_first + i for i in range(1, taps_needed(steps))])
        below = [_share_below(distance, steps) for distance in borders[-1]]
        shares.append([below[0], *(after - before for before, after in pairwise(below)), 1 - below[-1]])
    taps = {(i, j): row * col for i, row in enumerate(shares[0]) for j, col in enumerate(shares[1])}

    table = _corner_table(tuple(np.round(jacobian / np.abs(jacobian).sum(1, keepdims=True), 3).ravel().tolist()))
    if table is not None:
        excess, (height, width) = like(table, to_first)[None, None], np.abs(jacobian).sum(1).tolist()
        for i, down in enumerate(borders[0]):
            for j, right in enumerate(borders[1]):
                corner = torch.stack([right * (2 / width) - 1, down * (2 / height) - 1], -1)
                extra = F.grid_sample(excess, corner[None, None], align_corners=True).flatten()
                for row, col, sign in ((i, j, 1), (i, j + 1, -1), (i + 1, j, -1), (i + 1, j + 1, 1)):
                    taps[row, col] = taps[row, col].add(extra, alpha=sign)
    index = firsts[1].add(firsts[0], alpha=shape[1]).long()
    return index, [(i * shape[1] + j, share) for (i, j), share in taps.items()]


def overlap_runs(
    position: Tensor, jacobian: NDArray[np.float64], shape: tuple[int, int], dtype: torch.dtype
) -> tuple[Runs, Slivers]:
    """Compute what `overlap_shares` does on a CPU, more quickly where few fine pixels cross a coarse one's border."""
    firsts, crosses = [], []
    for centre, steps, size in zip(position.detach(), np.abs(jacobian), shape, strict=True):
        start = _low_end(centre, steps, size)
        firsts.append(start.int())
        crosses.append(start.frac_().numpy() > 1 - steps.sum())
    index = firsts[1].add_(firsts[0], alpha=shape[1]).numpy()
    starts = np.append(0, np.flatnonzero(index[1:] != index[:-1]) + 1)
    runs = Runs(*map(torch.from_numpy, (starts, np.diff(starts, append=len(index)), index[starts].astype(np.int64))))

    pixels = torch.from_numpy(np.flatnonzero(crosses[0] | crosses[1]))
    first, taps = overlap_shares(position.flatten(1)[:, pixels], jacobian, shape, dtype)
    cells = torch.cat([first + offset for offset, _ in taps])
    shares = torch.cat([share if offset else share - 1 for offset, share in taps])
    kept = shares.nonzero()[:, 0]
    return runs, Slivers(pixels.repeat(len(taps))[kept], cells[kept], shares[kept])


def _low_end(centre: Tensor, steps: NDArray[np.float64], size: int) -> Tensor:
    """Return where each fine pixel begins along one coarse axis, flattened, with all of it inside the window."""
    return (centre.flatten() - float(steps.sum()) / 2).clamp_(0, size - taps_needed(steps))


def _share_below(distance: Tensor, steps: NDArray[np.float64]) -> Tensor:
    """Return the share of a pixel within ``distance`` of its low end. Along one axis its area is a trapezoid."""
    long, short = float(steps.max()), max(float(steps.min()), 1e-6)

    def ramp(length: Tensor) -> Tensor:
        return length.clamp(0, short).square() / (2 * short) + (length - short).clamp_min(0)

    return (ramp(distance) - ramp(distance - long)) / long


@lru_cache(maxsize=16)
def _corner_table(sides: tuple[float, ...]) -> NDArray[np.float64] | None:
    """Tabulate how far a rotated or sheared pixel's shares depart from the product of its row and column shares.

    For a coarse corner anywhere in the pixel's bounding box, the table holds the share above and left of it, less the
    product of the shares above and left. It is None where that is always about zero.
    """
    if min(abs(sides[0] * sides[2]) + abs(sides[1] * sides[3]), 1) < 2e-3:
        return None
    along = (np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5
    rows, cols = (
        ((down * along[:, None] + right * along + 0.5) * _TABLE).astype(int).clip(0, _TABLE - 1)
        for down, right in (sides[:2], sides[2:])
    )
    counts = np.bincount((rows * _TABLE + cols).ravel(), minlength=_TABLE**2).reshape(_TABLE, _TABLE)
    joint = np.pad(counts.cumsum(0).cumsum(1) / _SAMPLES**2, (1, 0))
    return joint - joint[:, -1:] * joint[-1:]
