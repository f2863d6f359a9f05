"""The picture of a series: each field's mean and anomaly over time, with error bands."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sharpnet.io.raster.source import Array
from sharpnet.utils.atomic import atomic_path
from sharpnet.utils.fonts import as_typed_text
from sharpnet.utils.paths import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 8  # With more fields than this, only the extremes get a colour and a name.
_HIGH_COLOURS, _LOW_COLOURS = ("#b2182b", "#e66101", "#c51b7d"), ("#35978f", "#4393c3", "#253494")
_MOST_MARKED = 40  # With more dates than this, markers would hide the lines.
_LONGEST_NAME = 30
_Z95 = 1.96


class Curves(NamedTuple):
    """What is drawn. ``columns`` are those of `zonal`'s table, each as (field, image)."""

    names: Sequence[str]
    times: Array
    """Each image's time as ``datetime64``, in rising order."""
    columns: Mapping[str, Array]
    observed: Array | None
    """The share of the fields' ground that each image observed, if the images say."""
    unit: str | None


def save(path: PathLike, curves: Curves) -> None:
    """Write the figure of `draw` in the format that the ending of ``path`` names."""
    with atomic_path(path) as temporary:
        draw(curves).savefig(temporary, dpi=130)


def draw(curves: Curves) -> "Figure":
    """Draw the means, below them the anomalies, and below those the share that was observed."""
    from matplotlib import dates
    from matplotlib.figure import Figure

    titles = ["mean", "anomaly"] if len(curves.names) > 1 else ["mean"]
    heights = [3.0] * len(titles) + [0.7] * (curves.observed is not None)
    figure = Figure((11, sum(heights) + 0.6), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    days, colours = dates.date2num(curves.times), _colours(curves.columns["anomaly"])
    errors = curves.columns.get("standard_error")
    for panel, title in zip(panels, titles, strict=False):
        # An anomaly loses the error that all fields share, so the mean's band would overstate its own.
        _draw_fields(panel, days, curves.columns[title], errors if title == "mean" else None, colours)
        label = "Mean" if title == "mean" else "Anomaly against all fields"
        panel.set_ylabel(f"{label}, {curves.unit}" if curves.unit else label, parse_math=False)
        panel.grid(color="0.92")
        panel.set_axisbelow(True)
    if errors is not None:
        panels[0].set_title("Bands are 95% intervals of each field's mean", loc="left", fontsize=9)
    if curves.observed is not None:
        panels[-1].bar(days, 100 * curves.observed, 1, color="0.35", linewidth=0)
        panels[-1].set(ylim=(0, 100), ylabel="Observed, %")
    margin = max(0.02 * np.ptp(days), 1)
    panels[-1].set_xlim(days[0] - margin, days[-1] + margin)
    ticks = dates.AutoDateLocator(minticks=2)
    panels[-1].xaxis.set(major_locator=ticks, major_formatter=dates.ConciseDateFormatter(ticks))
    _add_legend(figure, curves.names, colours)
    return figure


def _colours(anomaly: Array) -> dict[int, str]:
    """Choose the fields to name, and give each a colour: all of a few, or else the highest and the lowest."""
    shown = np.flatnonzero(np.isfinite(anomaly).any(1))
    if len(shown) <= _MOST_NAMED:
        return {int(field): f"C{number}" for number, field in enumerate(shown)}
    ranked = shown[np.argsort(-np.nanmean(anomaly[shown], 1))].tolist()
    extremes = ranked[: len(_HIGH_COLOURS)] + ranked[-len(_LOW_COLOURS) :]
    return dict(zip(extremes, _HIGH_COLOURS + _LOW_COLOURS, strict=True))


def _draw_fields(panel: "Axes", days: Array, values: Array, errors: Array | None, colours: Mapping[int, str]) -> None:
    """Draw the fields in ``colours`` with their bands, over the other fields in grey."""
    marked = len(days) <= _MOST_MARKED
    others = np.delete(values, list(colours), 0)
    if len(others):  # As one line with a break after each field, which draws far faster than hundreds.
        x, y = np.tile(np.append(days, np.nan), len(others)), np.pad(others, ((0, 0), (0, 1)), constant_values=np.nan)
        panel.plot(x, y.ravel(), color="0.8", linewidth=0.4, marker="." if marked else "", zorder=0.9, rasterized=True)
    for field, colour in colours.items():
        own, valid = values[field], np.pad(np.isfinite(values[field]), 1)
        dots = valid[1:-1] & (marked | ~(valid[:-2] | valid[2:]))  # A date between two gaps has no line to show it.
        panel.plot(days, own, color=colour, linewidth=1, marker=".", markevery=dots.tolist())
        if errors is not None:
            low, high = own - _Z95 * errors[field], own + _Z95 * errors[field]
            panel.fill_between(days, low, high, color=colour, alpha=0.2, linewidth=0)
            panel.vlines(days[dots], low[dots], high[dots], color=colour, alpha=0.5, linewidth=1)


def _add_legend(figure: "Figure", names: Sequence[str], colours: Mapping[int, str]) -> None:
    from matplotlib.lines import Line2D

    entries = [(_shortened(names[field]), colour) for field, colour in colours.items()]
    extremes = len(names) > _MOST_NAMED and len(colours) < len(names)
    if extremes:
        entries.append((f"{len(names) - len(colours):,} others", "0.8"))
    lines = [Line2D([], [], color=colour) for _, colour in entries]
    title = "Highest and lowest" if extremes else None
    legend = figure.legend(lines, ["name"] * len(lines), loc="outside right upper", frameon=False, title=title)
    for text, (name, _) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=name, **as_typed_text(name))  # Set afterwards, or a name that starts with _ would be dropped.


def _shortened(name: str) -> str:
    """Put a name on one line, and cut a long one in the middle, since names often differ only at their ends."""
    name, half = " ".join(name.split()), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"
