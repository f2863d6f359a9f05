"""The 16 nearest of 200,000 patches for 2,048 others; faiss's exact search as a multiple of sharpnet."""

import numpy as np
import torch
from harness import Bench

from sharpnet.io.inputs.coarse import read_raster
from sharpnet.methods.archive.srr import PATCH
from sharpnet.ops.neighbours import Index
from sharpnet.synthetic.landscape import landscape

_NEAREST = 16


def run(bench: Bench) -> None:
    keys, queries = _patches(bench)
    found = {}
    ours = bench.call(lambda: found.update(ours=Index(keys[None]).search(queries[None], _NEAREST)[0][0].numpy()), 2)
    bench.show(f"sharpnet, {keys.shape[1]} dimensions", ours, ours)
    try:
        import faiss
    except ImportError:
        print("  faiss is skipped: pip install faiss-cpu")
        return

    def search() -> None:
        index = faiss.IndexFlatL2(keys.shape[1])
        index.add(keys.numpy())
        found["faiss"] = index.search(queries.numpy(), _NEAREST)[0]

    faiss.omp_set_num_threads(torch.get_num_threads())
    theirs = bench.call(search, 2)
    bench.show(f"faiss, distances within {np.abs(found['faiss'] - found['ours']).max():.1e}", theirs, ours)


def _patches(bench: Bench) -> tuple[torch.Tensor, torch.Tensor]:
    """Two disjoint draws of patches of a temperature image, without their mean and contrast."""
    thermal = landscape((500, 500)).temperature if bench.source is None else read_raster(bench.source / "thermal.tif")
    patches = torch.as_tensor(thermal.data[0]).float().unfold(0, PATCH, 1).unfold(1, PATCH, 1).flatten(2).flatten(0, 1)
    patches = patches[patches.isfinite().all(1)]
    patches = torch.nn.functional.normalize(patches - patches.mean(1, keepdim=True), dim=1)
    patches = patches[np.random.default_rng(0).permutation(len(patches))]
    asked = min(2048, len(patches) // 2)
    return patches[asked : asked + 200_000 // bench.shrink**2], patches[:asked]
