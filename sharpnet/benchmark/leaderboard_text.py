"""Format leaderboards as plain text."""

import math
from collections import defaultdict
from collections.abc import Sequence

from sharpnet.benchmark.leaderboard import Leaderboard, Standing, by_factor
from sharpnet.benchmark.results_csv import Row
from sharpnet.utils.lists import some_of

BLANK = "–"


def number(value: float, form: str = ".3f") -> str:
    """Format a number, or a dash for NaN."""
    return BLANK if math.isnan(value) else format(value, form)


def span(standing: Standing, form: str = ".2f") -> str:
    """Format a method's 95% interval."""
    low, high = standing.interval
    return BLANK if math.isnan(low) else f"{low:{form}} to {high:{form}}"


def counted(count: int, noun: str) -> str:
    """Format a count with its noun.

    >>> counted(1, "scene"), counted(1200, "pixel")
    ('1 scene', '1,200 pixels')
    """
    return f"{count:,} {noun}{'s' * (count != 1)}"


def extent(leaderboard: Leaderboard) -> str:
    """Say how many scenes and places a leaderboard covers."""
    scenes = {scene for scene, _ in leaderboard.pairs}
    places = {row["place"] for row in leaderboard.rows}
    return f"{counted(len(scenes), 'scene')} at {counted(len(places), 'place')}"


def aligned(lines: Sequence[Sequence[str]]) -> str:
    """Lay out rows of cells as a table, with the first column flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).replace(BLANK, "-")
        for line in lines
    )


def tables(rows: Sequence[Row]) -> str:
    """Format a leaderboard for each factor, followed by the cases that have no score."""
    parts = []
    for factor, leaderboard in by_factor(rows).items():
        rmse_heading = f"RMSE {leaderboard.unit}".strip()
        lines = [["Method", "RMSE / bicubic", "95% interval", "Worst", rmse_heading, "Filled", "Seconds", "Scenes"]]
        for entry in leaderboard.standings:
            rmse, seconds = (number(leaderboard.summary(entry.method, name)) for name in ("rmse", "seconds"))
            ratio, worst = number(entry.ratio), number(entry.worst)
            filled = f"{leaderboard.summary(entry.method, 'filled'):.0%}"
            lines.append([entry.title, ratio, span(entry), worst, rmse, filled, seconds, str(entry.pairs)])
        parts.append(f"Factor {factor:g}: {extent(leaderboard)}\n{aligned(lines)}")
    return "\n\n".join(filter(None, [*parts, omissions(rows)]))


def omissions(rows: Sequence[Row]) -> str:
    """List every reason why cases failed or were skipped, with the methods and scenes that it holds for."""
    factors = {row["factor"] for row in rows}
    pairs, methods = defaultdict(list), defaultdict(list)
    for row in rows:
        if row["status"] != "ok":
            name = row["scene"] + f" x{row['factor']:g}" * (len(factors) > 1)
            pairs[row["status"], row["reason"], row["method"]].append(name)
    for (status, reason, method), names in pairs.items():
        methods[status, reason, tuple(names)].append(method)
    everyone, total = max(len({row["method"] for row in rows}), 3), len({(r["scene"], r["factor"]) for r in rows})
    lines = []
    for (status, reason, shared), found in methods.items():
        which = "" if len(shared) == total else f" ({some_of(shared, 4)})"
        who = "Every method" if len(found) == everyone else ", ".join(found)
        lines.append(f"{who} {status} {counted(len(shared), 'pair')}{which}: {reason}")
    return "\n".join(lines)
