"""The MARS fit on 40,000 samples, without imports, and its R2 on 40,000 others; R's earth as a multiple of sharpnet."""

import shutil
import subprocess

import numpy as np
import torch
from harness import Bench, Run

from sharpnet.io.inputs.coarse import read_raster
from sharpnet.ops.mars.model import fit_splines, predict
from sharpnet.synthetic.landscape import landscape

# Both get two-way interactions, at most 101 terms, no early stop, and pruning by GCV. earth keeps its other defaults.
_EARTH = """
suppressMessages(library(earth))
paths <- commandArgs(TRUE)
learn <- as.matrix(read.table(paths[1])); check <- as.matrix(read.table(paths[2]))
seconds <- system.time(model <- earth(learn[, -1], learn[, 1], degree = 2, nk = 101, thresh = 0))[["elapsed"]]
cat(seconds, length(model$selected.terms), mean((predict(model, check[, -1]) - check[, 1])^2))
"""


def run(bench: Bench) -> None:
    learn, check = _samples(bench)
    x, y = torch.as_tensor(learn[None, 1:]), torch.as_tensor(learn[None, 0])
    models = []
    ours = bench.call(lambda: models.extend(fit_splines(x, y, terms=100, degree=2, tolerance=0)))
    error = np.square(predict(models[:1], torch.as_tensor(check[None, 1:])).numpy() - check[0]).mean()
    bench.show(f"sharpnet, {len(models[0].terms)} terms kept, R2 {1 - error / check[0].var():.4f}", ours, ours)

    if shutil.which("Rscript") is None or subprocess.call(
        ["Rscript", "-e", "library(earth)"], stderr=subprocess.DEVNULL
    ):
        print("  earth is skipped: install R and its package earth")
        return
    bench.work.mkdir(parents=True, exist_ok=True)
    paths = [bench.work / f"mars-{name}.txt" for name in ("learn", "check")]
    for path, table in zip(paths, (learn, check), strict=True):
        np.savetxt(path, table.T)
    seconds, terms, error = map(float, subprocess.check_output(["Rscript", "-e", _EARTH, *paths], text=True).split())
    bench.show(f"earth, {terms:.0f} terms kept, R2 {1 - error / check[0].var():.4f}", Run(seconds), ours)


def _samples(bench: Bench) -> tuple[np.ndarray, np.ndarray]:
    """Two disjoint draws of pixels, as rows of the temperature and then each band."""
    if bench.source is None:
        world = landscape((700, 700))
        rasters = [world.temperature, world.guides]
    else:
        rasters = [read_raster(bench.source / name) for name in ("thermal.tif", "guides.tif")]
    table = np.concatenate([raster.data.reshape(len(raster.data), -1) for raster in rasters]).astype(float)
    table = np.random.default_rng(0).permutation(table[:, np.isfinite(table).all(0)], 1)
    count = min(40_000 // bench.shrink**2, table.shape[1] // 2)
    return table[:, :count].copy(), table[:, count : 2 * count].copy()
