"""Cast shadows and the sky view factor of a DEM.

``steps`` is as in `GeoLattice`. Terrain beyond the grid hides nothing.
"""

import math
from collections.abc import Iterable
from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray

from sharpnet.features.geolocation import Array
from sharpnet.features.terrain.flow import Heights
from sharpnet.grid import Window
from sharpnet.ops.windows import map_ordered

_NOTHING = np.float32(-1e9)
_SKY_REACH_M, _SKY_REACH_PIXELS = 3000, (8, 256)
_SKY_GROWTH = 1.3  # Each point sampled along a direction is this much further than the last.
_BLOCK = 256


def sunlit(height: Heights, steps: Array, suns: Iterable[Array]) -> NDArray[np.int32]:
    """Return (y, x) integers with bit i set where no terrain hides sun i.

    There are up to 31 ``suns``, each a vector east, north and up.
    """
    rays = [(bit, np.linalg.solve(steps, sun[:2]), sun[2]) for bit, sun in enumerate(suns) if sun[2] > 0]
    lit = np.zeros(height.shape, np.int32)
    for axis in 1, 0:
        chosen = [ray for ray in rays if np.abs(ray[1]).argmax() == axis]
        if not chosen:
            continue
        turned = np.ascontiguousarray(height.T) if axis else height
        bits = np.zeros(turned.shape, np.int32) if axis else lit
        for bit, towards, up in chosen:
            along = max(abs(towards[axis]), up * 1e-5)  # A sun overhead has no bearing.
            order = slice(None, None, -1 if towards[axis] > 0 else 1)
            _sweep(turned[order], float(towards[1 - axis] / along), float(up / along), bits[order], np.int32(1 << bit))
        if axis:
            lit |= bits.T
    return lit


def _sweep(height: Heights, drift: float, drop: float, lit: NDArray[np.int32], flag: np.int32) -> None:
    """Follow parallel rays from the first row to the last, each with the top of the shadow that it carries.

    In each row they fall by ``drop`` metres and move left by ``drift`` columns.
    """
    rows, width = height.shape
    reach = math.ceil(abs(drift) * rows)
    shadow = np.full(width + reach + 2, _NOTHING)
    for row in range(rows):
        start, share = divmod(row * drift + (reach if drift < 0 else 0), 1)
        rays, terrain = shadow[int(start) : int(start) + width + 1], height[row]
        rays -= drop
        lit[row] |= flag * (terrain >= rays[:-1] * (1 - share) + rays[1:] * share)
        np.maximum(rays[1:-1], terrain[:-1] * share + terrain[1:] * (1 - share), out=rays[1:-1])


def sky_view(height: Heights, steps: Array) -> Heights:
    """Return the diffuse light on each slope over that on an open plain, for an even sky (Dozier and Frew 1990)."""
    offsets = np.array([pair for pair in product(range(-2, 3), repeat=2) if math.gcd(*pair) == 1])
    east, north = steps @ offsets.T
    order = np.argsort(np.arctan2(east, north))
    offsets, bearings, lengths = offsets[order], np.arctan2(east, north)[order], np.hypot(east, north)[order]
    shares = (np.roll(bearings, -1) - np.roll(bearings, 1)) % (2 * np.pi) / (4 * np.pi)
    reach = int(np.clip(_SKY_REACH_M / lengths.min(), *_SKY_REACH_PIXELS))
    multiples = np.unique(np.round(_SKY_GROWTH ** np.arange(math.log(reach, _SKY_GROWTH)))).astype(int)
    to_ground, whole = np.linalg.inv(steps.T).astype(np.float32), Window(0, 0, *height.shape)

    def run(block: Window) -> Heights:
        near, padded = block.pad(1).clip(whole), block.pad(reach)
        around = np.full(padded.shape, _NOTHING)
        around[padded.clip(whole).within(padded).slices] = height[padded.clip(whole).slices]
        here = np.array(height[block.slices])
        change = np.stack([_change(height[near.slices], axis)[block.within(near).slices] for axis in (0, 1)])
        view, rise = np.zeros_like(here), np.empty_like(here)
        for (down, right), length, share in zip(offsets.tolist(), lengths.tolist(), shares.tolist(), strict=True):
            own = (down * change[0] + right * change[1]) / length
            horizon = np.maximum(own, 0)  # The tangent of its angle.
            for k in multiples[multiples * math.hypot(down, right) <= reach].tolist():
                beyond = around[block.within(Window(padded.top - k * down, padded.left - k * right, 0, 0)).slices]
                np.subtract(beyond, here, out=rise)
                rise *= 1 / (k * length)
                np.maximum(horizon, rise, out=horizon)
            open_share = 1 / (1 + horizon**2)
            view += share * (open_share - own * (math.pi / 2 - np.arctan(horizon) - horizon * open_share))
        return np.clip(view / np.sqrt(1 + np.square(np.tensordot(to_ground, change, 1)).sum(0)), 0, 1)

    out, blocks = np.empty(height.shape, np.float32), list(whole.tiles(_BLOCK))
    for block, part in zip(blocks, map_ordered(run, blocks, torch.device("cpu")), strict=True):
        out[block.slices] = part
    return out


def _change(height: Heights, axis: int) -> Heights:
    return np.gradient(height, axis=axis) if height.shape[axis] > 1 else np.zeros_like(height)
