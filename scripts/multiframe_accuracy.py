"""Score four shifted, noisy frames against one: python scripts/multiframe_accuracy.py SCENE_FOLDER...

Each folder holds thermal.tif, in kelvin, and scene.json with the sensor's ``native_m``.
"""

import json
import sys
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.io.inputs.coarse import read_raster
from sharpnet.methods import POCS, BackProjection

FACTOR, MOST_SIDE = 4, 164
STARTS = (0, 0), (1, 2), (2, 3), (3, 1)  # In fine pixels.
NOISES = 0.1, 0.3, 0.5


def aggregate(image: Tensor, factor: int) -> Tensor:
    return F.avg_pool2d(image.double() ** 4, factor).pow(0.25).float()


def read_truth(folder: Path) -> Tensor:
    """The middle of a scene, at its sensor's own pixel size."""
    raster = read_raster(folder / "thermal.tif")
    native = json.loads((folder / "scene.json").read_text(encoding="utf-8"))["native_m"]
    image = aggregate(torch.as_tensor(raster.data)[None], max(round(native / raster.grid.pixel_size), 1))
    top, left = (max(side - MOST_SIDE, 0) // 2 for side in image.shape[2:])
    return image[..., top : top + MOST_SIDE, left : left + MOST_SIDE]


def ratios(kind: type[BackProjection | POCS], truth: Tensor, noise: float) -> Tensor:
    """The error from four frames over that from one, with the shifts estimated and then given."""
    height, width = (side // FACTOR * FACTOR - FACTOR for side in truth.shape[2:])
    clean = [aggregate(truth[..., row : row + height, col : col + width], FACTOR) for row, col in STARTS]
    generator = torch.Generator().manual_seed(0)
    first, *others = (frame + noise * torch.randn(frame.shape, generator=generator) for frame in clean)
    blind = kind(FACTOR, law="t4")
    told = kind(FACTOR, law="t4", shifts=[(row / FACTOR, col / FACTOR) for row, col in STARTS[1:]])
    results = torch.cat([blind(first), blind(first, frames=others), told(first, frames=others)])
    errors = (results - truth[..., :height, :width]).square().nanmean((1, 2, 3)).sqrt()
    return errors[1:] / errors[0]


if __name__ == "__main__":
    truths = [read_truth(Path(folder)) for folder in sys.argv[1:]]
    print(f"{len(truths)} scenes")
    for kind in BackProjection, POCS:
        for noise in NOISES:
            found = torch.stack([ratios(kind, truth, noise) for truth in truths])
            estimated, given = found.log().mean(0).exp().tolist()
            print(f"{kind.__name__}, {noise} K: {estimated:.3f} (worst {found[:, 0].max():.3f}), given {given:.3f}")
