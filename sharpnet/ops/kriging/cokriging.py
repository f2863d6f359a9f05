"""Downscaling cokriging of a coarse target with fine covariates, as two small systems in place of one large one.

The target at a point is its cokriging from the fine covariates alone, which is one fixed filter, plus a remainder that
the model makes uncorrelated with them. So the cokriging from everything is that filter, plus the area-to-point kriging
of what it leaves in the coarse pixels, under the remainder's variogram. That is exact for a filter of unlimited reach,
or for any reach where the two structures' sills are proportional.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.ops.filters import BoxWindow, like, masked_mean
from sharpnet.ops.kriging.coregionalisation import Coregionalisation
from sharpnet.ops.kriging.variogram import Variogram

_FARTHEST, _ENTRIES = 128.0, 512  # The remainder's table: its last distance in coarse pixels, and its length.
_DIRECTION = np.array([0.92388, 0.38268])  # Between a row and a diagonal.


@dataclass(frozen=True)
class Remainder(Variogram):
    """A variogram given by a table (batch, entries) for a sill of 1, at distances that grow as cubes."""

    table: Tensor

    def shape(self, distance: Tensor) -> Tensor:
        nodes = _distances(distance)
        index = (torch.bucketize(distance, nodes, right=True) - 1).clamp_max(_ENTRIES - 2)
        share = ((distance - nodes[index]) / nodes.diff()[index]).clamp_max(1)
        return torch.lerp(self.table[:, index], self.table[:, index + 1], share)


@dataclass(frozen=True)
class Cokriging:
    """The filter that cokriges a target from fine covariates alone, and the variogram of what it leaves."""

    weights: Tensor
    """(batch, k, 2 reach + 1, 2 reach + 1): the weights of each covariate's fine pixels around a point."""
    remainder: Remainder
    _spectra: dict[tuple[int, ...], Tensor] = field(default_factory=dict, repr=False)

    @classmethod
    def solve(cls, model: Coregionalisation, metric: NDArray[np.float64], reach: int) -> "Cokriging":
        """Solve for the filter.

        Args:
            model: The variograms of the k covariates and, last, the target.
            metric: (2, 2), turns a fine (row, column) step into a vector east and north, in coarse pixel widths.
            reach: The filter's radius in fine pixels.
        """
        mixing, own, cross = _factors(model)
        offsets = like(_offsets(reach) @ metric.T, own)
        covariance = 1 - model.shapes((offsets[:, None] - offsets).norm(dim=2))
        filters = []
        for factor in range(own.shape[2]):  # The factors are independent, so each has a system of its own.
            system = (own[:, :, factor, None, None] * covariance).sum(1)
            system.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12)
            right = (cross[:, :, factor, None] * covariance[:, :, len(offsets) // 2]).sum(1)
            filters.append(torch.linalg.solve_ex(system, right)[0].unflatten(1, (2 * reach + 1, -1)))
        stacked = torch.stack(filters, 1)
        weights = torch.einsum("bij,bjyx->biyx", mixing, stacked)
        return cls(weights, _remainder(model, metric, stacked, own, cross))

    @property
    def halo(self) -> int:
        """How many fine pixels away the filter looks, including its filling of gaps."""
        return self.weights.shape[-1] - 1

    def __call__(self, covariates: Tensor, valid: Tensor | None) -> Tensor:
        """Filter (batch, k, y, x) to (batch, 1, y, x). A missing pixel counts as the mean of those around it."""
        reach, (height, width) = self.weights.shape[-1] // 2, covariates.shape[-2:]
        if valid is not None:
            covariates = torch.lerp(masked_mean(BoxWindow(reach), covariates, valid), covariates, valid)
        shape = tuple(-(-(size + 2 * reach) // 32) * 32 for size in (height, width))
        if shape not in self._spectra:
            self._spectra[shape] = torch.fft.rfft2(self.weights.to(covariates.dtype), shape)
        spectrum = torch.fft.rfft2(F.pad(covariates, [reach] * 4, mode="replicate"), shape) * self._spectra[shape]
        full = torch.fft.irfft2(spectrum.sum(1, keepdim=True), shape)
        return full[..., 2 * reach : 2 * reach + height, 2 * reach : 2 * reach + width]


def with_noise(model: Coregionalisation, share: Tensor) -> Coregionalisation:
    """Return the model with independent noise in each covariate, of ``share`` (batch,) times its variance."""
    extra = F.pad(model.sills.diagonal(dim1=2, dim2=3)[..., :-1] * share[:, None, None], (0, 1))
    return replace(model, sills=model.sills + torch.diag_embed(extra))


def _factors(model: Coregionalisation) -> tuple[Tensor, Tensor, Tensor]:
    """Find combinations of the covariates that are independent at every lag.

    The results are their weights (batch, k, factor), and in each structure their own sills and their cross sills with
    the target, (batch, 2, factor) each.
    """
    among = model.sills[..., :-1, :-1]
    variance = among.sum(1).diagonal(dim1=1, dim2=2)
    scale = variance.clamp_min(1e-300).rsqrt() * (variance > 0)
    among = among * scale[:, None, None] * scale[:, None, :, None]
    among = among + torch.diag_embed(torch.full_like(scale, 1e-10))[:, None]
    whiten = torch.linalg.inv_ex(torch.linalg.cholesky_ex(among.sum(1))[0])[0]
    short, vectors = torch.linalg.eigh(whiten @ among[:, 0] @ whiten.mT)
    mixing, short = scale[..., None] * (whiten.mT @ vectors), short.clamp(0, 1)
    return mixing, torch.stack([short, 1 - short], 1), model.sills[..., -1, :-1] @ mixing


def _remainder(
    model: Coregionalisation, metric: NDArray[np.float64], filters: Tensor, own: Tensor, cross: Tensor
) -> Remainder:
    """Tabulate the variogram of the target less the filtered factors, as weighted sums of shifted structures."""
    reach = filters.shape[-1] // 2
    shape = [4 * reach + 1] * 2
    overlap = torch.fft.irfft2(torch.fft.rfft2(filters, shape).square(), shape).flatten(2)
    taps = own @ overlap - 2 * cross @ F.pad(filters, [reach] * 4).flatten(2)
    taps[..., taps.shape[-1] // 2] += model.sills[..., -1, -1]
    points = _distances(own)[:, None, None] * like(_DIRECTION, own)
    shifted = model.shapes((points - like(_offsets(2 * reach) @ metric.T, own)).norm(dim=2))
    table = (shifted @ taps[..., None]).sum(1)[..., 0]
    # A trace of the short structure keeps the system regular where the covariates explain everything.
    floor = 1e-9 * model.sills[..., -1, -1].sum(1, keepdim=True) + 1e-30
    table = (table - table[:, :1]).clamp_min(0) + floor * shifted[:, 0, :, taps.shape[-1] // 2]
    sill = table[:, -1]
    return Remainder(model.model, sill, model.ranges[:, 0], table / sill[:, None])


def _offsets(reach: int) -> NDArray[np.int_]:
    return np.indices([2 * reach + 1] * 2).reshape(2, -1).T - reach


def _distances(reference: Tensor) -> Tensor:
    return like(np.linspace(0, 1, _ENTRIES) ** 3 * _FARTHEST, reference)
