"""How a simulated coarse sensor sees a fine image."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sharpnet.errors import SharpnetError, unknown
from sharpnet.footprint import PSF, Footprint
from sharpnet.footprint.optics import MAX_PSF, law_of
from sharpnet.io.decode.units import Quantity
from sharpnet.scene.load import aggregate

_WIDTHS = {"box": 0.0, "gaussian": 0.4, "lanczos": 1.0}
_MAX_SHIFT = 3.0
_nested_footprint = lru_cache(16)(Footprint.nested)  # Building one takes longer than degrading a patch.


@dataclass(frozen=True)
class Degradation:
    """A simulated coarse sensor, which makes a coarse image from a fine one. By default it is a box with no noise.

    Args:
        psf: ``box``, or a ``gaussian`` or ``lanczos`` blur that comes before the mean over each coarse pixel.
        width: In coarse pixels: the Gaussian's deviation (by default 0.4), or Lanczos's first zero (1).
        noise: The standard deviation of white noise on the coarse image, in kelvin or the image's own unit.
        shift: How far the coarse image is misregistered, in coarse pixels. The seed picks the direction.
        cover: The least share of a coarse pixel that must be clear for it to get a value.

    Examples:
        >>> Degradation("gaussian", noise=0.2).gaussian_width
        0.4
    """

    psf: str = "box"
    width: float | None = None
    noise: float = 0.0
    shift: float = 0.0
    cover: float = 0.6

    def __post_init__(self) -> None:
        if self.psf not in _WIDTHS:
            raise unknown("psf", self.psf, _WIDTHS)
        checks = (
            ("width", self.width or 0.0, 0.0, MAX_PSF, f"0 to {MAX_PSF:g} coarse pixels, not metres"),
            ("noise", self.noise, 0.0, 1e30, "a standard deviation of 0 or more"),
            ("shift", self.shift, 0.0, _MAX_SHIFT, f"0 to {_MAX_SHIFT:g} coarse pixels, not metres"),
            ("cover", self.cover, 0.01, 1.0, "a share from 0.01 to 1"),
        )
        for name, value, low, high, remedy in checks:
            if not isinstance(value, int | float | np.number) or not low <= value <= high:
                raise SharpnetError(f"The degradation's {name} is {value!r}. Give {remedy}.")

    @property
    def blur(self) -> PSF:
        """The point spread function, in coarse pixels."""
        if self.psf == "box":
            return PSF()
        return PSF(_WIDTHS[self.psf] if self.width is None else self.width, self.psf)

    @property
    def gaussian_width(self) -> float | None:
        """The width to give a method as its ``psf``, or None if the blur is not Gaussian."""
        return self.blur.width if self.psf == "gaussian" else None

    def margin(self, factor: float) -> int:
        """Return how far the blur and the shift reach beyond a coarse pixel, in coarse pixels."""
        return math.ceil(self.blur.radius(factor) / factor + self.shift)

    def apply(
        self, fine: Tensor, shape: tuple[int, int], factor: float, quantity: Quantity, rng: np.random.Generator
    ) -> Tensor:
        """Degrade a (batch, band, Y, X) image to (batch, band, *shape), from the same corner. NaN marks gaps."""
        footprint = _nested_footprint(shape, factor, law_of(quantity), self.blur)
        angle = rng.uniform(0, 2 * math.pi)
        if self.shift:
            footprint = replace(footprint, shift=self.shift * fine.new_tensor([math.sin(angle), math.cos(angle)]))
        coarse = aggregate(fine, footprint, self.cover)
        if self.noise:
            coarse = coarse + torch.as_tensor(rng.normal(0, self.noise, coarse.shape)).to(coarse)
        return coarse.clamp(0, 1) if quantity == "albedo" else coarse  # Noise and lobes can leave the range.


CLEAN = Degradation()


class PatchShape(NamedTuple):
    """The sides of a square that holds whole coarse and whole fine pixels."""

    coarse: int
    fine: int

    @classmethod
    def within(cls, size: int, factor: float) -> "PatchShape":
        """Return the largest shape with at most ``size`` fine pixels."""
        ratio = Fraction(factor).limit_denominator(1000)
        least = math.ceil(2 / ratio.denominator) * ratio.numerator
        if not size >= least:
            raise SharpnetError(
                f"A patch of size {size} cannot hold whole coarse and fine pixels at factor {factor:g}. "
                f"Give a size of {least} or more, or a rounder factor."
            )
        repeats = int(size // ratio.numerator)
        return cls(repeats * ratio.denominator, repeats * ratio.numerator)

    @property
    def factor(self) -> float:
        return self.fine / self.coarse

    def margin(self, cells: int) -> "PatchShape":
        """Return the narrowest margin of whole pixels that is at least ``cells`` coarse pixels wide."""
        ratio = Fraction(self.fine, self.coarse)
        repeats = math.ceil(cells / ratio.denominator)
        return PatchShape(repeats * ratio.denominator, repeats * ratio.numerator)


def check_factor(factor: float | None, name: str) -> float:
    """Return a factor as a float, or refuse it. ``name`` is what the error calls the image."""
    if factor is None:
        raise SharpnetError(
            f"{name} has no coarse image of its own. Give the factor by which to degrade it, such as 4."
        )
    if not isinstance(factor, int | float | np.number) or not 1 < factor < math.inf:
        raise SharpnetError(f"The factor is {factor!r}, but it counts fine pixels across a coarse one. Give over 1.")
    return float(factor)


def fine_size(coarse_size: int, factor: float) -> int:
    """Return the number of fine pixels that cover ``coarse_size`` coarse ones."""
    return math.ceil(coarse_size * factor - 1e-6)
