"""Training `climatology`: one pass over an archive, which adds each image's detail to running means."""

import time
from typing import Any

import numpy as np
import torch

from sharpnet.data import Source
from sharpnet.data.reader import Reader
from sharpnet.errors import SharpnetError, warn
from sharpnet.footprint.optics import law_of
from sharpnet.grid import LONLAT, Grid, Window, project
from sharpnet.io import database
from sharpnet.io.decode.units import words
from sharpnet.io.decode.windowed import EmptyImageError
from sharpnet.io.raster.resample import Aligner, Patch
from sharpnet.methods.archive.climatology_file import Region, layer_of, pack, read_climatology, whole_blocks
from sharpnet.ops.analogues import WIDEST_DETAIL
from sharpnet.ops.filters import gaussian_blur, gaussian_radius
from sharpnet.training.job import Job

_TILE = 512
_CHECKPOINT_SECONDS = 30.0
_SAME_SIZE = 1.25


class ClimatologyTrainer:
    """Builds or extends a database of mean fine detail. It grows with the ground covered, not with the dates."""

    def __call__(self, job: Job) -> dict[str, Any]:
        checkpoint = job.work / "means.safetensors"
        regions: list[Region] = []
        quantity, done = None, 0
        if (start := checkpoint if checkpoint.exists() else job.base) is not None:
            earlier, regions = read_climatology(start, job.name)
            quantity, done = earlier.extra["quantity"], earlier.extra.get("done", 0)
        if done:
            job.say(f"Resuming after {done} of {len(job.sources)} images.")
        saved = time.monotonic()
        for number, source in enumerate(job.each(job.sources[done:], "Averaging"), done + 1):
            try:
                reader = Reader(source)
            except EmptyImageError:
                warn(f"{source.name} has no valid pixels, and adds nothing.")
                continue
            with reader:
                _check(reader, source, quantity := quantity or reader.coding.quantity)
                _add(reader, _layer(source, reader.grid), regions, WIDEST_DETAIL * job.factor)
            if regions and time.monotonic() - saved >= _CHECKPOINT_SECONDS:
                facts, arrays = pack(regions)
                facts |= {"quantity": quantity, "done": number}
                database.save(checkpoint, database.Header(job.name, job.factor, {}, 0.0, [], facts), arrays)
                saved = time.monotonic()
        if not regions or quantity is None:
            raise SharpnetError("No image of the archive has valid pixels. Give clearer dates.")
        facts, arrays = pack(regions)
        size = regions[0].grid(regions[0].extent).pixel_size
        database.save(job.out, job.header(size, law_of(quantity), quantity=quantity, **facts), arrays)
        layers, pixels = len(np.unique(arrays["index"][:, 3])), np.count_nonzero(arrays["count"])
        job.say(f"{len(job.sources)} image(s) read: {layers} monthly layer(s) with {pixels:,} pixels in all.")
        return {"database": str(job.out)}


def _check(reader: Reader, source: Source, quantity: str) -> None:
    if (bands := len(reader.coding.bands)) > 1:
        raise SharpnetError(f"{source.name} has {bands} bands. Give each date as a raster of one band.")
    if reader.coding.quantity != quantity:
        raise SharpnetError(
            f"{source.name} reads as {reader.coding.quantity}, and the images before it as {quantity}. "
            "Train a database for each."
        )


def _layer(source: Source, grid: Grid) -> int:
    return layer_of(source.time.day.month if source.time else 0, _at_night(source, grid))


def _at_night(source: Source, grid: Grid) -> bool:
    """Tell night from day by the name, the sun's elevation or the local solar time. Without any, it is day."""
    if named := {"day", "night"}.intersection(words(source.name)):
        return "night" in named
    if source.sun is not None:
        return source.sun[1] < 0
    if (taken := source.time) is None or not taken.has_hour:
        return False
    longitude = float(project(grid.crs, LONLAT, *grid.to_map(*grid.window.centre))[0])
    return abs((taken.clock_hours + longitude / 15) % 24 - 12) > 6


def _region(grid: Grid, regions: list[Region]) -> Region:
    """Return the region that shares an image's ground and about its pixel size, or else a new one."""
    for region in regions:
        known = region.grid(region.extent)
        if not (shared := known.overlap(grid)).empty:
            ratio = known.crop(shared).pixel_size / grid.pixel_size
            if 1 / _SAME_SIZE < ratio < _SAME_SIZE:
                return region
    return Region(grid.transform, grid.crs)


def _add(reader: Reader, layer: int, regions: list[Region], width: float) -> None:
    """Add an image, less its local mean over ``width`` pixels."""

    def read(window: Window) -> Patch:
        values = reader.truth(window).numpy()
        return np.nan_to_num(values), np.isfinite(values[0])

    grid, region = reader.grid, _region(reader.grid, regions)
    new = not region.blocks
    rows, cols = np.meshgrid(np.linspace(0, grid.height, 9), np.linspace(0, grid.width, 9))
    places = np.array(region.grid(grid.window).locate(*grid.to_map(rows, cols), grid.crs)).reshape(2, -1)
    covered = whole_blocks(Window.around(*places[:, np.isfinite(places).all(0)]))
    aligner = Aligner(read, 1, grid, region.grid(covered))
    for window in covered.tiles(_TILE):
        padded = window.pad(gaussian_radius(width)).clip(covered)
        values, valid = aligner.read(padded.within(covered))
        valid = np.ones(padded.shape, bool) if valid is None else valid
        inside = window.within(padded).slices
        if valid[inside].any():
            image = torch.from_numpy(values - values[0, valid].mean())[None]
            detail = image - gaussian_blur(image, width, torch.from_numpy(valid).to(image.dtype)[None, None])
            region.add(layer, window, detail[0, 0].numpy()[inside], valid[inside])
    if new and region.blocks:
        regions.append(region)
