"""The `holdout` command."""

import json
from typing import Any

import click

from sharpnet.cli.basics import device_option
from sharpnet.cli.list_options import ListCommand
from sharpnet.cli.sharpen import parse_settings
from sharpnet.errors import SharpnetError

_NOTE = "Each RMSE has the bias removed. Coverage is the share of errors within the 95% error bars."


class _Holdout(ListCommand):
    lists = ("--coarse", "--references", "--guides", "--static", "--set")


@click.command(cls=_Holdout)
@click.option("--coarse", multiple=True, metavar="PATTERN...", help="The coarse images, or a series folder.")
@click.option("--references", multiple=True, metavar="PATTERN...", help="The fine images, which are hidden in turn.")
@click.option("--guides", multiple=True, metavar="PATTERN...", help="The guides, paired with them by place and date.")
@click.option("--static", multiple=True, metavar="RASTER...", help="Guides that serve every date.")
@click.option("--method", default="auto", metavar="NAME", help="A name or a YAML config; auto by default.")
@click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="An option of sharpen or of the method.")
@click.option("--like", metavar="RASTER", help="Sharpen onto this raster's grid; by default the hidden image's.")
@click.option("--area", metavar="BOX_OR_GEOJSON", help="Score only within WEST,SOUTH,EAST,NORTH or polygons.")
@click.option("--layer", metavar="NAME", help="The coarse product's layer, such as night.")
@click.option("--max-dates", type=int, metavar="N", help="Hide at most N dates, spread over the series.")
@device_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def holdout(settings: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Measure a series' error on your own place.

    Each fine image is hidden in turn, with the references and guides within three days of it. Its day is sharpened
    without them and compared with it, beside bicubic interpolation. The inputs are those of batch.
    """
    options = parse_settings(settings)
    for key in options.keys() & flags.keys():
        raise SharpnetError(f"--set {key} repeats one of the command's own options. Give it there.")

    import sharpnet
    from sharpnet.benchmark.leaderboard_text import aligned

    if not (rows := sharpnet.holdout(**flags, **options)):
        raise SharpnetError("There is nothing to compare. Give coarse images of the fine images' clear dates.")
    if as_json:
        click.echo(json.dumps({"format": 1, "dates": rows}, indent=2))
        return
    unit = f" ({rows[0]['unit']})" if rows[0]["unit"] else ""
    titles = ["Date", "Pixels", f"RMSE{unit}", f"Bicubic{unit}", f"Bias{unit}", "Coverage"]
    click.echo(f"{aligned([titles, *map(_cells, rows)])}\n\n{_NOTE}")


def _cells(row: dict[str, Any]) -> list[str]:
    coverage = "-" if row["coverage"] is None else f"{row['coverage']:.0%}"
    errors = f"{row['rmse']:#.3g}", f"{row['bicubic_rmse']:#.3g}", f"{row['bias']:+#.3g}"
    return [row["date"], f"{row['pixels']:,}", *errors, coverage]
