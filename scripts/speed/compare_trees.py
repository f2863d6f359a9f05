"""Methods of trees on 2,000 x 2,000 pixels, without imports; peers as multiples of sharpnet."""

from functools import partial

import numpy as np
import torch
from harness import Bench, Files
from sklearn.ensemble import RandomForestRegressor

import sharpnet
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.ops.trees.forest import Forest


def run(bench: Bench) -> None:
    files = bench.scene(2000)
    _dms(bench, files)
    _prediction(bench, files)


def _dms(bench: Bench, files: Files) -> None:
    sharpen = partial(
        sharpnet.sharpen, files.coarse, [files.guides], out=files.beside("out.tif"), method="dms", device="cpu"
    )
    ours = bench.call(sharpen, repeats=2)
    bench.show("sharpnet dms, file to file", ours, ours)
    for window in (15, 0):
        alike = bench.call(partial(sharpen, window=window, leaves=30, local_leaves=10), repeats=1)
        bench.show(f"sharpnet dms, window {window}, pyDMS's sizes of tree", alike, alike)
        bench.show(f"pyDMS, window {window}", bench.pydms(files, window, imports=False), alike)


def _prediction(bench: Bench, files: Files) -> None:
    """The same 50 trees in both, on as many threads."""
    target, bands = read_raster(files.coarse).data[0], np.nan_to_num(read_raster(files.guides).data)
    means = bands.reshape(len(bands), target.shape[0], 10, target.shape[1], 10).mean((2, 4))
    clear = np.isfinite(target)
    peer = RandomForestRegressor(50, min_samples_leaf=5, max_features=2, n_jobs=torch.get_num_threads(), random_state=0)
    peer.fit(means[:, clear].T, target[clear])
    rows, forest = np.ascontiguousarray(bands.reshape(len(bands), -1).T, np.float32), Forest(peer.estimators_)
    ours = bench.call(lambda: forest(torch.as_tensor(rows)), repeats=2)
    bench.show(f"sharpnet's forest, predicting {len(rows):,} pixels", ours, ours)
    bench.show("scikit-learn's", bench.call(lambda: peer.predict(rows), repeats=2), ours)
