"""When and where a scene was taken, from the options and the tags."""

from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import cached_property, partial

import numpy as np

from sharpnet.errors import SharpnetError
from sharpnet.features.base import FeatureOptions
from sharpnet.features.geolocation import GeoLattice, axes, place
from sharpnet.features.scene_cache import compute_once
from sharpnet.features.terrain.sun import Sun
from sharpnet.grid import Grid
from sharpnet.io.tables.cells import parse_time
from sharpnet.scene import Scene

_RANGES = {
    "sun_azimuth": (-180, 360, "degrees clockwise from north"),
    "sun_elevation": (-90, 90, "degrees above the horizon"),
    "clusters": (2, 32, "the number of classes"),
    "aerosol_depth": (0, 3, "the optical depth at 500 nm"),
    "precipitable_water": (0, 10, "centimetres"),
}
_TIME_EXAMPLE = "Write it like 2020-07-31T10:45Z or 2020-07-31T12:45+02:00."
_TROPIC, _TROPIC_SLACK = 23.44, 5.0


class Site:
    """A scene's place, time and sun, with the checked options that they come from."""

    def __init__(self, scene: Scene, options: FeatureOptions) -> None:
        _check(options)
        self.scene, self.options = scene, options
        grids = scene.footprint.grids
        self._grid = None if grids is None or len(scene.coarse) > 1 else grids[1]
        self.lattice = compute_once(scene, "lattice", partial(_lattice, self._grid))

    @cached_property
    def centre(self) -> tuple[float, float] | None:
        """The longitude and latitude of the fine grid's centre, or None if the scene is not on a map."""
        grid = self._grid
        if grid is None or not (grid.crs.is_geographic or grid.crs.is_projected):
            return None
        longitude, latitude = map(float, place(grid, *grid.window.centre))
        return ((longitude + 180) % 360 - 180, latitude) if np.isfinite(longitude + latitude) else None

    @cached_property
    def when(self) -> date | None:
        """The time of the scene as a `datetime` in UTC, or a date alone, or None if it is not known."""
        given = self.options.get("time")
        if given is not None:
            return read_time(given)
        if (time := self.scene.time) is None:
            return None
        return time.moment if time.has_hour else time.day

    @property
    def day(self) -> date | None:
        """The scene's date in local solar time."""
        if isinstance(self.when, datetime):
            return (self.when + timedelta(hours=self.centre[0] / 15 if self.centre else 0)).date()
        return self.when

    @cached_property
    def sun(self) -> Sun | None:
        """The sun's position, from the given angles, or else the time, or else the tagged angles. None if unknown."""
        if self.centre is None:
            return None
        azimuth, elevation = self.options.get("sun_azimuth"), self.options.get("sun_elevation")
        if azimuth is not None and elevation is not None:
            sun = Sun.seen(azimuth, elevation, *self.centre, self.day)
            if abs(sun.latitude) > _TROPIC + _TROPIC_SLACK:
                raise SharpnetError(
                    f"At latitude {self.centre[1]:.1f} the sun never has azimuth {azimuth:g} and elevation "
                    f"{elevation:g}. Give the azimuth clockwise from north, and the elevation, not the zenith angle."
                )
            return sun
        if isinstance(self.when, datetime):
            return Sun.at(self.when)
        tags = {key.upper(): value for key, value in self.scene.tags.items()}
        with suppress(KeyError, ValueError):
            sun = Sun.seen(float(tags["SUN_AZIMUTH"]), float(tags["SUN_ELEVATION"]), *self.centre, self.day)
            if abs(sun.latitude) <= _TROPIC + _TROPIC_SLACK:
                return sun
        return None

    def sun_height(self, minutes_before: float = 0.0) -> float:
        """Return the sine of the sun's elevation at the centre, or -1 if it is not known."""
        if self.sun is None or self.centre is None:
            return -1.0
        return float(self.sun.direction(axes(*self.centre), minutes_before)[2])


def _lattice(grid: Grid | None) -> GeoLattice:
    assert grid is not None
    return GeoLattice(grid)


def _check(options: FeatureOptions) -> None:
    for name, (low, high, meaning) in _RANGES.items():
        value = options.get(name)
        if value is not None and not (isinstance(value, int | float | np.number) and low <= value <= high):
            raise SharpnetError(f"{name} is {value!r}. Give {meaning}, from {low} to {high}.")
    if (options.get("sun_azimuth") is None) != (options.get("sun_elevation") is None):
        raise SharpnetError("The sun's position needs both sun_azimuth and sun_elevation. Give both, or give time.")
    if options.get("time") is not None:
        read_time(options["time"])


def read_time(given: object) -> date:
    """Read a time as users give it: a `datetime` in UTC, or a date alone. A time of day needs its zone."""
    if isinstance(given, date) and not isinstance(given, datetime):
        return given
    try:
        moment = given if isinstance(given, datetime) else parse_time(str(given), None)
    except ValueError as error:
        raise SharpnetError(f"time is '{given}', {error}") from error
    if moment.tzinfo is not None:
        return moment.astimezone(UTC)
    if isinstance(given, datetime) or ":" in str(given) or moment.hour or moment.minute:
        raise SharpnetError(f"time is '{given}', which may be UTC or local time. {_TIME_EXAMPLE}")
    return moment.date()
