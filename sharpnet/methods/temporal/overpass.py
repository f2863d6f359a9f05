"""References of the coarse image's own overpass, which are measurements and are kept."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.methods.temporal.base import fine_references, read_with_weight, same_overpass
from sharpnet.methods.temporal.bias import Pair, mean_bias
from sharpnet.ops.device_copy import known_to_be_full
from sharpnet.ops.gaps import fade_into_gaps, fade_reach
from sharpnet.scene import Observation, Scene, Tile

_MOST_BIAS = 8.0  # In kelvin. Without their hours, images that differ by more are taken for day and night.
_CELLS_PER_SAMPLE = 9.0  # Neighbouring coarse pixels share their errors.


@dataclass(frozen=True)
class Overpass:
    """The references that were taken with the coarse image, and the bias between the two sensors then."""

    references: dict[int, Observation]
    """By their place among the fine references."""
    pairs: list[Pair]
    bias: float
    """The coarse image less the references."""
    widths: tuple[float, float]
    """The widths in fine pixels over which an estimate is bent to meet them at the edge of their gaps."""

    @classmethod
    def find(cls, scene: Scene) -> "Overpass | None":
        """Return the references of a scene's own overpass, or None if it has none."""
        references, pairs = {}, []
        for index, each in enumerate(fine_references(scene)):
            if scene.time is None or each.time is None or not same_overpass(scene, scene, each):
                continue
            pair, timed = Pair.of(scene, each), scene.time.has_hour and each.time.has_hour
            if pair.cells and (timed or scene.footprint.law != "t4" or abs(pair.bias) <= _MOST_BIAS):
                references[index] = each
                pairs.append(pair)
        bias = mean_bias(pairs)
        return None if bias is None else cls(references, pairs, bias, (min(scene.footprint.ratio / 2, 8.0), 1.5))

    @property
    def halo(self) -> int:
        """How many fine pixels away `keep` looks."""
        return fade_reach(self.widths)

    @property
    def variance(self) -> float:
        """The variance of the bias, which is all that is estimated in a measured pixel."""
        return min(pair.scatter**2 / max(pair.cells / _CELLS_PER_SAMPLE, 1) for pair in self.pairs)

    def keep(self, estimate: Tensor, tile: Tile) -> tuple[Tensor, Tensor]:
        """Replace a tile's estimate where the references are clear. Return it, and a mask of those pixels."""
        parts = [read_with_weight(each, tile.window) for each in self.references.values()]
        total, count = (torch.stack(layers).sum(0) for layers in zip(*parts, strict=True))
        measured = count.clamp_max(1)
        change = (total / count.clamp_min(1) + self.bias - estimate) * measured
        if not known_to_be_full(measured):
            change = torch.lerp(fade_into_gaps(change, measured * tile.shown, self.widths), change, measured)
        return estimate + change, measured
