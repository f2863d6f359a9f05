"""The `batch` command."""

import copy
import os
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from sharpnet.cli.allweather import fill, microwave
from sharpnet.cli.list_options import ListCommand
from sharpnet.cli.sharpen import parse_settings, sharpen
from sharpnet.errors import SharpnetError
from sharpnet.utils.input_roles import EXTRA_ROLES
from sharpnet.utils.lists import some_of

if TYPE_CHECKING:
    from sharpnet.batch import Outcome

SOME_FAILED = 3
_MOST_SHOWN = 10
_NOT_BORROWED = ("out", "device", "plot", "save_model", "date", "quiet", *EXTRA_ROLES)
_SHARED_ROLES = {role: extra for role, extra in EXTRA_ROLES.items() if extra.shared}


class _Batch(ListCommand):
    lists = (
        "--coarse",
        "--guides",
        "--static",
        "--thermal",
        "--background",
        "--set",
        *(extra.flag for extra in _SHARED_ROLES.values()),
    )


@click.command(cls=_Batch)
@click.option("--coarse", multiple=True, metavar="PATTERN...", help="The coarse images, or a series folder.")
@click.option("--guides", multiple=True, metavar="PATTERN...", help="The guides, paired with them by place and date.")
@click.option("--static", multiple=True, metavar="RASTER...", help="Guides that serve every date.")
@click.option("--manifest", metavar="CSV", help="A list of each scene's files, in place of patterns.")
@click.option("-o", "--out", required=True, metavar="DIR", help="The folder for the results and summary.csv.")
@click.option(
    "--max-gap",
    type=float,
    metavar="DAYS",
    help="How far off a guide's date may be: 10, or any with --daily or a series folder.",
)
@click.option("--daily", is_flag=True, help="Write every day, and estimate clouded pixels and missing days.")
@click.option("--start", metavar="DATE", help="With --daily, the first day to write.")
@click.option("--end", metavar="DATE", help="With --daily, the last day to write.")
@click.option("--background", multiple=True, metavar="PATTERN...", help="With --daily, microwave or reanalysis LST.")
@click.option("--any-hour", is_flag=True, help="With --daily, make one series however the images' hours differ.")
@click.option("--keep-days", is_flag=True, help="With --daily, add days to a series without redoing the earlier ones.")
@click.option("--dry-run", is_flag=True, help="Show the plan, and write nothing.")
@click.option("--cube", metavar="FILE", help="Also write the series as one CF cube, .nc or .zarr.")
@click.option("--task", type=click.Choice(["sharpen", "fill", "microwave"]), help="sharpen by default.")
@click.option("--thermal", multiple=True, metavar="PATTERN...", help="The thermal images, for fill and microwave.")
@click.option("--devices", metavar="LIST", help="Such as cuda:0,cuda:1. By default every GPU, or else the CPU.")
@click.option("--batch-size", type=int, metavar="N", help="Scenes to stack on a device. By default its memory decides.")
@click.option("--workers", type=int, metavar="N", help="Run on a dask cluster of N processes on this machine.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the dask cluster at this address, or in this file.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def batch(settings: tuple[str, ...], quiet: bool, **flags: Any) -> None:
    """Sharpen a series of scenes.

    Each pixel is guided by the nearest date on which it is clear. A scene that fails does not stop the rest, and makes
    the exit code 3. Running the command again skips what is finished. The options from --method on are those of
    sharpen, fill and microwave.
    """
    options = parse_settings(settings)
    given = {key: value for key, value in flags.items() if value is not None and value is not False and value != ()}
    for key in options.keys() & {"progress", *given, *(option.name for option in _OWN)}:
        raise SharpnetError(f"--set {key} repeats what the command's own arguments say. Give it there alone.")

    from sharpnet.batch import run_batch

    outcomes = run_batch(progress=not quiet, **given, **options)
    counts = Counter(outcome.status for outcome in outcomes)
    if flags["dry_run"]:
        click.echo("\n".join(map(_planned, outcomes)))
        click.echo(f"{counts['pending']:,} to do, {counts['skipped']:,} finished, {counts['failed']:,} cannot be done")
    else:
        show_outcomes(outcomes)
        if not quiet:
            cube = f", and {flags['cube']}" if flags["cube"] and any(outcome.result for outcome in outcomes) else ""
            click.echo(f"{counts['ok']:,} done, {counts['skipped']:,} skipped as finished, {counts['failed']:,} failed")
            if flags["daily"] and any(outcome.result for outcome in outcomes):
                _show_estimates(outcomes, bool(flags["background"]))
            click.echo(f"Wrote {os.path.join(flags['out'], 'summary.csv')}{cube}")
    if counts["failed"]:
        raise SystemExit(SOME_FAILED)


def _show_estimates(outcomes: Sequence["Outcome"], background: bool) -> None:
    """Say how much of a daily series was observed, and what the rest is."""
    shares = [outcome.diagnostics["observed"] for outcome in outcomes if outcome.result]
    clear, missing = shares.count(1), shares.count(0)
    click.echo(f"Days observed: {clear:,} whole, {len(shares) - clear - missing:,} in part, {missing:,} not at all")
    if clear < len(shares):
        kind = (
            "estimates that follow the background" if background else "clear-sky estimates, as there is no --background"
        )
        click.echo(f"Clouded pixels and missing days are {kind}.")


def show_outcomes(outcomes: Sequence["Outcome"]) -> None:
    """Print the scenes' warnings and failures."""
    _show("Warning", [(o.name, text) for o in outcomes if o.status == "ok" for text in o.warnings])
    _show("Failed", [(o.name, o.reason) for o in outcomes if o.status == "failed"])


def _planned(outcome: "Outcome") -> str:
    """Return a scene's line in the output of --dry-run."""
    inputs = ", ".join(filter(None, (outcome.coarse, outcome.thermal))) or "estimated from other days"
    others = ", ".join(label for labels in (outcome.guides, *outcome.extras.values()) for label in labels)
    if others:
        inputs += f" with {others}"
    return f"{outcome.status:<9}{outcome.date or 'no date':<21}{outcome.name}: {outcome.reason or inputs}"


def _show(lead: str, messages: Sequence[tuple[str, str]]) -> None:
    """Print each distinct message once, with the first scene that it is about."""
    scenes: dict[str, list[str]] = {}
    for name, message in messages:
        scenes.setdefault(message, []).append(name)
    for message, names in list(scenes.items())[:_MOST_SHOWN]:
        click.echo(f"{lead}: {some_of(names, 1)}: {message}", err=True)
    if len(scenes) > _MOST_SHOWN:
        click.echo(f"{lead}: {len(scenes) - _MOST_SHOWN:,} more are in summary.csv.", err=True)


def _borrowed() -> list[click.Parameter]:
    """Copy the options of the commands that a batch repeats, without their defaults, which depend on the task."""
    found: dict[str | None, click.Parameter] = {}
    for command in sharpen, fill, microwave:
        for option in command.params:
            if isinstance(option, click.Option) and option.name not in (*_NOT_BORROWED, *found):
                found[option.name] = option = copy.copy(option)
                if option.show_default:
                    option.default, option.show_default = None, False
    return list(found.values())


batch.params += [
    click.Option([extra.flag, role], multiple=True, metavar="PATTERN...", help=extra.help)
    for role, extra in _SHARED_ROLES.items()
]
_OWN = list(batch.params)
batch.params += _borrowed()

COMMANDS = [batch]
