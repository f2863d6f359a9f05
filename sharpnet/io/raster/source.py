"""One view of files, open datasets and in-memory rasters: a header, and thread-safe reads of stored values."""

from __future__ import annotations

import math
import os
import re
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReaderBase, MemoryFile

from sharpnet.errors import SharpnetError, without_secrets
from sharpnet.grid import Grid, Window, true_crs
from sharpnet.io.raster.cache import ChunkCache
from sharpnet.io.raster.format_version import check_format
from sharpnet.io.raster.gdal import GDAL_ERRORS, choose_subdataset, find_crs, open_dataset, reason, variable_of
from sharpnet.io.raster.memory import Raster, RasterLike
from sharpnet.io.raster.remote import with_retries

Array = NDArray[Any]
BoolArray = NDArray[np.bool_]

NATIVE_TAG = "SHARPNET_NATIVE_SIZE"
MAX_PIXELS = 4_000_000_000
"""The most pixels of one raster that any command goes through."""

# The caller may hand over one open dataset in several roles, so all such datasets share a lock.
_BORROWED_LOCK = threading.Lock()


@dataclass(frozen=True)
class Band:
    """What a file declares about one band."""

    name: str = ""
    unit: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    nodata: float | None = None
    paletted: bool = False
    decoded: bool = False
    """Whether a product's reader has made the numbers physical values already."""
    basis: str = ""
    """Why a reader chose the scale and offset, where no metadata states them."""
    hazy: bool = False
    """Whether its product says that it is a reflectance at the top of the atmosphere."""

    @property
    def scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)


@dataclass(eq=False)
class RasterSource:
    """A raster's header, and reads of its stored values by window.

    ``label`` is for messages, and ``filename`` (empty if none) gives clues to its content. A shallow copy shares the
    open files and their cache, and can `face` another way than the original.
    """

    label: str
    grid: Grid
    bands: tuple[Band, ...]
    dtype: np.dtype[Any]
    tags: dict[str, str]
    filename: str = ""
    path: Path | None = None
    files: tuple[Path, ...] = field(default=(), init=False)
    """Every file that may be read, where there is more than ``path``."""
    quality_bands: tuple[int, ...] = field(default=(), init=False)
    """The positions in the file of the bands that are read as quality flags, and so are not among ``bands``."""
    flipped: bool = field(default=False, init=False)
    """Whether the rows are read in reverse order."""
    _turn: int = field(default=0, init=False)

    @property
    def stem(self) -> str:
        return os.path.splitext(self.filename)[0]

    @property
    def native(self) -> float | None:
        """The sensor's pixel size in metres, if the product says so and the pixels are smaller."""
        size = _number(self.tags, NATIVE_TAG)
        return size if size and 1.1 * self.grid.pixel_size < size < math.inf else None

    def check_size(self, window: Window | None = None) -> None:
        """Refuse to go through more than `MAX_PIXELS` of the raster, or of its ``window``."""
        height, width = (window or self.grid.window).shape
        if height * width > MAX_PIXELS:
            raise SharpnetError(
                f"{self.label}: {height:,} x {width:,} pixels are needed, and the limit is {MAX_PIXELS:,}. "
                "Crop it, or give a copy with larger pixels."
            )

    def read(self, window: Window) -> Array:
        """Return the stored values as (band, y, x). They may be a view of the caller's array: never write to them."""
        return self._turned(self._read, window)

    def read_valid(self, window: Window) -> BoolArray | None:
        """Return the alpha band or internal mask as (y, x), if there is one."""
        return None

    def expect_sweep(self, budget: int) -> None:
        """Prepare for overlapping windows in row-major order, with up to ``budget`` bytes of cache."""

    def face(self, longitude: float) -> None:
        """Move the seam of a grid that circles the Earth to the far side from ``longitude``."""
        if self.grid.circles_earth:
            turn = round(self.grid.meridian_column(longitude) - self.grid.width / 2)
            self.grid = self.grid.crop(Window(0, turn, self.grid.height, turn + self.grid.width))
            self._turn += turn

    def put_north_up(self) -> None:
        """Read the rows of a south-up grid in reverse order from now on."""
        if self.grid.south_up:
            self.grid, self.flipped = self.grid.flipped(), True

    def _turned(self, read: Callable[[Window], Array], window: Window) -> Array:
        """Read a window of a grid whose seam `face` may have moved, in two parts if it crosses the file's edge."""
        width, window = self.grid.width, window.flipped(self.grid.height) if self.flipped else window
        left = (window.left + self._turn) % width
        right = left + window.shape[1]
        values = read(window._replace(left=left, right=min(right, width)))
        if right > width:
            values = np.concatenate([values, read(window._replace(left=0, right=right - width))], axis=-1)
        return values[..., ::-1, :].copy() if self.flipped else values

    def _read(self, window: Window) -> Array:
        raise NotImplementedError


class _ArraySource(RasterSource):
    def __init__(self, raster: Raster, label: str) -> None:
        bands = tuple(Band(name, raster.unit) for name in raster.names or [""] * len(raster.data))
        tags = {str(key): str(value) for key, value in (raster.tags or {}).items()}
        grid = replace(raster.grid, crs=true_crs(raster.crs, raster.transform))
        super().__init__(label, grid, bands, raster.data.dtype, tags)
        self._data = raster.data

    def _read(self, window: Window) -> Array:
        return self._data[:, *window.slices]


class _DatasetSource(RasterSource):
    def __init__(self, dataset: DatasetReaderBase, label: str, path: Path | None, lock: threading.Lock) -> None:
        check_format(dataset.tags(), label)
        crs = true_crs(find_crs(dataset, label), dataset.transform)
        grid = Grid(dataset.height, dataset.width, dataset.transform, crs)
        if any("complex" in dtype for dtype in dataset.dtypes):
            raise SharpnetError(f"{label} holds complex numbers. Export the real quantity that you want to use.")
        alphas = [index for index in dataset.indexes if _is_alpha(dataset, index)]
        self._indexes = [index for index in dataset.indexes if index not in alphas]
        self._alpha = alphas[0] if alphas else None
        self._masked = dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]
        self._dataset, self._lock = dataset, lock
        self._cache = ChunkCache(partial(_read_bands, dataset, self._indexes), grid.window)
        bands = tuple(_describe(dataset, index) for index in self._indexes)
        dtype = np.result_type(*(dataset.dtypes[index - 1] for index in self._indexes))
        super().__init__(label, grid, bands, dtype, dataset.tags(), path.name if path else "", path)

    def expect_sweep(self, budget: int) -> None:
        dataset = self._dataset
        rows, cols = dataset.block_shapes[0]
        if dataset.driver == "GTiff" and dataset.compression is None and cols < dataset.width:
            return  # Plain tiles are as quick to read again as to copy.
        if dataset.driver.startswith("JP2"):  # Its blocks are so slow to decode that none may be dropped too soon.
            budget = max(budget, 128 << 20)
        chunk = rows * math.ceil((64 if cols >= dataset.width else 256) / rows), cols * math.ceil(256 / cols)
        with self._lock:
            self._cache.start(chunk, budget)

    def read_valid(self, window: Window) -> BoolArray | None:
        if self._alpha is None and not self._masked:
            return None
        return self._turned(self._read_mask, window) != 0

    def _read(self, window: Window) -> Array:
        return self._checked(lambda: self._cache.read(window))

    def _read_mask(self, window: Window) -> Array:
        if self._alpha is not None:
            return self._checked(lambda: self._dataset.read(self._alpha, window=_ranges(window)))
        return self._checked(lambda: self._dataset.read_masks(1, window=_ranges(window)))

    def _checked(self, read: Callable[[], Array]) -> Array:
        """Read under the lock, and name the cause of a failure."""
        with self._lock:
            if self._dataset.closed:
                raise SharpnetError(f"{self.label} has been closed. Keep it open until the run ends.")
            try:
                return with_retries(read, self._dataset.name)
            except GDAL_ERRORS as error:
                raise SharpnetError(
                    f"{self.label} is truncated or damaged ({reason(error)}). Download or export it again."
                ) from None  # GDAL's own error may quote a token.

    def close(self) -> None:
        with self._lock:
            self._cache.clear()
            self._dataset.close()


def open_plain(item: RasterLike, what: str, stack: ExitStack, *, temperature: bool = False) -> RasterSource:
    """Open a raster as it is stored, whatever product it belongs to.

    Args:
        item: A path, an open rasterio dataset or a `Raster`.
        what: Its name in messages, if it has no file name.
        stack: Closes the file.
        temperature: Whether a file of several variables gives its land surface temperature.
    """
    if isinstance(item, Raster):
        return _ArraySource(item, what)
    if isinstance(item, MemoryFile):
        item = stack.enter_context(open_dataset(item.name))
    borrowed = isinstance(item, DatasetReaderBase)
    if isinstance(item, DatasetReaderBase):
        if item.closed or item.mode == "w":
            raise SharpnetError(f"{what} ({item.name}) is not open for reading. Give its path, or open it again.")
        dataset, name = item, item.name
    elif isinstance(item, str | os.PathLike):
        name = os.path.expanduser(os.fsdecode(item))
        dataset = stack.enter_context(open_dataset(name))
    else:
        raise SharpnetError(
            f"Cannot use a {type(item).__name__} as {what}: it must be a path, an open rasterio dataset or a Raster. "
            "Give an array its place with sharpnet.Raster(data, transform, crs)."
        )
    path = _file_of(name)
    label = what if path is None else path.name
    if not dataset.count:
        name = choose_subdataset(dataset, label, temperature=temperature)
        dataset, borrowed = stack.enter_context(open_dataset(name)), False
    source = _DatasetSource(dataset, label, path, _BORROWED_LOCK if borrowed else threading.Lock())
    if not borrowed:
        stack.callback(source.close)  # It waits for a read in progress on another thread.
    return source


def _file_of(name: str) -> Path | None:
    """Return the file behind a dataset's name, which may be of the form DRIVER:"file":variable."""
    if name.startswith(("/vsimem/", "<")) or not name:
        return None
    if os.path.exists(name):
        return Path(name)
    name = without_secrets(name)
    inner = re.match(r'\w{2,}:(?:\w+:(?="))?(?:"(.+)"|(?!//)(.+?)):[^\\]+$', name)
    return Path(inner[1] or inner[2]) if inner else Path(name)


def _read_bands(dataset: DatasetReaderBase, indexes: list[int], window: Window) -> Array:
    if len(set(dataset.dtypes)) == 1:
        return dataset.read(indexes, window=_ranges(window))
    return np.stack([dataset.read(index, window=_ranges(window)) for index in indexes])


def _ranges(window: Window) -> tuple[tuple[int, int], tuple[int, int]]:
    return (window.top, window.bottom), (window.left, window.right)


def _is_alpha(dataset: DatasetReaderBase, index: int) -> bool:
    # GDAL marks the fourth band of any 8-bit file as alpha by default, so a name of its own says that it is data.
    name = (dataset.descriptions[index - 1] or "alpha").lower()
    return dataset.count > 1 and dataset.colorinterp[index - 1] == ColorInterp.alpha and name in ("alpha", "mask")


def _describe(dataset: DatasetReaderBase, index: int) -> Band:
    """Read a band's header, with CF attributes standing in for what GDAL's own fields leave out."""
    tags = {key.lower(): value for key, value in (dataset.tags() | dataset.tags(index)).items()}
    scale, offset, nodata = dataset.scales[index - 1], dataset.offsets[index - 1], dataset.nodatavals[index - 1]
    if (scale, offset) == (1, 0):
        scale, offset = _number(tags, "scale_factor") or 1.0, _number(tags, "add_offset") or 0.0
    if scale == 10000:  # MOD09 and MOD13 declare the number to divide by.
        scale, offset = 1 / scale, -offset / scale
    name = dataset.descriptions[index - 1] or tags.get("netcdf_varname") or ""
    if not name and dataset.driver.startswith("HDF") and not os.path.exists(dataset.name):
        name = variable_of(dataset.name)
    return Band(
        name=name.strip(),
        unit=dataset.units[index - 1] or tags.get("units") or tags.get("unit"),
        scale=scale or 1.0,
        offset=offset,
        nodata=_number(tags, "_fillvalue") if nodata is None else nodata,
        paletted=dataset.colorinterp[index - 1] == ColorInterp.palette,
    )


def _number(tags: Mapping[str, str], key: str) -> float | None:
    try:
        return float(tags[key])
    except (KeyError, ValueError):
        return None


def value_bands(source: RasterSource) -> tuple[Band, ...]:
    """Return the bands without the standard errors and other layers that follow them in a sharpnet result."""
    count = source.tags.get("SHARPNET_VALUE_BANDS", "")
    return source.bands[: int(count)] if count.isdigit() and int(count) else source.bands
