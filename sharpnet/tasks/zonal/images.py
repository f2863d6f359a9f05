"""Which images the user means, and one band of each with its standard errors and flags."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from sharpnet.errors import SharpnetError, as_typed, unknown
from sharpnet.grid import WIDE_PIXEL_M, Grid, Window
from sharpnet.io.decode.acquisition import time_of
from sharpnet.io.decode.dated_bands import band_times, undated_name
from sharpnet.io.decode.image import Overrides
from sharpnet.io.formats.assets import rasters_in
from sharpnet.io.inputs.coarse import read_declared
from sharpnet.io.products import registry
from sharpnet.io.products.open import ResolvedInput, files_of, find, open_image, products_at
from sharpnet.io.products.recorded import split_by_time
from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.selection import Selection, select
from sharpnet.io.raster.source import Array, RasterSource, open_plain, value_bands
from sharpnet.tasks.physical_image import PhysicalImage
from sharpnet.utils.lists import one_or_many
from sharpnet.utils.nesting import parse_nested
from sharpnet.utils.times import Acquisition

_ERROR = "standard_error"
_FLAGS, _FILLED = "flags", "filled"  # The layers that mark estimated pixels, in results of a batch and of `fill`.


class Sensor(NamedTuple):
    """The coarse sensor that a result was made from, as its tags record it."""

    grid: Grid
    psf: float
    noise: float
    method: str
    radiant: bool
    """Whether it was averaged as T^4."""
    calibrated: bool = False
    """Whether a regression's standard errors were calibrated, rather than being those of kriging alone."""


class Header(NamedTuple):
    """What is known of an image without reading its pixels."""

    label: str
    grid: Grid
    time: Acquisition | None
    unit: str | None
    files: list[Path]
    has_errors: bool
    sensor: Sensor | None
    has_flags: bool


class Pixels(NamedTuple):
    """A window of one band, with what the image has of standard errors and a mask of the pixels that are estimated."""

    values: Array
    errors: Array | None
    estimated: Array | None


class Image(NamedTuple):
    """One open band."""

    header: Header
    read: Callable[[Window], Pixels]


def items_in(results: Any, band: str | None) -> list[tuple[Any, str | None]]:
    """List the single images in files, folders, patterns and series, each with its band."""
    given = list(results) if isinstance(results, Iterator) else one_or_many(results)
    found: dict[object, list[tuple[Any, str | None]]] = {}
    for item in (part for each in given for match in registry.expand(each) for part in _in_folder(match)):
        if isinstance(item, str | os.PathLike) and registry.is_stray(item):  # A pattern matches these too.
            continue
        if hasattr(item, "to_raster"):  # A Result.
            item = Raster(item.data, item.transform, item.crs, item.names, item.unit, item.tags)
        same = os.path.realpath(os.path.expanduser(item)) if isinstance(item, str | os.PathLike) else len(found)
        tiles, plain = products_at(select(item))
        if tiles:
            found.setdefault(same, [(part, band) for part in split_by_time(item)])
        else:
            raster = ResolvedInput(select(item), (), plain)  # So that the readers are not asked about it again.
            found.setdefault(same, [(raster, each) for each in _dated_bands(raster, band) or [band]])
    if not found:
        raise SharpnetError("There are no results to summarise. Give rasters, or a folder of them.")
    return [image for images in found.values() for image in images]


def _dated_bands(item: Any, band: str | None) -> list[str | None]:
    """Return the numbers of a stack's bands that form a series. ``band`` is their name without the date."""
    with ExitStack() as stack:
        source = open_image(item, "a result", stack, temperature=True)
    if len(band_times(source)) < 2:
        return []
    names = {
        number: undated_name(each.name)
        for number, each in enumerate(source.bands if band else value_bands(source), 1)
        if Acquisition.from_names(each.name)
    }
    if band is None and len(names) > len(band_times(source)):
        choices = ", ".join([*dict.fromkeys(names.values())][:8])
        raise SharpnetError(f"{source.label} has several bands for a date ({choices}). Choose one with --band.")
    return [str(number) for number, name in names.items() if band is None or name.lower() == band.lower()]


def _in_folder(item: Any) -> Iterable[Any]:
    """List the results in a folder. If it has none, take it as a product, or else list its GeoTIFFs."""
    if not (isinstance(item, str | os.PathLike) and (folder := Path(item).expanduser()).is_dir()):
        return [item]
    rasters = rasters_in(folder, (".tif", ".tiff"))
    if ours := [path for path in rasters if _is_result(path)]:
        return ours
    if registry.read(folder):
        return [item]
    if not rasters:
        raise SharpnetError(f"{item} holds no GeoTIFF or product. Give the folder that the results lie directly in.")
    return rasters


def _is_result(path: Path) -> bool:
    with ExitStack() as stack:
        return _written_by_sharpnet(open_plain(path, "a result", stack))


def _written_by_sharpnet(source: RasterSource) -> bool:
    return "SHARPNET_VERSION" in source.tags or source.tags.get("TIFFTAG_SOFTWARE", "").startswith("sharpnet")


def open_result(item: Any, band: str | None, what: str, stack: ExitStack) -> Image:
    """Open one band of an image, given by its name or number, or as a product's layer."""
    found = find(item)
    if found.tiles:
        return _product(select(found.selection, layer=band), what, stack)
    source = open_image(found, what, stack, temperature=True)
    index, names = _choose(source, band), [each.name for each in source.bands]
    if not _written_by_sharpnet(source):
        if index >= len(value_bands(source)):
            raise SharpnetError(f"Band {band} of {source.label} does not hold values. Choose another --band.")
        image = PhysicalImage(found, Overrides(), stack)
        return _image(source, image.units[index], lambda window: _pixels(image.read(window)[index], {}), (), index)
    prefix = "" if len(value_bands(source)) == 1 and index == 0 else f"{names[index]}_"
    beside = {layer: names.index(prefix + layer) for layer in (_ERROR, _FLAGS, _FILLED) if prefix + layer in names}

    def read(window: Window) -> Pixels:
        data = read_declared(source, window)
        return _pixels(data[index], {layer: data[at] for layer, at in beside.items()})

    return _image(source, source.bands[index].unit, read, beside, index)


def _product(selection: Selection, what: str, stack: ExitStack) -> Image:
    found = find(selection)
    source, first = open_image(found, what, stack), found.tiles[0]
    layers = (_ERROR, _FLAGS, _FILLED) if "SHARPNET_METHOD" in source.tags else (_ERROR,)
    beside = {  # Results as netCDF or xarray.
        layer: open_image(replace(found, selection=replace(found.selection, layer=layer)), what, stack)
        for layer in layers
        if layer in first.layers and found.main == first.main
    }

    def read(window: Window) -> Pixels:
        return _pixels(source.read(window)[0], {layer: each.read(window)[0] for layer, each in beside.items()})

    return _image(source, source.bands[0].unit, read, beside, 0)


def _pixels(values: Array, layers: Mapping[str, Array]) -> Pixels:
    """Join a window's values to the layers beside them, which are given by name."""
    estimated = layers[_FILLED] == 1 if _FILLED in layers else None
    if _FLAGS in layers:
        from sharpnet.methods.output_layers import OutputFlag  # It loads torch, which other images do without.

        estimated = np.nan_to_num(layers[_FLAGS]).astype(np.int32) & int(OutputFlag.ESTIMATED) > 0
    return Pixels(values, layers.get(_ERROR), estimated)


def _choose(source: RasterSource, band: str | None) -> int:
    names = [each.name or str(number) for number, each in enumerate(source.bands, 1)]
    if band is None:
        if (count := len(value_bands(source))) > 1:
            raise SharpnetError(
                f"{source.label} has {count} bands ({', '.join(names[:count])}). Choose one with --band."
            )
        return 0
    lowered = [name.lower() for name in names]
    if band.lower() in lowered:
        return lowered.index(band.lower())
    if band.isdecimal() and 1 <= int(band) <= len(names):
        return int(band) - 1
    raise unknown(f"band of {source.label}", band, names)


def _image(
    source: RasterSource, unit: str | None, read: Callable[[Window], Pixels], layers: Collection[str], index: int
) -> Image:
    folder = source.path.absolute().parent.name if source.path else ""
    of_band = Acquisition.from_names(source.bands[index].name) if len(band_times(source)) > 1 else None
    time = of_band or time_of([source], folder)
    label = as_typed(source.path) if source.path and source.label == source.path.name else source.label
    has_errors, has_flags = _ERROR in layers, _FLAGS in layers or _FILLED in layers
    sensor = _sensor(source.tags, index, time) if has_errors else None
    return Image(Header(label, source.grid, time, unit, files_of([source]), has_errors, sensor, has_flags), read)


def _sensor(tags: dict[str, str], index: int, time: Acquisition | None) -> Sensor | None:
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        facts, options = parse_nested(tags["SHARPNET_SENSOR"]), parse_nested(tags["SHARPNET_OPTIONS"])
        if "by_time" in facts:  # A cube lists how each of its slices differs.
            facts |= facts["by_time"][str(time.epoch_seconds) if time else ""]
        (height, width), noise = map(int, facts["shape"]), float(facts["noise"][index] or 0)
        grid = Grid(height, width, Affine(*map(float, facts["transform"])), CRS.from_wkt(facts["crs"]))
        if np.isfinite(grid.transform[:6]).all() and grid.transform.determinant:
            # Sensors with such large pixels are wide and noisy, unless the guides showed the image to be sharp.
            sharp = facts["sharp"][index] if "sharp" in facts else facts["noise"][index] is not None
            noise = 1.0 if grid.pixel_size > WIDE_PIXEL_M and (facts.get("product") or not sharp) else noise
            radiant, calibrated = options.get("law") == "t4", bool(facts.get("calibrated"))
            return Sensor(grid, float(facts["psf"]), noise, tags["SHARPNET_METHOD"], radiant, calibrated)
    return None
