"""The `albedo` command."""

from contextlib import ExitStack
from typing import Any

import click

from sharpnet.cli.products import quality_options
from sharpnet.errors import SharpnetError


@click.command()
@click.argument("bands", nargs=-1, required=True, metavar="BANDS...")
@click.option("-o", "--out", metavar="OUT", help="The GeoTIFF to write.")
@click.option(
    "--formula",
    metavar="NAME_OR_JSON",
    help="aster, aster-vnir, landsat, modis, sentinel-2 or a saved formula. By default, the one for the files' sensor.",
)
@click.option("--roles", metavar="ROLE,...", help="A role or number for each band in order, such as green,red,nir,b5.")
@click.option("--scale", type=float, metavar="X", help="What the numbers stored in BANDS are multiplied by.")
@click.option("--offset", type=float, metavar="X", help="What is then added to them.")
@click.option("--nodata", type=float, metavar="X", help="The stored number that marks a gap in BANDS.")
@click.option("--fit", "reference", metavar="ALBEDO", help="Fit a formula to this raster by stepwise regression.")
@click.option("--max-bands", type=int, metavar="N", help="The most bands that the fit may take.")
@click.option("--vif", type=float, metavar="X", help="The highest variance inflation factor in the fit; 10 by default.")
@click.option("--outliers", type=float, metavar="P", help="The level of the fit's Mahalanobis test; 0.001 by default.")
@click.option("--save-formula", metavar="JSON", help="Write the formula, for use with --formula.")
@quality_options
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def albedo(
    bands: tuple[str, ...],
    out: str | None,
    formula: str | None,
    reference: str | None,
    save_formula: str | None,
    quiet: bool,
    **flags: Any,
) -> None:
    """Make broadband albedo from narrow bands.

    BANDS are rasters of surface reflectance from ASTER, MODIS, Landsat or Sentinel-2, in one file or several, or a
    whole product. For any other set of bands, --fit finds a formula from an albedo that is known.
    """
    from sharpnet.io.decode.image import Overrides
    from sharpnet.io.raster.selection import Selection
    from sharpnet.tasks.albedo.conversion import Conversion
    from sharpnet.tasks.albedo.fitting import describe_fit, fit_albedo
    from sharpnet.utils.atomic import check_output

    screens = {key: value for key in ("max_bands", "vif", "outliers") if (value := flags.pop(key)) is not None}
    if reference is None and screens:
        raise SharpnetError(f"--{next(iter(screens)).replace('_', '-')} is an option of the fit. Add --fit ALBEDO.")
    if reference is not None and formula is not None:
        raise SharpnetError("--fit and --formula each set the formula. Give only one of them.")
    if reference is None and out is None:
        raise SharpnetError("Nothing would be written. Give the GeoTIFF to write with -o.")
    outputs = [path for path in (out, save_formula) if path is not None]
    if len({check_output(path, [*bands, reference, formula]) for path in outputs}) < len(outputs):
        raise SharpnetError(f"-o and --save-formula are both {out}. Name each differently.")

    rules = {key: flags.pop(key) for key in ("quality", "mask_water")}
    items = [Selection(band, **rules) for band in bands]
    fitted = None if reference is None else fit_albedo(items, reference, **screens, **flags)
    lines = [] if fitted is None else [describe_fit(fitted)]
    with ExitStack() as stack:
        roles = flags.pop("roles")
        conversion = Conversion(items, fitted or formula or "auto", roles, Overrides(**flags), stack)
        if out:
            conversion.write(out)
    lines.append(conversion.summary if out else f"Albedo = {conversion.formula}")
    if save_formula is not None:
        conversion.formula.save(save_formula)
    if not quiet:
        click.echo("\n".join([*lines, *(f"Wrote {path}" for path in outputs)]))
