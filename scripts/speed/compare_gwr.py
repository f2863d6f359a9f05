"""Geographically weighted regression on 2,000 x 2,000 pixels, without imports; peers as multiples of sharpnet."""

import importlib.util
import shutil
from functools import partial

import numpy as np
import rasterio
import torch
from harness import Bench, Files, Run

import sharpnet
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.regressors import GeographicOLS, Samples

_BANDWIDTH = 5.0


def run(bench: Bench) -> None:
    files = bench.scene(2000)
    sharpen = partial(sharpnet.sharpen, files.coarse, [files.guides], out=files.beside("out.tif"), device="cpu")
    ours = bench.call(partial(sharpen, method="gwrk:paper"))
    bench.show("sharpnet gwrk:paper, file to file, with its bandwidth search", ours, ours)
    bench.show("sharpnet gwrk:tuned", bench.call(partial(sharpen, method="gwrk")), ours)
    _saga(bench, files, ours)
    _fit(bench, files)


def _saga(bench: Bench, files: Files, ours: Run) -> None:
    if shutil.which("saga_cmd") is None:
        print("  SAGA is skipped: saga_cmd is not on the PATH")
        return
    bands = []
    with rasterio.open(files.guides) as guides:
        for index in guides.indexes:
            bands.append(files.beside(f"band{index}.tif"))
            with rasterio.open(bands[-1], "w", **guides.profile | {"count": 1}) as band:
                band.write(guides.read(index), 1)
    inputs = ["-PREDICTORS", ";".join(map(str, bands)), "-DEPENDENT", files.coarse]
    arguments = ["saga_cmd", "statistics_regression", 14, *inputs, "-REG_RESCORR", files.beside("saga.sdat")]
    idle = bench.command(["saga_cmd", "--version"]).seconds
    saga = min(bench.command(arguments) for _ in range(2))
    bench.show("SAGA GWR for grid downscaling, its defaults", saga._replace(seconds=saga.seconds - idle), ours)


def _fit(bench: Bench, files: Files) -> None:
    """The same model in both: six bands, a Gaussian kernel of fixed width, 100 x 100 coarse pixels."""
    target = read_raster(files.coarse).data[:, :100, :100]
    rows, cols = target.shape[1:]
    bands = read_raster(files.guides).data[:, : rows * 10, : cols * 10].reshape(-1, rows, 10, cols, 10).mean((2, 4))
    features, anomaly = torch.as_tensor(bands)[None], torch.as_tensor(target - target.mean())[None]
    samples = Samples(features, anomaly, torch.ones_like(anomaly), np.eye(2))
    ours = bench.call(lambda: GeographicOLS(_BANDWIDTH).fit(samples), repeats=5)
    bench.show(f"sharpnet's GWR fit, {rows * cols:,} pixels", ours, ours)
    if importlib.util.find_spec("mgwr") is None:
        print("  mgwr is skipped: it is not installed")
        return
    from mgwr.gwr import GWR

    places = np.indices((rows, cols), float).reshape(2, -1).T
    x, y = bands.reshape(len(bands), -1).T.astype(float), target.reshape(-1, 1).astype(float)
    peer = bench.call(lambda: GWR(places, y, x, _BANDWIDTH, kernel="gaussian", fixed=True).fit(), repeats=1)
    bench.show("mgwr's fit", peer, ours)
