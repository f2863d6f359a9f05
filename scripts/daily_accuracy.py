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
import torch
from numpy.typing import NDArray
from scipy import ndimage

from sharpnet.batch.daily.completion import CoarseSeries, Completion, Image
from sharpnet.batch.daily.level import Climate
from sharpnet.grid import Grid
from sharpnet.io.discovery.headers import lonlat_bounds
from sharpnet.methods import Sharpnet

SIDE = 64
FEWEST_DAYS = 8
NEAR_DAYS = 3
FACTOR = 4
METHOD = Sharpnet(FACTOR).eval()

Scores = Iterator[tuple[str, list[float]]]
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


def clouds(side: int, rng: np.random.Generator) -> dict[str, NDArray[np.bool_]]:
    """Return the pixels to hide in each case."""
    patches = ndimage.gaussian_filter(rng.normal(size=(side, side)), side / 13, mode="wrap")
    half = np.rot90(np.arange(side)[:, None] + np.zeros(side) < side / 2, rng.integers(4))
    return {"half, in patches": patches > np.median(patches), "half, on one side": half, "all": np.ones_like(half)}


def estimates(images: dict[int, Image], day: int, cloud: NDArray[np.bool_], latitude: float) -> tuple[Image, ...]:
    """Hide part of a day. Return it as completed, the variance of that, and it as interpolated linearly in time."""
    others = {each: images[each] for each in sorted(images.keys() - {day})}
    given = others if cloud.all() else others | {day: np.where(cloud, np.float32(np.nan), images[day])}
    series = CoarseSeries(sorted(given), given.__getitem__, np.ones_like(cloud))
    linear = sum(np.interp(day, list(others), np.equal(list(others), each)) * others[each] for each in others)
    return *Completion(series, Climate.of("temperature", latitude, 290))(day), np.where(cloud, linear, images[day])


def on_coarse_pixels(images: dict[int, Image], day: int, latitude: float, rng: np.random.Generator) -> Scores:
    """Score the hidden pixels: their mean squared error, linear interpolation's, and the 90% intervals' coverage."""
    near = min(abs(each - day) for each in images if each != day) <= NEAR_DAYS
    for case, cloud in clouds(SIDE, rng).items():
        values, variance, linear = estimates(images, day, cloud, latitude)
        ours, theirs = (values - images[day]) ** 2, (linear - images[day]) ** 2
        case += f", {'within' if near else 'beyond'} {NEAR_DAYS} days of a clear image" * bool(cloud.all())
        yield case, [each[cloud].mean() for each in (ours, theirs, ours < 1.645**2 * variance)]


def when_sharpened(images: dict[int, Image], day: int, latitude: float, rng: np.random.Generator) -> Scores:
    """Score the whole image in the same way, after it was made coarser, hidden in part, completed and sharpened."""
    side = SIDE // FACTOR
    coarse = {each: image.reshape(side, FACTOR, side, FACTOR).mean((1, 3)) for each, image in images.items()}
    for case, cloud in {"nothing": np.zeros((side, side), bool), **clouds(side, rng)}.items():
        values, variance, linear = estimates(coarse, day, cloud, latitude)
        scene = METHOD.scene(torch.tensor(np.float32([values, linear]))[:, None])
        found = METHOD.predict(METHOD.fit(scene), scene.tile(scene.footprint.fine), ["standard_error"])
        ours, theirs = (found["value"][:, 0].numpy() - images[day]) ** 2
        variance = found["standard_error"][0, 0].numpy() ** 2 + ndimage.zoom(variance, FACTOR, order=1)
        yield case, [each.mean() for each in (ours, theirs, ours < 1.645**2 * variance)]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--most", type=int, default=100, help="images to hide, by day and by night")
    arguments = parser.parse_args()
    rng, cases = np.random.default_rng(0), []
    for layer in "Day", "Night":
        found = [(images, day, north) for images, days, north in squares(arguments.folders, layer) for day in days]
        cases += [found[at] for at in rng.permutation(len(found))[: arguments.most]]
    print("| Scored | Hidden | RMSE, K | Linear in time, K | In the 90% interval |\n|---|---|---|---|---|")
    for title, score in ("Hidden coarse pixels", on_coarse_pixels), (f"Sharpened {FACTOR} times", when_sharpened):
        scores = defaultdict(list)
        for case, figures in (row for each in cases for row in score(*each, rng)):
            scores[case].append(figures)
        for case, rows in scores.items():
            ours, linear, covered = np.mean(rows, 0)
            print(f"| {title} | {case} | {ours**0.5:.2f} | {linear**0.5:.2f} | {covered:.0%} |")


if __name__ == "__main__":
    main()
