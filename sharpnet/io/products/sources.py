"""Product tiles and mosaics as raster sources of physical values, with NaN for fills and masked pixels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property, partial

import numpy as np

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.acquisition import time_tags
from sharpnet.io.formats.product import Product, QualityRule
from sharpnet.io.products.layer import LayerReader
from sharpnet.io.products.quality import BandMasks
from sharpnet.io.raster.resample import Aligner, Patch, Pixels
from sharpnet.io.raster.source import NATIVE_TAG, Array, Band, BoolArray, RasterSource
from sharpnet.utils.times import Acquisition

WindowReader = Callable[[Window], Pixels]


class ScreenedSource(RasterSource):
    """A raster whose quality ``flags`` remove pixels from all its bands, at the strictness ``rule``."""

    flags: tuple[QualityRule, ...]
    notes: list[str]
    rule: str
    mask_water: bool

    def dry(self, window: Window) -> BoolArray:
        """Return a (y, x) mask that is False at the pixels removed as water."""
        raise NotImplementedError

    def count(self, window: Window, *, quick: bool = False) -> dict[str, int]:
        """Count the pixels with data that are ``kept``, and those that each mask removes.

        With ``quick``, flags that mark the fill say which pixels have data, and no band is read.
        """
        raise NotImplementedError

    def _counted(self, masks: BandMasks, known: Callable[[Window], BoolArray], window: Window) -> dict[str, int]:
        """Return `count` for a window that may cross the seam. ``known`` gives the pixels that have data."""
        counts: Counter[str] = Counter()

        def tally(part: Window) -> Array:
            counts.update(masks.count(part, has_data := known(part)))
            return has_data

        self._turned(tally, window)
        return dict(counts)


class ProductSource(ScreenedSource):
    """The base of product tiles and mosaics. ``product`` is the first tile's, and ``names`` are keys of its layers."""

    product: Product
    names: tuple[str, ...]

    def carried(self, name: str) -> WindowReader | None:
        """Return a reader of each pixel's ``time`` or ``view_zenith``, or None if the product lacks it."""
        raise NotImplementedError


class ProductTile(ProductSource):
    """Layers of one product that share a grid and their flags."""

    def __init__(
        self, product: Product, readings: dict[str, LayerReader], rule: str, water: bool, stack: ExitStack, stored: bool
    ) -> None:
        self._readings, self._stack = list(readings.values()), stack
        first = self._readings[0]
        bands = tuple(_band(name, reading, stored) for name, reading in readings.items())
        tags = dict(product.tags) | time_tags(product.time)
        if first.layer.native:
            tags[NATIVE_TAG] = f"{first.layer.native:g}"
        path = first.source.path if first.source.path in product.files else next(iter(product.files), None)
        super().__init__(product.label, first.grid, bands, np.dtype(np.float32), tags, product.label, path)
        self.product, self.names, self.files, self.rule = product, tuple(readings), product.files, rule
        self._grid, self.flags = first.grid, first.layer.flags
        own = [reading.layer.own_flags for reading in self._readings]
        self._masks = BandMasks(self.flags, own, first.grid, rule, water, stack)
        self.mask_water = water and any(flag.rule == "water" for flag in self.flags)
        self.notes = [note for reading in self._readings for note in (*reading.layer.notes, *reading.notes)]

    def expect_sweep(self, budget: int) -> None:
        sources = [*(reading.source for reading in self._readings), *self._masks.sources]
        for source in sources:
            source.expect_sweep(budget // len(sources))

    def _read(self, window: Window) -> Array:
        values = np.stack([reading.read(window) for reading in self._readings])
        for bands, masks in (values, self._masks.shared), *zip(values, self._masks.own, strict=True):
            if (removed := masks.removed(window)) is not None:
                np.copyto(bands, np.nan, where=removed)
        return values

    def dry(self, window: Window) -> BoolArray:
        return ~self._turned(self._masks.shared.water, window)

    def count(self, window: Window, *, quick: bool = False) -> dict[str, int]:
        if quick and any(flag.rule == "fill" for flag in self.flags):
            return self._counted(self._masks, lambda part: np.ones(part.shape, bool), window)
        return self._counted(self._masks, lambda part: np.isfinite(self._readings[0].read(part)), window)

    def carried(self, name: str) -> WindowReader | None:
        layer, time = getattr(self._readings[0].layer, name), self.product.time
        if layer is None:
            return partial(_constant, time.clock_hours) if name == "time" and time and time.has_hour else None
        reading = LayerReader(layer, self._stack)
        aligner = Aligner(partial(as_patch, reading.read), 1, reading.grid, self._grid)
        return partial(self._turned, lambda window: from_patch(aligner.read(window))[0])


class Mosaic(ProductSource):
    """A mosaic of tiles on the first tile's grid. Where they overlap, the first clear tile gives the value."""

    def __init__(self, tiles: Sequence[ProductTile]) -> None:
        first, self._tiles = tiles[0], list(tiles)
        extents = [_extent(tile, first.grid) for tile in tiles]
        whole = extents[0]
        for extent in extents[1:]:
            whole = whole.union(extent)
        label, grid = f"{first.label} and {len(tiles) - 1} more", first.grid.crop(whole)
        super().__init__(label, grid, first.bands, first.dtype, first.tags, first.filename, first.path)
        self.product, self.names, self.rule = first.product, first.names, first.rule
        self.flags, self.mask_water = first.flags, first.mask_water
        self.files = tuple(dict.fromkeys(file for tile in tiles for file in tile.files))
        self._grid, self._extents = grid, [extent.within(whole) for extent in extents]
        self._aligners = [
            Aligner(partial(as_patch, t.read), len(t.bands), t.grid, grid, nearest=_across_seam(t.grid, grid))
            for t in tiles
        ]
        self.notes = [note for tile in tiles for note in tile.notes]
        self.notes += [
            f"{tile.label} was resampled to the pixels of {first.label}."
            for tile, extent in zip(tiles, extents, strict=True)
            if not first.grid.crop(extent).matches(tile.grid)
        ]

    def expect_sweep(self, budget: int) -> None:
        for tile in self._tiles:
            tile.expect_sweep(budget // len(self._tiles))

    def _read(self, window: Window) -> Array:
        return self._join(self._aligners, len(self.bands), window)

    def _join(self, aligners: Sequence[Aligner], bands: int, window: Window) -> Pixels:
        out = np.full((bands, *window.shape), np.nan, np.float32)
        for aligner, extent in zip(aligners, self._extents, strict=True):
            if not (part := window.clip(extent)).empty:
                target = out[:, *part.within(window).slices]
                np.copyto(target, from_patch(aligner.read(part)), where=np.isnan(target[0]))
        return out

    def dry(self, window: Window) -> BoolArray:
        return np.isnan(self._turned(partial(self._join, self._lakes, 1), window)[0])

    @cached_property
    def _lakes(self) -> list[Aligner]:
        return [Aligner(partial(_wet, tile), 1, tile.grid, self._grid, nearest=True) for tile in self._tiles]

    def count(self, window: Window, *, quick: bool = False) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for tile in self._tiles:
            if not (part := tile.grid.overlap(self.grid.crop(window))).empty:
                counts.update(tile.count(part, quick=quick))
        return dict(counts)

    def carried(self, name: str) -> WindowReader | None:
        aligners = []
        for tile in self._tiles:
            if (read := tile.carried(name)) is None:
                return None
            shift = 24 * _days_after(tile.product.time, self.product.time) if name == "time" else 0
            clear = partial(_where_clear, tile, read, shift)
            aligners.append(Aligner(partial(as_patch, clear), 1, tile.grid, self._grid, nearest=True))
        return partial(self._turned, lambda window: self._join(aligners, 1, window)[0])


def as_patch(read: WindowReader, window: Window) -> Patch:
    """Read a window that has NaN for gaps, and return the values and mask that an `Aligner` takes."""
    values = read(window).reshape(-1, *window.shape)
    valid = np.logical_and.reduce(np.isfinite(values))
    return np.where(valid, values, np.float32(0)), valid


def from_patch(patch: Patch) -> Pixels:
    values, valid = patch
    return values if valid is None else np.where(valid, values, np.float32(np.nan))


def _band(name: str, reading: LayerReader, stored: bool) -> Band:
    layer = reading.layer
    if not stored:
        return Band(
            layer.role or name,
            layer.unit,
            nodata=np.nan,
            decoded=not layer.counts,
            basis=reading.basis,
            hazy=layer.hazy,
        )
    if layer.convert is not None:
        return Band(layer.role or "", nodata=np.nan)
    return Band(layer.role or name, layer.unit, *reading.own, nodata=np.nan)


def _constant(value: float, window: Window) -> Pixels:
    return np.full(window.shape, value, np.float32)


def _where_clear(tile: ProductTile, read: WindowReader, shift: float, window: Window) -> Pixels:
    return np.where(np.isnan(tile.read(window)[0]), np.float32(np.nan), read(window) + np.float32(shift))


def _wet(tile: ProductTile, window: Window) -> Patch:
    return np.zeros((1, *window.shape), np.float32), ~tile.dry(window)


def _days_after(time: Acquisition | None, start: Acquisition | None) -> int:
    return (time.day - start.day).days if time and start else 0


def _across_seam(tile: Grid, mosaic: Grid) -> bool:
    """Tell whether a tile has the mosaic's rows but lies across the map's seam, so each row only has to shift."""
    return tile.crs == mosaic.crs and tile.pixel_map(mosaic) is None


def _extent(tile: RasterSource, grid: Grid) -> Window:
    """Return the window of ``grid`` that holds a tile. It may reach outside the grid."""
    rows, cols = np.meshgrid(np.linspace(0, tile.grid.height, 17), np.linspace(0, tile.grid.width, 17))
    found = np.array(grid.locate(*tile.grid.to_map(rows, cols), tile.grid.crs))
    if not np.isfinite(found).all() or np.abs(found).max() > 1e7:
        raise SharpnetError(f"{tile.label} lies too far from the other tiles to form a mosaic. Sharpen it on its own.")
    return Window.around(*found)
