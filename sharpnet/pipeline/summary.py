"""The checks on a run, and its records: the text summary, the GeoTIFF tags and the saved model."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from sharpnet._version import __version__
from sharpnet.errors import SharpnetError, as_typed, warn
from sharpnet.footprint import Footprint
from sharpnet.io.decode.acquisition import time_tags
from sharpnet.io.inputs.guide_stack import ProvidedGuide
from sharpnet.io.inputs.open import Inputs
from sharpnet.io.products.recorded import matching, recorded, recorded_choice
from sharpnet.io.products.registry import is_xarray
from sharpnet.io.raster.format_version import FORMAT, FORMAT_TAG
from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.selection import Selection, select
from sharpnet.io.raster.source import RasterSource
from sharpnet.pipeline.tiling import Prediction
from sharpnet.sharpener import Report
from sharpnet.utils.input_roles import Role

MODEL_FORMAT = 1

_FEWEST = 3
_AMPLE = 50 * 50
_WEAK = 0.2
_WIDE, _WIDEST = 0.3, 0.55  # Blurs, in coarse pixels.
_MOST_BANDS = 4
_MOST_HASHED = 1 << 28


def check_samples(inputs: Inputs, clear: Tensor, reports: Sequence[Report], guided: bool) -> None:
    """Refuse a fit that had nothing to learn from, and warn of one that had little. ``clear`` is (band, y, x)."""
    label, used = inputs.coarse.label, [report.cells for report in reports]
    if max(used) < (_FEWEST if guided else 1):
        total, valid = clear[0].numel(), int(clear.sum((1, 2)).max())
        masks = "".join(f", {count:,} removed as {reason}" for reason, count in inputs.masked.items() if count)
        raise SharpnetError(
            f"{label} leaves too little to fit: {total:,} coarse pixels at or near the fine grid{masks}, "
            f"{valid:,} valid, and {max(used)} of those with clear guides inside the mask. "
            "Use a larger or clearer scene, --area in place of a narrow --mask or a small --like"
            + (", or --method atpk, which needs no guides." if guided else ".")
        )
    if guided and min(used) < _AMPLE:
        warn(
            f"Only {min(used):,} pixels of {label} have clear guides, so the fit is kept simple and may be rough. "
            "50 x 50 or more are better: give larger rasters, and crop the result with --area."
        )


def check_result(inputs: Inputs, prediction: Prediction, sample: int = 0) -> None:
    """Refuse a result with no values, and warn of one with impossible temperatures."""
    if prediction.empty(sample):
        raise SharpnetError(
            f"{inputs.coarse.label} has no clear pixel over the area to sharpen, so the result would be empty. "
            "Choose another date, or check --area and --mask."
        )
    if (clipped := prediction.clipped(sample)) and prediction.scene.bounds is None:
        warn(
            f"{clipped:,} values came out as impossible temperatures and were clipped. Look for clouds or "
            f"fills in the guides and in {inputs.coarse.label}, or try --set robust=true --set extrapolation=0.25."
        )


def closing_lines(
    name: str,
    inputs: Inputs,
    prediction: Prediction,
    reports: Sequence[Report],
    names: Sequence[str],
    sample: int = 0,
    preset: str | None = None,
) -> str:
    footprint, unit = prediction.scene.footprint, inputs.coarse.unit
    assert footprint.grids is not None
    sizes = " to ".join(
        f"{grid.pixel_size:.4g} m" if grid.pixel_size < 1e4 else f"{grid.pixel_size / 1e3:.3g} km"
        for grid in footprint.grids
    )
    height, width = prediction.window.shape
    lines = [f"Method: {name}, {sizes} (ratio {footprint.ratio:.3g}), {width:,} x {height:,} pixels"]
    if preset is not None:
        lines[0] += f", preset {preset}"
    domain = "as the mean of T^4" if footprint.law == "t4" else "linearly"
    for band, report in enumerate(reports[:_MOST_BANDS]):
        lead = f"{names[band]}: " if len(reports) > 1 else ""
        valid = prediction.fitted[band][0].valid[sample]
        masked, spare = int((valid == 0).sum()), int(valid.sum()) - report.cells
        unused = f", {spare:,} left out of the fit (partly masked, outlying or without full guides)" if spare else ""
        lines.append(f"{lead}Coarse pixels: {report.cells:,} used, {masked:,} masked{unused}")
        if report.explained is None:
            used = "guides" in prediction.method.takes and inputs.guides.names
            why = "the detail they explain was not measured" if used else "none used"
            lines.append(f"{lead}Guides: {why}")
        else:
            weak = ", which is little: trust the fine pattern less" * (report.explained < _WEAK)
            lines.append(f"{lead}{report.explainer} {report.explained:.0%} of the coarse detail{weak}")
        drift = prediction.drift(band, sample)
        if drift is None:
            lines.append(f"{lead}Conservation: not measured, as the result covers no coarse pixel in full")
        else:
            amounts = (f"{value:.4f} {unit if unit != '1' else ''}".strip() for value in (drift.rms, drift.largest))
            lines.append("{}Conservation, averaged {}: {} RMS, {} at most".format(lead, domain, *amounts))
    if len(reports) > _MOST_BANDS:
        lines.append(f"The other {len(reports) - _MOST_BANDS} bands are described in the saved model (--save-model).")
    notes = [*inputs.notes, *(note for report in reports for note in report.notes)]
    if inputs.native_factor and not footprint.psf.width:
        notes += _blur_note(reports[0].model.get("sensor", {}))
    if clipped := prediction.clipped(sample):
        notes.append(f"{clipped:,} values were clipped to their physical range.")
    return "\n".join([*lines, *(f"Note: {note}" for note in dict.fromkeys(notes))])


def _blur_note(sensor: Mapping[str, Any]) -> list[str]:
    """Suggest a PSF for a blurred image. After a provider's resampling, the blur cannot be told from smooth ground."""
    width = min(sensor.get("extra_width", 0), _WIDEST)
    if width < _WIDE or sensor.get("noise"):
        return []
    return [
        f"The image is blurred well beyond its pixels, and the result keeps that blur. If it is the sensor's, as for "
        f"Landsat, --psf {width:g} --set exact=false restores the edges."
    ]


def model(
    name: str,
    options: Mapping[str, Any],
    prediction: Prediction,
    reports: Sequence[Report],
    names: Sequence[str],
    sample: int = 0,
) -> dict[str, Any]:
    footprint, bands = prediction.scene.footprint, []
    for band, report in enumerate(reports):
        drift = prediction.drift(band, sample)
        conservation = None if drift is None else {"rms": drift.rms, "largest": drift.largest}
        found = {
            "name": names[band],
            "cells": report.cells,
            "explained": report.explained,
            "conservation": conservation,
        }
        bands.append(found | report.model)
    return {
        "format": MODEL_FORMAT,
        "sharpnet": __version__,
        "method": name,
        "options": json.loads(_dumps(options)),
        "footprint": {"law": footprint.law, "ratio": footprint.ratio, "psf": footprint.psf.width},
        "bands": bands,
    }


def tags(name: str, options: Mapping[str, Any], inputs: Inputs, given: Mapping[Role, Any]) -> dict[str, str]:
    """Return the tags that say how a result was made. ``given`` holds the inputs as the caller named them."""
    found = {
        FORMAT_TAG: str(FORMAT),
        "SHARPNET_VERSION": __version__,
        "SHARPNET_METHOD": name,
        "SHARPNET_OPTIONS": _dumps(options),
        "SHARPNET_INPUTS": _dumps(given),
        "SHARPNET_COARSE_SHA256": fingerprint(given["coarse"]),
        "SHARPNET_VALUE_BANDS": str(len(inputs.coarse.values)),
        **time_tags(inputs.coarse.time),
    }
    return {key: value for key, value in found.items() if value is not None}


def sensor_tag(footprint: Footprint, reports: Sequence[Report], product: str | None) -> dict[str, str]:
    """Return the tag with the coarse grid, blur and noise, from which `zonal` derives its error bars."""
    assert footprint.grids is not None
    grid, noise = footprint.grids[0], [report.model.get("sensor", {}).get("noise") for report in reports]
    place = {"shape": grid.shape, "transform": grid.transform[:6], "crs": grid.crs.to_wkt()}
    facts = {
        "product": product,
        "psf": footprint.psf.width,
        "noise": noise,
        "sharp": [report.model.get("sensor", {}).get("sharp", False) for report in reports],
        "calibrated": reports[0].model.get("calibrated", False),
    }
    return {"SHARPNET_SENSOR": _dumps(place | facts)}


def fingerprint(source: object) -> str | None:
    """A file's SHA-256, by which it is known after a move. None for anything else, and for a very large file."""
    source = source.source if isinstance(source, Selection) else source
    if (
        not isinstance(source, str | os.PathLike)
        or not os.path.isfile(source)
        or os.path.getsize(source) > _MOST_HASHED
    ):
        return None
    with open(source, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def recorded_coarse(result: RasterSource) -> Selection | None:
    """Return the image that a result was made from, if its file is unchanged: where it was, or beside the result."""
    given = recorded(result, "SHARPNET_INPUTS").get("coarse")
    if not isinstance(name := given.get("source") if isinstance(given, dict) else given, str):
        return None
    path, digest = Path(name).expanduser(), result.tags.get("SHARPNET_COARSE_SHA256")
    beside = [] if result.path is None else [result.path.parent / path, result.path.parent / path.name]
    for found in (path, *beside):
        if os.path.isfile(found) and fingerprint(found) == digest:
            screening = {key: recorded_choice(result, key) for key in ("quality", "mask_water")}
            return select(matching(found, result), **{key: value for key, value in screening.items() if value})
    return None


def _dumps(value: object) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        if isinstance(item, Raster):
            return "in memory"
        if isinstance(item, Selection):
            return item.as_dict()
        if isinstance(item, ProvidedGuide):
            return item.source
        if isinstance(item, RasterSource):
            return item.label if item.path is None else os.fspath(item.path)
        if is_xarray(item):
            return "in memory"
        return item.tolist() if hasattr(item, "tolist") else getattr(item, "name", type(item).__name__)

    return json.dumps(as_typed(json.loads(json.dumps(value, default=plain))))
