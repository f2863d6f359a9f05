"""The `fill` and `microwave` commands."""

from collections.abc import Callable
from typing import Any

import click

from sharpnet.cli.basics import device_option

Command = Callable[..., None]


def _coding(argument: str, prefix: str = "", *, units: bool = True) -> Callable[[Command], Command]:
    """The options that say what an argument's stored numbers mean."""
    numbers = {
        "scale": f"What the numbers stored in {argument} are multiplied by.",
        "offset": "What is then added to them.",
        "nodata": f"The stored number that marks a gap in {argument}.",
    }
    options = [click.option(f"--{prefix}units", metavar="UNIT", help=f"The unit of {argument}: K or C.")] * units
    options += [click.option(f"--{prefix}{name}", type=float, metavar="X", help=text) for name, text in numbers.items()]

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


@click.command()
@click.argument("cloudy", metavar="CLOUDY_LST")
@click.argument("coarse", metavar="COARSE_LST")
@click.argument("guides", nargs=-1, metavar="[GUIDE]...")
@click.option("-o", "--out", required=True, metavar="OUT", help="The GeoTIFF to write, with the bands lst and filled.")
@click.option("--mask", metavar="RASTER", help="Fill only where this raster is nonzero, such as on land.")
@click.option("--features", metavar="NAME,...", help="The guides and derived variables to use.")
@click.option("--roles", metavar="ROLE,...", help="A role for each guide band in order, such as ndvi,elevation.")
@click.option("--categorical", metavar="NAME,...", help="Guide files or bands that hold classes.")
@_coding("CLOUDY_LST")
@_coding("COARSE_LST", "coarse-")
@device_option
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def fill(cloudy: str, coarse: str, guides: tuple[str, ...], quiet: bool, **flags: Any) -> None:
    """Fill the clouds of a fine temperature.

    CLOUDY_LST has nodata under cloud. COARSE_LST sees through it, as microwaves do, and may be biased and noisy. Each
    GUIDE shows the ground under the clouds, as a DEM or an NDVI composite does. They may lie on any grids.
    """
    from sharpnet.tasks import allweather

    result = allweather.fill(cloudy, coarse, guides, progress=not quiet, **flags)
    if not quiet:
        click.echo(f"{result.summary}\nWrote {flags['out']}")


@click.command()
@click.argument("brightness")
@click.argument("thermal", metavar="THERMAL_LST")
@click.option("-o", "--out", required=True, metavar="OUT", help="The GeoTIFF to write, in kelvin.")
@click.option("--cover", default=0.9, show_default=True, metavar="SHARE", help="How clear a pixel of the fit must be.")
@_coding("THERMAL_LST")
@_coding("BRIGHTNESS", "brightness-", units=False)
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def microwave(brightness: str, thermal: str, quiet: bool, **flags: Any) -> None:
    """Make surface temperature from microwave channels.

    BRIGHTNESS has a band of brightness temperature for each channel. They are fitted to the clear pixels of
    THERMAL_LST, which may lie on any grid, and the result lies on theirs.
    """
    from sharpnet.tasks import allweather

    result = allweather.microwave(brightness, thermal, **flags)
    if not quiet:
        click.echo(f"{result.summary}\nWrote {flags['out']}")
