"""Where a grid's pixels are on the Earth. What varies slowly is computed on a sparse lattice, and interpolated."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.grid import LONLAT, Grid, project
from sharpnet.ops.filters import like
from sharpnet.scene import Tile

Array = NDArray[np.float64]

_EQUATOR = 6_378_137.0  # WGS 84: the radius in metres, and the squared eccentricity.
_ECCENTRICITY = 6.694_379_990_14e-3
_NODES, _LEAST_SPACING = 128, 8


def place(grid: Grid, rows: ArrayLike, cols: ArrayLike) -> tuple[Array, Array]:
    """Return the longitudes and latitudes of pixel coordinates in degrees, or NaN off the Earth."""
    return project(grid.crs, LONLAT, *grid.to_map(rows, cols))


def geocentric(longitude: ArrayLike, latitude: ArrayLike) -> Array:
    """Return points on the ellipsoid as (..., 3), in metres from the Earth's centre."""
    up = axes(longitude, latitude)[..., 2, :]
    return up * [1, 1, 1 - _ECCENTRICITY] * _EQUATOR / np.sqrt(1 - _ECCENTRICITY * up[..., 2:] ** 2)


def axes(longitude: ArrayLike, latitude: ArrayLike) -> Array:
    """Return the unit vectors east, north and up at some places, as the rows of (..., 3, 3)."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], -1)
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    return np.stack([east, np.cross(up, east), up], -2)


class GeoLattice:
    """A sparse lattice of nodes over a grid, with each node's place and orientation on the Earth.

    Its arrays start with the (rows, columns) of the nodes.
    """

    def __init__(self, grid: Grid) -> None:
        from scipy import ndimage

        self.spacing = max(_LEAST_SPACING, math.ceil(max(grid.shape) / _NODES))
        along = (np.arange((size - 1) // self.spacing + 2) * self.spacing + 0.5 for size in grid.shape)
        rows, cols = (axis[..., None] for axis in np.meshgrid(*along, indexing="ij"))
        lon, lat = place(grid, rows + np.array([0, -0.5, 0.5, 0, 0]), cols + np.array([0, 0, 0, -0.5, 0.5]))
        off = ~(np.isfinite(lon) & (np.abs(lat) <= 90)).all(-1)
        if off.all():
            raise SharpnetError("The fine grid does not lie on the Earth. Check the CRS of the guides.")
        nearest = tuple(ndimage.distance_transform_edt(off, return_distances=False, return_indices=True))
        lon, lat = lon[nearest], lat[nearest]
        self.longitude, self.latitude = lon[..., 0], lat[..., 0]
        self.axes = axes(self.longitude, self.latitude)
        points = geocentric(lon, lat)
        self.steps: Array = self.axes[..., :2, :] @ np.swapaxes(points[..., 2::2, :] - points[..., 1::2, :], -1, -2)
        """Metres east and north (the matrix's rows) of one step down and one step right (its columns)."""
        self.per_metre: Array = np.linalg.inv(np.swapaxes(self.steps, -1, -2)).reshape(*off.shape, 4).astype(float)
        """Rows down and columns right in one metre east, then in one metre north."""
        self.middle = tuple(round(size / 2 / self.spacing) for size in grid.shape)
        """The node at the grid's centre."""

    def spread(self, nodes: Array, tile: Tile) -> Tensor:
        """Interpolate values (rows, columns, k) at the nodes bilinearly to (1, k, y, x) over a tile."""
        top, left, bottom, right = tile.window
        (rows, down), (cols, across) = self._weights(top, bottom), self._weights(left, right)
        reference = tile.scene.coarse
        values = like(np.moveaxis(nodes[rows, cols], 2, 0), reference)
        return (like(down, reference) @ values @ like(across.T, reference))[None]

    def _weights(self, start: int, stop: int) -> tuple[slice, Array]:
        """Return the nodes around a run of pixels, and each pixel's weights on them."""
        first, last = start // self.spacing, (stop - 1) // self.spacing + 1
        distance = np.arange(start, stop)[:, None] / self.spacing - np.arange(first, last + 1)
        return slice(first, last + 1), np.maximum(1 - np.abs(distance), 0)
