"""Kriging a whole image from noisy values with gaps of any size, by conjugate gradients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.ops.filters import like
from sharpnet.ops.kriging.variogram import semivariance
from sharpnet.ops.regression import weighted_mean

_LAGS = (1, 2, 3, 5, 8, 12, 20)
_MOST_STEPS = 300
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class RandomField:
    """A covariance that is white noise plus Gaussians of several widths. Images are (1, 1, y, x)."""

    white: float
    sills: dict[float, float]
    """The variance at each width, in pixels."""
    metric: NDArray[np.float64]
    """(2, 2): turns a (row, column) step into a vector east and north, in pixel widths."""

    @classmethod
    def fit(cls, image: Tensor, weight: Tensor, widths: Sequence[float], metric: NDArray[np.float64]) -> "RandomField":
        """Fit nonnegative variances at these ``widths`` to an image's variogram. A pair counts by both weights."""
        from scipy.optimize import nnls

        lags = [lag for step in _LAGS for lag in ((0, step), (step, 0))]
        measured, count = (part[0].cpu().numpy() for part in semivariance(image, weight, lags))
        if not (count * measured).any():  # No two values are near enough to compare.
            variance = weighted_mean((image - weighted_mean(image, weight)).square(), weight)
            return cls(float(variance), {}, metric)
        distance = np.linalg.norm(np.array(lags) @ metric.T, axis=1)
        shapes = [np.ones(len(lags)), *(1 - np.exp(-0.5 * (distance / width) ** 2) for width in widths)]
        # Both directions are pooled, or a trend along one of them would pass for an outlier.
        pairs = count.reshape(-1, 2).sum(1)
        pooled = (np.array([measured, *shapes]) * count).reshape(-1, len(_LAGS), 2).sum(2) / np.maximum(pairs, 1e-12)
        pooled *= np.sqrt(pairs / _LAGS) / np.maximum(pooled[0], 1e-3 * pooled[0].max())
        white, *sills = nnls(pooled[1:].T, pooled[0])[0].tolist()
        return cls(white, {width: sill for width, sill in zip(widths, sills, strict=True) if sill > 0}, metric)

    def krige(self, image: Tensor, precision: Tensor) -> Tensor:
        """Estimate the zero-mean field from values with the error variance 1 / ``precision``. 0 marks a gap."""
        height, width = image.shape[-2:]
        shape, spectrum = self._spectrum(height, width, image.double())

        def covariance(values: Tensor) -> Tensor:
            return torch.fft.irfft2(torch.fft.rfft2(values, shape) * spectrum, shape)[..., :height, :width]

        # Scaled so that every pixel's own error, white part included, has the variance 1.
        precision = precision.double()
        root = (precision / (1 + self.white * precision)).sqrt()
        left = root * image
        solution, direction, size = torch.zeros_like(left), left, left.square().sum()
        enough = _TOLERANCE**2 * float(size)
        for _ in range(_MOST_STEPS):
            if float(size) <= enough:
                break
            effect = direction + root * covariance(root * direction)
            step = size / (direction * effect).sum()
            solution, left = solution + step * direction, left - step * effect
            previous, size = size, left.square().sum()
            direction = left + size / previous * direction
        return (covariance(root * solution) + self.white * root * solution).to(image.dtype)

    def _spectrum(self, height: int, width: int, reference: Tensor) -> tuple[list[int], Tensor]:
        """Return a padded shape on which the Gaussians do not wrap around, and their Fourier transform on it."""
        from scipy.fft import next_fast_len

        reach = 5 * max(self.sills, default=0) * np.sqrt(np.diag(np.linalg.inv(self.metric.T @ self.metric)))
        shape = [
            next_fast_len(max(size, int(extra)) + int(extra) + 1, real=True)
            for size, extra in zip((height, width), reach, strict=True)
        ]
        rows, cols = (like(np.fft.fftfreq(size, 1 / size), reference) for size in shape)
        north, east = (down * rows[:, None] + right * cols for down, right in self.metric.tolist())
        squared = north.square() + east.square()
        kernel = sum((sill * (-0.5 / w**2 * squared).exp() for w, sill in self.sills.items()), 0 * squared)
        return shape, torch.fft.rfft2(kernel).real.clamp_min(0)
