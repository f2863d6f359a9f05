"""Each field's mean in one image, with the geometry kept from one date to the next."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sharpnet.grid import Grid
from sharpnet.io.raster.source import Array
from sharpnet.tasks.zonal import uncertainty
from sharpnet.tasks.zonal.error_covariance import CoarseCells
from sharpnet.tasks.zonal.images import Image
from sharpnet.tasks.zonal.pixel_cover import Placed
from sharpnet.tasks.zonal.polygons import Fields

_KEPT_BYTES = 400 << 20


class Means(NamedTuple):
    """A value for each field, NaN where it has none."""

    mean: Array
    valid_share: Array
    standard_error: Array
    met: Array
    """Whether it lies on the image at all."""
    observed_share: Array
    """The share of the mean's weight that lies on pixels which are not flagged as estimated."""
    ground: Array
    """The area of its valid part, in a unit that all fields of the image share."""


class Averager:
    """Averages one image after another over the same fields."""

    def __init__(self, fields: Fields) -> None:
        self._fields, self._room = fields, _KEPT_BYTES
        self._kept: dict[Hashable, Any] = {}

    def _cached(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Cache geometry until the room is full. Nothing is evicted, since every date needs all of it in turn."""
        if key in self._kept:
            return self._kept[key]
        made = make()
        if made.nbytes <= self._room:
            self._kept[key], self._room = made, self._room - made.nbytes
        return made

    @np.errstate(divide="ignore", invalid="ignore")
    def __call__(self, image: Image) -> Means:
        grid, sensor, count = image.header.grid, image.header.sensor, len(self._fields.names)
        placed = self._cached(grid, partial(Placed.of, self._fields, grid))
        met, area, weights, total, spread, power, cancelling, cells, shared = np.zeros((9, count))
        observed = np.full(count, 0.0 if image.header.has_flags else np.nan)
        for batch in range(len(placed.batches)):
            cover = self._cached((grid, batch), partial(placed.cover, batch))
            if not len(cover.field):
                continue
            add = partial(np.bincount, cover.field, minlength=count)
            values, errors, estimated = image.read(cover.window)
            at = (cover.row - cover.window.top) * values.shape[1] + (cover.col - cover.window.left)
            value = values.take(at)
            valid = np.isfinite(value)
            share = cover.share * valid
            weight = share * _ground_area(grid, cover.row, cover.col)
            met += add()
            area += add(share)
            weights += add(weight)
            total += add(weight * np.where(valid, value, 0))
            if estimated is not None:
                observed += add(weight * ~estimated.take(at))
            if errors is None:
                continue
            error = np.where(valid, errors.take(at), 0).astype(float)
            spread += add(weight * error)
            if estimated is not None:  # Their errors are mostly the day's weather, which does not cancel.
                shared += add(weight * error * estimated.take(at))
                error = error * ~estimated.take(at)
            if sensor is not None:
                make = partial(CoarseCells, cover, grid, sensor.grid, uncertainty.REACH)
                coarse = self._cached((grid, batch, sensor.grid), make)
                power += add(weight * error**2)
                cancelling += coarse.variance(weight, error, count)
                cells += add(share) * coarse.pixel_area
        if sensor is not None:
            ratio = sensor.grid.pixel_size / grid.pixel_size
            error = uncertainty.standard_error(cancelling / weights**2, power / weights, cells, sensor, ratio)
            error = np.hypot(error, shared / weights)
        else:  # The errors may all be one.
            error = spread / weights if image.header.has_errors else np.full(count, np.nan)
        share = np.where(area > 0, area / placed.area, 0).clip(0, 1)
        return Means(total / weights, share, error, met > 0, observed / weights, weights)


def _ground_area(grid: Grid, rows: Array, cols: Array) -> Array | float:
    """Return each pixel's relative area. Pixels in degrees shrink toward the poles."""
    return np.cos(np.radians(grid.to_map(rows + 0.5, cols + 0.5)[1])).clip(1e-6) if grid.crs.is_geographic else 1.0
