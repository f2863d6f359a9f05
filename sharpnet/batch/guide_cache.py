"""A worker's guides. Each is opened, judged and aligned once, however many scenes it serves."""

import copy
import math
import tempfile
import threading
from collections import deque
from collections.abc import Hashable, Iterable, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from sharpnet.batch.jobs import Image, Item
from sharpnet.errors import listening, warn
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.roles import Identity
from sharpnet.io.inputs import guide_stack
from sharpnet.io.inputs.guide import EmptyGuideError
from sharpnet.io.products.open import open_guides
from sharpnet.io.raster.resample import Patch, Reader
from sharpnet.io.raster.source import RasterSource

_MOST_IN_MEMORY = 128 << 20  # Bytes of one guide on the fine grid.
_REMEMBERED = 4  # Scenes after which a guide that none of them names is closed.
_MOST_GRIDS = 2
_TILE = 1024


class CachedGuide:
    """One guide's open files, and their pixels on the fine grids that were last asked for."""

    def __init__(self, image: Image, screening: dict[str, Any]) -> None:
        self.image, self.users, self._screening = image, 0, screening
        self._stack, self._lock, self._warnings = ExitStack(), threading.RLock(), list[str]()
        self._sources: list[RasterSource] | None = None
        self._grids: dict[Grid, dict[Hashable, guide_stack.Prepared | str]] = {}

    def sources(self) -> list[RasterSource]:
        """Copies that share the open files, so that each scene may turn its own to face its grid."""
        with self._lock:
            if self._sources is None:
                with listening(self._warnings):
                    self._sources = open_guides([self.image.item], self._stack, **self._screening)
            return [_copy(source) for source in self._sources]

    def prepare(
        self, number: int, source: RasterSource, identities: Sequence[Identity], grid: Grid
    ) -> guide_stack.Prepared:
        """`guides.prepare` for a copy of the source ``number``. Every scene hears what there is to say about it."""
        with self._lock:
            known = self._grids[grid] = self._grids.pop(grid, {})
            while len(self._grids) > _MOST_GRIDS:
                del self._grids[next(iter(self._grids))]
            if (key := (number, source.grid, *identities)) not in known:
                try:
                    with listening(self._warnings):
                        found = guide_stack.prepare(source, identities, grid)
                    known[key] = found._replace(read=self._reader(found, grid))
                except EmptyGuideError as error:
                    known[key] = str(error)
            prepared = known[key]
        if isinstance(prepared, str):
            raise EmptyGuideError(prepared)
        for message in self._warnings:
            warn(message)
        return prepared

    def _reader(self, found: guide_stack.Prepared, grid: Grid) -> Reader:
        guide, small = found.guide, 4 * found.guide.channels * math.prod(grid.shape) <= _MOST_IN_MEMORY
        if self.image.shared and (small or (self.image.days is None and not guide.source.grid.matches(grid))):
            return _Aligned(found.read, guide.channels, grid, None if small else self._stack)
        return found.read

    def close(self) -> None:
        self._grids.clear()
        self._stack.close()


def _copy(source: RasterSource) -> RasterSource:
    """It reads through the original, whose cache goes when the files close. A cache of its own would outlast them."""
    twin = copy.copy(source)
    vars(twin).update(_read=source._read, expect_sweep=source.expect_sweep)
    return twin


class _Aligned:
    """A reader whose whole grid is read at the first call. With a ``stack`` it is kept on disk, if there is room."""

    def __init__(self, read: Reader, channels: int, grid: Grid, stack: ExitStack | None) -> None:
        self._read, self._whole, self._shape, self._stack = read, grid.window, (channels, *grid.shape), stack
        self._lock, self._ready = threading.Lock(), False
        self._kept: Any = None

    def __call__(self, window: Window) -> Patch:
        with self._lock:
            if not self._ready:
                self._kept = self._in_memory() if self._stack is None else self._on_disk(self._stack)
                self._ready = True
        if self._kept is None or window.clip(self._whole) != window:
            return self._read(window)
        if self._stack is None:
            values, valid = self._kept[0][:, *window.slices], self._kept[1][window.slices]
        else:  # Mapped afresh, so that the pages do not pile up in memory.
            pixels = np.memmap(self._kept, np.float32, "r", shape=(*self._shape[1:], self._shape[0]))
            values = np.array(pixels[window.slices].transpose(2, 0, 1), order="C")
            valid = ~np.isnan(values[0])
            np.copyto(values, 0, where=~valid)
        return values, None if valid.all() else valid

    def _in_memory(self) -> Patch:
        values, valid = np.empty(self._shape, np.float32), np.empty(self._shape[1:], bool)
        for tile in self._whole.tiles(_TILE):
            values[:, *tile.slices], known = self._read(tile)
            valid[tile.slices] = True if known is None else known
        return values, valid

    def _on_disk(self, stack: ExitStack) -> Any:
        with suppress(OSError), ExitStack() as trying:
            file = trying.enter_context(tempfile.TemporaryFile(prefix="sharpnet-", buffering=0))
            for strip in self._whole.tiles(128, self._shape[2]):
                values, valid = self._read(strip)
                values = values if valid is None else np.where(valid, values, np.float32(np.nan))
                np.ascontiguousarray(values.transpose(1, 2, 0)).tofile(file)
            stack.push(trying.pop_all())
            return file
        return None


class GuideCache:
    """Lends guides to scenes, and closes those that the last few did not name."""

    def __init__(self, screening: dict[str, Any]) -> None:
        self._screening, self._lock = screening, threading.Lock()
        self._kept: dict[Item, CachedGuide] = {}
        self._recent: deque[set[Item]] = deque(maxlen=_REMEMBERED)

    def borrow(self, images: Iterable[Image], until: ExitStack) -> dict[Item, CachedGuide]:
        with self._lock:
            lent = {i.item: self._kept.setdefault(i.item, CachedGuide(i, self._screening)) for i in images}
            self._recent.append({item for item, kept in lent.items() if kept.image.shared})
            for kept in lent.values():
                kept.users += 1
        until.callback(self._take_back, list(lent.values()))
        return lent

    def _take_back(self, lent: list[CachedGuide]) -> None:
        with self._lock:
            for kept in lent:
                kept.users -= 1
            for item in self._kept.keys() - set[Item]().union(*self._recent):
                if not self._kept[item].users:
                    self._kept.pop(item).close()

    def close(self) -> None:
        with self._lock:
            while self._kept:
                self._kept.popitem()[1].close()
