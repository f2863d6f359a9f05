"""The training images, cut into plots that are read when they are drawn, so that memory stays bounded."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.data import Source
from sharpnet.data.pairs import read_observed
from sharpnet.data.reader import Reader
from sharpnet.errors import SharpnetError
from sharpnet.footprint.optics import law_of
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.units import Quantity

_SIDE = 768
_KEPT_BYTES = 1 << 30
_LEAST_CLEAR = 32 * 32
_STRIDE = 4


@dataclass(frozen=True)
class Plot:
    source: Source
    window: Window
    clear: int
    """Its pixels with a truth."""


@dataclass(frozen=True)
class Ground:
    """A plot's images, (channel, y, x) with NaN in gaps."""

    truth: Tensor
    guides: Tensor
    names: tuple[str, ...]
    grid: Grid
    quantity: Quantity
    observed: tuple[Tensor, Grid] | None
    """The other sensor's image, for a real pair."""
    anchors: NDArray[np.intp]
    """(n, 2): the rows and columns of some clear pixels."""

    def square(self, side: int, rng: np.random.Generator) -> Window:
        """The clearest of a few random squares, cut down to the image where that is smaller."""
        sizes = np.array(self.truth.shape[1:])
        shape, best, most = np.minimum(side, sizes), self.grid.window, -1.0
        for _ in range(8):
            centre = self.anchors[rng.integers(len(self.anchors))] + rng.integers(_STRIDE, size=2)
            corner = np.clip(centre - shape // 2, 0, sizes - shape)
            window = Window(*corner.tolist(), *(corner + shape).tolist())
            clear = float(np.isfinite(self.truth.numpy()[0, *window.slices][::_STRIDE, ::_STRIDE]).mean())
            best, most = (window, clear) if clear > most else (best, most)
            if most > 0.7:
                break
        return best


class Plots:
    def __init__(self, sources: Sequence[Source]) -> None:
        self.plots: list[Plot] = []
        self._kept: dict[Plot, Ground] = {}
        for source in sources:
            with Reader(source) as reader:
                self.pixel_size, self.law = reader.grid.pixel_size, law_of(reader.coding.quantity)
                edges = (np.linspace(0, size, -(-size // _SIDE) + 1).astype(int).tolist() for size in reader.grid.shape)
                for (top, bottom), (left, right) in product(*map(pairwise, edges)):
                    window = Window(top, left, bottom, right)
                    clear = len(_anchors(reader.truth(window))) * _STRIDE**2
                    self.plots += [Plot(source, window, clear)] * (clear >= _LEAST_CLEAR)
        if not self.plots:
            raise SharpnetError(
                f"None of the {len(sources)} image(s) has 32 x 32 clear pixels. Give larger or clearer ones."
            )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": {}}

    def read(self, plot: Plot) -> Ground:
        ground = self._kept.pop(plot, None)
        if ground is None:
            ground = _read(plot)
            while self._kept and sum(old.truth.nbytes + old.guides.nbytes for old in self._kept.values()) > _KEPT_BYTES:
                del self._kept[next(iter(self._kept))]
        self._kept[plot] = ground
        return ground


class Lottery:
    """Draws plots. Large ones count for more and each date of a place for less, but not in proportion: variety pays."""

    def __init__(self, plots: Sequence[Plot], power: float = 0.4) -> None:
        dates = Counter(plot.source.place for plot in plots)
        self.plots = plots
        self._ends = np.cumsum([plot.clear**power / dates[plot.source.place] ** 0.4 for plot in plots])

    def __len__(self) -> int:
        return len(self.plots)

    def __call__(self, rng: np.random.Generator) -> Plot:
        return self.plots[int(np.searchsorted(self._ends, rng.random() * self._ends[-1]))]


def _anchors(truth: Tensor) -> NDArray[np.intp]:
    return np.argwhere(np.isfinite(truth.numpy()[0, ::_STRIDE, ::_STRIDE])) * _STRIDE


def _read(plot: Plot) -> Ground:
    with Reader(plot.source) as reader:
        truth, grid, quantity = reader.truth(plot.window)[:1], reader.grid.crop(plot.window), reader.coding.quantity
        guides = torch.cat([truth[:0], *reader.guides(plot.window)])
        names = tuple(name.lower() for file in reader.names for name in file)
    observed = None
    if plot.source.coarse is not None:
        image = read_observed(plot.source, grid, quantity)
        observed = torch.from_numpy(image.values[:1]), image.grid
    return Ground(truth, guides, names, grid, quantity, observed, _anchors(truth))
