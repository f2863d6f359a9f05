"""A series folder given as the coarse images, which brings its own guides and references."""

import os
from dataclasses import replace
from pathlib import Path

from sharpnet.batch.plan import BatchInputs
from sharpnet.errors import SharpnetError
from sharpnet.io.discovery.series_folder import DESCRIPTION, SeriesFolder
from sharpnet.utils.paths import PathLike


def with_series_folder(inputs: BatchInputs, references: bool = True) -> BatchInputs:
    """Replace a series folder among the coarse inputs by its images. Any other inputs are returned as they are.

    Its guides and, with ``references``, its fine images are added to those that were given.
    """
    series = next(filter(None, map(_series_at, inputs.coarse)), None)
    if series is None:
        return inputs
    if len(inputs.coarse) > 1:
        raise SharpnetError(f"{series.path} is the series of one place. Give it alone after --coarse.")
    if not series.coarse:
        raise SharpnetError(
            f"{series.path} has no images in a folder named coarse. Add them, or score methods on its fine images "
            "alone with sharpnet benchmark."
        )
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
