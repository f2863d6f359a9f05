"""Scenes of any size, and stopwatches."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import torch
from affine import Affine
from scipy import ndimage

from sharpnet import Raster
from sharpnet.footprint import Footprint
from sharpnet.grid import Grid
from sharpnet.io.inputs.coarse import read_raster
from sharpnet.scene.load import aggregate
from sharpnet.synthetic.landscape import landscape

SINUSOIDAL = rasterio.CRS.from_string("+proj=sinu +R=6371007.181 +units=m")

# A child's peak memory starts from its parent's, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:], stdout=sys.stderr)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)
"""

_DMS = """
import sys, time
from osgeo import gdal
from pyDMS.pyDMS import DecisionTreeSharpener
window, coarse, guides, out = sys.argv[1:]
start = time.perf_counter()
dms = DecisionTreeSharpener(
    highResFiles=[guides], lowResFiles=[coarse], movingWindowSize=int(window), disaggregatingTemperature=True,
    cvHomogeneityThreshold=0, perLeafLinearRegression=True, linearRegressionExtrapolationRatio=0.25,
)
dms.trainSharpener()
sharp = dms.applySharpener(guides, coarse)
gdal.Translate(out, dms.residualAnalysis(sharp, coarse, doCorrection=True)[1])
open(out + ".seconds", "w").write(str(time.perf_counter() - start))
"""


class Run(NamedTuple):
    seconds: float
    gigabytes: float | None = None


class Files(NamedTuple):
    coarse: Path
    guides: Path

    def beside(self, name: str) -> Path:
        return self.coarse.with_name(name)


@dataclass
class Bench:
    work: Path
    source: Path | None
    device: str
    dms_python: str | None
    shrink: int

    def scene(self, size: int, ratio: float = 10, cloud: float = 0.0, sinusoidal: bool = False) -> Files:
        """Six int16 bands of ``size`` pixels a side, and a temperature ``ratio`` times coarser.

        Clouds cover the same share of both images, in different places.
        """
        size //= self.shrink
        folder = self.work / f"{self.source.name if self.source else 'simulated'}-{size}-{ratio}-{cloud}-{sinusoidal}"
        files = Files(folder / "coarse.tif", folder / "guides.tif")
        if files.coarse.exists():
            return files
        folder.mkdir(parents=True, exist_ok=True)
        thermal, guides = self._ground()
        fine = Grid(size, size, guides.transform, guides.crs)
        hidden = _clouds(fine.shape, 60, cloud, seed=1)
        layout = {"dtype": "int16", "nodata": -9999, "tiled": True, "blockxsize": 512, "blockysize": 512}
        with _create(files.guides, fine, len(guides.data), **layout) as out:
            for index, band in enumerate(guides.data, 1):
                counts = _mirrored(np.nan_to_num(np.round(band * 1e4), nan=-9999).astype("int16"), size)
                out.write(np.where(hidden, np.int16(-9999), counts), index)
            out.descriptions, out.scales = guides.names, [1e-4] * len(guides.data)

        grid = _sinusoidal_over(fine, ratio) if sinusoidal else fine.refine(1 / ratio)
        kelvin = torch.as_tensor(_mirrored(thermal.data[0], size).astype("float32"))[None, None]
        with torch.no_grad():
            coarse = aggregate(kelvin, Footprint.between(grid, fine, "t4"), 0.6)[0].numpy()
        coarse[:, _clouds(grid.shape, 60 / ratio, cloud, seed=2)] = np.nan
        with _create(files.coarse, grid, 1, dtype="float32", nodata=np.nan) as out:
            out.write(coarse)
            out.units = ["K"]
        return files

    def references(self, files: Files, count: int, cloud: float = 0.2) -> list[Path]:
        """Compressed fine temperatures of other dates, each with its own pattern and clouds, beside a scene."""
        paths = [files.beside(f"reference_{date(2020, 1, 1) + timedelta(16 * n)}.tif") for n in range(count)]
        with rasterio.open(files.guides) as guides:
            fine = Grid(guides.height, guides.width, guides.transform, guides.crs)
        lasting = _mirrored(self._ground()[0].data[0], fine.height).astype("float32")
        lasting -= np.nanmean(lasting)
        for number, path in enumerate(paths):
            if not path.exists():
                kelvin = 295 + lasting + 0.4 * np.nan_to_num(np.roll(lasting.T, 37 * (number + 1), (0, 1)))
                kelvin[_clouds(fine.shape, 60, cloud, seed=3 + number)] = np.nan
                with _create(path, fine, 1, dtype="uint16", nodata=0, tiled=True, compress="deflate") as out:
                    out.write(np.nan_to_num(kelvin * 50).round().astype("uint16"), 1)
                    out.units, out.scales = ["K"], [0.02]
        return paths

    def _ground(self) -> tuple[Raster, Raster]:
        """The temperature and the guides that scenes are mirrored from."""
        if self.source is None:
            world = landscape((700, 700))
            return world.temperature, world.guides
        return read_raster(self.source / "thermal.tif"), read_raster(self.source / "guides.tif")

    def command(self, arguments: Sequence[object]) -> Run:
        """A whole process: its wall time and peak memory."""
        done = subprocess.run([sys.executable, "-c", _MEASURE, *map(str, arguments)], capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{arguments[0]} failed:\n{done.stderr[-2000:]}")
        seconds, peak = map(float, done.stdout.split())
        return Run(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9)

    def sharpen(self, files: Files, *flags: object, repeats: int = 1) -> Run:
        """The whole `sharpnet sharpen` command, imports included; the quickest of ``repeats``."""
        arguments = [sys.executable, "-m", "sharpnet", "sharpen", *files, "-o", files.beside("out.tif")]
        return min(self.command([*arguments, "--device", "cpu", *flags]) for _ in range(repeats))

    def pydms(self, files: Files, window: int, imports: bool = True) -> Run | None:
        if self.dms_python is None:
            print("  pyDMS is skipped: give --dms-python")
            return None
        out = files.beside("dms.tif")
        run = self.command([self.dms_python, "-c", _DMS, window, *files, out])
        return run if imports else run._replace(seconds=float(Path(f"{out}.seconds").read_text()))

    def call(self, function: Callable[[], object], repeats: int = 3) -> Run:
        """The quickest of a few calls in this process, so without imports."""
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            function()
            times.append(time.perf_counter() - start)
        return Run(min(times))

    def show(self, label: str, run: Run | None, base: Run | None = None) -> None:
        """A line of the table, with the time as a multiple of ``base``."""
        if run is not None:
            memory = "" if run.gigabytes is None else f"{run.gigabytes:.2f} GB"
            ratio = "" if base is None else f"{run.seconds / base.seconds:.2f} x"
            print(f"  {label:<54}{run.seconds:9.3f} s{memory:>10}{ratio:>10}", flush=True)


def _mirrored(band: np.ndarray, size: int) -> np.ndarray:
    return np.pad(band, [(0, max(size - side, 0)) for side in band.shape], "symmetric")[:size, :size]


def _create(path: Path, grid: Grid, count: int, **layout: object) -> rasterio.io.DatasetWriter:
    place = {"height": grid.height, "width": grid.width, "transform": grid.transform, "crs": grid.crs}
    return rasterio.open(path, "w", driver="GTiff", count=count, **place, **layout)


def _clouds(shape: tuple[int, int], width: float, share: float, seed: int) -> np.ndarray:
    """Ragged patches about ``width`` pixels across that cover ``share`` of an image."""
    if not share:
        return np.zeros(shape, bool)
    rng, step = np.random.default_rng(seed), max(round(width / 20), 1)
    noise = rng.standard_normal([-(-side // step) for side in shape], np.float32)
    field = ndimage.gaussian_filter(noise, width / step / 2) + 0.04 * ndimage.gaussian_filter(noise, width / step / 10)
    return (field > np.quantile(field, 1 - share)).repeat(step, 0).repeat(step, 1)[: shape[0], : shape[1]]


def _sinusoidal_over(fine: Grid, ratio: float) -> Grid:
    size = fine.pixel_size * ratio
    corners = fine.to_map([0, 0, fine.height, fine.height], [0, fine.width, 0, fine.width])
    rows, cols = Grid(1, 1, Affine.scale(size, -size), SINUSOIDAL).locate(*corners, fine.crs)
    top, left = int(np.floor(rows.min())), int(np.floor(cols.min()))
    transform = Affine(size, 0, left * size, 0, -size, -top * size)
    return Grid(int(np.ceil(rows.max())) - top, int(np.ceil(cols.max())) - left, transform, SINUSOIDAL)
