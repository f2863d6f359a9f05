"""Slope, curvature and wetness of the terrain. Distances are metres on the Earth, whatever the grid's unit or shear."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.features.base import Feature, Lookup
from sharpnet.features.geolocation import Array
from sharpnet.features.scene_cache import Layer, compute_once
from sharpnet.features.site import Site
from sharpnet.features.terrain import flow, horizon
from sharpnet.grid import Window
from sharpnet.ops.filters import BoxWindow, differences, filter_axis, masked_mean
from sharpnet.ops.gaps import fill_from_pyramid
from sharpnet.scene import Scene, Tile

_HORN = np.array([[1.0, 2.0, 1.0]])
_MOST_PIXELS = 400_000_000
_LEAST_GRADIENT = 1e-3  # Level ground would have infinite wetness.


def terrain_features(site: Site) -> dict[str, Feature]:
    """Define the features that follow from a DEM among the guides, or none without one."""
    if "elevation" not in site.scene.names:
        return {}
    grids = site.scene.footprint.grids
    steps = np.array([[0.0, 1.0], [-1.0, 0.0]]) if grids is None else grids[1].steps()
    east, north = np.linalg.inv(steps.T).tolist()
    table = {"rise_east": _rise(*east), "rise_north": _rise(*north)}
    if site.centre is None:
        return table

    def per_metre(tile: Tile, _: Lookup) -> Tensor:
        return site.lattice().spread(site.lattice().per_metre, tile)

    def wetness(tile: Tile, get: Lookup) -> Tensor:
        size = math.sqrt(abs(np.linalg.det(site.lattice().steps[site.lattice().middle])))
        return (upstream().read(tile) * size / _length(get("_gradient")).clamp_min(_LEAST_GRADIENT)).log()

    upstream = cached_from_dem(site, "flow", flow.accumulation)
    sky = cached_from_dem(site, "sky", horizon.sky_view)
    sky_view = Feature(lambda tile, _: sky().read(tile), prerequisites=(sky,))
    return table | {
        "_per_metre": Feature(per_metre, prerequisites=(site.lattice,)),
        "_gradient": Feature(_gradient, 1, ("elevation", "_per_metre")),
        "_sky_view": sky_view,
        "slope": Feature.of(lambda gradient: _length(gradient).atan().rad2deg(), "_gradient", unit="degree"),
        "profile_curvature": Feature(_curvature, 1, ("elevation", "_gradient", "_per_metre"), unit="1/hm"),
        "wetness": Feature(wetness, 0, ("_gradient",), (upstream,)),
        "sky_view": sky_view,
    }


def cached_elevation(scene: Scene) -> Callable[[], Layer]:
    """Return a function that gives the whole DEM, which is read once."""
    return compute_once(scene, "elevation", lambda: Layer(_read_elevation(scene)))


def cached_from_dem(
    site: Site, key: Hashable, work: Callable[[flow.Heights, Array], NDArray[Any]]
) -> Callable[[], Layer]:
    """Return a function that gives ``work(dem, steps at its centre)`` as a layer, which is computed once."""

    def run() -> Layer:
        lattice = site.lattice()
        return Layer(work(cached_elevation(site.scene)().whole(), lattice.steps[lattice.middle]))

    return compute_once(site.scene, key, run)


def _read_elevation(scene: Scene) -> flow.Heights:
    """Read the whole DEM, also outside the mask, and fill its gaps so that water and shadows cross them."""
    fine, channel = scene.footprint.fine, scene.names.index("elevation")
    if math.prod(fine.shape) > _MOST_PIXELS:
        raise SharpnetError(
            f"Wetness and radiation need the whole DEM in memory, but it has {math.prod(fine.shape):,} pixels, and the "
            f"limit is {_MOST_PIXELS:,}. Choose a part with --area, or set features=qi,-wetness,-radiation."
        )
    height, known = np.empty(fine.shape, np.float32), np.ones(fine.shape, bool)

    def read(window: Window) -> None:
        assert scene.guides is not None
        guides, present = scene.guides(window)
        height[window.slices] = guides[0, channel].detach().cpu().numpy()
        if present is not None:
            known[window.slices] = present[0, 0].cpu().numpy() > 0

    list(scene.map(read, fine.tiles(scene.tile_size((0, 0))), "Reading the terrain"))
    if known.all() or not known.any():
        return height
    return fill_from_pyramid(torch.from_numpy(height)[None, None], torch.from_numpy(known)[None, None])[0, 0].numpy()


def _rise(down: float, right: float) -> Feature:
    """Define the terrain's gradient along a direction, given as weights on its change per row and per column."""

    def compute(tile: Tile, get: Lookup) -> Tensor:
        by_row, by_col = differences(get("elevation"), tile.guides[1])
        return down * by_row + right * by_col

    return Feature(compute, 1, ("elevation",))


def _gradient(tile: Tile, get: Lookup) -> Tensor:
    """Return the rise per metre east and north, (1, 2, y, x), over the 3 x 3 pixels of Horn 1981."""
    seen, matrix = tile.guides[1], get("_per_metre")
    by_row, by_col = differences(get("elevation"), seen)
    by_row = masked_mean(lambda image: filter_axis(image, _HORN, -1), by_row, seen)
    by_col = masked_mean(lambda image: filter_axis(image, _HORN, -2), by_col, seen)
    return matrix[:, 0::2] * by_row + matrix[:, 1::2] * by_col


def _length(gradient: Tensor) -> Tensor:
    return torch.hypot(*gradient.split(1, 1))


def _curvature(tile: Tile, get: Lookup) -> Tensor:
    """Return the second derivative along the slope, per 100 m and positive in hollows. It is zero beside gaps."""
    height, gradient, matrix, seen = get("elevation"), get("_gradient"), get("_per_metre"), tile.guides[1]
    east, north = (gradient / _length(gradient).clamp_min(1e-6)).split(1, 1)
    down, right = (matrix[:, :2] * east + matrix[:, 2:] * north).split(1, 1)
    z = F.pad(height, (1, 1, 1, 1))
    across = z[..., 2:] - z[..., :-2]
    curvature = down.square() * z[..., 1:-1].diff(2, -2) + right.square() * z[..., 1:-1, :].diff(2, -1)
    curvature += down * right * (across[..., 2:, :] - across[..., :-2, :]) / 2
    return 100 * curvature * (BoxWindow(1)(torch.ones_like(height) if seen is None else seen) > 8.5)
