"""Open a user's input, whether a product or a plain raster, as an image or as guides."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from sharpnet.errors import SharpnetError
from sharpnet.io.decode.acquisition import stated_time
from sharpnet.io.decode.dated_bands import band_times, bands_at
from sharpnet.io.decode.image import Overrides
from sharpnet.io.decode.units import parse_unit
from sharpnet.io.formats.assets import AssetGroup
from sharpnet.io.formats.product import Product
from sharpnet.io.products import registry
from sharpnet.io.products.layer import LayerReader
from sharpnet.io.products.sources import Mosaic, ProductSource, ProductTile
from sharpnet.io.products.stacks import quality_flags, screened, screened_together
from sharpnet.io.raster.memory import Raster, RasterLike
from sharpnet.io.raster.selection import Selection, select
from sharpnet.io.raster.source import RasterSource, open_plain
from sharpnet.io.raster.subset import BandSubset
from sharpnet.io.raster.tiles import JoinedTiles, are_tiles, export_name
from sharpnet.utils.times import Acquisition

_ONE_PASS = 0.5  # Hours within which scenes may form one image.


@dataclass(frozen=True)
class ResolvedInput:
    """The product tiles that an input refers to. For a plain raster there are none.

    ``plain`` then holds the raster, or the several files that it was split into.
    """

    selection: Selection
    tiles: tuple[Product, ...]
    plain: tuple[Any, ...] = ()

    @property
    def main(self) -> str:
        return registry.layer_name(self.tiles[0], self.selection.layer)

    @property
    def guide_layers(self) -> tuple[str, ...]:
        first = self.tiles[0]
        return (self.main,) if first.single or self.selection.layer or not first.guides else first.guides

    def joins(self, other: ResolvedInput) -> bool:
        """Tell whether ``other`` holds further tiles of the same image."""
        if self._export and self._export == other._export:
            return True
        if not (self.tiles and other.tiles) or other.selection.layer not in (None, self.selection.layer):
            return False
        ours, theirs = self.tiles[0], other.tiles[0]
        alike = (ours.kind, ours.main, ours.single) == (theirs.kind, theirs.main, theirs.single)
        return alike and bool(ours.files and ours.time) and _one_pass(ours.time, theirs.time)

    def joined(self, other: ResolvedInput) -> ResolvedInput:
        plain = tuple(dict.fromkeys([*self.plain, *other.plain]))
        return replace(self, tiles=_distinct([*self.tiles, *other.tiles]), plain=plain)

    @property
    def _export(self) -> str:
        """The name that the files of a split export share, or an empty string for any other input."""
        first = next(iter(self.tiles[0].files if self.tiles else self.plain), None)
        return export_name(first) if isinstance(first, str | os.PathLike) else ""


def find(item: Any, *, guide: bool = False, **choices: Any) -> ResolvedInput:
    """Identify an input from its headers. ``choices`` fill in what its `Selection` leaves open."""
    if isinstance(item, ResolvedInput):
        return item
    selection = select(item, **choices)
    tiles, plain = products_at(selection)
    return ResolvedInput(selection, _one_image(tiles, selection, guide) if tiles else (), plain)


def products_at(selection: Selection) -> tuple[tuple[Product, ...], tuple[Any, ...]]:
    """Return the products of every date in a selection, and the plain rasters if there is no product."""
    items = [part for given in selection.items for part in registry.expand(given)]
    tiles: list[Product] = []
    plain = []
    for part in items:
        found: Any = None
        if isinstance(part, str | os.PathLike | AssetGroup):
            found = registry.read(part)
        elif registry.is_xarray(part):
            found = import_module("sharpnet.io.readers.xarray_objects").read(part)
        if found is None or isinstance(found, Raster):
            plain.append(found or part)
        else:
            tiles += found
    if plain and tiles:
        raise SharpnetError(
            f"{plain[0] if isinstance(plain[0], str | os.PathLike) else 'An item'} is not a known product, so it forms "
            "no mosaic with the others. Give one raster, or join them with gdalbuildvrt."
        )
    return _distinct(tiles), tuple(plain)


def _distinct(tiles: Iterable[Product]) -> tuple[Product, ...]:
    found: dict[object, Product] = {}
    for tile in tiles:
        found.setdefault((frozenset(tile.files) or id(tile), tile.label, tile.time, tile.main), tile)
    return tuple(found.values())


def _one_image(tiles: Sequence[Product], selection: Selection, guide: bool) -> tuple[Product, ...]:
    first = tiles[0]
    if other := next((tile for tile in tiles if tile.kind != first.kind), None):
        raise SharpnetError(
            f"{first.label} is {first.kind} and {other.label} is {other.kind}, so they form no mosaic. Give one."
        )
    kept = [tile for tile in tiles if selection.takes(tile.time)]
    scenes = len({tile.files for tile in kept}) == len(kept)  # The times of one file are never tiles.
    if not (kept and scenes and all(_one_pass(tile.time, kept[0].time) for tile in kept)):
        kept = registry.at_date(tiles, selection, guide)
    if selection.layer is None and (other := next((tile for tile in kept if tile.main != kept[0].main), None)):
        raise SharpnetError(
            f"{kept[0].label} holds {kept[0].main} and {other.label} holds {other.main}. Give one, or choose a --layer."
        )
    return tuple(kept)


def _one_pass(first: Acquisition | None, second: Acquisition | None) -> bool:
    if first and second and first.has_hour and second.has_hour:
        return first.hours_apart(second) < _ONE_PASS
    return first == second


def open_image(
    item: Any, what: str, stack: ExitStack, *, temperature: bool = False, given: Overrides | None = None
) -> RasterSource:
    """Open one layer of a product, or a plain raster. A ``given`` scale or offset leaves its numbers as stored."""
    found = find(item)
    if not found.tiles:
        return _open_plain(found, what, stack, temperature)
    source = _open_layers(found, [found.main], stack, given or Overrides())[0]
    unit, stated = source.bands[0].unit, parse_unit(given.units, "--units is") if given else None
    if given and stated and given.scale is None and unit in ("K", "albedo") and parse_unit(unit, "") is not stated:
        raise SharpnetError(
            f"{source.label} is {source.product.kind}, whose {found.main} is read in {unit}, not {given.units}. "
            f"Leave out --units, or choose another --layer: {', '.join(source.product.layers)}."
        )
    return source


def open_guides(
    items: Sequence[Any],
    stack: ExitStack,
    *,
    quality: str | None = None,
    mask_water: bool = False,
    what: str = "guide",
    given: Overrides | None = None,
    every_reflectance: bool = False,
) -> list[RasterSource]:
    """Open guides as one source for each raster or product grid. Tiles of one overpass form a mosaic."""
    merged: list[ResolvedInput] = []
    for item in items:
        for part in registry.expand(item):
            found = find(part, guide=True, quality=quality, mask_water=mask_water)
            alike = (
                n
                for n, old in enumerate(merged)
                if old.joins(found) and (found.plain or old.guide_layers == found.guide_layers)
            )
            if (at := next(alike, None)) is None:
                merged.append(found)
            else:
                merged[at] = merged[at].joined(found)
    sources: list[RasterSource] = []
    for number, found in enumerate(merged, 1):
        if found.tiles:
            names = found.guide_layers
            if every_reflectance and len(names) > 1:
                names = (
                    tuple(name for name, layer in found.tiles[0].layers.items() if layer.unit == "reflectance") or names
                )
            sources += _open_layers(found, names, stack, given or Overrides())
        else:
            sources.append(_open_plain(found, f"{what} {number}", stack, False))
    return screened_together(_join_tiles(sources), quality or "relaxed", mask_water, stack)


def _join_tiles(sources: Sequence[RasterSource]) -> list[RasterSource]:
    """Replace the plain rasters that are tiles of one image by their mosaic."""
    groups: list[list[RasterSource]] = []
    for source in sources:
        plain = not isinstance(source, ProductSource)
        group = next((group for group in groups if plain and are_tiles([*group, source])), None)
        if group is None:
            groups.append([source])
        else:
            group.append(source)
    return [group[0] if len(group) == 1 else JoinedTiles(group) for group in groups]


def open_own_guides(found: ResolvedInput, stack: ExitStack) -> list[RasterSource]:
    """Open the product's own bands that can guide its selected layer."""
    names = found.tiles[0].guides if found.tiles else ()
    return list(_open_layers(found, names, stack, Overrides())) if names and found.main not in names else []


def files_of(sources: Iterable[RasterSource | None]) -> list[Path]:
    """Return every file that the sources may read."""
    listed = (source.files or [source.path] for source in sources if source is not None)
    return list(dict.fromkeys(path for paths in listed for path in paths if path is not None))


def _open_plain(found: ResolvedInput, what: str, stack: ExitStack, temperature: bool) -> RasterSource:
    selection = found.selection
    if len(found.plain) == 1 and isinstance(found.plain[0], RasterSource):
        return found.plain[0]
    opener = partial(open_plain, what=what, stack=stack, temperature=temperature)
    source, *others = _join_tiles([item if isinstance(item, RasterSource) else opener(item) for item in found.plain])
    if others:
        raise SharpnetError(
            f"{source.label} and {others[0].label} are neither a known product nor tiles of one image, so they form "
            "no mosaic. Give one raster, or join them with gdalbuildvrt."
        )
    if selection.date and len(band_times(source)) > 1:
        source = bands_at(source, selection)
    elif selection.date and not selection.takes(time := stated_time(source)):
        raise SharpnetError(f"{source.label} is one image of {time or 'no known date'}. Leave out --date.")
    if selection.layer is not None:
        source = _one_band(source, selection.layer)
    return screened(source, selection.quality or "relaxed", selection.mask_water, stack)


def _one_band(source: RasterSource, name: str) -> RasterSource:
    """Return the band of a stack that has this name, with the stack's quality bands."""
    names = [band.name for band in source.bands]
    chosen = [at for at, own in enumerate(names) if own.lower() == name.lower()]
    if len(chosen) != 1:
        raise SharpnetError(f"{source.label} is a plain raster with no band named {name}. Leave out --layer.")
    flags = quality_flags(source).by_layer
    return BandSubset(source, [*chosen, *(at for at, own in enumerate(names) if own in flags and at not in chosen)])


def _open_layers(found: ResolvedInput, names: Sequence[str], stack: ExitStack, given: Overrides) -> list[ProductSource]:
    """Open layers as sources, joining neighbours in ``names`` that share a grid and quality rules."""
    selection, stored = found.selection, (given.scale, given.offset) != (None, None)
    tiles: list[list[ProductTile]] = []
    for product in found.tiles:
        groups: list[dict[str, LayerReader]] = []
        for name in names:
            layer = product.layers[registry.layer_name(product, name)]
            if given.nodata is not None:
                layer = replace(layer, fills=(*layer.fills, given.nodata))
            reading = LayerReader(layer, stack, stored=stored)
            if stored:
                reading.check_stated(given)
            last = next(iter(groups[-1].values())) if groups else None
            if last is None or last.grid != reading.grid or last.layer.flags != layer.flags:
                groups.append({})
            groups[-1][name] = reading
        rule = selection.quality or "relaxed"
        tiles.append([ProductTile(product, group, rule, selection.mask_water, stack, stored) for group in groups])
        if [tile.names for tile in tiles[-1]] != [tile.names for tile in tiles[0]]:
            raise SharpnetError(
                f"The bands of {product.label} do not share grids as those of {found.tiles[0].label} do, so they form "
                "no mosaic. Give the tiles as they were delivered."
            )
    return [parts[0] if len(parts) == 1 else Mosaic(parts) for parts in zip(*tiles, strict=True)]


def open_source(item: RasterLike, what: str, stack: ExitStack, *, temperature: bool = False) -> RasterSource:
    """Open ``item`` until ``stack`` closes. ``what`` names it in messages when it has no file name.

    A product gives its main layer, decoded and screened. With ``temperature``, any other container of several variables
    gives its land surface temperature.
    """
    return open_image(item, what, stack, temperature=temperature)


def open_stated(
    image: RasterLike, what: str, given: Overrides, stack: ExitStack, *, channels: bool = False
) -> RasterSource:
    """Open a raster, with the scale, offset and nodata that the user states in place of its own.

    With ``channels``, a product gives all its channels, and not its main layer.
    """
    found = find(image)
    if channels and found.tiles:
        source, *others = open_guides(
            [replace(found, tiles=tuple(replace(t, single=False) for t in found.tiles))], stack, given=given
        )
        if others:
            raise SharpnetError(f"The channels of {source.label} lie on different grids. Give those of one grid.")
    else:
        source = open_image(found, what, stack, temperature=True, given=given)
    source.bands = tuple(map(given.applied_to, source.bands))
    return source
