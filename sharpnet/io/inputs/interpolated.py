"""Recovering the pixels from which an image was interpolated.

A candidate grid is accepted if interpolating from it reproduces the image far better than from the same grid shifted
by half a pixel. An image that is merely smooth fits both alike.
"""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from affine import Affine

from sharpnet.grid import Grid, Window, modis_grid
from sharpnet.io.raster.source import Array

Kernel = Callable[[Array], Array]
"""The weight of a pixel, given the distance from its centre in pixels."""

_TAPS = range(-2, 3)
_ROUNDS = 10
_CENTRE = 0.499  # The centre itself may lie between two pixels, and rounding would choose among them.
_TRIAL = 24  # Half the side, in candidate pixels, of the window on which a grid is tried.
_FEWEST = 30  # Pixels on which a trial is judged.
_BETTER = 0.4  # The misfit of a true grid over that of the shifted one, at most.
_LONGEST_PERIOD = 128


def _nearest(distance: Array) -> Array:
    return (distance < 0.5).astype(distance.dtype)


def _linear(distance: Array) -> Array:
    return (1 - distance).clip(0)


def _cubic(distance: Array) -> Array:
    """Keys's kernel, as GDAL and Earth Engine use it."""
    d = distance.clip(max=2)
    return np.where(d < 1, (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)


class Interpolation(NamedTuple):
    """The grid from which an image was interpolated, and the kernel."""

    grid: Grid
    kernel: Kernel

    def undo(self, values: Array, grid: Grid) -> Array:
        """Return the pixels whose interpolation gives the (y, x) image ``values``, which lies on ``grid``."""
        return _Samples.of(values, grid, self.grid).solve(self.kernel)


class _Samples(NamedTuple):
    """An image's value at one point in each pixel of a coarser grid, and that point's offset from the centre."""

    values: Array
    down: Array
    across: Array

    @classmethod
    def of(cls, values: Array, grid: Grid, coarse: Grid, at: float = _CENTRE) -> "_Samples":
        """Take the image's pixel that lies ``at`` a share of the way down and across each coarse pixel."""
        rows, cols = np.ogrid[: coarse.height, : coarse.width]
        wanted = grid.locate(*coarse.to_map(rows + at, cols + at), coarse.crs)
        row, col = (np.nan_to_num(x).clip(0, size - 1).astype(int) for x, size in zip(wanted, grid.shape, strict=True))
        down, across = coarse.locate(*grid.to_map(row + 0.5, col + 0.5), grid.crs)
        down, across = (down - rows - 0.5).astype(np.float32), (across - cols - 0.5).astype(np.float32)
        inside = np.maximum(np.abs(down), np.abs(across)) <= max(at, 0.5)
        return cls(np.where(inside, values[row, col], np.float32(np.nan)), down, across)

    @np.errstate(invalid="ignore", divide="ignore")
    def interpolate(self, pixels: Array, kernel: Kernel) -> Array:
        """Return what interpolating the coarse ``pixels`` gives at the sampled points. Gaps have no weight."""
        height, width = pixels.shape
        padded = np.pad(np.stack([np.nan_to_num(pixels), np.isfinite(pixels)]), ((0, 0), (2, 2), (2, 2)))
        down, across = ([kernel(np.abs(offset - tap)) for tap in _TAPS] for offset in (self.down, self.across))
        sums = np.zeros((2, height, width), np.float32)
        for row, col in product(range(len(_TAPS)), repeat=2):
            sums += down[row] * across[col] * padded[:, row : row + height, col : col + width]
        return sums[0] / sums[1]

    def solve(self, kernel: Kernel) -> Array:
        """Return the coarse pixels whose interpolation gives the samples."""
        pixels = self.values
        for _ in range(_ROUNDS):
            pixels = pixels + np.nan_to_num(self.values - self.interpolate(pixels, kernel))
        return pixels


def find_interpolation(values: Array, grid: Grid) -> Interpolation | None:
    """Return how a (y, x) image was made from larger pixels, if they lay along its own axes or on MODIS's grid."""
    for coarse in _candidates(values, grid):
        coarse = coarse.crop(coarse.overlap(grid.crop(grid.window.pad(-1))))  # Without slivers at the edges.
        row, col = (int(place) for place in coarse.window.centre)
        trial = coarse.crop(Window(row, col, row, col).pad(_TRIAL).clip(coarse.window))
        if math.prod(trial.shape) < _FEWEST:
            continue
        own, shifted = _misfits(values, grid, trial), _misfits(values, grid, _shifted(trial))
        kernel = min(own, key=own.__getitem__)
        if kernel is _nearest and coarse.crs == grid.crs:  # Uniform square fields look the same.
            continue
        if own[kernel] < _BETTER * min(shifted.values()) < math.inf:
            return Interpolation(coarse, kernel)
    return None


def _misfits(values: Array, grid: Grid, coarse: Grid) -> dict[Kernel, float]:
    """Return, by kernel, how badly the pixels that explain an image at their centres do so near their corners."""
    centres, corners = _Samples.of(values, grid, coarse), _Samples.of(values, grid, coarse, at=0.85)
    found: dict[Kernel, float] = {}
    for kernel in _nearest, _linear, _cubic:
        errors = np.abs(corners.values - corners.interpolate(centres.solve(kernel), kernel))[2:-2, 2:-2]
        errors = errors[np.isfinite(errors)]
        found[kernel] = float(errors.mean()) if errors.size >= _FEWEST else math.inf
    return found


def _shifted(grid: Grid) -> Grid:
    """Return the grid whose centres are the corners of ``grid``."""
    return Grid(grid.height + 1, grid.width + 1, grid.transform * Affine.translation(-0.5, -0.5), grid.crs)


def _candidates(values: Array, grid: Grid) -> Iterator[Grid]:
    yield from (modis for modis in map(modis_grid, (1200, 2400)) if modis.transform.a > 1.5 * grid.pixel_size)
    for order in 2, 3:  # Second differences show no period at a factor of 2, and third ones little of a cubic.
        if (down := _period(values, order)) and (across := _period(values.T, order)):
            (height, top), (width, left) = down, across
            rows, cols = math.ceil((grid.height - top) / height), math.ceil((grid.width - left) / width)
            found = Grid(rows, cols, grid.transform * Affine(width, 0, left, 0, height, top), grid.crs)
            yield from (_shifted(found), found)


def _period(values: Array, order: int) -> tuple[float, float] | None:
    """Return the period in rows of the size of an image's differences, and where it peaks at or above row 0."""
    bends = np.abs(np.diff(values[:, :: max(values.shape[1] // 256, 1)], order, axis=0))
    known = np.isfinite(bends)
    if len(bends) < 16 or not known.any():
        return None
    profile = np.where(known, np.sqrt(bends) - np.sqrt(bends[known]).mean(), 0).sum(1)
    length = 64 * len(profile)
    spectrum, frequencies = np.fft.rfft(profile * np.hanning(len(profile)), length), np.fft.rfftfreq(length)
    strength = np.abs(spectrum) * (frequencies > max(1 / _LONGEST_PERIOD, 6 / len(profile)))
    # The overtones may be as strong as the fundamental, so take the first high peak.
    first = int(np.argmax(strength >= 0.6 * strength.max()))
    peak = first + int(np.argmax(strength[first : first + 128]))
    if not strength[peak]:
        return None
    period = 1 / frequencies[peak]
    whole = abs(period - round(period)) * len(profile) / period < 0.2 * period
    period = round(period) if whole else period
    centres = np.arange(len(profile)) + (order + 1) / 2
    phase = np.angle(np.sum(profile * np.exp(2j * np.pi * centres / period)))
    start = phase / (2 * np.pi) * period
    start = round(2 * start) / 2 if whole else start
    return float(period), float(start % -period)
