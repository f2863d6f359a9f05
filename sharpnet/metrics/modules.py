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
    """A score that follows from sums over the valid pixels. The first batch gives the sums their shape."""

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
        """Return the score of all batches so far as a scalar, or NaN if it is undefined."""
        return self._score(self.sums) if self.sums.ndim else self.sums * torch.nan

    def _sums(self, pair: Comparison) -> Tensor:
        return Moments.of(pair).sums

    def _score(self, sums: Tensor) -> Tensor:
        return spatial.mean_of(sums)


class RMSE(_Summed):
    """The root of the mean squared error, in the images' unit.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> round(float(RMSE()(truth + 2, truth)), 3)
        2.0
    """

    higher_is_better = False

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).rmse()


class MAE(_Summed):
    """The mean absolute error, in the images' unit.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> round(float(MAE()(truth - 2, truth)), 3)
        2.0
    """

    higher_is_better = False

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).mae()


class Bias(_Summed):
    """The mean of the result less the truth, in the images' unit.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> round(float(Bias()(truth - 2, truth)), 3)
        -2.0
    """

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).bias()


class CC(_Summed):
    """Pearson's correlation, averaged over the bands.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> round(float(CC()(2 * truth + 1, truth)), 3)
        1.0
    """

    higher_is_better = True

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).cc()


class R2(_Summed):
    """The coefficient of determination: 1 less the squared error over the truth's variance, averaged over the bands.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> round(float(R2()(truth + 20, truth)), 3)
        0.927
    """

    higher_is_better = True

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).r2()


class UIQI(_Summed):
    """The universal image quality index of whole images, as in equation 19 of Pereira et al. (2018).

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> round(float(UIQI()(2 * truth, truth)), 3)
        0.64
    """

    higher_is_better = True

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).uiqi()


class SM(CC):
    """The spatial measure of Pereira et al. (2018): the correlation of the images' Laplacians.

    Examples:
        >>> truth = torch.rand(1, 1, 16, 16)
        >>> round(float(SM()(truth + 5, truth)), 3)
        1.0
    """

    def _sums(self, pair: Comparison) -> Tensor:
        return Moments.of(spatial.laplacians(pair)).sums


class ERGAS(_Summed):
    """Wald's relative dimensionless global error, in percent.

    Args:
        ratio: The coarse pixel's size over the fine one's, by which the error is divided.
        **options: See `torchmetrics.Metric`.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> round(float(ERGAS(ratio=4)(truth + 2, truth)), 3)
        0.392
    """

    higher_is_better = False

    def __init__(self, ratio: float, **options: Any) -> None:
        super().__init__(**options)
        self.ratio = check_ratio(ratio)

    def _score(self, sums: Tensor) -> Tensor:
        return Moments(sums).ergas(self.ratio)


class PSNR(_Summed):
    """The peak signal-to-noise ratio, in decibels.

    Args:
        data_range: The peak. By default it is the range of all the truth seen so far.
        **options: See `torchmetrics.Metric`.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> round(float(PSNR(data_range=20)(truth + 2, truth)), 3)
        20.0
    """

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
    """The structural similarity in Gaussian windows (Wang et al., 2004).

    Args:
        data_range: The range of the values. By default each image and band takes its truth's.
        **options: See `torchmetrics.Metric`.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> round(float(SSIM()(truth, truth)), 3)
        1.0
    """

    higher_is_better = True

    def __init__(self, data_range: float | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.data_range = _check_range(data_range)

    def _sums(self, pair: Comparison) -> Tensor:
        return spatial.ssim_sums(pair, self.data_range)


class SpectralScore(_Summed):
    """Agreement in the octaves finer than a coarse pixel: 1 for true detail, near 0 for none or for invented detail.

    Args:
        ratio: The coarse pixel's size over the fine one's.
        **options: See `torchmetrics.Metric`.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> round(float(SpectralScore(ratio=4)(truth / 2, truth)), 3)
        0.8
    """

    higher_is_better = True

    def __init__(self, ratio: float, **options: Any) -> None:
        super().__init__(**options)
        self.ratio = check_ratio(ratio)

    def _sums(self, pair: Comparison) -> Tensor:
        return spatial.octave_sums(pair, self.ratio)

    def _score(self, sums: Tensor) -> Tensor:
        return spatial.spectral_score(sums)


class TailBias(_Summed):
    """The bias in the hottest or the coldest pixels of each image's truth.

    Args:
        tail: ``"hot"`` or ``"cold"``.
        share: The fraction of the pixels that the tail holds.
        **options: See `torchmetrics.Metric`.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> round(float(TailBias("hot")(truth.clamp_max(240), truth)), 3)
        -9.0
    """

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
    """The RMS difference between the coarse image and the result as the sensor sees it.

    It is called with the result and the coarse image. Only coarse pixels that the result covers in full count.

    Args:
        footprint: How the coarse image sees the fine grid.
        **options: See `torchmetrics.Metric`.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> coarse = torch.nn.functional.avg_pool2d(truth, 4)
        >>> round(float(ConservationError(Footprint.nested((4, 4), 4))(truth + 2, coarse)), 3)
        2.0
    """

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
    """A score that is taken in square zones and then averaged, as in Table 1 of Pereira et al. (2018).

    Args:
        name: ``"rmse"``, ``"cc"``, ``"ergas"``, ``"uiqi"`` or ``"sm"``.
        ratio: The coarse pixel's size over the fine one's.
        window: The side of a zone in pixels.
        **options: See `torchmetrics.Metric`.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> round(float(Zonal("rmse", ratio=4, window=8)(truth + 2, truth)), 3)
        2.0
    """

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
        """Return the mean over all zones so far as a scalar."""
        return dim_zero_cat(self.zones).nanmean()


def _check_range(data_range: float | None) -> float | None:
    if data_range is not None and not data_range > 0:
        raise SharpnetError(f"data_range is {data_range}. Give the highest value less the lowest, or leave it out.")
    return data_range
