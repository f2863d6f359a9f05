"""TsHARP: regression on a vegetation index, with each coarse pixel's residual added as a block."""

from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from sharpnet.errors import unknown
from sharpnet.features import Feature, Features, build
from sharpnet.features.indices import scaled_cover
from sharpnet.grid import Window
from sharpnet.methods.regression.base import GuidedOptions, RegressionSharpener
from sharpnet.ops.regression import screen_collinear
from sharpnet.regressors import OLS, WindowOLS
from sharpnet.scene import Scene

FORMS = ("linear", "quadratic", "cover", "simple-cover", "local")
_TAIL = 0.03
_SAMPLE_SIDE = 500


class TsHARP(RegressionSharpener):
    """The five forms that Qi 2016 compares.

    Args:
        form: ``"linear"`` or ``"quadratic"`` in NDVI; ``"cover"``, linear in the vegetated fraction between the
            scene's 3rd and 97th NDVI percentiles; ``"simple-cover"``, the same between 0 and 1; or ``"local"``,
            linear within a moving window.
        window: That window's side in coarse pixels.
    """

    def __init__(
        self, factor: float | None = None, *, form: str = "linear", window: int = 7, **options: Unpack[GuidedOptions]
    ) -> None:
        if form not in FORMS:
            raise unknown("form of TsHARP", form, FORMS)
        options.setdefault("residual", "block")
        super().__init__(WindowOLS(window) if form == "local" else OLS(), factor, **options)
        self.form = form

    def features(self, scene: Scene, notes: list[str]) -> Features:
        found = build(scene, self.chosen, options=self.feature_options)
        if self.chosen is None and "ndvi" in found.table:
            found = found.only(["ndvi"])
        elif self.chosen is None:
            notes.append("TsHARP found no NDVI, or red and NIR bands, so it takes the best correlated guide as it is.")
        if self.form == "quadratic":
            squares = {f"{name}_squared": Feature.of(torch.square, name) for name in found.names}
            return Features((*found.names, *squares), found.table | squares)
        if self.form in ("cover", "simple-cover") and found.names == ("ndvi",):
            low, high = _tails(scene, found) if self.form == "cover" else (0.0, 1.0)
            fraction = Feature.of(partial(scaled_cover, low=low, high=high), "ndvi")
            return Features(("vegetated_fraction",), found.table | {"vegetated_fraction": fraction})
        return found

    def select(self, features: Features, covariance: Tensor, scale: Tensor, count: Tensor) -> Tensor:
        """The best correlated candidate, with its square and the mark of water where those are in use."""
        powers = 2 if self.form == "quadratic" else 1
        candidates = (len(features.names) - self.water) // powers
        plain = scale * (torch.arange(scale.shape[1], device=scale.device) < candidates)
        best = screen_collinear(covariance, plain, 2.0, torch.ones_like(count))[:, :candidates]
        return torch.cat([*[best] * powers, scale[:, candidates * powers :] > 0], 1)


def _tails(scene: Scene, ndvi: Features) -> tuple[Tensor, Tensor]:
    """The fine NDVI of bare soil and of full cover, (batch, 1, 1, 1), from a regular sample of the pixels."""
    fine = scene.footprint.fine
    stride = max(1, round((fine.shape[0] * fine.shape[1]) ** 0.5 / _SAMPLE_SIDE))

    def read(window: Window) -> Tensor:
        values, seen = ndvi(scene.tile(window))
        values = values if seen is None else values.masked_fill(seen == 0, torch.nan)
        return values[..., -window.top % stride :: stride, -window.left % stride :: stride].flatten(1)

    values = torch.cat(list(scene.map(read, fine.tiles(scene.tile_size((0, 0))), "Reading NDVI")), 1)
    low, high = (values.nanquantile(share, 1).nan_to_num()[:, None, None, None] for share in (_TAIL, 1 - _TAIL))
    return low, torch.maximum(high, low + 1e-3)
