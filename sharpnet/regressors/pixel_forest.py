"""TS2uRF's forest, which learns from fine pixels."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.features import Features
from sharpnet.features.superpixel_context import TARGET
from sharpnet.grid import Window
from sharpnet.ops.regression import masked_median
from sharpnet.ops.trees.bagging import Scaling
from sharpnet.regressors.base import Regressor, Samples
from sharpnet.regressors.forest import ForestRegressor, ForestTrend
from sharpnet.scene import Scene

Places = NDArray[np.int64]
"""(2, n): fine rows and columns."""


class PixelForest(Regressor):
    """Grows a forest on a random draw of one scene's fine pixels.

    Args:
        forest: The forest's settings.
        density: The number of fine pixels to draw for each coarse sample.
        scene: The scene to draw from.
        features: What `sharpnet.features.superpixel_context.with_context` returned for that scene.
    """

    def __init__(self, forest: ForestRegressor, density: float, scene: Scene, features: Features) -> None:
        super().__init__()
        self.forest, self.density, self.scene, self.features = forest, density, scene, features
        self._halo = features.halo, features.halo

    @torch.no_grad()
    def fit(self, samples: Samples) -> ForestTrend:
        scene, forests = self.scene, []
        places = [self._draw(cells) for cells in (samples.weight > 0).sum((1, 2, 3)).tolist()]
        tables = [samples.target.new_zeros(len(self.features.names) + 2, drawn.shape[1]) for drawn in places]
        windows = scene.footprint.fine.tiles(scene.tile_size(self._halo))
        for found in scene.map(lambda window: self._read(window, places, samples.weight), windows, "Sampling"):
            for table, (index, columns) in zip(tables, found, strict=True):
                table[:, index] = columns  # In the order of the draw, so that the tiles' size does not matter.
        for table, level in zip(tables, masked_median(samples.target, scene.valid).flatten(), strict=True):
            grown = self.forest.grow(table[:-2].T, table[-2], table[-1])
            if grown is not None:  # The target was counted from the scene's median, and a trend is from its mean.
                grown = replace(grown, output=Scaling(grown.output.centre + level, grown.output.scale))
            forests.append(grown)
        return ForestTrend(forests)

    def _draw(self, cells: int) -> Places:
        """Draw places all over the grid, so many that the wanted number fall in its ``cells`` coarse samples."""
        footprint = self.scene.footprint
        pixels = math.prod(footprint.fine.shape)
        share = min(self.density, self.forest.max_samples / max(cells, 1)) / footprint.ratio**2
        count = min(math.ceil(share * pixels), pixels)
        drawn = np.random.default_rng(self.forest.seed).choice(pixels, count, replace=False)
        return np.stack(np.divmod(np.sort(drawn), footprint.fine.shape[1]))

    def _read(self, window: Window, places: list[Places], weight: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return, for each sample, which of its places lie in a window, and their features, target and weight."""
        tile = self.scene.tile(window, self._halo)
        layers, seen = self.features.only([*self.features.names, TARGET])(tile)
        weight = tile.view.nearest(tile.cells(weight)) * (1 if seen is None else seen)
        found = []
        for sample, (rows, cols) in enumerate(places):
            here = (rows >= window.top) & (rows < window.bottom) & (cols >= window.left) & (cols < window.right)
            down, across = torch.as_tensor(rows[here] - tile.window.top), torch.as_tensor(cols[here] - tile.window.left)
            columns = torch.cat([part[sample][:, down, across] for part in (layers, weight)])
            found.append((torch.as_tensor(np.flatnonzero(here)), columns))
        return found
