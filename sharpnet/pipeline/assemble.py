"""The end of a run: predicted tiles become a file or an array, and a `Result` that describes it."""

from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path

import numpy as np

from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.output import Tiles, flip_tiles, write_tiles
from sharpnet.pipeline import summary
from sharpnet.pipeline.result import Result, unique
from sharpnet.pipeline.run import Fit, Run
from sharpnet.pipeline.tiling import Piece
from sharpnet.utils.tested_ratios import is_tested, untested_note

_VALUE_NAMES = {"temperature": "lst", "albedo": "albedo", "linear": "value"}


def deliver(
    run: Run, fit: Fit, pieces: Iterable[Piece], sample: int = 0, amend: Callable[[Piece], Piece] | None = None
) -> Result:
    """Write a run's predicted ``pieces`` and return its result.

    ``sample`` is the run's index in the fit's batch. ``amend`` may change each piece of that sample first.
    """
    pieces = (piece._replace(pixels=np.require(piece.pixels[sample, None], requirements="W")) for piece in pieces)
    pieces = pieces if amend is None else map(amend, pieces)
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
    pieces, image, grid = iter(pieces), inputs.coarse, inputs.grid.crop(inputs.window)
    first = next(pieces)  # A method names its layers in its first tile.
    names, units = _band_headers(run, first.order)
    tiles = _finished_tiles(run, fit, chain([first], pieces), sample)
    if inputs.flipped:
        tiles, grid = flip_tiles(tiles, grid)
    data = write_tiles(tiles, run.out, grid, names, units, tags, cog=run.output.cog, compress=run.output.compress)
    observed = image.values - image.zero if image.zero else image.values  # A whole Landsat band is not worth copying.
    return Result(
        method=name,
        names=names,
        unit=image.unit,
        tags=tags,
        summary=summary.closing_lines(name, inputs, prediction, reports, names, sample, recorded.get("preset")),
        model=summary.model(name, recorded, prediction, reports, names, sample),
        path=None if run.out is None else Path(run.out).expanduser().absolute(),
        _grid=grid,
        _units=units,
        _coarse=Raster(observed, image.grid.transform, image.grid.crs, unit=image.unit),
        _data=data,
        _inputs=run.files,
    )


def _band_headers(run: Run, order: list[tuple[int, str]]) -> tuple[tuple[str, ...], tuple[str | None, ...]]:
    """Return the names and the units of the result's bands. ``order`` is that of a `Piece`."""
    image, count = run.inputs.coarse, len(run.inputs.coarse.values)
    values = unique(name or _VALUE_NAMES[image.quantity] for name in image.names or [""] * count)
    names = [values[b] if layer == "value" else layer if count == 1 else f"{values[b]}_{layer}" for b, layer in order]
    units = [image.unit if layer in ("value", "standard_error", "intercept") else None for _, layer in order]
    return (*names, *(layer.name for layer in run.carried)), (*units, *(layer.unit for layer in run.carried))


def _finished_tiles(run: Run, fit: Fit, pieces: Iterable[Piece], sample: int) -> Tiles:
    """Yield each piece in the input's unit, with its extra layers and cut to the area. Then check the whole."""
    inputs, image = run.inputs, run.inputs.coarse
    for window, order, (pixels,) in pieces:
        if image.zero:
            pixels[[layer in ("value", "intercept") for _, layer in order]] -= image.zero
        if run.carried:
            more = np.stack([layer.read(window) for layer in run.carried])
            pixels = np.concatenate([pixels, np.where(np.isnan(pixels[0]), np.float32(np.nan), more)])
        if (inside := inputs.outline(window)) is not None:
            pixels[:, ~inside] = np.nan
        yield window.within(inputs.window), pixels
    summary.check_result(inputs, fit.prediction, sample)
