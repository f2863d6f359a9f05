"""Spreading a coarse image without ringing, around the jumps that the guides do not explain.

Kriging and networks overshoot beside a jump, so a fire would get a cold ring. They are given the image with its jumps
smoothed away. Around each jump their result is then replaced by one that stays within the neighbouring coarse values.
The heat of a hot spot is kept inside its own coarse pixels, since any that spilled would have to cool the next ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.footprint import Footprint, Law, View
from sharpnet.footprint.optics import from_linear, to_linear
from sharpnet.footprint.views import NestedView
from sharpnet.grid import Window
from sharpnet.ops.device_copy import on_host
from sharpnet.ops.filters import gaussian_blur
from sharpnet.ops.gaps import fill_from_pyramid
from sharpnet.ops.jumps import beside_jumps, dilate, jump_size
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import blockwise, crop, crop_extended, extent
from sharpnet.residuals.spreading import grown_cells
from sharpnet.scene import Scene, Tile

_ROUNDS, _LONGEST_STEP = 10, 2.0
_SMOOTH_ROUNDS, _MOST_POINTS = 8, 6
_MARGIN = _SMOOTH_ROUNDS + 2  # In coarse pixels: how far the smooth steps look.
_NEAREST = 0.01  # How near to a limit a pixel may start, as a share of the range.
_LENIENCE = 1.5  # Kriging beats the bounded spread on the milder jumps of real shores.
_RELAXATIONS = 8
_SPOT_RADIUS = 4  # A hot spot is up to twice this many coarse pixels wide.
_SLACK = 0.05  # How far a value may pass its neighbours' range, as a share of the least jump.
_SPREAD = 0.25  # The standard error, as a share of that range.


@dataclass(frozen=True)
class SharpEdges:
    """The jumps in a scene's coarse residual, and the way to spread it around them."""

    jumps: Tensor
    """(batch, 1, y, x): 1 on the coarse pixels beside a jump."""
    zone: Tensor
    """The same shape: 1 on those and on their neighbours."""
    images: Tensor
    """(batch, 2, y, x): the residual, then the coarse image less ``mean``, which serves where guides are missing."""
    ground: Tensor | None
    """The same two images with their hot spots filled in from around them, or None if they have none."""
    mean: Tensor
    slack: Tensor

    @classmethod
    def find(
        cls, scene: Scene, mean: Tensor, residual: Tensor, guided: Tensor, fitted: Tensor | None = None
    ) -> "SharpEdges | None":
        """Look for jumps, and return None if there are none.

        Args:
            scene: A scene with one coarse band.
            mean: (batch, 1, 1, 1), the level that was taken off the coarse image.
            residual: (batch, 1, y, x), what a trend leaves of the coarse image.
            guided: The same shape, 1 where the trend applies. Elsewhere jumps are sought in the image itself.
            fitted: The same shape, 1 where the fit found no outlier. Jumps there must be larger.
        """
        anomaly, guided = (scene.coarse - mean) * scene.valid, guided * scene.valid
        lenience = 1.0 if fitted is None else 1 + _LENIENCE * fitted
        with torch.no_grad():
            size = jump_size(residual, anomaly, guided, scene.reflective)
            plain = jump_size(anomaly, anomaly, scene.valid, scene.reflective)
            jumps = beside_jumps(residual, guided, size * lenience)
            if bool((unguided := scene.valid - guided).any()):
                jumps = torch.maximum(jumps, beside_jumps(anomaly, scene.valid, plain * lenience) * dilate(unguided, 1))
        if not bool(jumps.any()):
            return None
        slack = _SLACK * torch.minimum(size, plain).nan_to_num(posinf=0)
        images, ground = torch.cat([residual, anomaly], 1), None
        if not scene.reflective:
            parts = (residual, size), (anomaly, plain)
            filled = torch.cat([_without_hot_spots(image, scene.valid, jumps, least) for image, least in parts], 1)
            ground = None if torch.equal(filled, images) else filled
        return cls(jumps, dilate(jumps, 1), images, ground, mean, slack)

    @classmethod
    def without_guides(cls, scene: Scene) -> "SharpEdges | None":
        """Look for jumps in the coarse image itself."""
        mean = weighted_mean(scene.coarse, scene.valid)
        return cls.find(scene, mean, (scene.coarse - mean) * scene.valid, scene.valid)

    def smoothed(self, image: Tensor, valid: Tensor) -> Tensor:
        """Return a coarse image (batch, channel, y, x) with the pixels beside jumps filled in from around them."""
        known = valid * (1 - self.jumps)

        def relaxed(filled: Tensor, known: Tensor, jumps: Tensor) -> Tensor:
            for _ in range(_RELAXATIONS if bool(jumps.any()) else 0):
                filled = torch.lerp(gaussian_blur(filled, 0.8), filled, known)
            return filled

        filled = fill_from_pyramid(image * known, known > 0)
        filled = blockwise(relaxed, filled, known, self.jumps, halo=2 * _RELAXATIONS, size=128)
        return torch.lerp(image, filled, self.jumps)

    def spared(self, strength: Tensor, scene: Scene) -> Tensor:
        """Return the ``strength`` of conservation, which is zero in the zone under a PSF: undoing a blur rings."""
        return strength * (1 - self.zone) if scene.footprint.psf.radius(scene.footprint.ratio) else strength

    def weight(self, tile: Tile) -> Tensor | None:
        """Return how far each of a tile's pixels lies in the zone around the jumps, or None if none does."""
        if not bool(tile.cells(on_host(self.zone)).any()):
            return None
        return tile.view.sample(crop_extended(self.zone, tile.view.cells))

    def replace(self, value: Tensor, tile: Tile, trend: Callable[[], Tensor] | None) -> Tensor:
        """Return a tile's ``value`` with the zone replaced. ``trend`` gives the tile's trend, if there are guides."""
        weight = self.weight(tile)
        if weight is None:
            return value
        if trend is None:
            return torch.lerp(value, self._spread(1, tile), weight)
        guided, present = self._spread(0, tile) + trend(), tile.guides[1]
        if present is not None:
            guided = torch.lerp(self._spread(1, tile), guided, present)
        return torch.lerp(value, guided, weight)

    def widened(self, error: Tensor, tile: Tile) -> Tensor:
        """Return a tile's standard ``error``, widened where it is unknown on which side of a jump a pixel lies."""
        if self.weight(tile) is None:
            return error
        near = grown_cells(self.images[:, :1].detach(), tile, 0, 3)
        spread = _SPREAD * (dilate(near, 1) + dilate(-near, 1)) * tile.cells(self.jumps)
        return torch.hypot(error, tile.view.sample(spread))

    def _spread(self, channel: int, tile: Tile) -> Tensor:
        """Interpolate ``mean`` plus one of the ``images``, keeping each pixel's mean and its neighbours' range."""
        footprint, image = tile.scene.footprint, self.images[:, channel, None]
        # Unless the grids nest, each round reaches a coarse pixel further, but only through the fine pixels they share.
        cells = 1 if footprint.aligned else 2 + int(min(_ROUNDS, 40 / footprint.ratio))
        rows, cols = footprint.mapping.cell_span
        wide = tile.scene.tile(tile.window, (cells * rows, cells * cols))
        held = wide.cells(tile.scene.valid) * (wide.view.cover() > 0.7)
        values = self._within_range(image, wide, held)
        if self.ground is not None:
            ground = self.ground[:, channel, None]
            hot, cool = (to_linear(wide.cells(each) + self.mean, footprint.law) for each in (image, ground))
            around = self._within_range(ground, wide, held)
            values = around + _confined(hot - cool, values - around, wide.view, held)
        return from_linear(crop(values, tile.window.within(wide.window)), footprint.law)

    def _within_range(self, image: Tensor, tile: Tile, held: Tensor) -> Tensor:
        """Do `_spread` for any coarse image, in the unit in which values average. ``held`` pixels keep their means."""
        footprint = tile.scene.footprint
        coarse, valid = grown_cells(image, tile, _MARGIN, 3) + self.mean, tile.cells(tile.scene.valid, _MARGIN)
        view, inner = tile.view, extent(coarse).pad(-_MARGIN)
        lift = view.sample(crop(self._smooth_lift(coarse, valid, footprint), inner))
        # What the smooth steps leave is small, so it does not show when it is added in blocks.
        bounded = _Bounded.of(crop(coarse, inner), self.slack, view, footprint.law)
        for _ in range(_ROUNDS):
            lift = lift + view.spread(bounded.step(lift) * held)
        return bounded.values(lift)

    def _smooth_lift(self, coarse: Tensor, valid: Tensor, footprint: Footprint) -> Tensor:
        """Return the coarse image whose interpolation, as a lift, nearly keeps the means of a few points per pixel."""
        points = min(math.ceil(footprint.ratio), _MOST_POINTS)
        view = NestedView(Window(0, 0, *(points * side for side in coarse.shape[2:])), 0, points, (0, 0), coarse)
        bounded, lift = _Bounded.of(coarse, self.slack, view, footprint.law), torch.zeros_like(coarse)
        for _ in range(_SMOOTH_ROUNDS):
            lift = lift + bounded.step(view.sample(lift)) * valid
        return lift


def _without_hot_spots(image: Tensor, valid: Tensor, jumps: Tensor, size: Tensor) -> Tensor:
    """Fill in the pixels at ``jumps`` that lie in a narrow patch, more than ``size`` above all the ground around it."""
    with torch.no_grad():
        around = dilate(-dilate(torch.where(valid > 0, -image, -torch.inf), _SPOT_RADIUS), _SPOT_RADIUS)
        spots = (image - around > size) & (jumps > 0)
        known = (valid > 0) & ~spots
    return torch.where(spots, torch.minimum(fill_from_pyramid(image * known, known), image), image)


def _confined(heat: Tensor, pattern: Tensor, view: View, held: Tensor) -> Tensor:
    """Scale a fine ``pattern`` so that each ``held`` coarse pixel has its ``heat``, which for most is zero.

    Where grids do not nest, each round moves heat off the fine pixels that a cool coarse pixel shares.
    """
    fine = pattern.clamp_min(0) + 0.01 * view.spread(heat)
    for _ in range(1 if view.aligned else _ROUNDS):
        gain = heat * view.count() / view.gather(fine).clamp_min(1e-6)
        fine = fine * view.spread(torch.lerp(heat.sign(), gain, held))
    return fine


@dataclass(frozen=True)
class _Bounded:
    """Fine pixels as the logit of their place between two limits, so that no step can pass those."""

    view: View
    low: Tensor
    span: Tensor
    logit: Tensor
    """That of a cubic interpolation."""
    wanted: Tensor
    """What each coarse pixel's fine ones should add up to above ``low``."""

    @classmethod
    def of(cls, coarse: Tensor, slack: Tensor, view: View, law: Law) -> "_Bounded":
        """Take the limits from each coarse pixel's neighbours."""
        limits = torch.cat([-dilate(-coarse.detach(), 1) - slack, dilate(coarse.detach(), 1) + slack], 1)
        low, high = to_linear(view.sample(limits), law).split(1, 1)
        span = (high - low).clamp_min(1e-9)
        logit = ((to_linear(view.cubic(coarse), law) - low) / span).logit(_NEAREST)
        return cls(view, low, span, logit, to_linear(coarse, law) * view.count() - view.gather(low))

    def values(self, lift: Tensor) -> Tensor:
        """Return the fine pixels, in the unit in which they average, with their logits raised by ``lift``."""
        return self.low + self.span * (self.logit + lift).sigmoid()

    def step(self, lift: Tensor) -> Tensor:
        """Return the Newton step towards each coarse pixel's mean from the `values` at ``lift``."""
        share = (self.logit + lift).sigmoid()
        above = self.span * share
        step = (self.wanted - self.view.gather(above)) / self.view.gather(above * (1 - share)).clamp_min(1e-12)
        return step.clamp(-_LONGEST_STEP, _LONGEST_STEP)
