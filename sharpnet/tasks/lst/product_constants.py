"""What a Landsat or ASTER product gives a retrieval: its radiance, its band's constants and its NDVI."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from sharpnet.errors import warn
from sharpnet.grid import Window
from sharpnet.io.formats.bands import WindowSource
from sharpnet.io.inputs.guide_stack import Guides
from sharpnet.io.products.open import ResolvedInput, open_own_guides
from sharpnet.io.products.sources import from_patch
from sharpnet.io.raster.selection import select
from sharpnet.io.raster.source import Array, RasterSource
from sharpnet.tasks.lst.single_channel import CHANNELS, Channel

# No atmospheric functions are published here for these two, whose bands are close to their twins'.
_TWINS = {"landsat-4": "landsat-5", "landsat-9": "landsat-8"}


def as_radiance(found: ResolvedInput) -> ResolvedInput:
    """The same product with its thermal radiance selected, if it has that layer."""
    if found.tiles and "radiance" in found.tiles[0].layers:
        return replace(found, selection=select(found.selection, layer="radiance"))
    return found


def stated_channel(source: RasterSource, *, by_vapour: bool) -> Channel | None:
    """The constants in a product's metadata, or in the tags of a file that was converted from one."""
    try:
        name, k1, k2 = source.tags["THERMAL_BAND"], float(source.tags["K1_CONSTANT"]), float(source.tags["K2_CONSTANT"])
    except (KeyError, ValueError):
        return None
    if by_vapour and name in _TWINS:
        warn(
            f"{source.label} takes its constants from its metadata, and its atmospheric functions from {_TWINS[name]}."
        )
    return replace(CHANNELS.get(_TWINS.get(name, name), Channel(0, 0)), k1=k1, k2=k2)


def own_ndvi(found: ResolvedInput, stack: ExitStack) -> RasterSource | None:
    """Return the NDVI of a product's own red and near-infrared bands, or None if it lacks them."""
    if (
        not found.tiles
        or not (names := [n for n, layer in found.tiles[0].layers.items() if layer.role in ("red", "nir")])[1:]
    ):
        return None
    sources = open_own_guides(
        replace(found, tiles=tuple(replace(tile, guides=tuple(names)) for tile in found.tiles)), stack
    )
    guides = Guides(sources, sources[0].grid)
    guides.check_scales()

    @np.errstate(all="ignore")
    def read(window: Window) -> Array:
        bands = dict(zip(guides.names, from_patch(guides.read(window)).clip(0), strict=True))
        return (bands["nir"] - bands["red"]) / (bands["nir"] + bands["red"])

    return WindowSource(read, guides.grid, np.float32, f"the NDVI of {sources[0].label}")
