"""Write a sweep's tables and figures for a paper."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from sharpnet.benchmark.leaderboard_text import counted
from sharpnet.benchmark.paired import PairedDifference
from sharpnet.benchmark.paper import table
from sharpnet.benchmark.paper.figures import map_panels, paired_plot, paper_style, save
from sharpnet.benchmark.paper.folder import FOLDER, MOST_MAPS, maps_name, replacing_earlier
from sharpnet.benchmark.scoring import Scorer
from sharpnet.benchmark.thumbnails import PairView, Plane
from sharpnet.config.composer import top_key
from sharpnet.errors import warn
from sharpnet.sweep.figures import paper_format
from sharpnet.sweep.launcher import RUNS
from sharpnet.sweep.plan import SweepPlan
from sharpnet.sweep.results import ScoreGroup, describe, title
from sharpnet.sweep.scenes import pair_of

Differences = Sequence[PairedDifference | None]

_MapPage = tuple[PairView, dict[str, tuple[Plane, float]]]
_WITH_UNIT = ("rmse", "mae", "bias", "hot_bias", "cold_bias", "conservation", "zonal_rmse")


def write(plan: SweepPlan, groups: Sequence[ScoreGroup], found: Differences, out: Path) -> table.Table | None:
    """Write the tables into OUT/paper, with figures if they are asked for. Return the table of paired differences."""
    settings = plan.settings
    with replacing_earlier(out):
        _scores_table(groups, [settings.plot.metric, *settings.columns]).write(out / FOLDER, "scores")
        paired = _paired_table(groups, found, plan.baseline) if any(found) else None
        if paired is not None:
            paired.write(out / FOLDER, "paired")
        if kind := paper_format(settings.plot):
            _draw(plan, groups, found, out, kind)
        return paired


def _scores_table(groups: Sequence[ScoreGroup], extra: Sequence[str]) -> table.Table:
    """Return the table of each combination's mean scores, with the ``extra`` metrics as more columns."""
    ratios = [(group.mean("ratio"), *group.interval("ratio")) for group in groups]
    alike = defaultdict(list)  # Only combinations on the same data compete for bold.
    for at, group in enumerate(groups):
        alike[tuple(_data_labels(group).values())].append(at)
    complete = [len(set(group.scenes())) == 1 for group in groups]
    best = [
        at
        for rivals in alike.values()
        if len(rivals) > 1
        for at in table.lowest([ratio[0] for ratio in ratios], [ok and i in rivals for i, ok in enumerate(complete)])
    ]
    columns = [*_label_columns(groups), table.estimates(title("ratio"), ratios, ".3f", best)]
    errors = [group.mean("rmse") for group in groups]
    for name in (name for name in dict.fromkeys(["rmse", *extra]) if name != "ratio"):
        heading = table.with_unit(title(name), _unit(groups) if name in _WITH_UNIT else "")
        columns.append(
            table.scores(heading, [group.mean(name) for group in groups], errors if name in _WITH_UNIT else None)
        )
    columns.append(table.Column("Scenes", [str(group.scenes()[0]) for group in groups]))
    scenes, seeds = (len({row[key] for group in groups for row in group.rows}) for key in ("scene", "seed"))
    return table.Table(
        table.scores_caption(f"over {counted(scenes, 'scene')}" + f" and {seeds} seeds" * (seeds > 1)), columns
    )


def _paired_table(groups: Sequence[ScoreGroup], found: Differences, baseline: Mapping[str, str]) -> table.Table:
    """Return the table of the paired differences of the combinations that are not the baseline."""
    others = [group for group, each in zip(groups, found, strict=True) if each]
    columns = table.paired_columns([each for each in found if each], _unit(groups))
    extent = "with the other settings equal" if len(groups[0].labels) > len(baseline) else "on the same scenes"
    return table.Table(table.paired_caption(describe(baseline), extent), [*_label_columns(others), *columns])


def _draw(plan: SweepPlan, groups: Sequence[ScoreGroup], found: Differences, folder: Path, kind: str) -> None:
    """Write the plot of the paired differences, and the panels of maps, as ``kind`` files."""
    scored = [row["scene"] for group in groups for row in group.rows if row["status"] == "ok"]
    scenes = plan.settings.plot.maps or scored[:1]
    with paper_style([*scenes, *(group.name for group in groups)]):
        named = {group.title(): each for group, each in zip(groups, found, strict=True) if each}
        if figure := paired_plot(named, describe(plan.baseline)):
            save(figure, folder / FOLDER / f"paired.{kind}")
        for scene in scenes:
            for number, (view, results) in enumerate(_map_results(plan, groups, scene, folder), 1):
                save(map_panels(view, results), folder / FOLDER / f"{maps_name(scene, str(number))}.{kind}")
            if scene not in scored:
                warn(f"{scene} has no score, so it has no maps.")


def _map_results(plan: SweepPlan, groups: Sequence[ScoreGroup], scene: str, folder: Path) -> list[_MapPage]:
    """Sharpen a scene again under each setting of the data, by its baseline and its best combinations."""
    runs = {run.key: run for run in plan.runs}
    pages: dict[str, _MapPage] = {}
    for group in sorted(
        groups, key=lambda each: (not plan.baseline.items() <= each.labels.items(), each.mean("ratio"))
    ):
        if not (rows := [row for row in group.rows if row["scene"] == scene and row["status"] == "ok"]):
            continue
        run = runs[rows[0]["run"]]
        source = next(each.source for each in run.scenes if each.source.name == scene)
        if (data := repr({**vars(run.data), "guides": None})) not in pages:
            pages[data] = PairView(Scorer(pair_of(source, run.data, run.seed))), {}
        view, results = pages[data]
        if len(results) < MOST_MAPS and (case := run.rerun(source, folder / RUNS / run.key)).image is not None:
            results[group.title()] = view.capture(case.image)["map"].values(), case.row["rmse"]
    return [page for _, page in sorted(pages.items()) if page[1]]


def _data_labels(group: ScoreGroup) -> dict[str, str]:
    return {key: value for key, value in group.labels.items() if top_key(key) == "data" and key != "data.guides"}


def _label_columns(groups: Sequence[ScoreGroup]) -> list[table.Column]:
    columns = [table.Column(key, [group.labels[key] for group in groups], numeric=False) for key in groups[0].labels]
    columns = columns or [table.Column("method", [group.name for group in groups], numeric=False)]
    if "method.preset" not in groups[0].labels and any(group.preset for group in groups):
        columns.append(table.Column("preset", [group.preset for group in groups], numeric=False))
    return columns


def _unit(groups: Sequence[ScoreGroup]) -> str:
    return ", ".join(sorted({row.get("unit", "") for group in groups for row in group.rows} - {"", "1"}))
