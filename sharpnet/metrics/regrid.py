"""Bringing rasters on any grids onto the one grid where they are scored."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from rasterio.enums import Resampling
from rasterio.warp import reproject
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.footprint import PSF, Footprint
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.fills import declared_missing
from sharpnet.io.decode.image import Overrides
from sharpnet.io.decode.units import Quantity, Unit, parse_unit
from sharpnet.io.inputs.coarse import Coarse, read_coarse
from sharpnet.io.inputs.target_grid import face
from sharpnet.io.raster.source import RasterSource, value_bands
from sharpnet.scene import Scene, Tile, Weighted

MOST_SCORED = 64_000_000
_MOST_DECODED = 200_000_000
_LEAST_STREAMED = 4_000_000
_SAME_SIZE = 1.1
_MOST_COVER = 0.999  # Sums of areas reach 1 only to rounding.


@dataclass(frozen=True, eq=False)
class Regridded:
    """A raster on the scoring grid: (1, band, y, x) with NaN for gaps, and temperatures in kelvin."""

    values: Tensor
    quantity: Quantity
    unit: str
    notes: list[str]


def scoring_grid(result: RasterSource, reference: RasterSource, native: float | None) -> tuple[Grid, float]:
    """Choose the grid to score on, and return it with the pixel size in metres of the truth's sensor.

    It is the part that both rasters share, of the coarser of the result's grid and the sensor's. ``native`` is the
    sensor's pixel size, where the truth's file is finer than that.
    """
    face(reference, result.grid)
    theirs, ours = reference.grid.overlap(result.grid), result.grid.overlap(reference.grid)
    if theirs.empty or ours.empty:
        raise SharpnetError(
            f"{result.label} ({result.grid.describe_bounds()}) and {reference.label} "
            f"({reference.grid.describe_bounds()}) do not overlap. Give a reference of the same place."
        )
    sensor, size = reference.grid, reference.grid.crop(theirs).pixel_size
    if native is not None and not 0.9 * size <= native < math.inf:
        raise SharpnetError(
            f"--native is {native:g} m, but {reference.label} has pixels of {size:.4g} m. "
            "Give its sensor's pixel size in metres, and only if the file is finer than that."
        )
    if native is not None and native > _SAME_SIZE * size:
        sensor, size = sensor.refine(size / native), native
    if result.grid.crop(ours).pixel_size > _SAME_SIZE * size:
        grid = result.grid.crop(ours)
    else:
        grid = sensor.crop(sensor.overlap(result.grid))
    if grid.height * grid.width * len(value_bands(result)) > MOST_SCORED:
        raise SharpnetError(
            f"{result.label} and {reference.label} share {grid.height:,} x {grid.width:,} pixels, and at most "
            f"{MOST_SCORED:,} values are scored at once. Crop the reference, or score larger pixels with --native."
        )
    return grid, size


def observe(
    source: RasterSource, grid: Grid, given: Overrides, psf: PSF, cover: float, device: torch.device
) -> Regridded:
    """Average a raster onto ``grid`` as a sensor would. Pixels with less than ``cover`` become NaN."""
    window = source.grid.overlap(grid.crop(grid.window.pad(math.ceil(4 * psf.width))))
    source.check_size(window)
    count, pixels = len(value_bands(source)), math.prod(window.shape)
    unit = _stated_unit(source) if pixels >= _LEAST_STREAMED and given == Overrides() else None
    image = None if unit else _decoded(source, window, given)
    if image is not None:
        quantity, spelling, notes = image.quantity, image.unit, image.notes
    elif unit is not None:
        quantity, spelling, notes = unit.quantity, unit.symbol, []
        source.expect_sweep(64 << 20)

    def read(part: Window, band: int) -> Tensor:
        if image is not None:
            return torch.as_tensor(image.values[band, *part.slices], device=device)[None, None]
        assert unit is not None
        stored = source.read(part.within(source.grid.window.within(window)))[band]
        return torch.as_tensor(stored + np.float32(unit.zero), device=device)[None, None]

    fine = source.grid.crop(window)
    footprint = Footprint.between(grid, fine, "t4" if quantity == "temperature" else "linear", psf)
    scene, bands = Scene.blank(footprint, torch.zeros(1, device=device)), []
    for band in range(count):

        def layer(tile: Tile, band: int = band) -> Weighted:
            part = read(tile.window, band)
            return part.nan_to_num(0.0, 0.0, 0.0), part.isfinite().to(part.dtype)

        if not psf.width and fine.matches(grid):
            bands.append(read(fine.window, band))
        else:
            means, covered = scene.degrade(layer)
            bands.append(means.masked_fill_(covered < min(cover, _MOST_COVER), torch.nan))
    values = torch.cat(bands, 1)
    if unit is not None:
        _check_unit(values, unit, source.label)
    return Regridded(values, quantity, "K" if quantity == "temperature" else spelling, notes)


def _stated_unit(source: RasterSource) -> Unit | None:
    """Return the unit of a file that sharpnet wrote, which can be read tile by tile without decoding, or None."""
    band = source.bands[0]
    plain = source.dtype == np.float32 and not band.scaled and math.isnan(band.nodata or 0)
    if not plain or "SHARPNET_VERSION" not in source.tags:
        return None
    return parse_unit(band.unit, f"{source.label} has the unit")


def _check_unit(values: Tensor, unit: Unit, label: str) -> None:
    middle = float(values.flatten()[:: 1 + values.numel() // 100_000].nanmedian()) - unit.zero
    if middle < unit.usual[0] or middle > unit.usual[1]:
        raise SharpnetError(f"{label} is tagged as {unit.name}, which its values are not. Pass --result-units.")


def _check_decodable(source: RasterSource, window: Window) -> None:
    if math.prod(window.shape) * len(source.bands) > _MOST_DECODED:
        raise SharpnetError(
            f"{source.label} has {window.shape[0]:,} x {window.shape[1]:,} pixels to decode, and the limit is "
            f"{_MOST_DECODED:,} values. Crop either raster."
        )


def _decoded(source: RasterSource, window: Window, given: Overrides) -> Coarse:
    _check_decodable(source, window)
    return read_coarse(source, window, given)


def majority(source: RasterSource, grid: Grid, device: torch.device) -> Tensor:
    """Return the commonest class in each pixel of ``grid``, as (1, 1, y, x) with NaN for none."""
    window = source.grid.overlap(grid)
    if window.empty or len(source.bands) != 1:
        cause = "does not overlap the scored area" if window.empty else f"has {len(source.bands)} bands"
        raise SharpnetError(f"{source.label} {cause}. Give --classes one band of land cover for the same place.")
    _check_decodable(source, window)
    stored, valid, cut = source.read(window)[0], source.read_valid(window), source.grid.crop(window)
    codes = stored.astype(np.promote_types(stored.dtype, np.float32))
    codes[declared_missing(stored, source.bands[0].nodata) | (False if valid is None else ~valid)] = np.nan
    if np.nan_to_num(codes % 1).any():
        raise SharpnetError(f"{source.label} holds fractions, not classes. Export it by nearest neighbour or mode.")
    out = np.full(grid.shape, np.nan, codes.dtype)
    places = {"src_transform": cut.transform, "src_crs": cut.crs, "dst_transform": grid.transform, "dst_crs": grid.crs}
    reproject(codes, out, src_nodata=np.nan, dst_nodata=np.nan, resampling=Resampling.mode, **places)
    return torch.as_tensor(out, device=device)[None, None]
