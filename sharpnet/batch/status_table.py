"""``summary.csv``: each scene's status, inputs and diagnostics."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from sharpnet.batch.jobs import Image, Outcome
from sharpnet.io.tables.write import write_csv
from sharpnet.pipeline.result import Result

NAME = "summary.csv"
_FORMAT = 1
_DIAGNOSTICS = ("method", "guide_days", "cells", "explained", "drift_rms", "drift_max", "bias", "noise", "rmse")
_COLUMNS = ("name", "date", "status", "reason", "result", "coarse", "thermal", "guides", *_DIAGNOSTICS)


def describe_result(result: Result, guides: Sequence[Image], warnings: Iterable[str]) -> dict[str, Any]:
    """Return the fields of an `Outcome` that only the work reveals. The figures are those of the first band."""
    model = result.model.get("bands", [result.model])[0]
    drift, days = model.get("conservation") or {}, [guide.days for guide in guides if guide.days is not None]
    found = {name: model.get(name) for name in _DIAGNOSTICS if isinstance(model.get(name), int | float)}
    found |= {"method": result.method, "guide_days": max(days, default=None)}
    found |= {"preset": result.model.get("options", {}).get("preset")}
    found |= {"drift_rms": drift.get("rms"), "drift_max": drift.get("largest")}
    return {
        "guides": tuple(guide.label for guide in guides),
        "diagnostics": {name: value for name, value in found.items() if value is not None},
        "notes": tuple(line[6:] for line in result.summary.splitlines() if line.startswith("Note: ")),
        "warnings": tuple(dict.fromkeys(warnings)),
    }


def write(out: Path, outcomes: Collection[Outcome]) -> None:
    """Write the table into the folder ``out``. An extra input role gets a column if any scene has such inputs."""
    roles = dict.fromkeys(role for outcome in outcomes for role in outcome.extras)
    daily = ["observed"] * any("observed" in outcome.diagnostics for outcome in outcomes)
    columns = [*_COLUMNS, "warnings", "notes", "preset", *roles, *daily, "format"]

    def row(outcome: Outcome) -> list[object]:
        cells = dict(vars(outcome), result=outcome.result and outcome.result.name, format=_FORMAT)
        cells.update([*outcome.diagnostics.items(), *outcome.extras.items()])
        return [" | ".join(cell) if isinstance(cell, tuple) else cell for cell in map(cells.get, columns)]

    write_csv(out / NAME, columns, map(row, outcomes), digits=4)
