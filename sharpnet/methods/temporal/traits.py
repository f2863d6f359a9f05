"""Layers derived from a stack of references that tell kinds of ground apart, since each kind changes in its own way."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sharpnet.grid import Window
from sharpnet.methods.temporal.stack import ReferenceStack
from sharpnet.ops.filters import gaussian_blur, gaussian_radius
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import crop
from sharpnet.scene import Scene, Tile, Weighted
from sharpnet.scene.tile_cache import LayerStore

_STEPS, _STEP_WIDTH = (-3.6, 0.0, 3.6), 2.5  # Of the tone curve, in units of the references' contrast.
_NOISE, _DETAIL, _TEXTURE = 0.7, 4.0, 1.5  # Widths of blurs, in the references' pixels.
_COUNT = len(_STEPS) + 3


@dataclass(frozen=True, eq=False)
class Traits:
    """Six layers: three soft steps of the common pattern, its detail, its texture, and its spread between dates.

    The steps add up to a tone curve, so that cold ground can have another contrast than hot ground.
    """

    means: Tensor
    """(batch, 6, y, x), their coarse means less ``level``."""
    level: Tensor
    """(batch, 6, 1, 1), their means over the scene."""
    store: LayerStore
    """The six layers, and then the changeability."""

    @classmethod
    @torch.no_grad()
    def of(cls, scene: Scene, stack: ReferenceStack) -> "Traits":
        """Derive the layers of a stack, and average them over a scene's coarse pixels."""
        store = LayerStore(scene, _COUNT + 1)
        reach = gaussian_radius(_DETAIL * stack.native) + gaussian_radius(_TEXTURE * stack.native)

        def derive(tile: Tile) -> Weighted:
            padded = tile.window.pad(reach).clip(scene.footprint.fine)
            layers = crop(_layers(stack, padded), tile.window.within(padded))
            store.write(tile.window, layers)
            return layers[:, :_COUNT], stack.clear(tile.window).clamp_max(1)

        means, cover = scene.degrade(derive, linear=True, name="Stacking references")
        level = weighted_mean(means, cover)
        return cls((means - level) * stack.known, level, store)

    def combine(self, slopes: Tensor, tile: Tile) -> Tensor:
        """Add up the layers on a tile. ``slopes`` (batch, 6, y, x) lie on its coarse pixels and are interpolated."""
        total = slopes.new_zeros(len(slopes), 1, *tile.window.shape)
        for index, slope in enumerate(slopes.split(1, 1)):
            layer = self.store.read(tile.window, slice(index, index + 1))
            total.addcmul_(tile.view.sample(slope), layer - self.level[:, index : index + 1])
        return total

    def changeability(self, window: Window) -> Tensor:
        """Return the log (batch, 1, y, x) of how much each pixel varies between the dates, against the scene's mean.

        It is 0 where one date alone shows the ground.
        """
        return self.store.read(window, slice(_COUNT, None))


def _layers(stack: ReferenceStack, window: Window) -> Tensor:
    """Return the six layers and the changeability on a window."""
    common, clear, native = stack.common(window), stack.clear(window), stack.native
    known = clear.clamp_max(1)
    pattern = gaussian_blur(common, _NOISE * native, known)
    steps = [torch.tanh((pattern - middle) / _STEP_WIDTH) for middle in _STEPS]
    detail = pattern - gaussian_blur(common, _DETAIL * native, known)
    texture = gaussian_blur(detail.square(), _TEXTURE * native, known).sqrt()
    variance = gaussian_blur(stack.variance(window), native, (clear > 1).to(clear.dtype))
    changeability = (variance / (stack.mean_variance + 1e-12) + 0.05).log().clamp_max(3) * (1 - 1 / clear.clamp_min(1))
    return torch.cat([*steps, detail, texture, torch.expm1(changeability / 2), changeability], 1)
