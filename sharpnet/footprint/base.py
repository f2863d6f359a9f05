"""The footprint of a coarse image on a fine grid."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.errors import unknown
from sharpnet.footprint.mapping import Mapping
from sharpnet.footprint.optics import LAWS, PSF, Law, from_linear, to_linear
from sharpnet.footprint.views import View
from sharpnet.grid import Grid, Window
from sharpnet.ops.filters import filter_separable, grow
from sharpnet.ops.kriging.variogram import Support
from sharpnet.ops.windows import crop

_MAX_NODE_GAP_M = 16_000  # Over this distance a map projection is linear to a few metres.
_SQUARE = 0.02  # Pixels this close to square on the ground count as square, as those of bare tensors do.
_BOX = PSF()


@dataclass(frozen=True, eq=False)
class Footprint:
    """A pointwise law around a linear operator: the blur of a PSF, then the mean over each coarse pixel."""

    mapping: Mapping
    law: Law = "linear"
    psf: PSF = _BOX
    shift: Tensor | None = None
    """(2,) coarse rows and columns by which each pixel looks past its nominal place. Gradients reach it."""
    coarse_steps: NDArray[np.float64] = field(default_factory=lambda: np.eye(2))
    """East and north (rows) of a step down and a step right (columns) on the coarse grid."""
    grids: tuple[Grid, Grid] | None = None
    """The coarse and the fine grid, where the images are on a map."""

    def __post_init__(self) -> None:
        if self.law not in LAWS:
            raise unknown("law", self.law, LAWS)

    @classmethod
    def nested(cls, coarse_shape: tuple[int, int], factor: float, law: Law = "linear", psf: PSF = _BOX) -> "Footprint":
        """Square pixels with a common corner, the fine ones ``factor`` times smaller."""
        height, width = (math.ceil(size * factor - 1e-6) for size in coarse_shape)
        fine, coarse = Window(0, 0, height, width), Window(0, 0, *coarse_shape)
        return cls(Mapping(lambda rows, cols: (rows / factor, cols / factor), fine, coarse), law, psf)

    @classmethod
    def between(cls, coarse: Grid, fine: Grid, law: Law = "linear", psf: PSF = _BOX) -> "Footprint":
        """Any two grids, in any projections."""
        spacing = 32 if coarse.crs == fine.crs else int(np.clip(_MAX_NODE_GAP_M / fine.pixel_size, 2, 32))
        mapping = Mapping(
            lambda *pixel: coarse.locate(*fine.to_map(*pixel), fine.crs), fine.window, coarse.window, spacing
        )
        overlap = mapping.cells(fine.window).clip(coarse.window)
        steps = coarse.steps((overlap.top + overlap.bottom) / 2, (overlap.left + overlap.right) / 2)
        return cls(mapping, law, psf, coarse_steps=steps, grids=(coarse, fine))

    @property
    def coarse(self) -> Window:
        return self.mapping.coarse

    @property
    def fine(self) -> Window:
        return self.mapping.fine

    @property
    def ratio(self) -> float:
        """How many times wider a coarse pixel is than a fine one."""
        return self.mapping.ratio

    @property
    def aligned(self) -> bool:
        """Whether the grids nest."""
        return self.mapping.factor is not None and self.shift is None

    @property
    def metric(self) -> NDArray[np.float64]:
        """``coarse_steps`` in units of the coarse pixel's side, so that a distance of 1 is about one pixel."""
        metric = self.coarse_steps / math.sqrt(abs(np.linalg.det(self.coarse_steps)))
        return np.eye(2) if np.abs(metric.T @ metric - np.eye(2)).max() < _SQUARE else metric

    @property
    def fine_size(self) -> float | None:
        """The side of a fine pixel in metres."""
        return None if self.grids is None else self.grids[1].pixel_size

    def view(self, window: Window, reference: Tensor, margin: int = 0) -> View:
        return self.mapping.view(window, margin, reference, self.shift)

    def support(self, steps: int | None = None, blurred: bool = True) -> Support:
        """A coarse pixel for kriging: on the fine pixels where the grids nest, else on a lattice about as fine."""
        if steps is None and self.aligned:
            steps = round(self.ratio) if self.ratio <= 64 else 32
        elif steps is None:
            steps = int(np.clip(math.ceil(self.ratio - 0.01), 2, 16))
        box = np.full(steps, 1 / steps)
        return Support(steps, np.convolve(box, self.psf.taps(steps)[0]) if blurred else box, self.metric)

    def coarsened(self, step: int) -> "Footprint":
        """The same coarse pixels over blocks of ``step`` x ``step`` fine ones."""
        if step == 1:
            return self
        mapping = self.mapping
        fine = Window(0, 0, *(math.ceil(size / step) for size in self.fine.shape))
        spacing = max(mapping.spacing // step, 8)
        blocks = Mapping(lambda rows, cols: mapping.locate(rows * step, cols * step), fine, self.coarse, spacing)
        return replace(self, mapping=blocks, grids=None)

    def degrade(self, fine: Tensor, valid: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """What the sensor sees of a whole fine image, and the share of each coarse pixel that valid pixels cover.

        ``valid`` is (batch, 1 or channel, y, x). The values of pixels that it excludes may be anything, NaN too.
        """
        view = self.view(self.fine, fine)
        weight = None if valid is None else valid.to(fine.dtype)
        fine = fine if weight is None else fine.masked_fill(weight == 0, 0)
        seen = self.psf.blur(to_linear(fine, self.law), self.ratio, weight)
        mean = view.gather(seen if weight is None else seen * weight) / view.count(weight).clamp_min(1e-6)
        inside = self.coarse.within(view.cells)
        return from_linear(crop(mean, inside), self.law), crop(view.cover(weight), inside)

    def adjoint(self, coarse: Tensor) -> Tensor:
        """The transpose of ``degrade`` under the linear law, with every pixel valid."""
        view = self.view(self.fine, coarse)
        fine = view.spread(crop(coarse, view.cells) / view.count().clamp_min(1e-6))
        taps = self.psf.taps(self.ratio)
        return filter_separable(fine / filter_separable(torch.ones_like(fine[:, :1]), taps), taps)

    def interpolate(self, coarse: Tensor, valid: Tensor | None = None) -> Tensor:
        """A smooth fine image through the centres of the valid coarse pixels."""
        view = self.view(self.fine, coarse, margin=4)
        weight = torch.ones_like(coarse[:, :1]) if valid is None else valid.to(coarse.dtype)
        known = crop(coarse.masked_fill(weight == 0, 0), view.cells)
        return view.cubic(grow(known, crop(weight, view.cells), 3))
