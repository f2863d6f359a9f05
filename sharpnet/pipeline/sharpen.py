"""`sharpen`: from rasters on any grids to a georeferenced result.

Its stages, which a batch shares, are a `Request`, a `Run` on opened files, a `Fit`, and `deliver`.
"""

from collections.abc import Sequence
from typing import Any

import torch

from sharpnet.io.raster.memory import RasterLike
from sharpnet.pipeline.assemble import deliver
from sharpnet.pipeline.request import MethodLike, Request
from sharpnet.pipeline.result import Result
from sharpnet.pipeline.run import Fit, open_run
from sharpnet.utils import devices
from sharpnet.utils.paths import PathLike


def sharpen(
    coarse: RasterLike | Result,
    guides: RasterLike | Sequence[RasterLike] = (),
    *,
    out: PathLike | None = None,
    method: MethodLike = "auto",
    factor: float | None = None,
    frames: RasterLike | Sequence[RasterLike] = (),
    device: str | torch.device = "auto",
    **options: Any,
) -> Result:
    """Sharpen a coarse image of temperature, albedo or radiance.

    Args:
        coarse: The path of a raster or a product, a list of a product's tiles, a `Selection`, a `Raster`, an open
            rasterio dataset or an xarray object.
        guides: Fine rasters or products on any grids. The result lies on the finest. A Landsat or ASTER scene brings
            its own.
        out: The GeoTIFF to write. Without it the result is held in memory.
        method: A name from ``sharpnet methods``, a config with ``_target_`` (a mapping or a YAML file), or a module.
        factor: Put the result on the coarse grid divided by this. Needed when there are no guides.
        frames: More coarse images of the same ground, on any grids, for ``backprojection`` and ``pocs``.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        options: The command's flags as keywords (``resolution``, ``like``, ``area``, ``mask``, ``native``, ``psf``,
            ``exact``, ``uncertainty``, ``layers``, ``tile``, ``plot``, ``save_model``, ``cog``, ``compress``,
            ``units``, ``scale``, ``offset``, ``nodata``, ``roles``, ``categorical``, ``layer``, ``date``,
            ``quality``, ``mask_water``), ``progress``, and the method's own options.

    Raises:
        SharpnetError: For input that cannot be used. Nothing is written then.
    """
    coarse = coarse.to_raster() if isinstance(coarse, Result) else coarse
    guides, frames = _rasters(guides), _rasters(frames)
    options |= {} if factor is None else {"factor": factor}
    request = Request(method, options, guided=bool(guides), framed=bool(frames))
    place = devices.resolve(device)
    with open_run(request, coarse, guides, frames, out) as run, torch.no_grad():
        fit = Fit(run.choice, run.load(place), run.inputs.window)
        result = deliver(run, fit, fit.prediction.fetch())
    settings = run.choice.settings
    if settings["save_model"] is not None:
        result.save_model(settings["save_model"])
    if settings["plot"] is not None:
        result.plot(settings["plot"])
    return result


def _rasters(given: RasterLike | Sequence[RasterLike] | None) -> list[RasterLike]:
    listed = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    return [item.to_raster() if isinstance(item, Result) else item for item in listed]
