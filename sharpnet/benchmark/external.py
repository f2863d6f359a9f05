"""Export pairs for other tools, and read their results, as GeoTIFFs."""

import glob
from pathlib import Path

import numpy as np
import torch

from sharpnet.benchmark.candidates import factor_name
from sharpnet.benchmark.scoring import Image
from sharpnet.data import Pair, Source
from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.io.inputs.coarse import read_values
from sharpnet.io.raster.output import write_raster
from sharpnet.ops.windows import crop
from sharpnet.utils.paths import file_name


def write_pair(pair: Pair, root: Path) -> None:
    """Write coarse.tif, truth.tif, guide1.tif, reference1.tif and so on into ROOT/SCENE/xFACTOR/."""
    folder = root / file_name(pair.source.name) / factor_name(pair)
    folder.mkdir(parents=True, exist_ok=True)
    guides = {f"guide{number}": guide for number, guide in enumerate(pair.guides, 1)}
    references = {f"reference{number}": each for number, each in enumerate(pair.extras.get("references", ()), 1)}
    for name, raster in {"coarse": pair.coarse, "truth": pair.truth, **guides, **references}.items():
        write_raster(raster, folder / f"{name}.tif")


def pair_patterns(source: Source) -> list[str]:
    """Return glob patterns for the files that `write_pair` writes for a source, at any factor."""
    names = "coarse", "truth", "guide[0-9]*", "reference[0-9]*"
    return [f"{glob.escape(file_name(source.name))}/x*/{name}.tif" for name in names]


def read_result(path: Path, pair: Pair) -> tuple[Image, dict[str, float]]:
    """Return a result cropped to the truth's grid, and the time in its SECONDS tag. It is never resampled."""
    found, truth = read_values(path), pair.truth.grid
    if (found.quantity == "temperature") != (pair.quantity == "temperature"):
        raise SharpnetError(f"{path.name} reads as {found.quantity}, but the truth is {pair.quantity}. Set its unit.")
    if len(found.values) != len(pair.truth.data):
        raise SharpnetError(f"{path.name} has {len(found.values)} bands, but the truth has {len(pair.truth.data)}.")
    top, left = np.nan_to_num(found.grid.locate(*truth.to_map(0, 0), truth.crs)).round().astype(int).tolist()
    window = Window(top, left, top + truth.height, left + truth.width)
    if not found.grid.crop(window).matches(truth, 0.02):
        raise SharpnetError(f"{path.name} does not lie on the pixels of the truth. Write it on the grid of truth.tif.")
    values = torch.as_tensor(found.values)
    image = crop(values, window).masked_fill(crop(torch.ones_like(values), window) == 0, torch.nan).numpy()
    try:
        return image, {"seconds": float(found.tags["SECONDS"])}
    except (KeyError, ValueError):
        return image, {}
