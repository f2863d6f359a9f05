"""Applying a formula to rasters, tile by tile."""

from contextlib import ExitStack

import numpy as np

from sharpnet._version import __version__
from sharpnet.errors import SharpnetError, keywords_in_messages, warn
from sharpnet.io.decode.acquisition import stated_time, time_tags
from sharpnet.io.decode.image import Overrides
from sharpnet.io.products.open import files_of
from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.output import TILE, Tiles, check_destination, join_tiles, write_raster, write_tiles
from sharpnet.tasks.albedo.bands import Names, Rasters, Reflectances, choose_formula, finest_grid, open_bands, pick
from sharpnet.tasks.albedo.formulas import FormulaLike, resolve
from sharpnet.utils.lists import one_or_many
from sharpnet.utils.paths import PathLike

_OFTEN_CLIPPED = 0.05


@keywords_in_messages
def albedo(
    bands: Rasters,
    *,
    out: PathLike | None = None,
    formula: FormulaLike = "auto",
    roles: Names = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
) -> Raster:
    """Compute broadband albedo from narrow bands.

    Args:
        bands: Rasters of reflectance, or of narrowband albedo, on any grids. Bands that are not needed are ignored.
        out: A GeoTIFF to write as well.
        formula: ``"aster"``, ``"aster-vnir"``, ``"landsat"``, ``"modis"``, ``"sentinel-2"``, a JSON file or an
            `AlbedoFormula`. By default it follows from the sensor that the files name.
        roles: A role (``"nir"``) or the sensor's number (``"b5"``) for each band in order, where the files give none.
        scale: What the stored numbers of ``bands`` are multiplied by.
        offset: What is then added to them.
        nodata: The stored number that marks a gap in ``bands``.

    Returns:
        The albedo from 0 to 1, as (1, y, x) on the grid of the finest band that the formula takes.

    Raises:
        SharpnetError: For input that cannot be used. Nothing is written then.

    Examples:
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> found = sharpnet.albedo(landscape((64, 64)).guides, formula="landsat")
        >>> found.data.shape, found.unit
        ((1, 64, 64), 'albedo')
    """
    with ExitStack() as stack:
        conversion = Conversion(bands, formula, roles, Overrides(None, scale, offset, nodata), stack)
        grid, shape = conversion.grid, (1, *conversion.grid.shape)
        check_destination(out, shape, conversion.inputs, keep=True)
        data = join_tiles(conversion.tiles(), shape)
    raster = Raster(data, grid.transform, grid.crs, ("albedo",), "albedo", conversion.tags)
    if out is not None:
        write_raster(raster, out)
    return raster


class Conversion:
    """The work of `albedo`: a formula and its bands, which stay open until ``stack`` closes."""

    def __init__(
        self, rasters: Rasters, formula: FormulaLike, roles: Names, given: Overrides, stack: ExitStack
    ) -> None:
        bands = open_bands(rasters, roles, stack, given)
        self.formula = choose_formula(bands) if formula == "auto" else resolve(formula)
        self._bands = pick(bands, list(self.formula.weights), self.formula.sensor)
        self.inputs = [*one_or_many(rasters), formula, *files_of(band.source for band in bands)]
        self.grid = finest_grid(self._bands)
        for band in self._bands:
            band.source.check_size()
        self._reflectances = Reflectances(self._bands, self.grid, given)
        first = self._bands[0].source
        for other in (band.source for band in self._bands[1:]):
            if (ours := stated_time(first)) and (theirs := stated_time(other)) and not ours.same_overpass(theirs):
                raise SharpnetError(
                    f"{first.label} and {other.label} are {ours.describe_gap(theirs)}. Give bands of one scene."
                )
        tags = {
            "ALBEDO_FORMULA": str(self.formula),
            "ALBEDO_SOURCE": self.formula.source,
            "TIFFTAG_SOFTWARE": f"sharpnet {__version__}",
            **time_tags(stated_time(first)),
        }
        self.tags = {key: value for key, value in tags.items() if value}
        self._valid, self._clipped, self._total = 0, 0, 0.0

    def tiles(self) -> Tiles:
        """Yield each window and its (1, y, x) albedo, then check the whole."""
        weights = np.array(list(self.formula.weights.values()), np.float32)
        for window in self.grid.window.tiles(TILE):
            values = np.einsum("b,byx->yx", weights, self._reflectances.read(window))[None] + self.formula.intercept
            self._valid += int(np.isfinite(values).sum())
            self._clipped += int(((values < 0) | (values > 1)).sum())
            values = values.clip(0, 1)
            self._total += float(np.nansum(values, dtype=float))
            yield window, values
        self._check()

    def write(self, out: PathLike) -> None:
        """Stream the albedo to a GeoTIFF."""
        check_destination(out, (1, *self.grid.shape), self.inputs)
        write_tiles(self.tiles(), out, self.grid, ["albedo"], "albedo", self.tags)

    def _check(self) -> None:
        if not self._valid:
            files = ", ".join(dict.fromkeys(band.source.label for band in self._bands))
            raise SharpnetError(f"No pixel is valid in all of {files}. Give the bands of one scene.")
        if self._clipped > _OFTEN_CLIPPED * self._valid:
            warn(
                f"{self._clipped / self._valid:.0%} of the albedos fell outside 0 to 1 and were clipped. "
                "Check the bands' scale and offset, and that the formula suits them."
            )

    @property
    def summary(self) -> str:
        """A few lines on the formula and the result. Read it after `tiles` has been run through."""
        source, (height, width) = self.formula.source, self.grid.shape
        lines = [
            f"Albedo = {self.formula}" + f" ({source})" * bool(source),
            f"Pixels: {width:,} x {height:,}, {self._valid:,} valid, {self._clipped:,} clipped to 0 or 1",
            f"Mean albedo: {self._total / self._valid:.3f}",
        ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self._reflectances.notes)])
