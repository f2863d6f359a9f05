"""Dark-object subtraction, DOS1 (Chavez 1996), for reflectances at the top of the atmosphere."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from sharpnet.errors import SharpnetError
from sharpnet.features.base import Feature, Features
from sharpnet.grid import Window
from sharpnet.io.decode.roles import REFLECTANCES
from sharpnet.scene import Scene

_DARK_SHARE = 1e-4
_DARK_REFLECTANCE = 0.01


def subtract_haze(scene: Scene, features: Features, bands: Sequence[str] = ()) -> Features:
    """Return the features with ``bands``, or else all reflectances, shifted until their darkest 0.01% reach 1%."""
    bands = bands or [name for name in scene.names if name in REFLECTANCES]
    if not bands:
        raise SharpnetError(
            f"dos1=true corrects reflectance bands, but the guides are {', '.join(scene.names)}. "
            "Name the bands with --roles, or leave it out."
        )
    haze = _dark_objects(scene, features.only(bands)) - _DARK_REFLECTANCE
    cleared = {name: _minus(features.table[name], haze[:, band, None, None, None]) for band, name in enumerate(bands)}
    return Features(features.names, features.table | cleared)


def _minus(feature: Feature, haze: Tensor) -> Feature:
    return Feature(lambda tile, get: (feature.compute(tile, get) - haze).clamp_min(0), feature.halo)


@torch.no_grad()
def _dark_objects(scene: Scene, bands: Features) -> Tensor:
    """Return each band's dark-object value (batch, band), a low quantile of its present pixels."""
    fine = scene.footprint.fine
    most = math.ceil(_DARK_SHARE * math.prod(fine.shape))

    def darkest(values: Tensor) -> Tensor:
        return values.topk(min(most, values.shape[2]), largest=False).values

    def read(window: Window) -> tuple[Tensor, Tensor]:
        image, seen = bands(scene.tile(window))
        seen = torch.ones_like(image[:, :1]) if seen is None else seen.expand(len(image), -1, -1, -1)
        return darkest(image.masked_fill(seen == 0, torch.inf).flatten(2)), (seen > 0).sum((1, 2, 3))

    parts, counts = zip(*scene.map(read, fine.tiles(scene.tile_size((0, 0))), "Finding haze"), strict=True)
    ordered = darkest(torch.cat(parts, 2))
    rank = (torch.stack(counts).sum(0).double() * _DARK_SHARE).ceil().long().clamp(1, most) - 1
    return ordered.take_along_dim(rank[:, None, None], 2)[..., 0].nan_to_num(posinf=_DARK_REFLECTANCE)
