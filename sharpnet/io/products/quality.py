"""A product's quality flags as named masks on a layer's grid."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.formats.product import Opener, QualityRule
from sharpnet.io.raster.resample import Aligner, Patch
from sharpnet.io.raster.source import RasterSource

Labels = NDArray[np.uint8]

_KEPT = 255
_APPLIED = {"none": {"fill"}, "relaxed": {"fill", "relaxed"}, "strict": {"fill", "relaxed", "strict"}}


class QualityMasks:
    """The quality rules that apply at the strictness ``rule``. Pixels beyond a quality layer's extent are kept."""

    def __init__(self, flags: Sequence[QualityRule], grid: Grid, rule: str, water: bool, stack: ExitStack) -> None:
        self.flags = [flag for flag in flags if flag.rule in _APPLIED[rule] or (water and flag.rule == "water")]
        self.flags.sort(key=lambda flag: flag.rule != "fill")
        groups: dict[Opener, dict[int, QualityRule]] = {}
        for number, flag in enumerate(self.flags):
            groups.setdefault(flag.open, {})[number] = flag
        self._layers = [_QualityLayer(opener(stack), group, grid) for opener, group in groups.items()]

    @property
    def sources(self) -> list[RasterSource]:
        return [layer.source for layer in self._layers]

    def removed(self, window: Window) -> NDArray[np.bool_] | None:
        return self._labels(window) != _KEPT if self._layers else None

    def water(self, window: Window) -> NDArray[np.bool_]:
        numbers = [number for number, flag in enumerate(self.flags) if flag.rule == "water"]
        return np.isin(self._labels(window), numbers) if numbers else np.zeros(window.shape, bool)

    def count(self, window: Window, known: NDArray[np.bool_]) -> dict[str, int]:
        """Count the ``known`` pixels that are ``kept``, and those that each mask other than the fill removes."""
        if not self._layers:
            return {"kept": int(known.sum())}
        tally = np.bincount(self._labels(window)[known], minlength=_KEPT + 1).tolist()
        counts = {"kept": tally[_KEPT]}
        for flag, count in zip(self.flags, tally, strict=False):
            if flag.rule != "fill":
                counts[flag.name] = counts.get(flag.name, 0) + count
        return counts

    def _labels(self, window: Window) -> Labels:
        """Return for each pixel the index of the first quality rule that removes it."""
        return np.minimum.reduce([layer.read(window) for layer in self._layers])


class BandMasks:
    """The masks that several bands have in common (``shared``), and each band's ``own``."""

    def __init__(
        self,
        shared: Sequence[QualityRule],
        own: Sequence[Sequence[QualityRule]],
        grid: Grid,
        rule: str,
        water: bool,
        stack: ExitStack,
    ) -> None:
        once: dict[Opener, Opener] = {flag.open: cache(flag.open) for flag in chain(shared, *own)}
        self.shared, *self.own = (
            QualityMasks([replace(flag, open=once[flag.open]) for flag in flags], grid, rule, water, stack)
            for flags in (shared, *own)
        )

    @property
    def sources(self) -> list[RasterSource]:
        return list(dict.fromkeys(source for masks in (self.shared, *self.own) for source in masks.sources))

    def count(self, window: Window, known: NDArray[np.bool_]) -> dict[str, int]:
        """Count as `QualityMasks.count` does, for the first band."""
        counts = self.shared.count(window, known)
        if self.own[0].flags:
            removed = self.shared.removed(window)
            rest = self.own[0].count(window, known if removed is None else known & ~removed)
            counts = {**Counter(counts) + Counter(rest), "kept": rest["kept"]}
        return counts


class _QualityLayer:
    def __init__(self, source: RasterSource, flags: Mapping[int, QualityRule], grid: Grid) -> None:
        self.source, self._flags = source, flags
        if source.grid.overlap(grid).empty:
            raise SharpnetError(
                f"{source.label} does not overlap the layer whose quality it gives. Replace it with the product's own "
                "file, or give --quality none."
            )
        matrix = grid.pixel_map(source.grid)
        if source.grid.matches(grid):
            self.read = self._own
        elif matrix is not None and abs(matrix.b) * grid.height + abs(matrix.d) * grid.width < 1e-3:
            self.read = partial(self._by_axes, ((matrix.e, matrix.f), (matrix.a, matrix.c)))
        else:
            self.read = partial(self._warped, Aligner(self._patch, 1, source.grid, grid, nearest=True))

    def _own(self, window: Window) -> Labels:
        codes = self.source.read(window)[0]
        if codes.dtype.kind == "f":
            codes = np.where(np.abs(codes) < 2**32, codes, 0)
            if (codes != np.round(codes)).any():
                raise SharpnetError(
                    f"{self.source.label} holds fractions, so its quality flags are lost. Export it with "
                    "nearest-neighbour resampling, or give --quality none."
                )
            codes = codes.astype(np.int64)
        labels = np.full(codes.shape, _KEPT, np.uint8)
        for number, flag in reversed(list(self._flags.items())):
            labels[flag.test(codes)] = number
        return labels

    def _by_axes(self, axes: Sequence[tuple[float, float]], window: Window) -> Labels:
        rows, cols = (
            np.floor(origin + step * (np.arange(part.start, part.stop) + 0.5) + 1e-6).astype(np.intp)
            for (step, origin), part in zip(axes, window.slices, strict=True)
        )
        whole = Window(int(rows.min()), int(cols.min()), int(rows.max()) + 1, int(cols.max()) + 1)
        labels, inside = np.full(whole.shape, _KEPT, np.uint8), whole.clip(self.source.grid.window)
        if not inside.empty:
            labels[inside.within(whole).slices] = self._own(inside)
        return labels.take(rows - whole.top, 0).take(cols - whole.left, 1)

    def _patch(self, window: Window) -> Patch:
        return self._own(window)[None].astype(np.float32), None

    def _warped(self, aligner: Aligner, window: Window) -> Labels:
        labels, inside = aligner.read(window)
        return np.where(True if inside is None else inside, labels[0], _KEPT).astype(np.uint8)


def shares(counts: Mapping[str, int]) -> dict[str, float]:
    """Return each mask's share of the pixels that have data, given the result of `QualityMasks.count`."""
    total = max(sum(counts.values()), 1)
    return {name: count / total for name, count in counts.items() if name != "kept"}


def spell(counts: Mapping[str, int]) -> str:
    """Describe the masked shares in words, such as "12.5% as cloud, 3.0% as shadow"."""
    found = shares(counts).items()
    return ", ".join(f"{'under 0.1%' if part < 1e-3 else f'{part:.1%}'} as {name}" for name, part in found if part)
