"""Where fine pixels lie among the coarse ones."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.footprint.overlap import taps_needed
from sharpnet.footprint.views import NestedView, PerSampleView, RunView, View, WarpedView
from sharpnet.grid import Points, Window
from sharpnet.ops.device_copy import upload
from sharpnet.ops.filters import like

Locator = Callable[[NDArray[np.float64], NDArray[np.float64]], Points]
"""A function from fine rows and columns to coarse ones."""

_ALIGNED = 2e-3  # In fine pixels. Closer than this, grids differ only in their last digits.
_FAR = -1e6
_FEW_CROSSING = 0.15  # Below this share of fine pixels on a border, a CPU is quicker with a list of them.


class Mapping:
    """The position of the fine pixels on the coarse grid.

    ``locate`` is evaluated once, every ``spacing`` fine pixels, and interpolated in between.
    """

    def __init__(self, locate: Locator, fine: Window, coarse: Window, spacing: int = 32) -> None:
        self.locate, self.fine, self.coarse, self.spacing = locate, fine, coarse, spacing
        knots = [np.arange(math.ceil(size / spacing) + 1) * float(spacing) for size in fine.shape]
        points = np.array(np.meshgrid(*knots, indexing="ij"))
        self.nodes = np.array(locate(points[0], points[1]))
        # (coarse axis, fine axis, y, x), for each square of the lattice
        local = np.stack([np.diff(self.nodes, axis=1)[:, :, :-1], np.diff(self.nodes, axis=2)[:, :-1]], 1) / spacing
        known = np.isfinite(local).all((0, 1))
        if not known.any():
            raise SharpnetError("The fine grid lies outside the coarse image's projection. Check the CRS of both.")
        self.jacobian = np.median(local[:, :, known], axis=2)
        # Where a projection wraps around, neighbouring nodes lie a world apart and nothing is between them.
        torn = known & (np.abs(local).max((0, 1)) > 20 * np.abs(self.jacobian).max())
        self.nodes[:, :-1, :-1][:, torn] = np.nan
        known &= ~torn
        area = np.abs(local[0, 0] * local[1, 1] - local[0, 1] * local[1, 0])
        self.ratio = 1 / math.sqrt(np.median(area[known]))
        self._area = np.where(known, area, self.ratio**-2)
        self._even = np.abs(self._area * self.ratio**2 - 1).max() < 0.004
        spans = np.abs(local[::-1, ::-1][:, :, known]).sum(0) / area[known].clip(1e-12)
        self.cell_span = tuple(math.ceil(span - 1e-3) + 2 for span in np.quantile(spans, 0.999, axis=1))
        """The most fine rows and columns that one coarse pixel reaches across."""
        self.factor: int | None = None
        """The whole number of fine pixels across a coarse one if the grids nest, and else None."""
        factor = round(self.ratio)
        origins = points - self.nodes * factor
        origin = np.round(np.nan_to_num(origins[:, 0, 0]))
        if factor >= 1 and np.abs(origins - origin[:, None, None]).max() < _ALIGNED:
            self.factor, self._origin = factor, (int(origin[0]), int(origin[1]))
            self.ratio, self.cell_span = float(factor), (factor - 1, factor - 1)

    def cells(self, window: Window) -> Window:
        """Return a coarse window that includes all pixels over a fine one. It may reach outside the coarse grid."""
        nodes = self.nodes[:, *self._knots(window).slices]
        if not np.isfinite(nodes).any():
            return Window(-1, -1, -1, -1)
        (top, left), (bottom, right) = np.floor(np.nanmin(nodes, (1, 2))), np.ceil(np.nanmax(nodes, (1, 2)))
        return Window(int(top), int(left), int(bottom), int(right))

    def view(self, window: Window, margin: int, reference: Tensor, shift: Tensor | None = None) -> View:
        """Return the operators for a fine window. See `Footprint.view`."""
        if self.factor is not None and shift is None:
            return NestedView(window, margin, self.factor, self._origin, reference)
        # Pixels beyond the coarse grid are clamped into a ring of cells outside it, where nothing is valid.
        shifted = 0 if shift is None else math.ceil(shift.detach().abs().max())
        ring = margin + max(map(taps_needed, self.jacobian)) + shifted
        cells = self.cells(window).clip(self.coarse).pad(ring)
        knots = self._knots(window)
        nodes = self.nodes[:, *knots.slices] - np.reshape(cells[:2], (2, 1, 1))
        position = self._between(upload(nodes, reference.device), window, knots)
        if np.isnan(nodes).any():
            position = position.nan_to_num(_FAR)
        per_sample = shift is not None and shift.ndim == 2
        if shift is not None:
            position = (position - shift.to(position)[..., None, None]).movedim(-3, 0)
        wide = position.device.type == "cpu" and np.abs(self.jacobian).sum() < _FEW_CROSSING
        kind = PerSampleView if per_sample else RunView if wide else WarpedView
        if self._even:
            return kind(window, cells, position, self.jacobian, reference.new_full((), self.ratio**-2))
        area = like(self._area[knots.top : knots.bottom - 1, knots.left : knots.right - 1], reference)
        area = area.repeat_interleave(self.spacing, 1).repeat_interleave(self.spacing, 0)
        return kind(window, cells, position, self.jacobian, area[None, None, *self._inside(window, knots).slices])

    def _knots(self, window: Window) -> Window:
        top, left, bottom, right = (edge / self.spacing for edge in window)
        return Window(math.floor(top), math.floor(left), math.ceil(bottom) + 1, math.ceil(right) + 1)

    def _inside(self, window: Window, knots: Window) -> Window:
        return window.within(Window(*(edge * self.spacing for edge in knots)))

    def _between(self, nodes: Tensor, window: Window, knots: Window) -> Tensor:
        """Interpolate the nodes bilinearly to the centres of a window's pixels."""
        inside = self._inside(window, knots)
        share = (torch.arange(self.spacing, device=nodes.device, dtype=nodes.dtype) + 0.5) / self.spacing
        wide = torch.addcmul(nodes[..., :-1, None], nodes.diff(dim=2)[..., None], share).flatten(2)
        wide = wide[..., inside.left : inside.right]
        tall = torch.addcmul(wide[:, :-1, None], wide.diff(dim=1)[:, :, None], share[:, None]).flatten(1, 2)
        return tall[:, inside.top : inside.bottom]
