"""Where a source has patches that are clear enough."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sharpnet.grid import Window

_STOPS = 8  # Lattice nodes along a patch's side.


@dataclass(frozen=True)
class Census:
    """The square windows with corners on a lattice that are clear enough, at one bit per node."""

    side: int
    stride: int
    columns: int
    count: int
    bits: bytes = field(repr=False)

    @classmethod
    def take(cls, clear: NDArray[np.bool_], side: int, max_cloud: float, *, disjoint: bool, step: int = 1) -> "Census":
        """Corners lie on multiples of ``step``. With ``disjoint`` no two windows share a pixel."""
        stride = max(side // _STOPS // step, 1) * step
        lefts = np.arange(0, clear.shape[1] - side + 1, stride)
        tops = range(0, clear.shape[0] - side + 1, stride)
        shares = np.zeros((len(tops), len(lefts)))
        for row, top in enumerate(tops):
            running = np.r_[0, clear[top : top + side].sum(0).cumsum()]
            shares[row] = (running[lefts + side] - running[lefts]) / side**2
        good = (shares >= 1 - max_cloud - 1e-9) & (shares > 0)
        if disjoint:
            good = _disjoint(good, shares, -(-side // stride))
        return cls(side, stride, len(lefts), int(good.sum()), np.packbits(good).tobytes())

    def window(self, number: int) -> Window:
        node = int(np.flatnonzero(np.unpackbits(np.frombuffer(self.bits, np.uint8)))[number])
        top, left = (index * self.stride for index in divmod(node, self.columns))
        return Window(top, left, top + self.side, left + self.side)


def _disjoint(good: NDArray[np.bool_], shares: NDArray[np.float64], reach: int) -> NDArray[np.bool_]:
    """Nodes at least ``reach`` apart, taking the clearest first, and among equals the first in reading order."""
    free, chosen = good.copy(), np.zeros_like(good)
    for row, col in np.argwhere(good)[np.argsort(-shares[good], kind="stable")].tolist():
        if free[row, col]:
            chosen[row, col] = True
            free[max(row - reach + 1, 0) : row + reach, max(col - reach + 1, 0) : col + reach] = False
    return chosen
