"""What `sharpnet.sharpen` returns."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.raster.memory import Raster, RasterLike
from sharpnet.io.raster.output import split_tiles, write_tiles
from sharpnet.utils.atomic import atomic_path, check_output
from sharpnet.utils.paths import PathLike


@dataclass(eq=False)
class Result:
    """A sharpened image, as `sharpen`, `fill` and `microwave` return it.

    One that was written to a file is read back only when its pixels are asked for.

    Attributes:
        method: The name of the method that made it.
        names: The names of the bands: the values, then their standard errors, then the other layers.
        unit: The unit of the values.
        tags: The GeoTIFF tags, which record how it was made.
        summary: A few lines on what was done and how well.
        model: What was fitted, in plain types.
        path: The file that it was written to, or None.

    Examples:
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> result = sharpnet.sharpen(landscape((64, 64)).coarse(4), factor=4, method="bicubic")
        >>> result.names, result.data.shape, result.transform.a
        (('lst',), (1, 64, 64), 30.0)
    """

    method: str
    names: tuple[str, ...]
    unit: str
    tags: dict[str, str] = field(repr=False)
    summary: str = field(repr=False)
    model: dict[str, Any] = field(repr=False)
    path: Path | None
    _grid: Grid = field(repr=False)
    _units: tuple[str | None, ...] = field(repr=False)
    _coarse: Raster = field(repr=False)
    _data: NDArray[np.float32] | None = field(repr=False)
    _inputs: tuple[Path, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        self._written = _stamp(self.path)

    def _own_file(self) -> Path:
        if self.path is None or _stamp(self.path) != self._written:
            raise SharpnetError(
                f"{self.path} has changed since it was written. Read a result's data before reusing its path."
            )
        return self.path

    @property
    def transform(self) -> Affine:
        """The affine map from columns and rows to the coordinates of `crs`."""
        return self._grid.transform

    @property
    def crs(self) -> CRS:
        """The coordinate reference system."""
        return self._grid.crs

    @property
    def data(self) -> NDArray[np.float32]:
        """Every band, (band, y, x), with NaN where there is no value."""
        if self._data is None:
            self._data = read_raster(self._own_file()).data
        return self._data

    @property
    def layers(self) -> dict[str, NDArray[np.float32]]:
        """The bands by name."""
        return dict(zip(self.names, self.data, strict=True))

    def to_raster(self) -> Raster:
        """Return the values alone, without standard errors or other layers."""
        count = len(self._coarse.data)
        return Raster(self.data[:count], self.transform, self.crs, self.names[:count], self.unit, dict(self.tags))

    def to_xarray(self) -> Any:
        """Return an ``xarray.Dataset`` with a variable for each band. It needs the extra ``sharpnet[xarray]``."""
        from sharpnet.io.readers import xarray_objects

        return xarray_objects.to_xarray(self.data, self._grid, self.names, self._units, self.tags)

    def save(self, path: PathLike, *, cog: bool = False, compress: str = "deflate") -> None:
        """Write every band to a GeoTIFF.

        Args:
            path: The file to write. One that the result was made from is refused.
            cog: Whether to write a cloud-optimised GeoTIFF.
            compress: ``"deflate"``, ``"zstd"``, which is faster, or ``"none"``.
        """
        check_output(path, self._inputs)
        tiles = split_tiles(self.data)
        write_tiles(tiles, path, self._grid, self.names, self._units, self.tags, cog=cog, compress=compress)

    def save_model(self, path: PathLike) -> None:
        """Write `model` as JSON."""
        check_output(path, self._inputs)
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps(self.model, indent=2) + "\n", encoding="utf-8")

    def plot(self, path: PathLike) -> None:
        """Draw the first band beside the coarse image, whole and close up, on one colour scale."""
        from sharpnet.pipeline.plot import before_and_after

        check_output(path, self._inputs)
        source = self._own_file() if self._data is None else self._data[0]
        before_and_after(path, self._coarse, source, self._grid, self.method)


def _stamp(path: Path | None) -> tuple[int, int, int] | None:
    found = path.stat() if path is not None and path.exists() else None
    return None if found is None else (found.st_ino, found.st_size, found.st_mtime_ns)


def unique(names: Iterable[str]) -> list[str]:
    """Return the names, numbered where they repeat."""
    listed = list(names)
    return [name if listed.count(name) == 1 else f"{name}_{number}" for number, name in enumerate(listed, 1)]


def as_raster(image: RasterLike | Result) -> RasterLike:
    """Return the values of a `Result` as a raster, and any other image as it is."""
    return image.to_raster() if isinstance(image, Result) else image
