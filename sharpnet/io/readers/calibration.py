"""Radiance as a temperature, and as a reflectance at the top of the atmosphere."""

import math

import numpy as np

from sharpnet.grid import Grid
from sharpnet.io.raster.source import Array
from sharpnet.utils.times import Acquisition

RADIANCE = "W/m2/sr/um"
USUAL_RADIANCE = (1.0, 25.0)
LOWEST_SUN = 5.0
"""Degrees of elevation under which reflective bands show too little to guide."""
BRIGHTNESS_NOTE = "is read as brightness temperature at the sensor, as a rule a few kelvin under the surface's"


def brightness(k1: float, k2: float, radiance: Array, _: Grid) -> Array:
    return k2 / np.log1p(k1 / np.where(radiance > 0, radiance, np.nan))


def reflectance_per_radiance(irradiance: float, elevation: float, time: Acquisition) -> float:
    """Return the factor from radiance to reflectance, for ``irradiance`` in W/m²/µm and ``elevation`` in degrees."""
    day = time.day.timetuple().tm_yday
    distance = 1 - 0.01672 * math.cos(math.radians(0.9856 * (day - 4)))
    return math.pi * distance**2 / (irradiance * math.sin(math.radians(elevation)))
