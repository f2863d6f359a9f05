"""A feature, a set of them, and the options that they take."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import TypedDict

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.scene import Tile, Weighted

Lookup = Callable[[str], Tensor]


class FeatureOptions(TypedDict, total=False):
    """What derived features need to be told. Every guided method takes these, and docs/features.md describes them."""

    time: str | datetime | None
    sun_azimuth: float | None
    sun_elevation: float | None
    stations: str | os.PathLike[str] | None
    clusters: int | None
    aerosol_depth: float | None
    precipitable_water: float | None


@dataclass(frozen=True)
class Feature:
    """One fine layer, (batch, 1, y, x). ``compute`` gets the tile, and a lookup of the other features by name.

    A feature whose name starts with an underscore is a step towards others, and may have more channels.
    """

    compute: Callable[[Tile, Lookup], Tensor]
    halo: int = 0
    """How many pixels away it looks in the tile and in its inputs."""
    inputs: tuple[str, ...] = ()
    """The features that it looks up. Their halos add to its own."""
    stages: tuple[Callable[[], object], ...] = ()
    """Scene-wide work that it rests on. Each keeps its result, and runs when the feature is first chosen."""
    unit: str | None = None

    @classmethod
    def of(cls, formula: Callable[..., Tensor], *inputs: str, unit: str | None = None) -> "Feature":
        """A pointwise function of other features."""
        return cls(lambda _, get: formula(*map(get, inputs)), inputs=inputs, unit=unit)


@dataclass(frozen=True)
class Features:
    """The features ``names`` out of a table that also holds their inputs."""

    names: tuple[str, ...]
    table: dict[str, Feature]

    def __post_init__(self) -> None:
        for name in self.names:  # Now, since tiles are computed side by side and would each start the same stage.
            self._prepare(self.table[name])

    def _prepare(self, feature: Feature) -> None:
        for name in feature.inputs:
            self._prepare(self.table[name])
        for stage in feature.stages:
            stage()

    @property
    def halo(self) -> int:
        return self._reach(self.names)

    def _reach(self, names: Iterable[str]) -> int:
        return max((self.table[name].halo + self._reach(self.table[name].inputs) for name in names), default=0)

    def __call__(self, tile: Tile) -> Weighted:
        get = _Computed(self.table, tile)
        return torch.cat([get(name) for name in self.names], 1), tile.guides[1]

    def only(self, names: Iterable[str]) -> "Features":
        return Features(tuple(names), self.table)

    def with_water_class(self) -> "Features":
        """The same features on land alone, and one that marks water, which so has a value of its own."""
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
