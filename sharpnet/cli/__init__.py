"""The command line. Commands import what they need when they run, so that help appears at once."""

import click

from sharpnet._version import __version__
from sharpnet.cli import batch, products, series, zonal
from sharpnet.cli.albedo import albedo
from sharpnet.cli.allweather import fill, microwave
from sharpnet.cli.basics import demo, methods
from sharpnet.cli.benchmark import benchmark, rank
from sharpnet.cli.evaluate import evaluate
from sharpnet.cli.features import features
from sharpnet.cli.holdout import holdout
from sharpnet.cli.lst import lst
from sharpnet.cli.process import run
from sharpnet.cli.sharpen import sharpen
from sharpnet.cli.sweep import sweep
from sharpnet.cli.train import train
from sharpnet.cli.validate import validate
from sharpnet.errors import on_command_line


class _Commands(click.Group):
    def parse_args(self, context: click.Context, words: list[str]) -> list[str]:
        context.meta["words"] = list(words)
        return super().parse_args(context, words)


@click.group(
    cls=_Commands,
    commands=[
        sharpen,
        *series.COMMANDS,
        *batch.COMMANDS,
        *products.COMMANDS,
        *zonal.COMMANDS,
        benchmark,
        rank,
        holdout,
        evaluate,
        validate,
        features,
        albedo,
        lst,
        microwave,
        fill,
        sweep,
        train,
        methods,
        demo,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="sharpnet")
@click.pass_context
def commands(context: click.Context) -> None:
    """Sharpen land surface temperature and albedo."""
    context.with_resource(on_command_line(context.meta["words"]))


def main() -> None:
    run(commands)
