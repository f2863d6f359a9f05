"""How a simulated coarse sensor sees a fine image."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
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


@dataclass(frozen=True)
class Degradation:
    """The coarse sensor of Wald's protocol. By default it is a box with no noise."""

    psf: str = "box"
    """``box``, or a ``gaussian`` or ``lanczos`` blur that comes before the mean over each coarse pixel."""
    width: float | None = None
    """In coarse pixels: the Gaussian's deviation (by default 0.4), or Lanczos's first zero (1). A box ignores it."""
    noise: float = 0.0
    """The standard deviation of white noise on the coarse image, in kelvin or the image's own unit."""
    shift: float = 0.0
    """How far the coarse image is misregistered, in coarse pixels. The seed picks the direction."""
    cover: float = 0.6
    """The least share of a coarse pixel that must be clear for it to get a value."""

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
        if self.psf == "box":
            return PSF()
        return PSF(_WIDTHS[self.psf] if self.width is None else self.width, self.psf)

    @property
    def gaussian_width(self) -> float | None:
        """What a method may be told as its ``psf``."""
        return self.blur.width if self.psf == "gaussian" else None

    def margin(self, factor: float) -> int:
        """How many coarse pixels beyond its own a coarse pixel looks."""
        return math.ceil(self.blur.radius(factor) / factor + self.shift)

    def apply(
        self, fine: Tensor, shape: tuple[int, int], factor: float, quantity: Quantity, rng: np.random.Generator
    ) -> Tensor:
        """The coarse (1, band, *shape) image of a fine one with the same corner. NaN marks gaps in both."""
        footprint = Footprint.nested(shape, factor, law_of(quantity), self.blur)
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
        """The largest with at most ``size`` fine pixels."""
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
        """The narrowest rim of whole pixels that is at least so many coarse ones wide."""
        ratio = Fraction(self.fine, self.coarse)
        repeats = math.ceil(cells / ratio.denominator)
        return PatchShape(repeats * ratio.denominator, repeats * ratio.numerator)


def check_factor(factor: float | None, name: str) -> float:
    if factor is None:
        raise SharpnetError(
            f"{name} has no coarse image of its own. Give the factor by which to degrade it, such as 4."
        )
    if not isinstance(factor, int | float | np.number) or not 1 < factor < math.inf:
        raise SharpnetError(f"The factor is {factor!r}, but it counts fine pixels across a coarse one. Give over 1.")
    return float(factor)


def fine_size(coarse_size: int, factor: float) -> int:
    """The fine pixels that cover so many coarse ones."""
    return math.ceil(coarse_size * factor - 1e-6)
