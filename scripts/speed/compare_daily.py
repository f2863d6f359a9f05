"""`batch --daily` on 400 x 400 pixels with 12 references. A third of the days is missing, and a third half clouded."""

import shutil
import sys
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from harness import Bench

from sharpnet.io.raster.output import write_raster
from sharpnet.synthetic.landscape import landscape

_SIDE, _RATIO, _REFERENCES = 400, 10, 12
_FIRST = date(2020, 1, 1)


def run(bench: Bench) -> None:
    for days in 36, 150, 365:
        folder = season(bench.work / f"daily-{days}", days // bench.shrink)
        shutil.rmtree(folder / "out", ignore_errors=True)
        inputs = ["--coarse", folder / "coarse", "--references", folder / "fine", "--daily", "-o", folder / "out"]
        found = bench.command([sys.executable, "-m", "sharpnet", "batch", *inputs, "--devices", bench.device])
        bench.show(f"{days // bench.shrink} days", found)


def season(folder: Path, days: int) -> Path:
    """Write the coarse days and the references of one place."""
    world, rng = landscape((_SIDE, _SIDE)), np.random.default_rng(0)
    for name, raster, numbers in (
        ("coarse", world.coarse(_RATIO), range(days)),
        ("fine", world.temperature, np.linspace(0, days - 1, _REFERENCES).astype(int).tolist()),
    ):
        (folder / name).mkdir(parents=True, exist_ok=True)
        for number in numbers:
            values = (raster.data + rng.normal(0, 3) + rng.normal(0, 0.3, raster.data.shape)).astype(np.float32)
            if name == "coarse" and number % 3 == 1 and number < days - 1:
                continue
            if number % 3 == 2:
                values[:, : values.shape[1] // 2] = np.nan
            write_raster(replace(raster, data=values), folder / name / f"{_FIRST + timedelta(number)}.tif")
    return folder
