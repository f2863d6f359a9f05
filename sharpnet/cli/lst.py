"""The `lst` command."""

from contextlib import ExitStack
from typing import Any

import click

from sharpnet.cli.products import quality_options


@click.command()
@click.argument("radiance")
@click.option("-o", "--out", required=True, metavar="OUT", help="The GeoTIFF to write, in kelvin.")
@click.option(
    "--band", metavar="NAME,...", help="aster-13, aster-14, landsat-5, landsat-7 or landsat-8, for each band."
)
@click.option("--k1", metavar="X,...", help="Planck's first constant in W/m2/sr/um, in place of the band's.")
@click.option("--k2", metavar="X,...", help="The second, in kelvin.")
@click.option("--psi", metavar="X,...", help="The nine coefficients of the functions of water vapour.")
@click.option("--emissivity", metavar="X_OR_RASTER", help="The surface's emissivity in the band.")
@click.option("--ndvi", metavar="RASTER", help="Estimate the emissivity from this NDVI.")
@click.option("--water-vapour", metavar="X_OR_RASTER", help="The column of water vapour, in g/cm2.")
@click.option("--atmosphere", metavar="TAU,UP,DOWN", help="Or else the transmittance and the two path radiances.")
@click.option("--scale", type=float, metavar="X", help="What the numbers stored in RADIANCE are multiplied by.")
@click.option("--offset", type=float, metavar="X", help="What is then added to them.")
@click.option("--nodata", type=float, metavar="X", help="The stored number that marks a gap in RADIANCE.")
@quality_options
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def lst(radiance: str, out: str, quiet: bool, **flags: Any) -> None:
    """Make surface temperature from thermal radiance.

    RADIANCE is at-sensor radiance in W/m2/sr/um, before or after sharpening. Give its band or constants, --emissivity
    or --ndvi, and --water-vapour or --atmosphere. The rasters may lie on any grids.

    RADIANCE may be a Landsat or ASTER Level 1 product, which brings its own constants and NDVI.
    """
    from sharpnet.io.decode.image import Overrides
    from sharpnet.io.raster.selection import Selection
    from sharpnet.tasks.lst.retrieval import Retrieval

    given = Overrides(None, *(flags.pop(key) for key in ("scale", "offset", "nodata")))
    source = Selection(radiance, quality=flags.pop("quality"), mask_water=flags.pop("mask_water"))
    with ExitStack() as stack:
        retrieval = Retrieval(source, given, stack, **flags)
        retrieval.write(out)
        if not quiet:
            click.echo(f"{retrieval.summary}\nWrote {out}")
