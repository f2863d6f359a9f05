"""The low-pass halves of multiresolution transforms. An image's detail is what they leave of it."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.ops.filters import filter_separable
from sharpnet.ops.windows import crop, crop_extended, extent

_B3_SPLINE = np.array([1, 4, 6, 4, 1]) / 16

# The biorthogonal spline pair with four vanishing moments each way (CDF 9/7), from the centre outward. They are scaled
# so that an approximation has the image's own unit.
_ANALYSIS = (0.602949018236358, 0.266864118442872, -0.078223266528988, -0.016864118442875, 0.026748757410810)
_SYNTHESIS = (1.115087052456994, 0.591271763114247, -0.057543526228500, -0.091271763114249)

_NEGLIGIBLE = 1e-5


def box_taps(width: float) -> NDArray[np.float64]:
    """Return the (1, tap) kernel of a mean over ``width`` pixels. The outermost count by the share inside."""
    radius = math.ceil(width / 2 - 0.5 - 1e-6)
    taps = (width / 2 + 0.5 - np.abs(np.arange(-radius, radius + 1))).clip(0, 1)[None]
    return taps / taps.sum()


def a_trous_taps(levels: int) -> NDArray[np.float64]:
    """Return the (1, tap) kernel that gives the undecimated B3-spline transform's last approximation at once."""
    taps = np.ones(1)
    for level in range(levels):
        holed = np.zeros(4 * 2**level + 1)
        holed[:: 2**level] = _B3_SPLINE
        taps = np.convolve(taps, holed)
    return taps[None]


def approximation_reach(levels: int) -> int:
    """Return how many pixels away `replace_approximation` looks."""
    return (len(_ANALYSIS) + len(_SYNTHESIS) - 2) * (2**levels - 1)


def replace_approximation(image: Tensor, smooth: Tensor, levels: int, corner: tuple[int, int] = (0, 0)) -> Tensor:
    """Decompose an image with the decimated bior4.4 wavelet, swap its approximation, and reconstruct it.

    Both images are (batch, channel, y, x), and their edges repeat outward. The new approximation is ``smooth`` at every
    ``2**levels``-th row and column. ``corner`` is where the images start in a larger one, whose lattice they then use.
    """
    step, padded = 2**levels, extent(image).pad(approximation_reach(levels))
    top, left = (start - (start + origin) % step for start, origin in zip(padded[:2], corner, strict=True))
    window = Window(top, left, padded.bottom, padded.right)
    analysis, synthesis = (np.array([[*half[:0:-1], *half]]) for half in (_ANALYSIS, _SYNTHESIS))

    approximation = crop_extended(image, window)
    for _ in range(levels):
        approximation = filter_separable(approximation, analysis)[..., ::2, ::2]
    # The transform is linear and exact, so the details need not be computed: only the change is reconstructed.
    change = crop_extended(smooth, window)[..., ::step, ::step] - approximation
    for _ in range(levels):
        spaced = F.pad(change[..., None, :, None], (0, 1, 0, 0, 0, 1)).flatten(-2).flatten(-3, -2)
        change = filter_separable(spaced, synthesis)
    return image + crop(change, extent(image).within(window))


def directional_response(
    u: NDArray[np.float64], v: NDArray[np.float64], directions: int, scale: float, elongation: float
) -> NDArray[np.float64]:
    """Return the response at frequencies (u, v) of a chain of elliptical low-pass filters, turned through 180 degrees.

    Each is a Gaussian with the axes ``scale`` and ``elongation``, its cross term taken to first order.
    """
    along, across = scale**-2, elongation**-2
    response = np.ones(np.broadcast_shapes(u.shape, v.shape))
    for angle in np.arange(directions) * np.pi / directions:
        cos, sin = np.cos(angle) ** 2, np.sin(angle) ** 2
        response *= np.exp(-(u**2) * (cos * along + sin * across) - v**2 * (cos * across + sin * along))
        response *= 1 - (across - along) * np.sin(2 * angle) * u * v
    return response


class DirectionalFilter:
    """`directional_response` as a finite kernel. Its frequency 1 is a wave of ``period`` pixels."""

    def __init__(self, directions: int, scale: float, elongation: float, period: float) -> None:
        sigma = period * math.sqrt(directions * (scale**-2 + elongation**-2)) / (2 * math.pi)
        self.radius = math.ceil(4.5 * sigma) + 1
        frequency = np.fft.fftfreq(2 * self.radius + 1) * period
        response = directional_response(frequency[:, None], frequency, directions, scale, elongation)
        # The kernel is symmetric, so its few eigenvectors are separable filters that add up to it.
        weights, vectors = np.linalg.eigh(np.fft.fftshift(np.fft.ifft2(response).real))
        kept = np.abs(weights) > _NEGLIGIBLE * np.abs(weights).max()
        self._terms = list(zip(weights[kept].tolist(), vectors.T[kept, None], strict=True))

    def __call__(self, image: Tensor) -> Tensor:
        """Filter a (batch, channel, y, x) image, taking zeros outside it."""
        return sum((weight * filter_separable(image, taps) for weight, taps in self._terms), torch.zeros_like(image))
