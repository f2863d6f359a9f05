"""The `info` and `convert` commands, and the options of every command that reads products."""

import json
import textwrap
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

_MOST_LISTED = 24


def quality_options(command: Command) -> Command:
    """Adds --quality and --mask-water."""
    rules = click.Choice(["relaxed", "strict", "none"])
    command = click.option("--mask-water", is_flag=True, help="Remove what products flag as water.")(command)
    return click.option("--quality", type=rules, help="How to apply products' quality flags; relaxed by default.")(
        command
    )


def product_options(command: Command) -> Command:
    """Adds --layer, --date, --quality and --mask-water."""
    command = quality_options(command)
    command = click.option("--date", metavar="YYYY-MM-DD[THH:MM]", help="Which of several times, in UTC.")(command)
    return click.option("--layer", metavar="NAME", help="A product's layer, such as night. See: sharpnet info")(command)


@click.command()
@click.argument("paths", nargs=-1, required=True, metavar="PATH...")
@product_options
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def info(paths: tuple[str, ...], as_json: bool, **choices: Any) -> None:
    """Say how a product or a raster is read.

    PATH is a product as it was downloaded, or any raster. Several paths are the tiles of one mosaic.
    """
    from sharpnet.io.raster.selection import Selection
    from sharpnet.tasks.info import info as describe

    facts = describe(Selection(paths), **choices)
    click.echo(json.dumps(facts, indent=2) if as_json else _text(facts))


@click.command()
@click.argument("paths", nargs=-1, required=True, metavar="PATH...")
@click.option("-o", "--out", required=True, metavar="OUT", help="The GeoTIFF to write.")
@product_options
@click.option("--layers", default="", metavar="NAME,...", help="Add bands: time, view_zenith.")
@click.option("--units", metavar="UNIT", help="The unit of a plain raster: K, C, albedo or radiance.")
@click.option("--scale", type=float, metavar="X", help="What the stored numbers are multiplied by.")
@click.option("--offset", type=float, metavar="X", help="What is then added to them.")
@click.option("--nodata", type=float, metavar="X", help="The stored number that marks a gap.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def convert(paths: tuple[str, ...], out: str, layers: str, quiet: bool, **flags: Any) -> None:
    """Write a product's main layer in physical units.

    PATH is a product as it was downloaded, or any raster. Several paths are the tiles of one mosaic. Fills, and pixels
    that the quality flags remove, become NaN.
    """
    from sharpnet.io.decode.image import Overrides
    from sharpnet.io.raster.selection import Selection
    from sharpnet.tasks.physical_image import PhysicalImage
    from sharpnet.utils.atomic import check_output

    check_output(out, paths)
    given = Overrides(*(flags.pop(key) for key in ("units", "scale", "offset", "nodata")))
    with ExitStack() as stack:
        image = PhysicalImage(Selection(paths, **flags), given, stack, layers)
        image.write(out)
        if not quiet:
            click.echo(f"{_text(image.facts())}\nWrote {out}")


def _text(facts: dict[str, Any]) -> str:
    grid, dates, span = facts["grid"], facts.get("dates", []), facts["range"]
    native = f" (the sensor's are {facts['native_size']:g} m)" if facts["native_size"] else ""
    masks = ", ".join(f"{name} {share:.1%}" for name, share in facts["masks"].items())
    size = f"{grid['width']:,} x {grid['height']:,} pixels of {grid['pixel_size']:.5g} m"
    rows = {
        "Name": facts["name"],
        "Product": facts["product"],
        "Date": (facts["date"] or "not known")
        + f", one of {len(dates)} up to {max(dates, default='')}" * (len(dates) > 1),
        "Layer": facts["layer"],
        "Layers": ", ".join(facts["layers"][:_MOST_LISTED]) + ", ..." * (len(facts["layers"]) > _MOST_LISTED),
        "Guides": ", ".join(facts["guides"]),
        "Grid": f"{size}{native}, {_crs(grid['crs'])}",
        "Bounds": "longitude {0:.4f} to {2:.4f}, latitude {1:.4f} to {3:.4f}".format(*grid["bounds"]),
        "Unit": facts["unit"] or "not known",
        "Valid": f"{facts['valid_share']:.1%} of the pixels",
        "Range": span and f"{span[0]:.5g} to {span[1]:.5g}",
        "Masks": masks and f"{masks} of those with data (--quality {facts['quality']})",
    }
    lines = [*((title, text) for title, text in rows.items() if text), *(("Note", note) for note in facts["notes"])]
    return "\n".join(
        textwrap.fill(
            f"{title + ':':<9}{text}", 120, subsequent_indent=" " * 9, break_on_hyphens=False, break_long_words=False
        )
        for title, text in lines
    )


def _crs(text: str) -> str:
    from rasterio.crs import CRS

    if len(text) < 20:
        return text
    terms = CRS.from_user_input(text).to_dict()
    return (
        " ".join(f"+{key}={terms[key]}" for key in ("proj", "zone", "lat_0", "lon_0") if key in terms) or "a local CRS"
    )


COMMANDS = [info, convert]
