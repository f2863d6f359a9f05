"""The fine image that several frames see, as their interpolated mean plus a correction for each coarse pixel.

Every step of back-projection or POCS adds coarse misfits, spread over their pixels and blurred. So the sums of those
misfits describe the result in full. The steps run once, block by block on a grid just fine enough, and any window of
the result then follows from the sums, with a halo that does not grow with the number of steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sharpnet.footprint import PSF, Footprint
from sharpnet.footprint.optics import MAX_PSF, from_linear, to_linear
from sharpnet.grid import Window
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import add_into
from sharpnet.residuals import Interpolated
from sharpnet.scene import Scene, Tile

_OVERSAMPLING = 4  # Working pixels across the smallest coarse one, at least.
_BLOCK = 512
_OVERLAP = 8  # Coarse pixels around a block. A misfit's effect has died out by then.
_LEAST_COVER = 0.9  # A coarse pixel with less inside the fine grid saw too much land that is not modelled.


@dataclass(frozen=True)
class Reconstruction:
    """The fine image of one band, which can be computed for any window."""

    frames: Sequence[Scene]
    mean: Tensor
    anomalies: Sequence[Tensor]
    corrections: Sequence[Tensor]
    kernel: PSF
    """The blur of the corrections, in the smallest coarse pixels."""

    @classmethod
    def solve(cls, frames: Sequence[Scene], sigma: float, iterate: Callable[["Block"], None]) -> "Reconstruction":
        """Run ``iterate`` over the scene. ``sigma`` widens the sensor's own blur into that of the corrections."""
        first = frames[0]
        mean = weighted_mean(first.coarse, first.valid)
        kernel = PSF(min(math.hypot(sigma, first.footprint.psf.width), MAX_PSF))
        corrections = [torch.zeros_like(frame.coarse) for frame in frames]
        result = cls(frames, mean, [frame.coarse - mean for frame in frames], corrections, kernel)

        step = _working_step(first.footprint, result.ratio)
        # Averaging the fine image into working pixels blurs it a little more, and the working kernel must do so too.
        width = min(math.sqrt(kernel.width**2 + (step**2 - 1) / 6 / result.ratio**2), MAX_PSF)
        coarsened = [replace(frame, footprint=frame.footprint.coarsened(step)) for frame in frames]
        working = replace(result, frames=coarsened, kernel=PSF(width))
        footprints = [frame.footprint for frame in working.frames]
        cell = max(max(footprint.mapping.cell_span) + 1 for footprint in footprints)
        grid, overlap = footprints[0].fine, math.ceil(cell * (_OVERLAP + 4 * kernel.width))

        def run(window: Window) -> list[tuple[Tensor, Window]]:
            block = Block(working, window.pad(overlap).clip(grid))
            iterate(block)
            return block.shares(window)

        size = max(_BLOCK, min(12 * overlap, 2 * _BLOCK))
        for parts in first.map(run, grid.tiles(size), "Reconstructing"):
            for total, part in zip(corrections, parts, strict=True):
                add_into(total, *part)
        return result

    @property
    def ratio(self) -> float:
        """The ratio of the frame with the smallest pixels."""
        return min(frame.footprint.ratio for frame in self.frames)

    @property
    def halo(self) -> int:
        """How many fine pixels away the image looks."""
        return self.kernel.radius(self.ratio)

    def __call__(self, window: Window) -> Tensor:
        """Return the image (batch, 1, y, x) on a window. The outer ``halo`` pixels are not exact."""
        tiles = [Tile(frame, window) for frame in self.frames]
        corrections = [tile.cells(image) for tile, image in zip(tiles, self.corrections, strict=True)]
        return self.start(tiles) + self.project(tiles, corrections)

    def start(self, tiles: Sequence[Tile]) -> Tensor:
        """Return the first estimate: the mean of the frames' cubic interpolations, each fading at its gaps."""
        images = [Interpolated().spread(anomaly, tile) for anomaly, tile in zip(self.anomalies, tiles, strict=True)]
        if len(images) == 1:
            return images[0] + self.mean
        weights = torch.cat([tile.view.sample(tile.cells(tile.scene.valid)).square() for tile in tiles], 1)
        weights[:, 0] += 1e-3
        return (torch.cat(images, 1) * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True) + self.mean

    def project(self, tiles: Sequence[Tile], corrections: Sequence[Tensor]) -> Tensor:
        """Spread a correction for each tile's coarse pixels over the fine ones, add them up and blur them."""
        first, *others = (tile.view.spread(image) for tile, image in zip(tiles, corrections, strict=True))
        return self.kernel.blur(sum(others, first), self.ratio)


class Block:
    """One window of a reconstruction while a method iterates on it. Frames are named by their index."""

    def __init__(self, model: Reconstruction, window: Window) -> None:
        self._model, self._window = model, window
        self._tiles = tiles = [Tile(frame, window) for frame in model.frames]
        self._observed = [tile.cells(tile.scene.coarse) for tile in tiles]
        self._counts = [tile.view.count().clamp_min(1e-6) for tile in tiles]
        self._trusted = [tile.cells(tile.scene.valid) * (tile.view.cover() > _LEAST_COVER) for tile in tiles]
        self._corrections = [torch.zeros_like(observed) for observed in self._observed]
        self.frames = range(len(tiles))
        self.image = model.start(tiles)
        """The estimate so far."""

    def misfits(self, image: Tensor, frames: Sequence[int]) -> list[Tensor]:
        """Return what these frames observed, less what they would see of ``image``."""
        law = self._tiles[0].scene.footprint.law
        linear, found = to_linear(image, law), []
        for k in frames:
            tile = self._tiles[k]
            blurred = tile.scene.footprint.psf.blur(linear, tile.scene.footprint.ratio)
            seen = from_linear(tile.view.gather(blurred) / self._counts[k], law)
            found.append((self._observed[k] - seen) * self._trusted[k])
        return found

    def correct(self, amounts: Sequence[Tensor], frames: Sequence[int]) -> None:
        """Add an amount to the image through each coarse pixel of these frames."""
        for k, amount in zip(frames, amounts, strict=True):
            self._corrections[k] = self._corrections[k] + amount
        self.image = self.image + self._model.project([self._tiles[k] for k in frames], amounts)

    def depths(self) -> list[Tensor]:
        """Return, for each pixel of each frame, how many frames see that place."""
        first, *others = (tile.view.spread(trusted) for tile, trusted in zip(self._tiles, self._trusted, strict=True))
        depth = sum(others, first)
        return [(tile.view.gather(depth) / n).clamp_min(1) for tile, n in zip(self._tiles, self._counts, strict=True)]

    def shares(self, core: Window) -> list[tuple[Tensor, Window]]:
        """Return each frame's corrections, weighted by their pixels' share in ``core``. These add over blocks."""
        inside = torch.zeros_like(self.image)
        inside[..., *core.within(self._window).slices] = 1
        parts = zip(self._tiles, self._corrections, self._counts, strict=True)
        return [(correction * tile.view.gather(inside) / count, tile.view.cells) for tile, correction, count in parts]


def _working_step(footprint: Footprint, ratio: float) -> int:
    """Return the fine pixels across a working one. Grids that nest are kept nested if that costs little."""
    most = max(int(ratio / _OVERSAMPLING + 1e-6), 1)
    factor = footprint.mapping.factor or 1
    return next((step for step in range(most, most // 2, -1) if factor % step == 0), most)
