"""What is said of each scene, and the table of it all."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from sharpnet.batch.jobs import Image, Outcome
from sharpnet.pipeline.result import Result
from sharpnet.utils.atomic import atomic_path

NAME = "summary.csv"
_FORMAT = 1
_DIAGNOSTICS = ("method", "guide_days", "cells", "explained", "drift_rms", "drift_max", "bias", "noise", "rmse")
_COLUMNS = ("name", "date", "status", "reason", "result", "coarse", "thermal", "guides", *_DIAGNOSTICS)


def findings(result: Result, guides: Sequence[Image], heard: Iterable[str]) -> dict[str, Any]:
    """The fields of an `Outcome` that only the work reveals. The figures are those of the first band."""
    model = result.model.get("bands", [result.model])[0]
    drift, days = model.get("conservation") or {}, [guide.days for guide in guides if guide.days is not None]
    found = {name: model.get(name) for name in _DIAGNOSTICS if isinstance(model.get(name), int | float)}
    found |= {"method": result.method, "guide_days": max(days, default=None)}
    found |= {"drift_rms": drift.get("rms"), "drift_max": drift.get("largest")}
    return {
        "guides": tuple(guide.label for guide in guides),
        "diagnostics": {name: value for name, value in found.items() if value is not None},
        "notes": tuple(line[6:] for line in result.summary.splitlines() if line.startswith("Note: ")),
        "warnings": tuple(dict.fromkeys(heard)),
    }


def write(out: Path, outcomes: Iterable[Outcome]) -> None:
    with atomic_path(out / NAME) as path, path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        table = csv.writer(file)
        table.writerow([*_COLUMNS, "warnings", "notes", "format"])
        for outcome in outcomes:
            cells = vars(outcome) | outcome.diagnostics | {"result": outcome.result and outcome.result.name}
            row = [cells.get(column) for column in (*_COLUMNS, "warnings", "notes")]
            table.writerow([*map(_cell, row), _FORMAT])


def _cell(value: object) -> object:
    if isinstance(value, tuple):
        return " | ".join(value)
    return f"{value:.4g}" if isinstance(value, float) else value
