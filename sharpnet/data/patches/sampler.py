"""The patch sampler under the datasets and the trainers: it indexes clear ground, caches reads and draws windows."""

import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, TypeVar

import numpy as np
from cachetools import LRUCache
from torch import Tensor

from sharpnet.data.extras import ExtraRaster, read_extra
from sharpnet.data.pairs import read_observed
from sharpnet.data.patches.clear_windows import ClearWindows, Lattice
from sharpnet.data.patches.patch_reader import PatchReader
from sharpnet.data.source import Source
from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.windowed import EmptyImageError, ImageDecoder
from sharpnet.io.inputs.coarse import Coarse
from sharpnet.utils.input_roles import Role

Key = TypeVar("Key")

_MOST_OPEN = 32
_CACHE_BYTES = 1 << 30
_TRIES = 8
_CLEAR_ENOUGH = 0.7


@dataclass(frozen=True, eq=False)
class Region:
    """A source, or one part of a large source, and where it is clear. It holds no pixels."""

    number: int
    """The source's index in the sampler's list."""
    source: Source
    coding: ImageDecoder
    grid: Grid
    """The whole source's grid."""
    window: Window
    """The region's part of ``grid``. The windows of ``clear`` count from its corner."""
    clear: ClearWindows
    absent: tuple[str, ...]
    """The guide channels that were asked for, and that the source lacks."""


class RegionSet:
    """Regions to draw from. Each has a chance in proportion to its weight, by default its number of clear windows."""

    def __init__(self, regions: Sequence[Region], weights: Sequence[float] | None = None) -> None:
        self.regions = regions
        self._ends = np.cumsum([region.clear.count for region in regions])
        self._weight_ends = self._ends if weights is None else np.cumsum(weights)

    def __len__(self) -> int:
        """Return the number of clear windows in all regions."""
        return int(self._ends[-1]) if self.regions else 0

    def __getitem__(self, number: int) -> tuple[Region, Window]:
        """Return a clear window and its region, counting through the regions in order."""
        at = int(np.searchsorted(self._ends, number, side="right"))
        region = self.regions[at]
        return region, region.clear.window(number - int(self._ends[at]) + region.clear.count)

    def draw(self, rng: np.random.Generator) -> Region:
        """Return a random region."""
        return self.regions[int(np.searchsorted(self._weight_ends, rng.random() * self._weight_ends[-1]))]


@dataclass(frozen=True)
class RegionImages:
    """A region's images in memory, as (channel, y, x) with NaN in gaps."""

    region: Region
    grid: Grid
    truth: Tensor
    guides: Tensor
    names: tuple[str, ...]
    observed: Coarse | None
    """The other sensor's image, for a real pair."""
    extras: Mapping[Role, Sequence[ExtraRaster]]

    @property
    def nbytes(self) -> int:
        """The memory that the truth, the guides and the extra inputs take."""
        extras = sum(raster.data.nbytes for rasters in self.extras.values() for raster in rasters)
        return self.truth.nbytes + self.guides.nbytes + extras

    def draw_window(self, side: int, rng: np.random.Generator) -> Window:
        """Return the clearest of a few random squares of any side, each cropped to the region if that is smaller."""
        clear, sizes = self.region.clear, np.array(self.grid.shape)
        shape, stride = np.minimum(side, sizes), clear.lattice.stride
        best, most = self.grid.window, -1.0
        for _ in range(_TRIES):
            centre = clear.jitter(clear.window(int(rng.integers(clear.count))), rng)[:2]
            corner = np.clip(centre - shape // 2, 0, sizes - shape)
            window = Window(*corner.tolist(), *(corner + shape).tolist())
            share = float(np.isfinite(self.truth.numpy()[0, *window.slices][::stride, ::stride]).mean())
            if share > most:
                best, most = window, share
            if most > _CLEAR_ENOUGH:
                break
        return best


class PatchSampler:
    """Finds the clear windows of some sources, and reads them with bounded memory.

    `open` reads windows from the files, and `load` keeps whole regions in memory. Each process has its own caches.

    Args:
        sources: From `find_sources`.
        nested: Whether a real pair is brought onto a grid that nests in its coarse pixels. See `PatchReader`.
        roles: The roles of the extra inputs that `load` reads.
    """

    def __init__(self, sources: Sequence[Source], nested: bool = True, roles: Collection[Role] = ()) -> None:
        self.sources, self.nested, self.roles = sources, nested, roles
        self._readers, self._process = _OpenReaders(_MOST_OPEN), os.getpid()
        self._images: LRUCache[Region, RegionImages] = LRUCache(_CACHE_BYTES, lambda images: images.nbytes)

    def index(
        self,
        lattices: Callable[[PatchReader], Mapping[Key, Lattice]],
        guides: Sequence[str] = (),
        largest: int | None = None,
    ) -> dict[Key, list[Region]]:
        """Read each source once, and return the regions that have clear windows.

        Args:
            lattices: Gives the windows to look for in an open source. The result has the same keys.
            guides: The channels that must be clear, as well as the truth.
            largest: The longest side of a region. By default each source is one region.
        """
        found = defaultdict(list)
        for number, source in enumerate(self.sources):
            with suppress(EmptyImageError), closing(PatchReader(source, nested=self.nested)) as reader:
                wanted = lattices(reader)
                absent = tuple(name for name in guides if not reader.offers(name))
                for window in _parts(reader.grid, largest) if wanted else ():
                    mask = reader.clear(window, guides)
                    for key, lattice in wanted.items():
                        if (clear := ClearWindows.find(mask, lattice)).count:
                            found[key].append(Region(number, source, reader.coding, reader.grid, window, clear, absent))
                for role, path in source.extras:
                    if role in self.roles:  # Refuse an unusable file now, since `load` passes over it.
                        read_extra(role, path, _truth_as_coarse(reader, reader.grid.window), reader.grid)
        return dict(found)

    def open(self, region: Region) -> PatchReader:
        """Return a reader of a region's source. The most recently used sources stay open."""
        if self._process != os.getpid():  # A forked process would share each file's position with its parent.
            self.close()
            self._process = os.getpid()
        if region.number not in self._readers:
            self._readers[region.number] = PatchReader(region.source, region.coding, self.nested)
        return self._readers[region.number]

    def load(self, region: Region) -> RegionImages:
        """Return a region's first band, guides and other inputs. The most recently used regions stay in memory."""
        if region in self._images:
            return self._images[region]
        source, grid = region.source, region.grid.crop(region.window)
        extras = defaultdict(list)
        with closing(PatchReader(source, region.coding, self.nested)) as reader:
            names = tuple(dict.fromkeys(reader.names))
            truth, guides = reader.fine(region.window, names)
            observed = read_observed(source, grid, region.coding.quantity) if source.coarse else None
            for role, path in source.extras:
                if role in self.roles:
                    with suppress(SharpnetError):  # It misses this region, or is all cloud there.
                        extras[role].append(read_extra(role, path, _truth_as_coarse(reader, region.window), grid))
        # Cloning frees the other bands, and the stack of which the truth is a view.
        images = RegionImages(region, grid, truth[:1].clone(), guides, names, observed, dict(extras))
        if images.nbytes <= self._images.maxsize:
            self._images[region] = images
        return images

    def close(self) -> None:
        """Close the open files. They are opened again when needed."""
        while self._readers:
            self._readers.popitem()

    def __reduce__(self) -> tuple[Any, ...]:
        return PatchSampler, (self.sources, self.nested, self.roles)


class _OpenReaders(LRUCache[int, PatchReader]):
    """A cache that closes the readers that it drops."""

    def popitem(self) -> tuple[int, PatchReader]:
        number, reader = super().popitem()
        reader.close()
        return number, reader


def _parts(grid: Grid, largest: int | None) -> Iterator[Window]:
    """Split a grid into nearly equal windows with sides of at most ``largest``."""
    edges = (np.linspace(0, size, -(-size // (largest or size)) + 1).astype(int).tolist() for size in grid.shape)
    for (top, bottom), (left, right) in product(*map(pairwise, edges)):
        yield Window(top, left, bottom, right)


def _truth_as_coarse(reader: PatchReader, window: Window) -> Coarse:
    """Return the truth in place of the coarse image that extra inputs must match, which is not yet made."""
    source, coding, values = reader.source, reader.coding, reader.fine(window, ())[0].numpy()
    return Coarse(values, reader.grid.crop(window), source.name, coding.quantity, coding.symbol, time=source.time)
