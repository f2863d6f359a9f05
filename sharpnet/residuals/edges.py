"""Spreading a coarse image without ringing, around the jumps that the guides do not explain.

Kriging and networks overshoot beside a jump, so a fire would get a cold ring. They are given the image with its jumps
smoothed away. Around each jump their result is then replaced by one that stays within the neighbouring coarse values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.footprint.optics import from_linear, to_linear
from sharpnet.ops.device_copy import on_host
from sharpnet.ops.filters import gaussian_blur
from sharpnet.ops.gaps import fill_from_pyramid
from sharpnet.ops.jumps import beside_jumps, dilate, jump_size
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import blockwise, crop, crop_extended
from sharpnet.residuals.spreading import grown_cells
from sharpnet.scene import Scene, Tile

_ROUNDS, _LONGEST_STEP = 10, 2.0
_NEAREST = 0.01  # How near to a limit a pixel may start, as a share of the range.
_LENIENCE = 1.5  # Kriging beats the bounded spread on the milder jumps of real shores.
_RELAXATIONS = 8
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
            size, plain = jump_size(residual, anomaly, guided), jump_size(anomaly, anomaly, scene.valid)
            jumps = beside_jumps(residual, guided, size * lenience)
            if bool((unguided := scene.valid - guided).any()):
                jumps = torch.maximum(jumps, beside_jumps(anomaly, scene.valid, plain * lenience) * dilate(unguided, 1))
        if not bool(jumps.any()):
            return None
        slack = _SLACK * torch.minimum(size, plain).nan_to_num(posinf=0)
        return cls(jumps, dilate(jumps, 1), torch.cat([residual, anomaly], 1), mean, slack)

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
            return torch.lerp(value, self._spread(self.images[:, 1:], tile), weight)
        guided, present = self._spread(self.images[:, :1], tile) + trend(), tile.guides[1]
        if present is not None:
            guided = torch.lerp(self._spread(self.images[:, 1:], tile), guided, present)
        return torch.lerp(value, guided, weight)

    def widened(self, error: Tensor, tile: Tile) -> Tensor:
        """Return a tile's standard ``error``, widened where it is unknown on which side of a jump a pixel lies."""
        if self.weight(tile) is None:
            return error
        near = grown_cells(self.images[:, :1].detach(), tile, 0, 3)
        spread = _SPREAD * (dilate(near, 1) + dilate(-near, 1)) * tile.cells(self.jumps)
        return torch.hypot(error, tile.view.sample(spread))

    def _spread(self, image: Tensor, tile: Tile) -> Tensor:
        """Interpolate ``mean`` plus a coarse image, keeping each pixel's mean and staying in its neighbours' range."""
        footprint = tile.scene.footprint
        # Unless the grids nest, each round reaches a coarse pixel further, but only through the fine pixels they share.
        cells = 1 if footprint.aligned else 2 + int(min(_ROUNDS, 40 / footprint.ratio))
        rows, cols = footprint.mapping.cell_span
        wide = tile.scene.tile(tile.window, (cells * rows, cells * cols))
        view, law, coarse = wide.view, footprint.law, grown_cells(image, wide, 0, 3) + self.mean
        limits = torch.cat([-dilate(-coarse.detach(), 1) - self.slack, dilate(coarse.detach(), 1) + self.slack], 1)
        low, high = to_linear(view.sample(limits), law).split(1, 1)
        span = (high - low).clamp_min(1e-9)
        wanted, held = to_linear(coarse, law) * view.count() - view.gather(low), wide.cells(tile.scene.valid)
        held = held * (view.cover() > 0.7)
        # Newton steps on the logit of each pixel's place between its limits, so that no step can pass them.
        logit = ((to_linear(view.cubic(coarse), law) - low) / span).logit(_NEAREST)
        for _ in range(_ROUNDS):
            above = span * (share := logit.sigmoid())
            step = (wanted - view.gather(above)) / view.gather(above * (1 - share)).clamp_min(1e-12)
            logit = logit + view.spread(step.clamp(-_LONGEST_STEP, _LONGEST_STEP) * held)
        return from_linear(crop(low + span * logit.sigmoid(), tile.window.within(wide.window)), law)
