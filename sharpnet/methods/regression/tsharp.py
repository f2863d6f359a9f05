"""TsHARP: regression on a vegetation index, with each coarse pixel's residual added as a block."""

from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from sharpnet.errors import unknown
from sharpnet.features import Feature, Features
from sharpnet.features.indices import scaled_cover
from sharpnet.features.scene_cache import regular_sample
from sharpnet.methods.regression.tuning import TunableOptions, TunableRegression
from sharpnet.ops.regression import screen_collinear
from sharpnet.regressors import OLS, WindowOLS
from sharpnet.scene import Scene

FORMS = ("linear", "quadratic", "cover", "simple-cover", "local")
_TAIL = 0.03
_SAMPLE = 250_000


class TsHARP(TunableRegression):
    """Regression on a vegetation index with block residuals, in the five forms that Qi 2016 compares.

    Args:
        factor: Fine pixels across a coarse one. By default it follows from the guides' shape.
        form: ``"linear"`` or ``"quadratic"`` in NDVI; ``"cover"``, linear in the vegetated fraction between the
            scene's 3rd and 97th NDVI percentiles; ``"simple-cover"``, the same between 0 and 1; or ``"local"``,
            linear within a moving window.
        window: The moving window's side in coarse pixels.
        blend: Whether its coefficients are interpolated between the coarse pixels' centres.
        **options: See `TunableRegression`.

    Examples:
        >>> import torch
        >>> guides = torch.rand(1, 2, 48, 48)
        >>> coarse = 290 + 10 * torch.nn.functional.avg_pool2d(guides[:, :1], 4)
        >>> TsHARP(roles=["ndvi", "red"])(coarse, guides).shape
        torch.Size([1, 1, 48, 48])
    """

    def __init__(
        self,
        factor: float | None = None,
        *,
        form: str = "linear",
        window: int = 7,
        blend: bool = False,
        **options: Unpack[TunableOptions],
    ) -> None:
        if form not in FORMS:
            raise unknown("form of TsHARP", form, FORMS)
        options.setdefault("residual", "block")
        super().__init__(WindowOLS(window, blend) if form == "local" else OLS(), factor, **options)
        self.form = form

    def features(self, scene: Scene, notes: list[str]) -> Features:
        found = self.guides.features(scene)
        if self.guides.names is None and "ndvi" in found.table:
            found = found.only(["ndvi"])
        elif self.guides.names is None:
            notes.append("TsHARP found no NDVI, or red and NIR bands, so it takes the best correlated guide as it is.")
        if self.form == "quadratic":
            squares = {f"{name}_squared": Feature.of(torch.square, name) for name in found.names}
            return Features((*found.names, *squares), found.table | squares)
        if self.form in ("cover", "simple-cover") and found.names == ("ndvi",):
            low, high = _ndvi_range(scene, found) if self.form == "cover" else (0.0, 1.0)
            fraction = Feature.of(partial(scaled_cover, low=low, high=high), "ndvi")
            return Features(("vegetated_fraction",), found.table | {"vegetated_fraction": fraction})
        return found

    def select(self, features: Features, covariance: Tensor, scale: Tensor, count: Tensor) -> Tensor:
        """Choose the best correlated candidate, with its square and the water class where those are in use."""
        powers = 2 if self.form == "quadratic" else 1
        water_marks = 1 if self.water else 0
        candidates = (len(features.names) - water_marks) // powers
        first_powers = scale * (torch.arange(scale.shape[1], device=scale.device) < candidates)
        best = screen_collinear(covariance, first_powers, torch.ones_like(count))[:, :candidates]
        return torch.cat([best.repeat(1, powers), scale[:, candidates * powers :] > 0], 1)


def _ndvi_range(scene: Scene, ndvi: Features) -> tuple[Tensor, Tensor]:
    """Return the fine NDVI of bare soil and of full cover, (batch, 1, 1, 1) each, from a sample of pixels."""
    values = regular_sample(scene, ndvi, _SAMPLE, "Reading NDVI")[:, 0]
    low, high = (values.nanquantile(share, 1).nan_to_num()[:, None, None, None] for share in (_TAIL, 1 - _TAIL))
    return low, torch.maximum(high, low + 1e-3)
