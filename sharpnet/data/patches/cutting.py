"""Cutting one source into tensors whose coarse and fine pixels nest."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.data.degradation import Degradation, PatchShape
from sharpnet.data.pairs import read_observed
from sharpnet.data.reader import Reader
from sharpnet.data.source import Source
from sharpnet.features.indices import INDICES
from sharpnet.footprint import Footprint
from sharpnet.grid import Window
from sharpnet.io.decode.windowed import Coding
from sharpnet.io.raster.resample import Aligner, Patch
from sharpnet.ops.windows import crop

_STRIP_PIXELS = 1 << 20


class Cutter:
    """An open source, read by window of ``grid``.

    For a real pair, ``grid`` is the coarse grid divided by ``ratio``, the nearest whole one. The truth and the guides
    are brought onto it, and the coarse image is never resampled.
    """

    def __init__(self, source: Source, coding: Coding | None = None) -> None:
        self.reader = reader = Reader(source, coding)
        self.grid = reader.grid
        self.ratio: int | None = None
        if source.coarse is not None:
            try:
                image = read_observed(source, reader.grid, reader.coding.quantity)
            except BaseException:
                reader.close()
                raise
            self.ratio = max(round(Footprint.between(image.grid, reader.grid).ratio), 2)
            self.grid, self._observed = image.grid.refine(self.ratio), torch.from_numpy(image.values)

    @cached_property
    def names(self) -> list[str]:
        """The source's own guide channels."""
        return [name.lower() for names in self.reader.names for name in names]

    def offers(self, name: str) -> bool:
        """Whether it has a channel, or the bands to compute it."""
        return name in self.names or (name in INDICES and all(map(self.offers, INDICES[name][0])))

    def fine(self, window: Window, names: Sequence[str]) -> tuple[Tensor, Tensor]:
        """The truth and these guides as (channel, y, x). Gaps are NaN, and channels that it does not offer are 0."""
        bands = len(self.reader.coding.bands)
        layers = self._layers(window, guided=bool(names))
        own = dict(zip(reversed(self.names), layers[bands:].flip(0), strict=True)) if names else {}

        def channel(name: str) -> Tensor:
            if name in own:
                return own[name]
            if not self.offers(name):
                return torch.zeros_like(layers[0])
            inputs, formula = INDICES[name]
            return formula(*map(channel, inputs))

        return layers[:bands], torch.stack([channel(name) for name in names]) if names else layers[:0]

    def coarse(
        self, window: Window, truth: Tensor, shape: PatchShape, degradation: Degradation, rng: np.random.Generator
    ) -> Tensor:
        """(band, y, x) over a window and its truth. A blur or a shift sees the ground around it."""
        if self.ratio is not None:
            return self._observed[:, *Window(*(edge // self.ratio for edge in window)).slices].clone()
        margin, fine_margin = shape.margin(degradation.margin(shape.factor))
        truth, cells = self.reader.truth(window.pad(fine_margin)) if margin else truth, shape.coarse + 2 * margin
        coarse = degradation.apply(truth[None], (cells, cells), shape.factor, self.reader.coding.quantity, rng)[0]
        return crop(coarse, Window(0, 0, cells, cells).pad(-margin))

    def clear(self, names: Sequence[str]) -> NDArray[np.bool_]:
        """The pixels of the whole grid at which the truth, these guides and an observed coarse image all exist."""
        clear = np.empty(self.grid.shape, bool)
        for strip in self.grid.window.tiles(max(_STRIP_PIXELS // self.grid.width, 1), self.grid.width):
            clear[strip.slices] = torch.cat(self.fine(strip, names)).isfinite().all(0).numpy()
        if self.ratio is not None:
            clear &= self._observed.isfinite().all(0).numpy().repeat(self.ratio, 0).repeat(self.ratio, 1)
        return clear

    def _layers(self, window: Window, guided: bool) -> Tensor:
        """The truth's bands, then the source's own guides."""

        def native(part: Window) -> Tensor:
            return torch.cat([self.reader.truth(part), *(self.reader.guides(part) if guided else ())])

        def patch(part: Window) -> Patch:
            layers = native(part)
            valid = layers.isfinite().all(0)
            return layers.masked_fill(~valid, 0).numpy(), valid.numpy()

        if self.ratio is None:
            return native(window)
        count = len(self.reader.coding.bands) + (len(self.names) if guided else 0)
        values, valid = Aligner(patch, count, self.reader.grid, self.grid).read(window)
        return torch.from_numpy(values if valid is None else np.where(valid, values, np.float32(np.nan)))

    def close(self) -> None:
        self.reader.close()
