"""From opened files to a scene on a device."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.footprint import PSF, Footprint, Law
from sharpnet.footprint.optics import law_of
from sharpnet.grid import Grid, Window
from sharpnet.io.inputs.image import InputImage
from sharpnet.io.inputs.open import Inputs
from sharpnet.ops.device_copy import upload
from sharpnet.ops.windows import crop
from sharpnet.scene.observation import Observation, Weighted
from sharpnet.scene.scene import Progress, Scene, Tile

LEAST_NATIVE_COVER = 0.3
_THERMAL_PSF = 0.5  # In native pixels: the usual stand-in for Landsat's optics, and its provider's resampling.


@dataclass(frozen=True)
class SensorOptions:
    """What the user says of the coarse sensor and its quantity. See `sharpnet.sharpen`."""

    law: Law | None = None
    psf: float | None = None
    bounds: tuple[float, float] | None = None


def ratio_of(inputs: Inputs) -> float:
    """How many times wider the sensor's pixels are than the fine ones, in the middle of their overlap."""
    coarse, fine = inputs.coarse.grid, inputs.grid
    area = abs(np.linalg.det(fine.jacobian(coarse, *fine.overlap(coarse).centre)))
    ratio = 1 / math.sqrt(area) if area > 0 else coarse.pixel_size / fine.pixel_size
    return round(ratio * (inputs.native_factor or 1), 4)


def load_scene(
    inputs: Inputs, device: torch.device, sensor: SensorOptions | None = None, progress: Progress | None = None
) -> Scene:
    """Build the scene of a run's opened files. Its fine layers stay in the files until a window is asked for."""
    image, sensor = inputs.coarse, sensor or SensorOptions()
    if sensor.law == "t4" and image.quantity != "temperature":
        raise SharpnetError(
            f"law=t4 is for temperature, but {image.label} reads as {image.quantity}. Give --units K if it is one."
        )
    bounds = sensor.bounds
    if bounds is not None and not bounds[0] < bounds[1]:
        raise SharpnetError(f"bounds is {bounds}. Give the lower end first.")
    typical = sensor.psf is None and inputs.resampled and image.quantity == "temperature"
    psf = _THERMAL_PSF if typical else sensor.psf
    law = sensor.law or law_of(image.quantity)
    return Scene.of(
        observe(inputs.images, inputs.grid, law, PSF(psf or 0.0), device),
        albedo=image.quantity == "albedo",
        bounds=(bounds[0] + image.zero, bounds[1] + image.zero) if bounds else None,
        known_psf=psf is not None,
        typical_psf=typical,
        streamed=True,
        progress=progress,
        tags=image.tags,
    )


def observe(images: Sequence[InputImage], fine: Grid, law: Law, psf: PSF, device: torch.device) -> list[Observation]:
    """Turn opened images into observations. Those on a grid of their own see ``fine`` through ``law`` and ``psf``."""
    return [
        on_fine_grid(image, device) if image.grid is None else _on_own_grid(image, image.grid, fine, law, psf, device)
        for image in images
    ]


def on_fine_grid(image: InputImage, device: torch.device) -> Observation:
    """Wrap an image on the fine grid, so that each window goes to ``device`` when it is read."""

    def move(array: np.ndarray) -> Tensor:
        return upload(array.astype(np.float32, copy=False), device)

    def read(window: Window) -> Weighted:
        values, valid = image.read(window)
        return move(values)[None], None if valid is None or valid.all() else move(valid)[None, None]

    native = image.native_factor or 1.0
    return Observation(
        image.role, read, image.names, None, image.time, image.label, native, image.identity, hazy=image.hazy
    )


def _on_own_grid(image: InputImage, grid: Grid, fine: Grid, law: Law, psf: PSF, device: torch.device) -> Observation:
    """Load a coarse image whole, and average it to its sensor's pixels if it was delivered finer."""
    values = torch.as_tensor(image.read(grid.window)[0], device=device)[None]
    if image.sensor_grid is not None:
        delivered, grid = grid, image.sensor_grid
        values = aggregate(values, Footprint.between(grid, delivered, law), LEAST_NATIVE_COVER)
    footprint = Footprint.between(grid, fine, law, psf)
    observation = Observation.coarse(values, footprint, image.role, time=image.time, label=image.label)
    return replace(observation, identity=image.identity)


def aggregate(fine: Tensor, footprint: Footprint, least_cover: float) -> Tensor:
    """An image with NaN for gaps as the footprint sees it, tile by tile. Pixels with less cover become NaN."""
    scene, bands = Scene.blank(footprint, fine), []
    for band in fine.split(1, 1):

        def read(tile: Tile, band: Tensor = band) -> Weighted:
            part = crop(band, tile.window)
            return part.nan_to_num(0.0), part.isfinite().to(part.dtype)

        means, cover = scene.degrade(read)
        bands.append(means.masked_fill(cover < least_cover - 1e-4, torch.nan))
    return torch.cat(bands, 1)
