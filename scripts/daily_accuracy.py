"""How well `batch --daily` estimates hidden coarse pixels: python scripts/daily_accuracy.py HIDDEN [OTHER ...]

Each folder holds MOD11A1 layers of one tile, named like MOD11A1.A2020001.h18v04.LST_Day_1km.tif. The images are cut
into squares. Each wholly clear square in HIDDEN is hidden in turn, whole or in part, and estimated from that square's
other days in all the folders. Linear interpolation in time, pixel by pixel, gets the same days.
"""

import argparse
import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import numpy as np
import rasterio
from numpy.typing import NDArray
from scipy import ndimage

from sharpnet.batch.daily.completion import CoarseSeries, Completion, Image
from sharpnet.batch.daily.level import Climate
from sharpnet.grid import Grid
from sharpnet.io.discovery.headers import lonlat_bounds

SIDE = 64
FEWEST_DAYS = 8
NEAR_DAYS = 3

Square = tuple[dict[int, Image], list[int], float]
"""The images by day, the days to hide, and the latitude."""


def squares(folders: list[Path], layer: str) -> Iterator[Square]:
    """Yield each square that is clear on enough days, among them one of the first folder."""
    images, hidden = defaultdict[tuple[int, int], dict[int, Image]](dict), set()
    for path in (path for folder in folders for path in sorted(folder.glob(f"*{layer}*.tif"))):
        day = datetime.strptime(re.findall(r"\.A(\d{7})\.", path.name)[0], "%Y%j").toordinal()
        hidden |= {day} if path.parent == folders[0] else set()
        with rasterio.open(path) as file:
            values = (file.read(1, masked=True) * file.scales[0]).astype(np.float32).filled(np.nan)
            _, south, _, north = lonlat_bounds(Grid(file.height, file.width, file.transform, file.crs))
        for row, col in np.ndindex(len(values) // SIDE, values.shape[1] // SIDE):
            cut = values[row * SIDE :, col * SIDE :][:SIDE, :SIDE]
            if np.isfinite(cut).all():
                images[row, col][day] = cut.copy()
    for (row, _), days in sorted(images.items()):
        if len(days) >= FEWEST_DAYS:
            yield days, sorted(hidden & days.keys()), north + (south - north) * (row + 0.5) * SIDE / len(values)


def clouds(rng: np.random.Generator) -> dict[str, NDArray[np.bool_]]:
    """Return the pixels to hide in each case."""
    patches = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 5, mode="wrap")
    half = np.rot90(np.arange(SIDE)[:, None] + np.zeros(SIDE) < SIDE / 2, rng.integers(4))
    return {"half, in patches": patches > np.median(patches), "half, on one side": half, "whole": np.ones_like(half)}


def interpolated(images: dict[int, Image], day: int) -> Image:
    """Interpolate linearly between the days around ``day``, or repeat the nearest at an end."""
    days = sorted(images)
    return sum(np.interp(day, days, np.equal(days, each)) * images[each] for each in days)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--most", type=int, default=200, help="images to hide for each layer")
    arguments = parser.parse_args()
    print("| Layer | Hidden | Images | RMSE, K | Linear in time, K | In the 90% interval |\n|---|---|---|---|---|---|")
    for layer in "Day", "Night":
        rng, scores = np.random.default_rng(0), defaultdict(list)
        cases = [(images, day, north) for images, days, north in squares(arguments.folders, layer) for day in days]
        for images, day, latitude in (cases[at] for at in rng.permutation(len(cases))[: arguments.most]):
            truth, others = images[day], {each: image for each, image in images.items() if each != day}
            for case, cloud in clouds(rng).items():
                given = others if cloud.all() else others | {day: np.where(cloud, np.float32(np.nan), truth)}
                series = CoarseSeries(sorted(given), given.__getitem__, np.ones_like(cloud))
                values, variance = Completion(series, Climate.of("temperature", latitude, 290))(day)
                if cloud.all():
                    near = min(abs(each - day) for each in others) <= NEAR_DAYS
                    case += f", {'within' if near else 'beyond'} {NEAR_DAYS} days of a clear one"
                misses = (values - truth) ** 2, (interpolated(others, day) - truth) ** 2
                scores[case].append([each[cloud].mean() for each in (*misses, misses[0] < 1.645**2 * variance)])
        for case, found in sorted(scores.items()):
            ours, linear, covered = np.mean(found, 0)
            print(f"| {layer} | {case} | {len(found)} | {ours**0.5:.2f} | {linear**0.5:.2f} | {covered:.0%} |")


if __name__ == "__main__":
    main()
