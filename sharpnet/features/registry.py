"""Which variables a scene's inputs give, and choosing among them."""

from collections.abc import Iterable

import torch

from sharpnet.features.base import Feature, FeatureOptions, Features
from sharpnet.features.clusters import cluster_features
from sharpnet.features.groups import expand, groups
from sharpnet.features.indices import INDICES
from sharpnet.features.site import Site
from sharpnet.features.terrain.radiation import radiation_features
from sharpnet.features.terrain.slope import terrain_features
from sharpnet.features.vegetation import vegetation_features
from sharpnet.features.weather import weather_features
from sharpnet.scene import Scene


def available(scene: Scene, options: FeatureOptions | None = None) -> dict[str, Feature]:
    """The guides themselves, then everything that can be derived. A guide takes the place of what has its name."""
    table = {name: _channel(index) for index, name in enumerate(scene.names)}
    derived = INDICES | {"ndvi_squared": (("ndvi",), torch.square)}
    for name, (inputs, formula) in derived.items():
        if name not in table and all(source in table for source in inputs):
            table[name] = Feature.of(formula, *inputs)

    def add(features: dict[str, Feature]) -> None:
        table.update({name: feature for name, feature in features.items() if name not in table})

    site = Site(scene, options or {})
    add(terrain_features(site))
    add(radiation_features(site))
    # They get copies: a table that referred to itself would keep the scene in memory until a collection.
    add(vegetation_features(site, dict(table)))
    add(cluster_features(site, dict(table)))
    add(weather_features(site))
    return table


def build(
    scene: Scene, names: Iterable[str] | None, extras: Iterable[str] = (), options: FeatureOptions | None = None
) -> Features:
    """The named features and groups. By default every guide, the ``extras`` that they allow, and any weather."""
    table = available(scene, options)
    if names is None:
        extras = [*(name for name in extras if name in table), *groups(scene.names, table)["weather"]]
        return Features(tuple(dict.fromkeys([*scene.names, *extras])), table)
    return Features(expand(names.split(",") if isinstance(names, str) else names, scene.names, table), table)


def paper_variables(scene: Scene, options: FeatureOptions | None = None) -> list[str]:
    """The variables of Qi 2016 that the scene's inputs allow. The guides stand for the radiances, their multiples."""
    return list(dict.fromkeys([*groups(scene.names, available(scene, options))["qi"], *scene.names]))


def _channel(index: int) -> Feature:
    return Feature(lambda tile, _: tile.guides[0][:, index : index + 1])
