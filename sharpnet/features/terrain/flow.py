"""Flow accumulation: water runs to the steepest of eight neighbours, and leaves each hollow over its lowest pass.

The hollows are joined by the spanning tree of Cordonnier, Bovy and Braun 2019. Each then drains where it would once
it was filled, and no step needs a priority queue, so all are array operations.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from sharpnet.features.geolocation import Array
from sharpnet.grid import Window

Heights = NDArray[np.float32]
Cells = NDArray[np.int32]
"""Flat indices into a grid of n cells. The index n stands for everything outside it."""

_BLOCK = 512


def accumulation(height: Heights, steps: Array) -> Cells:
    """Count the cells that drain through each cell of a DEM (y, x), itself included. See `GeoLattice.steps`."""
    receiver = _steepest(height, steps)
    _drain_hollows(height, receiver)
    return _accumulate(receiver)[:-1].reshape(height.shape)


def _steepest(height: Heights, steps: Array) -> Cells:
    """Return where each cell drains to. With no lower neighbour that is itself, or at the edge the outside."""
    receiver = np.arange(height.size + 1, dtype=np.int32)
    grid, padded = receiver[:-1].reshape(height.shape), np.pad(height, 1, constant_values=np.inf)
    for block in Window(0, 0, *height.shape).tiles(_BLOCK):
        best, offset = np.zeros(block.shape, np.float32), np.zeros(block.shape, np.int32)
        for down, right in product((0, -1, 1), repeat=2):
            if down or right:
                beside = padded[block.within(Window(-1 - down, -1 - right, 0, 0)).slices]
                fall = (height[block.slices] - beside) / np.float32(np.linalg.norm(steps @ (down, right)))
                offset += (fall > best) * (np.int32(down * height.shape[1] + right) - offset)
                np.maximum(best, fall, out=best)
        grid[block.slices] += offset
    edge = _edge(height)
    receiver[edge[receiver[edge] == edge]] = height.size
    return receiver


def _edge(height: Heights) -> Cells:
    rows, cols = (np.arange(size, dtype=np.int32) for size in height.shape)
    width = len(cols)
    return np.unique(np.concatenate([cols, rows[-1] * width + cols, rows * width, rows * width + cols[-1]]))


def _drain_hollows(height: Heights, receiver: Cells) -> None:
    """Turn the flow round between the floor of each hollow and its pass, in place."""
    from scipy.sparse import coo_array, csgraph

    basin, count = _basins(height, receiver)
    if not count:
        return
    inner, outer = _passes(height, basin, count)
    ranks = coo_array((np.arange(1.0, len(inner) + 1), (basin[inner], basin[outer])), shape=(count + 1, count + 1))
    tree = csgraph.minimum_spanning_tree(ranks.tocsr(), overwrite=True)
    downstream = csgraph.breadth_first_order(tree, 0, directed=False)[1]
    inner, outer = (cells[tree.data.astype(np.int64) - 1] for cells in (inner, outer))
    forward = downstream[basin[inner]] == basin[outer]
    cell, onward = np.where(forward, inner, outer), np.where(forward, outer, inner)

    drain = np.full(count + 1, height.size, np.int32)
    while len(cell):
        lower = receiver[cell]
        receiver[cell], drain[basin[cell]] = onward, cell
        cell, onward = lower[lower != cell], cell[lower != cell]
    level = receiver == np.arange(len(receiver), dtype=np.int32)  # The rest of a flat floor.
    receiver[level] = drain[basin[level]]


def _basins(height: Heights, receiver: Cells) -> tuple[Cells, int]:
    """Return the number of the hollow that each cell drains to (0 for the outside), and the count of hollows."""
    from scipy import ndimage

    floors = np.zeros(len(receiver), np.int32)
    sunk = receiver[:-1] == np.arange(height.size, dtype=np.int32)
    count = ndimage.label(sunk.reshape(height.shape), np.ones((3, 3)), floors[:-1].reshape(height.shape))
    end = receiver
    while not np.array_equal(further := end[end], end):  # Each round doubles the distance followed.
        end = further
    del further
    return floors[end], count


def _passes(height: Heights, basin: Cells, count: int) -> tuple[Cells, Cells]:
    """Return the two cells at the lowest pass between each pair of adjacent basins, from lowest to highest."""
    flat, width = np.append(height, np.float32(-np.inf)), height.shape[1]

    def lowest(first: Cells, second: Cells) -> Cells:
        low, high = np.minimum(basin[first], basin[second]), np.maximum(basin[first], basin[second])
        order = np.argsort(np.maximum(flat[first], flat[second]), kind="stable")
        kept = order[np.sort(np.unique((low.astype(np.int64) * (count + 1) + high)[order], return_index=True)[1])]
        return np.stack([first[kept], second[kept]])

    edge, grid = _edge(height), basin[:-1].reshape(height.shape)
    edge = edge[basin[edge] > 0]
    found, whole = [lowest(edge, np.full_like(edge, height.size))], Window(0, 0, *height.shape)
    for block in whole.tiles(_BLOCK):
        pairs = []
        for down, right in (0, 1), (1, -1), (1, 0), (1, 1):
            here = block.clip(whole.within(Window(down, right, 0, 0)))
            rows, cols = np.nonzero(grid[here.slices] != grid[here.within(Window(-down, -right, 0, 0)).slices])
            cells = ((rows + here.top) * width + cols + here.left).astype(np.int32)
            pairs.append([cells, cells + (down * width + right)])
        found.append(lowest(*np.hstack(pairs)))
    inner, outer = lowest(*np.hstack(found))
    return inner, outer


def _accumulate(receiver: Cells) -> Cells:
    """Sum the flow from the ridges down. A cell passes its water on once all that drain into it have."""
    total, waiting = np.ones(len(receiver), np.int32), np.zeros(len(receiver), np.int32)
    np.add.at(waiting, receiver, np.int32(1))
    ready = np.flatnonzero(waiting == 0).astype(np.int32)
    while len(ready):
        below = receiver[ready]
        np.add.at(total, below, total[ready])
        np.subtract.at(waiting, below, np.int32(1))
        below = np.sort(below[waiting[below] == 0])
        ready = below[np.diff(below, prepend=np.int32(-1)) != 0]
    return total
