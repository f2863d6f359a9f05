"""The in-memory raster."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.io import DatasetReaderBase

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid
from sharpnet.io.raster.selection import Selection


@dataclass(eq=False)
class Raster:
    """An image in memory with its georeferencing. It is accepted wherever a raster's path is.

    Args:
        data: A (y, x) or (band, y, x) array, masked or not. It is kept as (band, y, x) floats, with NaN for gaps.
        transform: The affine map from a pixel's column and row to map coordinates.
        crs: Anything that rasterio accepts as a CRS, such as ``"EPSG:32633"``.
        names: One name for each band. A guide's name, such as ``"ndvi"``, gives its role.
        unit: The unit of the values, such as ``"K"`` or ``"degC"``. By default it is inferred.
        tags: Metadata as a GeoTIFF would hold it, such as ``ACQUISITION_TIME``.

    Examples:
        >>> image = Raster(np.full((2, 3), 300), Affine(1000, 0, 500_000, 0, -1000, 5_000_000), "EPSG:32633", unit="K")
        >>> image.data.shape
        (1, 2, 3)
    """

    data: NDArray[Any] = field(repr=False)
    transform: Affine
    crs: Any
    names: tuple[str, ...] = ()
    unit: str | None = None
    tags: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.data = _as_bands(self.data)
        if not isinstance(self.transform, Affine) or self.transform.is_degenerate:
            raise SharpnetError(
                "A Raster's transform must be an invertible Affine, such as Affine(30, 0, west, 0, -30, north). "
                "Convert a GDAL geotransform with Affine.from_gdal."
            )
        try:
            self.crs = CRS.from_user_input(self.crs)
        except (CRSError, ValueError) as error:
            raise SharpnetError(f"A Raster cannot have the CRS {self.crs!r}. Give one such as 'EPSG:32633'.") from error
        names = (self.names,) if isinstance(self.names, str) else self.names or ()
        self.names = tuple(name or "" for name in names)
        if self.names and len(self.names) != len(self.data):
            raise SharpnetError(
                f"A Raster of shape {self.data.shape} has {len(self.names)} names. "
                "Give one name per band, and put the bands first: (band, y, x)."
            )

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape[1], self.data.shape[2], self.transform, self.crs)


RasterLike: TypeAlias = str | os.PathLike | Raster | DatasetReaderBase | Selection


def _as_bands(data: Any) -> NDArray[Any]:
    array = np.asanyarray(data)
    if array.ndim not in (2, 3) or not array.size or array.dtype.kind not in "buif":
        raise SharpnetError(
            f"A Raster's data must be real numbers of shape (y, x) or (band, y, x), not {array.dtype} {array.shape}."
        )
    array = np.ma.filled(array.astype(np.promote_types(array.dtype, np.float32), copy=False), np.nan)
    return array.reshape(-1, *array.shape[-2:])
