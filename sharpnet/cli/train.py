"""The `train` command."""

import shlex

import click

from sharpnet.errors import as_typed

_EXAMPLES = """\b
Examples:
  sharpnet train method=mine.yaml data.root=FOLDER data.factor=4 out=mine.safetensors
  sharpnet train experiment=fine-tune data.root=SCENES out=mine.safetensors
  sharpnet train method=example-srr data.root=ARCHIVE data.factor=4 out=patches.safetensors
  sharpnet train method=example-srr data.root=NEW_DATES extend=patches.safetensors out=more.safetensors
  sharpnet train method=example-srr method.patch=3 trainer.size=50000 seed=1 data.root=ARCHIVE out=small.safetensors
"""


@click.command(epilog=_EXAMPLES)
@click.argument("overrides", nargs=-1, metavar="method=NAME data.root=FOLDER out=FILE [KEY=VALUE]...")
@click.option("--config-dir", "folders", multiple=True, metavar="DIR", help="A folder of your own configs.")
def train(overrides: tuple[str, ...], folders: tuple[str, ...]) -> None:
    """Train a method, or a network of your own, on fine images.

    The keys are those of `sharpnet sweep`, with one value each. extend=FILE adds new dates to an earlier database. The
    same command resumes a training that was stopped.
    """
    if not overrides:
        raise click.UsageError("Say what to train, such as method=example-srr data.root=FOLDER out=FILE.")

    from sharpnet.training.from_overrides import train_from

    name, trained = train_from(overrides, folders)
    given = [word.removeprefix("method.") for word in overrides if word.startswith("method.")]  # No file keeps these.
    pairs = [f"{key}={as_typed(value)}" for key, value in trained.options.items()]
    pairs += [pair for pair in given if pair.partition("=")[0] not in (*trained.options, "guides", "standardise")]
    settings = " ".join(f"--set {shlex.quote(pair)}" for pair in pairs)
    click.echo(f"Wrote {as_typed(trained.path)}\nUse it with: --method {shlex.quote(name)} {settings}")
