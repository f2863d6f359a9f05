"""The types for a feature and a set of features, and the options that derived features take."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TypedDict

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.scene import Tile, Weighted

OPEN_WATER = "_open_water"
"""The name of the layer that is 1 on water away from the shore. See `Taming`."""

Lookup = Callable[[str], Tensor]
"""A function that returns another feature's layer on the same tile, by name."""


class FeatureOptions(TypedDict, total=False):
    """The options of derived features, which every guided method takes.

    Attributes:
        time: When the coarse image was taken, with its time zone. By default the image's tags say.
        sun_azimuth: Degrees clockwise from north. With ``sun_elevation`` it takes the place of ``time`` for the sun.
        sun_elevation: Degrees above the horizon.
        stations: A CSV file of weather stations' readings.
        clusters: The number of land-cover classes to find.
        aerosol_depth: The optical depth at 500 nm.
        precipitable_water: The water in the air's column, in centimetres.
    """

    time: str | datetime | None
    sun_azimuth: float | None
    sun_elevation: float | None
    stations: str | os.PathLike[str] | None
    clusters: int | None
    aerosol_depth: float | None
    precipitable_water: float | None


@dataclass(frozen=True)
class Feature:
    """A recipe for one fine layer (batch, 1, y, x). ``compute`` gets the tile, and a lookup of other features.

    A feature whose name starts with an underscore is a step towards others, and may have more channels.
    """

    compute: Callable[[Tile, Lookup], Tensor]
    halo: int = 0
    """How many pixels away ``compute`` looks, in the tile and in its inputs."""
    inputs: tuple[str, ...] = ()
    """The names of the features that it looks up. Their halos add to its own."""
    prerequisites: tuple[Callable[[], object], ...] = ()
    """Scene-wide computations that it needs, from `compute_once`. They run when the feature is first chosen."""
    unit: str | None = None

    @classmethod
    def of(cls, formula: Callable[..., Tensor], *inputs: str, unit: str | None = None) -> "Feature":
        """Build a feature that is a pointwise ``formula`` of the features named ``inputs``."""
        return cls(lambda _, get: formula(*map(get, inputs)), inputs=inputs, unit=unit)


@dataclass(frozen=True)
class Features:
    """The chosen features ``names``, with a table that defines them and their inputs."""

    names: tuple[str, ...]
    table: dict[str, Feature]
    limits: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict)
    """The lowest and highest value, (batch, 1, 1, 1) each, that some of the chosen features are kept within."""
    on_water: dict[str, Tensor] = field(default_factory=dict)
    """The value (batch, 1, 1, 1) that some take on `OPEN_WATER`. It is NaN for a sample without such water."""

    def __post_init__(self) -> None:
        for name in self.names:  # Done now, or tiles that run in parallel would each repeat the same work.
            self._prepare(self.table[name])

    def _prepare(self, feature: Feature) -> None:
        for name in feature.inputs:
            self._prepare(self.table[name])
        for run in feature.prerequisites:
            run()

    @property
    def halo(self) -> int:
        """How many fine pixels away the chosen features look."""
        return self._reach((*self.names, OPEN_WATER) if self.on_water else self.names)

    def _reach(self, names: Iterable[str]) -> int:
        return max((self.table[name].halo + self._reach(self.table[name].inputs) for name in names), default=0)

    def __call__(self, tile: Tile) -> Weighted:
        """Compute the chosen features (batch, k, y, x) on a tile, with the mask of where guides are present."""
        get = _Computed(self.table, tile)
        wet = get(OPEN_WATER) if self.on_water else None
        if wet is not None and wet.device.type == "cpu" and not bool(wet.any()):
            wet = None
        elif wet is not None:
            wet = wet * next(iter(self.on_water.values())).isfinite()
        layers = {name: get(name) for name in self.names}
        if any(layer.requires_grad for layer in layers.values()):
            return torch.cat([self._tamed(layers[name], name, wet) for name in self.names], 1), tile.guides[1]
        first = layers[self.names[0]]
        image = first.new_empty(len(first), len(self.names), *first.shape[2:])
        for name, channel in zip(self.names, image.split(1, 1), strict=True):
            self._tamed(layers[name], name, wet, out=channel)
        return image, tile.guides[1]

    def _tamed(self, layer: Tensor, name: str, wet: Tensor | None, out: Tensor | None = None) -> Tensor:
        """Apply a feature's limits and its value on water. The result goes into ``out`` if that is given."""
        if name not in self.limits:
            layer = layer if out is None else out.copy_(layer)
        elif out is not None and len(layer) == 1 and layer.device.type == "cpu":  # Numbers are far quicker here.
            layer = torch.clamp(layer, *map(float, self.limits[name]), out=out)
        else:
            layer = torch.clamp(layer, *self.limits[name], out=out)
        if wet is not None and (usual := self.on_water.get(name)) is not None:
            layer = torch.lerp(layer, usual.nan_to_num(), wet, out=out)
        return layer

    def only(self, names: Iterable[str]) -> "Features":
        """Choose other names from the same table."""
        return replace(self, names=tuple(names))

    def with_water_class(self) -> "Features":
        """Return the features set to zero over water, plus one that marks water, so water gets its own value."""
        index = next((name for name in ("mndwi", "ndwi", "ndvi") if name in self.table), None)
        if index is None:
            raise SharpnetError(
                "water=true needs NDVI, NDWI, or the red or green band with NIR. Name the guides' bands with --roles."
            )
        sign = -1 if index == "ndvi" else 1
        land = {f"land_{name}": Feature.of(lambda x, wet: x * (1 - wet), name, "is_water") for name in self.names}
        water = {"is_water": Feature.of(lambda x: (sign * x > 0).to(x.dtype), index)}
        return Features((*land, *water), self.table | land | water)


class _Computed:
    """The features of one tile, each computed once. A closure would refer to itself, and so outlive the tile."""

    def __init__(self, table: dict[str, Feature], tile: Tile) -> None:
        self.table, self.tile = table, tile
        self.known: dict[str, Tensor] = {}

    def __call__(self, name: str) -> Tensor:
        if name not in self.known:
            self.known[name] = self.table[name].compute(self.tile, self)
        return self.known[name]
