"""Finding the cloud that a thermal image's quality flags missed.

A cloud is a patch that is far colder than the ground around it, and that the guides do not show. A lake, a snowfield or
an irrigated field looks different from its surroundings, and the more it does, the colder it may be.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from sharpnet.ops.device_copy import on_host
from sharpnet.ops.filters import like
from sharpnet.scene import Scene

Image = NDArray[np.floating]
Mask = NDArray[np.bool_]
Box = tuple[slice, ...]

_LEVELS = (32.0, 16.0, 8.0)  # Patches are outlined at each of these depths in kelvin under the background.
_BACKGROUND_SIDE = 96  # In coarse pixels.
_LEAST_DEPTH = 12.0  # Under the ring of clear ground around a patch.
_DEPTH_BY_CONTRAST = 3.0  # How much colder real ground may be, in kelvin for each squared contrast in the guides.
_DEPTH_BY_SCATTER = 5.0
_UNGUIDED_DEPTH, _UNGUIDED_TOP, _THAWED = 30.0, 263.0, 278.0
_FREEZING_WATER = 269.0
_LEAST_FOLLOWED = 0.25  # The guides' trend must have steps of this share of the image's. Unrelated guides reach less.
_WARMEST_BRIGHT = 285.0  # Bright ground that is warmer may be salt or gypsum.
_CORE = 0.1  # A patch with this share of cloud at a deeper level is that cloud's thin edge.
_FRINGE, _FRINGE_DEPTH = 2, 2.5
_RING = 3  # In coarse pixels, as is the fringe.
_LEAST_RING = 4
_EIGHT = np.ones((3, 3), bool)


@dataclass(frozen=True)
class CoarseGuides:
    """What the guides show in each coarse pixel."""

    names: tuple[str, ...]
    features: Tensor
    """(batch, k, y, x): each feature's mean."""
    trend: Tensor
    """(batch, 1, y, x): the temperature that they predict, up to a constant."""
    present: Tensor
    """(batch, 1, y, x): nonzero where those hold."""


@torch.no_grad()
def find_cloud(scene: Scene, guides: CoarseGuides | None = None) -> Tensor | None:
    """Return 1 on the coarse pixels (batch, 1, y, x) that read as cloud, or None if none does.

    Only temperatures are screened. Without guides, only a patch that is too cold to be water or wet ground is cloud.
    """
    if scene.footprint.law != "t4":
        return None
    if guides is not None and all("elevation" in name or name.startswith("rise_") for name in guides.names):
        guides = None  # Terrain alone does not show a lake.
    found = np.stack([_screen(scene, guides, sample) for sample in range(len(scene.coarse))])
    return like(found[:, None].astype(np.float32), scene.coarse) if found.any() else None


def cloud_notes(scene: Scene, sample: int) -> list[str]:
    """Return a remark that tells the user how much of one sample was left out as cloud, if any was."""
    count = 0 if scene.cloud is None else int(scene.cloud[sample].sum())
    if not count:
        return []
    share = count / (count + int(scene.valid[sample].sum()))
    return [
        f"{count:,} coarse pixels ({share:.1%}) are far colder than the ground around them, and were left out as cloud "
        "that the flags missed. If they are real, --set steady=false keeps them."
    ]


def _screen(scene: Scene, guides: CoarseGuides | None, sample: int) -> Mask:
    kelvin, valid = _on_host(scene.coarse, sample)[0], _on_host(scene.valid, sample)[0] > 0
    cloud = np.zeros_like(valid)
    if not valid.any():
        return cloud
    depth = np.where(valid, _background(kelvin, valid) - kelvin, 0)
    if depth.max() < _LEAST_DEPTH:
        return cloud
    ground = _Ground(kelvin, valid, depth <= min(_LEVELS), guides, sample)
    for level in _LEVELS:
        cold = (depth > level) | cloud
        if not cold.any():
            continue
        labels, clear = ndimage.label(cold, _EIGHT)[0], valid & ~cold
        boxes = ndimage.find_objects(labels)
        for label in np.unique(labels[cold & (depth > _LEAST_DEPTH)]):
            box = tuple(slice(max(side.start - _RING, 0), side.stop + _RING) for side in boxes[label - 1])
            cloud[box] |= ground.cloud_at(box, labels[box] == label, clear[box], cloud[box])
    return cloud


class _Ground:
    """One sample's coarse temperatures and guides, on the host. The ``warm`` pixels are surely ground."""

    def __init__(self, kelvin: Image, valid: Mask, warm: Mask, guides: CoarseGuides | None, sample: int) -> None:
        self.kelvin, self.valid, self.guided = kelvin, valid, np.zeros_like(valid)
        if guides is not None:
            self.names, self.features = guides.names, _on_host(guides.features, sample)
            self.guided = _on_host(guides.present, sample)[0] > 0
            trend, ground = _on_host(guides.trend, sample)[0], valid & warm & self.guided
            self.residual = kelvin - trend
            self.informative = _total_step(trend, ground) >= _LEAST_FOLLOWED * _total_step(kelvin, ground)
            stride = 1 + len(kelvin) // 256
            some = self.features[:, ::stride, ::stride][:, self.guided[::stride, ::stride]]
            self.least_scatter = 0.3 * some.std(1) + 1e-9 if some.size else np.inf

    def cloud_at(self, box: Box, patch: Mask, clear: Mask, known: Mask) -> Mask:
        """Return a cold ``patch`` with its cool fringe if it is cloud, and else no pixel. ``known`` marks cloud."""
        ring = ndimage.maximum_filter(patch, 2 * _RING + 1) & ~ndimage.maximum_filter(patch, 3) & clear
        if ring.sum() < _LEAST_RING:
            return np.zeros_like(patch)
        image, usable = self.kelvin[box], self.valid[box]
        inside, around = float(image[patch].mean()), float(np.median(image[ring]))
        if around - inside < _LEAST_DEPTH:
            return np.zeros_like(patch)
        if (guided := self.guided[box])[patch].mean() >= 0.5 and guided[ring].sum() >= _LEAST_RING:
            image, usable, ring = self.residual[box], guided, ring & guided
            cloudy = self._guides_deny(box, patch & guided, ring, inside, around - inside)
        else:
            cloudy = around - inside > _UNGUIDED_DEPTH and inside < _UNGUIDED_TOP and around > _THAWED
        scatter = float(_scatter(image[ring]))
        cool = usable & (np.median(image[ring]) - image > max(_FRINGE_DEPTH, 3 * scatter))
        if known[patch].mean() >= _CORE:
            return ndimage.binary_propagation(known, _EIGHT, cool)
        if cloudy and around - inside > _DEPTH_BY_SCATTER * scatter:
            return ndimage.binary_dilation(patch, _EIGHT, _FRINGE, cool)
        return np.zeros_like(patch)

    def _guides_deny(self, box: Box, patch: Mask, ring: Mask, kelvin: float, depth: float) -> bool:
        """Tell whether the guides rule out real ground at ``kelvin`` in a patch that is ``depth`` under its ring."""
        features, residual = self.features[:, *box], self.residual[box]
        inside, around = np.median(features[:, patch], 1), np.median(features[:, ring], 1)
        if kelvin > _FREEZING_WATER and self._is_water(inside) and not self._is_water(around):
            return False
        contrast = (inside - around) / np.maximum(_scatter(features[:, ring]), self.least_scatter)
        named = dict(zip(self.names, contrast, strict=True))
        if kelvin < _WARMEST_BRIGHT and min(named.get("red", 0), named.get("swir1", 0)) > 2:
            return True  # The guides show the cloud itself. Snow is as bright, but dark in the SWIR.
        if kelvin > _FREEZING_WATER and not self.informative:
            return False  # Guides that say nothing of the land might not show a sea either.
        depth = min(depth, np.median(residual[ring]) - residual[patch].mean())
        return bool(depth > _LEAST_DEPTH + _DEPTH_BY_CONTRAST * np.square(contrast).max())

    def _is_water(self, features: Image) -> bool:
        named = dict(zip(self.names, features, strict=True))
        return bool(named.get("ndwi", 0) > 0 or named.get("ndvi", 1) < 0.05)


def _background(kelvin: Image, valid: Mask) -> Image:
    """Return the temperature of the clear ground around each pixel: the warmest median of the squares near it."""
    counts = [-(-size // _BACKGROUND_SIDE) for size in kelvin.shape]
    rows, cols = (np.linspace(0, size, count + 1).astype(int) for size, count in zip(kelvin.shape, counts, strict=True))
    medians = np.zeros(counts, kelvin.dtype)
    for row, col in np.ndindex(*counts):
        square = np.s_[rows[row] : rows[row + 1], cols[col] : cols[col + 1]]
        if valid[square].any():
            medians[row, col] = np.median(kelvin[square][valid[square]])
    return ndimage.maximum_filter(medians, 3).repeat(np.diff(rows), 0).repeat(np.diff(cols), 1)


def _total_step(image: Image, known: Mask) -> float:
    """Return the summed size of the steps between ``known`` neighbours."""
    image = np.where(known, image, np.nan)
    return float(sum(np.nansum(np.abs(np.diff(image, axis=axis))) for axis in (0, 1)))


def _scatter(values: Image) -> Image:
    """Return a standard deviation along the last axis that outliers do not raise."""
    return 1.4826 * np.median(np.abs(values - np.median(values, -1, keepdims=True)), -1)


def _on_host(image: Tensor, sample: int) -> Image:
    return on_host(image).detach()[sample].numpy()
