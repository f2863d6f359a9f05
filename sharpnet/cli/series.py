"""The `series` and `fetch` commands."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import click

from sharpnet.cli.batch import SOME_FAILED, show_outcomes
from sharpnet.cli.list_options import ListCommand
from sharpnet.errors import SharpnetError

Command = TypeVar("Command", bound=Callable[..., None])


def _search_options(required: bool) -> Callable[[Command], Command]:
    """Return a decorator that adds the options which both commands have."""
    options = [
        click.option("--area", required=required, metavar="FILE|W,S,E,N", help="Polygons, or a box in degrees."),
        click.option("--start", required=required, metavar="DATE", help="The first day, such as 2024-05-01."),
        click.option("--end", required=required, metavar="DATE", help="The last day."),
        click.option("-o", "--out", required=True, metavar="DIR", help="The folder to write."),
        click.option(
            "--catalog",
            default="planetary-computer",
            show_default=True,
            metavar="NAME_OR_URL",
            help="A shipped catalog, the URL of a STAC API, or a YAML file.",
        ),
        click.option("--sensor", metavar="NAME", help="terra, aqua or sentinel-3. By default the one with most days."),
        click.option("--night", is_flag=True, help="Take the night overpass."),
        click.option(
            "--guides", metavar="NAME", help="landsat, sentinel-2 or none. By default the resolution decides."
        ),
        click.option("--resolution", default=30.0, show_default=True, metavar="METRES", help="The fine pixel size."),
        click.option("--dry-run", is_flag=True, help="List the scenes and the likely cost, and write nothing."),
        click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
    ]

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


class _Series(ListCommand):
    lists = ("--background",)


@click.command(cls=_Series)
@_search_options(required=True)
@click.option("--name", metavar="PROPERTY", help="What names each polygon; by default one such as name or id.")
@click.option("--background", multiple=True, metavar="PATTERN...", help="Local images that see through cloud.")
@click.option("--devices", default="auto", metavar="LIST", help="Such as cuda:0,cuda:1. By default every GPU.")
@click.option("--workers", type=int, metavar="N", help="Run on a dask cluster of N processes on this machine.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the dask cluster at this address, or in this file.")
def series(quiet: bool, **options: Any) -> None:
    """Make a season of daily maps for an area, downloading what it needs.

    It writes days/DATE.tif, lst.nc, fields.csv and report.html. A rerun does only what is new. A scene that cannot be
    read is left out with a warning. A day that fails does not stop the rest, and makes the exit code 3.
    """
    import sharpnet

    season = sharpnet.series(progress=not quiet, **options)
    failed = [day for day in season.days if day.status == "failed"]
    show_outcomes(failed)  # The other days' warnings advise on a choice of inputs, and stay in summary.csv.
    if options["dry_run"] or not quiet:
        click.echo(season.summary)
    if failed:
        raise SystemExit(SOME_FAILED)


@click.command()
@_search_options(required=False)
@click.option("--pairs-only", is_flag=True, help="Take only the days that have a fine thermal image.")
@click.option("--places", metavar="NAME_OR_FILE", help="Fetch a list of places, such as world, for training.")
def fetch(
    area: str | None, start: str | None, end: str | None, out: str, places: str | None, quiet: bool, **options: Any
) -> None:
    """Download a place's coarse days, fine thermal images and guides.

    The folder serves train, benchmark and batch as it is. A rerun downloads only what is new. With --places, each place
    gets a folder under train or val, with only its pairs, and one that fails makes the exit code 3.
    """
    import sharpnet
    from sharpnet.io.raster.remote import UnreachableError
    from sharpnet.stac.places import read_places

    if (area is None) == (places is None):
        raise SharpnetError("Give either --area or --places.")
    areas: dict[str, Any] = {out: area}
    if places is not None:
        listed, options["pairs_only"] = read_places(places), True
        areas = {os.path.join(out, name): area for name, area in listed.areas.items()}
        start, end = start or listed.start, end or listed.end
    if not (start and end):
        raise SharpnetError("The days are not known. Give --start and --end, such as 2024-05-01.")

    failures = 0
    for folder, each in areas.items():
        try:
            fetched = sharpnet.fetch(each, start, end, out=folder, progress=not quiet, **options)
        except SharpnetError as error:
            if places is None or isinstance(error, UnreachableError):
                raise
            failures += 1
            click.echo(f"Failed: {folder}: {error}", err=True)
            continue
        if options["dry_run"]:
            click.echo(f"{folder}\n" * bool(places) + fetched.listing)
        elif not quiet:
            click.echo(f"Wrote {folder}: {fetched.summary}")
    if failures:
        raise SystemExit(SOME_FAILED)


COMMANDS = [series, fetch]
