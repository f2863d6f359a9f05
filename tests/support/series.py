"""Small series of scenes on disk, for the tests of batches."""

import csv
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
from scenes import holed, world

from sharpnet.io.inputs.coarse import read_raster
from sharpnet.io.raster.writer import RasterWriter


def day(number):
    return (date(2020, 6, 1) + timedelta(number)).isoformat()


def save(raster, path, time=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    names, tags = raster.names or [None] * len(raster.data), {"ACQUISITION_TIME": time}
    with RasterWriter(path, raster.grid, names, raster.unit, tags) as writer:
        writer.write(raster.grid.window, raster.data.astype(np.float32))
    return path


def coarse_on(number):
    """Each day has its own level, noise and cloud."""
    coarse = world().coarse(4)
    noise = np.random.default_rng(number).normal(number % 7, 0.3, coarse.data.shape)
    return holed(replace(coarse, data=coarse.data + noise), np.s_[number % 9 : number % 9 + number % 3, 4:7])


def write_series(folder, count, every=5):
    """`coarse/lstN.tif` on each day, and `guides/bandsN.tif` on every few. Returns the two folders."""
    for number in range(count):
        save(coarse_on(number), folder / "coarse" / f"lst{number:02}.tif", f"{day(number)}T09:30:00Z")
    for number in range(0, count + every // 2, every):
        bands = world().guides
        noise = np.random.default_rng(number).normal(0, 0.004, bands.data.shape)
        save(replace(bands, data=bands.data + noise), folder / "guides" / f"bands{number:02}.tif", day(number))
    return folder / "coarse", folder / "guides"


def results(folder):
    return {path.name: read_raster(path).data for path in sorted(folder.glob("[!.]*.tif"))}


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, data in found.items():
        np.testing.assert_allclose(data, expected[name], atol=1e-3, rtol=0, err_msg=name)


def rows(folder):
    with (folder / "summary.csv").open(newline="", encoding="utf-8") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def statuses(outcomes):
    return [outcome.status for outcome in outcomes]
