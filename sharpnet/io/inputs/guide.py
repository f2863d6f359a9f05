"""One guide file: what its stored numbers mean, and reading them on its own grid."""

import threading
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from sharpnet.errors import SharpnetError, warn
from sharpnet.grid import Window
from sharpnet.io.decode.categorical import Classes, looks_categorical
from sharpnet.io.decode.guide_gaps import GapFinder
from sharpnet.io.decode.guide_scale import choose_codings
from sharpnet.io.decode.roles import CLASSES, Identity, is_quality
from sharpnet.io.raster import sampling
from sharpnet.io.raster.resample import Patch
from sharpnet.io.raster.source import Array, BoolArray, RasterSource
from sharpnet.io.readers.quality_layers import rules_of


class EmptyGuideError(SharpnetError):
    """A guide is all cloud or nodata in the area needed."""


class Guide:
    """One guide file, whose fills, codings and classes are chosen from a sample of the needed ``window``.

    ``runs`` splits the bands into ranges of neighbours that have the same gaps in that sample. Most files have one.
    """

    def __init__(self, source: RasterSource, identities: Sequence[Identity], window: Window) -> None:
        self.source, self.identities = source, list(identities)
        self._gaps = GapFinder(source)
        patches, sample = self._sample(window)
        self._find_classes(patches, sample)
        self.codings = choose_codings(source, self.identities, sample)
        self.classes: dict[int, Classes] = {}
        if categorical := [index for index, identity in enumerate(self.identities) if identity.role == CLASSES]:
            census = np.hstack([sample, *(self._pixels(part)[1] for part in sampling.patches(window, 8, 128))])
            self.classes = {index: self._count(census[index], index) for index in categorical}
        self._bands = range(len(source.bands))
        self.channels = self.channels_of(self._bands)
        self.runs = self._find_runs(patches)
        self._last = threading.local()

    def channels_of(self, bands: range) -> int:
        """Count the channels of some bands. A band of classes has one for each class."""
        return sum(len(self.classes[index].labels) if index in self.classes else 1 for index in bands)

    def read(self, window: Window) -> Patch:
        """Return all channels' physical values, and where every band is valid."""
        raw = self.source.read(window)
        return self._decode(raw, self._bands, self._missing(raw, window))

    def read_run(self, bands: range, window: Window) -> Patch:
        """Return the channels of one of ``runs``, and where its own bands are valid."""
        last = self._last  # A thread asks for each run of a window in turn, and they share one read of the file.
        if getattr(last, "window", None) != window:
            raw = self.source.read(window)
            last.window, last.raw, last.gaps = window, raw, self._gaps_by_band(raw, window)
        missing = None if last.gaps is None else last.gaps[bands.start : bands.stop].any(0)
        return self._decode(last.raw, bands, missing)

    def _decode(self, raw: Array, bands: range, missing: BoolArray | None) -> Patch:
        values = np.empty((self.channels_of(bands), *raw.shape[1:]), np.float32)
        channel = 0
        for index in bands:
            stored, coding = raw[index], self.codings[index]
            if classes := self.classes.get(index):
                classes.expand(stored, values[channel : channel + len(classes.labels)])
                channel += len(classes.labels)
                continue
            coding.rescale(stored, out=values[channel])
            channel += 1
        if missing is None:
            return values, None
        np.copyto(values, 0, where=missing)
        return values, ~missing

    def _missing(self, raw: Array, window: Window) -> BoolArray | None:
        missing, valid = self._gaps.missing(raw), self.source.read_valid(window)
        if valid is None or valid.all():
            return missing
        return ~valid if missing is None else missing | ~valid

    def _gaps_by_band(self, raw: Array, window: Window) -> BoolArray | None:
        valid = self.source.read_valid(window)
        if self._gaps.missing(raw) is None and valid is None:
            return None
        gaps = self._gaps.missing_by_band(raw)
        return gaps if valid is None else gaps | ~valid

    def _find_runs(self, patches: list[Array]) -> list[range]:
        differs = np.zeros(len(self._bands) - 1, bool)
        for raw in patches if len(differs) else ():
            if (missing := self._gaps.missing(raw)) is not None:
                gaps = self._gaps.missing_by_band(raw[:, missing])
                differs |= (gaps[1:] != gaps[:-1]).any(1)
        edges = [0, *(np.flatnonzero(differs) + 1).tolist(), len(self._bands)]
        return [range(start, stop) for start, stop in pairwise(edges)]

    def _pixels(self, window: Window) -> tuple[Array, Array]:
        """Return a window's stored values, and its valid pixels as (band, pixel)."""
        raw = self.source.read(window)
        missing = self._missing(raw, window)
        return raw, raw.reshape(len(raw), -1) if missing is None else raw[:, ~missing]

    def _sample(self, window: Window) -> tuple[list[Array], Array]:
        """Return sample patches of stored values and their valid pixels, and learn the file's fills from them."""
        found = [self._pixels(part) for part in sampling.patches(window)]
        rest = sampling.search(window)
        while sum(np.count_nonzero(pixels.any(0)) for _, pixels in found) < 1000 and len(found) > 1:
            if (part := next(rest, None)) is None:
                break
            raw, pixels = self._pixels(part)
            if pixels.any():
                found.append((raw, pixels))
        sample = np.hstack([pixels for _, pixels in found])
        if sample.size:
            self._gaps.learn(sample, [identity.role for identity in self.identities])
            missing = self._gaps.missing(sample[:, None])
            sample = sample if missing is None else sample[:, ~missing[0]]
        if not sample.size:
            raise EmptyGuideError(
                f"{self.source.label} has no valid pixels in the area needed: each is nodata, fill or flagged as cloud "
                "in at least one band. Leave this guide out, or drop its empty bands."
            )
        return [raw for raw, _ in found], sample

    def _find_classes(self, patches: list[Array], sample: Array) -> None:
        for index, (band, identity) in enumerate(zip(self.source.bands, self.identities, strict=True)):
            if identity.role is not None:
                continue
            if rules_of(identity.title, self.source.filename):
                raise SharpnetError(
                    f"{self.source.label}: {identity.title} is a layer of quality flags, and no guide has its time "
                    "and extent. Give it as --mask, or leave it out."
                )
            if is_quality(identity.title) or (band.unit or "").lower() == "bit field":
                warn(
                    f"{self.source.label}: {identity.title} looks like a layer of quality flags, which say nothing "
                    "about the surface. Leave it out, or turn it into a 0/1 raster for --mask."
                )
            elif band.paletted or (
                not band.scaled and looks_categorical(sample[index], [patch[index] for patch in patches])
            ):
                self.identities[index] = identity._replace(role=CLASSES)

    def _count(self, codes: Array, index: int) -> Classes:
        if (codes != np.round(codes)).any():
            raise SharpnetError(
                f"{self.source.label}: {self.identities[index].title} is taken for classes, but holds fractions. "
                "Export it with nearest-neighbour resampling, or correct its name, --roles or --categorical."
            )
        return Classes.count(codes)
