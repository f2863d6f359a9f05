"""A simulated mountain range with weather stations, placed and timed like the scene of Qi 2016. Nothing was measured.

Its physics is cruder than that of the features, and shares no code with them.
"""

from datetime import datetime
from pathlib import Path

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS

from sharpnet.grid import LONLAT, Grid, project
from sharpnet.io.decode.acquisition import time_tags
from sharpnet.io.raster.memory import Raster
from sharpnet.io.tables.stations import Place, Series, Stations
from sharpnet.synthetic.landscape import BANDS, Image, Landscape
from sharpnet.utils.times import Acquisition

MOUNTAIN = "simulated:mountain"
"""Stands for this scene as a source of data, and for its stations in place of a file."""

TIME = datetime.fromisoformat("1999-09-07T18:50:00Z")
SUN = (148.37, 48.39)
"""Azimuth and elevation."""

_PIXEL, _WEST, _NORTH, _CRS = 57.0, 435_000, 4_845_000, CRS.from_epsg(32610)
_EARLIER_SUN = (132.6, 42.6)  # 50 minutes before the overpass: the ground warms with a lag.
_COVERS = {  # Reflectances, then kelvin above the air in full sun on dry ground.
    "conifers": (0.020, 0.035, 0.022, 0.22, 0.08, 0.035, 3.0),
    "broadleaves": (0.025, 0.060, 0.035, 0.40, 0.17, 0.07, 4.5),
    "shrubs": (0.045, 0.075, 0.070, 0.31, 0.21, 0.11, 10.0),
    "clearcut": (0.075, 0.100, 0.130, 0.21, 0.29, 0.20, 20.0),
    "pasture": (0.070, 0.110, 0.120, 0.33, 0.31, 0.17, 16.0),
    "water": (0.040, 0.040, 0.025, 0.015, 0.005, 0.003, -3.0),
}

Array = NDArray[np.float64]


def mountain_grid(shape: tuple[int, int] = (900, 900)) -> Grid:
    return Grid(*shape, Affine(_PIXEL, 0, _WEST, 0, -_PIXEL, _NORTH), _CRS)


def mountain(shape: tuple[int, int] = (900, 900), seed: int = 0) -> Landscape:
    """Simulate forested ridges, clearcuts, pasture and lakes on 57 m pixels, on a September morning.

    The temperature follows the air, the cover, the sunlight on each slope and the moisture of the soil, and has a part
    that nothing explains.
    """
    from scipy import fft, ndimage

    rng, grid = np.random.default_rng(seed), mountain_grid(shape)
    frequency = np.hypot(*np.ix_(*(np.pi * np.arange(size) / size for size in shape)))

    def noise(width: float) -> Image:
        spectrum = rng.standard_normal(shape) * np.exp(-0.5 * np.square(width * frequency))
        spectrum[0, 0] = 0
        field = fft.idctn(spectrum, norm="ortho")
        return field / (field.std() + 1e-30)

    ridges = sum(size * np.hypot(noise(width), 0.1) for width, size in ((34, 260), (11, 110), (4, 42), (1.6, 8)))
    height = np.maximum(ridges * (1 + 0.35 * np.tanh(noise(70))), 115) - 60
    south, east = np.gradient(height, _PIXEL)
    hollow = np.tanh((ndimage.gaussian_filter(height, 5) - height) / 40)

    def sunlight(azimuth: float, elevation: float) -> Image:
        bearing, angle = np.radians([azimuth, elevation])
        facing = np.sin(angle) - np.cos(angle) * (east * np.sin(bearing) - south * np.cos(bearing))
        return 0.15 + 0.85 * np.maximum(facing, 0) / np.sqrt(1 + east**2 + south**2) / np.sin(angle)

    stand = tuple(
        ndimage.distance_transform_edt(rng.random(shape) > 0.012, return_distances=False, return_indices=True)
    )
    kind = np.searchsorted([0.52, 0.72, 0.87], rng.random(shape)[stand])
    kind = np.where(height <= 55, 5, np.where((height[stand] < 130), 4, kind))
    shares = ndimage.gaussian_filter(np.eye(len(_COVERS))[kind], (0.5, 0.5, 0))
    *spectra, heating = np.moveaxis(shares @ np.array(list(_COVERS.values())), 2, 0)
    vigour = 0.6 * rng.standard_normal(shape)[stand] + 0.5 * noise(1.5)
    light = 0.2 + 0.8 * sunlight(*SUN)
    bands = [
        np.maximum(band * (1 + response * vigour) * (light + haze) / (1 + haze) + 0.002 * noise(0), 0.001)
        for band, response, haze in zip(spectra, (-0.05, 0, -0.1, 0.08, -0.06, -0.1), (2, 1, 0.6, 0, 0, 0), strict=True)
    ]

    rain, air, vapour = _weather(*grid.to_map(*np.indices(shape) + 0.5), height)
    dryness = (1 - 0.012 * rain) * (1 - 0.12 * hollow) * (1 - 0.08 * vigour)
    surface = air + (heating + 2) * dryness * sunlight(*_EARLIER_SUN) + 0.5 * noise(20) + 0.45 * noise(2)
    kelvin = surface - 0.09 * vapour * (surface - 280)  # As seen through the air.
    kelvin = ndimage.gaussian_filter(kelvin, 0.6) + 0.2 * noise(0)

    place, tags = (grid.transform, grid.crs), {"SOURCE": "simulated"} | time_tags(Acquisition.of(TIME))
    return Landscape(
        Raster(kelvin.astype(np.float32), *place, unit="K", tags=tags),
        Raster(np.stack(bands).astype(np.float32), *place, names=BANDS, tags=tags),
        Raster(height.astype(np.float32), *place, names=("elevation",), unit="m", tags=tags),
    )


def mountain_stations() -> Stations:
    """Simulate the stations of Qi 2016: 37 with precipitation, 19 with vapour and 12 with temperature."""
    rng = np.random.default_rng(0)
    x, y = mountain_grid().to_map(*rng.uniform(-200, 1100, (2, 37)))
    height = np.round(55 + 1100 * rng.random(37) ** 2)
    places: list[Place] = list(zip(*(axis.round(5).tolist() for axis in project(_CRS, LONLAT, x, y)), strict=True))
    series: dict[str, dict[Place, Series]] = {}
    gauges = ("precipitation", 37, 0.5), ("air_temperature", 12, 0.2), ("water_vapour", 19, 0.03)
    for (name, count, error), values in zip(gauges, _weather(x, y, height), strict=True):
        measured = np.maximum(values[:count] + error * rng.standard_normal(count), 0).round(2)
        series[name] = {place: {None: value} for place, value in zip(places, measured.tolist(), strict=False)}
    return Stations(Path(MOUNTAIN), dict(zip(places, height.tolist(), strict=True)), series)


def _weather(x: Array, y: Array, height: Array) -> tuple[Array, Array, Array]:
    """Two weeks' rain in mm, the air's temperature in K and its water in cm. The sea lies to the west."""
    east, south = (x - _WEST) / 1e3, (_NORTH - y) / 1e3
    rain = 4 + 22 * np.exp(-(np.square(east - 10) + np.square(south - 14)) / 500) + 3 * np.sin((east + south) / 11)
    air = 292 + 0.07 * east - 0.0058 * height + 1.2 * np.sin(south / 13) * np.cos(east / 17)
    return rain, air, (2.1 - 0.008 * east + 0.15 * np.cos(south / 15)) * np.exp(-height / 2300)
