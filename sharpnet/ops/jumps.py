"""Finding the steps between neighbouring pixels that are far larger than the rest, as around a fire."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.ops.filters import TINY
from sharpnet.ops.regression import inverse_spread, ridge, weighted_mean

_MOST_PAIRS = 20_000  # In each direction.
_USUAL = 0.9  # The quantile of the steps that counts as a usual large one.
_BEYOND_RESIDUAL, _BEYOND_IMAGE = 5.0, 1.5  # A jump, in usual steps of the residual and of the image itself.
_ALBEDO_JUMP = 0.1  # This much is a jump however common it is, as under patchy snow.
_LEAST_KEPT = 0.1
_ENCLOSED = 4  # Pixels up to this far inside a ring of jumps belong to it.
_WIDEST_GAP = 3  # Pixels are neighbours across a gap this wide.
_PLAIN_EDGE, _MOST_ALLOWANCE = 1.2, 4.0  # Beyond this range of 3 x 3 features, in usual steps, jumps may grow.
_ROUNDS = 4


def neighbour_steps(image: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Return the steps (batch, channel, pair) between a regular sample of neighbours, and 1 where both are valid."""
    stride = math.ceil(math.sqrt(math.prod(image.shape[2:]) / _MOST_PAIRS))
    starts, ends = slice(None, -1, stride), slice(1, None, stride)
    pairs = (((starts, starts), (ends, starts)), ((starts, starts), (starts, ends)))
    steps = [(image[..., *second] - image[..., *first]).flatten(2) for first, second in pairs]
    known = [(valid[..., *second] * valid[..., *first]).flatten(2) for first, second in pairs]
    return F.pad(torch.cat(steps, 2), (0, 1)), F.pad(torch.cat(known, 2).sign(), (0, 1))


def usual_step(steps: Tensor, known: Tensor) -> Tensor:
    """Return the size (batch, channel, 1) that nine in ten known ``steps`` (batch, channel, pair) stay under."""
    return steps.abs().masked_fill(known == 0, torch.nan).nanquantile(_USUAL, 2, keepdim=True).nan_to_num(torch.inf)


def jump_size(residual: Tensor, image: Tensor, valid: Tensor, albedo: bool = False) -> Tensor:
    """Return the least step (batch, 1, 1, 1) of an image's residual that counts as a jump."""
    left, whole = (usual_step(*neighbour_steps(layer, valid)) for layer in (residual, image))
    rounding = 1e-4 * (image * valid).abs().amax((2, 3), keepdim=True)
    size = torch.maximum(_BEYOND_RESIDUAL * left, _BEYOND_IMAGE * whole)[..., None] + rounding + 1e-4
    return size.clamp_max(_ALBEDO_JUMP) if albedo else size


def drop_samples(weight: Tensor, dropped: Tensor) -> Tensor:
    """Return samples' weights with zero where ``dropped`` is 1, unless that leaves almost none to learn from."""
    kept = weight * (1 - dropped)
    enough = kept.sum((2, 3), keepdim=True) >= _LEAST_KEPT * weight.sum((2, 3), keepdim=True)
    return torch.where(enough, kept, weight)


def beside_jumps(image: Tensor, valid: Tensor, size: Tensor) -> Tensor:
    """Return 1 on both sides of each step of more than ``size`` between valid neighbours, and on spots inside them."""
    seen, found = valid > 0, torch.zeros_like(image, dtype=torch.bool)
    for dim in (-2, -1):
        facing = seen  # Pixels with nothing but gaps between them and the one ``lag`` further on.
        for lag in range(1, min(_WIDEST_GAP + 2, image.shape[dim])):
            count = image.shape[dim] - lag
            facing, beyond = facing.narrow(dim, 0, count), seen.narrow(dim, lag, count)
            steps = image.narrow(dim, lag, count) - image.narrow(dim, 0, count)
            jumps = facing & beyond & (steps.abs() > size.expand_as(image).narrow(dim, 0, count) * lag**0.25)
            found.narrow(dim, 0, count).logical_or_(jumps)
            found.narrow(dim, lag, count).logical_or_(jumps)
            facing = facing & ~beyond
    marked = found.to(image.dtype)
    if not bool(found.any()):
        return marked
    # A closing fills the spots. It would also join separate jumps, so it keeps only what lies a jump off the mean.
    closed = 1 - dilate(1 - dilate(marked, _ENCLOSED), _ENCLOSED)
    return torch.maximum(marked, closed * ((image - weighted_mean(image, valid)).abs() > size) * seen)


@torch.no_grad()
def outliers(features: Tensor, image: Tensor, trend: Tensor, valid: Tensor, albedo: bool) -> Tensor:
    """Return 1 beside the jumps in an image that its ``trend`` does not account for.

    Except in ``albedo``, a larger jump is allowed where the ``features`` have an edge too: local slopes may fit it.
    """
    residual = image - trend
    size = jump_size(residual, image, valid, albedo)
    found = beside_jumps(residual, valid, size)
    if albedo or not bool(found.any()):
        return found
    usual, edge = usual_step(*neighbour_steps(features, valid))[..., None], torch.zeros_like(image)
    for layer, step in zip(features.split(1, 1), usual.split(1, 1), strict=True):
        layer = torch.where(valid > 0, layer, weighted_mean(layer, valid))
        edge = torch.maximum(edge, (dilate(layer, 1) + dilate(-layer, 1)) / step.clamp_min(TINY))
    return beside_jumps(residual, valid, size * (edge / _PLAIN_EDGE).clamp(1, _MOST_ALLOWANCE))


def dilate(image: Tensor, radius: int) -> Tensor:
    """Return the greatest value within ``radius`` rows and columns of each pixel."""
    for dim in (-2, -1):
        source, image, size = image, image.clone(), image.shape[dim]
        for step in range(1, min(radius, size - 1) + 1):
            for to, start in ((step, 0), (0, step)):
                image.narrow(dim, to, size - step).clamp_min_(source.narrow(dim, start, size - step))
    return image


@torch.no_grad()
def robust_slopes(features: Tensor, target: Tensor, valid: Tensor) -> Tensor:
    """Regress the target's steps between neighbours on the features', with outlying steps weighted down.

    Args:
        features: (batch, k, y, x).
        target: (batch, 1, y, x).
        valid: (batch, 1, y, x), nonzero on the pixels to learn from.

    Returns:
        The slopes (batch, k, 1, 1).
    """
    (inputs, known), wanted = neighbour_steps(features, valid), neighbour_steps(target, valid)[0]
    steps, known = torch.cat([inputs, wanted], 1).double(), known.double()
    level, weight = features.abs().amax((2, 3)).double(), known
    for _ in range(_ROUNDS):
        count = weight.sum(2).clamp_min(1)
        covariance = (steps * weight) @ steps.mT / count[..., None]
        scale = inverse_spread(covariance.diagonal(dim1=1, dim2=2)[:, :-1], level)
        slopes = ridge(covariance, scale, 0.005 + 2 * (scale > 0).sum(1, keepdim=True) / count)
        left = steps[:, -1:] - slopes[:, None] @ steps[:, :-1]
        weight = known * (2 * usual_step(left, known) / left.abs().clamp_min(TINY)).clamp(1e-3, 1).square()
    return slopes.to(features.dtype)[..., None, None]
