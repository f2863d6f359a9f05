"""The scores as torchmetrics classes, which add up over batches and processes."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from sharpnet.errors import SharpnetError, unknown
from sharpnet.footprint import Footprint
from sharpnet.metrics import spatial
from sharpnet.metrics.inputs import Comparison, check_ratio
from sharpnet.metrics.moments import Moments
from sharpnet.metrics.scores import ZONAL, ZONE, zonal


class _Summed(Metric):
    """A score of sums over the valid pixels. The first batch gives the sums their shape."""

    is_differentiable = False
    full_state_update = False
    sums: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("sums", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, result: Tensor, truth: Tensor, mask: Tensor | None = None) -> None:
        """Add (batch, channel, y, x) images. Pixels count where both are finite and ``mask`` is nonzero."""
        self.sums = self.sums + self._sums(Comparison.of(result, truth, mask))

    def compute(self) -> Tensor:
        return self._score(self.sums) if self.sums.ndim else self.sums * torch.nan

    def _sums(self, pair: Comparison) -> Tensor:
        return Moments.of(pair).sums

    def _score(self, sums: Tensor) -> Tensor:
        return spatial.mean_of(sums)


class RMSE(_Summed):
    """The root of the mean squared error."""

    higher_is_better = False

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).rmse()


class MAE(_Summed):
    """The mean absolute error."""

    higher_is_better = False

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).mae()


class Bias(_Summed):
    """The mean of the result less the truth."""

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).bias()


class CC(_Summed):
    """Pearson's correlation, averaged over the bands."""

    higher_is_better = True

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).cc()


class R2(_Summed):
    """One less the squared error over the truth's variance, averaged over the bands."""

    higher_is_better = True

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).r2()


class UIQI(_Summed):
    """The universal image quality index of whole images, as in equation 19 of Pereira et al. (2018)."""

    higher_is_better = True

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).uiqi()


class SM(CC):
    """The spatial measure of Pereira et al. (2018): the correlation of the images' Laplacians."""

    def _sums(self, pair: Comparison) -> Tensor:
        return Moments.of(spatial.laplacians(pair)).sums


class ERGAS(_Summed):
    """Wald's relative error in percent, divided by ``ratio``: the coarse pixel's size over the fine one's."""

    higher_is_better = False

    def __init__(self, ratio: float, **options: Any) -> None:
        super().__init__(**options)
        self.ratio = check_ratio(ratio)

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).ergas(self.ratio)


class PSNR(_Summed):
    """The peak signal-to-noise ratio in decibels. Without ``data_range``, the peak is the range of all truth seen."""

    higher_is_better = True
    low: Tensor
    high: Tensor

    def __init__(self, data_range: float | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.data_range = _check_range(data_range)
        self.add_state("low", torch.tensor(torch.inf, dtype=torch.float64), dist_reduce_fx="min")
        self.add_state("high", torch.tensor(-torch.inf, dtype=torch.float64), dist_reduce_fx="max")

    def _sums(self, pair: Comparison) -> Tensor:
        low, high = pair.extremes()
        self.low, self.high = self.low.minimum(low.min()), self.high.maximum(high.max())
        return super()._sums(pair)

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).psnr(self.high - self.low if self.data_range is None else sums.new_tensor(self.data_range))


class SSIM(_Summed):
    """Structural similarity in Gaussian windows. Without ``data_range``, each image and band takes its truth's."""

    higher_is_better = True

    def __init__(self, data_range: float | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.data_range = _check_range(data_range)

    def _sums(self, pair: Comparison) -> Tensor:
        return spatial.ssim_sums(pair, self.data_range)


class SpectralScore(_Summed):
    """Agreement in the octaves finer than a coarse pixel: 1 for true detail, near 0 for none or for invented detail."""

    higher_is_better = True

    def __init__(self, ratio: float, **options: Any) -> None:
        super().__init__(**options)
        self.ratio = check_ratio(ratio)

    def _sums(self, pair: Comparison) -> Tensor:
        return spatial.octave_sums(pair, self.ratio)

    def _score(self, sums: Tensor) -> Tensor:
        return spatial.spectral_score(sums)


class TailBias(_Summed):
    """The bias in the ``"hot"`` or the ``"cold"`` ``share`` of each image's truth."""

    def __init__(self, tail: str = "hot", share: float = spatial.TAIL, **options: Any) -> None:
        super().__init__(**options)
        if tail not in ("hot", "cold"):
            raise unknown("tail", tail, ("hot", "cold"))
        if not 0 < share <= 1:
            raise SharpnetError(f"share is {share}. Give a fraction above 0 and up to 1, such as {spatial.TAIL}.")
        self.tail, self.share = tail, share

    def _sums(self, pair: Comparison) -> Tensor:
        return spatial.tail_sums(pair, self.tail == "hot", self.share)


class ConservationError(_Summed):
    """The RMS gap between the coarse image and the result as ``footprint`` sees it, in fully covered pixels."""

    higher_is_better = False

    def __init__(self, footprint: Footprint, **options: Any) -> None:
        super().__init__(**options)
        self.footprint = footprint

    def update(self, result: Tensor, coarse: Tensor, mask: Tensor | None = None) -> None:
        """Add a result and its coarse image. ``mask`` lies on the fine grid."""
        self.sums = self.sums + spatial.conservation_sums(result, coarse, self.footprint, mask)

    def _score(self, sums: Tensor) -> Tensor:
        return spatial.mean_of(sums).sqrt()


class Zonal(Metric):
    """One of `zonal`'s scores, ``name``, averaged over all zones as in Table 1 of Pereira et al. (2018)."""

    is_differentiable = False
    full_state_update = False
    zones: list[Tensor]

    def __init__(self, name: str, ratio: float, window: int = ZONE, **options: Any) -> None:
        super().__init__(**options)
        if name not in ZONAL:
            raise unknown("zonal score", name, ZONAL)
        self.name, self.ratio, self.window = name, check_ratio(ratio), window
        self.add_state("zones", [], dist_reduce_fx="cat")

    def update(self, result: Tensor, truth: Tensor, mask: Tensor | None = None) -> None:
        """Add (batch, channel, y, x) images. Pixels count where both are finite and ``mask`` is nonzero."""
        self.zones.append(zonal(result, truth, ratio=self.ratio, window=self.window, mask=mask)[self.name].flatten())

    def compute(self) -> Tensor:
        return dim_zero_cat(self.zones).nanmean()


def _check_range(data_range: float | None) -> float | None:
    if data_range is not None and not data_range > 0:
        raise SharpnetError(f"data_range is {data_range}. Give the highest value less the lowest, or leave it out.")
    return data_range
