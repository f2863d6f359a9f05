"""Running a fitted method over a scene, tile by tile, and checking how well the result conserves its input."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sharpnet.footprint.optics import from_linear, to_linear
from sharpnet.grid import Window
from sharpnet.methods.output_layers import OutputFlag
from sharpnet.ops.device_copy import download
from sharpnet.ops.precision import full_precision
from sharpnet.ops.windows import add_into, crop
from sharpnet.scene import Scene, cell_sums
from sharpnet.sharpener import Sharpener

_PredictedBand = tuple[dict[str, Tensor], Window, Tensor, Tensor | int]
"""The layers of one window, its coarse pixels, its sums in those, and the count of clipped values."""


@dataclass(frozen=True)
class Drift:
    """The conservation error: how far a result, averaged back, is from the coarse pixels that it covers in full."""

    cells: int
    rms: float
    largest: float


class Piece(NamedTuple):
    """One window of a result, on the host."""

    window: Window
    order: list[tuple[int, str]]
    """The coarse band and the layer of each channel: the values, then their standard errors, then the rest."""
    pixels: NDArray[np.float32]
    """(batch, channel, y, x)"""


class Prediction:
    """Iterates over (window, layers of each coarse band), with NaN where there is no value."""

    def __init__(
        self,
        method: Sharpener[Any],
        fitted: Sequence[tuple[Scene, Any]],
        window: Window,
        layers: Collection[str] = (),
        tile: int | None = None,
    ) -> None:
        self.method, self.window, self.layers = method, window, layers
        self.fitted = [(scene.without_cloud(method.cloud(state)), state) for scene, state in fitted]
        self.scene = fitted[0][0]
        footprint = self.scene.footprint
        reach = footprint.psf.radius(footprint.ratio)  # Drift is measured through the PSF.
        rows, cols = (max(side) + reach for side in zip(*(method.halo(state) for _, state in fitted), strict=True))
        self.halo, self.size = (rows, cols), tile or self.scene.tile_size((rows, cols))
        batch = len(self.scene.coarse)
        self._sums = [scene.coarse.new_zeros(batch, 3, *footprint.coarse.shape) for scene, _ in fitted]
        self._clipped = self.scene.coarse.new_zeros(batch, dtype=torch.int64)

    def __iter__(self) -> Iterator[tuple[Window, list[dict[str, Tensor]]]]:
        windows = list(self.window.tiles(self.size))
        for window, bands in zip(windows, self.scene.map(self._run_exactly, windows, "Sharpening"), strict=True):
            for total, (_, cells, sums, clipped) in zip(self._sums, bands, strict=True):
                add_into(total, sums, cells)
                self._clipped += clipped
            yield window, [band[0] for band in bands]

    def fetch(self) -> Iterator[Piece]:
        """Predict each window, and copy it from the device to a numpy array."""

        def joined() -> Iterator[tuple[tuple[Window, list[tuple[int, str]]], Tensor]]:
            for window, bands in self:
                order = [(band, layer) for band, layers in enumerate(bands) for layer in layers]
                order.sort(key=lambda item: (item[1] != "value", item[1] != "standard_error"))
                yield (window, order), torch.cat([bands[band][layer] for band, layer in order], 1)

        return (Piece(*label, pixels) for label, pixels in download(joined()))

    def _run_exactly(self, window: Window) -> list[_PredictedBand]:
        with full_precision(self.scene.coarse.device):
            return self._run(window)

    def _run(self, window: Window) -> list[_PredictedBand]:
        footprint, bands, tile = self.scene.footprint, [], None
        for scene, state in self.fitted:
            tile = scene.tile(window, self.halo) if tile is None else tile.for_band(scene)
            layers, inside = self.method.predict(state, tile, self.layers), window.within(tile.window)
            counted = torch.zeros_like(tile.shown)
            counted[..., *inside.slices] = crop(tile.shown, inside)
            value = layers["value"]
            seen = footprint.psf.blur(to_linear(value, footprint.law), footprint.ratio, tile.shown)
            sums = cell_sums(tile.view, seen, counted)
            clipped: Tensor | int = 0
            if (limits := scene.limits) is not None:
                clipped = (counted * ((value - limits[0]) * (limits[1] - value) <= 0)).sum((1, 2, 3)).long()
            blank = 0 / crop(tile.shown, inside)  # NaN where hidden. Adding it is far quicker than a masked fill.
            shown = {name: crop(image, inside) + blank for name, image in layers.items()}
            if "flags" in shown and scene.cloud is not None:
                shown["flags"] = shown["flags"].masked_fill(crop(tile.clouded, inside) > 0, int(OutputFlag.CLOUD))
            bands.append((shown, tile.view.cells, sums, clipped))
        return bands

    def clipped(self, sample: int = 0) -> int:
        """Count the values so far that were clipped to their physical range."""
        return int(self._clipped[sample])

    def empty(self, sample: int = 0) -> bool:
        """Tell whether no pixel got a value. Call it after the iteration."""
        return not any(bool(sums[sample, 1].any()) for sums in self._sums)

    def drift(self, band: int = 0, sample: int = 0) -> Drift | None:
        """Return the conservation error, or None if no coarse pixel is covered in full. Call it after the iteration."""
        scene = self.fitted[band][0]
        sums, count, cover = self._sums[band][sample].split(1)
        gaps = from_linear(sums / count.clamp_min(1e-6), scene.footprint.law) - scene.coarse[sample]
        gaps = gaps[(cover > 0.9999) & (scene.valid[sample] > 0)]
        return Drift(len(gaps), float(gaps.square().mean().sqrt()), float(gaps.abs().max())) if len(gaps) else None
