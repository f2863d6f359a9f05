"""The data mining sharpener (Gao, Kustas and Anderson 2012)."""

from typing import Unpack

from sharpnet.methods.regression.forest import TreeSharpener
from sharpnet.methods.regression.tuning import TunableOptions
from sharpnet.regressors.dms import DMSRegressor


class DMS(TreeSharpener):
    """The data mining sharpener: bagged trees with linear leaves, over the scene and in windows (Gao 2012).

    The scene's model and the windows' models are blended by their residuals.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        window: The side of a local model's window in coarse pixels, or 0 for the scene's model alone.
        trees: The number of trees in each model.
        leaves, local_leaves: The most leaves in a tree of the scene's model, and of a window's.
        min_leaf: The fewest samples in a leaf. A window needs twice as many.
        homogeneity: The coefficient of variation of the guides within a coarse pixel above which its weight is
            halved. By default four fifths of the pixels lie below it.
        ridge: The penalty on a leaf's slopes, in samples, for features of about unit variance.
        leaf_extrapolation: How far a leaf may predict beyond its samples' values, as a share of their range.
        samples: Beyond this many samples, the scene's model takes a random part of them.
        dos1: Whether to subtract dark objects from the reflectance bands, as Level 1 products need. None does so
            for the bands that their product says are Level 1.
        seed: The seed of all random draws.
        **options: See `TunableRegression`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> DMS(trees=3)(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    extras = ()

    def __init__(
        self,
        factor: float | None = None,
        *,
        window: int = 8,
        trees: int = 10,
        leaves: int = 8,
        local_leaves: int = 4,
        min_leaf: int = 10,
        homogeneity: float | None = None,
        ridge: float = 40.0,
        leaf_extrapolation: float = 0.25,
        samples: int = 100_000,
        dos1: bool | None = False,
        seed: int = 0,
        **options: Unpack[TunableOptions],
    ) -> None:
        options.setdefault("residual", "smooth")
        regressor = DMSRegressor(
            window, trees, leaves, local_leaves, min_leaf, homogeneity, ridge, leaf_extrapolation, samples, seed
        )
        super().__init__(regressor, factor, dos1, **options)
