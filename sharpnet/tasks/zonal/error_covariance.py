"""The variance of a sum of errors, when the coarse image fixes each coarse pixel's mean.

Given those means, an exponential field has errors that agree nearby and cancel over a coarse pixel. So only the coarse
pixels that an outline or a cloud cuts add to a field's error. The sums run on a lattice within the coarse pixels, so
their cost does not grow with the ratio.
"""

import math
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import ndimage, sparse

from sharpnet.grid import Grid
from sharpnet.io.raster.source import Array
from sharpnet.tasks.zonal.pixel_cover import Cover

_MOST_STEPS = 10  # Of the lattice along a coarse pixel's side.
_GIVEN = 5  # The side of the square of coarse pixels whose means are known.
_POINTS = 3  # Along the side of a lattice cell, for its mean covariance.
_NEIGHBOURS = (0, 1), (1, -1), (1, 0), (1, 1)
_NODE_GAP = 32  # Fine pixels between the points that are projected.


class CoarseCells:
    """The coarse pixels that each field of a `Cover` meets. ``reach`` is the range of the errors in coarse pixels."""

    def __init__(self, cover: Cover, fine: Grid, coarse: Grid, reach: float) -> None:
        middle = len(cover.row) // 2
        centre = cover.row[middle] + 0.5, cover.col[middle] + 0.5
        jacobian = np.nan_to_num(fine.jacobian(coarse, *centre))
        if not 1e-9 < abs(np.linalg.det(jacobian)) < 2:  # Beyond the coarse projection's edge, where nothing is valid.
            jacobian = np.eye(2) * fine.pixel_size / coarse.pixel_size
        self.pixel_area = abs(float(np.linalg.det(jacobian)))
        """The area of a fine pixel, in coarse pixels."""
        sides = math.hypot(*jacobian[0]), self.pixel_area / math.hypot(*jacobian[0])
        steps = int(np.clip(1 / max(sides) + 0.01, 2, _MOST_STEPS))
        ground = fine.steps(*centre) @ np.linalg.inv(jacobian)
        metric = np.round(ground.T @ ground / abs(np.linalg.det(ground)), 2)
        self._covariance = conditional_covariance(steps, reach, *metric[[0, 0, 1], [0, 1, 1]].tolist())

        places = _located(cover, fine, coarse)
        rows, cols = (_taps(place, side, steps) for place, side in zip(places, sides, strict=True))
        depth, stride = (int(axis[0][0].max()) + 3 for axis in (rows, cols))
        starts, inverse = np.unique(
            (cover.field.astype(np.int64) * depth + rows[0][0]) * stride + cols[0][0], False, True
        )
        square = starts + np.array([[0, 1], [stride, stride + 1]])[..., None]
        keys = np.unique(square)
        lookup = np.searchsorted(keys, square)
        self._field = keys // (depth * stride)
        self._beside = [
            np.intersect1d(keys + down * stride + right, keys, True, True)[1:] for down, right in _NEIGHBOURS
        ]
        spots, shares = [], []
        for (row, inner_row, high), (col, inner_col, wide) in product(rows, cols):
            cell = lookup[row - rows[0][0], col - cols[0][0], inverse]
            spots.append((cell * steps + inner_row) * steps + inner_col)
            shares.append(high * wide)
        entries = np.stack(shares, 1).ravel(), np.stack(spots, 1).ravel(), np.arange(len(inverse) + 1) * len(spots)
        self._spread = sparse.csc_matrix(entries, (len(keys) * steps**2, len(inverse)))
        self._spread.eliminate_zeros()

    @property
    def nbytes(self) -> int:
        return 2 * self._spread.data.nbytes + self._spread.indptr.nbytes

    def variance(self, weight: Array, error: Array, fields: int) -> Array:
        """Return the variance of each field's weighted sum of errors, from its pixels' standard errors."""
        own = self._covariance[1, 1]
        spread, power = ((self._spread @ part).reshape(-1, len(own)) for part in (weight, weight * error**2))
        # One scale for each coarse pixel, so that the errors of a whole one still cancel.
        spread *= np.sqrt(power.sum(1) / np.maximum(spread @ own.diagonal(), 1e-300))[:, None]
        terms = np.einsum("ij,ij->i", spread @ own, spread)
        for (down, right), (first, second) in zip(_NEIGHBOURS, self._beside, strict=True):
            terms[first] += 2 * np.einsum(
                "ij,ij->i", spread[first] @ self._covariance[1 + down, 1 + right], spread[second]
            )
        return np.bincount(self._field, terms, fields).clip(0)


@lru_cache(maxsize=8)
def conditional_covariance(steps: int, reach: float, down: float, skew: float, right: float) -> Array:
    """Return the covariance of errors between a coarse pixel's lattice cells and those of each pixel around it.

    Its shape is (3, 3, steps², steps²). The last three arguments give squared ground distance as a
    quadratic form in coarse rows and columns.
    """
    side = _GIVEN * steps
    lags = np.arange(-side * _POINTS, side * _POINTS + 1) / (steps * _POINTS)
    squared = down * lags[:, None] ** 2 + 2 * skew * lags[:, None] * lags + right * lags**2
    table = np.exp(-np.sqrt(squared.clip(0)) / reach)
    tent = (_POINTS - np.abs(np.arange(1 - _POINTS, _POINTS))) / _POINTS**2
    table = ndimage.convolve1d(ndimage.convolve1d(table, tent, 0), tent, 1)[::_POINTS, ::_POINTS]
    places = np.arange(side).reshape(_GIVEN, steps)
    rows, cols = (
        part.reshape(_GIVEN**2, -1) for part in np.broadcast_arrays(places[:, None, :, None], places[:, None])
    )
    prior = [
        table[side + rows[at, :, None, None] - rows, side + cols[at, :, None, None] - cols] for at in range(len(rows))
    ]
    to_means = np.array([part.mean(2) for part in prior])
    middle = len(rows) // 2
    explained = to_means[middle] @ np.linalg.solve(to_means.mean(1), to_means.reshape(-1, len(rows)).T)
    left = (prior[middle] - explained.reshape(prior[middle].shape)).transpose(1, 0, 2)
    around = slice(_GIVEN // 2 - 1, _GIVEN // 2 + 2)
    return np.ascontiguousarray(left.reshape(_GIVEN, _GIVEN, steps**2, steps**2)[around, around])


def _located(cover: Cover, fine: Grid, coarse: Grid) -> list[Array]:
    """The coarse rows and columns of the pixels' centres, interpolated from a few."""
    top, left, bottom, right = cover.window
    gap = int(np.clip(16_000 / fine.pixel_size, 1, _NODE_GAP))
    rows, cols = np.mgrid[top : bottom + gap : gap, left : right + gap : gap] + 0.5
    nodes = coarse.locate(*fine.to_map(rows, cols), fine.crs)
    at = np.array([cover.row - top, cover.col - left]) / gap
    return [
        np.nan_to_num(ndimage.map_coordinates(axis, at, order=1, mode="nearest")).clip(-1, size + 1)
        for axis, size in zip(nodes, coarse.shape, strict=True)
    ]


def _taps(centre: Array, side: float, steps: int) -> list[tuple[Array, Array, Array]]:
    """Along one axis, the two lattice cells under each pixel, each as (coarse pixel, place in it, share)."""
    width = min(side * steps, 1)
    start = np.round(centre * steps - width / 2, 4)
    first = np.floor(start).astype(np.int64)
    share = np.round((first + 1 - start) / width, 4).clip(0, 1)
    first -= first.min() // steps * steps
    return [(*np.divmod(first, steps), share), (*np.divmod(first + 1, steps), 1 - share)]
