"""The sweep's figures: one metric over the swept keys, and box plots of the zonal scores."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sharpnet.benchmark.paper.figures import paper_style, save, wrapped
from sharpnet.benchmark.paper.folder import FOLDER, FORMATS
from sharpnet.config import schema
from sharpnet.errors import SharpnetError, unknown
from sharpnet.metrics.scores import ZONAL
from sharpnet.sweep.results import METRICS, ScoreGroup, is_number, title

_KINDS = ("auto", "line", "heatmap", "dots")
_HIGHER_IS_BETTER = ("cc", "r2", "psnr", "ssim", "uiqi", "sm", "spectral", "filled")
_MOST_LINES = 6
_MOST_ANNOTATED = 400
_LARGEST = 40  # Inches.
_LABEL_WIDTH, _LONGEST_UPRIGHT = 36, 9  # In characters.


def check(settings: schema.Settings, keys: Sequence[str]) -> None:
    """Refuse plot settings that could not be drawn, before any work. ``keys`` are those that were given values."""
    plot = settings.plot
    asked = [("plot.kind", [plot.kind], _KINDS), ("plot.zonal", plot.zonal, ZONAL)]
    asked.append(("plot.format", [plot.format] if plot.format else [], FORMATS))
    for what, names, known in [*asked, ("metric", [plot.metric, *settings.columns], METRICS)]:
        for name in names:
            if name not in known:
                raise unknown(what, name, known)
    if plot.x is not None and plot.x not in keys:
        raise SharpnetError(f"plot.x is {plot.x}, which this sweep does not set. Give one of: {', '.join(keys)}.")


def paper_format(plot: schema.Plot) -> str | None:
    """Return the format of the figures for a paper, or None if none are asked for."""
    return plot.format or (FORMATS[0] if plot.maps else None)


def draw(groups: Sequence[ScoreGroup], settings: schema.Settings, folder: Path) -> list[Path]:
    """Write plot.png and any zones.png, and return their paths. A paper's copies have no title, as it has captions."""
    plot, paths = settings.plot, []
    with paper_style([settings.about, *(group.name for group in groups)], {"font.size": 10}):
        figures = {"plot": _overview(groups, plot), "zones": _boxes(groups, plot.zonal) if plot.zonal else None}
        for name, figure in figures.items():
            if figure is None:
                (folder / f"{name}.png").unlink(missing_ok=True)
                continue
            if kind := paper_format(plot):
                save(figure, folder / FOLDER / f"{name}.{kind}")
            figure.suptitle(settings.about, wrap=True)
            save(figure, path := folder / f"{name}.png")
            paths.append(path)
    return paths


def _overview(groups: Sequence[ScoreGroup], plot: schema.Plot) -> Figure:
    keys = list(groups[0].labels)
    numeric = [key for key in keys if all(is_number(group.labels[key]) for group in groups)]
    x = plot.x if plot.x in keys else (numeric or keys or [""])[-1]
    series: dict[str, dict[str, ScoreGroup]] = {}
    for group in groups:
        series.setdefault(wrapped(group.title(without=x), _LABEL_WIDTH), {})[group.labels.get(x, "")] = group
    kind = plot.kind if keys else "dots"
    if kind == "auto":
        kind = "line" if numeric == [x] and len(series) <= _MOST_LINES else "heatmap" if len(keys) > 1 else "dots"
    if kind == "line":
        axes = _figure(7.5, 4.5).subplots()
        _lines(axes, series, plot.metric, x in numeric)
    elif kind == "heatmap":
        axes = _figure(4.5 + 0.9 * len(groups) / len(series), 1.8 + 0.45 * len(series)).subplots()
        _heat_map(axes, series, plot.metric)
    else:
        axes = _figure(7.5, 1.6 + 0.35 * len(groups)).subplots()
        _dots(axes, groups, plot.metric)
    axes.set_xlabel(title(plot.metric) if kind == "dots" else x)
    assert isinstance(axes.figure, Figure)
    return axes.figure


def _lines(axes: Axes, series: dict[str, dict[str, ScoreGroup]], metric: str, numeric: bool) -> None:
    for index, (name, groups) in enumerate(series.items()):
        labels = sorted(groups, key=float) if numeric else list(groups)
        places = [float(label) for label in labels] if numeric else list(range(len(labels)))
        means, spreads = np.array([(groups[label].mean(metric), groups[label].spread(metric)) for label in labels]).T
        (line,) = axes.plot(
            places, means, marker="os^Dv"[index % 5], linestyle=("-", "--")[index // 10 % 2], label=name
        )
        axes.fill_between(places, means - spreads, means + spreads, color=line.get_color(), alpha=0.2, linewidth=0)
        if len(labels) <= 12 or not numeric:
            _set_x_labels(axes, places, labels)
    axes.set_ylabel(title(metric))
    axes.grid(alpha=0.25)
    if len(series) > 1:
        axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))


def _heat_map(axes: Axes, series: dict[str, dict[str, ScoreGroup]], metric: str) -> None:
    values = np.array([[group.mean(metric) for group in groups.values()] for groups in series.values()])
    # Bright is good, and for a bias white is none.
    colours = "viridis" if metric.removeprefix("zonal_") in _HIGHER_IS_BETTER else "viridis_r"
    image = axes.imshow(values, cmap="RdBu_r" if metric.endswith("bias") else colours, aspect="auto")
    if metric.endswith("bias"):
        reach = np.abs(np.nan_to_num(values)).max()
        image.set_clim(-reach, reach)
    # One value far worse than bicubic would leave the rest a single colour.
    clipped = metric == "ratio" and (values < 1).any() and (values > 1).any()
    if clipped:
        image.set_clim(vmax=1)
    _set_x_labels(axes, range(values.shape[1]), list(next(iter(series.values()))))
    axes.set_yticks(range(len(values)), list(series))
    axes.figure.colorbar(image, label=title(metric), extend="max" if clipped else "neither")
    for (row, col), value in np.ndenumerate(values) if values.size <= _MOST_ANNOTATED else ():
        dark = math.isfinite(value) and np.dot(image.to_rgba(np.array([value]))[0], (0.3, 0.6, 0.1, 0)) < 0.5
        text = f"{value:.3f}" if math.isfinite(value) else "no score"
        axes.text(col, row, text, ha="center", va="center", color="white" if dark else "black")


def _dots(axes: Axes, groups: Sequence[ScoreGroup], metric: str) -> None:
    """Draw each mean as a dot, on a bar for its 95% interval."""
    rows = range(len(groups))
    low, high = np.array([group.interval(metric) for group in groups]).T
    axes.hlines(rows, low, high, alpha=0.4, linewidth=3)
    axes.plot([group.mean(metric) for group in groups], rows, "o")
    axes.set_yticks(rows, _row_names(groups))
    axes.set_ylim(len(groups) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.25)


def _boxes(groups: Sequence[ScoreGroup], names: Sequence[str]) -> Figure:
    figure = _figure(2.5 + 2.6 * len(names), 1.6 + 0.35 * len(groups))
    for axes, name in zip(figure.subplots(1, len(names), sharey=True, squeeze=False)[0], names, strict=True):
        marks = {"flierprops": {"marker": ".", "markersize": 2}, "meanprops": {"marker": "x"}, "showmeans": True}
        axes.boxplot([group.zones[name] for group in groups], orientation="horizontal", manage_ticks=False, **marks)
        axes.set_yticks(range(1, len(groups) + 1), _row_names(groups))
        axes.set_ylim(len(groups) + 0.5, 0.5)
        axes.set_xlabel(title(f"zonal_{name}"))
        axes.grid(axis="x", alpha=0.25)
    return figure


def _figure(width: float, height: float) -> Figure:
    return Figure((min(width, _LARGEST), min(height, _LARGEST)), layout="constrained")


def _row_names(groups: Sequence[ScoreGroup]) -> list[str]:
    return [wrapped(group.title(), _LABEL_WIDTH) for group in groups]


def _set_x_labels(axes: Axes, places: Sequence[float], labels: Sequence[str]) -> None:
    """Label the horizontal axis, at a slant if the labels would run into each other."""
    slanted = max(map(len, labels)) > _LONGEST_UPRIGHT
    options: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(places, [wrapped(label, _LABEL_WIDTH) for label in labels], **options)
