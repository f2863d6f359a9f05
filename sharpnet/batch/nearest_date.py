"""Each pixel from the nearest date on which it is clear."""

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
from sharpnet.io.inputs.guide_stack import Prepared
from sharpnet.io.inputs.target_grid import face
from sharpnet.io.raster.resample import Patch, Reader
from sharpnet.io.raster.source import RasterSource

Out = TypeVar("Out")

_CACHE_BYTES = 96 << 20


class NearestDateGuides:
    """One scene's guides, which are on loan until ``stack`` closes."""

    def __init__(self, job: Job, shelf: GuideCache, stack: ExitStack) -> None:
        lent = shelf.borrow((image for series in job.guides for image in series), stack)
        self._series = [_Series([lent[image.item] for image in series], series) for series in job.guides]

    def apply(self, work: Callable[[list[Any]], Out], heard: list[str]) -> Out:
        """``work`` on the guides. One that is all cloud gives way to the next date, and what was heard is dropped."""
        while True:
            try:
                return work([source for series in self._series for source in series.sources()])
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
                heard.clear()

    @property
    def used(self) -> list[Image]:
        """The guides that have given pixels so far."""
        return [series.images[at] for series in self._series for at in sorted(series.used)]


class _Series:
    def __init__(self, kept: list[CachedGuide], images: Sequence[Image]) -> None:
        self.kept, self.images, self.first, self.empty, self.used = kept, images, 0, False, {0}

    def advance(self) -> bool:
        self.first, self.empty, self.used = self.first + 1, False, {self.first + 1}
        return self.first < len(self.kept)

    def sources(self) -> list[RasterSource]:
        sources = self.kept[self.first].sources()
        for number, source in enumerate(sources):
            source.prepare = partial(self._prepare, number)
        return sources

    def _prepare(self, number: int, source: RasterSource, identities: Sequence[Identity], grid: Grid) -> Prepared:
        source.prepare = None  # The source outlives this scene on the shelf, and must not keep it alive.
        try:
            first = self.kept[self.first].prepare(number, source, identities, grid)
        except EmptyGuideError:
            self.empty = True
            raise
        if not (later := range(self.first + 1, len(self.kept))):
            return first
        others = {at: _StandIn(self.kept[at], number, first.guide, grid) for at in later}
        return Prepared(first.guide, partial(self._read, first.read, others), backed=True)

    def _read(self, read: Reader, others: dict[int, "_StandIn"], window: Window) -> Patch:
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


class _StandIn:
    """The bands of another date that match ``first``. Its files are opened when a gap first calls for them."""

    def __init__(self, kept: CachedGuide, number: int, first: Guide, grid: Grid) -> None:
        self._kept, self._number, self._first, self._grid = kept, number, first, grid
        self._lock, self._tried = threading.Lock(), False
        self._reader: Reader | None = None

    def read(self, window: Window) -> Patch | None:
        with self._lock:
            if not self._tried:
                self._reader, self._tried = self._open(), True
        return None if self._reader is None else self._reader(window)

    def _open(self) -> Reader | None:
        sources, first = self._kept.sources(), self._first
        if self._number >= len(sources) or len(sources[self._number].bands) != len(first.identities):
            raise self._unlike("bands")
        source, own = sources[self._number], identify(sources, None)[self._number]
        face(source, self._grid)
        if source.grid.overlap(self._grid).empty:
            return None
        identities = [ours._replace(sensor=theirs.sensor) for ours, theirs in zip(first.identities, own, strict=True)]
        try:
            found = self._kept.prepare(self._number, source, identities, self._grid)
        except EmptyGuideError:
            return None
        source.expect_sweep(_CACHE_BYTES)
        if _classes(found.guide) != _classes(first):
            raise self._unlike("classes")
        return found.read

    def _unlike(self, what: str) -> SharpnetError:
        return SharpnetError(
            f"{self._kept.image.label} should fill the gaps of {self._first.source.label}, but has other {what}. "
            "Export them alike, join tiles with gdalbuildvrt, or list each scene's guides in a --manifest."
        )


def _classes(guide: Guide) -> dict[int, list[str]]:
    return {index: list(classes.labels) for index, classes in guide.classes.items()}
