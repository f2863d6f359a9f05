"""Sums behind the scores that look at more than one pixel at a time. Like the moments, they add over batches."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.footprint import Footprint
from sharpnet.metrics.inputs import Comparison, usable
from sharpnet.ops.filters import BoxWindow, filter_separable, gaussian_blur, gaussian_taps

TAIL = 0.05

_SSIM_TAPS = gaussian_taps(1.5, truncate=3.5)
_SSIM_RADIUS = _SSIM_TAPS.shape[1] // 2
_HALVING_SIGMA = 0.375  # In pixels: the Gaussian that halves the shortest wave which those pixels can show.
_LEAST_SIGMA = 0.5
_FULL_COVER = 0.999


def mean_of(sums: Tensor) -> Tensor:
    """Return the mean, from ``sums`` that hold a total and a count."""
    return sums[0] / sums[1]


def laplacians(pair: Comparison) -> Comparison:
    """Filter both images by the 3 x 3 Laplacian of Pereira et al. (2018), where it meets no gap or edge."""
    box = BoxWindow(1)
    weight = (box(pair.weight) > 8.5).to(pair.weight.dtype)
    result, truth = ((9 * image - box(image)) * weight for image in (pair.result, pair.truth))
    return Comparison(result, truth, weight, torch.zeros_like(pair.level))


def ssim_sums(pair: Comparison, data_range: float | None = None) -> Tensor:
    """Return the total and the count of SSIM (Wang et al., 2004) over the windows that lie inside the image.

    A window's moments are those of its valid pixels. Without ``data_range``, each image and band has its truth's.
    """
    low, high = pair.extremes()
    span = (high - low).clamp_min(0) if data_range is None else torch.full_like(low, data_range)
    span = span.to(pair.truth.dtype)[..., None, None]
    total = filter_separable(pair.weight, _SSIM_TAPS).clamp_min(1e-6)
    error = pair.result - pair.truth
    ours, theirs, product, squared_error = (
        filter_separable(image, _SSIM_TAPS) / total
        for image in (pair.result, pair.truth, pair.result * pair.truth, error.square())
    )
    # Written as 1 - difference / sum, both terms stay exact where the images agree.
    gap, unshared = (ours - theirs).square(), squared_error - (ours - theirs).square()
    luminance = 1 - gap / ((ours + pair.level).square() + (theirs + pair.level).square() + (0.01 * span).square())
    structure = 1 - unshared / (unshared + 2 * (product - ours * theirs) + (0.03 * span).square())
    inner = slice(_SSIM_RADIUS, -_SSIM_RADIUS)
    index = (luminance * structure)[..., inner, inner].nan_to_num(0.0)
    weight = pair.weight[..., inner, inner] * (span > 0)
    return torch.stack([(index * weight).sum(dtype=torch.float64), weight.sum(dtype=torch.float64)])


def octave_sums(pair: Comparison, ratio: float) -> Tensor:
    """Sum the images' power in each octave that is finer than a coarse pixel.

    The result is (2, octave, channel): twice the shared power, then the power of both images. Octaves are differences
    of Gaussian means over the valid pixels, since a Fourier transform would ring at every gap.
    """
    widest = _HALVING_SIGMA * max(ratio, 2)
    sigmas = [widest / 2**step for step in range(int(math.log2(widest / _LEAST_SIGMA)) + 1)]
    both, weight = torch.stack([pair.result, pair.truth]), pair.weight
    levels = (gaussian_blur(both, sigma, weight) for sigma in [*sigmas, 0.0])
    sums = []
    for smoother, sharper in pairwise(levels):
        ours, theirs = (sharper - smoother) * weight
        powers = torch.stack([2 * ours * theirs, ours.square() + theirs.square()])
        sums.append(powers.sum(-1).sum((1, 3), dtype=torch.float64))
    return torch.stack(sums, 1)


def spectral_score(sums: Tensor) -> Tensor:
    """Return the mean agreement over octaves and bands, from `octave_sums`."""
    return mean_of(sums).nanmean()


def tail_sums(pair: Comparison, hot: bool, share: float = TAIL) -> Tensor:
    """Return the total error and the count in the highest or lowest ``share`` of each image's truth, with ties."""
    sums = pair.truth.new_zeros(2, dtype=torch.float64)
    ranked = pair.truth if hot else -pair.truth
    for truth, error, weight in zip(
        *(x.flatten(0, 1) for x in (ranked, pair.result - pair.truth, pair.weight)), strict=True
    ):
        if count := math.ceil(share * int(weight.count_nonzero()) - 1e-9):
            truth = truth.masked_fill(weight == 0, -torch.inf)
            inside = truth >= truth.flatten().topk(count, sorted=False).values.min()
            sums += torch.stack([(error * inside).sum(), inside.count_nonzero()])
    return sums


def conservation_sums(result: Tensor, coarse: Tensor, footprint: Footprint, mask: Tensor | None = None) -> Tensor:
    """Return the degraded result's total squared misfit to the coarse pixels that it covers, and their count."""
    expected = [(*result.shape[:2], *window.shape) for window in (footprint.fine, footprint.coarse)]
    if [tuple(result.shape), tuple(coarse.shape)] != expected:
        raise SharpnetError(
            f"A result of shape {tuple(result.shape)} and a coarse image of shape {tuple(coarse.shape)} do not fit the "
            f"footprint, which turns {footprint.fine.shape} pixels into {footprint.coarse.shape}. "
            "Give both as (batch, channel, y, x)."
        )
    sums = result.new_zeros(2, dtype=torch.float64)
    bands = (image.detach().split(1, 1) for image in (result.double(), usable(result, mask), coarse))
    for band, valid, observed in zip(*bands, strict=True):
        seen, cover = footprint.degrade(band, valid)
        counted = (cover >= _FULL_COVER) & observed.isfinite()
        sums += torch.stack([(seen - observed).masked_fill(~counted, 0).square().sum(), counted.count_nonzero()])
    return sums
