"""Copying the part of an item's assets that covers a site, as stored and under the provider's file names."""

import copy
import json
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import rasterio

from sharpnet.grid import Grid, Window
from sharpnet.io.decode.fills import declared_missing
from sharpnet.io.formats.assets import RASTERS, Asset, AssetGroup
from sharpnet.io.raster.remote import AccessRefusedError, open_bytes, with_retries
from sharpnet.io.raster.source import Array, RasterSource, open_plain
from sharpnet.stac.items import Item
from sharpnet.stac.search import sign
from sharpnet.utils.paths import file_name

_ATTEMPTS = 3
_MARGIN = 3  # Pixels, for resampling.
_MOST_IN_MEMORY = 1 << 20  # Bytes of one window.
# Without its HEAD request, GDAL would start on the whole file and break off, which costs a connection for each asset.
_GDAL = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
    "GDAL_HTTP_MAX_RETRY": "2",
    "GDAL_HTTP_RETRY_DELAY": "0.2",
}

Copies = Sequence[tuple[Item, AssetGroup]]
"""Items, each with the copies of its assets."""


class _SavedWindow(RasterSource):
    """A window of a raster. A large one waits in a raw file, which is far quicker to write and open than a GeoTIFF."""

    def __init__(self, source: RasterSource, window: Window, path: Path) -> None:
        super().__init__(path.name, source.grid.crop(window), source.bands, source.dtype, source.tags, path.name, path)
        values = np.ascontiguousarray(source.read(window), self.dtype)
        self.blank = bool(declared_missing(values[0], self.bands[0].nodata).all())
        self._values: Array | Path = values
        if values.nbytes > _MOST_IN_MEMORY:
            self._values = _with_folder(Path(f"{path}.raw"))
            self._values.write_bytes(values.data)

    def _read(self, window: Window) -> Array:
        if isinstance(self._values, Path):
            stored = np.memmap(self._values, self.dtype, "r", shape=(len(self.bands), *self.grid.shape))
            return np.array(stored[:, *window.slices])
        return self._values[:, *window.slices]


@dataclass(frozen=True)
class CopiedRaster(Asset):
    """The part of a raster asset that covers a site."""

    source: _SavedWindow = field(compare=False)

    def header(self) -> tuple[list[str], dict[str, str]]:
        return [band.name for band in self.source.bands], self.source.tags

    def open(self, stack: ExitStack) -> RasterSource:
        return copy.copy(self.source)


def copy_items(items: Sequence[Item], site: Grid, scratch: Path, renew: Callable[[Item], Item]) -> Copies:
    """Copy the items that reach a site. If their measurements are all fill there, the other assets are not asked for.

    Args:
        items: Those of one day.
        site: The ground that is needed.
        scratch: A folder for large copies. It is made when the first needs it.
        renew: Asks the catalog for an item again, after one of its addresses was refused.
    """
    copiers = [_copy_assets(item, site, scratch / file_name(item.id), renew) for item in items]
    measurements = [next(copier) for copier in copiers]
    if all(each is None or (isinstance(each, CopiedRaster) and each.source.blank) for each in measurements):
        return []
    copies = []
    for item, measurement, copier in zip(items, measurements, copiers, strict=True):
        if measurement and None not in (others := list(copier)):
            copies.append((item, AssetGroup(file_name(item.id), [measurement, *filter(None, others)])))
    return copies


def _copy_assets(item: Item, site: Grid, folder: Path, renew: Callable[[Item], Item]) -> Iterator[Asset | None]:
    """Copy an item's assets one by one, as they are asked for. Each address is signed just before it is read."""
    for key, name in item.file_names.items():
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                asset = _copy_asset(sign(item.addresses[key], item.source), site, folder / name)
                break
            except AccessRefusedError:
                if attempt == _ATTEMPTS:
                    raise
                item = renew(item)
        yield asset
    if "s2:processing_baseline" in item.properties:  # The reader learns from it whether the counts have an offset.
        known = {key: value for key, value in item.properties.items() if "://" not in str(value)}
        (path := _with_folder(folder / f"{folder.name}.json")).write_text(json.dumps({"properties": known}))
        yield Asset.at(path)


def _with_folder(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _copy_asset(address: str, site: Grid, path: Path) -> Asset | None:
    """Copy a raster's window over the site, or any other file whole. Return None for a raster that lies elsewhere."""
    if not path.name.lower().endswith(RASTERS):

        def copy_whole() -> None:
            with open_bytes(address) as remote, _with_folder(path).open("wb") as file:
                shutil.copyfileobj(remote, file)

        with_retries(copy_whole, address)
        return Asset.at(path)

    with rasterio.Env(**_GDAL), ExitStack() as stack:
        source = open_plain(address, path.name, stack)
        if (window := source.grid.overlap(site)).empty:
            return None
        window = window.pad(_MARGIN).clip(source.grid.window)
        source.check_size(window)
        return CopiedRaster(path.name, str(path), _SavedWindow(source, window, path))
