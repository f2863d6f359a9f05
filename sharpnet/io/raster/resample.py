"""Bringing a raster onto another grid, window by window.

Every output pixel depends only on its own place in the grid, so a tiled read equals an untiled one.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sharpnet.grid import Grid, Window
from sharpnet.io.raster.source import BoolArray

Pixels = NDArray[np.float32]
# (channel, y, x) values with 0 where missing, and which pixels are valid; None stands for all of them.
Patch = tuple[Pixels, BoolArray | None]
Places = NDArray[np.float64]  # Rows and columns of the source, as (2, y, x).
Reader = Callable[[Window], Patch]

_MAX_SPACING = 16  # Coordinates are projected exactly on a lattice this many pixels wide, and interpolated between.
_MAX_POINTS = 48  # Sample points along the side of a pixel, when averaging between projections.
_MAX_POINTS_TORN = 2  # The same, where every point must be projected.
_MAX_VALUES = 1 << 24  # A window is split when it needs more source values than this at once.
_MIN_COVER = 0.5 - 1e-4


class _Taps(NamedTuple):
    """Along one axis, each output pixel's source indices and weights, as (tap, pixel)."""

    pixel: NDArray[np.intp]
    weight: Pixels


class Aligner:
    """Reads from ``source`` onto ``target``: by area average where it is finer, bilinearly where it is not.

    Missing pixels carry no weight. An output pixel is valid when at least half of it is covered by valid ones.
    A ``smooth`` source is a surface, such as a DEM, whose slopes would show the steps between its pixels.
    """

    def __init__(
        self, read: Reader, channels: int, source: Grid, target: Grid, *, nearest: bool = False, smooth: bool = False
    ) -> None:
        self._read, self._channels, self._source, self._target = read, channels, source, target
        self._nearest, self._smooth = nearest, smooth
        self._affine = target.pixel_map(source)
        self._shift = self._whole_shift()
        self._torn, shared = target.is_torn_on(source), target.overlap(source)
        # A tear often runs through the middle, as on a grid that is centred on a pole.
        steps = target.jacobian(source, *(np.add(shared[:2], 0.5) if self._torn else shared.centre))
        # Source pixels along the side of a target pixel.
        self._density = float(np.nan_to_num(np.linalg.norm(steps, axis=0).max(), nan=1))
        self._finer = self._density > 2 or abs(np.linalg.det(np.nan_to_num(steps))) > 1.5
        self._spacing = int(np.clip(128 / self._density, 1, _MAX_SPACING))

    def read(self, window: Window) -> Patch:
        if self._shift is not None:
            rows, cols = self._shift
            top, left, bottom, right = window
            return self._padded(Window(top + rows, left + cols, bottom + rows, right + cols))
        height, width = window.shape
        if height * width * self._density**2 * (self._channels + 1) > _MAX_VALUES and height * width > 1:
            return self._in_parts(window)
        if self._affine is not None and self._axis_aligned() and not self._nearest:
            return self._separable(window)
        return self._warped(window)

    def _axis_aligned(self) -> bool:
        assert self._affine is not None
        return abs(self._affine.b) * self._target.height + abs(self._affine.d) * self._target.width < 1e-3

    def _whole_shift(self) -> tuple[int, int] | None:
        """The source pixel at the target's corner, if the two have the same pixels."""
        corner = np.round(self._source.locate(*self._target.to_map(0, 0), self._target.crs))
        if not np.isfinite(corner).all():
            return None
        top, left = int(corner[0]), int(corner[1])
        same = self._source.crop(Window(top, left, top + self._target.height, left + self._target.width))
        return (top, left) if self._target.matches(same) else None

    def _padded(self, window: Window) -> Patch:
        """A window of the source that may reach outside it."""
        inside = window.clip(self._source.window)
        if inside == window:
            return self._read(window)
        values, valid = self._blank(window)
        if not inside.empty:
            part = inside.within(window).slices
            values[:, *part], known = self._read(inside)
            valid[part] = True if known is None else known
        return values, valid

    def _blank(self, window: Window) -> tuple[Pixels, BoolArray]:
        return np.zeros((self._channels, *window.shape), np.float32), np.zeros(window.shape, bool)

    def _in_parts(self, window: Window) -> Patch:
        values, valid = self._blank(window)
        for tile in window.tiles(math.ceil(max(window.shape) / 2)):
            part = tile.within(window).slices
            values[:, *part], known = self.read(tile)
            valid[part] = True if known is None else known
        return values, valid

    def _separable(self, window: Window) -> Patch:
        assert self._affine is not None
        axes = (
            (self._affine.e, self._affine.f, np.arange(window.top, window.bottom)),
            (self._affine.a, self._affine.c, np.arange(window.left, window.right)),
        )
        areas = [_area_taps(*axis) for axis in axes]
        taps = [area if abs(axis[0]) > 1 else _linear_taps(*axis) for area, axis in zip(areas, axes, strict=True)]
        (top, bottom), (left, right) = (
            (int(min(one.pixel.min(), other.pixel.min())), int(max(one.pixel.max(), other.pixel.max())) + 1)
            for one, other in zip(areas, taps, strict=True)
        )
        values, valid = self._padded(Window(top, left, bottom, right))

        def apply(array: Pixels, both: list[_Taps]) -> Pixels:
            return _weigh(_weigh(array, both[0], top, -2), both[1], left, -1)

        if valid is None:
            return apply(values, taps), None
        weight = valid.astype(np.float32)
        return _normalise(apply(values, taps), apply(weight, taps), apply(weight, areas) >= _MIN_COVER)

    def _warped(self, window: Window) -> Patch:
        """Any other pair of grids: each output pixel is sampled at its centre, or at many points if it is larger."""
        rows, cols = np.arange(window.top, window.bottom), np.arange(window.left, window.right)
        nodes = self._lattice(window)
        known = np.isfinite(nodes[0])
        if not known.any():
            return self._blank(window)
        place: Callable[[NDArray, NDArray], Places] = partial(self._interpolate, nodes, window)
        needed = Window.around(*nodes[:, known])
        if self._torn:  # Nothing lies between the two sides of a seam, so each point is projected.
            place, needed = self._locate, needed.union(self._source.overlap(self._target.crop(window)))
        needed = needed.pad(2).clip(self._source.window.pad(2))
        if needed.clip(self._source.window).empty:
            return self._blank(window)
        sampler = _Sampler(self._padded(needed), needed)
        if self._nearest or not self._finer:
            centres = place(rows + 0.5, cols + 0.5)
            total = sampler.nearest(centres)
            covered = total[-1] > 0
            total = total if self._nearest else sampler.bilinear(centres)
        else:
            count = min(math.ceil(1.5 * self._density), _MAX_POINTS_TORN if self._torn else _MAX_POINTS)
            take = sampler.bilinear if self._smooth else sampler.nearest
            sums = np.zeros((self._channels + 1, *window.shape))
            for down, across in itertools.product((np.arange(count) + 0.5) / count, repeat=2):
                sums += take(place(rows + down, cols + across))
            total = (sums / count**2).astype(np.float32)
            covered = total[-1] >= _MIN_COVER
        return _normalise(total[:-1], total[-1], covered)

    def _lattice(self, window: Window) -> Places:
        """The source's rows and columns at the lattice nodes around a window."""
        rows = np.arange(window.top // self._spacing, (window.bottom - 1) // self._spacing + 2) * self._spacing
        cols = np.arange(window.left // self._spacing, (window.right - 1) // self._spacing + 2) * self._spacing
        return self._locate(rows, cols)

    def _locate(self, rows: NDArray, cols: NDArray) -> Places:
        return np.array(self._source.locate(*self._target.to_map(rows[:, None], cols), self._target.crs))

    def _interpolate(self, nodes: Places, window: Window, rows: NDArray, cols: NDArray) -> Places:
        for axis, places, start in (2, cols, window.left), (1, rows, window.top):
            cell, part = np.divmod(places / self._spacing, 1)
            cell = cell.astype(np.intp) - start // self._spacing
            nodes = nodes.take(cell, axis) + np.diff(nodes, axis=axis).take(cell, axis) * np.expand_dims(part, axis % 2)
        return nodes


class _Sampler:
    """Values at points of the source, with their weight (1 where valid) as a last channel."""

    def __init__(self, patch: Patch, window: Window) -> None:
        values, valid = patch
        self._window = window
        layers = np.empty((len(values) + 1, *window.shape), np.float32)
        layers[:-1], layers[-1] = values, 1 if valid is None else valid
        # No point of the source falls on the window's rim, so it stands for all that is outside or has no place.
        layers[:, [0, -1]] = layers[:, :, [0, -1]] = 0
        self._layers = layers.reshape(len(layers), -1)

    def nearest(self, places: Places) -> Pixels:
        return self._layers.take(self._split(places + 1e-6)[0], axis=1)  # Rounding must not decide a tie.

    def bilinear(self, places: Places) -> Pixels:
        first, (down, across) = self._split(places - 0.5)
        width = self._window.shape[1]
        total = np.zeros((len(self._layers), *first.shape), np.float32)
        for row, row_weight in (0, 1 - down), (width, down):
            for col, col_weight in (0, 1 - across), (1, across):
                corner = self._layers.take(first + (row + col), axis=1, mode="clip")
                corner *= row_weight * col_weight
                total += corner
        return total

    def _split(self, places: Places) -> tuple[NDArray[np.intp], Pixels]:
        """The flat index of each point's pixel, and the point's place in that pixel."""
        top, left, bottom, right = self._window
        places = np.fmin(np.fmax(places, [[[top]], [[left]]]), [[[bottom - 1]], [[right - 1]]])
        whole = np.floor(places)
        index = (whole[0] - top) * (right - left) + (whole[1] - left)
        return index.astype(np.intp), (places - whole).astype(np.float32)


def _area_taps(step: float, origin: float, pixels: NDArray[np.intp]) -> _Taps:
    """The share of each output pixel that lies in each source pixel."""
    start = np.round(origin + step * (pixels + (step < 0)), 6)
    size = round(abs(step), 9)
    aligned = size.is_integer() and round(origin, 6).is_integer()
    index = np.floor(start).astype(np.intp) + np.arange(math.ceil(size) + (not aligned))[:, None]
    share = (np.minimum(index + 1, start + size) - np.maximum(index, start)).clip(0) / size
    return _Taps(index, share.astype(np.float32))


def _linear_taps(step: float, origin: float, pixels: NDArray[np.intp]) -> _Taps:
    first, part = np.divmod(origin + step * (pixels + 0.5) - 0.5, 1)
    return _Taps(first.astype(np.intp) + np.arange(2)[:, None], np.array([1 - part, part], np.float32))


def _weigh(array: Pixels, taps: _Taps, start: int, axis: int) -> Pixels:
    total = None
    for index, weight in zip(*taps, strict=True):
        term = array.take(index - start, axis)
        term *= weight if axis == -1 else weight[:, None]
        total = term if total is None else np.add(total, term, out=total)
    assert total is not None
    return total


def _normalise(total: Pixels, weight: Pixels, valid: BoolArray) -> Patch:
    # A full weight is 1 only to rounding. Leaving those sums alone matches the windows that have no gaps at all.
    weight = np.where(weight > 1 - 1e-5, 1, weight)
    return total * np.divide(1, weight, out=np.zeros_like(weight), where=valid & (weight > 0)), valid
