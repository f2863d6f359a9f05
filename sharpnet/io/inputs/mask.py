"""The user's mask: its nonzero pixels are kept."""

from collections.abc import Sequence

import numpy as np

from sharpnet.errors import SharpnetError, warn
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.fills import declared_missing
from sharpnet.io.decode.roles import is_quality
from sharpnet.io.inputs.target_grid import needed_window
from sharpnet.io.raster.resample import Aligner, Patch
from sharpnet.io.raster.source import BoolArray, RasterSource


class Mask:
    """A mask on ``grid``, by nearest neighbour. Pixels beyond its extent are not kept."""

    def __init__(self, source: RasterSource, grid: Grid) -> None:
        if len(source.bands) > 1:
            raise SharpnetError(f"{source.label} has {len(source.bands)} bands, but --mask takes a raster with one.")
        source.check_size(needed_window(source, grid, "the area to sharpen"))
        self.label, self._source = source.label, source
        if is_quality(source.bands[0].name or source.stem):
            warn(
                f"{source.label} looks like a layer of quality flags, but --mask keeps every nonzero pixel. "
                "Give a raster that is 1 at good pixels and 0 elsewhere."
            )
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
