"""A simulated place on several dates: one lasting pattern, and a passing one for each date."""

from dataclasses import replace

import numpy as np
from scenes import block_mean, world
from scipy import ndimage
from series import day, save

SHAPE = (128, 128)
FACTOR = 4


def fine_on(number, passing=0.25, shape=SHAPE):
    lasting, own = (world(shape, seed).temperature for seed in (0, 1 + number))
    return replace(lasting, data=lasting.data + passing * (own.data - own.data.mean()) + number % 5)


def coarse_of(fine):
    return replace(world(fine.data.shape[1:]).coarse(FACTOR), data=block_mean(fine.data, FACTOR))


def roughly(fine, seed=0, noise=0.5):
    """As a sensor with a blur of half a pixel, a shift of a quarter, a bias of -2 K and noise sees it."""
    blurred = ndimage.gaussian_filter(fine.data.astype(float), (0, FACTOR / 2, FACTOR / 2), mode="nearest")
    coarse = coarse_of(replace(fine, data=ndimage.shift(blurred, (0, 1, 0), order=0, mode="nearest")))
    return replace(coarse, data=coarse.data + np.random.default_rng(seed).normal(-2, noise, coarse.data.shape))


def dated(raster, folder, number, hour="10:00", name="fine"):
    return save(raster, folder / f"{name}{number}.tif", f"{day(number)}T{hour}:00Z")
