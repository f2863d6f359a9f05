"""The sensor's footprint and the conservation step, as layers on bare tensors."""

import torch
from torch import Tensor, nn

from sharpnet.errors import SharpnetError
from sharpnet.footprint import PSF, Footprint, Law
from sharpnet.methods.interpolation import Nearest
from sharpnet.metrics.inputs import check_ratio, usable
from sharpnet.ops.precision import full_precision
from sharpnet.residuals import Conservation


class Degrade(nn.Module):
    """The sensor's footprint: it turns a fine image into the coarse one that the sensor would see.

    For grids on a map, use `Footprint.between`.

    Args:
        factor: Fine pixels across a coarse one. It need not be whole.
        law: How values average: ``"linear"``, or ``"t4"`` for temperatures in kelvin.
        psf: The standard deviation, in coarse pixels, of a Gaussian that blurs before each pixel averages.
        cover: The least share of a coarse pixel that must be clear for it to get a value.

    Examples:
        >>> Degrade(2)(torch.arange(8.0).reshape(1, 1, 2, 4)).tolist()
        [[[[2.5, 4.5]]]]
    """

    def __init__(self, factor: float, *, law: Law = "linear", psf: float = 0.0, cover: float = 0.6) -> None:
        super().__init__()
        if not 0 < cover <= 1:
            raise SharpnetError(f"cover is {cover}, but it is a share of a coarse pixel. Give over 0 and at most 1.")
        self.law: Law
        self.factor, self.law, self.psf, self.cover = check_ratio(factor), law, PSF(psf), cover

    def forward(self, fine: Tensor, mask: Tensor | None = None) -> Tensor:
        """Degrade a batch of fine images.

        Args:
            fine: (batch, channel, y * factor, x * factor), with NaN in gaps.
            mask: (batch or 1, channel or 1, ...) of the same size, nonzero on the pixels that count.

        Returns:
            (batch, channel, y, x), with NaN where too little is clear.
        """
        shape = int(fine.shape[-2] / self.factor + 1e-6), int(fine.shape[-1] / self.factor + 1e-6)
        footprint = Footprint.nested(shape, self.factor, self.law, self.psf) if min(shape) else None
        if fine.ndim != 4 or footprint is None or footprint.fine.shape != fine.shape[-2:]:
            raise SharpnetError(
                f"fine has shape {tuple(fine.shape)}. Give (batch, channel, y, x), cropped to whole coarse pixels of "
                f"{self.factor:g} fine ones."
            )
        with full_precision(fine.device):
            coarse, cover = footprint.degrade(at_least_float32(fine), usable(fine, mask))
        return coarse.masked_fill(cover < self.cover - 1e-3, torch.nan)


class Conserve(nn.Module):
    """The conservation step: it corrects a fine image smoothly, so that it averages back to the coarse one.

    Args:
        factor: Fine pixels across a coarse one. It need not be whole.
        law: How values average: ``"linear"``, or ``"t4"`` for temperatures in kelvin.
        psf: The standard deviation of the sensor's Gaussian blur in coarse pixels. Under one, the match is approximate.

    Examples:
        >>> coarse, guess = 290 + torch.rand(1, 1, 6, 6), 295 + torch.rand(1, 1, 24, 24)
        >>> fine = Conserve(4, law="t4")(guess, coarse)
        >>> torch.allclose(Degrade(4, law="t4")(fine), coarse, atol=1e-3)
        True
    """

    def __init__(self, factor: float, *, law: Law = "linear", psf: float = 0.0) -> None:
        super().__init__()
        self.factor, self._scene_of = factor, Nearest(factor, law=law, psf=psf).scene

    def forward(self, fine: Tensor, coarse: Tensor, mask: Tensor | None = None) -> Tensor:
        """Correct a batch of fine images.

        Args:
            fine: (batch, band, y * factor, x * factor), with NaN in gaps.
            coarse: (batch, band, y, x), with NaN in gaps.
            mask: (batch or 1, 1, ...) of the fine size, nonzero on the pixels that count.

        Returns:
            The shape of ``fine``. Its gaps, and the pixels outside the mask, are returned as they came.
        """
        shape = coarse.shape[-2], coarse.shape[-1]
        if coarse.ndim != 4 or fine.shape != (*coarse.shape[:2], *Footprint.nested(shape, self.factor).fine.shape):
            raise SharpnetError(
                f"fine has shape {tuple(fine.shape)} and coarse {tuple(coarse.shape)}. "
                f"Give both as (batch, band, y, x), with {self.factor:g} fine pixels across each coarse one."
            )
        fine = at_least_float32(fine)
        kept = usable(fine, mask)
        # Each band becomes a sample, since it may have gaps of its own.
        image, observed, weight = (x.flatten(0, 1)[:, None] for x in (fine.masked_fill(~kept, 0), coarse, kept))
        with full_precision(fine.device):
            scene = self._scene_of(observed.to(fine.dtype), None, weight)
            plan = Conservation.fit(scene, lambda tile: image, (0, 0), close=True).with_smooth_step(scene)
            corrected = plan(image, scene.tile(scene.footprint.fine))
        return torch.where(kept, corrected.reshape(fine.shape), fine)


def at_least_float32(image: Tensor) -> Tensor:
    """Return an image in float32, or in float64 if that is its type."""
    return image.to(torch.promote_types(image.dtype, torch.float32))
