"""The `validate` command."""

from typing import Any

import click

from sharpnet.cli.list_options import ListCommand


class _Command(ListCommand):
    lists = ("--stations", "--coarse")


@click.command(cls=_Command)
@click.argument("results", nargs=-1, required=True, metavar="RESULT...")
@click.option("--stations", multiple=True, required=True, metavar="FILE...", help="SURFRAD files or CSV tables.")
@click.option("-o", "--out", required=True, metavar="DIR", help="The folder for the tables and the scatter plots.")
@click.option(
    "--coarse", multiple=True, metavar="RASTER...", help="Each result's input, if it is not the one recorded."
)
@click.option("--time", multiple=True, metavar="UTC", help="The overpass, as 17:30 or 2020-07-31T17:30Z. May repeat.")
@click.option("--emissivity", default="0.97", show_default=True, metavar="X", help="Or three: MODIS bands 29,31,32.")
@click.option("--minutes", default=15.0, show_default=True, metavar="N", help="How far off a reading's time may be.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def validate(results: tuple[str, ...], stations: tuple[str, ...], quiet: bool, **flags: Any) -> None:
    """Score temperatures against ground stations.

    Each RESULT is a raster of one moment. The coarse image that it was made from is scored beside it.
    """
    from sharpnet.tasks import validation

    found = validation.validate(results, stations, **flags)
    if not quiet:
        click.echo(f"{found.summary}\nWrote {flags['out']}")
