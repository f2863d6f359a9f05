"""What a result's tags record of its making, and the part of another input that goes with it."""

from contextlib import ExitStack, suppress
from typing import Any

from sharpnet.errors import SharpnetError
from sharpnet.io.decode.acquisition import time_of
from sharpnet.io.decode.dated_bands import band_times
from sharpnet.io.products import registry
from sharpnet.io.products.open import open_source, products_at
from sharpnet.io.raster.selection import select
from sharpnet.io.raster.source import RasterSource
from sharpnet.utils.nesting import parse_nested
from sharpnet.utils.times import Acquisition


def recorded(result: RasterSource, tag: str) -> dict[str, Any]:
    """Return the JSON object in one of a result's tags, or an empty one."""
    try:
        found = parse_nested(result.tags.get(tag, "{}"))
    except ValueError:
        return {}
    return found if isinstance(found, dict) else {}


def recorded_choice(result: RasterSource, name: str) -> Any:
    """Return the ``layer``, ``quality`` or ``mask_water`` with which a result's coarse image was read, or None."""
    coarse = recorded(result, "SHARPNET_INPUTS").get("coarse")
    return (coarse.get(name) if isinstance(coarse, dict) else None) or recorded(result, "SHARPNET_OPTIONS").get(name)


def times_in(item: Any) -> list[Acquisition]:
    """Return the times, in order, of a product's images or of a plain raster's dated bands."""
    if tiles := products_at(selection := select(item))[0]:
        return sorted({tile.time for tile in tiles if tile.time and selection.takes(tile.time)})
    with ExitStack() as stack:
        return band_times(open_source(item, "the raster", stack, temperature=True))


def split_by_time(item: Any) -> list[Any]:
    """Return a selection for each time of a series, or any other input alone."""
    times = [] if select(item).date else times_in(item)
    return [select(item, date=str(time)) for time in times] if len(times) > 1 else [item]


def matching(item: Any, result: RasterSource) -> Any:
    """Return ``item`` with a result's layer and time chosen, where it offers them and the caller chose none."""
    tiles, layer = products_at(select(item))[0], recorded_choice(result, "layer")
    if tiles and layer:
        with suppress(SharpnetError):
            registry.layer_name(tiles[0], layer)
            item = select(item, layer=layer)
    if (own := time_of([result])) and len(band_times(result)) < 2 and len(times := times_in(item)) > 1:
        near = sorted(filter(own.same_overpass, times), key=own.hours_apart)
        if len(near) == 1 or (near and own.has_hour):
            item = select(item, date=str(near[0]))
    return item
