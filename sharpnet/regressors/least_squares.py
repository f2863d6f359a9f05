"""Ordinary least squares: over the scene, in a moving box, or weighted by distance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.grid import Window
from sharpnet.ops.device_copy import upload
from sharpnet.ops.filters import BoxWindow, GaussianWindow
from sharpnet.ops.regression import combine, feature_scale, local_moments, moments, ridge, solve_local
from sharpnet.ops.windows import blockwise, crop, extent
from sharpnet.regressors.base import LinearTrend, Regressor, Samples, with_intercept

_JITTER = 1e-9
_GUARD = 1e-5  # Added to a window's standardised equations: a singular one then falls back on the global fit.
_BANDWIDTHS = np.geomspace(1, 64, 13).tolist()
_SEARCH_SIDE = 128
_TRUNCATE = 4.5


class OLS(Regressor):
    """Ordinary least squares, with one set of coefficients for the whole scene."""

    def fit(self, samples: Samples) -> LinearTrend:
        return _GlobalFit(samples).trend


class WindowOLS(Regressor):
    """Least squares in a moving window, with a set of coefficients for each coarse pixel.

    Args:
        window: The window's side, an odd number of coarse pixels.
        blend: Whether coefficients are interpolated between the coarse pixels' centres, or constant in each.
    """

    def __init__(self, window: int = 5, blend: bool = False) -> None:
        super().__init__()
        if window < 3 or window % 2 == 0:
            raise SharpnetError(
                f"window is {window}, but it counts coarse pixels around a centre. Give an odd number from 3."
            )
        self.window, self.blend = window, blend

    def fit(self, samples: Samples) -> LinearTrend:
        overall = _GlobalFit(samples)
        return replace(overall.trend, local=overall.departures(BoxWindow(self.window // 2)), blend=self.blend)


class GeographicOLS(Regressor):
    """Geographically weighted regression with a Gaussian kernel.

    Args:
        bandwidth: The kernel's standard deviation in coarse pixels. By default it is the one with the least
            leave-one-out error, among those wide enough to hold three samples for each coefficient.
        blend: Whether coefficients are interpolated between the coarse pixels' centres, or constant in each.
    """

    def __init__(self, bandwidth: float | None = None, blend: bool = False) -> None:
        super().__init__()
        if bandwidth is not None and not 0 < bandwidth <= 256:
            raise SharpnetError(
                f"bandwidth is {bandwidth}, but it counts coarse pixels. Give 0 to 256, or leave it out."
            )
        self.bandwidth, self.blend = bandwidth, blend

    def fit(self, samples: Samples) -> LinearTrend:
        overall = _GlobalFit(samples)
        chosen = overall.best_bandwidths() if self.bandwidth is None else [self.bandwidth] * len(samples.target)
        local = overall.departures(GaussianWindow(chosen, samples.metric, _TRUNCATE))
        return replace(overall.trend, local=local, blend=self.blend, settings={"bandwidth": chosen})


class _GlobalFit:
    """The least-squares fit to the whole scene, from which local fits of its residual are made."""

    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        mean, covariance = moments(samples.features, samples.target, samples.weight)
        scale = feature_scale(covariance, mean)
        self.coefficients = with_intercept(ridge(covariance, scale, _JITTER), mean)
        self.trend = LinearTrend(self.coefficients.to(samples.target.dtype))
        self.centre, self.scale = mean[:, :-1, None, None], scale[..., None, None]
        self.unknowns = (self.scale > 0).sum(1, keepdim=True) + 1

    def _standardised(self, features: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return the design (ones, then the standardised features) and the global residual, in float64."""
        features = features.double()
        residual = target - combine(self.coefficients[:, 1:], features) - self.coefficients[:, :1]
        return torch.cat([torch.ones_like(residual), (features - self.centre) * self.scale], 1), residual

    def departures(self, window: BoxWindow | GaussianWindow) -> Tensor:
        """Return each pixel's coefficients less the global ones. A sparse window keeps the global slopes."""

        def block(features: Tensor, target: Tensor, weight: Tensor) -> Tensor:
            design, residual = self._standardised(features, target)
            rows = local_moments(design, residual, weight.double(), window)
            sparse = ((1.5 * self.unknowns - rows[0][:, :1].detach()) / self.unknowns).clamp_min(0)
            penalty = torch.cat([torch.zeros_like(sparse), (10 * sparse.square()).expand_as(features)], 1)
            solved = solve_local(rows, penalty + _GUARD)
            slopes = solved[:, 1:] * self.scale
            return torch.cat([solved[:, :1] - combine(self.centre, slopes), slopes], 1).to(target.dtype)

        return blockwise(block, self.samples.features, self.samples.target, self.samples.weight, halo=window.radius)

    @torch.no_grad()
    def best_bandwidths(self) -> list[float]:
        """Return each sample's bandwidth with the least leave-one-out error."""
        samples = self.samples
        rows, cols = _fullest(samples.weight)
        each = torch.arange(len(rows), device=rows.device)[:, None, None]
        features, target, weight = (
            layer.movedim(1, -1)[each, rows[:, :, None], cols[:, None]].movedim(-1, 1).contiguous()
            for layer in (samples.features, samples.target, samples.weight)
        )
        design, residual = self._standardised(features, target)
        errors = torch.stack(
            [
                _leave_one_out(design, residual, weight.double(), GaussianWindow(width, samples.metric, _TRUNCATE))
                for width in _BANDWIDTHS
            ],
            1,
        )
        reach = torch.as_tensor(2 * np.pi * np.square(_BANDWIDTHS), device=errors.device)
        errors = errors.nan_to_num(torch.inf).masked_fill(reach < 3 * self.unknowns.reshape(-1, 1), torch.inf)
        widest_best = errors.flip(1).argmin(1).tolist()
        return [round(_BANDWIDTHS[-1 - index], 3) for index in widest_best]


def _leave_one_out(design: Tensor, target: Tensor, weight: Tensor, window: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the summed squared error (batch,) of predicting each pixel from the others, by its leverage."""
    solved, influence = solve_local(local_moments(design, target, weight, window), _GUARD, right=design).chunk(2, 1)
    error = (target - combine(solved, design)) / (1 - weight * combine(influence, design)).clamp_min(1e-6)
    return (error.square() * weight).sum((1, 2, 3))


def _fullest(weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows and columns (batch, side) of the search window with the most samples, or all of a small image."""
    height, width = extent(weight).shape
    rows, cols = min(height, _SEARCH_SIDE), min(width, _SEARCH_SIDE)
    tops, lefts = (np.unique(np.linspace(0, room, 5).astype(int)).tolist() for room in (height - rows, width - cols))
    windows = [Window(top, left, top + rows, left + cols) for top in tops for left in lefts]
    windows.sort(key=lambda w: abs(w.top + w.bottom - height) + abs(w.left + w.right - width))
    best = torch.stack([(crop(weight, window) > 0).sum((1, 2, 3)) for window in windows]).argmax(0)
    top, left = upload(np.array(windows)[:, :2], weight.device)[best].split(1, 1)
    return top + torch.arange(rows, device=weight.device), left + torch.arange(cols, device=weight.device)
