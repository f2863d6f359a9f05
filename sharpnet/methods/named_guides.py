"""Giving a trained method the guide channels that it names, in that order."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.features.base import Features
from sharpnet.features.groups import listed
from sharpnet.features.registry import available
from sharpnet.grid import Window
from sharpnet.ops.windows import crop
from sharpnet.scene import Halo, Observation, Scene, Tile, Weighted
from sharpnet.scene.observation import GuideStack
from sharpnet.sharpener import Report, Sharpener

_DECLARED = ("stated", "takes", "conserves", "differentiable", "guide_gradients", "batches", "host_stages", "layers")


def with_guides_named(scene: Scene, names: Sequence[str], owner: str) -> Scene:
    """Return a scene whose guides are the channels ``names``, read or derived. ``owner`` is for the message."""
    if tuple(names) == scene.names:
        return scene
    if not names:
        return replace(scene, guides=None)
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


class NamedGuides(Sharpener[tuple[Scene, Any]]):
    """Runs a user's subclass of `Sharpener` on the guide channels that it was trained with."""

    needs = ("guides",)

    def __init__(self, method: Sharpener[Any], names: Sequence[str]) -> None:
        super().__init__(method.factor, law=method.law, psf=method.psf, roles=names, bounds=method.bounds)
        self.method, self.names = method, names
        for name in _DECLARED:
            setattr(self, name, getattr(method, name))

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
