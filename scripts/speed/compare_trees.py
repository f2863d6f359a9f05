"""Methods of trees on 2,000 x 2,000 pixels, without imports; peers as multiples of sharpnet."""

from functools import partial

import numpy as np
import torch
from harness import Bench, Files
from sklearn.ensemble import RandomForestRegressor

import sharpnet
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.regressors.forest import ForestRegressor


def run(bench: Bench) -> None:
    files = bench.scene(2000)
    _dms(bench, files)
    _forest(bench, files)


def _dms(bench: Bench, files: Files) -> None:
    sharpen = partial(
        sharpnet.sharpen, files.coarse, [files.guides], out=files.beside("out.tif"), method="dms:paper", device="cpu"
    )
    ours = bench.call(sharpen, repeats=2)
    bench.show("sharpnet dms:paper, file to file", ours, ours)
    bench.show("sharpnet dms:tuned", bench.call(partial(sharpen, method="dms"), repeats=2), ours)
    for window in (15, 0):
        alike = bench.call(partial(sharpen, window=window, leaves=30, local_leaves=10), repeats=1)
        bench.show(f"sharpnet dms, window {window}, pyDMS's sizes of tree", alike, alike)
        bench.show(f"pyDMS, window {window}", bench.pydms(files, window, imports=False), alike)


def _forest(bench: Bench, files: Files) -> None:
    """A forest of 50 trees with the same settings in both, on as many threads."""
    target, bands = read_raster(files.coarse).data[0], np.nan_to_num(read_raster(files.guides).data)
    means = bands.reshape(len(bands), target.shape[0], 10, target.shape[1], 10).mean((2, 4))
    clear = np.isfinite(target)
    peer = RandomForestRegressor(50, min_samples_leaf=5, max_features=2, n_jobs=torch.get_num_threads(), random_state=0)
    x, y = means[:, clear].astype(np.float32), target[clear]
    forest, grown = ForestRegressor(50, 5, 2 / len(bands), len(y), 0), []
    samples = torch.as_tensor(x)[None], torch.as_tensor(y)[None], torch.ones(1, len(y))
    ours = bench.call(lambda: grown.append(forest.grow(*samples)), repeats=2)
    bench.show(f"sharpnet's forest, growing on {len(y):,} pixels", ours, ours)
    bench.show("scikit-learn's", bench.call(lambda: peer.fit(x.T, y), repeats=2), ours)
    rows = bands.reshape(len(bands), -1).astype(np.float32)
    ours = bench.call(lambda: grown[0](torch.as_tensor(rows)[None]), repeats=2)
    bench.show(f"sharpnet's forest, predicting {rows.shape[1]:,} pixels", ours, ours)
    table = np.ascontiguousarray(rows.T)
    bench.show("scikit-learn's", bench.call(lambda: peer.predict(table), repeats=2), ours)
