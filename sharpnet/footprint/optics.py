"""What a sensor does before its pixels average: the quantity that it sums, and its blur."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.errors import SharpnetError, unknown
from sharpnet.io.decode.units import Quantity
from sharpnet.ops.filters import filter_separable, gaussian_taps, masked_mean

Law = Literal["linear", "t4"]
"""How values average: ``linear`` as they are (albedo, radiance), and ``t4`` as the fourth power of kelvin."""

LAWS = ("linear", "t4")
MAX_PSF = 3.0
_WIDEST_UNDONE = 0.55  # It passes a twentieth of a chequerboard; at 0.7 that is under a hundredth.
_NARROW = 0.5
_KELVIN_SCALE = 256.0  # A power of two: it keeps fourth powers near 1 and adds no rounding.


def to_linear(values: Tensor, law: Law) -> Tensor:
    """Convert values to the quantity that averages linearly under ``law``."""
    return values if law == "linear" else (values / _KELVIN_SCALE).square().square()


def from_linear(values: Tensor, law: Law) -> Tensor:
    """Convert back from the quantity that `to_linear` gives."""
    return values if law == "linear" else values.clamp_min(1e-12).sqrt().sqrt() * _KELVIN_SCALE


@dataclass(frozen=True)
class PSF:
    """A point spread function: the sensor's blur, which comes before the mean over each coarse pixel.

    Args:
        width: In coarse pixels: a Gaussian's standard deviation, or the distance to a Lanczos kernel's first zero. 0 is
            no blur.
        kind: ``"gaussian"``, or ``"lanczos"`` with three lobes.
    """

    width: float = 0.0
    kind: str = "gaussian"

    def __post_init__(self) -> None:
        if self.kind not in ("gaussian", "lanczos"):
            raise unknown("point spread function", self.kind, ("gaussian", "lanczos"))
        if not 0 <= self.width <= MAX_PSF:
            raise SharpnetError(
                f"psf is {self.width}, but it counts coarse pixels, not metres. Give 0 to {MAX_PSF:g}, such as 0.4."
            )

    def taps(self, ratio: float) -> NDArray[np.float64]:
        """Return the unit-sum kernel (1, tap) for pixels ``ratio`` times finer than the coarse ones."""
        width = self.width * ratio
        if self.kind == "gaussian" and 0 < width < _NARROW:  # Sampling so narrow a curve would lose its variance.
            return np.array([[width**2 / 2, 1 - width**2, width**2 / 2]])
        if self.kind == "gaussian" or width == 0:
            return gaussian_taps(width, truncate=4.0)
        offsets = np.arange(1 - math.ceil(3 * width), math.ceil(3 * width))[None] / width
        taps = np.sinc(offsets) * np.sinc(offsets / 3)
        return taps / taps.sum()

    @property
    def invertible(self) -> bool:
        """Whether enough of the finest coarse pattern passes for the blur to be undone without a blow-up."""
        return self.width <= (_WIDEST_UNDONE if self.kind == "gaussian" else 1.0)

    def radius(self, ratio: float) -> int:
        """Return the kernel's radius in pixels ``ratio`` times finer than the coarse ones."""
        return self.taps(ratio).shape[1] // 2

    def blur(self, image: Tensor, ratio: float, weight: Tensor | None = None) -> Tensor:
        """Blur a fine image (batch, channel, y, x), counting only the pixels that have ``weight``."""
        taps = self.taps(ratio)
        return image if taps.shape[1] == 1 else masked_mean(lambda x: filter_separable(x, taps), image, weight)


def law_of(quantity: Quantity) -> Law:
    """Return the law by which a quantity averages."""
    return "t4" if quantity == "temperature" else "linear"
