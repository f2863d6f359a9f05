"""The `methods` and `demo` commands."""

import json
from pathlib import Path

import click

device_option = click.option(
    "--device", default="auto", show_default=True, metavar="D", help="auto, cpu, cuda or cuda:N."
)


@click.command()
@click.argument("name", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def methods(name: str | None, as_json: bool) -> None:
    """List the methods, or the options of the one named, such as atprk or atprk:paper."""
    from sharpnet.config import catalog
    from sharpnet.utils.options import describe

    if name is None:
        entries = catalog.listing()
        lines = [f"{e['name']:<16}{e['summary']}" + (f" ({e['source']})" if e["source"] else "") for e in entries]
    else:
        found = catalog.options(catalog.resolve(name, guided=True)[1])
        own = {key: option for key, option in found.items() if key not in ("factor", "law", "psf", "roles", "bounds")}
        entries = [{"name": key, "default": default, "takes": describe(kind)} for key, (kind, default) in own.items()]
        lines = [f"{e['name']:<22}{json.dumps(e['default']):<16}{e['takes']}" for e in entries]
        lines.insert(0, f"{'Option':<22}{'Default':<16}Takes")
    click.echo(json.dumps(entries, indent=2) if as_json else "\n".join(lines))


@click.command()
@click.option("-o", "--out", default="sharpnet-demo", show_default=True, metavar="DIR", help="The folder to write.")
@click.option("--series", is_flag=True, help="Make the outputs of the series command, for a simulated season.")
@device_option
def demo(out: str, series: bool, device: str) -> None:
    """Sharpen a simulated landscape, and score the result."""
    from sharpnet.season.demo import run_season_demo
    from sharpnet.tasks.demo import run_demo

    click.echo((run_season_demo if series else run_demo)(Path(out), device))
