"""A series of 256 x 256 scenes by the default method; whole processes, as multiples of `sharpnet batch`."""

import shutil
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from harness import Bench, Run

from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.synthetic.landscape import landscape

_SCENES, _SAMPLE, _WORLDS, _SIDE, _RATIO = 200, 5, 8, 256, 4

_LOOP = """
import sys
from pathlib import Path
import sharpnet
folder, device = Path(sys.argv[1]), sys.argv[2]
for coarse in sorted(folder.glob("coarse/*.tif")):
    guides = folder / "guides" / coarse.name
    sharpnet.sharpen(coarse, [guides], out=folder / "loop" / coarse.name, device=device, progress=False)
"""


def run(bench: Bench) -> None:
    count = max(_SCENES // bench.shrink, _SAMPLE)
    folder, command = bench.work / f"series-{count}", [sys.executable, "-m", "sharpnet"]
    names = _series(folder, count)
    for name in "batch", "few", "loop", "single":
        shutil.rmtree(folder / name, ignore_errors=True)
        (folder / name).mkdir()

    def batch(some: list[str], out: str) -> Run:
        inputs = ["--coarse", *(folder / "coarse" / name for name in some), "--guides", folder / "guides"]
        return bench.command([*command, "batch", *inputs, "-o", folder / out, "--devices", bench.device])

    def single(name: str) -> float:
        files = [folder / "coarse" / name, folder / "guides" / name, "-o", folder / "single" / name]
        return bench.command([*command, "sharpen", *files, "--device", bench.device]).seconds

    sample = names[:: count // _SAMPLE][:_SAMPLE]
    singles = Run(count * float(np.median([single(name) for name in sample])))
    ours = batch(names, "batch")
    bench.show(f"batch of {count}, {count / ours.seconds:.1f} scenes a second, {bench.device}", ours, ours)
    bench.show("a loop over sharpnet.sharpen", bench.command([sys.executable, "-c", _LOOP, folder, bench.device]), ours)
    bench.show(f"{count} single commands, from the median of {_SAMPLE}", singles, ours)
    bench.show(f"batch of {count // 5}, for its memory", batch(names[: count // 5], "few"))
    pairs = [*(("loop", name) for name in names), *(("single", name) for name in sample)]
    gap = max(
        np.abs(read_raster(folder / "batch" / n).data - read_raster(folder / way / n).data).max() for way, n in pairs
    )
    print(f"  The batch's results differ from those of single runs by {gap:.5f} K at most.")


def _series(folder: Path, count: int) -> list[str]:
    """One place on ``count`` days. Each has its own file of six bands, so sharing guides gains the batch nothing."""
    days = [date(2020, 1, 1) + timedelta(day) for day in range(count)]
    names, rng = [f"{day}.tif" for day in days], np.random.default_rng(0)
    if (folder / "coarse" / names[-1]).exists():
        return names
    worlds = [landscape((_SIDE, _SIDE), seed) for seed in range(_WORLDS)]
    for number, (day, name) in enumerate(zip(days, names, strict=True)):
        world = worlds[number % _WORLDS]
        coarse = world.coarse(_RATIO)
        coarse.data += rng.normal(0, 5) + rng.normal(0, 0.2, coarse.data.shape).astype(np.float32)
        _write(folder / "guides" / name, world.guides, day)
        _write(folder / "coarse" / name, coarse, day)
    return names


def _write(path: Path, raster: Raster, day: date) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with RasterWriter(path, raster.grid, raster.names or ["lst"], raster.unit, {"DATE_ACQUIRED": day}) as writer:
        writer.write(raster.grid.window, raster.data)
