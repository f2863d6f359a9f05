"""Copying the part of an item's assets that covers a site, as stored and under the provider's file names."""

import json
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import rasterio

from sharpnet.grid import Grid
from sharpnet.io.formats.assets import RASTERS
from sharpnet.io.raster.remote import AccessRefusedError, open_bytes, with_retries
from sharpnet.io.raster.source import open_plain
from sharpnet.stac.items import Item
from sharpnet.stac.search import sign
from sharpnet.utils.paths import file_name

READS_SIDECARS = {"GDAL_PAM_ENABLED": "YES", "GDAL_DISABLE_READDIR_ON_OPEN": "FALSE"}
"""GDAL's settings for writing and reading the copies, which keep their place and scale in ``.aux.xml`` files."""

_ATTEMPTS = 3
_MARGIN = 3  # Pixels, for resampling.
_GDAL = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "CPL_VSIL_CURL_USE_HEAD": "NO",
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
    "GDAL_HTTP_MAX_RETRY": "2",
    "GDAL_HTTP_RETRY_DELAY": "0.2",
}


def copy_item(item: Item, site: Grid, parent: Path, renew: Callable[[Item], Item]) -> Path | None:
    """Copy an item into a new folder in ``parent``, and return that. Return None if it does not reach the site.

    Each address is signed just before it is read. After a refusal, ``renew`` asks the catalog for the item again.
    """
    folder = parent / file_name(item.id)
    folder.mkdir()
    for key, name in item.file_names.items():
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                if not _copy_asset(sign(item.addresses[key], item.source), site, folder / name):
                    return None
                break
            except AccessRefusedError:
                if attempt == _ATTEMPTS:
                    raise
                item = renew(item)
    if "s2:processing_baseline" in item.properties:  # The reader learns from it whether the counts have an offset.
        known = {key: value for key, value in item.properties.items() if "://" not in str(value)}
        (folder / f"{folder.name}.json").write_text(json.dumps({"properties": known}))
    return folder


def _copy_asset(address: str, site: Grid, path: Path) -> bool:
    """Copy a raster's window over the site, or any other file whole. Return whether there was anything to copy."""
    if not path.name.lower().endswith(RASTERS):

        def copy() -> None:
            with open_bytes(address) as remote, path.open("wb") as file:
                shutil.copyfileobj(remote, file)

        with_retries(copy, address)
        return True

    with rasterio.Env(**_GDAL), ExitStack() as stack:
        source = open_plain(address, path.name, stack)
        if (window := source.grid.overlap(site)).empty:
            return False
        window = window.pad(_MARGIN).clip(source.grid.window)
        source.check_size(window)
        stored, grid, bands = source.read(window), source.grid.crop(window), source.bands
    header = grid.width, grid.height, len(bands), grid.crs, grid.transform, stored.dtype, bands[0].nodata
    # With this profile the CRS goes into a sidecar as text. As GeoTIFF keys, MODIS's takes most of the copy's time.
    with rasterio.open(path, "w", "GTiff", *header, profile="BASELINE") as file:
        file.write(stored)
        file.scales, file.offsets = [band.scale for band in bands], [band.offset for band in bands]
        file.descriptions, file.units = [band.name for band in bands], [band.unit for band in bands]
        file.update_tags(**source.tags)
    return True
