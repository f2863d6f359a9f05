"""References of the coarse image's own overpass, which are measurements and are kept."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.methods.temporal.base import fine_references, read_with_weight, same_overpass
from sharpnet.methods.temporal.bias import Pair, mean_bias
from sharpnet.ops.device_copy import known_to_be_full
from sharpnet.ops.filters import per_sample
from sharpnet.ops.gaps import fade_into_gaps, fade_reach
from sharpnet.scene import Observation, Scene, Tile

_MOST_BIAS = 8.0  # In kelvin. Without their hours, images that differ by more are taken for day and night.
_CELLS_PER_SAMPLE = 9.0  # Neighbouring coarse pixels share their errors.


@dataclass(frozen=True)
class Overpass:
    """The references that were taken with each sample's coarse image, and the bias between the two sensors then."""

    references: dict[int, Observation]
    """Those that any sample keeps, by their place among the fine references."""
    pairs: list[dict[int, Pair]]
    """For each sample, its comparison with each reference that it keeps."""
    widths: tuple[float, float]
    """The widths in fine pixels over which an estimate is bent to meet them at the edge of their gaps."""

    @classmethod
    def find(cls, scene: Scene) -> "Overpass":
        """Find the references of each sample's own overpass."""
        references, pairs = {}, [dict[int, Pair]() for _ in scene.times]
        for index, each in enumerate(fine_references(scene)):
            times = {n: time for n, time in enumerate(scene.times) if time and same_overpass(scene, time, each.time)}
            if not times or each.time is None:
                continue
            compared = Pair.of(scene.sample(list(times)), each.sample(list(times)))
            for (sample, time), pair in zip(times.items(), compared, strict=True):
                timed = time.has_hour and each.time.has_hour
                if pair.cells and (timed or scene.footprint.law != "t4" or abs(pair.bias) <= _MOST_BIAS):
                    references[index], pairs[sample][index] = each, pair
        return cls(references, pairs, (min(scene.footprint.ratio / 2, 8.0), 1.5))

    @property
    def halo(self) -> int:
        """How many fine pixels away `keep` looks."""
        return fade_reach(self.widths) if self.references else 0

    @property
    def variances(self) -> list[float]:
        """The variance of each sample's bias, which is all that is estimated in a measured pixel."""
        return [
            min((pair.scatter**2 / max(pair.cells / _CELLS_PER_SAMPLE, 1) for pair in pairs.values()), default=0.0)
            for pairs in self.pairs
        ]

    def keep(self, estimate: Tensor, tile: Tile) -> tuple[Tensor, Tensor]:
        """Replace a tile's estimate where the references are clear. Return it, and a mask of those pixels."""
        total = count = torch.zeros_like(estimate)
        if not self.references:
            return estimate, count
        for index, reference in self.references.items():
            values, clear = read_with_weight(reference, tile.window)
            kept = per_sample([float(index in pairs) for pairs in self.pairs], estimate)
            total, count = total + values * kept, count + clear * kept
        bias = per_sample([mean_bias(list(pairs.values())) or 0.0 for pairs in self.pairs], estimate)
        measured = count.clamp_max(1)
        change = (total / count.clamp_min(1) + bias - estimate) * measured
        if not known_to_be_full(measured):
            change = torch.lerp(fade_into_gaps(change, measured * tile.shown, self.widths), change, measured)
        return estimate + change, measured
