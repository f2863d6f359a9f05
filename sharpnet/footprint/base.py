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
from sharpnet.ops.filters import filter_separable
from sharpnet.ops.kriging.variogram import Support
from sharpnet.ops.windows import crop

_MAX_NODE_GAP_M = 16_000  # Over this distance a map projection is linear to a few metres.
_SQUARE = 0.02  # Pixels this close to square on the ground count as square, as those of bare tensors do.
_BOX = PSF()


@dataclass(frozen=True, eq=False)
class Footprint:
    """The sensor model: how the pixels of a coarse image see a fine grid.

    The fine values are turned into the quantity that averages (``law``), blurred (``psf``), and averaged over each
    coarse pixel. Build one with `nested` for tensors, or with `between` for grids on a map.

    Examples:
        >>> footprint = Footprint.nested((1, 2), factor=2)
        >>> coarse, cover = footprint.degrade(torch.arange(8.0).reshape(1, 1, 2, 4))
        >>> coarse.tolist()
        [[[[2.5, 4.5]]]]
    """

    mapping: Mapping
    law: Law = "linear"
    psf: PSF = _BOX
    shift: Tensor | None = None
    """(2,) or (batch, 2): the coarse rows and columns by which each pixel is displaced. It takes gradients."""
    coarse_steps: NDArray[np.float64] = field(default_factory=lambda: np.eye(2))
    """East and north (rows) of a step down and a step right (columns) on the coarse grid."""
    grids: tuple[Grid, Grid] | None = None
    """The coarse and the fine grid, where the images are on a map."""

    def __post_init__(self) -> None:
        if self.law not in LAWS:
            raise unknown("law", self.law, LAWS)

    @classmethod
    def nested(cls, coarse_shape: tuple[int, int], factor: float, law: Law = "linear", psf: PSF = _BOX) -> "Footprint":
        """Build the footprint of square pixels on a finer grid with the same corner.

        Args:
            coarse_shape: The coarse image's height and width.
            factor: Fine pixels across a coarse one.
            law: ``"linear"``, or ``"t4"`` for temperatures in kelvin.
            psf: The sensor's blur. By default there is none.
        """
        height, width = (math.ceil(size * factor - 1e-6) for size in coarse_shape)
        fine, coarse = Window(0, 0, height, width), Window(0, 0, *coarse_shape)
        return cls(Mapping(lambda rows, cols: (rows / factor, cols / factor), fine, coarse), law, psf)

    @classmethod
    def between(cls, coarse: Grid, fine: Grid, law: Law = "linear", psf: PSF = _BOX) -> "Footprint":
        """Build the footprint of one grid on another, in any two projections.

        Args:
            coarse: The coarse image's grid.
            fine: The fine grid.
            law: ``"linear"``, or ``"t4"`` for temperatures in kelvin.
            psf: The sensor's blur. By default there is none.
        """
        spacing = 32 if coarse.crs == fine.crs else int(np.clip(_MAX_NODE_GAP_M / fine.pixel_size, 2, 32))
        mapping = Mapping(
            lambda *pixel: coarse.locate(*fine.to_map(*pixel), fine.crs), fine.window, coarse.window, spacing
        )
        overlap = mapping.cells(fine.window).clip(coarse.window)
        steps = coarse.steps((overlap.top + overlap.bottom) / 2, (overlap.left + overlap.right) / 2)
        return cls(mapping, law, psf, coarse_steps=steps, grids=(coarse, fine))

    @property
    def coarse(self) -> Window:
        """The window of the whole coarse grid."""
        return self.mapping.coarse

    @property
    def fine(self) -> Window:
        """The window of the whole fine grid."""
        return self.mapping.fine

    @property
    def ratio(self) -> float:
        """How many times wider a coarse pixel is than a fine one."""
        return self.mapping.ratio

    @property
    def aligned(self) -> bool:
        """Whether the grids nest, so that every fine pixel lies in exactly one coarse pixel."""
        return self.mapping.factor is not None and self.shift is None

    @property
    def metric(self) -> NDArray[np.float64]:
        """``coarse_steps`` in units of the coarse pixel's side, so that a distance of 1 is about one pixel."""
        metric = self.coarse_steps / math.sqrt(abs(np.linalg.det(self.coarse_steps)))
        return np.eye(2) if np.abs(metric.T @ metric - np.eye(2)).max() < _SQUARE else metric

    @property
    def fine_size(self) -> float | None:
        """The side of a fine pixel in metres, or None if the images are not on a map."""
        return None if self.grids is None else self.grids[1].pixel_size

    def view(self, window: Window, reference: Tensor, margin: int = 0) -> View:
        """Return the operators between a fine window and the coarse pixels over it.

        Args:
            window: The fine pixels.
            reference: A tensor with the type and device to work in.
            margin: The number of further coarse pixels to include on every side.
        """
        return self.mapping.view(window, margin, reference, self.shift)

    def support(self, steps: int | None = None, blurred: bool = True) -> Support:
        """Return a coarse pixel as kriging sees it: weights on ``steps`` x ``steps`` points.

        By default the points are the fine pixels where the grids nest, and else a lattice about as fine.
        """
        if steps is None and self.aligned:
            steps = round(self.ratio) if self.ratio <= 64 else 32
        elif steps is None:
            steps = int(np.clip(math.ceil(self.ratio - 0.01), 2, 16))
        box = np.full(steps, 1 / steps)
        return Support(steps, np.convolve(box, self.psf.taps(steps)[0]) if blurred else box, self.metric)

    def coarsened(self, step: int) -> "Footprint":
        """Return the footprint of the same coarse pixels on blocks of ``step`` x ``step`` fine ones."""
        if step == 1:
            return self
        mapping = self.mapping
        fine = Window(0, 0, *(math.ceil(size / step) for size in self.fine.shape))
        spacing = max(mapping.spacing // step, 8)
        blocks = Mapping(lambda rows, cols: mapping.locate(rows * step, cols * step), fine, self.coarse, spacing)
        return replace(self, mapping=blocks, grids=None)

    def degrade(self, fine: Tensor, valid: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Compute what the sensor sees of a whole fine image.

        Args:
            fine: (batch, channel, y, x) on the fine grid.
            valid: (batch, 1 or channel, y, x), nonzero on the pixels that count. The others may hold anything, even
                NaN.

        Returns:
            The coarse image (batch, channel, y, x), and the share of each coarse pixel that valid pixels cover.
        """
        view = self.view(self.fine, fine)
        weight = None if valid is None else valid.to(fine.dtype)
        fine = fine if weight is None else fine.masked_fill(weight == 0, 0)
        seen = self.psf.blur(to_linear(fine, self.law), self.ratio, weight)
        mean = view.gather(seen if weight is None else seen * weight) / view.count(weight).clamp_min(1e-6)
        inside = self.coarse.within(view.cells)
        return from_linear(crop(mean, inside), self.law), crop(view.cover(weight), inside)

    def adjoint(self, coarse: Tensor) -> Tensor:
        """Apply the transpose of `degrade`, under the linear law and with every pixel valid, to a coarse image."""
        view = self.view(self.fine, coarse)
        fine = view.spread(crop(coarse, view.cells) / view.count().clamp_min(1e-6))
        taps = self.psf.taps(self.ratio)
        return filter_separable(fine / filter_separable(torch.ones_like(fine[:, :1]), taps), taps)
