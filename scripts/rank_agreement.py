"""Measure how often `sharpnet rank`, which sees no fine truth, agrees with the true ranking.

    python scripts/rank_agreement.py FOLDER... [--factor 4] [--methods NAME ...]

Each scene's coarse image and guides go to `rank`, and the same methods are then scored against the truth.
"""

import argparse
import itertools
import sys
from collections.abc import Sequence

import numpy as np

from sharpnet import SharpnetError
from sharpnet.benchmark import rank, run_case
from sharpnet.config import catalog
from sharpnet.data import find_sources, make_pair

Ratios = dict[str, float]
"""Each method's RMSE over bicubic's."""


def agreement(scenes: Sequence[tuple[Ratios, Ratios]]) -> dict[str, float]:
    """From each scene's ratios one scale up and its true ones, for the same methods."""
    same, excess, orders = [], [], []
    for guessed, true in scenes:
        chosen = min(guessed, key=guessed.__getitem__)
        excess.append(true[chosen] / min(true.values()) - 1)
        same.append(excess[-1] == 0)
        orders += [(guessed[a] < guessed[b]) == (true[a] < true[b]) for a, b in itertools.combinations(true, 2)]
    return {
        "same best": float(np.mean(same)),
        "pairs of methods in the true order": float(np.mean(orders)),
        "mean excess RMSE of the choice": float(np.mean(excess)),
        "largest excess": float(np.max(excess)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="+")
    parser.add_argument("--factor", type=float, default=4)
    parser.add_argument("--methods", nargs="+", default=catalog.names())
    args = parser.parse_args()
    scenes = []
    for source in itertools.chain.from_iterable(map(find_sources, args.folders)):
        try:
            pair = make_pair(source, args.factor)
            rows = rank(pair.coarse, pair.guides, methods=args.methods, progress=False)
        except SharpnetError as error:
            print(f"{source.name} is left out: {error}", file=sys.stderr)
            continue
        guessed = {row["method"]: row["ratio"] for row in rows if row["status"] == "ok"}
        cases = [run_case(pair, method).row for method in args.methods]
        true = {row["method"]: row["ratio"] for row in cases if row["status"] == "ok" and row["method"] in guessed}
        if len(true) > 1:
            scenes.append(({name: guessed[name] for name in true}, true))
            chosen, best = (min(ratios, key=ratios.__getitem__) for ratios in scenes[-1])
            size = f"{rows[0]['pixels']:,} coarse pixels, degraded by {rows[0]['factor']}"
            print(f"{source.name} ({size}): chose {chosen} at {true[chosen]:.3f}; best is {best} at {true[best]:.3f}")
    if not scenes:
        sys.exit("No scene is large enough to be degraded twice. Give a smaller --factor.")
    print(f"\n{len(scenes)} scenes at factor {args.factor:g}, with {', '.join(args.methods)}")
    print("\n".join(f"{name}: {value:.1%}" for name, value in agreement(scenes).items()))


if __name__ == "__main__":
    main()
