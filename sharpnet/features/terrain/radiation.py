"""Sunlight on the slopes, at the overpass and in the periods before it that Qi 2016 uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from sharpnet.features.base import Feature, Lookup
from sharpnet.features.geolocation import Array
from sharpnet.features.scene_cache import compute_once
from sharpnet.features.site import Site
from sharpnet.features.terrain import horizon
from sharpnet.features.terrain.clear_sky import SOLAR_CONSTANT, iqbal_c, ozone_column
from sharpnet.features.terrain.slope import cached_elevation, cached_from_dem
from sharpnet.scene import Tile

MINUTES = (0.0, *np.arange(2.5, 150, 5).tolist())
"""The moments that are computed, in minutes before the overpass: 0, then the middle of each five minutes."""

PERIODS = {f"radiation_5min_{k}": range(k, k + 1) for k in range(1, 7)} | {
    f"radiation_15min_{k}": range(4 + 3 * k, 7 + 3 * k) for k in range(1, 9)
}
"""The last half hour in six steps, and the two hours before it in eight, as indices into MINUTES."""

RADIANCES = {
    "radiance_1": ("blue", 1997.0),
    "radiance_2": ("green", 1812.0),
    "radiance_3": ("red", 1533.0),
    "radiance_4": ("nir", 1039.0),
    "radiance_5": ("swir1", 230.8),
    "radiance_7": ("swir2", 84.90),
}
"""Each band of ETM+, and its sunlight above the atmosphere in W/m²/µm (Chander, Markham and Helder 2009)."""

_AEROSOL_DEPTH, _PRECIPITABLE_WATER = 0.1, 1.5
_SCALE_HEIGHT = 8446.0  # Metres, of the air's pressure.
_IRRADIANCE = "W/m2"


@dataclass(frozen=True)
class _Sky:
    """The sun's direction and the irradiance at each of `MINUTES`, as (moment, rows, columns, k) at the nodes."""

    direction: Array
    direct: Array
    """The irradiance at the scene's lowest and highest pressure. It is nearly linear in between."""
    diffuse: Array
    pressures: tuple[float, float]


def radiation_features(site: Site) -> dict[str, Feature]:
    """Define the radiances, illumination and radiation that the guides and the sun's position allow."""
    sun, scene = site.sun, site.scene
    if sun is None:
        return {}
    table = {}
    if site.sun_height() > 0:
        gain = site.sun_height() * sun.strength / np.pi
        for name, (band, sunlight) in RADIANCES.items():
            if band in scene.names:
                table[name] = Feature.of(partial(torch.mul, other=gain * sunlight), band, unit="W/m2/sr/um")
    if "elevation" not in scene.names or not _in_daylight(site):
        return table

    def cast(height: horizon.Heights, steps: Array) -> np.ndarray:
        return horizon.sunlit(height, steps, sun.direction(site.lattice().axes[site.lattice().middle], MINUTES))

    water, aerosol = site.options.get("precipitable_water"), site.options.get("aerosol_depth")
    air = _PRECIPITABLE_WATER if water is None else water, _AEROSOL_DEPTH if aerosol is None else aerosol
    sky = compute_once(scene, ("sky", sun, air), lambda: _sky(site, *air))
    shadows = cached_from_dem(site, ("shadow", sun), cast)
    overpass = compute_once(scene, ("sun", sun), lambda: sun.direction(site.lattice().axes))

    def facing(direction: Array, tile: Tile, get: Lookup) -> Tensor:
        return (site.lattice().spread(direction, tile) * get("_normal")).sum(1, keepdim=True).clamp_min(0)

    def at_height(ends: Array, tile: Tile, get: Lookup) -> Tensor:
        low, high = site.lattice().spread(ends, tile).split(1, 1)
        return torch.lerp(low, high, get("_air"))

    def lit(moment: int, get: Lookup) -> Tensor:
        return ((get("_shadows") >> moment) & 1).to(get("_normal").dtype)

    def direct(moment: int, tile: Tile, get: Lookup) -> Tensor:
        beam = at_height(sky().direct[moment], tile, get)
        return beam * facing(sky().direction[moment], tile, get) * lit(moment, get)

    def diffuse(moments: Sequence[int], tile: Tile, get: Lookup) -> Tensor:
        return at_height(sky().diffuse[list(moments)].mean(0), tile, get) * get("_sky_view")

    def total(moments: Sequence[int], tile: Tile, get: Lookup) -> Tensor:
        return sum(direct(moment, tile, get) for moment in moments) / len(moments) + diffuse(moments, tile, get)

    def air_above(_: Tile, get: Lookup) -> Tensor:
        low, high = sky().pressures
        return (((get("elevation") / -_SCALE_HEIGHT).exp() - low) / (high - low)).clamp(0, 1)

    def sunlit(_: Tile, get: Lookup) -> Tensor:
        return lit(0, get) * (get("_illumination") > 0)

    direct_inputs, diffuse_inputs = ("_normal", "_air", "_shadows"), ("_air", "_sky_view")
    table |= {
        "_normal": Feature.of(_normal, "_gradient"),
        "_air": Feature(air_above, 0, ("elevation",), (sky,)),
        "_shadows": Feature(lambda tile, _: shadows().read(tile), prerequisites=(shadows,)),
        "_illumination": Feature(lambda tile, get: facing(overpass(), tile, get), 0, ("_normal",), (overpass,)),
        "illumination": Feature.of(lambda cosine: cosine, "_illumination"),
        "sunlit": Feature(sunlit, 0, ("_normal", "_shadows", "_illumination")),
        "direct_radiation": Feature(partial(direct, 0), 0, direct_inputs, unit=_IRRADIANCE),
        "diffuse_radiation": Feature(partial(diffuse, [0]), 0, diffuse_inputs, unit=_IRRADIANCE),
    }
    for name, moments in PERIODS.items():
        table[name] = Feature(partial(total, moments), 0, (*direct_inputs, *diffuse_inputs), unit=_IRRADIANCE)
    return table


def why_no_radiation(site: Site) -> str | None:
    """Return a remark for a user who gave a DEM but gets no radiation features, or else None."""
    if "elevation" not in site.scene.names or site.centre is None or _in_daylight(site):
        return None
    if site.sun is None:
        return "The sun is not known, so there is no radiation. Give the time of day, or its azimuth and elevation."
    return "The sun is below the horizon, so there is no radiation. For an image taken by day, check the time's zone."


def _in_daylight(site: Site) -> bool:
    return max(site.sun_height(), site.sun_height(MINUTES[-1])) > 0


def _normal(gradient: Tensor) -> Tensor:
    """Return the terrain's unit normal: east, north and up."""
    up = (1 + gradient.square().sum(1, keepdim=True)).rsqrt()
    return torch.cat([-gradient * up, up], 1)


def _sky(site: Site, water: float, aerosol: float) -> _Sky:
    assert site.sun is not None
    assert site.centre is not None
    height = cached_elevation(site.scene)().whole()
    pressures = np.exp(np.clip([height.max(), height.min()], -500, 9000) / -_SCALE_HEIGHT) + np.array([0, 1e-3])
    direction = site.sun.direction(site.lattice().axes, np.reshape(MINUTES, (-1, 1, 1)))
    shares = iqbal_c(direction[..., 2:], pressures, water, aerosol, ozone_column(*site.centre, site.day))
    direct, diffuse = (SOLAR_CONSTANT * site.sun.strength * share for share in shares)
    return _Sky(direction, direct, diffuse, (float(pressures[0]), float(pressures[1])))
