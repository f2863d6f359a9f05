"""Print the leaderboard of a benchmark's results.csv as a Markdown table.

python scripts/leaderboard.py DIR/results.csv [--methods NAME ...]
"""

import argparse
import math
import re
import sys
from collections.abc import Sequence

from sharpnet import SharpnetError
from sharpnet.benchmark import leaderboard_text, read_results
from sharpnet.benchmark.leaderboard import by_factor
from sharpnet.benchmark.results_csv import Row
from sharpnet.errors import unknown


def markdown(rows: Sequence[Row], shown: Sequence[str] = ()) -> str:
    """The methods in their order at the first factor, whose errors and times it also gives."""
    leaderboards = by_factor(rows)
    if not leaderboards:
        raise SharpnetError("No row has a score. Give the results of a run in which a method worked.")
    lowest, first = next(iter(leaderboards.items()))
    entries = [{entry.method: entry for entry in leaderboard.standings} for leaderboard in leaderboards.values()]
    methods = list(dict.fromkeys(method for each in entries for method in each))
    for method in set(shown) - set(methods):
        raise unknown("method", method, methods)
    unit = f" ({first.unit})" if first.unit else ""
    lines = [["Method", *(f"×{factor:g}" for factor in leaderboards), "Worst", f"RMSE{unit}", "Seconds"]]
    lines.append(["---", *["---:"] * (len(lines[0]) - 1)])
    for method in [method for method in methods if method in shown or not shown]:
        cells = []
        for entry in (each.get(method) for each in entries):
            if entry is None:
                cells.append(leaderboard_text.BLANK)
                continue
            ratio = f"**{entry.ratio:.3f}**" if entry.rank == 1 else f"{entry.ratio:.3f}"
            spread = (
                "" if math.isnan(entry.interval[0]) or method == "bicubic" else f" ({leaderboard_text.span(entry)})"
            )
            cells.append(
                ratio + spread + ("" if entry.rank else f", {leaderboard_text.counted(entry.pairs, 'scene')} only")
            )
        worst = max(each[method].worst for each in entries if method in each)
        rmse, seconds = first.summary(method, "rmse"), first.summary(method, "seconds")
        name = re.sub(r"([\\|*_`<\[])", r"\\\1", next(each[method].title for each in entries if method in each))
        lines.append(
            [name, *cells, f"{worst:.2f}", leaderboard_text.number(rmse), leaderboard_text.number(seconds, ".2f")]
        )
    extents = "; ".join(
        f"×{factor:g} has {leaderboard_text.extent(leaderboard)}" for factor, leaderboard in leaderboards.items()
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + (
        "\n\nEach factor's column is RMSE over bicubic's, as a geometric mean with its 95% interval; lower is better. "
        f"{extents}. Worst is the highest ratio of any scene. The mean RMSE and the median time are at ×{lowest:g}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("results")
    parser.add_argument("--methods", nargs="+", default=(), help="show only these")
    args = parser.parse_args()
    try:
        print(markdown(read_results(args.results), args.methods))
    except SharpnetError as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
