"""Taking a coarse image that was resampled finer, or already sharpened, back to its sensor's pixels."""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from sharpnet.errors import warn
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.product_hints import LANDSAT_THERMAL_METRES, native_size_in_name
from sharpnet.io.inputs.coarse import Coarse, read_declared
from sharpnet.io.inputs.interpolated import Interpolation, find_interpolation
from sharpnet.io.inputs.target_grid import READ_MARGIN, resized, untorn_size
from sharpnet.io.products.sources import as_patch, from_patch
from sharpnet.io.raster.resample import Aligner
from sharpnet.io.raster.source import Array, RasterSource
from sharpnet.utils.nesting import parse_nested

_SAMPLE = 256  # Half the side of the window that is judged.
_LEAST_FACTOR = 1.15
_LEAST_EDGES = 6
_LEAST_PATCHES = 100
# Doubling the lag multiplies the squared second differences by 1 to 3 in MODIS's own pixels, by up to 5 in those of a
# blurrier sensor, and by 6 to 16 in pixels that were interpolated from larger ones.
_SMOOTH, _INTERPOLATED = 4.0, 5.5
_LANDSAT_METRES = 30


def sensor_size(source: RasterSource) -> float | None:
    """Return the size in metres of a file's sensor pixels, if its tags or its middle show that they are larger."""
    window = _middle(source.grid.window)
    values, grid = read_declared(source, window)[0], source.grid.crop(window)
    names = f"{source.filename} {source.bands[0].name}"
    sensor = _recorded_grid(source.tags, grid) or _repeated_grid(values, grid)
    if sensor is None:
        found = _interpolation(values, grid)
        sensor = found.grid if found else _likely_grid(values, grid, names)
    return _size(sensor, grid) if sensor else None


def restore(image: Coarse, native: float | None, native_factor: float | None) -> Coarse:
    """Return an image that is on its sensor's pixels, or that has them as ``sensor_grid``.

    Args:
        image: The image as it was read.
        native: The sensor's pixel size in metres, if it is known.
        native_factor: That over the image's pixel size, or None if they are about the same.
    """
    grid, values = image.grid, image.values[0]
    stated = grid.refine(1 / native_factor) if native_factor else None

    def agrees(found: Grid) -> bool:
        return native is None or math.isclose(_size(found, grid), native, rel_tol=0.1)

    if (sensor := _recorded_grid(image.tags, grid)) and agrees(sensor):
        return _noted(replace(image, sensor_grid=sensor), "is a sharpened result", sensor)
    if (sensor := _repeated_grid(values, grid)) and agrees(sensor):
        return _noted(_picked(image, sensor), "repeats each of its pixels", sensor)
    if (found := _interpolation(values, grid)) and agrees(found.grid):
        measured = np.stack([found.undo(band, grid) for band in image.values])
        return _noted(replace(image, values=measured, grid=found.grid), "was resampled finer", found.grid)
    if native is None and (sensor := _likely_grid(values, grid, " ".join([image.label, *image.names]))):
        return _noted(replace(image, sensor_grid=sensor), "was resampled finer", sensor)
    if native is None and _is_like_landsat(image):
        sensor = grid.refine(grid.pixel_size / LANDSAT_THERMAL_METRES[8])
        return _noted(replace(image, sensor_grid=sensor), "is as smooth as Landsat's thermal bands at 30 m", sensor)
    if "SHARPNET_VERSION" in image.tags and "SHARPNET_SENSOR" not in image.tags:
        warn(f"{image.label} is itself a sharpnet result, so some of its values are estimated, not observed.")
    return replace(image, sensor_grid=stated)


def without_tear(image: Coarse, fine: Grid) -> Coarse:
    """Resample an image to square pixels in the fine grid's CRS, if its own grid has a seam or a pole there."""
    if not fine.is_torn_on(image.grid):
        return image
    grid = resized(fine, untorn_size(image.sensor_grid or image.grid, fine))
    grid = grid.crop(grid.window.pad(READ_MARGIN))
    readers = (partial(as_patch, partial(_cut, band)) for band in image.values)
    values = np.concatenate([from_patch(Aligner(read, 1, image.grid, grid).read(grid.window)) for read in readers])
    note = f"{image.label} has its seam or its pole here, so it was resampled to pixels of {grid.pixel_size:.4g} m."
    return replace(image, values=values, grid=grid, sensor_grid=None, notes=[*image.notes, note])


def _cut(band: Array, window: Window) -> Array:
    return band[window.slices]


def _noted(image: Coarse, cause: str, sensor: Grid) -> Coarse:
    note = f"{image.label} {cause}, so it was taken back to its sensor's pixels of {_size(sensor, image.grid):.4g} m."
    return replace(image, notes=[*image.notes, note])


def _size(sensor: Grid, grid: Grid) -> float:
    """Return the size of a sensor's pixels where they lie over ``grid``."""
    return sensor.crop(sensor.overlap(grid)).pixel_size


def _middle(whole: Window) -> Window:
    row, col = (int(place) for place in whole.centre)
    return Window(row, col, row, col).pad(_SAMPLE).clip(whole)


def _recorded_grid(tags: dict[str, str], grid: Grid) -> Grid | None:
    """Return the part over ``grid`` of the coarse grid that a sharpened result records."""
    try:
        place = parse_nested(tags["SHARPNET_SENSOR"])
        height, width = place["shape"]
        sensor = Grid(int(height), int(width), Affine(*place["transform"]), CRS.from_wkt(place["crs"]))
    except (KeyError, TypeError, ValueError):
        return None
    if sensor.transform.is_degenerate or (shared := sensor.overlap(grid)).empty:
        return None
    return sensor.crop(shared) if _size(sensor, grid) > _LEAST_FACTOR * grid.pixel_size else None


def _repeated_grid(values: Array, grid: Grid) -> Grid | None:
    """Return the grid whose pixels an image repeats in whole rows and columns, as nearest-neighbour resampling does."""
    if not (down := _spacing(values)) or not (across := _spacing(values.T)):
        return None
    (height, top), (width, left) = down, across
    rows, cols = math.ceil((grid.height - top - 0.5) / height), math.ceil((grid.width - left - 0.5) / width)
    return Grid(rows, cols, grid.transform * Affine(width, 0, left, 0, height, top), grid.crs)


def _spacing(values: Array) -> tuple[float, float] | None:
    """Return the height of an image's runs of equal rows, and the row at or above 0 where the first one starts."""
    steps = np.abs(np.diff(values[:, :: max(values.shape[1] // _SAMPLE, 1)], axis=0))
    differs, compared = (steps > 0).any(1), np.isfinite(steps).any(1)
    edges = np.flatnonzero(differs) + 1
    if len(edges) < _LEAST_EDGES or compared.sum() < _LEAST_FACTOR * len(edges):
        return None
    gaps = np.diff(edges)
    single = gaps <= gaps.min() + 1  # The longer gaps span several runs, where the image has no data.
    numbers = np.r_[0, np.cumsum(np.where(single, 1, np.round(gaps / gaps[single].mean())))]
    step, start = np.polyfit(numbers, edges, 1)
    if step < _LEAST_FACTOR or single.mean() < 0.8 or np.abs(start + step * numbers - edges).max() > 0.75:
        return None
    return round(float(step), 6), round(float(start - step * math.ceil((start - 0.5) / step)), 6)


def _picked(image: Coarse, sensor: Grid) -> Coarse:
    """Return an image with one value for each pixel of ``sensor``, which it repeats."""
    centres = sensor.to_map(np.arange(sensor.height)[:, None] + 0.5, np.arange(sensor.width) + 0.5)
    rows, cols = (
        place.astype(int).clip(0, size - 1)
        for place, size in zip(image.grid.locate(*centres, sensor.crs), image.grid.shape, strict=True)
    )
    return replace(image, values=image.values[:, rows, cols], grid=sensor)


def _interpolation(values: Array, grid: Grid) -> Interpolation | None:
    """Return how an image was resampled, if it is smooth or patchy and its pixels can be recovered."""
    middle = values[_middle(grid.window).slices]
    patchy = 4 * np.count_nonzero(np.diff(middle) == 0) > np.isfinite(middle).sum()
    return find_interpolation(values, grid) if patchy or _smoothness(middle) > _SMOOTH else None


def _is_like_landsat(image: Coarse) -> bool:
    """Tell whether a temperature was interpolated to 30 m."""
    if image.quantity != "temperature" or not math.isclose(image.grid.pixel_size, _LANDSAT_METRES, rel_tol=0.01):
        return False
    return _smoothness(image.values[0][_middle(image.grid.window).slices]) > _SMOOTH


def _likely_grid(values: Array, grid: Grid, names: str) -> Grid | None:
    """Return pixels of the sensor's size for an image that was reprojected or interpolated, which hides their edges."""
    values = values[_middle(grid.window).slices]
    factor, native = _patch_side(values), native_size_in_name(names)
    resampled = factor or _smoothness(values) > _INTERPOLATED
    if native and resampled and np.linalg.norm(grid.steps(), axis=0).max() < 0.65 * native:
        factor = native / grid.pixel_size
    return grid.refine(1 / factor) if factor else None


def _patch_side(values: Array) -> float | None:
    """Return the side in pixels of the patches of equal values that an image is made of, if it is."""
    here, left, above, corner = values[1:, 1:], values[1:, :-1], values[:-1, 1:], values[:-1, :-1]
    known = np.isfinite(here + left + above + corner)
    new_across, new_down = known & (here != left), known & (here != above)
    # By Euler's formula each patch has one more outer than inner corner at its top left.
    patches = (new_across & new_down).sum() - (known & ~new_across & ~new_down & (here != corner)).sum()
    if patches < _LEAST_PATCHES or known.sum() < 3 * patches:
        return None
    # Coarse rounding makes patches too, but they differ by one step. Uniform fields leave lines of mixed pixels.
    jumps = np.abs(here - left)[new_across]
    thin = (new_across[:, 1:] & new_across[:, :-1]).sum() + (new_down[1:] & new_down[:-1]).sum()
    if np.median(jumps) < 2.5 * jumps.min() or thin > 2 * patches:
        return None
    return math.sqrt(known.sum() / patches)


def _smoothness(values: Array) -> float:
    """Return how many times an image's squared second differences grow when the lag is doubled, at most.

    Rounding hides that at the shortest lags, so several are tried.
    """

    def roughness(lag: int) -> float:
        bends = [(rows[2 * lag :] - 2 * rows[lag:-lag] + rows[: -2 * lag]).ravel() for rows in (values, values.T)]
        known = np.concatenate(bends)
        return float(np.square(known[np.isfinite(known)]).sum())

    return max(longer / (shorter or math.inf) for shorter, longer in pairwise(map(roughness, (1, 2, 4, 8))))
