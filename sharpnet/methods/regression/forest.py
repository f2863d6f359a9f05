"""Random forests on spectral indices, without and with the context of superpixels (TS2uRF)."""

from dataclasses import replace
from typing import Unpack, cast

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.features import Features
from sharpnet.features.haze import subtract_haze
from sharpnet.features.superpixel_context import with_context
from sharpnet.methods.regression.samples import TrainingData
from sharpnet.methods.regression.tuning import TunableOptions, TunableRegression
from sharpnet.methods.sensor.blur_noise import SensorEstimate
from sharpnet.regressors import Regressor, Trend
from sharpnet.regressors.detail import Detail
from sharpnet.regressors.forest import ForestRegressor
from sharpnet.regressors.pixel_forest import grow_on_pixels
from sharpnet.scene import Scene

INDICES = ("ndvi", "evi", "ndwi", "ndmi", "bsi")
_MOST_LEVELS = 8


class TreeSharpener(TunableRegression):
    """The base of the methods that fit trees. With ``dos1``, haze is first subtracted from the reflectance bands."""

    differentiable = guide_gradients = False
    has_coefficients = False

    def __init__(
        self, regressor: Regressor, factor: float | None, dos1: bool | None, **options: Unpack[TunableOptions]
    ) -> None:
        super().__init__(regressor, factor, **options)
        self.dos1 = dos1

    def features(self, scene: Scene, notes: list[str]) -> Features:
        found = super().features(scene, notes)
        if self.dos1 is None and scene.guides is not None and (hazy := scene.guides.hazy):
            notes.append(f"Haze was subtracted from {', '.join(hazy)} by DOS1.")
            return subtract_haze(scene, found, hazy)
        return subtract_haze(scene, found) if self.dos1 else found

    def sensor_model(self, scene: Scene, features: Features) -> SensorEstimate:
        """Keep the estimated blur out of the fit. Its rounding differs with the batch, and would change the trees."""
        sensor = super().sensor_model(scene, features)
        return replace(sensor, fit_blur=[self.softening.least_blur(scene, self.guides)] * len(scene.coarse))

    def select(self, features: Features, covariance: Tensor, scale: Tensor, count: Tensor) -> Tensor:
        """Keep every feature, since a tree chooses for itself."""
        return torch.ones_like(scale, dtype=torch.bool)


class RandomForest(TreeSharpener):
    """A random forest from the coarse pixels' mean NDVI, EVI, NDWI, NDMI and BSI to their values.

    Guides that do not give all five are used as they are, with those indices that they do give.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        indices_only: Whether guides that give all five indices are themselves left out.
        trees: The number of trees.
        choose_trees: Whether to use only as many of them as give the least out-of-bag error.
        min_leaf: The fewest samples in a leaf.
        split_share: The share of the features that each split chooses among.
        samples: Beyond this many samples, a random part of them is used.
        dos1: Whether to subtract dark objects from the reflectance bands, as Level 1 products need. None does so
            for the bands that their product says are Level 1.
        seed: The seed of all random draws.
        **options: See `TunableRegression`.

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
        indices_only: bool = True,
        trees: int = 50,
        choose_trees: bool = False,
        min_leaf: int = 5,
        split_share: float = 0.33,
        samples: int = 50_000,
        dos1: bool | None = False,
        seed: int = 0,
        **options: Unpack[TunableOptions],
    ) -> None:
        regressor = ForestRegressor(trees, min_leaf, split_share, samples, seed, choose_trees)
        super().__init__(regressor, factor, dos1, **options)
        self.indices_only = indices_only

    def features(self, scene: Scene, notes: list[str]) -> Features:
        found = super().features(scene, notes)
        if self.guides.names is not None or not self.indices_only:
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
        density: How many fine pixels are drawn to learn from, for each coarse one. None takes every one.
        resample: Whether to learn from features that are resampled from the coarse grid, as the target is. Sharp
            features against a smooth target make the forest understate their effect.
        indices_only, trees, choose_trees, min_leaf, split_share, samples, dos1, seed: See `RandomForest`.
        **options: See `TunableRegression`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> TS2uRF(trees=5)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    host_stages = ("superpixels",)

    def __init__(
        self,
        factor: float | None = None,
        *,
        levels: int = 1,
        compactness: float = 1.0,
        density: float | None = 1.0,
        resample: bool = False,
        indices_only: bool = True,
        trees: int = 50,
        choose_trees: bool = False,
        min_leaf: int = 10,
        split_share: float = 0.1,
        samples: int = 50_000,
        dos1: bool | None = False,
        seed: int = 0,
        **options: Unpack[TunableOptions],
    ) -> None:
        super().__init__(
            factor,
            indices_only=indices_only,
            trees=trees,
            choose_trees=choose_trees,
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
            if value is not None and not value > 0:
                raise SharpnetError(f"{name} is {value}. Give more than 0.")
        self.levels, self.compactness, self.density, self.resample = levels, compactness, density, resample

    def features(self, scene: Scene, notes: list[str]) -> Features:
        return with_context(scene, super().features(scene, notes), self.levels, self.compactness)

    def fit_regressor(self, data: TrainingData, detail: Detail) -> Trend:
        forest = cast(ForestRegressor, self.regressor)
        return grow_on_pixels(
            forest, data.scene, data.features, data.samples, detail, density=self.density, resample=self.resample
        )
