"""A worker's cache of guides. Each is opened, checked and resampled once, however many scenes it serves."""

import copy
import math
import threading
from collections import deque
from collections.abc import Hashable, Iterable, Sequence
from contextlib import ExitStack
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from sharpnet.batch.jobs import Image, Item
from sharpnet.errors import listening, warn
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.roles import Identity
from sharpnet.io.inputs import guide_stack
from sharpnet.io.inputs.guide import EmptyGuideError
from sharpnet.io.products.open import open_guides
from sharpnet.io.products.sources import from_patch
from sharpnet.io.raster.resample import Patch, Reader
from sharpnet.io.raster.source import RasterSource
from sharpnet.utils.scratch import ScratchArray, ScratchSpaceError

_MOST_IN_MEMORY = 128 << 20  # Bytes of one guide on the fine grid.
_IDLE_SCENES = 4  # Scenes after which a guide that none of them names is closed.
_MOST_GRIDS = 2
_TILE, _STRIP_ROWS = 1024, 128


class CachedGuide:
    """One guide's open files, and their pixels on the fine grids that were last asked for."""

    def __init__(self, image: Image, screening: dict[str, Any]) -> None:
        self.image, self.users, self._screening = image, 0, screening
        self._stack, self._lock, self._warnings = ExitStack(), threading.RLock(), list[str]()
        self._sources: list[RasterSource] | None = None
        # For each recent grid, the prepared sources, or the message of one that has no clear pixel there.
        self._prepared_on = lru_cache(_MOST_GRIDS)(lambda grid: dict[Hashable, guide_stack.PreparedGuide | str]())

    def sources(self) -> list[RasterSource]:
        """Return copies of the sources, which share the open files. Each scene may turn its own to face its grid."""
        with self._lock:
            if self._sources is None:
                with listening(self._warnings):
                    self._sources = open_guides([self.image.item], self._stack, **self._screening)
            return [copy.copy(source) for source in self._sources]

    def prepare(
        self, number: int, source: RasterSource, identities: Sequence[Identity], grid: Grid
    ) -> guide_stack.PreparedGuide:
        """Return `guide_stack.prepare` of the source ``number``, cached. Its warnings are repeated for every scene."""
        with self._lock:
            known = self._prepared_on(grid)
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

    def _reader(self, found: guide_stack.PreparedGuide, grid: Grid) -> Reader:
        """Keep a shared guide's resampled pixels if it is small, or if it is static and needs resampling."""
        guide, small = found.guide, 4 * found.guide.channels * math.prod(grid.shape) <= _MOST_IN_MEMORY
        if self.image.shared and (small or (self.image.days is None and not guide.source.grid.matches(grid))):
            return _Resampled(found.read, guide.channels, grid, in_memory=small)
        return found.read

    def close(self) -> None:
        self._prepared_on.cache_clear()
        self._stack.close()


class _Resampled:
    """A reader that resamples its whole grid at the first call, and keeps it in memory or on disk."""

    def __init__(self, read: Reader, channels: int, grid: Grid, *, in_memory: bool) -> None:
        self._read, self._whole, self._lock = read, grid.window, threading.Lock()
        self._kept = cache(partial(_keep_in_memory if in_memory else _keep_on_disk, read, channels, grid))

    def __call__(self, window: Window) -> Patch:
        with self._lock:
            kept = self._kept()
        values, valid = (kept if window.clip(self._whole) == window else self._read)(window)
        return values, None if valid is None or valid.all() else valid


def _keep_in_memory(read: Reader, channels: int, grid: Grid) -> Reader:
    values, valid = np.empty((channels, *grid.shape), np.float32), np.empty(grid.shape, bool)
    for tile in grid.window.tiles(_TILE):
        values[:, *tile.slices], known = read(tile)
        valid[tile.slices] = True if known is None else known
    return lambda window: (values[:, *window.slices], valid[window.slices])


def _keep_on_disk(read: Reader, channels: int, grid: Grid) -> Reader:
    """Return a reader of a copy in a scratch file, or ``read`` itself if there is no room for one."""
    strips = (from_patch(read(strip)).transpose(1, 2, 0) for strip in grid.window.tiles(_STRIP_ROWS, grid.width))
    try:
        pixels = ScratchArray((*grid.shape, channels), blocks=strips)
    except ScratchSpaceError:
        return read

    def read_copy(window: Window) -> Patch:
        values = np.array(pixels.mapped()[window.slices].transpose(2, 0, 1), order="C")
        missing = np.isnan(values[0])
        np.copyto(values, 0, where=missing)
        return values, ~missing

    return read_copy


class GuideCache:
    """Lends guides to scenes, and closes those that the last few did not name."""

    def __init__(self, screening: dict[str, Any]) -> None:
        self._screening, self._lock = screening, threading.Lock()
        self._kept: dict[Item, CachedGuide] = {}
        self._recent: deque[set[Item]] = deque(maxlen=_IDLE_SCENES)

    def borrow(self, images: Iterable[Image], until: ExitStack) -> dict[Item, CachedGuide]:
        """Return the cached guide for each image, and keep them open until the stack ``until`` closes."""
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
