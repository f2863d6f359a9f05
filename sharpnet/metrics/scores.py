"""Every score at once: for whole images, for each zone, and for each class of land cover."""

import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.footprint import Footprint
from sharpnet.metrics import spatial
from sharpnet.metrics.inputs import Comparison, check_ratio
from sharpnet.metrics.moments import Moments

ZONE = 30
ZONAL = ("rmse", "cc", "ergas", "uiqi", "sm")
_LEAST_ZONE_COVER = 0.5


def score(
    result: Tensor,
    truth: Tensor,
    *,
    ratio: float,
    coarse: Tensor | None = None,
    footprint: Footprint | None = None,
) -> dict[str, float]:
    """Compute every score of a result against its truth.

    Args:
        result: (batch, channel, y, x), with NaN in gaps.
        truth: The same shape, with NaN in gaps.
        ratio: The coarse pixel's size over the fine one's.
        coarse: The coarse image (batch, channel, y, x), which only ``conservation`` needs.
        footprint: How ``coarse`` sees the fine grid, which only ``conservation`` needs.

    Returns:
        ``rmse``, ``mae``, ``bias``, ``cc``, ``r2``, ``psnr``, ``ssim``, ``uiqi``, ``ergas``, ``sm``, ``spectral``,
        ``hot_bias``, ``cold_bias`` and ``conservation``. An undefined score is NaN.

    Examples:
        >>> truth = torch.arange(256.0).reshape(1, 1, 16, 16)
        >>> score(truth + 2, truth, ratio=4)["rmse"]
        2.0
    """
    pair, ratio = Comparison.of(result, truth), check_ratio(ratio)
    moments, (low, high) = Moments.of(pair), pair.extremes()
    found = _pointwise(moments) | {
        "psnr": moments.psnr(high.max() - low.min()),
        "ssim": spatial.mean_of(spatial.ssim_sums(pair)),
        "uiqi": moments.uiqi(),
        "ergas": moments.ergas(ratio),
        "sm": Moments.of(spatial.laplacians(pair)).cc(),
        "spectral": spatial.spectral_score(spatial.octave_sums(pair, ratio)),
        "hot_bias": spatial.mean_of(spatial.tail_sums(pair, hot=True)),
        "cold_bias": spatial.mean_of(spatial.tail_sums(pair, hot=False)),
    }
    conservation = torch.nan
    if coarse is not None and footprint is not None:
        conservation = float(spatial.mean_of(spatial.conservation_sums(result, coarse, footprint)).sqrt())
    return {name: float(value) for name, value in found.items()} | {"conservation": conservation}


def zonal(
    result: Tensor, truth: Tensor, *, ratio: float, window: int = ZONE, mask: Tensor | None = None
) -> dict[str, Tensor]:
    """Compute RMSE, CC, ERGAS, UIQI and SM in each square of a regular grid, after Pereira et al. (2018).

    Args:
        result: (batch, channel, y, x), with NaN in gaps.
        truth: The same shape, with NaN in gaps.
        ratio: The coarse pixel's size over the fine one's.
        window: The side of a zone in pixels.
        mask: (batch or 1, channel or 1, y, x), nonzero on the pixels that count.

    Returns:
        Each score by name, as (batch, rows of zones, columns of zones). It is NaN in a zone that is over half empty.

    Examples:
        >>> truth = torch.arange(128.0).reshape(1, 1, 8, 16)
        >>> zonal(truth + 2, truth, ratio=4, window=8)["rmse"].tolist()
        [[[2.0, 2.0]]]
    """
    if window < 2:
        raise SharpnetError(f"A zone of {window} pixels has no variance. Give a window of 2 or more, such as {ZONE}.")
    pair, ratio = Comparison.of(result, truth, mask), check_ratio(ratio)
    height, width = truth.shape[-2:]

    def by_zone(image: Tensor) -> Tensor:
        padded = F.pad(image, (0, -width % window, 0, -height % window))
        return padded.unflatten(2, (-1, window)).sum(3).unflatten(3, (-1, window)).sum(4).movedim(1, -1)

    moments = Moments.of(pair, by_zone)
    found = {
        "rmse": moments.rmse(),
        "cc": moments.cc(),
        "ergas": moments.ergas(ratio),
        "uiqi": moments.uiqi(),
        "sm": Moments.of(spatial.laplacians(pair), by_zone).cc(),
    }
    sparse = moments.count < _LEAST_ZONE_COVER * truth.shape[1] * min(window, height) * min(window, width)
    return {name: values.masked_fill(sparse, torch.nan) for name, values in found.items()}


def by_class(result: Tensor, truth: Tensor, classes: Tensor) -> dict[int, dict[str, float]]:
    """Compute the pointwise scores in each class of land cover.

    Args:
        result: (batch, channel, y, x), with NaN in gaps.
        truth: The same shape, with NaN in gaps.
        classes: (batch or 1, 1, y, x), whole numbers. NaN belongs to no class.

    Returns:
        For each class's code: ``pixels``, ``rmse``, ``mae``, ``bias``, ``cc`` and ``r2``.

    Examples:
        >>> truth = torch.arange(16.0).reshape(1, 1, 4, 4)
        >>> classes = (truth >= 8).float()
        >>> {code: scores["bias"] for code, scores in by_class(truth + 2 * classes, truth, classes).items()}
        {0: 0.0, 1: 2.0}
    """
    pair = Comparison.of(result, truth, classes.isfinite())
    known = classes.nan_to_num(0.0)
    if classes.shape[1] != 1 or bool((known != known.long()).any()):
        raise SharpnetError("Classes must be one band of whole numbers. Resample them by nearest neighbour or mode.")
    codes, index = known.long().expand(len(truth), 1, *truth.shape[-2:]).flatten().unique(return_inverse=True)

    def by_code(image: Tensor) -> Tensor:
        pixels = image.movedim(1, -1).flatten(0, 2)
        return pixels.new_zeros(len(codes), pixels.shape[1]).index_add_(0, index, pixels)

    moments = Moments.of(pair, by_code)
    columns = {"pixels": moments.sums[0].amax(-1).long()} | _pointwise(moments)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*(x.tolist() for x in columns.values()), strict=True)]
    return {code: row for code, row in zip(codes.tolist(), rows, strict=True) if row["pixels"]}


def _pointwise(moments: Moments) -> dict[str, Tensor]:
    return {
        "rmse": moments.rmse(),
        "mae": moments.mae(),
        "bias": moments.bias(),
        "cc": moments.cc(),
        "r2": moments.r2(),
    }
