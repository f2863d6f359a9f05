"""One image of a product or a raster, read in physical units. `info`, `convert` and `zonal` share it."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from sharpnet._version import __version__
from sharpnet.errors import SharpnetError, as_typed, unknown
from sharpnet.grid import Window
from sharpnet.io.decode.acquisition import stated_time, time_tags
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
from sharpnet.io.products.open import files_of, find, open_image
from sharpnet.io.products.sources import ProductSource, from_patch
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.output import TILE, Tiles, check_destination, join_tiles, write_tiles
from sharpnet.io.raster.resample import Pixels
from sharpnet.io.raster.source import value_bands
from sharpnet.utils.paths import PathLike

INFO_FORMAT = 1


class PhysicalImage:
    """An image in physical units, open until ``stack`` closes.

    Args:
        item: A product or a raster. The layer of a `Selection` may name a band of a plain raster.
        given: What the user says the stored numbers mean.
        stack: Closes the files.
        layers: Bands to add: ``time`` and ``view_zenith``.
        lenient: Whether values whose unit is unclear are shown as declared, with a note, and not refused.
    """

    def __init__(
        self, item: Any, given: Overrides, stack: ExitStack, layers: str | Sequence[str] = (), *, lenient: bool = False
    ) -> None:
        stack.enter_context(capped_gdal_cache())
        found = find(item)
        self._item = found.selection
        if (wanted := None if found.tiles else found.selection.layer) is not None:
            found = replace(found, selection=replace(found.selection, layer=None))
        self.source = source = open_image(found, "the raster", stack, temperature=True, given=given)
        source.check_size()
        remarks.check_options([source], found.selection.quality, found.selection.mask_water)
        self.grid, self.time = source.grid, stated_time(source)
        self.product = source if isinstance(source, ProductSource) else None
        self.notes = list(self.product.notes) if self.product else []
        self.names = [band.name for band in value_bands(source)]
        self.units = [band.unit for band in value_bands(source)]
        self._count, self._read = len(self.names), self._declared
        index = None if wanted is None else self._band_index(wanted, given)
        try:
            if index is None or index < self._count:
                self._choose_reading(given)
        except SharpnetError as error:
            if not lenient:  # A damaged file is still refused, when its tiles are read.
                raise
            self.notes.append(f"{error} The values are shown as the file declares them.")
        if index is not None:
            self._keep_band(index)
        for name in (names := list(dict.fromkeys(filter(None, as_list(layers))))):
            if name not in CARRIED:
                raise unknown("layer in --layers", name, CARRIED)
        self._carried = [carry(name, source, self.grid) for name in names]
        self._valid, self._range, self._counts = 0, [np.inf, -np.inf], Counter[str]()

    def _band_index(self, name: str, given: Overrides) -> int:
        """Find the band of a plain raster that a layer's name means."""
        names = [band.name.lower() for band in self.source.bands]
        if name.lower() not in names:
            raise unknown(f"layer of {self.source.label} in --layer", name, self._band_names())
        if (index := names.index(name.lower())) >= self._count and given != Overrides():
            raise SharpnetError(
                f"{name} of {self.source.label} is read as it is stored. "
                "Leave out --units, --scale, --offset and --nodata."
            )
        return index

    def _keep_band(self, index: int) -> None:
        """Narrow the image to one band. Layers after a result's values, such as its errors, need no decoding."""
        band, is_value = self.source.bands[index], index < self._count
        read = self._read if is_value else lambda window: read_declared(self.source, window)
        self.names, self.units = [band.name], [self.units[index] if is_value else band.unit]
        self._read = lambda window: read(window)[index : index + 1]

    def _choose_reading(self, given: Overrides) -> None:
        """Decide how stored numbers become values: by the product's rules, as a guide, or as a coarse image."""
        source, grid = self.source, self.grid
        if source.bands[0].decoded:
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

    def tiles(self) -> Tiles:
        """Yield each window and its (band, y, x) values, and gather the statistics for `facts`."""
        self.source.expect_sweep(256 << 20)
        for window in self.grid.window.tiles(TILE):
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
        """Return the description that `info` gives. Call it after `tiles` has been run through."""
        grid, product = self.grid, self.product
        return {
            "format": INFO_FORMAT,
            "name": self.source.label,
            "product": product.product.kind if product else PLAIN,
            "date": str(self.time) if self.time else None,
            "layer": product.names[0] if product else self.names[0] or None,
            "layers": list(product.product.layers) if product else self._band_names(),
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
            "files": as_typed(files_of([self.source])),
            "notes": list(dict.fromkeys(self.notes)),
        }

    def _band_names(self) -> list[str]:
        return [band.name for band in self.source.bands if band.name]

    def _header(self) -> tuple[list[str], list[str | None], dict[str, str]]:
        tags = {key: value for key, value in self.source.tags.items() if key.startswith(("SHARPNET_", "SUN_"))}
        tags |= dict(self.product.product.tags) if self.product else {}
        tags |= {"TIFFTAG_SOFTWARE": f"sharpnet {__version__}", "SHARPNET_VALUE_BANDS": str(len(self.names))}
        tags |= time_tags(self.time)
        added = self._carried
        return self.names + [layer.name for layer in added], self.units + [layer.unit for layer in added], tags

    def _checked_tiles(self) -> Tiles:
        """Yield the tiles, then refuse an image that had no valid pixel."""
        yield from self.tiles()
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
        """Stream the image to a GeoTIFF."""
        check_destination(out, (len(self.names), *self.grid.shape), [self._item, files_of([self.source])])
        write_tiles(self._checked_tiles(), out, self.grid, *self._header())

    def raster(self) -> Raster:
        """Read the whole image into memory."""
        (names, units, tags), grid = self._header(), self.grid
        check_destination(None, shape := (len(names), *grid.shape), ())
        data = join_tiles(self._checked_tiles(), shape)
        return Raster(data, grid.transform, grid.crs, tuple(names), units[0], tags)
