"""Features of a stack of scenes that depend on each scene's own sun, weather or terrain."""

from collections.abc import Mapping, Sequence
from typing import NoReturn

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.features.base import Feature, Lookup
from sharpnet.scene import Tile


def with_own_features(shared: Mapping[str, Feature], own: Sequence[Mapping[str, Feature]]) -> dict[str, Feature]:
    """Complete the features that a stack computes at once with those that its scenes must compute in turn.

    Args:
        shared: The features of the stack as a plain batch, which has no time or place.
        own: The features of each of its scenes.
    """
    table = dict(shared)
    for name in dict.fromkeys(name for each in own for name in each):
        found = [each[name] for each in own if name in each]
        if len(found) < len(own):
            table[name] = _refused(name)
        elif name not in shared or any(feature.inputs != shared[name].inputs for feature in found):
            table[name] = _in_turn(found)
    return table


def _in_turn(features: Sequence[Feature]) -> Feature:
    def of_sample(index: int, tile: Tile, get: Lookup) -> Tensor:
        return features[index].compute(tile.sample(index), lambda name: get(name)[index : index + 1])

    return Feature(
        lambda tile, get: torch.cat([of_sample(index, tile, get) for index in range(len(features))]),
        max(feature.halo for feature in features),
        tuple(dict.fromkeys(name for feature in features for name in feature.inputs)),
        tuple(run for feature in features for run in feature.prerequisites),
        features[0].unit,
    )


def _refused(name: str) -> Feature:
    """Define a feature that only some of the scenes have, as radiation by day and night. Choosing it is an error."""

    def refuse(*_: object) -> NoReturn:
        raise SharpnetError(f"Only some of these scenes have the feature {name}. Run them one by one.")

    return Feature(refuse, prerequisites=(refuse,))
