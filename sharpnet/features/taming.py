"""Keeping wild values out of the features, and the patterns of land off open water."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from sharpnet.features.base import OPEN_WATER, Feature, Features, Lookup
from sharpnet.features.scene_cache import regular_sample
from sharpnet.grid import Window
from sharpnet.io.decode.roles import INDICES, REFLECTANCES
from sharpnet.ops.filters import BoxWindow, like
from sharpnet.scene import Scene, Tile

_WHOLE = 1_500_000  # Fine pixels up to which the whole scene is sampled.
_WINDOWS, _SIDE = 6, 48  # The number of windows along each side of a larger scene, and their size.
_PIXELS = 10_000
_TAIL = 0.005  # The share of the pixels at each end that lie outside a feature's usual range.
_SLACK = 2.0  # How far a feature may pass that range, in its widths.
_ALBEDO_LIMITS = (-1.0, 1.5)
_LEAST_WATER = 0.002  # As a share of the scene.


@dataclass(frozen=True)
class Taming:
    """Each feature's limits in a scene, and its usual value on open water. Calling it applies them to features.

    On water, what varies in an optical guide is glint, silt or noise, to which the slopes of land do not apply.
    """

    limits: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict)
    on_water: dict[str, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, scene: Scene, features: Features, water: bool) -> "Taming":
        """Measure the features at a regular sample of the scene's fine pixels. ``water`` says whether to seek any."""
        optical = [name for name in features.names if _is_optical(features, name)]
        water = water and bool(optical) and "ndvi" in features.table
        pixels = _sample(scene, _with_water(features).only([*features.names, OPEN_WATER]) if water else features)
        values = pixels[:, : len(features.names)]
        lows, highs = (part.split(1, 1) for part in _limits(values, scene.reflective))
        limits = dict(zip(features.names, zip(lows, highs, strict=True), strict=True))
        if not water:
            return cls(limits)
        wet = pixels[:, -1:] == 1
        wet = wet & (wet.sum(2, keepdim=True) > _LEAST_WATER * wet.shape[2])
        if not bool(wet.any()):
            return cls(limits)
        usual = values.masked_fill(~wet, torch.nan).nanmedian(2).values[..., None, None].split(1, 1)
        return cls(limits, {name: usual[features.names.index(name)] for name in optical})

    def __call__(self, features: Features) -> Features:
        features = _with_water(features) if self.on_water else features
        return replace(features, limits=self.limits, on_water=self.on_water)


def _limits(values: Tensor, reflective: bool) -> tuple[Tensor, Tensor]:
    """Return the lowest and highest value (batch, feature, 1, 1) to allow, from samples (batch, feature, pixel)."""
    low, high = values.nanquantile(like([_TAIL, 1 - _TAIL], values), 2)[..., None, None]
    # A feature that is constant in the sample, such as a rare class, has no usual range.
    slack = torch.where(high > low, _SLACK * (high - low), torch.inf)
    low, high = (low - slack).nan_to_num(-torch.inf), (high + slack).nan_to_num(torch.inf)
    if reflective:  # Albedo follows its bands however bright they are.
        return low.clamp_max(_ALBEDO_LIMITS[0]), high.clamp_min(_ALBEDO_LIMITS[1])
    return low, high


def _is_optical(features: Features, name: str) -> bool:
    inputs = features.table[name].inputs
    return all(_is_optical(features, each) for each in inputs) if inputs else name in (*REFLECTANCES, *INDICES)


def _with_water(features: Features) -> Features:
    """Add a layer to the table that is 1 on open water. It is 0 on the shore, whose pixels are part land."""
    inputs = ("ndvi", "nir") if "nir" in features.table else ("ndvi",)

    def compute(tile: Tile, get: Lookup) -> Tensor:
        land = 0.5 + 20 * get("ndvi")
        if "nir" in inputs:  # Snow has a negative NDVI too, but it is bright.
            land = torch.maximum(land, 20 * (get("nir") - 0.15))
        land, present = land.clamp(0, 1), tile.guides[1]
        return (1 - BoxWindow(1)(land if present is None else land * present)).clamp_min(0)

    return replace(features, table=features.table | {OPEN_WATER: Feature(compute, 1, inputs)})


def _sample(scene: Scene, features: Features) -> Tensor:
    """Return the features at pixels from all over the scene, as (batch, feature, pixel) with NaN in gaps."""
    fine = scene.footprint.fine
    windows = [fine]
    if scene.streamed and math.prod(fine.shape) > _WHOLE:
        rows, cols = (((np.arange(_WINDOWS) + 0.5) * size / _WINDOWS).astype(int).tolist() for size in fine.shape)
        windows = [Window(row, col, row + _SIDE, col + _SIDE).clip(fine) for row in rows for col in cols]
    return regular_sample(scene, features, _PIXELS, "Sampling the guides", windows)
