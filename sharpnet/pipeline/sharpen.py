"""`sharpen`: from rasters on any grids to a georeferenced result.

Its stages, which a batch shares, are a `Request`, a `Run` on opened files, a `Fit`, and `deliver`.
"""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import torch

from sharpnet.errors import keywords_in_messages
from sharpnet.footprint import Law
from sharpnet.io.inputs.area import AreaLike
from sharpnet.io.raster.memory import RasterLike
from sharpnet.pipeline.assemble import deliver
from sharpnet.pipeline.request import GENERAL_OPTIONS, MethodLike, Request
from sharpnet.pipeline.result import Result, as_raster
from sharpnet.pipeline.run import Fit, open_run
from sharpnet.utils import devices
from sharpnet.utils.input_roles import EXTRA_ROLES, Role
from sharpnet.utils.lists import one_or_many
from sharpnet.utils.paths import PathLike


@keywords_in_messages
def sharpen(
    coarse: RasterLike | Result,
    guides: RasterLike | Sequence[RasterLike] = (),
    *,
    out: PathLike | None = None,
    method: MethodLike = "auto",
    frames: RasterLike | Sequence[RasterLike] = (),
    references: RasterLike | Sequence[RasterLike] = (),
    device: str | torch.device = "auto",
    factor: float | None = None,
    resolution: float | None = None,
    like: RasterLike | None = None,
    area: AreaLike | None = None,
    mask: RasterLike | None = None,
    native: float | None = None,
    units: str | None = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
    roles: str | Sequence[str | None] | None = None,
    categorical: PathLike | Sequence[PathLike] | None = None,
    layer: str | None = None,
    date: str | datetime.date | None = None,
    quality: Literal["relaxed", "strict", "none"] | None = None,
    mask_water: bool | None = None,
    law: Law | None = None,
    psf: float | None = None,
    bounds: tuple[float, float] | None = None,
    uncertainty: bool = False,
    layers: Sequence[str] | None = None,
    tile: int | None = None,
    cog: bool = False,
    compress: str = "deflate",
    plot: PathLike | None = None,
    save_model: PathLike | None = None,
    progress: bool = True,
    **method_options: Any,
) -> Result:
    """Sharpen a coarse image of temperature, albedo or radiance.

    Args:
        coarse: The path of a raster or a product, a list of a product's tiles, a `Selection`, a `Raster`, an open
            rasterio dataset or an xarray object.
        guides: Fine rasters or products on any grids. The result lies on the finest. A Landsat or ASTER scene brings
            its own.
        out: The GeoTIFF to write. Without it the result is held in memory.
        method: A name from ``sharpnet methods``, a config with ``_target_`` (a mapping or a YAML file), or a module.
        frames: More coarse images of the same ground, on any grids, for ``backprojection`` and ``pocs``.
        references: Fine images of the same quantity at other times: rasters, products or patterns, on any grids.
            Without guides the result lies on the finest. Coarse images of their dates may be among them.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        factor: Put the result on the coarse grid divided by this. Needed when nothing else sets the fine grid.
        resolution: Put the result on pixels of this size, in metres.
        like: Put the result on this raster's grid.
        area: Crop the result to (west, south, east, north) in degrees, or to the polygons of a GeoJSON.
        mask: A raster whose nonzero pixels are kept.
        native: The sensor's pixel size in metres, if the coarse image was exported finer.
        units: The coarse image's unit: ``"K"``, ``"C"``, ``"albedo"`` or ``"radiance"``.
        scale: What the coarse image's stored numbers are multiplied by.
        offset: What is then added to them.
        nodata: The stored number that marks a gap in the coarse image.
        roles: A name for each guide band in order, such as ``"red,nir,elevation"``.
        categorical: The guide files or bands that hold classes.
        layer: The product's layer to sharpen, such as ``"night"``.
        date: The date to take from a file or folder that holds several.
        quality: How strictly a product's quality flags mask it. The default is ``"relaxed"``.
        mask_water: Whether the water that a product flags is masked too.
        law: How values average: ``"t4"``, the default for temperature, or ``"linear"``.
        psf: The sensor's Gaussian blur, as a standard deviation in coarse pixels.
        bounds: The range that results are kept within. Albedo is kept within 0 and 1.
        uncertainty: Whether to add the standard error as the next band.
        layers: More bands to add: ``"flags"``, ``"coefficients"``, ``"time"`` or ``"view_zenith"``.
        tile: The side of the tiles in fine pixels. It changes memory, not the result.
        cog: Whether to write a cloud-optimised GeoTIFF.
        compress: ``"deflate"``, ``"zstd"``, which is faster, or ``"none"``.
        plot: A picture to draw, of the result beside the input.
        save_model: A JSON file to write the fitted model to.
        progress: Whether to show progress bars on a terminal.
        **method_options: The method's own options, such as ``exact``. ``sharpnet methods NAME`` lists them.

    Returns:
        The result, with its bands as (band, y, x), its grid, and a summary of the fit.

    Raises:
        SharpnetError: For input that cannot be used. Nothing is written then.

    Examples:
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> land = landscape((256, 256))
        >>> result = sharpnet.sharpen(land.coarse(4), land.guides)
        >>> result.to_raster().data.shape, result.unit
        ((1, 256, 256), 'K')
    """
    arguments = locals()
    # What is left at its default may still be set by the method's config.
    general = {
        name: arguments[name] for name, option in GENERAL_OPTIONS.items() if arguments[name] is not option.default
    }
    others: dict[Role, list[RasterLike]] = {"guides": _rasters(guides)}
    others |= {role: _rasters(arguments[role]) for role in EXTRA_ROLES}
    request = Request(method, general | method_options, [role for role, items in others.items() if items])
    place = devices.resolve(device)
    named = [coarse, guides, mask, like, *(arguments[role] for role in EXTRA_ROLES)]
    with open_run(request, as_raster(coarse), others, out, protect=named) as run, torch.no_grad():
        side = None if place.type == "cpu" else run.affordable_side(devices.free_memory(place))
        fit = Fit(run.choice, replace(run.load(place), largest_tile=side), run.inputs.window, tile)
        result = deliver(run, fit, fit.prediction.fetch())
    if save_model is not None:
        result.save_model(save_model)
    if plot is not None:
        result.plot(plot)
    return result


def _rasters(given: RasterLike | Sequence[RasterLike] | None) -> list[RasterLike]:
    return [as_raster(item) for item in one_or_many(given)]
