"""Leaderboards as text."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from sharpnet.benchmark.leaderboard import Board, Standing, by_factor
from sharpnet.benchmark.results_csv import Row

BLANK = "–"


def number(value: float, form: str = ".3f") -> str:
    return BLANK if math.isnan(value) else format(value, form)


def span(standing: Standing, form: str = ".2f") -> str:
    low, high = standing.interval
    return BLANK if math.isnan(low) else f"{low:{form}} to {high:{form}}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def extent(board: Board) -> str:
    return f"{counted(len({scene for scene, _ in board.pairs}), 'scene')} at {counted(len(set(board.places)), 'place')}"


def aligned(lines: Sequence[Sequence[str]]) -> str:
    """Columns, the first flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).replace(BLANK, "-")
        for line in lines
    )


def leaderboard(rows: Sequence[Row]) -> str:
    """A table for each factor, then what was left out."""
    parts = []
    for factor, board in by_factor(rows).items():
        lines = [
            [
                "Method",
                "RMSE / bicubic",
                "95% interval",
                "Worst",
                f"RMSE {board.unit}".strip(),
                "Filled",
                "Seconds",
                "Scenes",
            ]
        ]
        for entry in board.standings:
            rmse, seconds = (number(board.summary(entry.method, name)) for name in ("rmse", "seconds"))
            ratio, worst = number(entry.ratio), number(entry.worst)
            filled = f"{board.summary(entry.method, 'filled'):.0%}"
            lines.append([entry.method, ratio, span(entry), worst, rmse, filled, seconds, str(entry.pairs)])
        parts.append(f"Factor {factor:g}: {extent(board)}\n{aligned(lines)}")
    return "\n\n".join(filter(None, [*parts, omissions(rows)]))


def omissions(rows: Sequence[Row]) -> str:
    """The methods that failed or were skipped, with their first reason. Those that share it share a line."""
    left = [row for row in rows if row["status"] != "ok"]
    counts = Counter((row["method"], row["status"]) for row in left)
    reasons = {(row["method"], row["status"]): row["reason"] for row in reversed(left)}
    lines = defaultdict(list)
    for (method, status), count in counts.items():
        lines[f"{status} {counted(count, 'pair')}: {reasons[method, status]}"].append(method)
    everyone = max(len({row["method"] for row in rows}), 3)
    return "\n".join(
        f"{'Every method' if len(methods) == everyone else ', '.join(methods)} {line}"
        for line, methods in lines.items()
    )
