"""`evaluate`: scoring a result against a reference on any grid."""

import math
import os
from contextlib import ExitStack
from typing import Any

import torch

from sharpnet import metrics
from sharpnet.errors import SharpnetError, keywords_in_messages, warn
from sharpnet.footprint import PSF
from sharpnet.io.decode.acquisition import time_of
from sharpnet.io.decode.image import Overrides
from sharpnet.io.discovery.headers import check_time_of_day
from sharpnet.io.products.open import open_source
from sharpnet.io.products.recorded import matching, recorded
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.source import RasterSource, value_bands
from sharpnet.metrics.regrid import Regridded, majority, observe, scoring_grid
from sharpnet.ops.precision import full_precision
from sharpnet.pipeline.result import Result
from sharpnet.pipeline.summary import fingerprint, recorded_coarse
from sharpnet.utils import devices
from sharpnet.utils.times import Acquisition

FORMAT = 1

_FEW_PIXELS = 100
_ALMOST_EXACT = 1 - 1e-5  # In R²: no independent sensor agrees this well.


@keywords_in_messages
def evaluate(
    result: RasterLike | Result,
    reference: RasterLike,
    *,
    native: float | None = None,
    psf: float | None = None,
    classes: RasterLike | None = None,
    coarse_size: float | None = None,
    cover: float = 0.99,
    units: str | None = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
    result_units: str | None = None,
    device: str | torch.device = "auto",
) -> dict[str, Any]:
    """Score a result as the reference's sensor would see it.

    Args:
        result: A `Result`, a path, a `Raster` or an open rasterio dataset.
        reference: The truth, on any grid.
        native: The pixel size of the reference's sensor in metres, if its file is finer.
        psf: That sensor's Gaussian blur, in its own pixels.
        classes: A land-cover raster, for scores by class.
        coarse_size: The pixel size in metres of the image that was sharpened, for ERGAS and the spectral score.
            A result of sharpnet's usually tells it.
        cover: The least share of a scored pixel that each raster must cover.
        units: The unit of the reference: ``"K"``, ``"C"``, ``"albedo"`` or ``"radiance"``.
        scale: What the stored numbers of the reference are multiplied by.
        offset: What is then added to them.
        nodata: The stored number that marks a gap in the reference.
        result_units: The unit of the result, in place of the one that it declares.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.

    Returns:
        ``rmse`` and the other metrics, NaN where undefined, with ``pixels``, ``pixel_size``, ``unit``, the means over
        zones in ``zonal``, the scores by code in ``classes``, and ``notes``. Temperatures are scored in kelvin.

    Raises:
        SharpnetError: For input that cannot be used.

    Examples:
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> land = landscape((64, 64))
        >>> truth = land.temperature
        >>> warmer = sharpnet.Raster(truth.data + 1, truth.transform, truth.crs, unit="K")
        >>> scores = sharpnet.evaluate(warmer, truth)
        >>> round(scores["bias"], 2), scores["pixels"]
        (1.0, 4096)
    """
    if not 0 < cover <= 1:
        raise SharpnetError(f"--cover is {cover:g}. Give a share above 0 and up to 1.")
    if coarse_size is not None and not 0 < coarse_size < math.inf:
        raise SharpnetError(f"--coarse-size is {coarse_size:g}. Give the sharpened image's pixel size in metres.")
    blur, place = PSF(psf or 0.0), devices.resolve(device)
    if isinstance(result, Result):
        result = result.path or result.to_raster()
    with ExitStack() as stack, torch.no_grad(), full_precision(place):
        stack.enter_context(capped_gdal_cache())
        ours = open_source(result, "the result", stack, temperature=True)
        theirs = open_source(matching(reference, ours), "the reference", stack, temperature=True)
        _check_bands(ours, theirs)
        grid, sensor = scoring_grid(ours, theirs, native)
        size, own_size = grid.pixel_size, ours.grid.crop(ours.grid.overlap(grid)).pixel_size
        codes = None if classes is None else majority(open_source(classes, "the classes", stack), grid, place)
        truth = observe(theirs, grid, Overrides(units, scale, offset, nodata), PSF(), cover, place)
        seen = observe(ours, grid, Overrides(result_units), PSF(blur.width * min(sensor / size, 1)), cover, place)
    pixels = _count_pixels(seen, truth, ours.label, theirs.label)
    if seen.quantity != "albedo":
        check_time_of_day(ours, theirs)
    ratio = (coarse_size or _coarse_size(ours, own_size) or math.nan) / size
    found = _scores(seen.values, truth.values, ratio)
    _warn_of_dependence(ours, theirs, exact=size > 1.1 * own_size and found["r2"] > _ALMOST_EXACT)
    _warn_of_dates(ours, theirs)

    notes = [*seen.notes, *truth.notes]
    if size > 1.1 * sensor:
        notes.append(f"{theirs.label} is finer than {ours.label}, and was averaged onto its pixels.")
    if math.isnan(ratio):
        notes.append("ERGAS and the spectral score need the sharpened image's pixel size: give --coarse-size.")
    elif ratio < 1.1:
        notes.append(f"{theirs.label} is no finer than the image that was sharpened, so it cannot judge the detail.")
    about = {"format": FORMAT, "unit": truth.unit, "pixels": pixels, "pixel_size": size}
    by_class = {} if codes is None else metrics.by_class(seen.values, truth.values, codes)
    return about | found | {"classes": by_class, "notes": notes}


def _scores(result: torch.Tensor, truth: torch.Tensor, ratio: float) -> dict[str, Any]:
    usable = ratio if ratio >= 1 else 1.0
    found = metrics.score(result, truth, ratio=usable)
    zones = {name: float(values.nanmean()) for name, values in metrics.zonal(result, truth, ratio=usable).items()}
    del found["conservation"]
    if not ratio >= 1.1:
        found["ergas"] = found["spectral"] = zones["ergas"] = math.nan
    return found | {"ubrmse": math.sqrt(max(found["rmse"] ** 2 - found["bias"] ** 2, 0)), "zonal": zones}


def _check_bands(result: RasterSource, reference: RasterSource) -> None:
    ours, theirs = len(value_bands(result)), len(value_bands(reference))
    if ours != theirs:
        raise SharpnetError(
            f"{result.label} has {ours} band(s) of values and {reference.label} has {theirs}. "
            "Give rasters with the same bands in the same order."
        )
    dates = [[Acquisition.from_names(band.name) for band in value_bands(source)] for source in (result, reference)]
    for number, (one, other) in enumerate(zip(*dates, strict=True), 1):
        if ours > 1 and one and other and not one.same_overpass(other):
            raise SharpnetError(
                f"Band {number} of {result.label} and of {reference.label} are {one.describe_gap(other)}. "
                "Give rasters with the same dates in the same order."
            )


def _count_pixels(seen: Regridded, truth: Regridded, result: str, reference: str) -> int:
    """Count the pixels that can be scored, and refuse rasters that cannot be compared."""
    if seen.quantity != truth.quantity:
        raise SharpnetError(
            f"{result} reads as {seen.quantity} and {reference} as {truth.quantity}. "
            "Give a reference of the same quantity, or correct --units or --result-units."
        )
    pixels = int((seen.values - truth.values).isfinite().any(1).count_nonzero())
    if not pixels:
        raise SharpnetError(
            f"No pixel is covered by valid values of both {result} and {reference}. "
            "Give a clearer or finer reference, or accept partly covered pixels with a lower --cover."
        )
    if pixels < _FEW_PIXELS:
        warn(f"Only {pixels} pixels of {result} and {reference} can be compared, so the scores are rough.")
    return pixels


def _coarse_size(result: RasterSource, own_size: float) -> float | None:
    """The pixel size of the image that a result was made from, as far as its tags tell."""
    options = recorded(result, "SHARPNET_OPTIONS")
    if isinstance(options.get("native"), int | float):
        return options["native"]
    if isinstance(options.get("factor"), int | float):
        return options["factor"] * own_size
    if coarse := recorded_coarse(result):
        with ExitStack() as stack:
            grid = open_source(coarse, "the coarse image", stack, temperature=True).grid
            return grid.crop(grid.overlap(result.grid)).pixel_size
    return None


def _warn_of_dependence(result: RasterSource, reference: RasterSource, exact: bool) -> None:
    """Warn if the reference was an input. ``exact`` says that the result averages back to it almost perfectly."""
    inputs, digest = recorded(result, "SHARPNET_INPUTS"), result.tags.get("SHARPNET_COARSE_SHA256")

    def is_reference(path: object) -> bool:
        known = isinstance(path, str) and os.path.isfile(path)
        return known and reference.path is not None and reference.path.is_file() and reference.path.samefile(str(path))

    remedy = "Score against an independent, finer image, or test one scale up with 'sharpnet benchmark'."
    if fingerprint(reference.path) == digest if digest else is_reference(inputs.get("coarse")):
        warn(
            f"{reference.label} was the input from which {result.label} was made, so these scores measure "
            f"conservation, not accuracy. {remedy}"
        )
    elif any(map(is_reference, [*inputs.get("guides", ()), *inputs.get("frames", ())])):
        warn(f"{reference.label} was an input of {result.label}, so these scores flatter it. {remedy}")
    elif exact:
        warn(
            f"{result.label} averages back to {reference.label} almost exactly. If that was its input, these scores "
            f"measure conservation, not accuracy. {remedy}"
        )


def _warn_of_dates(result: RasterSource, reference: RasterSource) -> None:
    ours, theirs = time_of([result]), time_of([reference])
    if ours and theirs and not ours.same_overpass(theirs):
        warn(
            f"{result.label} and {reference.label} are {ours.describe_gap(theirs)}, so the scores include real change."
        )
