"""Registering a frame to the first one: its sub-pixel shift, gain and offset, and whether it matches at all.

The frames are blurred to one resolution and compared at scattered places of the fine grid. So they may lie on any
grids, the cost does not grow with the scene, and interpolation favours no fraction of a pixel.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.ops.filters import filter_separable, gaussian_taps, like, per_sample
from sharpnet.ops.regression import weighted_mean
from sharpnet.scene import Scene

_BLUR = 0.7  # In pixels of the coarser frame. It removes most of the aliasing, which differs between frames.
_PLACES_PER_PIXEL, _MOST_PLACES, _SEARCH_PLACES = 16, 40_000, 4_000
_LEAST_COVER = 0.6
_LEAST_PIXELS = 16
_REFINEMENTS = 10
_STENCIL = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])
_FAR = -1e4


@dataclass(frozen=True)
class Registration:
    """How a frame differs from the first: it shows ``gain * first + offset``, displaced by ``shift`` pixels."""

    shift: tuple[float, float] = (0.0, 0.0)
    gain: float = 1.0
    offset: float = 0.0
    match: float | None = None
    """The correlation of the frame's detail with the first one's. None if they share too little to tell."""

    @classmethod
    def given(cls, shift: Sequence[float] | None, gain: float | None, offset: float | None) -> "Registration":
        """Return the registration that a user stated, with no correction where they stated nothing."""
        return cls((0.0, 0.0) if shift is None else (shift[0], shift[1]), gain or 1.0, offset or 0.0)


def corrected(frame: Scene, found: Sequence[Registration], used: Sequence[bool], moved: bool) -> Scene:
    """Return a frame with the first one's calibration, and with nothing valid in the samples that are not ``used``.

    If it is ``moved``, its footprint holds each sample's shift.
    """
    gain, offset = (per_sample([getattr(each, name) for each in found], frame.coarse) for name in ("gain", "offset"))
    shifts = np.array([each.shift for each in found]) * np.array(used)[:, None]
    footprint = replace(frame.footprint, shift=like(shifts, frame.coarse) if moved else None)
    valid = frame.valid * per_sample(used, frame.valid)
    return replace(frame, coarse=(frame.coarse - offset) / gain * valid, valid=valid, footprint=footprint)


class _Probe:
    """A frame, blurred to the resolution of pixels ``size`` fine ones wide, and read at ``places`` (2, count)."""

    def __init__(self, frame: Scene, places: NDArray[np.float64], size: float) -> None:
        mapping, valid = frame.footprint.mapping, frame.valid
        scale = size / mapping.ratio
        # A pixel's box and bilinear interpolation already blur with a variance of 1/12 + 1/6.
        taps = gaussian_taps(math.sqrt((_BLUR**2 + 0.25) * scale**2 - 0.25))
        self.mean = weighted_mean(frame.coarse, valid)
        self._layers = filter_separable(torch.cat([(frame.coarse - self.mean) * valid, valid], 1), taps)
        self._places = like(np.nan_to_num(np.transpose(mapping.locate(*places)), nan=_FAR).clip(_FAR, None), valid)
        self._stencil = like(_STENCIL @ mapping.jacobian.T * size, valid)[:, None]

    def _read(self, points: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        grid = (2 * (points - shift[:, None, None]) / like(self._layers.shape[-2:], points) - 1).flip(-1)
        total, cover = F.grid_sample(self._layers, grid, align_corners=False).unbind(1)
        return total / cover.clamp_min(1e-3), (cover > _LEAST_COVER).to(cover.dtype)

    def values(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values (batch, 1, count) less the frame's mean, and where they are known, under ``shift``."""
        return self._read(self._places[None], shift)

    def detail(self, shift: Tensor, count: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the differences (batch, 2, count) across each place, down and right, and where they are known."""
        values, known = self._read(self._places[:count] + self._stencil, shift)
        return values[:, :2] - values[:, 2:], known[:, :2] * known[:, 2:]


@torch.no_grad()
def register(
    first: Scene,
    frame: Scene,
    max_shift: int,
    shift: Sequence[float] | None = None,
    gain: float | None = None,
    offset: float | None = None,
) -> list[Registration]:
    """Estimate each sample's shift, gain and offset against the first frame, as far as they are not given.

    Args:
        first: The first frame, with one band.
        frame: A further frame of that kind.
        max_shift: The largest shift to search for, in coarse pixels.
        shift: The known shift in rows and columns.
        gain: The known gain.
        offset: The known offset. Without ``gain`` it implies a gain of 1.
    """
    size = max(first.footprint.ratio, frame.footprint.ratio)
    places, per_pixel = _scatter(frame, size)
    fixed, moving = _Probe(first, places, size), _Probe(frame, places, size)
    still = first.coarse.new_zeros(len(first.coarse), 2)
    target, known = fixed.detail(still)
    if shift is None:
        moved = _refine(moving, target, known, _search(moving, target, known, max_shift))
    else:
        moved = still + like(shift, still)
    detail, seen = moving.detail(moved)
    shared = known * seen
    varied = torch.minimum(*((layer * shared).abs().amax((1, 2)) for layer in (target, detail))) >= 1e-6
    enough = varied & (shared.sum((1, 2)) >= 2 * max(_LEAST_PIXELS * per_pixel, 50))

    (ours, here), (theirs, there) = fixed.values(still), moving.values(moved)
    both = here * there
    if gain is None and offset is None:  # Unlike a regression's slope, the ratio of spreads is not lowered by noise.
        gains = (_norm(_centred(theirs, both)) / _norm(_centred(ours, both))).double()
    else:
        gains = torch.full_like(enough, gain or 1.0, dtype=torch.float64)
    rest = ((theirs - gains[:, None, None] * ours) * both).sum((1, 2)) / both.sum((1, 2))
    offsets = moving.mean.flatten() - gains * fixed.mean.flatten() + rest
    given = Registration.given(shift, gain, offset)
    columns = (values.tolist() for values in (enough, moved, gains, offsets, _correlation(target, detail, shared)))
    return [
        Registration(tuple(at) if shift is None else given.shift, slope, level if offset is None else offset, match)
        if measured
        else given
        for measured, at, slope, level, match in zip(*columns, strict=True)
    ]


def _scatter(frame: Scene, size: float) -> tuple[NDArray[np.float64], float]:
    """Draw places (2, count) on the fine pixels that a frame covers. Also return how many fall in one pixel."""
    fine, grids = frame.footprint.fine, frame.footprint.grids
    window = fine if grids is None else grids[1].overlap(grids[0])
    pixels = max(math.prod(window.shape) / size**2, 1)
    count = min(math.ceil(_PLACES_PER_PIXEL * pixels), _MOST_PLACES)
    places = np.random.default_rng(0).uniform(window[:2], window[2:], (count, 2))
    return places.T, count / pixels


def _centred(values: Tensor, weight: Tensor) -> Tensor:
    """Return each row of (batch, row, count) less its weighted mean, and zero where it has no weight."""
    return (values - (values * weight).sum(2, keepdim=True) / weight.sum(2, keepdim=True).clamp_min(1)) * weight


def _norm(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=(1, 2))


def _correlation(first: Tensor, second: Tensor, weight: Tensor) -> Tensor:
    first, second = _centred(first, weight), _centred(second, weight)
    return (first * second).sum((1, 2)) / (_norm(first) * _norm(second)).clamp_min(1e-20)


def _search(moving: _Probe, target: Tensor, known: Tensor, reach: int) -> Tensor:
    """Find the best shifts (batch, 2) by whole pixels. The score is the correlation, lowered for a small overlap."""
    steps = torch.arange(-reach, reach + 1, dtype=target.dtype, device=target.device)
    shifts, scores = torch.cartesian_prod(steps, steps), []
    for shift in shifts:
        detail, seen = moving.detail(shift.expand(len(target), 2), _SEARCH_PLACES)
        shared = known[..., :_SEARCH_PLACES] * seen
        scores.append(_correlation(target[..., :_SEARCH_PLACES], detail, shared) * shared.sum((1, 2)) ** 0.25)
    return shifts[torch.stack(scores).argmax(0)]


def _refine(moving: _Probe, target: Tensor, known: Tensor, shift: Tensor) -> Tensor:
    """Refine the shifts by Gauss-Newton steps, with the scale between the two frames' detail left free."""
    axes = torch.eye(2, dtype=target.dtype, device=target.device)
    for _ in range(_REFINEMENTS):
        detail, shared = moving.detail(shift)
        slopes = []
        for axis in axes:
            (ahead, front), (behind, back) = moving.detail(shift + axis / 4), moving.detail(shift - axis / 4)
            slopes.append(2 * (ahead - behind))
            shared = shared * front * back
        layers = (_centred(layer, shared * known).flatten(1) for layer in (detail, *slopes, target))
        columns = torch.stack(list(layers), 1).double()
        moments = columns[:, :3] @ columns.mT
        solved = (torch.linalg.pinv(moments[..., :3], rtol=1e-6, hermitian=True) @ moments[..., 3:])[..., 0]
        scale, step = solved.split([1, 2], 1)
        shift = shift + ((step / scale.clamp_min(1e-300)).clamp(-0.5, 0.5) * (scale > 0)).to(shift.dtype)
    return shift
