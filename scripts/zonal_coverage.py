"""How often the error bars of `sharpnet zonal` cover the truth: python scripts/zonal_coverage.py SCENES METHOD...

SCENES is a folder of fine scenes or real pairs (docs/how-to/datasets.md). The fields are squares at random places,
and squares of whole coarse pixels. "gain" is what the errors would have to be multiplied by to cover 95%: multiply the
method's entry in sharpnet/tasks/zonal/uncertainty.py by that of the training scenes.
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

import sharpnet
from sharpnet.data import Degradation, Pair, find_sources, make_pair

SIDES = {"1 px": 0, "1/2": 0.5, "1": 1, "2": 2, "4": 4, "8": 8, "aligned": 2}  # In coarse pixels.
COUNT = 100
LEAST_SEEN = 0.9  # Of a field, by the other sensor of a real pair.


def squares(pair: Pair, rng: np.random.Generator) -> list[tuple[str, int, int, int]]:
    found, shape = [], pair.truth.data.shape[1:]
    for label, cells in SIDES.items():
        side, step = max(round(cells * pair.factor), 1), round(pair.factor) if label == "aligned" else 1
        if side < min(shape) and (label != "aligned" or (step == pair.factor and not pair.real)):
            corners = rng.integers(0, (np.array(shape) - side) // step + 1, (COUNT, 2)) * step
            found += [(label, row, col, side) for row, col in corners.tolist()]
    return found


def outlines(pair: Pair, blocks: list[tuple[str, int, int, int]]) -> dict[str, object]:
    steps = (0, 0), (1, 0), (1, 1), (0, 1), (0, 0)
    rings = [[pair.truth.transform * (c + x * side, r + y * side) for x, y in steps] for _, r, c, side in blocks]
    features = [{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}} for ring in rings]
    return {"type": "FeatureCollection", "crs": {"properties": {"name": pair.truth.crs.to_wkt()}}, "features": features}


def misses(pair: Pair, method: str) -> dict[str, list[tuple[float, float]]]:
    """By size, each field's error over its standard error, and over its pixels' divided by the root of their count."""
    blur = {"psf": pair.psf} if pair.psf else {}
    result = sharpnet.sharpen(pair.coarse, pair.guides, method=method, like=pair.truth, uncertainty=True, **blur)
    blocks, found = squares(pair, np.random.default_rng(0)), defaultdict(list)
    table = sharpnet.zonal(result, outlines(pair, blocks))
    errors = result.data[0].astype(float) - pair.truth.data[0]
    errors -= np.nanmean(errors) if pair.real else 0  # The offset between two sensors.
    for (label, row, col, side), stated in zip(blocks, table["standard_error"], strict=True):
        window = np.s_[row : row + side, col : col + side]
        seen = np.isfinite(errors[window])
        if stated > 0 and seen.mean() >= (LEAST_SEEN if pair.real else 1):
            miss, naive = abs(errors[window][seen].mean()), result.data[1][window][seen].mean() / side
            found[label].append((miss / stated, miss / naive))
    return found


def share(ratios: NDArray[np.float64]) -> str:
    return f"{np.mean(ratios < 1.96):.0%}" if len(ratios) else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenes")
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--factors", nargs="+", type=float, default=[4, 4.5, 10])
    parser.add_argument("--psf", type=float, help="a Gaussian blur in coarse pixels, which the methods are told of")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sharpnet.SharpnetWarning)
    sensor = Degradation("gaussian", args.psf) if args.psf else Degradation()
    found: dict[tuple[str, str], dict[str, list[tuple[float, float]]]] = defaultdict(lambda: defaultdict(list))
    for source in find_sources(args.scenes):
        for factor in args.factors if source.coarse is None else [None]:
            for method in args.methods:
                try:
                    scored = misses(make_pair(source, factor, sensor), method)
                except sharpnet.SharpnetError as error:
                    print(f"Skipped {source.name} for {method}: {str(error)[:90]}")
                    continue
                for label, ratios in scored.items():
                    found[method, f"{factor:g}" if factor else "real"][label] += ratios
                    found[method, "all"][label] += ratios
    print("| Method | Ratio |", " | ".join(SIDES), "| Over root n, side 1 | Fields | Gain |")
    for (method, factor), sizes in sorted(found.items()):
        own = {label: np.reshape(sizes[label], (-1, 2)) for label in SIDES}
        every = np.concatenate(list(own.values()))[:, 0]
        cells = [*(share(ratios[:, 0]) for ratios in own.values()), share(own["1"][:, 1]), f"{len(every):,}"]
        print(f"| `{method}` | {factor} |", " | ".join(cells), f"| {np.quantile(every, 0.95) / 1.96:.2f} |")


if __name__ == "__main__":
    main()
