"""A simulated landscape, for the demo, the tests and timing. Nothing in it was measured."""

from dataclasses import dataclass

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from sharpnet.io.raster.memory import Raster

BANDS = ("blue", "green", "red", "nir", "swir1", "swir2")

Image = NDArray[np.float32]

_PIXEL = 30.0
_FIELD = 22  # Pixels across a typical field.
_SPECTRA = {
    "soil": (0.11, 0.15, 0.19, 0.26, 0.35, 0.30),
    "leaf": (0.03, 0.07, 0.04, 0.46, 0.19, 0.08),
    "town": (0.15, 0.16, 0.17, 0.20, 0.22, 0.21),
    "water": (0.06, 0.06, 0.04, 0.02, 0.01, 0.01),
}


@dataclass(frozen=True)
class Landscape:
    """Rasters of 30 m pixels on one grid."""

    temperature: Raster
    guides: Raster
    elevation: Raster
    parcels: NDArray[np.int64] | None = None
    """A number for each field, and 0 off the farmland. None if there are no fields."""

    def coarse(self, factor: int) -> Raster:
        """The temperature as a sensor with pixels ``factor`` times larger sees it: each block's mean of T^4."""
        fine = self.temperature
        rows, cols = (size // factor for size in fine.data.shape[1:])
        blocks = fine.data[0, : rows * factor, : cols * factor].reshape(rows, factor, cols, factor)
        mean = np.square(np.square(blocks)).mean((1, 3), dtype=np.float64) ** 0.25
        return Raster(
            mean.astype(np.float32), fine.transform * Affine.scale(factor), fine.crs, unit="K", tags=fine.tags
        )


def landscape(shape: tuple[int, int] = (520, 640), seed: int = 0) -> Landscape:
    """Simulate fields, woods, towns and rivers on rolling ground, on a summer morning.

    The temperature depends on cover, wetness, height and slope, and also on weather and irrigation that no guide shows.

    Args:
        shape: The rows and columns of 30 m pixels.
        seed: Picks the landscape.

    Returns:
        The temperature in kelvin, six bands of reflectance and the elevation.

    Examples:
        >>> land = landscape((64, 96))
        >>> land.guides.data.shape, land.coarse(4).data.shape
        ((6, 64, 96), (1, 16, 24))
    """
    rng = np.random.default_rng(seed)

    def noise(width: float) -> Image:
        field = blur(rng.standard_normal(shape, np.float32), width)
        return field / np.float32(field.std() + 1e-12)

    parcel = _parcels(shape, rng, 2.5 * noise(25))

    def by_field() -> Image:
        return rng.random(parcel.max() + 1, np.float32)[parcel]

    relief = noise(45) + 0.12 * noise(9)
    height = 400 + 45 * relief
    channel = noise(50) + 0.06 * noise(7)
    steepness = np.hypot(*np.gradient(channel)) if min(shape) > 1 else 1
    water = np.clip(3 - np.abs(channel) / (steepness + 1e-6), 0, 1)
    wood = np.clip(8 * (relief + 0.25 * noise(3) - 0.9), 0, 1)
    town = np.clip(4 * (noise(28) + 0.3 * noise(3) - 1.3), 0, 1) * np.clip(0.75 + 0.3 * noise(0.8), 0, 1) * (1 - wood)
    green = np.clip(1.3 * by_field() - 0.15 + 0.05 * noise(2), 0, 1) * (1 - wood) + 0.92 * wood
    wet = np.clip(by_field() ** 3 + 0.1 * noise(6), 0, 1) * (1 - wood) + 0.6 * wood
    land = 1 - water
    shares = {
        "soil": land * (1 - town) * (1 - green),
        "leaf": land * (1 - town) * green,
        "town": land * town,
        "water": water,
    }
    sunward = -np.gradient(height, _PIXEL, axis=0) if shape[0] > 1 else 0 * height
    light = (1 + 0.6 * sunward) * (1 - 0.3 * wood)
    bands = []
    for band, darkening in enumerate((0.15, 0.15, 0.15, 0.1, 0.35, 0.45)):
        mixed = sum(share * _SPECTRA[name][band] for name, share in shares.items())
        bands.append(np.maximum(mixed * light * (1 - darkening * wet) + 0.003 * noise(0), 0.002))

    dry = (16 + 2.5 * noise(60)) * (1 - 0.55 * wet) * (1 - green) ** 1.3 + 2 * (1 - wet)
    warmth = land * ((1 - town) * (dry + 1.8 * (by_field() - 0.5)) + 19 * town + 12 * sunward) - 4 * water
    kelvin = blur(298 + warmth - 0.0065 * (height - 400) + 0.9 * noise(35) + 0.3 * noise(3), 0.7) + 0.15 * noise(0)

    place = Affine(_PIXEL, 0, 420_000, 0, -_PIXEL, 4_620_000), "EPSG:32631"
    tags = {"SOURCE": "simulated"}
    return Landscape(
        Raster(kelvin.astype(np.float32), *place, unit="K", tags=tags),
        Raster(np.stack(bands).astype(np.float32), *place, names=BANDS, tags=tags),
        Raster(height.astype(np.float32), *place, names=("elevation",), unit="m", tags=tags),
        np.where(water + wood + town < 0.1, parcel + 1, 0),
    )


def blur(image: NDArray[np.floating], width: float) -> Image:
    """Blur an image by a Gaussian of ``width`` pixels. From a width of 2, its mean is taken off too."""
    from scipy import fft, ndimage

    if width < 2:
        return ndimage.gaussian_filter(image.astype(np.float32), width)
    rows, cols = (np.exp(-0.5 * (np.pi * width * np.arange(n) / n) ** 2).astype(np.float32) for n in image.shape)
    spectrum = fft.dctn(image) * np.maximum(rows[:, None] * cols, 1e-12)
    spectrum[0, 0] = 0
    return fft.idctn(spectrum)


def _parcels(shape: tuple[int, int], rng: np.random.Generator, bend: Image) -> NDArray[np.int64]:
    """A number for each field: tilted, gently bent strips, each cut at its own places."""
    rows, cols = np.indices(shape, np.float32)
    along, across = rows * 0.96 + cols * 0.28 + bend, cols * 0.96 - rows * 0.28 + bend
    along, across = along - along.min(), across - across.min()
    edges = np.cumsum(rng.uniform(0.5, 1.5, int(along.max() / _FIELD * 2) + 2) * _FIELD)
    strip = np.searchsorted(edges, along)
    width, start = rng.uniform(0.5, 1.6, len(edges)) * _FIELD, rng.random(len(edges))
    lot = (across / width[strip] + start[strip]).astype(np.int64)
    return strip * (lot.max() + 1) + lot
