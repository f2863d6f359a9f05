"""Run a sweep: plan its runs, finish those that are missing, and report on all."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sharpnet.benchmark.case_cache import CachedCase
from sharpnet.benchmark.leaderboard_text import counted
from sharpnet.benchmark.paper.folder import FOLDER, PAPER_FILES
from sharpnet.errors import SharpnetError, as_typed, keywords_in_messages
from sharpnet.sweep import figures, paper, results
from sharpnet.sweep.baseline import differences
from sharpnet.sweep.launcher import RUNS, launch
from sharpnet.sweep.plan import SweepPlan, make_plan
from sharpnet.sweep.trial import Trial
from sharpnet.utils.output_folder import OutputFolder
from sharpnet.utils.paths import PathLike

_FILES = "results.csv", "summary.csv", "plot.png", "zones.png", *PAPER_FILES


@dataclass(frozen=True)
class Outcome:
    """The folder, the printed report and the rows of a sweep."""

    folder: Path
    report: str = field(repr=False)
    """What the command prints."""
    rows: list[dict[str, Any]] = field(default_factory=list, repr=False)
    """The rows of results.csv: one for each combination, seed and scene."""
    summary: list[dict[str, Any]] = field(default_factory=list, repr=False)
    """The rows of summary.csv: one for each combination."""


@keywords_in_messages
def sweep(
    overrides: Sequence[str],
    *,
    out: PathLike | None = None,
    config_dirs: Sequence[PathLike] = (),
    fresh: bool = False,
    dry_run: bool = False,
    progress: bool = True,
) -> Outcome:
    """Score every combination of the values in ``overrides``, such as ``["method=atprk,gwrk", "data.factor=4,10"]``.

    Args:
        overrides: In Hydra's grammar.
        out: The folder to write. By default it lies in ``sweeps/`` and is named after the overrides.
        config_dirs: The user's own config folders.
        fresh: Whether to score again what the folder already holds.
        dry_run: Whether to only check and list the runs.
        progress: Whether to show a bar on a terminal.

    Returns:
        The folder, the report, and the rows of results.csv and summary.csv. A dry run has no rows.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     outcome = sweep(["method=bicubic,local-ridge", "data.root=simulated:1"], out=folder)
        >>> [(row["method"], row["ratio"] < 0.9) for row in outcome.summary]
        [('bicubic', False), ('local-ridge', True)]
    """
    if isinstance(overrides, str) or isinstance(config_dirs, str | os.PathLike):
        raise SharpnetError("Give the overrides and the config folders as lists, such as ['method=atprk,gwrk'].")
    plan = make_plan(overrides, config_dirs)
    figures.check(plan.settings, plan.keys)
    folder = Path(Path("sweeps", plan.name) if out is None else out).expanduser().absolute()
    if dry_run:
        return Outcome(folder, as_typed(_listing(plan, folder)))

    scenes = [scene for run in plan.runs for scene in (*run.scenes, *run.training_scenes)]
    with OutputFolder(folder, "sweep", {file for scene in scenes for file in scene.source.files}).writing(*_FILES):
        for run in plan.runs if fresh else ():
            _forget(folder / RUNS / run.key)
        return _finish(plan, folder, progress)


def _finish(plan: SweepPlan, folder: Path, progress: bool) -> Outcome:
    """Do the runs that are missing, and write the tables and figures of all."""
    unfinished = [run for run in plan.runs if run.pending(folder / RUNS / run.key)]
    if unfinished:
        launch(plan, unfinished, folder, progress)
    groups = results.gather((point, _saved_cases(point.run, folder)) for point in plan.points)
    paired = differences(groups, plan.baseline)
    rows, summary = [row for group in groups for row in group.rows], list(map(results.summary, groups, paired))
    results.write_rows(folder / "results.csv", rows)
    notes = [*plan.notes, *results.omissions(groups)]
    if not any(row["status"] == "ok" for row in rows):
        raise SharpnetError("\n".join(["No case could be scored.", *notes]))
    results.write_rows(folder / "summary.csv", summary)
    comparison = paper.write(plan, groups, paired, folder)
    plots = [path.name for path in figures.draw(groups, plan.settings, folder)]
    written = ["results.csv", "summary.csv", *plots, f"{FOLDER}/"]

    table = results.table(groups, [plan.settings.plot.metric, *plan.settings.columns])
    if comparison is not None and plan.settings.baseline is not None:
        table += f"\n\n{comparison.text()}"
    closing = [*(f"Note: {note}" for note in notes), f"Wrote {', '.join(written)} in {folder}"]
    lines = [_heading(plan, len(unfinished)), "", table, "", *closing]
    return Outcome(folder, "\n".join(as_typed(lines)), rows, summary)


def _forget(run_folder: Path) -> None:
    try:
        if run_folder.exists():
            shutil.rmtree(run_folder)
    except OSError as error:
        raise SharpnetError(f"Cannot remove {run_folder}: {error.strerror}. Choose another folder with -o.") from error


def _saved_cases(run: Trial, folder: Path) -> list[CachedCase]:
    found = [case for case in run.cases(folder / RUNS / run.key) if case is not None]
    if len(found) < len(run.scenes):
        raise SharpnetError(f"The run {run.key} left no results in {folder}. Choose a folder that the workers share.")
    return found


def _heading(plan: SweepPlan, unfinished: int) -> str:
    runs = plan.runs
    roots = ", ".join(dict.fromkeys(run.data.root for run in runs))
    scenes = len({(run.data.root, scene.source.name) for run in runs for scene in run.scenes})
    factors = {run.data.factor for run in runs if not any(scene.source.coarse for scene in run.scenes)}
    factor = f" at factor {factors.pop():g}" if len(factors) == 1 else ""
    reused = f" ({len(runs) - unfinished} done before)" if unfinished < len(runs) else ""
    extent = f"{counted(len(runs), 'run')}{reused} on {counted(scenes, 'scene')} of {roots}{factor}"
    return "\n".join(filter(None, [plan.settings.about, extent]))


def _listing(plan: SweepPlan, folder: Path) -> str:
    unfinished = sum(bool(run.pending(folder / RUNS / run.key)) for run in plan.runs)
    lines = [
        "  ".join([point.run.key, *(f"{key}={value}" for key, value in point.labels.items())]) for point in plan.points
    ]
    return "\n".join([_heading(plan, unfinished), *lines, *(f"Note: {note}" for note in plan.notes)])
