"""Each job on --device, and on two CPU cores as a multiple of that; simulated scenes in memory, with no files."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from harness import Bench, Run
from torch import Tensor

import sharpnet
from sharpnet.footprint import Footprint
from sharpnet.pipeline.request import Choice, Request
from sharpnet.pipeline.run import Fit
from sharpnet.synthetic.landscape import BANDS, landscape
from sharpnet.utils import devices

_CPU, _CORES = torch.device("cpu"), 2
_CPU_STACK = 4  # What `sharpnet batch` stacks of 256 x 256 pixels on a CPU.
_EXAMPLES = 100_000


@dataclass(frozen=True)
class _Job:
    label: str
    method: str
    side: int
    ratio: int
    scenes: int = 1
    options: dict[str, Any] = field(default_factory=dict)


def run(bench: Bench) -> None:
    device = devices.resolve(bench.device)
    print(f"  The device is {torch.cuda.get_device_name(device) if device.type == 'cuda' else device}.")
    with tempfile.TemporaryDirectory() as folder:
        database, trainer = Path(folder, "examples.db"), {"size": _EXAMPLES // bench.shrink, "epochs": 0}
        archive = f"simulated:{max(32 // bench.shrink, 2)}"
        sharpnet.train("example-srr", archive, out=database, trainer=trainer, device="cpu", progress=False)
        for job in (
            _Job("kriging", "atprk", 4000, 10),
            _Job("patch matching", "example-srr", 1024, 4, options={"database": database}),
            _Job("forests", "rf", 2000, 10),
            _Job("the default", "sharpnet", 4000, 10),
            _Job("a batch", "sharpnet", 256, 4, scenes=max(32 // bench.shrink, 2)),
        ):
            _compare(bench, job, device)


def _compare(bench: Bench, job: _Job, device: torch.device) -> None:
    """Time a job from tensors on the host to arrays on the host, so the copies count and the device has finished."""
    cells = max(job.side // job.ratio // (bench.shrink if job.scenes == 1 else 1), 16)
    coarse, guides = _scenes(job.scenes, cells, job.ratio)
    choice = Request(job.method, job.options, {"guides"}).choose({"guides"})
    choice.sharpener.law, choice.sharpener.roles = "t4", BANDS
    corner = coarse[:1, :, :16, :16], guides[:1, :, : 16 * job.ratio, : 16 * job.ratio]

    def timed(place: torch.device, repeats: int) -> tuple[Run, np.ndarray]:
        results = []
        _sharpen(choice, *corner, place)  # Imports and the device's start are no part of the job.
        return bench.call(lambda: results.append(_sharpen(choice, coarse, guides, place)), repeats), results[-1]

    with _threads(_CORES):
        here, expected = timed(_CPU, 1 if device == _CPU else 2)
    there, found = timed(device, 1 if device == _CPU else 3)
    size = f"{job.scenes} x " * (job.scenes > 1) + f"{cells * job.ratio:,}²"
    bench.show(f"{job.label}: {job.method} on {size} pixels, {device}", there, there)
    bench.show(f"  on {_CORES} cores, within {np.abs(found - expected).max():.4f} K of that", here, there)


def _scenes(count: int, cells: int, ratio: int) -> tuple[Tensor, Tensor]:
    """Coarse temperatures of ``cells`` pixels a side, and their guides. A large scene is a smaller one mirrored."""
    side = cells * ratio
    worlds = [landscape((min(side, 1024),) * 2, seed) for seed in range(count)]
    layers = np.stack([np.concatenate([world.temperature.data, world.guides.data]) for world in worlds])
    spare = (0, side - layers.shape[-1])
    fine = torch.as_tensor(np.pad(layers.astype(np.float32), [(0, 0), (0, 0), spare, spare], "symmetric"))
    return Footprint.nested((cells, cells), ratio, "t4").degrade(fine[:, :1])[0], fine[:, 1:]


@torch.no_grad()
def _sharpen(choice: Choice, coarse: Tensor, guides: Tensor, device: torch.device) -> np.ndarray:
    """Fit and predict tile by tile, as the commands do."""
    values, step = np.empty_like(guides[:, 0].numpy()), _CPU_STACK if device == _CPU else len(coarse)
    for start in range(0, len(coarse), step):
        own = slice(start, start + step)
        scene = replace(choice.sharpener.scene(coarse[own].to(device), guides[own].to(device)), streamed=True)
        for piece in Fit(choice, scene, scene.footprint.fine).prediction.fetch():
            values[own, *piece.window.slices] = piece.pixels[:, 0]
    return values


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
