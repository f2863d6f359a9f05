"""Layers that pass from the coarse image into the result: each pixel's time and view zenith."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.acquisition import stated_time
from sharpnet.io.inputs.coarse import read_declared
from sharpnet.io.products.sources import ProductSource, WindowReader, as_patch, from_patch
from sharpnet.io.raster.resample import Aligner, Pixels
from sharpnet.io.raster.source import RasterSource

CARRIED = ("time", "view_zenith")


class PassThroughLayer(NamedTuple):
    """A layer that is copied from the coarse image into the result. ``read`` gives a (y, x) window."""

    name: str
    unit: str
    read: Callable[[Window], Pixels]


def carry(name: str, source: RasterSource, grid: Grid) -> PassThroughLayer:
    """Return the coarse image's time or view zenith on ``grid``, by nearest neighbour."""
    time = stated_time(source)
    unit = f"hours since {time.day if time else ''} 00:00:00 UTC" if name == "time" else "degree"
    plane = source.carried(name) if isinstance(source, ProductSource) else _band(source, name, unit)
    if plane is not None and (time or name != "time"):
        aligner = Aligner(
            partial(as_patch, partial(_grown, plane, source.grid.window)), 1, source.grid, grid, nearest=True
        )
        return PassThroughLayer(name, unit, lambda window: from_patch(aligner.read(window))[0])
    if name == "time" and time and time.has_hour:
        return PassThroughLayer(name, unit, lambda window: np.full(window.shape, time.clock_hours, np.float32))
    raise SharpnetError(
        f"{source.label} does not give {'the time of day' if name == 'time' else 'its view zenith'}. "
        f"Leave {name} out of --layers, or give the whole product, with that layer."
    )


def _band(source: RasterSource, name: str, unit: str) -> WindowReader | None:
    """Return a reader of the time or angle band in a file that `convert` wrote, or None if it has none."""
    index = next((at for at, band in enumerate(source.bands) if (band.name, band.unit) == (name, unit)), None)
    return None if index is None else lambda window: read_declared(source, window)[index].astype(np.float32)


def _grown(plane: WindowReader, extent: Window, window: Window) -> Pixels:
    """Read a window with gaps filled from their neighbours, for the fine pixels that straddle a gap's edge."""
    wide = window.pad(1).clip(extent)
    values = plane(wide)
    for _ in "yx":
        padded = np.pad(values, ((1, 1), (0, 0)), "edge")
        values = np.where(np.isnan(values), np.fmax(padded[:-2], padded[2:]), values).T
    return values[window.within(wide).slices]
