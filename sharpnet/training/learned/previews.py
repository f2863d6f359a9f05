"""Pictures of how training is going."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from sharpnet.utils.atomic import atomic_path

_TITLES = ("Bicubic", "Result", "Truth", "Standard error")


def save_samples(rows: Sequence[Sequence[Tensor]], path: Path) -> None:
    """Save a PNG with a row for each example: its bicubic image, result, truth and any error, with NaN in gaps."""
    titles = _TITLES[: len(rows[0])]
    figure = Figure(figsize=(9, 2.4 * len(rows)), layout="constrained")
    for axes, images in zip(figure.subplots(len(rows), len(titles), squeeze=False), rows, strict=True):
        for axis, image, title in zip(axes, images, titles, strict=True):
            is_error = title == _TITLES[-1]
            # Each on its own mean, because another sensor's truth may be offset.
            shown = image.numpy() - (0 if is_error else float(image.nanmean()))
            reach = np.nanpercentile(np.abs(shown if is_error else images[2].numpy() - float(images[2].nanmean())), 99)
            axis.imshow(shown, cmap="viridis" if is_error else "inferno", vmin=0 if is_error else -reach, vmax=reach)
            axis.set_title(title, fontsize=9)
            axis.set_axis_off()
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=80)
