"""An archive's cuts as another coarse grid sees them, whatever its offset, projection and pixel size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from rasterio.crs import CRS
from torch import Tensor

from sharpnet.footprint import PSF, Footprint, Law
from sharpnet.grid import Grid
from sharpnet.methods.archive.patch_library import Cuts
from sharpnet.ops.device_copy import upload
from sharpnet.ops.filters import grow, like

UNKNOWN_PLACE = (-1.0, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
"""The row of `Places.table` for a cut whose place was not recorded."""

LEAST_CELLS = 4
"""The fewest coarse pixels across a cut that give useful examples."""

_LEAST_RATIO = 1.5
_LEAST_EXAMPLES = 20_000  # Fewer would leave the linear filter noisy.
_TYPICAL_KELVIN = 290.0  # Cuts are stored without their mean, on which a T^4 average hardly depends.
_WHOLE = 0.999


@dataclass(frozen=True)
class Places:
    """Where a database's cuts lie on the map."""

    table: NDArray[np.float64]
    """(cut, 7): an index into ``projections``, then the six numbers of the cut's affine transform."""
    projections: Sequence[str]
    """Each CRS as WKT."""

    def onto(self, grid: Grid, side: int) -> NDArray[np.float64]:
        """Return for each cut the affine map (2, 3) from its column and row to the grid's. NaN marks cuts off it."""
        probes = np.reshape([*np.meshgrid([0, side / 2, side], [0, side / 2, side]), np.ones((3, 3))], (3, -1))
        found = np.full((len(self.table), 2, probes.shape[1]), np.nan)
        for number, projection in enumerate(self.projections):
            own = self.table[:, 0] == number
            x, y = (self.table[own, 1:].reshape(-1, 2, 3) @ probes).swapaxes(0, 1)
            rows, cols = grid.locate(x, y, CRS.from_wkt(projection))
            found[own] = np.stack([cols, rows], 1)
        maps = found @ np.linalg.pinv(probes)
        straight = np.abs(maps @ probes - found).max((1, 2)) < 0.5  # Not so where a projection wraps around.
        overlaps = ((found.max(2) > 0) & (found.min(2) < (grid.width, grid.height))).all(1)
        return np.where((straight & overlaps)[:, None, None], maps, np.nan)


def pixels_per_cell(maps: NDArray[np.float64]) -> float:
    """Return how many of the cuts' pixels lie across a coarse one, or 0 if no cut is on the grid."""
    on_grid = maps[np.isfinite(maps[:, 0, 0]), :, :2]
    return float(np.median(np.abs(np.linalg.det(on_grid))) ** -0.5) if len(on_grid) else 0.0


def pair_cuts(fine: Tensor, maps: NDArray[np.float64], law: Law, psf: PSF) -> Cuts | None:
    """Resample cuts onto a coarse grid's own lattice, and degrade them as its sensor would.

    Args:
        fine: (cut, 1, side, side), with NaN in gaps.
        maps: From `Places.onto`.
        law: How the coarse pixels average.
        psf: Their blur.

    Returns:
        The pairs of the cuts on the grid, and of some others if those are few. None if no cut is on the grid, or its
        pixels are too small or too large for the cuts.
    """
    side, ratio = fine.shape[-1], pixels_per_cell(maps)
    if not _LEAST_RATIO <= ratio <= side / LEAST_CELLS:
        return None
    on_grid = np.isfinite(maps[:, 0, 0])
    others = np.flatnonzero(~on_grid)
    lacking = math.ceil(_LEAST_EXAMPLES * (ratio / side) ** 2) - on_grid.sum()
    others = others[np.linspace(0, len(others) - 1, np.clip(lacking, 0, len(others))).astype(int)]
    square = np.broadcast_to(np.eye(2, 3) / ratio, (len(others), 2, 3))
    chosen = upload(np.concatenate([np.flatnonzero(on_grid), others]), fine.device)

    step = math.ceil(ratio - 0.05)
    lattice = _resample(fine[chosen], np.concatenate([maps[on_grid], square]), step)
    cells = lattice.shape[-1] // step
    coarse, cover = Footprint.nested((cells, cells), step, law, psf).degrade(
        lattice + _TYPICAL_KELVIN, lattice.isfinite()
    )
    return Cuts((coarse - _TYPICAL_KELVIN).masked_fill(cover < _WHOLE, torch.nan), lattice)


def _resample(fine: Tensor, maps: NDArray[np.float64], step: int) -> Tensor:
    """Sample each cut at ``step`` x ``step`` points in every coarse pixel of a square that holds it."""
    side = fine.shape[-1]
    corners = maps @ np.array([[0, 0, side, side], [0, side, 0, side], [1, 1, 1, 1]])
    first = np.floor(corners.min(2) + 1e-3)
    cells = int(np.ceil(corners.max(2) - first - 1e-3).max())

    # grid_sample counts from -1 to 1 across both the square and the cut.
    inverse = np.linalg.inv(maps[:, :, :2])
    centre = inverse @ (first + cells / 2 - maps[:, :, 2])[..., None]
    theta = np.concatenate([inverse * cells / side, 2 * centre / side - 1], 2)
    points = F.affine_grid(like(theta, fine), [len(fine), 1, cells * step, cells * step], align_corners=False)

    valid = fine.isfinite().to(fine.dtype)
    values = F.grid_sample(grow(fine.nan_to_num(), valid, 2), points, "bicubic", "border", align_corners=False)
    seen = F.grid_sample(valid, points, "bilinear", "zeros", align_corners=False)
    return values.masked_fill(seen < 0.6, torch.nan)
