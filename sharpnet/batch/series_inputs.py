"""A series folder given as the coarse images, which brings its own guides and references."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sharpnet.batch.plan import BatchInputs
from sharpnet.errors import SharpnetError
from sharpnet.io.discovery.series_folder import DESCRIPTION, PARTS, SeriesFolder
from sharpnet.utils.paths import PathLike


def series_in(coarse: Sequence[PathLike], out: Path | None = None) -> SeriesFolder | None:
    """Return the series folder that ``coarse`` names, or None if it names none. Results are to go into ``out``."""
    series = next(filter(None, map(_series_at, coarse)), None)
    if series is None:
        return None
    if len(coarse) > 1:
        raise SharpnetError(f"{series.path} is the series of one place. Give it alone after --coarse.")
    if not series.coarse:
        raise SharpnetError(
            f"{series.path} has no images in a folder named coarse. Add them, or score methods on its fine images "
            "alone with sharpnet benchmark."
        )
    for part in (series.path / name for name in PARTS):
        if out is not None and out.resolve() == part.resolve():
            raise SharpnetError(f"{part} is for the series' inputs, so no result may go there. Give another -o.")
    return series


def with_series(inputs: BatchInputs, series: SeriesFolder, references: bool = True) -> BatchInputs:
    """Take the coarse images from a series, and add its guides and, with ``references``, its fine images."""
    extras = dict(inputs.extras)
    if references and series.fine:
        extras["references"] = [*series.fine, *extras.get("references", ())]
    guides, static = [*series.guides, *inputs.guides], [*series.static, *inputs.static]
    return replace(inputs, coarse=series.coarse, guides=guides, static=static, extras=extras)


def _series_at(given: PathLike) -> SeriesFolder | None:
    """Return the series in a folder. A folder of several is refused, or all their images would count as coarse."""
    if not os.path.isdir(path := Path(os.path.expanduser(given))):
        return None
    if (series := SeriesFolder.at(path)) is not None:
        return series
    for description in (*path.glob(f"*/{DESCRIPTION}"), *path.glob(f"*/*/{DESCRIPTION}")):
        if SeriesFolder.at(description.parent):
            raise SharpnetError(f"{path} holds series of places. Give one at a time, such as {description.parent}.")
    return None
