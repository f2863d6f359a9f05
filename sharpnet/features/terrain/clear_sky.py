"""Sunlight under a clear sky, by model C of Iqbal 1983."""

import math
from datetime import date

import numpy as np
from numpy.typing import ArrayLike

from sharpnet.features.geolocation import Array

SOLAR_CONSTANT = 1367.0

_ANGSTROM = 1.3
_SCATTERING_ALBEDO, _FORWARD_SHARE, _GROUND_ALBEDO = 0.9, 0.84, 0.2
_MOST_RAYLEIGH_MASS = 14  # Beyond this air mass the fitted formula turns, and would clear the sky at sunrise.


def iqbal_c(cos_zenith: Array, pressure: ArrayLike, water: float, aerosol: float, ozone: float) -> tuple[Array, Array]:
    """Return the direct irradiance facing the sun and the diffuse one on a level surface, relative to space.

    ``pressure`` is relative to sea level's, ``aerosol`` the optical depth at 500 nm, and ``water`` and ``ozone`` are
    in centimetres.
    """
    height, pressure = np.clip(cos_zenith, 0, 1), np.asarray(pressure)
    relative_mass = 1 / (height + 0.15 * (93.885 - np.degrees(np.arccos(height))) ** -1.253)
    mass = relative_mass * pressure

    capped = np.minimum(mass, _MOST_RAYLEIGH_MASS)
    rayleigh = np.exp(-0.0903 * capped**0.84 * (1 + capped - capped**1.01))
    gases = np.exp(-0.0127 * mass**0.26)
    path = ozone * relative_mass
    gases *= 1 - 0.1611 * path * (1 + 139.48 * path) ** -0.3035 + 0.002715 * path / (1 + 0.044 * path + 3e-4 * path**2)
    path = water * relative_mass * pressure**0.75
    gases *= 1 - 2.4959 * path / ((1 + 79.034 * path) ** 0.6828 + 6.385 * path)
    depth = aerosol * (0.2758 * (0.38 / 0.5) ** -_ANGSTROM + 0.35)
    haze = np.exp(-(depth**0.873) * (1 + depth - depth**0.7088) * mass**0.9108)
    unabsorbed = np.maximum(1 - (1 - _SCATTERING_ALBEDO) * (1 - mass + mass**1.06) * (1 - haze), np.maximum(haze, 1e-9))
    scattered = 1 - haze / unabsorbed

    direct = 0.9751 * rayleigh * gases * haze * (height > 0)
    first_pass = 0.79 * height * gases * unabsorbed * (0.5 * (1 - rayleigh) + _FORWARD_SHARE * scattered)
    first_pass /= 1 - mass + mass**1.02
    sky_albedo = 0.0685 + (1 - _FORWARD_SHARE) * scattered
    total = (direct * height + first_pass) / (1 - _GROUND_ALBEDO * sky_albedo)
    return direct, total - direct * height


def ozone_column(longitude: float, latitude: float, day: date | None) -> float:
    """Return the ozone column in centimetres by van Heuklon 1979, or its yearly mean without a ``day``."""
    north = latitude >= 0
    base, swing, lag, waves, stretch = (150, 40, -30, 3, 1.28) if north else (100, 30, 152.625, 2, 1.5)
    turn = -75 if not north else 20 if longitude > 0 else 0
    season = 0.0 if day is None else swing * math.sin(math.radians(0.9865 * (day.timetuple().tm_yday + lag)))
    excess = base + season + 20 * math.sin(math.radians(waves * (longitude + turn)))
    return (235 + excess * math.sin(math.radians(stretch * latitude)) ** 2) / 1000
