"""The learned method with no guides: kriging, and a network's correction inside each coarse pixel."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.methods.learned.first_fit import detail_of, rms_of
from sharpnet.methods.learned.networks.unguided import Upsampler, lattice
from sharpnet.ops.filters import gaussian_blur, gaussian_radius
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import blockwise, crop
from sharpnet.residuals import Kriged, Spread
from sharpnet.scene import Scene, Tile

_VARIOGRAM = {"sill": 1.0, "range": 4.0}  # A fixed one, so that the network knows what it corrects.
_NEARBY = 1.5


@dataclass(frozen=True)
class UnguidedPredictor:
    """Kriging of the coarse image, plus the upsampler's correction inside each coarse pixel."""

    upsampler: Upsampler
    mean: Tensor
    anomaly: Tensor
    spread: Spread
    maps: Tensor
    """(batch, 1 + MAPS, y, x): the local size of steps between pixels, then the network's inputs in that unit."""
    halo = 0

    @classmethod
    def fit(cls, scene: Scene, upsampler: Upsampler) -> "UnguidedPredictor":
        """Prepare the kriging and the network's coarse inputs for a scene."""
        mean = weighted_mean(scene.coarse, scene.valid)
        anomaly = (scene.coarse - mean) * scene.valid
        detail = detail_of(anomaly, scene)
        floor = 0.05 * rms_of(detail, scene.valid, mean)

        def block(image: Tensor, detail: Tensor, valid: Tensor) -> Tensor:
            down = F.pad(image.diff(dim=2) * valid[:, :, 1:] * valid[:, :, :-1], (0, 0, 0, 1))
            right = F.pad(image.diff(dim=3) * valid[..., 1:] * valid[..., :-1], (0, 1))
            size = (gaussian_blur(down.square() + right.square(), _NEARBY, valid) + floor.square()).sqrt()
            return torch.cat([size, 2 * detail / size, down / size, right / size, valid], 1)

        maps = blockwise(block, anomaly, detail, scene.valid, halo=gaussian_radius(_NEARBY) + 1, size=512)
        spread = Kriged(7, _VARIOGRAM, quick=True).fit(anomaly, scene.valid, scene.footprint)
        return cls(upsampler, mean, anomaly, spread, maps)

    def __call__(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """Predict a tile's value before conservation, and its standard error."""
        footprint, cells = tile.scene.footprint, tile.view.cells
        value = self.spread(self.anomaly, tile) + self.mean
        around = cells.pad(self.upsampler.reach).clip(footprint.coarse)
        if around.empty:
            return value, torch.zeros_like(value)
        size, maps = crop(self.maps, around).tensor_split([1], 1)
        facts = size.new_full((len(size), 1), math.log(min(footprint.ratio, 20) / 4))
        correction, log_error = self.upsampler(maps, facts)
        points = [correction * size * maps[:, -1:], log_error.clamp(-5, 5).exp() * size.detach()]
        correction, error = (tile.view.sample(lattice(crop(part, cells.within(around)))) for part in points)
        return value + correction, error
