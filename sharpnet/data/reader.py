"""A source's truth and guides, read by window at the fine sensor's native pixel size."""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property, partial

import numpy as np
import torch
from affine import Affine
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.data.patches.orientation import ASPECT
from sharpnet.data.simulated import simulated_rasters
from sharpnet.data.source import Source
from sharpnet.errors import SharpnetError
from sharpnet.footprint import Footprint, Law
from sharpnet.footprint.optics import law_of
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.roles import identify
from sharpnet.io.decode.windowed import ImageDecoder
from sharpnet.io.inputs.guide_stack import Guides
from sharpnet.io.products.open import open_source
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.memory import RasterLike
from sharpnet.scene.load import aggregate

_TILE = 1024  # Stored pixels along the side of one read.


class Reader:
    """An open source, read by window of ``grid``, which is the truth's grid. Windows may reach outside it.

    A truth pixel is the mean of a whole number of stored ones, all of them valid: the number nearest to the native
    size, so that Landsat 8's 100 m gives 90 m.
    """

    def __init__(self, source: Source, coding: ImageDecoder | None = None) -> None:
        items: Sequence[RasterLike]
        if source.simulation is not None:
            items = simulated_rasters(source.simulation)
        elif source.fine is not None:
            items = [source.fine, *source.guides]
        else:
            raise SharpnetError(f"{source.name} has no fine image. Take sources from find_sources.")
        with ExitStack() as stack, capped_gdal_cache():
            self._fine = open_source(items[0], source.name, stack, temperature=True)
            self._guide_items = items[1:]
            self.coding = coding or ImageDecoder.learn(self._fine, source.units)
            stored = self._fine.grid
            self._step = step = max(round((source.native or 0) / stored.pixel_size), 1)
            transform = stored.transform * Affine.scale(step)
            self.grid = Grid(stored.height // step, stored.width // step, transform, stored.crs)
            if self.grid.window.empty:
                raise SharpnetError(f"{source.name} is smaller than one native pixel of {source.native:g} m. Check it.")
            self._stack = stack.pop_all()

    @cached_property
    def _guides(self) -> list[Guides]:
        opened = [open_source(item, "a guide", self._stack) for item in self._guide_items]
        stacks = []
        for file, bands in zip(opened, identify(opened, None), strict=True):
            stacks.append(Guides([file], self._fine.grid, [band.role for band in bands]))
            file.expect_sweep(0)  # Windows come in any order, so kept blocks would only take up memory.
        return stacks

    @property
    def names(self) -> list[tuple[str, ...]]:
        """The channels of each guide file."""
        return [channel_names(guides.names) for guides in self._guides]

    def truth(self, window: Window) -> Tensor:
        """Return the truth as (band, y, x), with NaN for missing pixels."""
        return self._native(
            partial(self.coding.read, self._fine), len(self.coding.bands), window, law_of(self.coding.quantity)
        )

    def guides(self, window: Window) -> list[Tensor]:
        """Return a (channel, y, x) image for each guide file, with NaN for missing pixels."""
        return [self._guide(guides, window) for guides in self._guides]

    def _guide(self, guides: Guides, window: Window) -> Tensor:
        layers = self._native(partial(_read, guides), len(guides.names), window, "linear")
        names = [name.lower() for name in guides.names]
        if self._step > 1 and ASPECT in names:  # The mean of 359 and 1 degrees is 0, not 180.
            at = names.index(ASPECT)
            east, north = self._native(lambda part: _bearing(_read(guides, part)[at]), 2, window, "linear")
            layers[at] = (east.atan2(north).rad2deg() % 360).masked_fill(east.hypot(north) == 0, -1)
        return layers

    def _native(self, read: Callable[[Window], NDArray[np.float32]], count: int, window: Window, law: Law) -> Tensor:
        out, step = torch.full((count, *window.shape), torch.nan, dtype=torch.float32, device="cpu"), self._step
        with capped_gdal_cache():
            for tile in window.clip(self.grid.window).tiles(max(_TILE // step, 1)):
                part = torch.from_numpy(read(Window(*(edge * step for edge in tile))))
                if step > 1:  # As a batch of single bands, all go through the footprint at once.
                    part = aggregate(part[:, None], Footprint.nested(tile.shape, step, law), 1.0)[:, 0]
                out[:, *tile.within(window).slices] = part
        return out

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def channel_names(names: Sequence[str]) -> tuple[str, ...]:
    """Rename class channels such as ``landcover=3``, which hold shares once they are averaged."""
    return tuple(
        re.sub(r"(.*)=", lambda match: f"shareof{re.sub('[^a-z0-9]', '', match[1].lower())}_", n) for n in names
    )


def _bearing(aspect: NDArray[np.float32]) -> NDArray[np.float32]:
    return np.stack([np.sin(np.radians(aspect)), np.cos(np.radians(aspect))]) * ~(aspect < 0)


def _read(guides: Guides, window: Window) -> NDArray[np.float32]:
    values, valid = guides.read(window)
    return values if valid is None else np.where(valid, values, np.float32(np.nan))
