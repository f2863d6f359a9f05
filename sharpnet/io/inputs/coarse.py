"""Reading whole images: the coarse image as physical values, and any raster as it is declared."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.acquisition import stated_time
from sharpnet.io.decode.coding import Coding
from sharpnet.io.decode.image import BandClues, Overrides, decode
from sharpnet.io.decode.roles import identify, is_quality
from sharpnet.io.decode.units import LINEAR, Quantity, Unit, parse_unit
from sharpnet.io.decode.windowed import EmptyImageError
from sharpnet.io.inputs.image import InputImage
from sharpnet.io.products import remarks
from sharpnet.io.products.open import open_image, open_source
from sharpnet.io.products.sources import ProductSource, ScreenedSource
from sharpnet.io.products.stacks import ScreenedStack
from sharpnet.io.raster.memory import Raster, RasterLike
from sharpnet.io.raster.source import Array, Band, RasterSource, value_bands
from sharpnet.utils.input_roles import Role
from sharpnet.utils.times import Acquisition

_ROWS = 512


@dataclass(eq=False)
class Coarse:
    """An image of temperature, albedo or another quantity, on its own grid.

    ``values`` is (band, y, x) with NaN for missing pixels. Temperatures are in kelvin, and subtracting ``zero``
    returns them to ``unit``. ``masked`` counts removed pixels by reason. ``sensor_grid`` holds the sensor's pixels,
    where the values are finer than they were measured.
    """

    values: NDArray[np.float32] = field(repr=False)
    grid: Grid
    label: str
    quantity: Quantity
    unit: str
    zero: float = 0.0
    names: tuple[str, ...] = ()
    time: Acquisition | None = None
    tags: dict[str, str] = field(default_factory=dict, repr=False)
    notes: list[str] = field(default_factory=list)
    masked: dict[str, int] = field(default_factory=dict)
    sensor_grid: Grid | None = None

    @property
    def native_factor(self) -> float | None:
        """The sensor's pixel size over that of ``grid``, if it is larger."""
        if self.sensor_grid is None:
            return None
        steps = self.sensor_grid.jacobian(self.grid, *self.sensor_grid.window.centre)
        return round(math.sqrt(abs(np.linalg.det(steps))), 6)

    def as_input(self, role: Role) -> InputImage:
        """Return the image as an input in ``role``."""
        return InputImage(
            role,
            self.label,
            lambda window: (self.values[:, *window.slices], None),
            self.names,
            self.time,
            self.grid,
            self.native_factor,
            sensor_grid=self.sensor_grid,
        )


def read_raster(source: RasterLike) -> Raster:
    """Read a whole raster, applying the scale, offset and nodata that it declares and inferring nothing."""
    with ExitStack() as stack:
        opened = open_source(source, "the raster", stack, temperature=True)
        opened.check_size()
        opened = opened.whole if isinstance(opened, ScreenedStack) else opened
        grid, bands = opened.grid, opened.bands
        data = read_declared(opened, grid.window)
    names = tuple(band.name for band in bands)
    return Raster(data, grid.transform, grid.crs, names if any(names) else (), bands[0].unit, opened.tags)


def read_declared(source: RasterSource, window: Window) -> Array:
    raw, valid = source.read(window), source.read_valid(window)
    data = np.empty(raw.shape, np.promote_types(raw.dtype, np.float32))
    for out, stored, band in zip(data, raw, source.bands, strict=True):
        out[:] = Coding.declared(band).decode(stored, valid, raw.dtype if raw.dtype.kind == "f" else np.float64)
    return data


def read_values(
    source: RasterLike,
    *,
    window: Window | None = None,
    units: str | None = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
) -> Coarse:
    """Read an image, or the part of ``window`` inside it, decoded as the coarse image is."""
    given = Overrides(units, scale, offset, nodata)
    with ExitStack() as stack:
        opened = open_image(source, "the image", stack, temperature=True, given=given)
        part = opened.grid.window if window is None else Window(*window).clip(opened.grid.window)
        if part.empty:
            raise SharpnetError(f"{opened.label} has the shape {opened.grid.shape}, and {window} lies outside it.")
        return read_coarse(opened, part, given)


def read_coarse(source: RasterSource, window: Window, given: Overrides) -> Coarse:
    source.check_size(window)
    bands, label = value_bands(source), source.label
    if len(bands) > 1 and (flags := next((band.name for band in bands if is_quality(band.name)), None)):
        raise SharpnetError(
            f"Band {flags} of {label} is a quality layer of no known product, so its flags cannot be applied. Choose "
            "the band to use with --layer, and give a raster that is 1 at its good pixels as --mask."
        )
    raw, valid = _read_strips(source, window), source.read_valid(window)
    values = np.empty((len(bands), *window.shape), np.float32)
    nodata, fill = np.zeros((2, *window.shape), bool)
    units: dict[Unit, Band] = {}
    notes, removed = remarks.on_image(source, window) if isinstance(source, ScreenedSource) else ([], {})
    identities = identify([source], None)[0]
    for index, band in enumerate(bands):
        where = label if len(bands) == 1 else f"Band {band.name or index + 1} of {label}"
        decoded = decode(raw[index], valid, BandClues(band, where, source.stem, identities[index].role, source), given)
        values[index] = decoded.values
        nodata |= decoded.nodata
        fill |= decoded.fill
        notes += [note.replace(where, label) for note in decoded.notes]
        if decoded.unit is not None:
            units.setdefault(decoded.unit, band)
    if not units:
        raise EmptyImageError(
            f"{label} has no valid pixels in the area needed: all are nodata or fill, perhaps from cloud. "
            "Choose another date or area, or correct --nodata."
        )
    if len(units) > 1:
        raise SharpnetError(
            f"The bands of {label} are in different units ({', '.join(unit.name for unit in units)}). "
            "Give a file whose bands all hold one quantity."
        )
    unit, band = units.popitem()
    return Coarse(
        values=values,
        grid=source.grid.crop(window),
        label=label,
        quantity=unit.quantity,
        unit=_spelling(unit, band, given),
        zero=unit.zero,
        names=tuple(band.name for band in bands),
        time=stated_time(source),
        tags=dict(source.tags),
        notes=list(dict.fromkeys(notes)),
        masked={
            "nodata": max(int(nodata.sum()) - sum(removed.values()), 0),
            "fill": int((fill & ~nodata).sum()),
            "mask": 0,
        }
        | removed,
    )


def _read_strips(source: RasterSource, window: Window) -> Array:
    """Read a product in strips, since decoding takes several copies of what is read at once."""
    strips = list(window.tiles(_ROWS, window.shape[1]))
    if len(strips) == 1 or not isinstance(source, ProductSource):
        return source.read(window)
    raw = np.empty((len(source.bands), *window.shape), source.dtype)
    for strip in strips:
        raw[:, *strip.within(window).slices] = source.read(strip)
    return raw


def _spelling(unit: Unit, band: Band, given: Overrides) -> str:
    """Return the file's own spelling of the unit, unless that is wrong or missing."""
    try:
        declared = parse_unit(band.unit, "")
    except SharpnetError:
        declared = LINEAR
    if band.unit and declared is unit:
        return band.unit
    return given.units if given.units and unit is LINEAR else unit.symbol
