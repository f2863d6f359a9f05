"""`info` and `convert`: what a path is taken for, and its main layer in physical units."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from sharpnet._version import __version__
from sharpnet.errors import SharpnetError, unknown
from sharpnet.grid import Window
from sharpnet.io.decode.acquisition import acquisition_time, time_tags
from sharpnet.io.decode.image import Overrides
from sharpnet.io.decode.roles import CLASSES, as_list, identify
from sharpnet.io.decode.units import hinted_quantity
from sharpnet.io.discovery.headers import PLAIN, lonlat_bounds
from sharpnet.io.inputs import limits
from sharpnet.io.inputs.coarse import read_coarse, read_declared
from sharpnet.io.inputs.guide import Guide
from sharpnet.io.inputs.time_and_angle import CARRIED, carry
from sharpnet.io.products import quality as masks
from sharpnet.io.products import remarks
from sharpnet.io.products.open import files_of, find, open_image, products_at
from sharpnet.io.products.sources import ProductSource, from_patch
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.memory import Raster, RasterLike
from sharpnet.io.raster.resample import Pixels
from sharpnet.io.raster.selection import select
from sharpnet.io.raster.source import value_bands
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.utils.atomic import PathLike

INFO_FORMAT = 1

_TILE = 1024
_MOST_IN_MEMORY = 1 << 30


def info(
    source: RasterLike,
    *,
    layer: str | None = None,
    date: str | None = None,
    quality: str | None = None,
    mask_water: bool = False,
) -> dict[str, Any]:
    """What a product or a raster is taken for, in plain types. docs/products.md lists the keys.

    The options are those of a `Selection`. Of several dates the first is described, unless ``date`` names another.

    Raises:
        SharpnetError: For input that cannot be read.
    """
    selection = select(source, layer=layer, date=date, quality=quality, mask_water=mask_water)
    times = sorted({str(product.time) for product in products_at(selection)[0] if product.time})
    if len(times) > 1 and selection.date is None:
        try:
            find(selection)
        except SharpnetError:  # They are dates, not the scenes of one pass.
            selection = select(selection, date=times[0])
    with ExitStack() as stack:
        image = Image(selection, Overrides(), stack, lenient=True)
        for _ in image.tiles():
            pass
        return image.facts() | {"dates": times or ([str(image.time)] if image.time else [])}


def convert(
    source: RasterLike,
    out: PathLike | None = None,
    *,
    layer: str | None = None,
    date: str | None = None,
    quality: str | None = None,
    mask_water: bool = False,
    layers: str | Sequence[str] = (),
    units: str | None = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
) -> Raster | None:
    """One layer of a product, or a plain raster, in physical units and with NaN for fills and masked pixels.

    Args:
        source: A product or a raster.
        out: The GeoTIFF to write, tile by tile. Without it the raster is returned.
        layer, date, quality, mask_water: As for a `Selection`.
        layers: Bands to add: ``time`` and ``view_zenith``.
        units, scale, offset, nodata: What the stored numbers mean, in place of what the file declares.

    Raises:
        SharpnetError: For input that cannot be used. Nothing is written then.
    """
    selection = select(source, layer=layer, date=date, quality=quality, mask_water=mask_water)
    with ExitStack() as stack:
        image = Image(selection, Overrides(units, scale, offset, nodata), stack, layers)
        if out is None:
            return image.raster()
        image.write(out)
        return None


class Image:
    """A source in physical units, open until ``stack`` closes. ``lenient`` takes counts as they are, with a note."""

    def __init__(
        self, item: Any, given: Overrides, stack: ExitStack, layers: str | Sequence[str] = (), *, lenient: bool = False
    ) -> None:
        stack.enter_context(capped_gdal_cache())
        found = find(item)
        self.source = source = open_image(found, "the raster", stack, temperature=True, given=given)
        limits.check_fine(source.grid, source.label)
        remarks.check_options([source], found.selection.quality, found.selection.mask_water)
        self.grid, self.time = source.grid, acquisition_time(source.tags, source.filename)
        self.product = source if isinstance(source, ProductSource) else None
        self.notes = list(self.product.notes) if self.product else []
        self.names = [band.name for band in value_bands(source)]
        self.units = [band.unit for band in value_bands(source)]
        self._count, self._read = len(self.names), self._declared
        try:
            self._choose_reading(given)
        except SharpnetError as error:
            if not lenient or "damaged" in str(error):
                raise
            self.notes.append(f"{error} The values are shown as the file declares them.")
        for name in (names := list(dict.fromkeys(filter(None, as_list(layers))))):
            if name not in CARRIED:
                raise unknown("layer in --layers", name, CARRIED)
        self._carried = [carry(name, source, self.grid) for name in names]
        self._valid, self._range, self._counts = 0, [np.inf, -np.inf], Counter[str]()

    def _choose_reading(self, given: Overrides) -> None:
        source, grid = self.source, self.grid
        if self.product and (given.scale, given.offset) == (None, None):
            self._read = source.read
            return
        identities = identify([source], None)[0][: self._count]
        roles = {identity.role for identity in identities}
        hint = hinted_quantity(source.bands[0].name, source.stem)
        if given == Overrides() and roles - {None, "albedo"} and hint != "temperature":
            if CLASSES not in roles and self._count == len(source.bands):
                guide = Guide(source, identities, grid.window)
                if not guide.classes:
                    self._read = lambda window: from_patch(guide.read(window))
                    self.notes += [f"{source.label}: {c.basis}." for c in dict.fromkeys(guide.codings) if c.basis]
            return
        limits.check_values(grid.window, self._count, source.label)
        image = read_coarse(source, grid.window, given)
        self._read = lambda window: image.values[:, *window.slices] - np.float32(image.zero)
        self.units, self.notes = [image.unit] * self._count, image.notes

    def _declared(self, window: Window) -> Pixels:
        return read_declared(self.source, window)[: self._count].astype(np.float32)

    def read(self, window: Window) -> Pixels:
        return self._read(window)

    def tiles(self) -> Iterator[tuple[Window, Pixels]]:
        self.source.expect_sweep(256 << 20)
        for window in self.grid.window.tiles(_TILE):
            values = self._read(window)
            known = np.isfinite(values[0])
            if known.any():
                self._valid += int(known.sum())
                self._range = [min(self._range[0], values[0, known].min()), max(self._range[1], values[0, known].max())]
            if self.product and self.product.flags:
                self._counts.update(self.product.count(window))
            more = [np.where(known, layer.read(window), np.float32(np.nan))[None] for layer in self._carried]
            yield window, np.concatenate([values, *more]) if more else values

    def facts(self) -> dict[str, Any]:
        """What `info` says, once the tiles have been taken."""
        grid, product = self.grid, self.product
        return {
            "format": INFO_FORMAT,
            "name": self.source.label,
            "product": product.product.kind if product else PLAIN,
            "date": str(self.time) if self.time else None,
            "layer": product.names[0] if product else self.names[0] or None,
            "layers": list(product.product.layers) if product else [name for name in self._all_names() if name],
            "guides": list(product.product.guides) if product else [],
            "grid": {
                "width": grid.width,
                "height": grid.height,
                "pixel_size": grid.pixel_size,
                "crs": grid.crs.to_string(),
                "transform": list(grid.transform[:6]),
                "bounds": list(lonlat_bounds(grid)),
            },
            "native_size": self.source.native,
            "unit": self.units[0],
            "valid_share": self._valid / (grid.height * grid.width),
            "range": [float(end) for end in self._range] if self._valid else None,
            "quality": product.rule if product and product.flags else None,
            "masks": masks.shares(self._counts),
            "files": [str(path) for path in files_of([self.source])],
            "notes": list(dict.fromkeys(self.notes)),
        }

    def _all_names(self) -> list[str]:
        return [band.name for band in self.source.bands]

    def _header(self) -> tuple[list[str], list[str | None], dict[str, str]]:
        tags = {key: value for key, value in self.source.tags.items() if key.startswith(("SHARPNET_", "SUN_"))}
        tags |= dict(self.product.product.tags) if self.product else {}
        tags |= {"TIFFTAG_SOFTWARE": f"sharpnet {__version__}", "SHARPNET_VALUE_BANDS": str(self._count)}
        tags |= time_tags(self.time)
        added = self._carried
        return self.names + [layer.name for layer in added], self.units + [layer.unit for layer in added], tags

    def _check(self) -> None:
        if not self._valid:
            removed = masks.spell(self._counts)
            raise SharpnetError(
                f"{self.source.label} has no valid pixel"
                + (
                    f": its quality flags remove {removed}. Try --quality none."
                    if removed
                    else ". Choose another layer."
                )
            )

    def write(self, out: PathLike) -> None:
        with RasterWriter(out, self.grid, *self._header(), protect=files_of([self.source])) as writer:
            for window, values in self.tiles():
                writer.write(window, values)
            self._check()

    def raster(self) -> Raster:
        (names, units, tags), grid = self._header(), self.grid
        if len(names) * grid.height * grid.width > _MOST_IN_MEMORY:
            raise SharpnetError(
                f"{grid.width:,} x {grid.height:,} pixels are too many to hold in memory. Give out=PATH."
            )
        data = np.empty((len(names), *grid.shape), np.float32)
        for window, values in self.tiles():
            data[:, *window.slices] = values
        self._check()
        return Raster(data, grid.transform, grid.crs, tuple(names), units[0], tags)
