"""The `sharpen` command."""

import json
import os
import re
from collections.abc import Callable, Iterable
from typing import Any

import click

from sharpnet.cli.basics import device_option
from sharpnet.cli.list_options import ListCommand
from sharpnet.cli.products import product_options
from sharpnet.errors import SharpnetError
from sharpnet.utils.input_roles import EXTRA_ROLES

_WORDS = {"true": True, "false": False, "null": None}


def extra_input_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add a repeatable option for each extra role that an input can have."""
    for role, extra in EXTRA_ROLES.items():
        metavar, text = ("RASTER...", extra.help) if extra.shared else ("RASTER", f"{extra.help} Repeatable.")
        command = click.option(extra.flag, role, multiple=True, metavar=metavar, help=text)(command)
    return command


class _Sharpen(ListCommand):
    lists = tuple(extra.flag for extra in EXTRA_ROLES.values() if extra.shared)


@click.command(cls=_Sharpen)
@click.argument("coarse")
@click.argument("guides", nargs=-1, metavar="[GUIDE]...")
@click.option("-o", "--out", required=True, metavar="OUT", help="The GeoTIFF to write.")
@click.option("--method", default="auto", show_default=True, metavar="NAME", help="See: sharpnet methods")
@click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE", help="A method's option. See: sharpnet methods NAME"
)
@extra_input_options
@device_option
@click.option("--tile", type=int, metavar="PIXELS", help="The side of the tiles. It changes memory, not the result.")
@click.option("--plot", metavar="PNG", help="Also draw the result beside the input.")
@click.option("--factor", type=float, metavar="N", help="Put the result on the coarse grid divided by N.")
@click.option("--resolution", type=float, metavar="METRES", help="Put the result on pixels of this size.")
@click.option("--like", metavar="RASTER", help="Put the result on this raster's grid.")
@click.option("--area", metavar="BOX_OR_GEOJSON", help="Crop the result to WEST,SOUTH,EAST,NORTH or to polygons.")
@click.option("--mask", metavar="RASTER", help="Keep only the pixels where this raster is nonzero.")
@click.option("--native", type=float, metavar="METRES", help="The sensor's pixel size, if COARSE was exported finer.")
@click.option("--psf", type=float, metavar="SIGMA", help="The sensor's Gaussian blur, in coarse pixels.")
@click.option("--exact", is_flag=True, help="Make the result average back to every coarse pixel.")
@click.option("--uncertainty", is_flag=True, help="Add the standard error as the next band.")
@click.option("--layers", metavar="NAME,...", help="Add bands: flags, coefficients, time, view_zenith.")
@click.option("--save-model", metavar="JSON", help="Also write the fitted model and variogram.")
@click.option("--cog", is_flag=True, help="Write a cloud-optimised GeoTIFF.")
@click.option("--compress", type=click.Choice(["deflate", "zstd", "none"]), help="deflate by default; zstd is faster.")
@product_options
@click.option("--units", metavar="UNIT", help="The unit of COARSE: K, C, albedo or radiance.")
@click.option("--scale", type=float, metavar="X", help="What the numbers stored in COARSE are multiplied by.")
@click.option("--offset", type=float, metavar="X", help="What is then added to them.")
@click.option("--nodata", type=float, metavar="X", help="The stored number that marks a gap in COARSE.")
@click.option("--roles", metavar="ROLE,...", help="A role for each guide band in order, such as red,nir,elevation.")
@click.option("--categorical", metavar="NAME,...", help="Guide files or bands that hold classes.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def sharpen(coarse: str, guides: tuple[str, ...], settings: tuple[str, ...], quiet: bool, **flags: Any) -> None:
    """Sharpen a coarse image with fine guides.

    COARSE is a raster of temperature, albedo or radiance. Each GUIDE is a finer raster, such as reflectances, NDVI, a
    DEM or land cover. They may lie on any grids, and the result lies on the finest guide's.

    Either may be a product as it was downloaded: a MODIS file, a Landsat folder, a Sentinel-2 SAFE and so on. A Landsat
    or ASTER scene is guided by its own bands.
    """
    # A shell user may write --set a=1 b=2, which leaves b=2 among the guides.
    extra = [
        word
        for word in guides
        if settings and word.partition("=")[0].isidentifier() and "=" in word and not os.path.exists(word)
    ]
    options = parse_settings([*settings, *extra])
    given = {key: value for key, value in flags.items() if value is not None and value is not False and value != ()}
    for key in options.keys() & {"coarse", "guides", "progress", *EXTRA_ROLES, *given}:
        raise SharpnetError(f"--set {key} repeats what the command's own arguments say. Give it there alone.")

    import sharpnet

    result = sharpnet.sharpen(
        coarse, [word for word in guides if word not in extra], progress=not quiet, **given, **options
    )
    if not quiet:
        click.echo(f"{result.summary}\nWrote {flags['out']}")


def parse_settings(pairs: Iterable[str]) -> dict[str, Any]:
    """Parse KEY=VALUE pairs. A value is JSON where it can be, and text otherwise."""
    found = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (key and equals and text):
            raise SharpnetError(f"--set {pair} is not KEY=VALUE. Write it like --set guide_blur=0.7.")
        found[key.replace("-", "_")] = _WORDS[text.lower()] if text.lower() in _WORDS else _value(text)
    return found


def _value(text: str) -> Any:
    for parse in (
        () if re.fullmatch(r"[\d.]+_[\d_.]+", text) else (json.loads, float)
    ):  # float reads 2020_01 as a number.
        try:
            return parse(text)
        except ValueError:
            continue
        except RecursionError:
            raise SharpnetError(f"--set has the value {text[:20]}..., nested too deeply. Flatten it.") from None
    if text.startswith("[") and text.endswith("]"):
        return [_value(item.strip()) for item in text[1:-1].split(",")]
    return text
