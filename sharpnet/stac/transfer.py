"""Copying the part of an item's assets that covers a site, as stored and under the provider's file names."""

import copy
import json
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import rasterio

from sharpnet.grid import Grid, Window
from sharpnet.io.formats.assets import RASTERS, Asset, AssetGroup
from sharpnet.io.raster.remote import AccessRefusedError, open_bytes, with_retries
from sharpnet.io.raster.source import Array, RasterSource, open_plain
from sharpnet.stac.items import Item
from sharpnet.stac.search import sign
from sharpnet.utils.paths import file_name

_ATTEMPTS = 3
_MARGIN = 3  # Pixels, for resampling.
_GDAL = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "CPL_VSIL_CURL_USE_HEAD": "NO",
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
    "GDAL_HTTP_MAX_RETRY": "2",
    "GDAL_HTTP_RETRY_DELAY": "0.2",
}


class _SavedWindow(RasterSource):
    """A window of a raster. Its values wait in a raw file, which is far quicker to write and open than a GeoTIFF."""

    def __init__(self, source: RasterSource, window: Window, path: Path) -> None:
        super().__init__(path.name, source.grid.crop(window), source.bands, source.dtype, source.tags, path.name, path)
        self._values, self._shape = Path(f"{path}.raw"), (len(self.bands), *window.shape)
        self._values.write_bytes(np.ascontiguousarray(source.read(window), self.dtype).data)

    def _read(self, window: Window) -> Array:
        return np.array(np.memmap(self._values, self.dtype, "r", shape=self._shape)[:, *window.slices])


@dataclass(frozen=True)
class CopiedRaster(Asset):
    """The part of a raster asset that covers a site."""

    source: RasterSource = field(compare=False)

    def header(self) -> tuple[list[str], dict[str, str]]:
        return [band.name for band in self.source.bands], self.source.tags

    def open(self, stack: ExitStack) -> RasterSource:
        return copy.copy(self.source)


def copy_item(item: Item, site: Grid, parent: Path, renew: Callable[[Item], Item]) -> AssetGroup | None:
    """Copy an item into a new folder in ``parent``, and return its assets. Return None if it does not reach the site.

    Each address is signed just before it is read. After a refusal, ``renew`` asks the catalog for the item again.
    """
    folder, assets = parent / file_name(item.id), []
    folder.mkdir()
    for key, name in item.file_names.items():
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                asset = _copy_asset(sign(item.addresses[key], item.source), site, folder / name)
                break
            except AccessRefusedError:
                if attempt == _ATTEMPTS:
                    raise
                item = renew(item)
        if asset is None:
            return None
        assets.append(asset)
    if "s2:processing_baseline" in item.properties:  # The reader learns from it whether the counts have an offset.
        known = {key: value for key, value in item.properties.items() if "://" not in str(value)}
        (path := folder / f"{folder.name}.json").write_text(json.dumps({"properties": known}))
        assets.append(Asset.at(path))
    return AssetGroup(folder.name, assets)


def _copy_asset(address: str, site: Grid, path: Path) -> Asset | None:
    """Copy a raster's window over the site, or any other file whole. Return None for a raster that lies elsewhere."""
    if not path.name.lower().endswith(RASTERS):

        def copy_whole() -> None:
            with open_bytes(address) as remote, path.open("wb") as file:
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
