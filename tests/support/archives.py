"""A small simulated archive, and the databases that trained methods make of it."""

import atexit
import shutil
import tempfile
from datetime import date, timedelta
from functools import cache
from pathlib import Path

from affine import Affine
from scenes import world

import sharpnet
from sharpnet.config import catalog
from sharpnet.config.composer import Composer
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.synthetic.landscape import landscape

QUICK = {"size": 600, "epochs": 0}
"""Trainer options that keep a test short. Each reaches the trainers that take it."""

QUICK_NETWORKS = {"epochs": 1, "steps": 1, "batch": 1, "checks": 1}


def write_archive(folder, days=range(6), east=0):
    """The place of `world()`, or one `east` metres off, on dates a week apart. A part of the pattern changes."""
    folder.mkdir(parents=True, exist_ok=True)
    lasting = world().temperature
    grid = sharpnet.Raster(lasting.data, Affine.translation(east, 0) * lasting.transform, lasting.crs).grid
    for day in days:
        passing = landscape(grid.shape, 100 + day).temperature.data
        stamp = (date(2020, 6, 1) + timedelta(7 * day)).isoformat()
        with RasterWriter(folder / f"day_{stamp}.tif", grid, ["lst"], ["K"], {"DATE_ACQUIRED": stamp}) as writer:
            writer.write(grid.window, 0.7 * lasting.data + 0.3 * passing + day)
    return folder


def quickened(trainer):
    takes = catalog.options(trainer)
    quick = QUICK_NETWORKS if QUICK_NETWORKS.keys() <= takes.keys() else QUICK
    return trainer | {key: value for key, value in quick.items() if key in takes}


@cache
def trained_options(name):
    """The options that give a method a tiny database; none if it needs none."""
    config = catalog.config(name)
    if catalog.trainer_name(config) is None or "database" not in catalog.options(config):
        return {}
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    quick = quickened(Composer().trainer(name, config, {}))
    archive = write_archive(folder / "archive")
    return sharpnet.train(name, archive, out=folder / "db", trainer=quick, device="cpu", progress=False).options
