"""Decoding a day's copied items with sharpnet's readers, and joining them into one raster in physical units."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from datetime import UTC, date, datetime, time, timedelta
from functools import partial

import numpy as np

from sharpnet.grid import Grid
from sharpnet.io.decode.acquisition import time_tags
from sharpnet.io.decode.image import Overrides
from sharpnet.io.formats.assets import AssetGroup
from sharpnet.io.inputs.coarse import read_declared
from sharpnet.io.products import registry
from sharpnet.io.products.open import ResolvedInput, find, open_guides
from sharpnet.io.products.sources import WindowReader, as_patch, from_patch
from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.output import TILE, join_tiles
from sharpnet.io.raster.resample import Aligner, Pixels
from sharpnet.io.raster.source import NATIVE_TAG, RasterSource
from sharpnet.stac.catalogs import Role
from sharpnet.stac.items import Item
from sharpnet.stac.site import Site
from sharpnet.stac.transfer import CopiedRaster, Copies
from sharpnet.tasks.physical_image import PhysicalImage
from sharpnet.utils.times import Acquisition

_ONE_PASS = 0.25  # Hours.


def compose(role: Role, copies: Copies, site: Site, night: bool) -> Raster | None:
    """Return the clearest overpass among a day's items, with its tiles joined. Return None if no pixel is clear."""
    passes: list[list[tuple[Item, AssetGroup]]] = []
    for item, group in copies:
        if not (passes and (role == "elevation" or item.time.same_overpass(passes[-1][0][0].time, _ONE_PASS))):
            passes.append([])
        passes[-1].append((item, group))
    readers = {"references": _reference, "guides": _guides, "elevation": _elevation}
    rasters = [_coarse(tiles, site, night) if role == "coarse" else readers[role](tiles, site) for tiles in passes]
    return max((raster for raster in rasters if raster and clear_pixels(raster)), key=clear_pixels, default=None)


def clear_pixels(raster: Raster) -> int:
    """Count the pixels at which a raster's first band has a value."""
    return int(np.isfinite(raster.data[0]).sum())


def _coarse(tiles: Copies, site: Site, night: bool) -> Raster | None:
    """Read the site's part of a coarse image, on its own grid. Return None if it has none."""
    with ExitStack() as stack:
        image = PhysicalImage(_find(stack, *(group for _, group in tiles)), Overrides(), stack)
        if (window := image.grid.overlap(site.grid)).empty:
            return None
        values, grid, item = image.read(window)[:1], image.grid.crop(window), tiles[0][0]
        clock = image.product.carried("time") if image.product and image.time else None
        hours = np.zeros(0) if clock is None else clock(window)[np.isfinite(values[0])]
    if (hours := hours[np.isfinite(hours)]).size and image.time:
        when = _at(image.time.day, float(np.quantile(hours, 0.5, method="lower")))
    elif not item.time.has_hour and item.source.hour:
        when = _at(item.time.day, (item.source.hour + 12 * night - site.longitude / 15) % 24)
    else:
        when = item.time
    return Raster(values, grid.transform, grid.crs, ("lst",), image.units[0], _tags(item) | time_tags(when))


def _reference(tiles: Copies, site: Site) -> Raster:
    grid, layers = site.reference_grid, []
    with ExitStack() as stack:
        for _, group in tiles:
            image = PhysicalImage(_find(stack, group), Overrides(), stack)
            layers.append(_on_grid(image.read, len(image.names), image.grid, grid)[:1])
    native = {NATIVE_TAG: str(image.source.native or image.grid.pixel_size)}
    return Raster(_first_clear(layers), grid.transform, grid.crs, ("lst",), image.units[0], _tags(tiles[0][0]) | native)


def _guides(tiles: Copies, site: Site) -> Raster:
    grid, bands = site.grid, dict[str, list[Pixels]]()
    for _, group in tiles:
        with ExitStack() as stack:
            for source in _open_bands(group, stack):
                values = _on_grid(partial(read_declared, source), len(source.bands), source.grid, grid)
                for band, layer in zip(source.bands, values, strict=True):
                    bands.setdefault(band.name or source.stem, []).append(layer)
    values = np.stack([_first_clear(layers) for layers in bands.values()])
    return Raster(values, grid.transform, grid.crs, tuple(bands), tags=_tags(tiles[0][0]))


def _elevation(tiles: Copies, site: Site) -> Raster:
    grid, layers = site.grid, []
    for _, group in tiles:
        with ExitStack() as stack:
            source = _open_bands(group, stack)[0]
            layers.append(_on_grid(partial(read_declared, source), len(source.bands), source.grid, grid, True)[:1])
    return Raster(_first_clear(layers), grid.transform, grid.crs, ("elevation",), "m")


def _find(stack: ExitStack, *groups: AssetGroup) -> ResolvedInput:
    """Return the groups as tiles of a product if a reader knows them, and else as plain rasters."""
    with suppress(registry.UnknownProductError):
        return find(groups)
    assets = (asset for group in groups for asset in group.assets if not asset.name.endswith(".json"))
    return find(tuple(asset.open(stack) if isinstance(asset, CopiedRaster) else asset.file for asset in assets))


def _open_bands(group: AssetGroup, stack: ExitStack) -> list[RasterSource]:
    found = _find(stack, group)
    return open_guides(found.plain or [found], stack)


def _on_grid(read: WindowReader, bands: int, source: Grid, target: Grid, smooth: bool = False) -> Pixels:
    aligner = Aligner(partial(as_patch, read), bands, source, target, smooth=smooth)
    tiles = ((window, from_patch(aligner.read(window))) for window in target.window.tiles(TILE))
    return join_tiles(tiles, (bands, *target.shape))


def _first_clear(layers: Sequence[Pixels]) -> Pixels:
    joined = layers[0]
    for layer in layers[1:]:
        joined = np.where(np.isnan(joined), layer, joined)
    return joined


def _at(day: date, hours: float) -> Acquisition:
    return Acquisition.of(datetime.combine(day, time(), UTC) + timedelta(minutes=min(round(60 * hours), 1439)))


def _tags(item: Item) -> dict[str, str]:
    """Return the tags of an item's time and sun."""
    known: Mapping[str, object] = item.properties
    sun = {f"SUN_{name.upper()}": known.get(f"view:sun_{name}") for name in ("azimuth", "elevation")}
    return time_tags(item.time) | {key: str(value) for key, value in sun.items() if value is not None}
