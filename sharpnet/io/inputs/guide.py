"""One guide file: what its stored numbers mean, and reading them on its own grid."""

from collections.abc import Sequence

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
    """One guide file, whose fills, codings and classes are chosen from a sample of the needed ``window``."""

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
        self.channels = len(source.bands) + sum(len(classes.labels) - 1 for classes in self.classes.values())

    def read(self, window: Window) -> Patch:
        raw = self.source.read(window)
        missing = self._missing(raw, window)
        values = np.empty((self.channels, *window.shape), np.float32)
        channel = 0
        for index, (stored, coding) in enumerate(zip(raw, self.codings, strict=True)):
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
