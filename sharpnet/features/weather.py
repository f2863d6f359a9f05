"""Weather between the stations: precipitation by kriging, and the air by regression plus kriging."""

import os
from dataclasses import dataclass
from itertools import product

import numpy as np
from torch import Tensor

from sharpnet.errors import SharpnetError, warn
from sharpnet.features.base import Feature, Lookup
from sharpnet.features.geolocation import Array, axes, geocentric
from sharpnet.features.scene_cache import compute_once
from sharpnet.features.site import Site
from sharpnet.io.tables.stations import UNITS, Readings, read_stations
from sharpnet.scene import Tile
from sharpnet.synthetic.mountain import MOUNTAIN, mountain_stations

_MOST_STATIONS, _FURTHEST_M = 200, 500_000
_RANGES = (0.1, 0.2, 0.4, 0.8, 1.6)  # As shares of the network's width.
_NUGGETS = (1e-8, 0.03, 0.1, 0.3)
_FEWEST_FOR_HEIGHT, _FEWEST_FOR_PLACE, _LEAST_RELIEF_M = 4, 10, 200
_LAPSE_RATE, _VAPOUR_HEIGHT = -0.0065, 2500.0  # The standard atmosphere, in K/m and m.


@dataclass(frozen=True)
class _Field:
    """One weather variable over a scene: its values on the `GeoLattice`, and its change per metre of height."""

    nodes: Array
    """(rows, columns, 1), at sea level if it depends on height."""
    per_metre: float


def weather_features(site: Site) -> dict[str, Feature]:
    """Define a feature for each variable in the stations' file, or none without such a file."""
    path = site.options.get("stations")
    if path is None and site.scene.tags.get("STATIONS") == MOUNTAIN:  # A tag must never name a file to read.
        path = MOUNTAIN
    if path is None:
        return {}
    if not isinstance(path, str | os.PathLike):
        raise SharpnetError(f"stations is {path!r}. Give the path of a CSV file.")
    if site.centre is None:
        raise SharpnetError("stations needs images on a map. Pass rasters to sharpnet.sharpen, not tensors.")
    key = "stations", os.fspath(path), site.when
    stations = compute_once(site.scene, key, lambda: mountain_stations() if path == MOUNTAIN else read_stations(path))()
    has_height = "elevation" in site.scene.names

    def feature(name: str) -> Feature:
        def compute(tile: Tile, get: Lookup) -> Tensor:
            value = site.lattice().spread(field().nodes, tile)
            value = value + field().per_metre * get("elevation") if field().per_metre else value
            return value.clamp_min(0)

        field = compute_once(
            site.scene, (*key, name), lambda: _field(site, name, stations.at(name, site.when, site.day))
        )
        return Feature(compute, 0, ("elevation",) if has_height else (), (field,), UNITS[name])

    return {name: feature(name) for name in stations.variables}


def krige(stations: Array, values: Array, targets: Array) -> Array:
    """Ordinary kriging from points (n, 3) to points (m, 3).

    The exponential variogram has the range and nugget that best predict each station from the others, since a few
    dozen stations are too few for a measured variogram.
    """
    from scipy.spatial.distance import cdist

    if len(values) == 1:
        return np.full(len(targets), values[0])
    distances, count, fits = cdist(stations, stations), len(values), []
    for share, nugget in product(_RANGES, _NUGGETS):
        reach = share * max(distances.max(), 1.0)
        system = np.pad(np.exp(-distances / reach) + nugget * np.eye(count), (0, 1), constant_values=1)
        system[-1, -1] = 0
        inverse = np.linalg.inv(system)
        weights = inverse[:, :-1] @ values
        left_out = weights[:-1] / np.diag(inverse)[:-1]  # Dubrule 1983.
        fits.append((np.square(left_out).mean(), reach, weights))
    best = min(error for error, *_ in fits)
    _, reach, weights = next(fit for fit in fits if fit[0] <= best * (1 + 1e-6))
    return np.exp(-cdist(targets, stations) / reach) @ weights[:-1] + weights[-1]


def _field(site: Site, name: str, readings: Readings) -> _Field:
    assert site.centre is not None
    lattice, origin = site.lattice(), geocentric(*site.centre)
    nodes = geocentric(lattice.longitude, lattice.latitude).reshape(-1, 3) - origin
    points = geocentric(readings.longitude, readings.latitude) - origin
    near = _nearest(points, nodes, readings, site.centre)
    points, values, per_metre, trend = points[near], readings.values[near], 0.0, np.zeros(len(nodes))

    if name != "precipitation":
        level = axes(*site.centre)[:2].T / 1e5 if len(near) >= _FEWEST_FOR_PLACE else np.zeros((3, 2))
        heights = readings.elevation[near] if "elevation" in site.scene.names else np.zeros(len(near))
        if np.isnan(heights).any():
            warn(
                f"{readings.path} lacks the elevation of {np.isnan(heights).sum()} of the stations, so {name} does not "
                "follow the terrain. Give every station's height in a column named elevation."
            )
            heights = np.zeros(len(near))
        elif "elevation" in site.scene.names and (len(near) < _FEWEST_FOR_HEIGHT or np.ptp(heights) < _LEAST_RELIEF_M):
            per_metre = _LAPSE_RATE if name == "air_temperature" else -values.mean() / _VAPOUR_HEIGHT
            values, heights = values - per_metre * heights, np.zeros(len(near))
        design = np.column_stack([heights / 1e3, points @ level])
        # Stations along a line, or whose height follows their place, say nothing about the trend across it.
        slopes = np.linalg.lstsq(design - design.mean(0), values - values.mean(), rcond=0.01)[0]
        values, per_metre, trend = values - design @ slopes, per_metre + slopes[0] / 1e3, nodes @ level @ slopes[1:]
    return _Field((trend + krige(points, values, nodes)).reshape(*lattice.longitude.shape, 1), float(per_metre))


def _nearest(points: Array, nodes: Array, readings: Readings, centre: tuple[float, float]) -> np.ndarray:
    """Return the indices of the stations that are near enough to the scene to be used."""
    from scipy.spatial import KDTree

    distances = KDTree(nodes).query(points)[0]
    order = np.argsort(distances, kind="stable")[:_MOST_STATIONS]
    if distances.min() > _FURTHEST_M:
        raise SharpnetError(
            f"{readings.path}: the nearest station is {distances.min() / 1e3:,.0f} km from the scene, which is at "
            f"longitude {centre[0]:.2f} and latitude {centre[1]:.2f}. Check that longitude and latitude are not "
            "swapped, and that west and south are negative."
        )
    if far := int((distances > _FURTHEST_M).sum()):
        warn(f"{readings.path}: {far} of the stations are over {_FURTHEST_M // 1000} km away, and are left out.")
    return order[distances[order] <= _FURTHEST_M]
