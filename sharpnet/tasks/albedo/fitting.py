"""Fitting a formula to an albedo that is known."""

import math
from contextlib import ExitStack

import numpy as np

from sharpnet.errors import SharpnetError, keywords_in_messages, warn
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.image import Overrides
from sharpnet.io.inputs.coarse import Coarse, read_values
from sharpnet.io.inputs.target_grid import needed_window
from sharpnet.io.products.open import open_source
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.resample import Aligner
from sharpnet.tasks.albedo.bands import Names, Rasters, Reflectances, by_name, finest_grid, open_bands, pick, sensor_of
from sharpnet.tasks.albedo.formulas import AlbedoFormula
from sharpnet.tasks.albedo.stepwise import Matrix, forward_steps, mahalanobis_outliers
from sharpnet.utils.options import fits

_FEWEST, _MOST_SAMPLES = 30, 1_000_000
_TILE = 1024
_POOR = 0.7


@keywords_in_messages
def fit_albedo(
    bands: Rasters,
    reference: RasterLike,
    *,
    max_bands: int | None = None,
    vif: float = 10.0,
    outliers: float = 0.001,
    roles: Names = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
) -> AlbedoFormula:
    """Fit a formula for `albedo` by forward stepwise regression.

    Args:
        bands: Rasters of reflectance. Each band is a candidate.
        reference: A broadband albedo of the same place. The finer of the two is averaged onto the other's grid.
        max_bands: The most bands that the formula may take.
        vif: A band is passed over if it would take any variance inflation factor above this.
        outliers: Pixels are left out if their Mahalanobis distance is this improbable. 0 keeps them all.
        roles: A role (``"nir"``) or the sensor's number (``"b5"``) for each band in order, where the files give none.
        scale: What the stored numbers of ``bands`` are multiplied by.
        offset: What is then added to them.
        nodata: The stored number that marks a gap in ``bands``.

    Returns:
        The formula, with each step's scores in its ``fit``.

    Raises:
        SharpnetError: For input that cannot be used.

    Examples:
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> bands = landscape((64, 64)).guides
        >>> known = sharpnet.albedo(bands, formula=sharpnet.AlbedoFormula({"nir": 0.5}, intercept=0.1))
        >>> print(sharpnet.fit_albedo(bands, known, max_bands=1))
        0.5 nir + 0.1
    """
    _check_options(max_bands, vif, outliers)
    with ExitStack() as stack:
        opened = open_bands(bands, roles, stack)
        known = open_source(reference, "the reference", stack)
        opened = [band for band in opened if known.path is None or band.source.path != known.path]
        sensor = sensor_of(opened)
        found = by_name(opened, sensor)
        names = [name for name in found if name != "b8a" or found[name] is not found["nir"]]
        if not names:
            raise SharpnetError("None of the bands is a reflectance, going by their names. Name them with --roles.")
        candidates = pick(opened, names, sensor)
        grid = finest_grid(candidates)
        image = _read_reference(reference, known.label, needed_window(known, grid, candidates[0].source.label))
        grid = image.grid if image.grid.pixel_size > 1.01 * grid.pixel_size else grid.crop(grid.overlap(image.grid))
        samples = _sample(Reflectances(candidates, grid, Overrides(None, scale, offset, nodata)), image, grid)

    if (count := samples.shape[1]) < _FEWEST:
        raise SharpnetError(
            f"{image.label} and the bands share {count} valid pixels, and {_FEWEST} are needed. Use a larger scene."
        )
    samples = samples[:, ~mahalanobis_outliers(samples[:-1], outliers)]
    steps = forward_steps(samples[:-1], samples[-1], max_bands or len(names), vif)
    if not steps:
        raise SharpnetError(f"No band explains {image.label}. Check that it shows the same place, and that it varies.")
    last = steps[-1]
    if last.r2 < _POOR:
        warn(f"The bands explain only {last.r2:.0%} of {image.label}. Check that the dates and the grids agree.")
    scores = [
        {"band": names[step.chosen[-1]], "r2": step.r2, "standard_error": step.standard_error, "vif": step.vif}
        for step in steps
    ]
    return AlbedoFormula(
        dict(zip((names[row] for row in last.chosen), last.slopes.tolist(), strict=True)),
        last.intercept,
        sensor,
        f"fitted to {image.label}",
        {"pixels": samples.shape[1], "outliers": count - samples.shape[1], "candidates": names, "steps": scores},
    )


def _read_reference(reference: RasterLike, label: str, window: Window) -> Coarse:
    refusal = SharpnetError(
        f"{label} is not one band of albedo from 0 to 1. Give such a file to --fit. "
        "If it holds counts, declare their scale, as with 'gdal_edit -scale 0.001' for MODIS."
    )
    try:
        image = read_values(reference, window=window)
    except SharpnetError as error:
        if {"units", "scale"} & set(error.options):  # Here those options do not reach the reference.
            raise refusal from error
        raise
    if image.quantity == "temperature" or len(image.values) > 1 or not np.nanmedian(image.values) <= 1:
        raise refusal
    return image


def _check_options(max_bands: int | None, vif: float, outliers: float) -> None:
    if max_bands is not None and not (fits(max_bands, int) and max_bands >= 1):
        raise SharpnetError(f"--max-bands is {max_bands!r}. Give a whole number from 1.")
    if not ((fits(vif, float) or vif == math.inf) and vif >= 1):
        raise SharpnetError(f"--vif is {vif!r}, but a variance inflation factor is 1 or more. 10 is usual.")
    if not (fits(outliers, float) and 0 <= outliers < 0.5):
        raise SharpnetError(
            f"--outliers is {outliers!r}, but it is a probability. Give 0 to under 0.5; 0.001 is usual."
        )


def _sample(bands: Reflectances, reference: Coarse, grid: Grid) -> Matrix:
    """Sample the valid pixels on a regular lattice. Returns (row, pixel): the bands, then the reference."""
    stride = math.ceil(math.sqrt(grid.height * grid.width / _MOST_SAMPLES))
    present = np.isfinite(reference.values[0])
    filled = np.nan_to_num(reference.values, copy=False)
    aligner = Aligner(lambda window: (filled[:, *window.slices], present[window.slices]), 1, reference.grid, grid)
    parts = []
    for window in grid.window.tiles(_TILE):
        known, valid = aligner.read(window)
        values = np.concatenate([bands.read(window), known if valid is None else np.where(valid, known, np.nan)])
        values = values[:, -window.top % stride :: stride, -window.left % stride :: stride]
        parts.append(values[:, np.isfinite(values).all(0)])
    return np.hstack(parts).astype(float)


def describe_fit(formula: AlbedoFormula) -> str:
    """Return the steps of a fitted formula as a table of text."""
    fit = formula.fit
    lines = [
        f"Fitted on {fit['pixels']:,} pixels, with {fit['outliers']:,} more left out as outliers",
        f"{'Step':<6}{'Band':<16}{'R2':>8}{'Std. error':>12}{'Top VIF':>10}",
    ]
    for number, step in enumerate(fit["steps"], 1):
        lines.append(
            f"{number:<6}{step['band']:<16}{step['r2']:>8.4f}{step['standard_error']:>12.5f}{step['vif']:>10.1f}"
        )
    if unused := [name for name in fit["candidates"] if name not in formula.weights]:
        lines.append(f"Not taken: {', '.join(unused)}")
    return "\n".join(lines)
