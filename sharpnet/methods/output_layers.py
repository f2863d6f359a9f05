"""The last step of a prediction: bounds, the standard error and the flags."""

from collections.abc import Collection
from enum import IntFlag

import torch
from torch import Tensor

from sharpnet.scene import Tile


class OutputFlag(IntFlag):
    """The bits of a result's ``flags`` layer."""

    NO_GUIDE = 1
    """A guide is missing here, so the value rests on the other guides, or on the coarse image alone."""
    EXTRAPOLATED = 2
    """A feature lies outside the range that the fit saw."""
    CLIPPED = 4
    """The value is at the end of its physical range."""
    CLOUD = 8
    """The coarse pixel read as cloud that its flags missed, so there is no value."""
    NO_REFERENCE = 32
    """No reference is clear here, so the value rests on the guides, or on the coarse image alone."""
    MEASURED = 64
    """The value is that of a reference of the same overpass."""
    ESTIMATED = 128
    """The coarse sensor did not see this pixel on this day, so the value rests on other days."""


def finish(
    value: Tensor,
    tile: Tile,
    layers: Collection[str],
    variance: Tensor | None = None,
    flags: dict[OutputFlag, Tensor] | None = None,
) -> dict[str, Tensor]:
    """Clip a tile's values to their physical range, and assemble the layers that `Sharpener.predict` returns.

    Args:
        value: (batch, 1, y, x), the prediction.
        tile: The tile that it covers.
        layers: The extra layers that were asked for.
        variance: (batch, 1, y, x). If it is given, its root becomes the ``standard_error`` layer.
        flags: For each flag, an image that is 1 where it is raised.

    Returns:
        The layers by name, with ``"value"`` first.
    """
    flags = dict(flags or {})
    if tile.scene.limits is not None:
        low, high = tile.scene.limits
        if "flags" in layers:
            flags[OutputFlag.CLIPPED] = (value <= low) | (value >= high)
        value = value.clamp(low, high)
    out = {"value": value}
    if variance is not None:
        out["standard_error"] = variance.clamp_min(0).sqrt()
    if "flags" in layers:
        out["flags"] = sum((raised * int(flag) for flag, raised in flags.items()), torch.zeros_like(value))
    return out
