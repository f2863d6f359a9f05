"""The end of a run: predicted tiles become a file or an array, and a `Result` that describes it."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.pipeline import summary
from sharpnet.pipeline.result import Result, unique
from sharpnet.pipeline.run import Fit, Run
from sharpnet.pipeline.tiling import Piece
from sharpnet.utils.tested_ratios import is_tested, untested_note

_VALUE_NAMES = {"temperature": "lst", "albedo": "albedo", "linear": "value"}


def deliver(run: Run, fit: Fit, pieces: Iterable[Piece], sample: int = 0) -> Result:
    """The result of the run that is ``sample`` of the fit. ``pieces`` are what the fit's prediction fetches."""
    inputs, name, prediction, reports = run.inputs, run.choice.name, fit.prediction, fit.reports(sample)
    summary.check_samples(inputs, fit.scene.valid[sample], reports, fit.guided)
    if run.choice.auto and not is_tested(ratio := fit.scene.footprint.ratio):
        reports[0].notes.append(untested_note(ratio))
    recorded = {key: value for key, value in run.choice.settings.items() if value is not None}
    if inputs.native is not None:
        recorded["native"] = inputs.native
    recorded["law"] = fit.scene.footprint.law
    tags = summary.tags(name, recorded, inputs, run.given)
    tags |= summary.sensor_tag(fit.scene.footprint, reports, inputs.product)
    with ExitStack() as stack:  # The file appears only if the checks pass.
        names, units, data = _collect(run, pieces, sample, tags, stack)
        summary.check_result(inputs, prediction, sample)
        lines = summary.closing_lines(name, inputs, prediction, reports, names, sample)
        model = summary.model(name, recorded, prediction, reports, names, sample)
    image = inputs.coarse
    observed = image.values - image.zero if image.zero else image.values  # A whole Landsat band is not worth copying.
    return Result(
        method=name,
        names=names,
        unit=image.unit,
        tags=tags,
        summary=lines,
        model=model,
        path=None if run.out is None else Path(run.out).expanduser().absolute(),
        _grid=inputs.grid.crop(inputs.window),
        _units=units,
        _coarse=Raster(observed, image.grid.transform, image.grid.crs, unit=image.unit),
        _data=data,
    )


def _collect(
    run: Run, pieces: Iterable[Piece], sample: int, tags: dict[str, str], stack: ExitStack
) -> tuple[tuple[str, ...], tuple[str | None, ...], NDArray[np.float32] | None]:
    """Put the pieces into the file, or else into an array. Returns the bands' names and units, and that array."""
    inputs, output = run.inputs, run.output
    image, grid = inputs.coarse, inputs.grid.crop(inputs.window)
    count = len(image.values)
    values = unique(name or _VALUE_NAMES[image.quantity] for name in image.names or [""] * count)
    names: tuple[str, ...] = ()
    data, writer = None, None
    for window, order, stacked in pieces:
        if not names:  # A method names its layers in its first tile.
            names = tuple(
                values[b] if layer == "value" else layer if count == 1 else f"{values[b]}_{layer}" for b, layer in order
            )
            units = tuple(
                image.unit if layer in ("value", "standard_error", "intercept") else None for _, layer in order
            )
            names += tuple(layer.name for layer in run.carried)
            units += tuple(layer.unit for layer in run.carried)
            if run.out is None:
                data = np.empty((len(names), *grid.shape), np.float32)
            else:
                writer = stack.enter_context(
                    RasterWriter(run.out, grid, names, units, tags, cog=output.cog, compress=output.compress)
                )
        pixels = stacked[sample]
        if image.zero:
            pixels[[layer in ("value", "intercept") for _, layer in order]] -= image.zero
        if run.carried:
            more = np.stack([layer.read(window) for layer in run.carried])
            pixels = np.concatenate([pixels, np.where(np.isnan(pixels[0]), np.float32(np.nan), more)])
        if (inside := inputs.outline(window)) is not None:
            pixels[:, ~inside] = np.nan
        place = window.within(inputs.window)
        if writer is not None:
            writer.write(place, pixels)
        elif data is not None:
            data[:, *place.slices] = pixels
    return names, units, data
