"""Each method on --device, and on the CPU as a multiple of that; simulated scenes, without imports."""

from functools import partial

import torch
from harness import Bench, Files

import sharpnet
from sharpnet.config import catalog
from sharpnet.synthetic.landscape import BANDS, landscape
from sharpnet.utils import devices

_METHODS = ("atpk", "atprk", "gwrk", "local-ridge", "sharpnet")
_BATCH = 32


def run(bench: Bench) -> None:
    device, files = devices.resolve(bench.device), bench.scene(4000)
    worlds = [landscape((256, 256), seed) for seed in range(max(_BATCH // bench.shrink, 1))]
    coarse = torch.stack([torch.as_tensor(world.coarse(4).data) for world in worlds])
    guides = torch.stack([torch.as_tensor(world.guides.data) for world in worlds])
    for name in _METHODS:
        jobs = {
            "4,000 x 4,000, file to file": partial(_from_files, name, files),
            f"{len(worlds)} tensors of 256 x 256": partial(_from_tensors, name, coarse, guides),
        }
        for label, job in jobs.items():
            there, here = (bench.call(partial(job, place)) for place in (device, torch.device("cpu")))
            bench.show(f"{name}, {label}, {device}", there, there)
            bench.show(f"{name}, {label}, cpu", here, there)


def _from_files(name: str, files: Files, device: torch.device) -> None:
    sharpnet.sharpen(files.coarse, [files.guides], out=files.beside("out.tif"), method=name, device=device)


@torch.no_grad()
def _from_tensors(name: str, coarse: torch.Tensor, guides: torch.Tensor, device: torch.device) -> None:
    """The copy back makes the host wait for the device, so the time is complete."""
    catalog.build(name, {"law": "t4", "roles": BANDS}).to(device)(coarse.to(device), guides.to(device)).cpu()
