"""Reading the truth, the named guides and the coarse image of one source's patches."""

from collections.abc import Sequence
from contextlib import closing, suppress
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.data.degradation import Degradation, PatchShape
from sharpnet.data.pairs import read_observed
from sharpnet.data.patches.patch_references import PatchReferences
from sharpnet.data.reader import Reader
from sharpnet.data.source import Source
from sharpnet.features import reference_channels
from sharpnet.features.indices import INDICES
from sharpnet.footprint import Footprint
from sharpnet.grid import Window
from sharpnet.io.decode.roles import ROLES
from sharpnet.io.decode.windowed import EmptyImageError, ImageDecoder
from sharpnet.io.raster.resample import Aligner, Patch
from sharpnet.ops.windows import crop

_STRIP_PIXELS = 1 << 20


class PatchReader:
    """An open source, read by window of ``grid``.

    With ``nested``, a real pair's ``grid`` is its coarse grid divided by ``ratio``, the nearest whole one. The truth
    and the guides are brought onto it, and the coarse image is never resampled.
    """

    def __init__(self, source: Source, coding: ImageDecoder | None = None, nested: bool = True) -> None:
        self.reader = reader = Reader(source, coding)
        self.source, self.coding, self.grid = source, reader.coding, reader.grid
        self.ratio: int | None = None
        if nested and source.coarse is not None:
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

    @cached_property
    def _references(self) -> PatchReferences:
        return PatchReferences(self.source, self.grid, self.coding.quantity)

    def offers(self, name: str) -> bool:
        """Tell whether the source has a guide channel, or the bands or references to compute it."""
        if name in reference_channels.NAMES:
            return bool(self.source.references)
        return name in self.names or (name in INDICES and all(map(self.offers, INDICES[name][0])))

    def fine(self, window: Window, names: Sequence[str]) -> tuple[Tensor, Tensor]:
        """Return the truth and the named guides as (channel, y, x). Gaps are NaN, and absent channels are 0."""
        bands = len(self.coding.bands)
        of_references = [name for name in names if name in reference_channels.NAMES]
        layers = self._layers(window, guided := len(of_references) < len(names))
        own = dict(zip(reversed(self.names), layers[bands:].flip(0), strict=True)) if guided else {}
        if of_references and self.source.references:
            own |= dict(zip(of_references, self._references.read(window, of_references), strict=True))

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
        """Return a window's (band, y, x) coarse image. A blur or a shift also sees the ground around the window."""
        if self.ratio is not None:
            return self._observed[:, *Window(*(edge // self.ratio for edge in window)).slices].clone()
        margin, fine_margin = shape.margin(degradation.margin(shape.factor))
        truth, cells = self.reader.truth(window.pad(fine_margin)) if margin else truth, shape.coarse + 2 * margin
        coarse = degradation.apply(truth[None], (cells, cells), shape.factor, self.coding.quantity, rng)[0]
        return crop(coarse, Window(0, 0, cells, cells).pad(-margin))

    def clear(self, window: Window, names: Sequence[str]) -> NDArray[np.bool_]:
        """Return a (y, x) mask of where the truth, the named guides and a nested pair's coarse image all exist."""
        clear, width = np.empty(window.shape, bool), window.shape[1]
        for strip in window.tiles(max(_STRIP_PIXELS // width, 1), width):
            clear[strip.within(window).slices] = np.isfinite(torch.cat(self.fine(strip, names)).numpy()).all(0)
        if self.ratio is not None:
            clear &= self._observed.isfinite().all(0).numpy().repeat(self.ratio, 0).repeat(self.ratio, 1)[window.slices]
        return clear

    def _layers(self, window: Window, guided: bool) -> Tensor:
        """Return the truth's bands, followed by the source's own guides if ``guided``."""

        def native(part: Window) -> Tensor:
            return torch.cat([self.reader.truth(part), *(self.reader.guides(part) if guided else ())])

        def patch(part: Window) -> Patch:
            layers = native(part)
            valid = layers.isfinite().all(0)
            return layers.masked_fill(~valid, 0).numpy(), valid.numpy()

        if self.ratio is None:
            return native(window)
        count = len(self.coding.bands) + (len(self.names) if guided else 0)
        values, valid = Aligner(patch, count, self.reader.grid, self.grid).read(window)
        return torch.from_numpy(values if valid is None else np.where(valid, values, np.float32(np.nan)))

    def close(self) -> None:
        self.reader.close()


def guide_names(sources: Sequence[Source], chosen: Sequence[str] | None = None) -> tuple[str, ...]:
    """Return the ``chosen`` guide channels (a list, or separated by commas), or else all that any source has.

    Known roles then come in their usual order, and the others follow by name.
    """
    if chosen is not None:
        names = chosen.split(",") if isinstance(chosen, str) else chosen
        return tuple(dict.fromkeys(name.strip().lower() for name in names if name.strip()))
    return _in_usual_order(set().union(*_channels_of_each(sources)))


def shared_guide_names(sources: Sequence[Source]) -> tuple[str, ...]:
    """Return the guide channels that all the sources with guides have, in the order of `guide_names`."""
    return _in_usual_order(set.intersection(*_channels_of_each(sources) or [set()]))


def _channels_of_each(sources: Sequence[Source]) -> list[set[str]]:
    found = []
    for source in sources:
        if source.has_guides:
            with suppress(EmptyImageError), closing(PatchReader(source, nested=False)) as reader:
                found.append(set(reader.names))
    return found


def _in_usual_order(found: set[str]) -> tuple[str, ...]:
    return (*(role for role in ROLES if role in found), *sorted(found.difference(ROLES)))
