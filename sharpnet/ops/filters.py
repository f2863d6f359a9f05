"""Blurs and moving windows. Outside its edges an image counts as missing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.ops.device_copy import upload

Widths = float | Sequence[float]
"""One width for a whole batch, or one for each sample."""

TINY = 1e-12
_SHORT_KERNEL = 9  # Up to this length, adding shifted copies beats a banded matrix product.
_SHORT_SHEARED = 48  # And up to this many taps it beats a Fourier transform.
_BAND_BLOCK = 32
_DEPTHWISE_RADIUS = 32
_MIXED_RADIUS, _MIXED_WIDTH = 8, 128
_CACHED_PLANE = 1 << 16


def like(array: NDArray[np.floating] | Sequence[float], reference: Tensor) -> Tensor:
    """Return an array or a list as a tensor with the type and device of ``reference``."""
    return upload(np.asarray(array), reference.device, reference.dtype)


def per_sample(values: NDArray[np.floating] | Sequence[float], reference: Tensor) -> Tensor:
    """Return one number for each sample of a batch as (batch, 1, 1, 1), with the type and device of ``reference``."""
    return like(values, reference)[:, None, None, None]


def gaussian_radius(sigma: Widths, truncate: float = 3.0) -> int:
    """Return the radius in pixels of the widest of the kernels that `gaussian_taps` gives."""
    return int(truncate * float(np.max(sigma)) + 0.5)


def gaussian_taps(sigma: Widths, truncate: float = 3.0) -> NDArray[np.float64]:
    """Return unit-sum Gaussian kernels (sample, tap). Each ends at its own radius, whatever its batch."""
    widths = np.maximum(np.reshape(sigma, (-1, 1)), 1e-3)
    radius = gaussian_radius(sigma, truncate)
    offsets = np.arange(-radius, radius + 1)
    taps = np.exp(-0.5 * (offsets / widths) ** 2) * (np.abs(offsets) <= truncate * widths + 0.5)
    return taps / taps.sum(1, keepdims=True)


def interleaved(image: Tensor) -> bool:
    """Return whether an image has many channels side by side in a CPU's memory, as a network leaves them."""
    return (
        image.device.type == "cpu"
        and image.ndim == 4
        and image.shape[1] >= 8
        and image.stride(1) == 1 < image.stride(3)
    )


def mix_rows(image: Tensor, sources: NDArray[np.int64], weights: NDArray[np.float64]) -> Tensor:
    """Build an image in which each row is a weighted sum of a few rows of another, in one pass over that.

    Args:
        image: (..., y, x).
        sources: (row, tap): the rows of ``image`` that each new row draws on. Those outside it count as zero.
        weights: Their weights, which broadcast to that shape.

    Returns:
        (..., row, x).

    Examples:
        >>> mix_rows(torch.tensor([[1.0], [3.0]]), np.array([[0, 1], [1, 2]]), np.array([0.5, 0.5])).tolist()
        [[2.0], [1.5]]
    """
    *planes, height, width = image.shape
    inside = sources.clip(0, height - 1)
    places = inside + height * np.arange(math.prod(planes))[:, None, None]
    shares = np.tile(weights * (inside == sources), (len(places), 1))
    bags = upload(places.reshape(shares.shape), image.device)
    sums = F.embedding_bag(bags, image.reshape(-1, width), mode="sum", per_sample_weights=like(shares, image))
    return sums.view(*planes, len(sources), width)


def filter_axis(image: Tensor, taps: NDArray[np.float64], dim: int) -> Tensor:
    """Convolve along ``dim`` (-1 or -2) with symmetric ``taps`` (sample, tap), taking zeros outside."""
    size, middle = image.shape[dim], taps.shape[1] // 2
    radius = min(middle, size - 1)
    taps = taps[:, middle - radius : middle + radius + 1]
    if len(taps) == 1 and interleaved(image):
        kernel = like(taps, image).expand(image.shape[1], 1, -1).unsqueeze(-3 - dim).contiguous()
        return F.conv2d(image, kernel, padding=(0, radius) if dim == -1 else (radius, 0), groups=image.shape[1])
    if radius <= _DEPTHWISE_RADIUS and _has_planes_on_gpu(image):
        return _filter_planes(image, taps, dim)
    if dim == -2 and len(taps) == 1 and radius <= _MIXED_RADIUS and _mixes_quickly(image):
        return mix_rows(image, np.arange(size)[:, None] + np.arange(-radius, radius + 1), taps)
    if taps.shape[1] <= _SHORT_KERNEL:
        weights = like(taps.T, image)[:, :, None, None, None]
        out = image * weights[radius]
        for step in range(1, radius + 1):
            out.narrow(dim, step, size - step).addcmul_(image.narrow(dim, 0, size - step), weights[radius + step])
            out.narrow(dim, 0, size - step).addcmul_(image.narrow(dim, step, size - step), weights[radius + step])
        return out
    block = min(size, max(_BAND_BLOCK, radius))
    tap = np.arange(block + 2 * radius)[:, None] - np.arange(block)
    band = like(taps[:, tap.clip(0, 2 * radius)] * ((tap >= 0) & (tap <= 2 * radius)), image)
    band = band[0] if len(band) == 1 else band[:, None]
    parts = []
    for start in range(0, size, block):
        low, high = max(start - radius, 0), min(start + block + radius, size)
        matrix = band[..., low - start + radius : high - start + radius, : min(block, size - start)]
        part = image.narrow(dim, low, high - low)
        parts.append(part @ matrix if dim == -1 else matrix.mT @ part)
    return torch.cat(parts, dim)


def _has_planes_on_gpu(image: Tensor) -> bool:
    return image.device.type != "cpu" and image.dtype == torch.float32 and image.ndim == 4 and image.numel() > 0


def _filter_planes(image: Tensor, taps: NDArray[np.float64], dim: int) -> Tensor:
    """Do `filter_axis` as one depthwise convolution. On a GPU, each launch costs more than its arithmetic."""
    batch, channels, radius = *image.shape[:2], taps.shape[1] // 2
    kernels = like(np.broadcast_to(taps, (batch, taps.shape[1])).repeat(channels, 0), image)
    kernels, padding = (kernels[:, None, None], (0, radius)) if dim == -1 else (kernels[:, None, :, None], (radius, 0))
    planes = image.contiguous().view(1, len(kernels), *image.shape[2:])
    return F.conv2d(planes, kernels, padding=padding, groups=len(kernels)).view(image.shape)


def _mixes_quickly(image: Tensor) -> bool:
    """Tell whether `mix_rows` has a quick kernel for an image, and rows long enough to gain by it."""
    on_cpu = image.device.type == "cpu" and image.dtype == torch.float32
    return on_cpu and not image.requires_grad and image.shape[-1] >= _MIXED_WIDTH


def filter_separable(image: Tensor, taps: NDArray[np.float64]) -> Tensor:
    """Convolve along both axes with symmetric ``taps`` (sample, tap), taking zeros outside."""
    return filter_axis(filter_axis(image, taps, -2), taps, -1)


def masked_mean(smooth: Callable[[Tensor], Tensor], image: Tensor, weight: Tensor | None) -> Tensor:
    """Apply a linear filter to the weighted pixels alone, and normalise it. It is zero where it reaches none."""
    total = smooth(torch.ones_like(image[:, :1]) if weight is None else weight).clamp_min(1e-6)
    if weight is not None and weight.shape[1] > 1:
        return smooth(image * weight) / total
    large = image.device.type == "cpu" and math.prod(image.shape[-2:]) >= _CACHED_PLANE and not interleaved(image)
    parts = image.split(1, 1) if large else (image,)  # One channel at a time stays in the cache.
    means = [smooth(part if weight is None else part * weight) / total for part in parts]
    return means[0] if len(means) == 1 else torch.cat(means, 1)


def gaussian_blur(image: Tensor, sigma: Widths, weight: Tensor | None = None) -> Tensor:
    """Blur an image with a Gaussian, leaving its gaps out.

    Args:
        image: (batch, channel, y, x).
        sigma: The standard deviation in pixels, for the whole batch or for each sample.
        weight: (batch, 1, y, x), zero in gaps. By default every pixel counts.

    Returns:
        The weighted mean around each pixel, with the image's shape.
    """
    taps = gaussian_taps(sigma)
    if taps.shape[1] == 1:
        return image
    if weight is not None:
        return masked_mean(lambda x: filter_separable(x, taps), image, weight)
    rows, cols = (like(1 / share_inside(taps, size), image) for size in image.shape[-2:])
    return filter_separable(image, taps).mul_(rows[:, None, :, None]).mul_(cols[:, None, None, :])


def share_inside(taps: NDArray[np.float64], size: int) -> NDArray[np.float64]:
    """Return the sum (sample, pixel) of the ``taps`` (sample, tap) that fall inside a line of ``size`` pixels."""
    sources = np.arange(size) + np.arange(taps.shape[1])[:, None] - taps.shape[1] // 2
    return taps @ ((sources >= 0) & (sources < size))


@dataclass(frozen=True)
class GaussianWindow:
    """A moving window with Gaussian weights, which is round on the Earth even if the pixels are not square.

    Args:
        sigma: The standard deviation, for the whole batch or for each sample. The weight at the centre is 1.
        metric: (2, 2), turns a (row, column) step into a vector east and north, in the unit of ``sigma``.
        truncate: The window's radius in standard deviations.
    """

    sigma: Widths
    metric: NDArray[np.float64]
    truncate: float = 3.0

    @property
    def _spreads(self) -> NDArray[np.float64]:
        return np.sqrt(np.diag(np.linalg.inv(self.metric.T @ self.metric)))

    @property
    def radius(self) -> int:
        """How many pixels away the window reaches."""
        return gaussian_radius(np.multiply(self.sigma, self._spreads.max()).tolist(), self.truncate)

    def __call__(self, image: Tensor) -> Tensor:
        """Return the weighted sum around each pixel of a (batch, channel, y, x) image."""
        form = self.metric.T @ self.metric
        if abs(form[0, 1]) > 0.05 * math.sqrt(form[0, 0] * form[1, 1]):
            return self._sheared(image, form)
        for dim, spread in zip((-2, -1), self._spreads, strict=True):
            taps = gaussian_taps(np.multiply(self.sigma, spread).tolist(), self.truncate)
            image = filter_axis(image, taps / taps.max(1, keepdims=True), dim)
        return image

    def _sheared(self, image: Tensor, form: NDArray[np.float64]) -> Tensor:
        height, width = image.shape[-2:]
        reach = [min(self.radius, size - 1) for size in (height, width)]
        rows, cols = np.ogrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1]
        squared = form[0, 0] * rows**2 + 2 * form[0, 1] * rows * cols + form[1, 1] * cols**2
        squared = squared / np.maximum(np.reshape(self.sigma, (-1, 1, 1, 1)), 1e-3) ** 2
        weights = np.exp(-0.5 * squared) * (squared <= self.truncate**2)
        kernel, taps = like(weights, image), np.argwhere(weights.any((0, 1))).tolist()
        if len(taps) <= _SHORT_SHEARED:
            padded, out = F.pad(image, (reach[1], reach[1], reach[0], reach[0])), torch.zeros_like(image)
            for row, col in taps:
                out.addcmul_(padded[..., row : row + height, col : col + width], kernel[..., row, col, None, None])
            return out
        shape = [-(-(size + extra) // 16) * 16 for size, extra in zip((height, width), reach, strict=True)]
        shape = [max(size, 2 * extra + 1) for size, extra in zip(shape, reach, strict=True)]
        full = torch.fft.irfft2(torch.fft.rfft2(image, shape) * torch.fft.rfft2(kernel, shape), shape)
        return full[..., reach[0] : reach[0] + height, reach[1] : reach[1] + width]

    def mean(self, image: Tensor, weight: Tensor) -> Tensor:
        """Return the mean of the weighted pixels around each one. It fades to zero where almost none has weight."""
        return self(image * weight) / self(weight).clamp_min(1e-2)


@dataclass(frozen=True)
class BoxWindow:
    """A moving window that sums a square of pixels with equal weights."""

    radius: int

    def __call__(self, image: Tensor) -> Tensor:
        return filter_separable(image, np.ones((1, 2 * self.radius + 1)))


def block_mean(image: Tensor, side: int) -> Tensor:
    """Return the means of ``side`` x ``side`` blocks. Those at the far edges are padded with zeros."""
    if side == 1:
        return image
    if image.shape[-1] % side or image.shape[-2] % side:
        image = F.pad(image, (0, -image.shape[-1] % side, 0, -image.shape[-2] % side))
    rows = reduce(torch.add, (image[..., i::side, :] for i in range(side)))
    return reduce(torch.add, (rows[..., i::side] for i in range(side))) / side**2


def grow(image: Tensor, valid: Tensor, steps: int) -> Tensor:
    """Extend an image ``steps`` pixels into its gaps, each from the mean of its filled neighbours."""
    taps = np.array([[1.0, 4.0, 1.0]])
    image = image * valid
    for _ in range(steps):
        reached = filter_separable(valid, taps)
        image = image + (1 - valid) * filter_separable(image, taps) / reached.clamp_min(0.5)
        valid = reached.clamp_max(1)
    return image


def differences(image: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the change per pixel downward and rightward: central, or one-sided beside an edge or a gap."""
    valid = torch.ones_like(image) if valid is None else valid
    out = []
    for dim, before, after in ((-2, (0, 0, 1, 0), (0, 0, 0, 1)), (-1, (1, 0), (0, 1))):
        pairs = valid.narrow(dim, 1, image.shape[dim] - 1) * valid.narrow(dim, 0, image.shape[dim] - 1)
        steps = image.diff(dim=dim) * pairs
        out.append(
            (F.pad(steps, before) + F.pad(steps, after)) / (F.pad(pairs, before) + F.pad(pairs, after)).clamp_min(1)
        )
    return out[0], out[1]
