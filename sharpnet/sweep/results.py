"""From stored cases to the sweep's table and CSV files."""

import csv
import math
import statistics
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sharpnet.benchmark.leaderboard import interval
from sharpnet.benchmark.leaderboard_text import aligned, counted, number
from sharpnet.benchmark.results_csv import COLUMNS, TEXTS
from sharpnet.metrics.scores import ZONAL
from sharpnet.sweep import schema
from sharpnet.sweep.plan import Point
from sharpnet.sweep.trial import Record
from sharpnet.utils.atomic import atomic_path

SEED = "seed"
METRICS = (
    *(name for name in COLUMNS if name not in (*TEXTS, "factor", "format")),
    *(f"zonal_{name}" for name in ZONAL),
)
TITLES = {"ratio": "RMSE / bicubic", "seconds": "Seconds", "r2": "R2"}

_PERFECT = 1e-6
_MOST_OMISSIONS = 10

Row = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    """One combination of the swept values other than the seed, over all its scenes and seeds."""

    labels: dict[str, str]
    rows: list[Row]
    zones: dict[str, list[float]]

    def mean(self, metric: str, seed: int | None = None) -> float:
        """Over the scored cases: geometric for the ratio to bicubic, and otherwise arithmetic."""
        values = _scale([row[metric] for row in self._scored(metric) if seed in (None, row[SEED])], metric)
        return _unscale(float(values.mean()), metric) if len(values) else math.nan

    def spread(self, metric: str) -> float:
        """The standard deviation of the mean between seeds."""
        means = [self.mean(metric, seed) for seed in sorted({row[SEED] for row in self._scored(metric)})]
        return statistics.stdev(means) if len(means) > 1 else math.nan

    def interval(self, metric: str) -> tuple[float, float]:
        """The 95% interval of the mean, from resampling places."""
        rows = self._scored(metric)
        if not rows:
            return math.nan, math.nan
        low, high = interval(_scale([row[metric] for row in rows], metric), np.array([row["place"] for row in rows]))
        return _unscale(low, metric), _unscale(high, metric)

    def worst(self) -> float:
        return max((row["ratio"] for row in self._scored("ratio")), default=math.nan)

    def scenes(self) -> tuple[int, int]:
        """How many were scored under every seed, and how many there are."""
        every = {row["scene"] for row in self.rows}
        return len(every - {row["scene"] for row in self.rows if row["status"] != "ok"}), len(every)

    def _scored(self, metric: str) -> list[Row]:
        return [row for row in self.rows if row["status"] == "ok" and math.isfinite(row.get(metric, math.nan))]


def _scale(values: Sequence[float], metric: str) -> np.ndarray:
    return np.log(np.maximum(values, _PERFECT)) if metric == "ratio" else np.array(values, float)


def _unscale(value: float, metric: str) -> float:
    return math.exp(value) if metric == "ratio" else value


def gather(found: Iterable[tuple[Point, Sequence[Record]]]) -> list[Cell]:
    cells: dict[tuple[str, ...], Cell] = {}
    for point, records in found:
        labels = {key: value for key, value in point.labels.items() if key != SEED}
        cell = cells.setdefault(tuple(labels.values()), Cell(labels, [], {name: [] for name in ZONAL}))
        for record in records:
            means = {f"zonal_{name}": statistics.fmean(values) for name, values in record["zones"].items() if values}
            cell.rows.append(labels | {SEED: point.run.seed} | record["row"] | means | {"run": point.run.key})
            for name, values in record["zones"].items():
                cell.zones[name] += values
    return list(cells.values())


def title(metric: str) -> str:
    if metric.startswith("zonal_"):
        return f"Zonal {title(metric.removeprefix('zonal_'))}"
    short = len(metric) <= 5 and metric != "bias"
    return TITLES.get(metric, metric.upper() if short else metric.replace("_", " ").capitalize())


def table(cells: Sequence[Cell], extra: Sequence[str]) -> str:
    keys, seeded = list(cells[0].labels), len({row[SEED] for row in cells[0].rows}) > 1
    metrics = [name for name in dict.fromkeys(["rmse", *extra, "seconds"]) if name != "ratio"]
    names = [keys or ["method"], *(list(cell.labels.values()) or [cell.rows[0]["method"]] for cell in cells)]
    widths = [max(map(len, column)) for column in zip(*names, strict=True)]
    lines = [[title("ratio"), *["Seed SD"] * seeded, "95% interval", "Worst", *map(title, metrics), "Scenes"]]
    for cell in cells:
        (low, high), (scored, scenes) = cell.interval("ratio"), cell.scenes()
        ratio = [number(cell.mean("ratio")), *[number(cell.spread("ratio"), ".4f")] * seeded]
        span = number(low) if math.isnan(low) else f"{low:.2f} to {high:.2f}"
        means = [_digits(cell.mean(name)) for name in metrics]
        lines.append([*ratio, span, number(cell.worst()), *means, f"{scored} of {scenes}"])
    leads = ("  ".join(map(str.ljust, line, widths)) for line in names)
    return aligned([[lead, *line] for lead, line in zip(leads, lines, strict=True)])


def _digits(value: float) -> str:
    return number(value, ".4f" if abs(value) < 0.1 else ".3f")


def omissions(cells: Sequence[Cell]) -> list[str]:
    """A line for each reason why cases have no score, the commonest first."""
    left = [row for cell in cells for row in cell.rows if row["status"] != "ok"]
    reasons = Counter((row["status"], row["reason"]) for row in left).most_common()
    lines = [f"{counted(count, 'case')} {status}: {reason}" for (status, reason), count in reasons[:_MOST_OMISSIONS]]
    if len(reasons) > _MOST_OMISSIONS:
        lines.append("results.csv gives the other reasons.")
    if (
        len({frozenset(row["scene"] for row in cell.rows if row["status"] == "ok") for cell in cells} - {frozenset()})
        > 1
    ):
        lines.append("Rows that were scored on different scenes are not comparable. Choose scenes with data.scenes.")
    return lines


def summary(cell: Cell) -> Row:
    (low, high), (scored, scenes) = cell.interval("ratio"), cell.scenes()
    means = {name: cell.mean(name) for name in METRICS}
    spreads = {f"{name}_seed_sd": cell.spread(name) for name in ("ratio", "rmse")}
    ratio = {"ratio_low": low, "ratio_high": high, "ratio_worst": cell.worst()}
    return cell.labels | {"scenes": scenes, "scored": scored} | means | ratio | spreads


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    def entry(value: Any) -> Any:
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@")) and not is_number(value):
            return f"'{value}"  # A spreadsheet would run it.
        return "" if isinstance(value, float) and math.isnan(value) else value

    columns = [*dict.fromkeys(name for row in rows for name in row), "format"]
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(
            {name: entry(value) for name, value in row.items()} | {"format": schema.FORMAT} for row in rows
        )


def is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
