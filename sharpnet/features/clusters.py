"""Land-cover classes without a map, by ISODATA (Ball and Hall 1965)."""

import numpy as np
from torch import Tensor

from sharpnet.features.base import Feature, Features, Lookup
from sharpnet.features.geolocation import Array
from sharpnet.features.scene_cache import compute_once, sample_pixels
from sharpnet.features.site import Site
from sharpnet.io.decode.roles import INDICES, REFLECTANCES
from sharpnet.ops.filters import like
from sharpnet.scene import Tile

_COUNT, _SAMPLE = 8, 20_000
_ROUNDS, _SETTLING = 12, 8
_LEAST_SHARE = 0.005
_WIDEST, _NEAREST = 0.25, 0.4  # In the scene's standard deviations: a wider class may split, and nearer ones merge.


def cluster_features(site: Site, known: dict[str, Feature]) -> dict[str, Feature]:
    """Define a layer of 0 and 1 for each class, from darkest to brightest. A class that is not found is all 0."""
    scene, count = site.scene, int(site.options.get("clusters") or _COUNT)
    choices = (tuple(name for name in scene.names if name in roles) for roles in (REFLECTANCES, REFLECTANCES + INDICES))
    bands = next((names for names in choices if len(names) > 1), None)
    if bands is None:
        return {}

    def train() -> Array:
        samples = sample_pixels(scene, Features(bands, known), _SAMPLE, "Finding classes")
        return np.stack([_discriminants(sample, count) for sample in samples])

    def classify(_: Tile, get: Lookup) -> Tensor:
        weights = like(discriminants(), get(bands[0]))[..., None, None]
        scores = weights[:, :, -1].addcmul(weights[:, :, 0], get(bands[0]).detach())
        for at, band in enumerate(bands[1:], 1):
            scores.addcmul_(weights[:, :, at], get(band).detach())
        return scores.eq_(scores.amax(1, keepdim=True))

    def member(index: int) -> Feature:
        return Feature.of(lambda classes: classes[:, index : index + 1], "_clusters")

    discriminants = compute_once(scene, ("clusters", count), train)
    table = {f"cluster_{index + 1}": member(index) for index in range(count)}
    return table | {"_clusters": Feature(classify, 0, bands, (discriminants,))}


def isodata(points: Array, count: int) -> Array:
    """Find up to ``count`` centres (class, band) of standardised ``points`` (pixel, band), deterministically."""
    centres = points.mean(0, keepdims=True)
    for turn in range(_ROUNDS + _SETTLING):
        for _ in range(2):
            centres, spreads, sizes = _recentre(points, centres)
        if turn < _ROUNDS:
            centres = _merge(centres, sizes) if turn % 3 == 2 else _split(centres, spreads, sizes / len(points), count)
    return centres[np.argsort(centres.sum(1))]


def _recentre(points: Array, centres: Array) -> tuple[Array, Array, Array]:
    """Return the means, standard deviations and sizes of the classes around the centres, dropping tiny ones."""
    nearest = (points @ centres.T - 0.5 * np.square(centres).sum(1)).argmax(1)
    sizes = np.bincount(nearest, minlength=len(centres))
    kept = np.flatnonzero(sizes >= max(_LEAST_SHARE * len(points), 1))
    shares = (nearest == kept[:, None]) / sizes[kept, None]
    means = shares @ points
    return means, np.sqrt(np.maximum(shares @ np.square(points) - np.square(means), 0)), sizes[kept].astype(float)


def _split(centres: Array, spreads: Array, shares: Array, count: int) -> Array:
    """Cut the classes that scatter most across their widest band, as far as there is room."""
    order = np.argsort(-shares * np.square(spreads).sum(1), kind="stable")
    order = order[(spreads.max(1) > _WIDEST)[order] & (shares > 2 * _LEAST_SHARE)[order]]
    chosen = order[: min(count - len(centres), (len(centres) + 1) // 2)]
    step = 0.5 * spreads[chosen] * (np.arange(centres.shape[1]) == spreads[chosen].argmax(1)[:, None])
    return np.vstack([np.delete(centres, chosen, 0), centres[chosen] - step, centres[chosen] + step])


def _merge(centres: Array, sizes: Array) -> Array:
    """Join the two nearest classes, if they are near."""
    distances = np.linalg.norm(centres[:, None] - centres, axis=2) + np.diag(np.full(len(centres), np.inf))
    if distances.min() >= _NEAREST:
        return centres
    pair = list(np.unravel_index(distances.argmin(), distances.shape))
    return np.vstack([np.delete(centres, pair, 0), np.average(centres[pair], 0, sizes[pair])])


def _discriminants(pixels: Array, count: int) -> Array:
    """Return each class's weights on the bands, then its constant. A pixel takes the class with the largest sum."""
    found = np.zeros((count, pixels.shape[1] + 1))
    found[1:, -1] = -1e30
    if len(pixels):
        mean, spread = pixels.mean(0), pixels.std(0)
        scale = (spread > 1e-6) / np.maximum(spread, 1e-6)
        centres = isodata((pixels - mean) * scale, count)
        weights = centres * scale
        found[: len(centres)] = np.column_stack([weights, -weights @ mean - 0.5 * np.square(centres).sum(1)])
    return found
