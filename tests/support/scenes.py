"""Simulated inputs, and sensor models that share no code with the package."""

from functools import cache

import numpy as np
import torch
from affine import Affine
from rasterio.warp import transform

from sharpnet import Raster
from sharpnet.synthetic.landscape import BANDS, landscape

ROLES = (*BANDS, "elevation")
SINUSOIDAL = "+proj=sinu +lon_0=-45 +R=6371007.181 +units=m"  # Sheared by about 0.55 over the simulated place.


@cache
def world(shape=(64, 80), seed=0):
    return landscape(shape, seed)


def tensors(seeds=(0,), factor=4, shape=(64, 80), device="cpu"):
    """The coarse image, the guides (ROLES) and the truth."""
    worlds = [world(shape, seed) for seed in seeds]
    layers = (
        [w.coarse(factor).data for w in worlds],
        [np.concatenate([w.guides.data, w.elevation.data]) for w in worlds],
        [w.temperature.data for w in worlds],
    )
    return tuple(torch.as_tensor(np.stack(layer), device=device) for layer in layers)


def block_mean(fine, factor, power=4):
    fine = np.asarray(fine, dtype=float)
    blocks = fine.reshape(*fine.shape[:-2], fine.shape[-2] // factor, factor, -1, factor)
    return (blocks**power).mean((-3, -1)) ** (1 / power)


def observe(fine, size, crs=None, power=4, samples=12):
    """A raster as pixels of `size` in another CRS see it, by point sampling. NaN where they are not covered in full."""
    crs, (height, width) = crs or fine.crs, fine.data.shape[1:]
    cols, rows = np.meshgrid(np.arange(width), np.arange(height))
    corner, right, below = (
        np.array(transform(fine.crs, crs, *(fine.transform * (cols.ravel() + x, rows.ravel() + y))))
        for x, y in ((0, 0), (1, 0), (0, 1))
    )
    left, top = (np.floor(corner[0].min() / size) - 2.3) * size, (np.ceil(corner[1].max() / size) + 2.6) * size
    shape = int((top - corner[1].min()) / size) + 3, int((corner[0].max() - left) / size) + 3
    total, count = np.zeros((2, shape[0] * shape[1]))
    values = fine.data[0].ravel().astype(float) ** power
    points = (np.arange(samples**2) + 0.5) / samples**2
    for across, down in zip(points, (points * samples**2 * 0.618034) % 1, strict=True):
        x, y = corner + across * (right - corner) + down * (below - corner)
        cell = ((top - y) / size).astype(int) * shape[1] + ((x - left) / size).astype(int)
        total += np.bincount(cell, values, len(total))
        count += np.bincount(cell, None, len(total))
    mean = total / np.where(count > 0.99 * np.median(count[count > 0]), count, np.nan)
    return Raster(mean.reshape(shape) ** (1 / power), Affine(size, 0, left, 0, -size, top), crs, unit=fine.unit)


def holed(raster, *holes):
    """A copy with NaN in each (rows, columns) slice."""
    data = raster.data.copy()
    for rows, cols in holes:
        data[:, rows, cols] = np.nan
    return Raster(data, raster.transform, raster.crs, raster.names, raster.unit, dict(raster.tags))


def rmse(result, truth):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(result, dtype=float) - np.asarray(truth)))))
