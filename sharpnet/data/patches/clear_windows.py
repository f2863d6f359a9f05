"""Finding the square windows of an image that are clear enough."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sharpnet.grid import Window


class Lattice(NamedTuple):
    """The square windows to look for in an image."""

    side: int
    stride: int
    """The pixels between the corners of neighbouring windows."""
    max_cloud: float = 0.0
    disjoint: bool = False
    """Whether no two windows may share a pixel."""


@dataclass(frozen=True)
class ClearWindows:
    """The windows of a lattice that are clear enough, stored at one bit each."""

    lattice: Lattice
    columns: int
    count: int
    bits: bytes = field(repr=False)

    @classmethod
    def find(cls, clear: NDArray[np.bool_], lattice: Lattice) -> "ClearWindows":
        """Find them in a (y, x) mask that is True on clear pixels."""
        side, stride, max_cloud, disjoint = lattice
        lefts = np.arange(0, clear.shape[1] - side + 1, stride)
        tops = range(0, clear.shape[0] - side + 1, stride)
        shares = np.zeros((len(tops), len(lefts)))
        for row, top in enumerate(tops):
            running = np.r_[0, clear[top : top + side].sum(0).cumsum()]
            shares[row] = (running[lefts + side] - running[lefts]) / side**2
        good = (shares >= 1 - max_cloud - 1e-9) & (shares > 0)
        if disjoint:
            good = _disjoint(good, shares, -(-side // stride))
        return cls(lattice, len(lefts), int(good.sum()), np.packbits(good).tobytes())

    def window(self, number: int) -> Window:
        """Return a clear window, counting in reading order."""
        node = int(np.flatnonzero(np.unpackbits(np.frombuffer(self.bits, np.uint8)).view(bool))[number])
        top, left = (index * self.lattice.stride for index in divmod(node, self.columns))
        return Window(top, left, top + self.lattice.side, left + self.lattice.side)

    def jitter(self, window: Window, rng: np.random.Generator) -> Window:
        """Move a window off the lattice, by a random part of the stride. It may then be cloudier, or reach outside."""
        down, right = rng.integers(self.lattice.stride, size=2).tolist()
        return Window(window.top + down, window.left + right, window.bottom + down, window.right + right)


def _disjoint(good: NDArray[np.bool_], shares: NDArray[np.float64], reach: int) -> NDArray[np.bool_]:
    """Choose nodes at least ``reach`` apart: the clearest first, and among equals the first in reading order."""
    free, chosen = good.copy(), np.zeros_like(good)
    for row, col in np.argwhere(good)[np.argsort(-shares[good], kind="stable")].tolist():
        if free[row, col]:
            chosen[row, col] = True
            free[max(row - reach + 1, 0) : row + reach, max(col - reach + 1, 0) : col + reach] = False
    return chosen
