"""The `sweep` command."""

import click

_EXAMPLES = """\b
Examples:
  sharpnet sweep method=atprk,gwrk data.factor=4,10 data.root=FOLDER
  sharpnet sweep method.guide_blur=0,0.7,1.4 data=imperfect seed=0,1,2 data.root=FOLDER
  sharpnet sweep experiment=local-ridge-steps launcher=joblib data.root=FOLDER
"""


@click.command(epilog=_EXAMPLES)
@click.argument("overrides", nargs=-1, metavar="KEY=VALUE[,VALUE]...")
@click.option("-o", "--out", metavar="DIR", help="The folder to write; by default one in sweeps/.")
@click.option("--config-dir", "folders", multiple=True, metavar="DIR", help="A folder of your own configs.")
@click.option("--fresh", is_flag=True, help="Score again what an earlier run of this sweep finished.")
@click.option("--dry-run", is_flag=True, help="Check the sweep and list its runs, without running them.")
@click.option("--list", "show", is_flag=True, help="List the config groups, the experiments and the keys.")
def sweep(
    overrides: tuple[str, ...], out: str | None, folders: tuple[str, ...], fresh: bool, dry_run: bool, show: bool
) -> None:
    """Compare methods and options with Hydra.

    Every combination of the values is scored on the scenes in data.root, or on simulated ones. The same command
    resumes a sweep that was stopped.
    """
    if not (overrides or show):
        raise click.UsageError("Give something to sweep, such as method=atprk,gwrk data.root=FOLDER, or --list.")

    if show:
        from sharpnet.config.composer import Composer

        click.echo(Composer(folders).listing())
    else:
        from sharpnet.sweep import run

        click.echo(run.sweep(overrides, out=out, config_dirs=folders, fresh=fresh, dry_run=dry_run).report)
