"""The sun's position, at the overpass and before it."""

import math
from dataclasses import dataclass
from datetime import UTC, date, datetime, time

import numpy as np
from numpy.typing import ArrayLike

from sharpnet.features.geolocation import Array, axes

_J2000 = datetime(2000, 1, 1, 12, tzinfo=UTC)
_DEGREES_PER_MINUTE = 0.25


@dataclass(frozen=True)
class Sun:
    """The sun's position, as the longitude and latitude in degrees where it is overhead."""

    longitude: float
    latitude: float
    day: date | None = None

    @classmethod
    def at(cls, moment: datetime) -> "Sun":
        """Locate the sun at a moment by the Astronomical Almanac's formulas (Michalsky 1988), without refraction."""
        days = (moment - _J2000).total_seconds() / 86400
        anomaly = _anomaly(days)
        ecliptic = math.radians(280.460 + 0.9856474 * days + 1.915 * math.sin(anomaly) + 0.020 * math.sin(2 * anomaly))
        tilt = math.radians(23.439 - 4e-7 * days)
        ascension = math.degrees(math.atan2(math.cos(tilt) * math.sin(ecliptic), math.cos(ecliptic)))
        sidereal = 280.46061837 + 360.98564736629 * days
        declination = math.degrees(math.asin(math.sin(tilt) * math.sin(ecliptic)))
        return cls((ascension - sidereal + 180) % 360 - 180, declination, moment.date())

    @classmethod
    def seen(cls, azimuth: float, elevation: float, longitude: float, latitude: float, day: date | None) -> "Sun":
        """Locate the sun from its angles at one place, with the azimuth clockwise from north."""
        azimuth, elevation = math.radians(azimuth), math.radians(elevation)
        level = math.cos(elevation)
        local = np.array([level * math.sin(azimuth), level * math.cos(azimuth), math.sin(elevation)])
        x, y, z = local @ axes(longitude, latitude)
        return cls(math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y))), day)

    def direction(self, local_axes: Array, minutes_before: ArrayLike = 0.0) -> Array:
        """Return the unit vector to the sun, (..., 3) east, north and up, at places with these `axes`."""
        longitude = self.longitude + _DEGREES_PER_MINUTE * np.asarray(minutes_before, dtype=float)
        towards = axes(longitude, np.full_like(longitude, self.latitude))[..., 2, :]
        return (local_axes @ towards[..., None])[..., 0]

    def angles(self, longitude: float, latitude: float) -> tuple[float, float]:
        """Return the sun's azimuth and elevation at one place, in degrees."""
        east, north, up = self.direction(axes(longitude, latitude))
        return math.degrees(math.atan2(east, north)) % 360, math.degrees(math.atan2(up, math.hypot(east, north)))

    @property
    def strength(self) -> float:
        """The irradiance above the atmosphere over its yearly mean."""
        if self.day is None:
            return 1.0
        anomaly = _anomaly((datetime.combine(self.day, time(12), UTC) - _J2000).days)
        return (1.00014 - 0.01671 * math.cos(anomaly) - 0.00014 * math.cos(2 * anomaly)) ** -2


def _anomaly(days: float) -> float:
    return math.radians(357.528 + 0.9856003 * days)
