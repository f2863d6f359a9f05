"""Write a benchmark's tables and figures for a paper."""

from collections.abc import Sequence
from pathlib import Path

from sharpnet.benchmark.candidates import Method
from sharpnet.benchmark.case_cache import CachedCase
from sharpnet.benchmark.leaderboard import Leaderboard, by_factor
from sharpnet.benchmark.leaderboard_text import extent
from sharpnet.benchmark.paired import PairedDifference, paired_difference
from sharpnet.benchmark.paper import table
from sharpnet.benchmark.paper.folder import FOLDER, FORMATS, MOST_MAPS, maps_name, replacing_earlier
from sharpnet.benchmark.results_csv import FORMAT, Row, method_title
from sharpnet.benchmark.thumbnails import PairView
from sharpnet.config import catalog
from sharpnet.errors import unknown, warn
from sharpnet.io.tables.write import write_csv

BICUBIC = "bicubic"
"""The default baseline. Every case records its error, so it need not be among the methods."""

_ERRORS = {"rmse": "RMSE", "mae": "MAE", "bias": "Bias"}


class PaperExport:
    """Checks what a benchmark is to export, keeps the scenes to map as they are scored, and then writes it all.

    Args:
        labels: The labels of the methods.
        scenes: The names of the scenes.
        baseline: The method that the others are compared with.
        figures: The figures' format. By default there are none, unless ``maps`` asks for some.
        maps: The scenes to map. By default the first that has a score.
    """

    def __init__(
        self, labels: Sequence[str], scenes: Sequence[str], baseline: str, figures: str | None, maps: Sequence[str]
    ) -> None:
        if figures is not None and figures not in FORMATS:
            raise unknown("format of figures", figures, FORMATS)
        for scene in maps:
            if scene not in scenes:
                raise unknown("scene to map", scene, dict.fromkeys(scenes))
        self.baseline, self.maps = _baseline_label(baseline, labels), list(maps)
        self.format = figures or (FORMATS[0] if maps else None)
        self._mapped: list[tuple[PairView, dict[str, CachedCase]]] = []

    def add(self, view: PairView, records: Sequence[CachedCase]) -> None:
        """Keep a pair's results if its scene is to be mapped."""
        scored = {record.row["method"]: record for record in records if record.pictures}
        if self.format and scored:
            self.maps = self.maps or [view.scorer.pair.source.name]
            if view.scorer.pair.source.name in self.maps:
                self._mapped.append((view, scored))

    def write(self, out: Path, records: Sequence[CachedCase]) -> None:
        """Write the tables, and any figures, into OUT/paper."""
        leaderboards, rows = by_factor([record.row for record in records]), []
        with replacing_earlier(out):
            for factor, leaderboard in leaderboards.items():
                _scores(leaderboard, factor).write(out / FOLDER, f"scores-x{factor:g}")
                found = _differences(leaderboard, self.baseline)
                if not found and len(leaderboard.standings) > 1:
                    warn(f"The baseline {self.baseline} has no score at factor {factor:g}, so nothing is paired there.")
                if found:
                    _paired_table(leaderboard, factor, self.baseline).write(out / FOLDER, f"paired-x{factor:g}")
                names = [{"factor": factor, "method": method, "baseline": self.baseline} for method in found]
                rows += [
                    name | each.columns() | {"format": FORMAT} for name, each in zip(names, found.values(), strict=True)
                ]
            if rows:
                write_csv(out / FOLDER / "paired.csv", list(rows[0]), (row.values() for row in rows), digits=7)
            if self.format and leaderboards:
                self._draw(out / FOLDER, leaderboards, records)

    def _draw(self, folder: Path, leaderboards: dict[float, Leaderboard], records: Sequence[CachedCase]) -> None:
        from sharpnet.benchmark.paper.figures import map_panels, paired_plot, paper_style, save
        from sharpnet.benchmark.report.figures import STYLE, charts

        names = [*self.maps, *(record.row["method"] for record in records)]
        with paper_style(names, STYLE):
            for name, chart in charts(leaderboards, records).items():
                save(chart, folder / f"{name}.{self.format}")
        with paper_style(names):
            for factor, leaderboard in leaderboards.items():
                found = {
                    leaderboard.title(name): each for name, each in _differences(leaderboard, self.baseline).items()
                }
                if figure := paired_plot(found, leaderboard.title(self.baseline)):
                    save(figure, folder / f"paired-x{factor:g}.{self.format}")
            for view, scored in self._mapped:
                factor = next(iter(scored.values())).row["factor"]
                ranked = [entry.method for entry in leaderboards.get(factor, Leaderboard([])).standings]
                # The baseline, then the best over all scenes. The best on this one would flatter.
                shown = [name for name in dict.fromkeys([self.baseline, *ranked, *scored]) if name in scored][
                    :MOST_MAPS
                ]
                results = {
                    method_title(each.row): (each.pictures["map"].values(), each.row["rmse"])
                    for each in map(scored.__getitem__, shown)
                }
                name = maps_name(view.scorer.pair.source.name, f"x{factor:g}")
                save(map_panels(view, results), folder / f"{name}.{self.format}")


def _baseline_label(baseline: str, labels: Sequence[str]) -> str:
    """Return the label of a baseline that is given by its label, its name or its file."""
    if baseline in (BICUBIC, *labels):
        return baseline
    if (catalog.is_file(baseline) or baseline in catalog.names()) and (label := Method.of(baseline).label) in labels:
        return label
    raise unknown("baseline among these methods", baseline, dict.fromkeys([*labels, BICUBIC]))


def _differences(leaderboard: Leaderboard, baseline: str) -> dict[str, PairedDifference]:
    """Return each other method's difference from the baseline, best first. There are none if it has no score."""

    def rows_of(method: str) -> list[Row]:
        return [row for row in leaderboard.rows if row["method"] == method]

    theirs = rows_of(baseline)
    if not theirs and baseline == BICUBIC:
        theirs = [row | {"rmse": row["rmse"] / row["ratio"]} for row in leaderboard.rows if row["ratio"] > 0]
    others = [entry.method for entry in leaderboard.standings if entry.method != baseline and theirs]
    return {method: paired_difference(rows_of(method), theirs) for method in others}


def paired_text(rows: Sequence[Row], baseline: str) -> list[str]:
    """Return a table of paired differences for each factor, as plain text."""
    label = _baseline_label(baseline, [row["method"] for row in rows])
    found = [(board, factor) for factor, board in by_factor(rows).items() if _differences(board, label)]
    return [_paired_table(board, factor, label).text() for board, factor in found]


def _paired_table(leaderboard: Leaderboard, factor: float, baseline: str) -> table.Table:
    """Return the table of each method's paired difference from a baseline."""
    found = _differences(leaderboard, baseline)
    columns = table.paired_columns(list(found.values()), leaderboard.unit)
    caption = table.paired_caption(leaderboard.title(baseline), f"at factor {factor:g}")
    return table.Table(caption, [table.Column("Method", list(map(leaderboard.title, found)), numeric=False), *columns])


def _scores(leaderboard: Leaderboard, factor: float) -> table.Table:
    entries, unit = leaderboard.standings, leaderboard.unit
    best = table.lowest([entry.ratio for entry in entries], [entry.rank is not None for entry in entries])
    columns = [
        table.Column("Method", [entry.title for entry in entries], numeric=False),
        table.estimates("RMSE / bicubic", [(entry.ratio, *entry.interval) for entry in entries], ".3f", best),
    ]
    means = {name: [leaderboard.summary(entry.method, name) for entry in entries] for name in (*_ERRORS, "ssim")}
    for name, heading in _ERRORS.items():
        columns.append(table.scores(table.with_unit(heading, unit), means[name], like=means["rmse"]))
    columns.append(table.scores("SSIM", means["ssim"]))
    columns.append(table.Column("Scenes", [str(entry.pairs) for entry in entries]))
    return table.Table(table.scores_caption(f"at factor {factor:g}, over {extent(leaderboard)}"), columns)
