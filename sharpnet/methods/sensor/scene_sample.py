"""A sample of a scene that is small enough to be degraded many times while the sensor is estimated."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.features import Features
from sharpnet.footprint import Footprint, View
from sharpnet.grid import Window
from sharpnet.ops.filters import GaussianWindow, Widths, block_mean, gaussian_blur
from sharpnet.ops.jumps import outliers, robust_slopes
from sharpnet.ops.regression import combine, masked_median, weighted_mean
from sharpnet.ops.translation import translate
from sharpnet.ops.windows import crop, map_ordered
from sharpnet.regressors import DetailRidge
from sharpnet.regressors.detail_ridge import DetailMoments
from sharpnet.regressors.samples import training_weight
from sharpnet.scene import Scene, cell_sums

_WHOLE = 1_500_000  # Fine pixels up to which the whole scene is the sample.
_PATCHES = 6
_COLD_BY_USUAL, _LEAST_COLD = 3.0, 3.0  # A cold spot's depth under the median: in median departures, and in kelvin.
RIDGE = DetailRidge()


@dataclass(frozen=True)
class Patch:
    """One window of a scene: its fine features, and the coarse pixels above them."""

    image: Tensor
    """The features after the declared blurs, averaged over blocks of fine pixels."""
    weight: Tensor
    view: View
    target: Tensor
    valid: Tensor

    def cell_means(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means of a fine image in the coarse pixels, and 1 on the pixels that are fit to learn from."""
        sums = cell_sums(self.view, image, self.weight)
        return sums[:, :-2] / sums[:, -2:-1].clamp_min(1e-6), training_weight(self.valid, sums[:, -1:])


@dataclass(frozen=True)
class Details:
    """The coarse pixels of one patch, less their local means."""

    values: Tensor
    """(batch, k + 1, y, x): the features, then the coarse image; zero where they do not count."""
    used: Tensor
    mean: Tensor
    """(batch, k + 1, 1, 1): the means of the values, before their local means were taken off."""


@dataclass(frozen=True)
class SceneSample:
    """Patches from all over a scene, or the whole of a small one, with the fine pixels merged into blocks."""

    patches: list[Patch]
    footprint: Footprint
    """The footprint of the coarse pixels on the blocks."""
    step: int
    """The side of a block in fine pixels."""

    @classmethod
    @torch.no_grad()
    def of(cls, scene: Scene, features: Features, blur: float) -> "SceneSample":
        """Sample a scene's features, blurred by ``blur`` fine pixels."""
        step = _block_side(scene.footprint.ratio, scene.footprint.aligned)
        blocks = scene.footprint.coarsened(step)
        valid = scene.valid if scene.imaged is None else training_weight(scene.valid, scene.imaged)

        def read(window: Window) -> Patch:
            image, seen = features(scene.tile(Window(*(edge * step for edge in window))))
            weight = torch.ones_like(image[:, :1]) if seen is None else seen
            image = block_mean(gaussian_blur(image, blur, seen) * weight, step)
            weight = block_mean(weight, step)
            image = blocks.psf.blur(image / weight.clamp_min(1e-6), blocks.ratio, weight)
            view = blocks.view(window, image)
            return Patch(image, weight, view, crop(scene.coarse, view.cells), crop(valid, view.cells))

        windows = _sample_windows(replace(scene, valid=valid), step, blocks.fine)
        return cls(list(scene.map(read, windows, "Reading the sensor")), blocks, step)

    def without_outliers(self, albedo: bool) -> "SceneSample":
        """Return the sample less the coarse pixels beside jumps that the features do not explain. See `outliers`."""

        def screen(patch: Patch) -> Patch:
            means, used = patch.cell_means(patch.image)
            trend = combine(robust_slopes(means, patch.target, used), means)
            target = patch.target - weighted_mean(patch.target, used)
            return replace(patch, valid=patch.valid * (1 - outliers(means, target, trend, used, albedo)))

        return replace(self, patches=[screen(patch) for patch in self.patches])

    def without_cold_spots(self) -> "SceneSample":
        """Return the sample less the coarse pixels that are far colder than the rest, as under thin cloud."""

        def screen(patch: Patch) -> Patch:
            depth = masked_median(patch.target, patch.valid) - patch.target
            cold = depth > (_COLD_BY_USUAL * masked_median(depth.abs(), patch.valid)).clamp_min(_LEAST_COLD)
            return replace(patch, valid=patch.valid * ~cold)

        return replace(self, patches=[screen(patch) for patch in self.patches])

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "SceneSample":
        """Return the sample with ``change`` applied to each patch's features."""
        return replace(self, patches=[replace(patch, image=change(patch.image)) for patch in self.patches])

    def moved(self, offsets: NDArray[np.float64]) -> "SceneSample":
        """Return the sample with its features read ``offsets`` (batch, 2) fine rows and columns further on."""

        def move(patch: Patch) -> Patch:
            image, known = translate(patch.image, (patch.weight > 0.5).to(patch.weight.dtype), offsets / self.step)
            assert known is not None
            still = torch.as_tensor(~offsets.any(1), device=image.device)[:, None, None, None]
            return replace(
                patch, image=torch.where(still, patch.image, image), weight=torch.where(still, patch.weight, known)
            )

        return replace(self, patches=[move(patch) for patch in self.patches]) if offsets.any() else self

    def details(self, width: Widths = 0.0) -> list[Details]:
        """Return each patch's coarse detail, with the features first blurred by ``width`` coarse pixels."""
        window = GaussianWindow(RIDGE.detail, self.footprint.metric)
        blur = np.multiply(width, self.footprint.ratio).tolist()

        def degrade(patch: Patch) -> Details:
            means, used = patch.cell_means(gaussian_blur(patch.image, blur, patch.weight))
            values = torch.cat([means, patch.target], 1)
            mean = weighted_mean(values, used)
            values = values - mean
            return Details((values - window.mean(values, used)) * used, used, mean)

        return list(map_ordered(degrade, self.patches, self.patches[0].image.device))


def moments_of(parts: Iterable[Details]) -> DetailMoments:
    """Return the sums that a ridge regression on all the patches needs."""
    found = [(part.mean.abs(), part.values.flatten(2).double(), part.used.sum((1, 2, 3))) for part in parts]
    means, products, counts = zip(*((mean, flat @ flat.mT, count) for mean, flat, count in found), strict=True)
    return DetailMoments(torch.stack(means).amax(0), torch.stack(products).sum(0), torch.stack(counts).sum(0).double())


def unexplained(found: DetailMoments) -> Tensor:
    """Return the share (batch,) of the coarse detail that a ridge regression leaves unexplained."""
    return found.unexplained(RIDGE.solve(found)[0])


def ramp(value: NDArray[np.float64], low: float, high: float) -> NDArray[np.float64]:
    """Return 0 up to ``low``, rising linearly to 1 at ``high``: a threshold at which a time series does not jump."""
    return np.clip((value - low) / (high - low), 0, 1)


def to_numpy(values: Tensor) -> NDArray[np.float64]:
    """Copy a small tensor from any device into a float64 array."""
    return np.array(values.tolist())


def _block_side(ratio: float, aligned: bool) -> int:
    """Return how many fine pixels to merge, leaving about five or more across a coarse one to resolve its blur."""
    most = max(int(ratio / 5), 1)
    dividing = max(side for side in range(1, most + 1) if round(ratio) % side == 0)
    return dividing if aligned and 2 * dividing >= most else most


def _sample_windows(scene: Scene, step: int, blocks: Window) -> list[Window]:
    """Choose the windows to sample: the whole grid if it is small, else a few clear ones from all over it."""
    if not scene.streamed or math.prod(scene.footprint.fine.shape) <= _WHOLE:
        return [blocks]
    side = int(np.clip(32 * scene.footprint.ratio, 256, 1024)) // step
    tiles = list(blocks.tiles(side))
    tiles = [tiles[i] for i in np.random.default_rng(0).permutation(len(tiles))[:96]]
    mapping, clear = scene.footprint.mapping, []
    for tile in tiles:
        fine = Window(*(edge * step for edge in tile)).clip(mapping.fine)
        clear.append(crop(scene.valid, mapping.cells(fine)).mean().nan_to_num() * math.prod(tile.shape) / side**2)
    order = np.argsort(-np.round(torch.stack(clear).tolist(), 1), kind="stable")
    count = max(_PATCHES, math.ceil(2000 * (scene.footprint.ratio / (side * step)) ** 2))
    return [tiles[i] for i in order[:count]]
