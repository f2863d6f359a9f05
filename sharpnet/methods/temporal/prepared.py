"""All that is computed from the references alone, and a cache that lets a series of days share it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from sharpnet.methods.temporal.base import coarse_partner, fine_references
from sharpnet.methods.temporal.bias import Pair
from sharpnet.methods.temporal.calibration import Calibrator
from sharpnet.methods.temporal.stack import ReferenceStack
from sharpnet.methods.temporal.traits import Traits
from sharpnet.scene import Scene


@dataclass(frozen=True)
class PreparedReferences:
    """The references of one band, ready to serve any day on the same grids.

    If all the samples of a batch have the same references, their tensors have a batch size of 1.
    """

    stack: ReferenceStack
    traits: Traits
    calibrator: Calibrator
    pairs: dict[int, list[Pair]]
    """For each reference whose coarse image was given too, each sample's comparison of the two."""

    @classmethod
    def of(cls, scene: Scene, register: bool) -> "PreparedReferences":
        """Read and stack a scene's references."""
        if all(each.shared for each in scene.observations("references")):
            scene = scene.sample(0)
        references = fine_references(scene)
        stack = ReferenceStack.of(scene, references, register)
        partners = {index: coarse_partner(scene, each) for index, each in enumerate(references)}
        pairs = {index: Pair.of(Scene.of([each]), references[index]) for index, each in partners.items() if each}
        return cls(stack, Traits.of(scene, stack), Calibrator(scene, stack), pairs)

    def pairs_of(self, sample: int) -> dict[int, Pair]:
        """Return one sample's `pairs`, less those that have no pixel in common."""
        own = {index: pairs[self.stack.row(sample)] for index, pairs in self.pairs.items()}
        return {index: pair for index, pair in own.items() if pair.cells}


class ReferenceCache:
    """Keeps each band's prepared references for as long as the same files and grids are asked for."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[Hashable, PreparedReferences]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ReferenceCache, ()  # A copy starts empty, since temporary files cannot be pickled.

    def __call__(self, scene: Scene, register: bool) -> PreparedReferences:
        """Return the prepared references of a scene with one band."""
        identities, footprint = tuple(each.identity for each in scene.observations("references")), scene.footprint
        if None in identities:
            return PreparedReferences.of(scene, register)
        key = identities, footprint.grids, footprint.psf, footprint.law, scene.coarse.device, register
        if scene.band not in self._kept or self._kept[scene.band][0] != key:
            self._kept.pop(scene.band, None)  # Frees the old stack before the new one is built.
            self._kept[scene.band] = key, PreparedReferences.of(scene, register)
        return self._kept[scene.band][1]
