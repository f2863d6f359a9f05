"""The user's mask: its nonzero pixels are kept, or those that a product's quality layer does not flag."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.fills import declared_missing
from sharpnet.io.decode.roles import is_quality
from sharpnet.io.decode.units import words
from sharpnet.io.formats.bands import WindowSource
from sharpnet.io.inputs.target_grid import needed_window
from sharpnet.io.products.open import open_source
from sharpnet.io.products.quality import QualityMasks
from sharpnet.io.products.stacks import ScreenedStack, quality_flags
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.resample import Aligner, Patch
from sharpnet.io.raster.sampling import patches
from sharpnet.io.raster.source import BoolArray, RasterSource

_UNWANTED = {"cloud", "clouds", "cloudy", "cloudmask", "cld", "cldprb", "cirrus"}
_NEGATIONS = {"clear", "free", "no", "non", "not", "without", "inverted", "keep", "valid", "good"}


def open_mask(item: RasterLike, quality: str | None, water: bool, stack: ExitStack) -> RasterSource:
    """Open a raster that is nonzero at the pixels to keep. A known quality layer is decoded into one."""
    source = open_source(item, "the mask", stack)
    source = source.whole if isinstance(source, ScreenedStack) else source
    flags = [flag for layer in quality_flags(source).by_layer.values() for flag in layer]
    if not flags and not is_quality(source.bands[0].name or source.stem):
        _check_not_inverted(source)
        return source
    codes = np.unique(np.concatenate([source.read(part)[0].ravel() for part in patches(source.grid.window)]))
    binary = np.isin(codes[~declared_missing(codes, source.bands[0].nodata)], (0, 1)).all()
    if not flags and not binary:
        raise SharpnetError(
            f"{source.label} is a quality layer of no known product, so nothing says which of its codes are good. "
            "Restore the provider's name for it, or give as --mask a raster that is 1 at good pixels and 0 elsewhere."
        )
    # Where 0 or 1 is the layer's fill, a file of only those is a finished mask that has kept the layer's name.
    if not flags or (binary and any(flag.rule == "fill" and flag.test(np.arange(2)).any() for flag in flags)):
        return source
    masks = QualityMasks(flags, source.grid, quality or "relaxed", water, stack)

    def keep(window: Window) -> BoolArray:
        removed = masks.removed(window)
        return np.ones(window.shape, bool) if removed is None else ~removed

    decoded = WindowSource(keep, source.grid, bool, source.label)
    decoded.path, decoded.files, decoded.quality_bands = source.path, source.files, (0,)
    return decoded


def _check_not_inverted(source: RasterSource) -> None:
    """Refuse a mask that is named for what should go, and marks the smaller part of its ground."""
    named = set(words(f"{source.bands[0].name} {source.stem}"))
    if named.isdisjoint(_UNWANTED) or not named.isdisjoint(_NEGATIONS):
        return
    codes = np.concatenate([source.read(part)[0].ravel() for part in patches(source.grid.window)])
    if np.mean((codes != 0) & ~declared_missing(codes, source.bands[0].nodata)) < 0.5:
        raise SharpnetError(
            f"{source.label} seems to mark clouds, but --mask keeps the pixels that are nonzero. Invert it or, if it "
            "does mark the pixels to keep, put 'clear' in its name."
        )


class Mask:
    """A mask on ``grid``, by nearest neighbour. Pixels beyond its extent are not kept."""

    def __init__(self, source: RasterSource, grid: Grid) -> None:
        if len(source.bands) > 1:
            raise SharpnetError(f"{source.label} has {len(source.bands)} bands, but --mask takes a raster with one.")
        source.check_size(needed_window(source, grid, "the area to sharpen"))
        self.label, self._source = source.label, source
        source.expect_sweep(32 << 20)
        self._aligner = Aligner(self._read_source, 0, source.grid, grid, nearest=True)
        if not any(self.read(tile).any() for tile in grid.overlap(source.grid).tiles(512)):
            raise keeps_nothing(source.label)

    def read(self, window: Window) -> BoolArray:
        """True at the (y, x) pixels to keep. It is safe to call this from several threads."""
        keep = None if window.empty else self._aligner.read(window)[1]
        return np.ones(window.shape, bool) if keep is None else keep

    def _read_source(self, window: Window) -> Patch:
        raw, valid = self._source.read(window)[0], self._source.read_valid(window)
        keep = (raw != 0) & ~declared_missing(raw, self._source.bands[0].nodata)
        return np.empty((0, *window.shape), np.float32), keep if valid is None else keep & valid


class Overlay:
    """Several masks as one, which keeps only the pixels that all of them keep."""

    def __init__(self, masks: Sequence[Mask]) -> None:
        self._masks, self.label = masks, masks[0].label

    def read(self, window: Window) -> BoolArray:
        return np.logical_and.reduce([mask.read(window) for mask in self._masks])


def keeps_nothing(label: str) -> SharpnetError:
    return SharpnetError(
        f"{label} keeps no valid pixel in the area to sharpen. --mask keeps the pixels that are nonzero and not "
        "nodata, so invert a mask that marks clouds with 1."
    )
