"""Listing the features that a scene's inputs allow, and choosing among them."""

from collections.abc import Iterable

import torch

from sharpnet.features.base import Feature, FeatureOptions, Features
from sharpnet.features.clusters import cluster_features
from sharpnet.features.groups import expand, groups
from sharpnet.features.indices import INDICES
from sharpnet.features.site import Site
from sharpnet.features.stacked import with_own_features
from sharpnet.features.terrain.radiation import radiation_features
from sharpnet.features.terrain.slope import terrain_features
from sharpnet.features.vegetation import vegetation_features
from sharpnet.features.weather import weather_features
from sharpnet.scene import Scene


def available(scene: Scene, options: FeatureOptions | None = None) -> dict[str, Feature]:
    """Return every feature that a scene allows, by name: its guides, then all that can be derived from them.

    A guide takes the place of a derived feature with the same name.
    """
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
    if scene.provenance:
        return with_own_features(table, [available(scene.sample(at), options) for at in range(len(scene.coarse))])
    add(weather_features(site))
    return table


def build(
    scene: Scene, names: Iterable[str] | None, extras: Iterable[str] = (), options: FeatureOptions | None = None
) -> Features:
    """Choose the features of a fit.

    Args:
        scene: The scene whose guides they come from.
        names: Features and groups, as a list or separated by commas. None takes every guide, ``extras`` and any
            weather.
        extras: Derived features to add to the default choice, where the guides allow them.
        options: The options of derived features.
    """
    table = available(scene, options)
    if names is None:
        extras = [*(name for name in extras if name in table), *groups(scene.names, table)["weather"]]
        return Features(tuple(dict.fromkeys([*scene.names, *extras])), table)
    return Features(expand(names.split(",") if isinstance(names, str) else names, scene.names, table), table)


def paper_variables(scene: Scene, options: FeatureOptions | None = None) -> list[str]:
    """Return the variables of Qi 2016 that the inputs allow. Guides replace the radiances, their multiples."""
    return list(dict.fromkeys([*groups(scene.names, available(scene, options))["qi"], *scene.names]))


def _channel(index: int) -> Feature:
    return Feature(lambda tile, _: tile.guides[0][:, index : index + 1])
