"""The report's charts. This module loads matplotlib, so it is imported only when a report is written."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import Bbox

from sharpnet.benchmark.case_cache import CachedCase
from sharpnet.benchmark.leaderboard import Leaderboard
from sharpnet.benchmark.paper.figures import encode, paper_style

_INK, _ACCENT, _MUTED = "#1c2430", "#0b6e99", "#9aa4b1"
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#b8860b", "#56b4e9")  # After Okabe and Ito.
_RATIO = "RMSE over bicubic's (lower is better)"
_ZONAL = {"rmse": "RMSE ↓", "ergas": "ERGAS ↓", "cc": "CC ↑", "uiqi": "UIQI ↑", "sm": "SM ↑"}
STYLE = {
    "font.size": 9.5,
    "axes.edgecolor": _MUTED,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#edf0f3",
}


def draw_all(leaderboards: Mapping[float, Leaderboard], records: Sequence[CachedCase]) -> dict[str, bytes]:
    """Return every chart as SVG, by name."""
    with paper_style((record.row["method"] for record in records), STYLE):
        return {name: encode(figure, "svg") for name, figure in charts(leaderboards, records).items()}


def charts(leaderboards: Mapping[float, Leaderboard], records: Sequence[CachedCase]) -> dict[str, Figure]:
    """Return the charts that there is data for, by name."""
    figures = {"factors": against_factor(leaderboards)}
    for factor, leaderboard in leaderboards.items():
        figures[f"speed-x{factor:g}"] = against_speed(leaderboard)
        figures[f"zones-x{factor:g}"] = zones(leaderboard, [r for r in records if r.row["factor"] == factor])
    return {name: figure for name, figure in figures.items() if figure is not None}


def against_speed(leaderboard: Leaderboard) -> Figure | None:
    """Plot each method's error against its time, and mark those that no other beats on both."""
    timed = [(leaderboard.summary(entry.method, "seconds"), entry) for entry in leaderboard.standings]
    timed = sorted(((seconds, entry) for seconds, entry in timed if seconds > 0), key=lambda item: item[0])
    if not timed:
        return None
    figure = Figure((10.5, 5.2), layout="constrained")
    axes, front = figure.subplots(), [(0.0, math.inf)]
    for seconds, entry in timed:
        leads = entry.rank is not None and entry.ratio < front[-1][1]
        front += [(seconds, entry.ratio)] * leads
        colour = _ACCENT if leads else _MUTED
        axes.plot(seconds, entry.ratio, "o", ms=7, color=colour, mfc=colour if entry.rank else "white", zorder=3)
    if front[1:]:
        axes.step(*zip(*front[1:], strict=True), where="post", color=_ACCENT, lw=1, alpha=0.5)
    axes.set(xscale="log", xlabel="Median seconds per scene", xlim=(timed[0][0] / 1.6, timed[-1][0] * 2))
    _log_ticks(axes.xaxis, (1, 2, 5))
    _ratio_axis(axes, [entry.ratio for _, entry in timed])
    _name_points(axes, {entry.title: (seconds, entry.ratio) for seconds, entry in timed})
    return figure


def against_factor(leaderboards: Mapping[float, Leaderboard]) -> Figure | None:
    """Plot error against factor, using only the scenes and methods that every factor has."""
    if len(leaderboards) < 2:
        return None
    scenes = set.intersection(*({scene for scene, _ in leaderboard.pairs} for leaderboard in leaderboards.values()))
    shared = [
        Leaderboard(row for row in leaderboard.rows if row["scene"] in scenes) for leaderboard in leaderboards.values()
    ]
    ranked = [{entry.method: entry.ratio for entry in leaderboard.standings if entry.rank} for leaderboard in shared]
    ratios = {name: [each[name] for each in ranked] for name in ranked[0] if all(name in each for each in ranked)}
    if not ratios:
        return None
    best = sorted((name for name in ratios if name != "bicubic"), key=lambda name: math.prod(ratios[name]))
    colours = {"bicubic": _INK} | dict(zip(best, _COLOURS, strict=False))
    figure = Figure((10.5, max(4.2, 0.2 * len(ratios) + 1)), layout="constrained")
    left, right = figure.subplots(1, 2)
    errors = {name: [leaderboard.summary(name, "rmse") for leaderboard in shared] for name in ratios}
    for axes, lines in ((left, errors), (right, ratios)):
        for name, values in lines.items():
            named = name in colours
            style = {"color": colours.get(name, _MUTED), "lw": 1.8 if named else 0.8, "zorder": 2 + named}
            axes.plot(list(leaderboards), values, "o-", ms=4 if named else 2.5, **style)
        axes.set_xticks(list(leaderboards), [f"{factor:g}" for factor in leaderboards])
        axes.set_xlabel(f"Factor ({len(scenes)} scenes)")
    left.set_ylabel(f"Mean RMSE {shared[0].unit and f'({shared[0].unit})'}")
    _ratio_axis(right, list(itertools.chain(*ratios.values())))
    title = shared[0].title
    ends = {title(name): (max(leaderboards), values[-1]) for name, values in ratios.items()}
    _name_lines(right, ends, {title(name): colour for name, colour in colours.items() if name in ratios})
    return figure


def zones(leaderboard: Leaderboard, records: Sequence[CachedCase]) -> Figure | None:
    """Draw box plots of each metric over the zones of all scenes, after Pereira 2018."""
    if not any(len(record.zones.get("rmse", ())) for record in records):
        return None
    entries = leaderboard.standings
    figure = Figure((10.5, 0.27 * len(entries) + 0.9), layout="constrained")
    panels = figure.subplots(1, len(_ZONAL), sharey=True)
    for axes, (metric, title) in zip(panels, _ZONAL.items(), strict=True):
        for place, entry in enumerate(entries):
            parts = [r.zones[metric] for r in records if r.row["method"] == entry.method and metric in r.zones]
            if not sum(map(len, parts)):
                continue
            low, lower, middle, upper, high = np.percentile(np.concatenate(parts), [5, 25, 50, 75, 95])
            axes.plot([low, high], [place] * 2, color=_MUTED, lw=1, zorder=2)
            face = "#b9d9e8" if entry.rank else "white"
            axes.barh(place, upper - lower, 0.62, lower, color=face, edgecolor=_ACCENT, lw=0.6, zorder=3)
            axes.plot([middle] * 2, [place - 0.28, place + 0.28], color=_INK, lw=1.4, zorder=4)
        axes.set_title(title, fontsize=10)
        axes.grid(False, axis="y")
        axes.tick_params(axis="y", length=0)
        axes.use_sticky_edges = False
        least, most = axes.dataLim.intervalx
        if metric in ("rmse", "ergas") and 0 < 20 * least < most:
            axes.set_xscale("log")
            _log_ticks(axes.xaxis, (1, 3) if most < 300 * least else (1,))
    panels[0].set_yticks(range(len(entries)), [entry.title for entry in entries])
    panels[0].set_ylim(len(entries) - 0.4, -0.6)
    return figure


def _log_ticks(axis: Axis, steps: Sequence[float]) -> None:
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _ratio_axis(axes: Axes, ratios: Sequence[float]) -> None:
    axes.axhline(1, color=_INK, lw=0.7, ls=":")
    axes.set_ylabel(_RATIO)
    if max(ratios) > 2:  # One method far off would squeeze the others.
        axes.set_yscale("log")
        _log_ticks(axes.yaxis, (1, 1.5, 2, 3, 5, 7) if max(ratios) < 20 else (1, 3))


def _name_points(axes: Axes, points: Mapping[str, tuple[float, float]]) -> None:
    """Put each name at the nearest spot where it covers nothing, with a line to its point if that is far."""
    figure = axes.figure
    assert isinstance(figure, Figure)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    scale, frame = figure.dpi / 72, axes.get_window_extent()
    spots = dict(zip(points, axes.transData.transform(list(points.values())), strict=True))
    taken = [Bbox([spot - 4 * scale, spot + 4 * scale]) for spot in spots.values()]
    turns = np.radians([0, 180, 90, 270, 35, 325, 145, 215])
    for name, point in points.items():
        label = axes.annotate(name, point, (0, 0), textcoords="offset points", ha="center", va="center", fontsize=9)
        half = np.array(label.get_window_extent().size) / 2 + scale
        for gap, turn in itertools.product((5, 14, 24, 36, 50, 66), turns):
            way = np.array([np.cos(turn), np.sin(turn)])
            edge = way * gap * scale
            offset = edge + np.sign(way.round(3)) * half
            box = Bbox([spots[name] + offset - half, spots[name] + offset + half])
            if not box.count_overlaps(taken) and frame.contains(*box.min) and frame.contains(*box.max):
                break
        label.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 0.5})
        label.set_position(tuple(offset / scale))
        taken.append(box)
        if gap > 5:
            line = {"arrowstyle": "-", "color": _MUTED, "lw": 0.6, "shrinkA": 0}
            axes.annotate("", point, tuple(edge / scale), textcoords="offset points", arrowprops=line)


def _name_lines(axes: Axes, ends: Mapping[str, tuple[float, float]], colours: Mapping[str, str]) -> None:
    """Write the lines' names evenly down the right side, in the order of their ends."""
    order = sorted(ends, key=lambda name: ends[name][1])
    for name, height in zip(order, (np.arange(len(order)) + 0.5) / len(order), strict=True):
        line = {"arrowstyle": "-", "color": "#d3d9e0", "lw": 0.6, "relpos": (0, 0.5)}
        colour = colours.get(name, "#5b6675")
        axes.annotate(
            name, ends[name], (1.12, height), textcoords=axes.transAxes, va="center", color=colour, arrowprops=line
        )
