"""Turn a sweep's saved cases into its table and its CSV files."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sharpnet.benchmark.case_cache import CachedCase
from sharpnet.benchmark.leaderboard import groups_of, interval
from sharpnet.benchmark.leaderboard_text import aligned, counted, number
from sharpnet.benchmark.paired import PairedDifference
from sharpnet.benchmark.results_csv import COLUMNS, TEXTS, Row, method_title
from sharpnet.config import schema
from sharpnet.io.tables.write import write_csv
from sharpnet.metrics.scores import ZONAL
from sharpnet.utils.lists import some_of

if TYPE_CHECKING:
    from sharpnet.sweep.plan import SweepPoint

SEED = "seed"
METRICS = (
    *(name for name in COLUMNS if name not in (*TEXTS, "factor", "format")),
    *(f"zonal_{name}" for name in ZONAL),
)
TITLES = {"ratio": "RMSE / bicubic", "seconds": "Seconds", "r2": "R2"}

_PERFECT = 1e-6


@dataclass(frozen=True)
class ScoreGroup:
    """The scores of one combination of the swept values, over all its scenes and seeds."""

    labels: dict[str, str]
    rows: list[Row]
    zones: dict[str, list[float]]

    @property
    def name(self) -> str:
        """Its swept values in words, or its method if nothing is swept."""
        return describe(self.labels) or self.rows[0]["method"]

    @property
    def preset(self) -> str:
        """The method's preset, or an empty string if it has none."""
        return self.rows[0].get("preset", "")

    def title(self, without: str = "") -> str:
        """Return its name for figures, with its preset. ``without`` is a key to leave out, as an axis shows it."""
        name = describe({key: value for key, value in self.labels.items() if key != without}) if without else self.name
        hidden = "method.preset" in self.labels or without in ("method", "variant")
        return name if hidden else method_title({"method": name, "preset": self.preset}).strip()

    def mean(self, metric: str, seed: int | None = None) -> float:
        """Return a metric's mean over the scored cases: geometric for ``ratio``, and otherwise arithmetic."""
        values = _scale([row[metric] for row in self._scored(metric) if seed in (None, row[SEED])], metric)
        return _unscale(float(values.mean()), metric) if len(values) else math.nan

    def spread(self, metric: str) -> float:
        """Return the standard deviation of the mean between seeds."""
        means = [self.mean(metric, seed) for seed in sorted({row[SEED] for row in self._scored(metric)})]
        return statistics.stdev(means) if len(means) > 1 else math.nan

    def interval(self, metric: str) -> tuple[float, float]:
        """Return the 95% interval of the mean, from resampling places or weeks."""
        rows = self._scored(metric)
        if not rows:
            return math.nan, math.nan
        low, high = interval(_scale([row[metric] for row in rows], metric), groups_of(rows))
        return _unscale(low, metric), _unscale(high, metric)

    def worst(self) -> float:
        """Return the highest ratio of any scored case."""
        return max((row["ratio"] for row in self._scored("ratio")), default=math.nan)

    def scenes(self) -> tuple[int, int]:
        """Return how many scenes were scored under every seed, and how many there are."""
        every = {row["scene"] for row in self.rows}
        return len(every - {row["scene"] for row in self.rows if row["status"] != "ok"}), len(every)

    def _scored(self, metric: str) -> list[Row]:
        return [row for row in self.rows if row["status"] == "ok" and math.isfinite(row.get(metric, math.nan))]


def describe(labels: Mapping[str, str]) -> str:
    """Put swept values into words.

    >>> describe({"method": "atprk", "method.neighbours": "3", "data.factor": "4"})
    'atprk, neighbours=3, factor=4'
    """
    short = [key.rpartition(".")[2] for key in labels]
    names = short if len(set(short)) == len(short) else labels
    return ", ".join(
        value if key in ("method", "variant") else f"{name}={value}"
        for name, (key, value) in zip(names, labels.items(), strict=True)
    )


def _scale(values: Sequence[float], metric: str) -> np.ndarray:
    return np.log(np.maximum(values, _PERFECT)) if metric == "ratio" else np.array(values, float)


def _unscale(value: float, metric: str) -> float:
    return math.exp(value) if metric == "ratio" else value


def gather(found: Iterable[tuple["SweepPoint", Sequence[CachedCase]]]) -> list[ScoreGroup]:
    """Group the cases by their swept values other than the seed."""
    groups: dict[tuple[str, ...], ScoreGroup] = {}
    for point, cases in found:
        labels = {key: value for key, value in point.labels.items() if key != SEED}
        group = groups.setdefault(tuple(labels.values()), ScoreGroup(labels, [], {name: [] for name in ZONAL}))
        for case in cases:
            means = {f"zonal_{name}": statistics.fmean(values) for name, values in case.zones.items() if values.size}
            group.rows.append(labels | {SEED: point.run.seed} | case.row | means | {"run": point.run.key})
            for name, values in case.zones.items():
                group.zones[name] += values.tolist()
    return list(groups.values())


def title(metric: str) -> str:
    """Return a metric's name as a heading."""
    if metric.startswith("zonal_"):
        return f"Zonal {title(metric.removeprefix('zonal_'))}"
    short = len(metric) <= 5 and metric != "bias"
    return TITLES.get(metric, metric.upper() if short else metric.replace("_", " ").capitalize())


def table(groups: Sequence[ScoreGroup], extra: Sequence[str]) -> str:
    """Format a line for each group, with the ``extra`` metrics as more columns."""
    keys, seeded = list(groups[0].labels), len({row[SEED] for row in groups[0].rows}) > 1
    metrics = [name for name in dict.fromkeys(["rmse", *extra, "seconds"]) if name != "ratio"]
    names = [keys or ["method"], *(list(group.labels.values()) or [group.rows[0]["method"]] for group in groups)]
    if "method.preset" not in keys and any(group.preset for group in groups):
        names = [[*line, preset] for line, preset in zip(names, ["preset", *(g.preset for g in groups)], strict=True)]
    widths = [max(map(len, column)) for column in zip(*names, strict=True)]
    lines = [[title("ratio"), *["Seed SD"] * seeded, "95% interval", "Worst", *map(title, metrics), "Scenes"]]
    for group in groups:
        (low, high), (scored, scenes) = group.interval("ratio"), group.scenes()
        ratio = [number(group.mean("ratio")), *[number(group.spread("ratio"), ".4f")] * seeded]
        span = number(low) if math.isnan(low) else f"{low:.2f} to {high:.2f}"
        means = [_digits(group.mean(name)) for name in metrics]
        lines.append([*ratio, span, number(group.worst()), *means, f"{scored} of {scenes}"])
    leads = ("  ".join(map(str.ljust, line, widths)) for line in names)
    return aligned([[lead, *line] for lead, line in zip(leads, lines, strict=True)])


def _digits(value: float) -> str:
    return number(value, ".4f" if abs(value) < 0.1 else ".3f")


def omissions(groups: Sequence[ScoreGroup]) -> list[str]:
    """Return a line for each reason why cases have no score, the commonest first."""
    cases = defaultdict(list)
    for group in groups:
        for row in group.rows:
            if row["status"] != "ok":
                cases[row["status"], row["reason"]].append((group.name, row["scene"]))
    every_scene, lines = {row["scene"] for group in groups for row in group.rows}, []
    for (status, reason), found in sorted(cases.items(), key=lambda item: -len(item[1])):
        names, scenes = (list(dict.fromkeys(column)) for column in zip(*found, strict=True))
        who = (
            f" of {some_of([f'({name})' if ',' in name else name for name in names], 4)}"
            if len(names) < len(groups)
            else ""
        )
        where = f" on {some_of(scenes, 4)}" if len(scenes) < len(every_scene) else ""
        lines.append(f"{counted(len(found), 'case')}{who}{where} {status}: {reason}")
    scored = {frozenset(row["scene"] for row in group.rows if row["status"] == "ok") for group in groups}
    if len(scored - {frozenset()}) > 1:
        lines.append("Rows that were scored on different scenes are not comparable. Choose scenes with data.scenes.")
    return lines


def summary(group: ScoreGroup, paired: PairedDifference | None = None) -> Row:
    """Return a group's row of summary.csv, with its difference from the baseline if it has one."""
    (low, high), (scored, scenes) = group.interval("ratio"), group.scenes()
    means = {name: group.mean(name) for name in METRICS}
    spreads = {f"{name}_seed_sd": group.spread(name) for name in ("ratio", "rmse")}
    ratio = {"ratio_low": low, "ratio_high": high, "ratio_worst": group.worst()}
    return (
        group.labels
        | {"preset": group.preset, "scenes": scenes, "scored": scored}
        | means
        | ratio
        | spreads
        | (paired.columns() if paired else {})
    )


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows as CSV, with a column for each key that any of them has."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    write_csv(
        path, [*columns, "format"], ([*(_csv_value(row.get(name)) for name in columns), schema.FORMAT] for row in rows)
    )


def _csv_value(value: Any) -> Any:
    """Turn a swept value such as ``-1`` back into a number. As text, it would be escaped like a formula."""
    return Decimal(value) if isinstance(value, str) and value.startswith("-") and is_number(value) else value


def is_number(text: str) -> bool:
    """Return whether a text spells a finite number."""
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
