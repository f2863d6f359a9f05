"""Giving a trained method the guide channels that it names, in that order."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.features import reference_channels
from sharpnet.features.base import Features
from sharpnet.features.groups import listed
from sharpnet.features.registry import available
from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import crop
from sharpnet.scene import Halo, Observation, Scene, Tile, Weighted
from sharpnet.scene.observation import GuideStack
from sharpnet.sharpener import Report, Sharpener
from sharpnet.utils.input_roles import Role

_DECLARED = ("stated", "takes", "conserves", "differentiable", "guide_gradients", "batches", "host_stages", "layers")


def roles_for(names: Sequence[str]) -> tuple[Role, ...]:
    """Return the roles of the inputs that the guide channels ``names`` are made from."""
    return tuple(dict.fromkeys("references" if name in reference_channels.NAMES else "guides" for name in names))


def with_guides_named(scene: Scene, names: Sequence[str], owner: str) -> Scene:
    """Return a scene whose guides are the channels ``names``, read or derived. ``owner`` is for the message."""
    if tuple(names) == scene.names:
        return scene
    if not names:
        return replace(scene, guides=None)
    if of_references := [name for name in names if name in reference_channels.NAMES and name not in scene.names]:
        added = _from_references(scene, of_references, owner)
        scene = replace(scene, guides=GuideStack((*scene.observations("guides"), added)))
    table = available(scene)
    if absent := [name for name in names if name not in table]:
        raise SharpnetError(
            f"{owner} takes the guides {', '.join(names)}, but there is no {absent[0]} among "
            f"{', '.join(listed(table, scene.names)) or 'the inputs'}. Add it, or name the bands with --roles."
        )
    features = Features(tuple(names), table)

    def read(window: Window) -> Weighted:
        tile = scene.tile(window, (features.halo, features.halo))
        (values, present), inside = features(tile), window.within(tile.window)
        if present is None:
            return crop(values, inside), None
        return crop(values * present, inside), crop(present, inside)

    return replace(scene, guides=GuideStack((Observation("guides", read, features.names, label="the guides"),)))


def _from_references(scene: Scene, names: Sequence[str], owner: str) -> Observation:
    """Return the channels ``names`` of `reference_channels` as a guide."""
    fine = [each for each in scene.observations("references") if each.footprint is None]
    if not fine:
        raise SharpnetError(f"{owner} takes {names[0]}, which is made from references. Give them with --references.")
    orders = [reference_channels.nearest_first(fine, lambda each: each.time, time) for time in scene.times]
    orders = [order[: reference_channels.COUNT] for order in orders]
    references = [each for each in fine if any(each in order for order in orders)]
    places = np.array([[references.index(each) for each in order] for order in orders])
    nearest = upload(places, scene.coarse.device)[..., None, None]

    def mean_of(reference: Observation) -> Tensor:
        return weighted_mean(*scene.degrade(lambda tile: reference.read(tile.window), linear=True))

    means = torch.cat([mean_of(each) for each in references], 1)

    def read(window: Window) -> Weighted:
        parts = [each.read(window) for each in references]
        clear = torch.cat([torch.ones_like(values) if mask is None else mask for values, mask in parts], 1)
        anomalies = (torch.cat([values for values, _ in parts], 1) - means) * clear
        anomalies, clear = (each.take_along_dim(nearest, 1) for each in (anomalies, clear))
        return reference_channels.reference_channels(anomalies, clear, names), None

    return Observation("guides", read, tuple(names), label="the references")


class NamedGuides(Sharpener[tuple[Scene, Any]]):
    """Runs a user's subclass of `Sharpener` on the guide channels that it was trained with."""

    def __init__(self, method: Sharpener[Any], names: Sequence[str]) -> None:
        super().__init__(method.factor, law=method.law, psf=method.psf, roles=names, bounds=method.bounds)
        self.method, self.names = method, names
        for name in _DECLARED:
            setattr(self, name, getattr(method, name))
        self.needs = roles_for(names)
        self.takes = tuple(dict.fromkeys((*self.takes, *self.needs)))

    def fit(self, scene: Scene) -> tuple[Scene, Any]:
        named = with_guides_named(scene, self.names, type(self.method).__name__)
        return named, self.method.fit(named)

    def halo(self, state: tuple[Scene, Any]) -> Halo:
        return self.method.halo(state[1])

    def predict(self, state: tuple[Scene, Any], tile: Tile, layers: Collection[str] = ()) -> dict[str, Tensor]:
        return self.method.predict(state[1], tile.for_band(state[0]), layers)

    def cloud(self, state: tuple[Scene, Any]) -> Tensor | None:
        return self.method.cloud(state[1])

    def report(self, state: tuple[Scene, Any], sample: int = 0) -> Report:
        return self.method.report(state[1], sample)
