"""Figures at a journal's page width: paired differences, and panels of maps. This module loads matplotlib."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from sharpnet.benchmark.paired import PairedDifference
from sharpnet.benchmark.paper.table import decimals, with_unit
from sharpnet.benchmark.thumbnails import PairView, Plane
from sharpnet.utils.atomic import atomic_path
from sharpnet.utils.fonts import as_typed_text

_WIDTH = 7.2  # Inches, across two columns.
_BETTER, _WORSE, _UNCLEAR = "#0072b2", "#d55e00", "#6b7480"
_GAP = "#c8ccd2"
_COLUMNS = 4
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "svg.hashsalt": "sharpnet",
}


@contextmanager
def paper_style(names: Iterable[str], more: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Set the style of figures that show the user's ``names``, with fonts for their script and ``more`` settings."""
    fonts = {"font.family": as_typed_text(" ".join(dict.fromkeys(names)))["fontfamily"]}
    with rc_context(_STYLE | fonts | dict(more or {})), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The user has just been told of that once.
        yield


def encode(figure: Figure, kind: str) -> bytes:
    """Return a figure as ``png``, ``svg`` or ``pdf``. It holds no date, so the same figure gives the same bytes."""
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=150, metadata={"CreationDate" if kind == "pdf" else "Date": None})
    return file.getvalue()


def save(figure: Figure, path: Path) -> None:
    """Write a figure whole or not at all, in the format of the path's suffix."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(encode(figure, path.suffix[1:]))


def wrapped(label: str, width: int) -> str:
    """Break a long label into lines."""
    return textwrap.fill(label, width, break_on_hyphens=False)


def paired_plot(found: Mapping[str, PairedDifference], baseline: str) -> Figure | None:
    """Plot each method's change in RMSE from the baseline, with its 95% interval. None if there is none to plot."""
    changes = {wrapped(name, 36): 100 * np.array(each.change) for name, each in found.items() if each.scenes}
    if not changes:
        return None
    row_height = 0.1 + 0.14 * max(name.count("\n") + 1 for name in changes)
    figure = Figure((_WIDTH, min(0.9 + row_height * len(changes), 40)), layout="constrained")
    axes = figure.subplots()
    for row, (mean, low, high) in enumerate(changes.values()):
        colour = _BETTER if high < 0 else _WORSE if low > 0 else _UNCLEAR
        axes.plot([low, high], [row, row], color=colour, linewidth=1.5)
        axes.plot(mean, row, "o", color=colour, markersize=5)
    axes.axvline(0, color="black", linewidth=0.7)
    axes.set_yticks(range(len(changes)), list(changes))
    axes.set_ylim(len(changes) - 0.5, -0.5)
    axes.set_xlabel(wrapped(f"Change in RMSE from {baseline} (%), with 95% intervals. Negative is better.", 75))
    axes.grid(False, axis="y")
    axes.grid(True, axis="x", color="#e3e6ea")
    return figure


def map_panels(view: PairView, results: Mapping[str, tuple[Plane, float]]) -> Figure:
    """Draw a pair's coarse image, its truth and each result on one colour scale, and under them the errors on another.

    Args:
        view: The pair, and the window of it to show.
        results: For each method's label, its result in that window and its RMSE over the whole scene.
    """
    pair, truth = view.scorer.pair, view.truth[view.window.slices]
    unit = "" if pair.truth.unit in (None, "1") else str(pair.truth.unit)
    values = {"Coarse input": view.parent[view.window.slices], "Truth": truth}
    panels = [*values.items(), *((label, image) for label, (image, _) in results.items())]
    places = decimals([rmse for _, rmse in results.values()], 3)
    errors = [
        (f"{label}\nRMSE {rmse:.{places}f} {unit}".strip(), image - truth) for label, (image, rmse) in results.items()
    ]
    low, high = np.nanpercentile(truth, [1, 99]).tolist()
    reach = float(np.nanpercentile(np.abs([image for _, image in errors]), 98)) or 1.0

    columns = len(panels) if len(panels) <= _COLUMNS + 1 else _COLUMNS
    height = (_WIDTH - 1) / columns * float(np.clip(truth.shape[0] / truth.shape[1], 0.6, 1.6))
    heights = [
        math.ceil(len(part) / columns)
        * (height + 0.15 * max(len(_title(name, columns).splitlines()) for name, _ in part))
        + 0.2
        for part in (panels, errors)
    ]
    figure = Figure((_WIDTH, sum(heights) + 0.3), layout="constrained")
    figure.suptitle(wrapped(f"{pair.source.name}, factor {pair.factor:.3g}", 90), fontsize=10)
    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    quantity = with_unit(pair.quantity.capitalize(), unit)
    first = _draw_maps(upper, panels, columns, "inferno", (low, high), quantity)
    _draw_maps(lower, errors, columns, "RdBu_r", (-reach, reach), with_unit("Result \N{MINUS SIGN} truth", unit))
    _add_scale_bar(first, truth.shape[1], pair.truth.grid.pixel_size)
    return figure


def _title(label: str, columns: int) -> str:
    return "\n".join(wrapped(line, 92 // columns) for line in label.splitlines())


def _draw_maps(
    part: SubFigure,
    panels: list[tuple[str, Plane]],
    columns: int,
    colours: str,
    limits: tuple[float, float],
    scale: str,
) -> Axes:
    """Fill a subfigure with titled maps and their shared colour bar. Return the first map's axes."""
    grid = part.subplots(math.ceil(len(panels) / columns), columns, squeeze=False)
    style = {"cmap": colormaps[colours].with_extremes(bad=_GAP), "vmin": limits[0], "vmax": limits[1]}
    for axes in grid.flat:
        axes.set_axis_off()
    for axes, (label, image) in zip(grid.flat, panels, strict=False):
        drawn = axes.imshow(image, interpolation="none", **style)
        axes.set_title(_title(label, columns), fontsize=8, pad=3)
    bar = part.colorbar(drawn, ax=grid, label=scale, extend="both", pad=0.02, fraction=0.03, aspect=14 * len(grid))
    bar.ax.tick_params(labelsize=8)
    return grid[0, 0]


def _add_scale_bar(axes: Axes, pixels: int, pixel_size: float) -> None:
    """Add a bar of a round length that is at most a third of the map's width."""
    most = pixels * pixel_size / 3
    decade = 10 ** math.floor(math.log10(most))
    metres = max(step * decade for step in (1, 2, 5) if step * decade <= most)
    label = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
    options = {"pad": 0.25, "sep": 2, "size_vertical": pixels / 100, "fontproperties": {"size": 7}}
    axes.add_artist(AnchoredSizeBar(axes.transData, metres / pixel_size, label, "lower left", **options))
