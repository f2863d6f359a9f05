"""The `zonal` command."""

from typing import Any

import click


@click.command()
@click.argument("results", nargs=-1, required=True, metavar="RESULT...")
@click.option("--fields", required=True, metavar="FILE", help="Polygons: GeoJSON, shapefile, GeoPackage or KML.")
@click.option("-o", "--out", required=True, metavar="TABLE", help="The .csv or .xlsx file to write.")
@click.option("--name", metavar="PROPERTY", help="What names each field; by default one such as name or id.")
@click.option("--band", metavar="NAME", help="The band or layer to average, in place of the values.")
@click.option("--plot", metavar="PICTURE", help="Also draw each field's mean and anomaly over time, with error bands.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def zonal(results: tuple[str, ...], fields: str, out: str, quiet: bool, **options: Any) -> None:
    """Average results over fields, date by date.

    Each RESULT is a raster, a product, a series or a folder of results. The table also has each field's anomaly
    against all the fields, and the polygons' properties. Results made with --uncertainty give each mean's standard
    error, and those with flags the share of it that was observed.
    """
    import math

    import sharpnet

    table = sharpnet.zonal(results, fields, out=out, progress=not quiet, **options)
    if not quiet:
        rows, count = len(table["name"]), len(set(table["name"]))
        empty = sum(map(math.isnan, table["mean"]))
        gaps = f", {empty:,} of them without a valid pixel" * bool(empty)
        click.echo(f"Wrote {out}: {count:,} field(s) in {rows // count:,} image(s), {rows:,} row(s){gaps}")


COMMANDS = [zonal]
