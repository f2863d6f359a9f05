"""Guides that take each pixel from the nearest date on which it is clear."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

import numpy as np

from sharpnet.batch.guide_cache import CachedGuide, GuideCache
from sharpnet.batch.jobs import Image, Job
from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.roles import Identity, identify
from sharpnet.io.inputs.guide import EmptyGuideError, Guide
from sharpnet.io.inputs.guide_stack import PreparedGuide, ProvidedGuide
from sharpnet.io.inputs.target_grid import face
from sharpnet.io.raster.resample import Patch, Reader
from sharpnet.io.raster.source import RasterSource

Out = TypeVar("Out")

_CACHE_BYTES = 96 << 20


class NearestDateGuides:
    """The provider of one scene's guides. It borrows them from ``cache`` until ``stack`` closes."""

    def __init__(self, job: Job, cache: GuideCache, stack: ExitStack) -> None:
        lent = cache.borrow((image for series in job.guides for image in series), stack)
        self._series = [_Series([lent[image.item] for image in series], series) for series in job.guides]

    def apply(self, work: Callable[[list[Any]], Out], warnings: list[str]) -> Out:
        """Call ``work`` with the guides. Skip a date that is all cloud, and discard that attempt's ``warnings``."""
        while True:
            try:
                return work([guide for series in self._series for guide in series.provide()])
            except SharpnetError as error:
                if (empty := next((series for series in self._series if series.empty), None)) is None:
                    raise
                if not empty.advance():
                    if empty.images[0].days is None:
                        raise
                    raise SharpnetError(
                        f"No guide near this date has a clear pixel in the area needed. These were tried: "
                        f"{', '.join(image.label for image in empty.images)}. Raise --max-gap, or add guides."
                    ) from error
                warnings.clear()

    @property
    def used(self) -> list[Image]:
        """The guides that have given pixels so far."""
        return [series.images[at] for series in self._series for at in sorted(series.used)]


class _Series:
    """The dates of one kind of guide, nearest first. The one at ``first`` leads, and later ones fill its gaps."""

    def __init__(self, cached: list[CachedGuide], images: Sequence[Image]) -> None:
        self.cached, self.images, self.first, self.empty, self.used = cached, images, 0, False, {0}

    def advance(self) -> bool:
        """Let the next date lead. Return False if there is none."""
        self.first, self.empty, self.used = self.first + 1, False, {self.first + 1}
        return self.first < len(self.cached)

    def provide(self) -> list[ProvidedGuide]:
        sources = self.cached[self.first].sources()
        return [ProvidedGuide(source, partial(self._prepare, number)) for number, source in enumerate(sources)]

    def _prepare(self, number: int, source: RasterSource, identities: Sequence[Identity], grid: Grid) -> PreparedGuide:
        try:
            first = self.cached[self.first].prepare(number, source, identities, grid)
        except EmptyGuideError:
            self.empty = True
            raise
        if not (later := range(self.first + 1, len(self.cached))):
            return first
        others = {at: _GapFiller(self.cached[at], number, first.guide, grid) for at in later}
        return PreparedGuide(first.guide, partial(self._read, first.read, others), gaps_filled=True)

    def _read(self, read: Reader, others: dict[int, "_GapFiller"], window: Window) -> Patch:
        values, valid = read(window)
        for at, other in others.items():
            if valid is None or valid.all():
                break
            if (patch := other.read(window)) is None:
                continue
            if (new := ~valid if patch[1] is None else patch[1] & ~valid).any():
                values, valid = np.where(new, patch[0], values), valid | new
                self.used.add(at)
        return values, valid


class _GapFiller:
    """The bands of another date that match the guide ``first``. They are opened when a gap first needs them."""

    def __init__(self, cached: CachedGuide, number: int, first: Guide, grid: Grid) -> None:
        self._cached, self._number, self._first, self._grid = cached, number, first, grid
        self._lock, self._tried = threading.Lock(), False
        self._reader: Reader | None = None

    def read(self, window: Window) -> Patch | None:
        with self._lock:
            if not self._tried:
                self._reader, self._tried = self._open(), True
        return None if self._reader is None else self._reader(window)

    def _open(self) -> Reader | None:
        sources, first = self._cached.sources(), self._first
        if self._number >= len(sources) or len(sources[self._number].bands) != len(first.identities):
            raise self._mismatch("bands")
        source, own = sources[self._number], identify(sources, None)[self._number]
        face(source, self._grid)
        if source.grid.overlap(self._grid).empty:
            return None
        identities = [ours._replace(sensor=theirs.sensor) for ours, theirs in zip(first.identities, own, strict=True)]
        try:
            found = self._cached.prepare(self._number, source, identities, self._grid)
        except EmptyGuideError:
            return None
        source.expect_sweep(_CACHE_BYTES)
        if _classes(found.guide) != _classes(first):
            raise self._mismatch("classes")
        return found.read

    def _mismatch(self, what: str) -> SharpnetError:
        return SharpnetError(
            f"{self._cached.image.label} should fill the gaps of {self._first.source.label}, but has other {what}. "
            "Export them alike, join tiles with gdalbuildvrt, or list each scene's guides in a --manifest."
        )


def _classes(guide: Guide) -> dict[int, list[str]]:
    return {index: list(classes.labels) for index, classes in guide.classes.items()}
