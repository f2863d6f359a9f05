"""Score every method of a pair on the same pixels."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet import metrics
from sharpnet.data import Pair
from sharpnet.errors import SharpnetError
from sharpnet.footprint import PSF, Footprint, Law
from sharpnet.ops.windows import crop
from sharpnet.pipeline.sharpen import sharpen

Image = NDArray[np.float32]
"""(band, y, x) on the truth's grid, with NaN for gaps."""


class Scorer:
    """Scores results against the truth of one pair.

    The scored pixels are those with a truth and a valid coarse pixel above them. One that a result leaves empty counts
    with that coarse value, so that no method gains by leaving out the hard ones.
    """

    def __init__(self, pair: Pair) -> None:
        self.pair = pair
        law: Law = "t4" if pair.quantity == "temperature" else "linear"
        self.footprint = Footprint.between(pair.coarse.grid, pair.truth.grid, law, PSF(pair.psf or 0.0))
        self.coarse = _tensor(pair.coarse.data)
        view = self.footprint.view(self.footprint.fine, self.coarse)
        values, valid = (
            view.nearest(crop(image, view.cells))
            for image in (self.coarse.nan_to_num(), self.coarse.isfinite().double())
        )
        truth = _tensor(pair.truth.data)
        self.scored = (valid > 0) & truth.isfinite()
        if not self.scored.any():
            raise SharpnetError(f"{pair.source.name} has no clear fine pixel under a clear coarse one. Leave it out.")
        self.parent, self.truth = (image.masked_fill(~self.scored, torch.nan) for image in (values, truth))
        if pair.real:  # Two sensors differ by an offset that no method could know.
            self.truth = self.truth + (self.parent - self.truth).nanmean((2, 3), keepdim=True)
        bicubic = sharpen(pair.coarse, like=pair.truth, method="bicubic", device="cpu", progress=False)
        self.baseline = self._rmse(self.complete(bicubic.to_raster().data))

    def complete(self, image: Image) -> Tensor:
        """Return a result as it is scored, (1, band, y, x), with its gaps filled by the coarse values."""
        result = _tensor(image)
        return torch.where(result.isfinite() & self.scored, result, self.parent)

    def score(self, image: Image) -> tuple[dict[str, float], dict[str, Tensor]]:
        """Return the scores of the whole image, and those of each zone."""
        result, ratio = self.complete(image), self.pair.factor
        filled = float(_tensor(image)[self.scored].isfinite().double().mean())
        if not filled:
            raise SharpnetError("The result has no finite value where there is truth.")
        scores = metrics.score(result, self.truth, ratio=ratio, coarse=self.coarse, footprint=self.footprint)
        row = {name: float(value) for name, value in scores.items()}
        row["ratio"] = self._rmse(result) / self.baseline if self.baseline > 0 else math.nan
        zones = metrics.zonal(result, self.truth, ratio=ratio)
        return row | {"filled": filled, "pixels": int(self.scored.sum())}, zones

    def _rmse(self, result: Tensor) -> float:
        return float((result - self.truth).square().nanmean().sqrt())


def _tensor(image: Image) -> Tensor:
    return torch.tensor(image, dtype=torch.float64)[None]
