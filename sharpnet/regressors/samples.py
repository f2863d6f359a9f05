"""Averaging fine features over the coarse pixels, and weighting those pixels for a fit."""

import torch
from torch import Tensor

from sharpnet.features import Features
from sharpnet.ops.filters import Widths, gaussian_blur, gaussian_radius
from sharpnet.ops.regression import combine, feature_scale, masked_median, moments, ridge, robust_weights
from sharpnet.scene import Scene, Tile, Weighted

FULL_COVER, _HALF = 0.95, 0.5


def degrade_features(
    scene: Scene, features: Features, blur: Widths, spread: bool
) -> tuple[Tensor, Tensor | None, Tensor]:
    """Average blurred fine features over the coarse pixels, as the sensor would.

    Args:
        scene: The scene that gives the guides and the footprint.
        features: The k features.
        blur: The standard deviation in fine pixels of a Gaussian that is applied first.
        spread: Whether to measure the standard deviations within the coarse pixels too.

    Returns:
        The means (batch, k, y, x); the standard deviations of that shape, or None; and the share (batch, 1, y, x) of
        each coarse pixel in which the guides are present.
    """
    if not spread:
        means, cover = scene.degrade(features, (features.halo,) * 2, blur=blur, linear=True, name="Fitting")
        return means, None, cover

    def with_squares(tile: Tile) -> Weighted:
        image, seen = features(tile)
        image = gaussian_blur(image, blur, seen)
        return torch.cat([image, image.detach().square()], 1), seen

    halo = features.halo + gaussian_radius(blur)
    both, cover = scene.degrade(with_squares, (halo, halo), linear=True, name="Fitting")
    means, squares = both.chunk(2, 1)
    return means, (squares - means.square()).detach().clamp_min(0).sqrt(), cover


def training_weight(valid: Tensor, cover: Tensor) -> Tensor:
    """Return 1 for the valid coarse pixels that the guides cover in full, and 0 for the rest.

    Scan gaps or a scattered mask can touch nearly every pixel. Where full ones are under a third of those at least
    half covered, all of the latter count.
    """
    full, half = valid * (cover >= FULL_COVER), valid * (cover >= _HALF)
    enough = 3 * full.sum((1, 2, 3), keepdim=True) >= half.sum((1, 2, 3), keepdim=True)
    return torch.where(enough, full, half)


@torch.no_grad()
def outlier_weights(features: Tensor, target: Tensor, weight: Tensor, rounds: int = 4) -> Tensor:
    """Return weights (batch, 1, y, x) from 0 to 1 that fall for pixels far from a robust linear fit."""
    found = robust_weights(target - masked_median(target, weight), weight)
    for _ in range(rounds):
        mean, covariance = moments(features, target, weight * found)
        slopes = ridge(covariance, feature_scale(covariance, mean), 1e-3)
        level = (mean[:, -1] - (slopes * mean[:, :-1]).sum(1)).to(target.dtype)
        fitted = combine(slopes.to(target.dtype)[..., None, None], features) + level[:, None, None, None]
        found = robust_weights(target - fitted, weight)
    return found
