"""Sharpening a completed day: its estimated pixels get a flag, and their variance joins the method's."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from sharpnet.batch.daily.completed_days import variance_file
from sharpnet.batch.daily.completion import Image
from sharpnet.batch.daily.reading import extended
from sharpnet.batch.jobs import DailyRecord
from sharpnet.grid import Grid, Window
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.inputs.open import Inputs
from sharpnet.io.products.sources import as_patch
from sharpnet.io.raster.resample import Aligner
from sharpnet.io.raster.selection import Selection
from sharpnet.methods.output_layers import OutputFlag
from sharpnet.pipeline.request import Request
from sharpnet.pipeline.run import Run
from sharpnet.pipeline.tiling import Piece

LAYERS = ("standard_error", "flags")
"""The layers that every daily result has."""


def for_completed_day(request: Request, day: DailyRecord) -> Request:
    """Return a request that reads a completed image, which is decoded already."""
    changed = copy.copy(request)
    changed.reading = replace(request.reading, native=day.pixel_size, scale=None, offset=None, nodata=None, layer=None)
    return changed


def naming_sources(run: Run, day: DailyRecord, layer: str | None) -> Run:
    """Return a run whose result records the images that it rests on, in place of the temporary file."""
    coarse = day.sources[0] if len(day.sources) == 1 else Selection(day.paths, layer=layer)
    inputs = replace(run.inputs, notes=[*day.notes, *run.inputs.notes])
    return replace(run, inputs=inputs, given=run.given | {"coarse": coarse})


class Estimates:
    """Marks the pieces of one day's result, and counts their observed pixels.

    Args:
        path: The completed coarse image.
        inputs: The job's inputs.
    """

    def __init__(self, path: str, inputs: Inputs) -> None:
        variance = read_raster(variance_file(path))
        self._variance, self._coarse, self._inputs = variance.data, variance.grid, inputs
        self._shown = self._estimated = 0

    @property
    def observed(self) -> float:
        """The share of the first band's values so far that the coarse sensor saw."""
        return 1 - self._estimated / max(self._shown, 1)

    def __call__(self, piece: Piece) -> Piece:
        """Return a piece of one sample with the `LAYERS`, whether or not the method gave them."""
        layers, window = dict(zip(piece.order, piece.pixels[0], strict=True)), piece.window
        coarse = self._inputs.coarse
        for band, variance in enumerate(self._variance):
            blank = 0 * layers[band, "value"]  # NaN where there is no value.
            if (band, "standard_error") in layers:
                total = layers[band, "standard_error"] ** 2
            else:
                total = self._on_fine(_detail_variance(coarse.values[band]), coarse.grid, window)
            estimated = self._on_fine(np.sign(variance), self._coarse, window, nearest=True) > 0
            layers[band, "standard_error"] = np.sqrt(total + self._on_fine(variance, self._coarse, window)) + blank
            estimated &= np.isfinite(blank)
            layers[band, "flags"] = layers.get((band, "flags"), blank) + np.float32(OutputFlag.ESTIMATED) * estimated
            if band == 0:
                inside = self._inputs.outline(window)
                shown = np.isfinite(blank) & (True if inside is None else inside)
                self._shown += int(shown.sum())
                self._estimated += int((shown & estimated).sum())
        order = sorted(layers, key=lambda key: (key[1] != "value", key[1] != "standard_error", key[0]))
        return Piece(window, order, np.stack([layers[key] for key in order])[None])

    def _on_fine(self, image: Image, grid: Grid, window: Window, nearest: bool = False) -> Image:
        """Resample a coarse (y, x) image to a window of the fine grid. Its gaps take the nearest value."""
        low, high = np.nanmin(image), np.nanmax(image)
        if low == high:
            return np.full(window.shape, low)
        padded, grid = extended(image, grid)
        read = partial(as_patch, lambda part: padded[part.slices])
        return Aligner(read, 1, grid, self._inputs.grid, nearest=nearest).read(window)[0][0]


def _detail_variance(values: Image) -> Image:
    """Return half the mean square of the steps between nearby coarse pixels.

    It stands in for the error variance of a method that gives none.
    """
    steps = np.stack([np.diff(values, axis=axis, append=np.nan) for axis in (0, 1)])
    squares, count = np.nansum(steps**2, 0), np.isfinite(steps).sum(0, dtype=np.float32)
    overall = squares.sum() / max(count.sum(), 1)
    local = (ndimage.gaussian_filter(squares, 1.5) + overall) / (ndimage.gaussian_filter(count, 1.5) + 1)
    return (local / 2).astype(np.float32)
