"""The sets of guides that users give, and how to make each from a training scene's own."""

from collections.abc import Collection, Sequence

import numpy as np
import torch
from torch import Tensor

from sharpnet.features.indices import INDICES
from sharpnet.training.learned.augment import BANDS, Layers

_ALBEDO_GUIDES = (("green", "nir"), ("green", "red", "nir"), ("red", "nir"))
_GUIDE_SETS: dict[tuple[str, ...] | str, float] = {
    "all": 0.52,
    ("ndvi",): 0.12,
    ("ndvi", "ndbi", "ndwi"): 0.1,
    ("blue", "green", "red", "nir"): 0.07,
    ("blue", "green", "red"): 0.06,
    ("red", "nir"): 0.03,
    "unnamed": 0.1,
}


def pick(weights: Sequence[float], rng: np.random.Generator) -> int:
    """Draw an index, with chances in proportion to ``weights``."""
    return int(rng.choice(len(weights), p=np.divide(weights, sum(weights))))


def unnamed(count: int) -> tuple[str, ...]:
    """Return names that say nothing of what the guides are."""
    return tuple(f"guide{i}" for i in range(count))


def draw_guide_names(given: Sequence[str], albedo: bool, rng: np.random.Generator) -> tuple[str, ...]:
    """Draw a set of guides that can be made from the ``given`` ones, for a temperature or an ``albedo``."""
    if albedo:
        return _ALBEDO_GUIDES[rng.integers(len(_ALBEDO_GUIDES))]
    known, chosen = _with_indices(given), list(_GUIDE_SETS)[pick(list(_GUIDE_SETS.values()), rng)]
    if chosen == "unnamed":
        return unnamed(min(int(rng.integers(1, 7)), len(known)))
    if chosen == "all" or not set(chosen) <= set(known):
        return tuple(name for name in given if name != "elevation" or rng.random() < 0.7) or tuple(given)
    return tuple(chosen)


def can_give(given: Collection[str], names: tuple[str, ...], albedo: bool) -> bool:
    """Tell whether the guides ``names``, and an ``albedo`` if one is wanted, can be made from the ``given`` guides."""
    if albedo:
        return set(BANDS) <= set(given)
    known = _with_indices(given)
    return len(names) <= len(known) if names == unnamed(len(names)) else set(names) <= set(known)


def guides_named(layers: Layers, names: tuple[str, ...], rng: np.random.Generator) -> Tensor:
    """Return the guides ``names`` as (channel, y, x). Each of the `unnamed` is a random layer or index."""
    known = _with_indices(layers)
    if not set(names) <= set(known):
        names = tuple(rng.permutation(known)[: len(names)])

    def image(name: str) -> Tensor:
        if name in layers:
            return layers[name]
        inputs, formula = INDICES[name]
        return formula(*(layers[band] for band in inputs))

    return torch.stack([image(name) for name in names])


def _with_indices(given: Collection[str]) -> list[str]:
    """Return the ``given`` names, and those of the indices that their bands allow."""
    return [*given, *(name for name, (inputs, _) in INDICES.items() if name not in given and set(inputs) <= set(given))]
