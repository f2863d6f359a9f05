"""From opened files to a scene on a device."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.footprint import PSF, Footprint, Law
from sharpnet.footprint.optics import law_of
from sharpnet.grid import Window
from sharpnet.io.inputs.coarse import Coarse
from sharpnet.io.inputs.open import Inputs
from sharpnet.ops.device_copy import upload
from sharpnet.ops.windows import crop
from sharpnet.scene.scene import Progress, Scene, Tile, Weighted

_LEAST_NATIVE_COVER = 0.3
_THERMAL_PSF = 0.5  # In native pixels: the usual stand-in for Landsat's optics, and its provider's resampling.


def ratio_of(inputs: Inputs) -> float:
    """How many times wider the sensor's pixels are than the fine ones, in the middle of their overlap."""
    coarse, fine = inputs.coarse.grid, inputs.grid
    area = abs(np.linalg.det(fine.jacobian(coarse, *fine.overlap(coarse).centre)))
    ratio = 1 / math.sqrt(area) if area > 0 else coarse.pixel_size / fine.pixel_size
    return round(ratio * (inputs.native_factor or 1), 4)


def load_scene(
    inputs: Inputs,
    device: torch.device,
    *,
    law: Law | None = None,
    psf: float | None = None,
    bounds: tuple[float, float] | None = None,
    progress: Progress | None = None,
) -> Scene:
    """``law`` and ``bounds`` (in the input's unit) replace those of the image's quantity."""
    image, stencil = inputs.coarse, inputs.mask
    if law == "t4" and image.quantity != "temperature":
        raise SharpnetError(
            f"law=t4 is for temperature, but {image.label} reads as {image.quantity}. Give --units K if it is one."
        )
    if bounds is not None and not bounds[0] < bounds[1]:
        raise SharpnetError(f"bounds is {bounds}. Give the lower end first.")
    typical = psf is None and inputs.resampled and image.quantity == "temperature"
    psf = _THERMAL_PSF if typical else psf
    law, albedo = law or law_of(image.quantity), image.quantity == "albedo"

    def observed(image: Coarse, native_factor: float | None) -> Scene:
        values, grid = torch.as_tensor(image.values, device=device)[None], image.grid
        if native_factor is not None:
            grid = image.grid.refine(1 / native_factor)
            values = aggregate(values, Footprint.between(grid, image.grid, law), _LEAST_NATIVE_COVER)
        footprint = Footprint.between(grid, inputs.grid, law, PSF(psf or 0.0))
        return Scene(values.nan_to_num(0.0), values.isfinite().float(), footprint, label=image.label)

    def move(array: np.ndarray) -> Tensor:
        return upload(array.astype(np.float32, copy=False), device)

    def guides(window: Window) -> Weighted:
        layers, present = inputs.guides.read(window)
        return move(layers)[None], None if present is None else move(present)[None, None]

    return replace(
        observed(image, inputs.native_factor),
        frames=tuple(observed(*frame) for frame in inputs.frames),
        guides=guides if inputs.guides.names else None,
        names=inputs.guides.names,
        mask=None if stencil is None else lambda window: move(stencil.read(window))[None, None],
        bounds=(bounds[0] + image.zero, bounds[1] + image.zero) if bounds else (0.0, 1.0) if albedo else None,
        reflective=albedo,
        known_psf=psf is not None,
        typical_psf=typical,
        streamed=True,
        progress=progress,
        tags=image.tags | ({"ACQUISITION_TIME": image.time} if image.time else {}),
    ).without_masked()


def aggregate(fine: Tensor, footprint: Footprint, least_cover: float) -> Tensor:
    """An image with NaN for gaps as the footprint sees it, tile by tile. Pixels with less cover become NaN."""
    blank = fine.new_zeros(len(fine), 1, *footprint.coarse.shape)
    scene, bands = Scene(blank, blank, footprint, streamed=True), []
    for band in fine.split(1, 1):

        def read(tile: Tile, band: Tensor = band) -> Weighted:
            part = crop(band, tile.window)
            return part.nan_to_num(0.0), part.isfinite().to(part.dtype)

        means, cover = scene.degrade(read)
        bands.append(means.masked_fill(cover < least_cover - 1e-4, torch.nan))
    return torch.cat(bands, 1)
