"""Random forests on spectral indices, without and with the context of superpixels (TS2uRF)."""

from typing import Unpack, cast

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.features import Features
from sharpnet.features.haze import subtract_haze
from sharpnet.features.superpixel_context import with_context
from sharpnet.methods.regression.base import GuidedOptions, RegressionSharpener
from sharpnet.methods.regression.samples import TrainingData
from sharpnet.methods.regression.trend import TrendFit, apply_trend
from sharpnet.regressors import Regressor
from sharpnet.regressors.forest import ForestRegressor
from sharpnet.regressors.pixel_forest import PixelForest
from sharpnet.scene import Scene

INDICES = ("ndvi", "evi", "ndwi", "ndmi", "bsi")
_MOST_LEVELS = 8


class TreeSharpener(RegressionSharpener):
    """The base of the methods that fit trees. With ``dos1``, haze is first subtracted from the reflectance bands."""

    differentiable = guide_gradients = False
    has_coefficients = False

    def __init__(
        self, regressor: Regressor, factor: float | None, dos1: bool, **options: Unpack[GuidedOptions]
    ) -> None:
        super().__init__(regressor, factor, **options)
        self.dos1 = dos1

    def features(self, scene: Scene, notes: list[str]) -> Features:
        found = super().features(scene, notes)
        return subtract_haze(scene, found) if self.dos1 else found

    def select(self, features: Features, covariance: Tensor, scale: Tensor, count: Tensor) -> Tensor:
        """Keep every feature, since a tree chooses for itself."""
        return torch.ones_like(scale, dtype=torch.bool)


class RandomForest(TreeSharpener):
    """A random forest from the coarse pixels' mean NDVI, EVI, NDWI, NDMI and BSI to their values.

    Guides that do not give all five are used as they are, with those indices that they do give.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        trees: The number of trees.
        min_leaf: The fewest samples in a leaf.
        split_share: The share of the features that each split chooses among.
        samples: Beyond this many samples, a random part of them is used.
        dos1: Whether to subtract dark objects from the reflectance bands, as Level 1 products need.
        seed: The seed of all random draws.
        **options: See `RegressionSharpener`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> RandomForest(trees=5)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    extras = INDICES

    def __init__(
        self,
        factor: float | None = None,
        *,
        trees: int = 50,
        min_leaf: int = 5,
        split_share: float = 0.33,
        samples: int = 50_000,
        dos1: bool = False,
        seed: int = 0,
        **options: Unpack[GuidedOptions],
    ) -> None:
        super().__init__(ForestRegressor(trees, min_leaf, split_share, samples, seed), factor, dos1, **options)

    def features(self, scene: Scene, notes: list[str]) -> Features:
        found = super().features(scene, notes)
        if self.guides.names is not None:
            return found
        if missing := [name.upper() for name in INDICES if name not in found.names]:
            notes.append(f"The guides give no {', '.join(missing)}, so the forest takes them as they are.")
            return found
        return found.only(INDICES)


class TS2uRF(RandomForest):
    """A random forest on fine pixels that also sees each feature's mean over superpixels of the resampled image.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        levels: How many sizes of superpixel give context. They hold about 4, 8, 16, ... pixels; 0 is the pixel alone.
        compactness: The difference in value that weighs as much as a superpixel's width, in typical steps between
            neighbouring coarse pixels. Less makes superpixels follow the image more closely.
        density: How many fine pixels are drawn to learn from, for each coarse one.
        trees, min_leaf, split_share, samples, dos1, seed: See `RandomForest`.
        **options: See `RegressionSharpener`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> TS2uRF(trees=5)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(
        self,
        factor: float | None = None,
        *,
        levels: int = 1,
        compactness: float = 1.0,
        density: float = 1.0,
        trees: int = 50,
        min_leaf: int = 10,
        split_share: float = 0.1,
        samples: int = 50_000,
        dos1: bool = False,
        seed: int = 0,
        **options: Unpack[GuidedOptions],
    ) -> None:
        super().__init__(
            factor,
            trees=trees,
            min_leaf=min_leaf,
            split_share=split_share,
            samples=samples,
            dos1=dos1,
            seed=seed,
            **options,
        )
        if not 0 <= levels <= _MOST_LEVELS:
            raise SharpnetError(f"levels is {levels}, but it counts sizes of superpixel. Give 0 to {_MOST_LEVELS}.")
        for name, value in (("compactness", compactness), ("density", density)):
            if not value > 0:
                raise SharpnetError(f"{name} is {value}. Give more than 0.")
        self.levels, self.compactness, self.density = levels, compactness, density

    def features(self, scene: Scene, notes: list[str]) -> Features:
        return with_context(scene, super().features(scene, notes), self.levels, self.compactness)

    def fit_trend(self, data: TrainingData) -> TrendFit:
        forest = PixelForest(cast(ForestRegressor, self.regressor), self.density, data.scene, data.features)
        return apply_trend(data, forest.fit(data.samples), self.extrapolation)
