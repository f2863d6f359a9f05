"""The `benchmark` and `rank` commands."""

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from sharpnet.cli.basics import device_option
from sharpnet.cli.list_options import ListCommand
from sharpnet.cli.sharpen import parse_settings
from sharpnet.errors import SharpnetError


class _ListCommand(ListCommand):
    lists = ("--methods", "--factors", "--rasters", "--maps")


methods_option = click.option(
    "--methods", multiple=True, metavar="NAME...", help="Names, YAML configs with _target_, or all (the default)."
)
seed_option = click.option(
    "--seed", type=click.IntRange(0, (1 << 32) - 1), default=0, metavar="N", help="0 by default."
)


@click.command(cls=_ListCommand)
@click.argument("folder")
@click.option("-o", "--out", required=True, metavar="DIR", help="The folder to write. A run resumes from it.")
@methods_option
@click.option("--factors", multiple=True, metavar="N...", help="By which to degrade each scene; 4 by default.")
@click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="An option of the methods that have it.")
@click.option("--rasters", multiple=True, metavar="NAME=DIR...", help="Another tool's results: DIR/SCENE/xFACTOR.tif.")
@click.option("--baseline", metavar="NAME", help="Give paired differences from this method; by default bicubic.")
@click.option("--figures", type=click.Choice(["pdf", "svg"]), help="Write figures and maps into DIR/paper too.")
@click.option("--maps", multiple=True, metavar="SCENE...", help="The scenes to map there; by default the first.")
@click.option("--export", is_flag=True, help="Only write the pairs as GeoTIFFs, for another tool to sharpen.")
@click.option("--degradation", type=click.Choice(["box", "gaussian", "lanczos"]), default="box", help="box by default.")
@click.option("--width", type=float, metavar="X", help="Of the Gaussian (0.4) or Lanczos (1) blur, in coarse pixels.")
@click.option("--noise", type=float, default=0.0, metavar="SIGMA", help="Add noise to the coarse images.")
@click.option("--shift", type=float, default=0.0, metavar="X", help="Misregister them by X coarse pixels.")
@seed_option
@device_option
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def benchmark(folder: str, out: str, export: bool, quiet: bool, device: str, seed: int, **given: Any) -> None:
    """Compare methods on scenes with a known truth.

    FOLDER holds fine scenes, real pairs from two sensors, series or an archive. It may also be a CSV manifest, or the
    word simulated. DIR gets results.csv, report.html, and Markdown and LaTeX tables in paper/.
    """
    factors = [_factor(word) for word in _split(given["factors"])] or [4.0]
    methods, rasters = _split(given["methods"]) or None, _folders(given["rasters"])
    if given["width"] is not None and given["degradation"] == "box":
        raise SharpnetError("--width is that of a blur, and a box has none. Add --degradation gaussian or lanczos.")
    if export and (methods or rasters):
        raise SharpnetError("--export only writes the pairs. Give --methods and --rasters in a run without it.")

    from sharpnet.benchmark import export_pairs, leaderboard_text, run
    from sharpnet.benchmark.paper.export import BICUBIC, paired_text
    from sharpnet.data import Degradation

    degradation = Degradation(given["degradation"], given["width"], given["noise"], given["shift"])
    pairs: dict[str, Any] = {"factors": factors, "degradation": degradation, "seed": seed}
    if export:
        summary = f"Wrote {leaderboard_text.counted(export_pairs(folder, out, **pairs), 'pair')} to {out}"
    else:
        asked: dict[str, Any] = {"options": parse_settings(given["settings"]), "baseline": given["baseline"] or BICUBIC}
        asked |= {"figures": given["figures"], "maps": given["maps"], "progress": not quiet}
        rows = run(folder, out, methods=methods, rasters=rasters, device=device, **asked, **pairs)
        if not any(row["status"] == "ok" for row in rows):
            raise SharpnetError(f"No method gave a result.\n{leaderboard_text.omissions(rows)}")
        paired = paired_text(rows, given["baseline"]) if given["baseline"] else []
        written = f"Wrote {Path(out, 'results.csv')}, {Path(out, 'report.html')} and {Path(out, 'paper')}"
        summary = "\n\n".join([leaderboard_text.tables(rows), *paired, written])
        if quiet and (failures := leaderboard_text.omissions([row for row in rows if row["status"] != "skipped"])):
            click.echo(f"Warning: {failures}", err=True)
    if not quiet:
        click.echo(summary)


@click.command(cls=_ListCommand)
@click.argument("coarse")
@click.argument("guides", nargs=-1, metavar="[GUIDE]...")
@methods_option
@click.option("--factor", type=float, metavar="N", help="By which to degrade COARSE: 4, or less if it is small.")
@click.option("--area", metavar="BOX_OR_GEOJSON", help="Test only within WEST,SOUTH,EAST,NORTH or around polygons.")
@click.option("--mask", metavar="RASTER", help="Keep only the pixels where this raster is nonzero.")
@click.option("--native", type=float, metavar="METRES", help="The sensor's pixel size, if COARSE was exported finer.")
@click.option("--units", metavar="UNIT", help="The unit of COARSE: K, C, albedo or radiance.")
@click.option("--scale", type=float, metavar="X", help="What the numbers stored in COARSE are multiplied by.")
@click.option("--offset", type=float, metavar="X", help="What is then added to them.")
@click.option("--nodata", type=float, metavar="X", help="The stored number that marks a gap in COARSE.")
@click.option("--roles", metavar="ROLE,...", help="A role for each guide band in order, such as red,nir,elevation.")
@seed_option
@device_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def rank(coarse: str, guides: tuple[str, ...], methods: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Rank methods on your own image, with no fine truth.

    COARSE is degraded once more, and each method tries to restore it with the guides. That is a test one scale above
    the one you want, so read the caveat that it prints.
    """
    from sharpnet.benchmark import ranking

    rows = ranking.rank(coarse, guides, methods=_split(methods) or None, **flags)
    table = ranking.describe(rows)
    plain = [{k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()} for row in rows]
    click.echo(json.dumps({"format": 1, "ranking": plain, "caveat": ranking.CAVEAT}, indent=2) if as_json else table)


def _split(words: Iterable[str]) -> list[str]:
    """Commas separate too, except in the name of a file."""
    return [part.strip() for word in words for part in ([word] if os.path.isfile(word) else word.split(",")) if part]


def _factor(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise SharpnetError(f"--factors has '{word}', which is no number. Write it like --factors 4 10.") from None


def _folders(words: Iterable[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for word in words:
        name, _, folder = (Path(word).resolve().name, "", word) if os.path.isdir(word) else word.partition("=")
        if not (name and folder):
            raise SharpnetError(f"--rasters {word} is neither a folder nor NAME=DIR. Write it like pyDMS=results/dms.")
        if found.setdefault(name, folder) != folder:
            raise SharpnetError(f"Two folders of --rasters are both called '{name}'. Name each with NAME=DIR.")
    return found
