"""Estimates of the sensor's blur and noise, and of how far the guides help, made from the scene itself."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sharpnet.methods.sensor.scene_sample import RIDGE, SceneSample, moments_of, ramp, to_numpy, unexplained
from sharpnet.methods.sensor.shift import Alignment
from sharpnet.ops.filters import GaussianWindow
from sharpnet.ops.kriging.variogram import semivariance
from sharpnet.ops.windows import blockwise
from sharpnet.scene import Scene

_WIDTHS = np.arange(0, 0.71, 0.1)

# Each pair is a ramp from no effect to the full one, so that a time series does not jump between regimes.
_REAL_WIDTH = (0.15, 0.25)  # Sharp sensors show up to about this much, from heat that spreads far.
_FAR_END, _CLEAR_GAIN = (0.55, 0.7), (0.01, 0.03)  # Weak guides give a flat curve that sinks to its far end.
_WIDE = (0.22, 0.32)
_NUGGET = (0.0, 0.2)
_CORRELATION = (0.1, 0.3)
_SIGNIFICANCE = (3.0, 6.0)  # In standard deviations of a correlation by chance.
_FOLD = 3  # The side in coarse pixels of the squares that are held out in turn.
_SMOOTHING = 1.75  # The denoising mean, in widths of the sensor.
_FIELD = 0.85  # Of a smooth field's width, the part that blurs the result. The rest is its long tail.
_MISPLACEMENT = 0.45  # In fine pixels: a second sensor's image never lies exactly on the guides.


@dataclass(frozen=True)
class SensorEstimate:
    """What is known of the coarse sensor. Each list has one item for each sample of the batch."""

    fit_blur: list[float]
    """The blur of the guides in the fit, in fine pixels."""
    blur: list[float]
    """The blur of the guides in the result, in fine pixels."""
    width: list[float]
    """The Gaussian blur, in coarse pixels, that was found beyond the declared footprint."""
    noise: list[float]
    """From 0 for a sharp, clean sensor to 1 for a wide, noisy one."""
    smoothing: list[float]
    """The width in coarse pixels of the mean that takes the noise out of the residual."""
    guidance: list[float]
    """The share of the guides' detail that is kept: 1, or less where they predict the coarse detail poorly."""
    alignment: Alignment | None = None
    """The shift between the guides and the coarse image, if one was looked for."""
    approximate_psf: bool = False
    """Whether the PSF is only the product's typical one, which is too rough to conserve under."""
    measured: bool = False
    """Whether the width was read from the scene."""

    @classmethod
    def declared(cls, blur: float, batch: int) -> "SensorEstimate":
        """Return a sensor that is as its footprint says, with the guides blurred by ``blur`` fine pixels."""
        return cls([blur] * batch, [blur] * batch, [0.0] * batch, [0.0] * batch, [0.0] * batch, [1.0] * batch)

    @property
    def noisy(self) -> bool:
        """Whether any sample of the batch shows noise."""
        return any(self.noise)

    @property
    def conservation_strength(self) -> list[float]:
        """How far the result is held to the coarse values: 1 for a clean sensor, falling to 0 with noise."""
        return [0.0 if self.approximate_psf else max(0.0, 1 - 4 * noise) for noise in self.noise]

    def denoise(self, image: Tensor, scene: Scene) -> Tensor:
        """Smooth a coarse image (batch, channel, y, x) as far as the sensor's noise calls for."""
        window = GaussianWindow(self.smoothing, scene.footprint.metric)
        return blockwise(window.mean, image, scene.valid, halo=window.radius, size=512) if self.noisy else image

    def describe(self, sample: int) -> dict[str, Any]:
        """Return one sample's estimates for a report."""
        found = {"guide_blur": self.blur[sample], "extra_width": self.width[sample], "noise": self.noise[sample]}
        found["sharp"] = self.measured and not self.width[sample] and self.guidance[sample] == 1
        return found | {"guidance": self.guidance[sample]} | (self.alignment.describe(sample) if self.alignment else {})

    def notes(self, sample: int, exact: bool) -> list[str]:
        """Return the remarks that the user should read about one sample's sensor."""
        notes = self.alignment.notes(sample) if self.alignment else []
        if self.noise[sample] and not exact:
            notes.append(
                "The sensor reads as wide and noisy, so the result does not copy each coarse value; --exact makes it."
            )
        elif self.approximate_psf and not exact:
            notes.append("The product's usual blur is taken out, so edges are sharper than it shows; --psf 0 keeps it.")
        if (kept := self.guidance[sample]) < 1:
            outcome = f"damped to {kept:.0%}" if kept else "left out"
            notes.append(
                "The guides predict little of the coarse detail, as at night, in winter or from another date, so "
                f"their detail is {outcome}."
            )
        return notes


@torch.no_grad()
def estimate_width(sample: SceneSample, blur: float) -> SensorEstimate:
    """Estimate the sensor's extra Gaussian blur, as the one at which the guides best fit the coarse detail."""
    fits = [moments_of(sample.details(width)) for width in _WIDTHS]
    curves, count = to_numpy(torch.stack([unexplained(found) for found in fits], 1)), to_numpy(fits[0].count)
    best, gain = np.array([_lowest(curve) for curve in curves]), curves[:, 0] - curves.min(1)
    chance = (4 + fits[0].mean.shape[1]) * curves.min(1).clip(0.01) / count.clip(1)  # What noise alone can gain.
    confidence = ramp(best, *_REAL_WIDTH) * ramp(gain / chance, 1, 2)
    confidence *= 1 - ramp(best, *_FAR_END) * (1 - ramp(gain, *_CLEAR_GAIN))
    widths = np.round(best * confidence, 2).tolist()
    blurs = [math.hypot(blur, width * sample.footprint.ratio * sample.step) for width in widths]
    return replace(SensorEstimate.declared(blur, len(widths)), fit_blur=blurs, width=widths, measured=True)


@torch.no_grad()
def estimate_guidance(sample: SceneSample, widths: list[float]) -> list[float]:
    """Estimate the share of the guides' detail to keep, from 0 to 1, by cross-validating a ridge fit."""
    parts, folds = sample.details(widths), []
    for fold in range(4):
        kept = []
        for part in parts:
            rows, cols = (torch.arange(size, device=part.used.device) // _FOLD % 2 for size in part.used.shape[-2:])
            inside = 2 * rows[:, None] + cols == fold
            kept.append(replace(part, values=part.values * inside, used=part.used * inside))
        folds.append(moments_of(kept))
    whole, sums = moments_of(parts), torch.zeros((), device=parts[0].used.device)
    for held in folds:
        slopes = RIDGE.solve(replace(whole, products=whole.products - held.products, count=whole.count - held.count))[0]
        reach = (held.products[:, :, :-1] @ slopes[..., None])[..., 0]
        sums = sums + torch.stack([reach[:, -1], (reach[:, :-1] * slopes).sum(1), held.products[:, -1, -1]])
    shared, predicted, observed = to_numpy(sums)
    correlation = (shared / np.sqrt(predicted * observed + 1e-60)).clip(0, 1 - 1e-9)
    significance = np.arctanh(correlation) * np.sqrt(to_numpy(whole.count))
    return np.round(ramp(correlation, *_CORRELATION) * ramp(significance, *_SIGNIFICANCE), 2).tolist()


@torch.no_grad()
def estimate_noise(sensor: SensorEstimate, scene: Scene, residual: Tensor, weight: Tensor) -> SensorEstimate:
    """Decide whether the blur that was found belongs to a wide, noisy sensor or to a smooth field.

    Noise shows as a nugget in the residual's variogram. The two cases blend, so a time series does not jump.
    """
    gamma = semivariance(residual, weight, [(0, 1), (1, 0), (0, 2), (2, 0)])[0].reshape(-1, 2, 2).sum(2)
    nugget = np.array((2 - (gamma[:, 1] + 1e-20) / (gamma[:, 0] + 1e-20)).tolist())
    found, ratio = np.array(sensor.width), scene.footprint.ratio
    width = np.full_like(found, scene.footprint.psf.width) if scene.known_psf else found
    noise = np.round(ramp(width, *_WIDE) * ramp(nugget, *_NUGGET), 2)
    field = _FIELD * ratio * (found if scene.known_psf else found * np.sqrt(1 - noise))
    blur = np.sqrt(np.square(sensor.blur) + field**2 + noise * _MISPLACEMENT**2 * np.greater(sensor.blur, 0))
    smoothing = (_SMOOTHING * width * noise).tolist()
    return replace(
        sensor, blur=blur.tolist(), noise=noise.tolist(), smoothing=smoothing, approximate_psf=scene.typical_psf
    )


def _lowest(errors: np.ndarray) -> float:
    """Return the width at the error curve's minimum, to a hundredth. Near ties go to the narrower one."""
    errors = errors + 1e-6 * _WIDTHS
    best = int(errors.argmin())
    if best in (0, len(errors) - 1):
        return round(float(_WIDTHS[best]), 2)
    before, at, after = errors[best - 1 : best + 2]
    return round(float(_WIDTHS[best] + _WIDTHS[1] * (before - after) / (2 * (before - 2 * at + after) + 1e-20)), 2)
