"""The `features` command."""

import textwrap
from contextlib import ExitStack
from typing import Any, cast

import click

from sharpnet.cli.basics import device_option
from sharpnet.errors import SharpnetError


@click.command()
@click.argument("guides", nargs=-1, required=True, metavar="GUIDE...")
@click.option("-o", "--out", metavar="OUT", help="The GeoTIFF to write.")
@click.option(
    "--features",
    "names",
    default="qi",
    show_default=True,
    metavar="NAME,...",
    help="Variables and groups, such as terrain,radiation,ndvi. A leading minus takes one out again.",
)
@click.option("--list", "as_list", is_flag=True, help="List what these inputs allow, and write nothing.")
@click.option("--time", metavar="TIME", help="The overpass, such as 2020-07-31T10:45Z. By default from the tags.")
@click.option("--sun-azimuth", type=float, metavar="DEGREES", help="In place of a time: clockwise from north.")
@click.option("--sun-elevation", type=float, metavar="DEGREES", help="With it: above the horizon.")
@click.option("--stations", metavar="CSV", help="Stations with precipitation, air temperature or water vapour.")
@click.option("--clusters", type=int, metavar="N", help="The most classes that ISODATA finds; 8 by default.")
@click.option("--aerosol-depth", type=float, metavar="X", help="The optical depth at 500 nm; 0.1 by default.")
@click.option("--precipitable-water", type=float, metavar="CM", help="For the radiation; 1.5 by default.")
@click.option("--like", metavar="RASTER", help="Put the result on this raster's grid.")
@click.option("--roles", metavar="ROLE,...", help="A role for each guide band in order, such as red,nir,elevation.")
@click.option("--categorical", metavar="NAME,...", help="Guide files or bands that hold classes.")
@click.option(
    "--compress",
    type=click.Choice(["deflate", "zstd", "none"]),
    default="deflate",
    help="deflate by default; zstd is faster.",
)
@device_option
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def features(guides: tuple[str, ...], out: str | None, names: str, as_list: bool, quiet: bool, **flags: Any) -> None:
    """Write the variables that guided methods can use.

    Each GUIDE is a raster of reflectances, indices, elevation or land cover. From them come slope, wetness, solar
    radiation, vegetation, classes and weather, as the bands of one GeoTIFF on the finest guide's grid.
    """
    if out is None and not as_list:
        raise SharpnetError(
            "Nothing would be written. Give the GeoTIFF to write with -o, or see the choices with --list."
        )

    from sharpnet.features import FeatureOptions
    from sharpnet.features.site import Site
    from sharpnet.features.terrain.radiation import why_no_radiation
    from sharpnet.tasks.derive_features import Derivation

    like, roles, categorical, device, compress = map(flags.pop, ("like", "roles", "categorical", "device", "compress"))
    with ExitStack() as stack:
        derivation = Derivation(guides, like, roles, categorical, device, not quiet, cast(FeatureOptions, flags), stack)
        if as_list or out is None:
            click.echo(derivation.listing())
            return
        written, tags = derivation.write(names, out, compress), derivation.tags
    lines = textwrap.wrap(f"Features: {', '.join(written)}", 110, subsequent_indent="  ")
    if "SUN_AZIMUTH" in tags:
        when = f" ({tags['ACQUISITION_TIME']})" if "ACQUISITION_TIME" in tags else ""
        lines.append(f"Sun: azimuth {tags['SUN_AZIMUTH']}, elevation {tags['SUN_ELEVATION']}{when}")
    elif "elevation" in derivation.scene.names:
        lines.append("Sun: not known, so there is no radiation. Give --time, or --sun-azimuth and --sun-elevation.")
    if "SUN_AZIMUTH" in tags and (note := why_no_radiation(Site(derivation.scene, derivation.options))):
        lines.append(f"Note: {note}")
    if not quiet:
        click.echo("\n".join([*lines, *(f"Note: {note}" for note in derivation.guides.notes), f"Wrote {out}"]))
