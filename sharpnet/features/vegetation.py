"""NDVI without the shading of slopes, and the vegetation cover and emissivity that follow from it."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.features.base import Feature, Features, Lookup
from sharpnet.features.indices import normalised_difference
from sharpnet.features.scene_cache import compute_once, sample_pixels
from sharpnet.features.site import Site
from sharpnet.grid import Window
from sharpnet.ops.filters import like
from sharpnet.ops.windows import crop
from sharpnet.scene import Scene, Tile

_LOWEST_SUN = 0.05  # The sine of its elevation. Reflectances were not measured under a lower one.
_BLOCK = 8  # Pixels across a patch that is taken to have one kind of cover.
_LEAST_C = 0.1
_TAIL, _SAMPLE = 3, 250_000
_BARE_NDVI = 0.2


def vegetation_features(site: Site, known: dict[str, Feature]) -> dict[str, Feature]:
    """Define the corrected NDVI, cover and emissivity from the ``known`` guides, indices and illumination."""
    if "ndvi" not in known:
        return {}
    scene, table, index = site.scene, {}, "ndvi"
    if {"red", "nir", "_illumination"} <= known.keys() and (level := site.sun_height()) > _LOWEST_SUN:
        index, inputs = "_ndvi_corrected", ("nir", "red", "_illumination")
        shading = compute_once(scene, ("shading", site.sun), lambda: fit_shading(scene, Features(inputs, known)))

        def corrected(_: Tile, get: Lookup) -> Tensor:
            nir, red, cosine = map(get, inputs)
            bands = zip((nir, red), shading(), strict=True)
            return normalised_difference(*(band * (1 + k * level) / (1 + k * cosine) for band, k in bands))

        table[index] = table["ndvi_corrected"] = Feature(corrected, 0, inputs, (shading,))

    def find_ends() -> np.ndarray:
        samples = sample_pixels(scene, Features((index,), known | table), _SAMPLE, "Reading NDVI")
        return np.array([_ends(sample[:, 0]) for sample in samples])

    def cover(_: Tile, get: Lookup) -> Tensor:
        ndvi = get(index)
        soil, canopy = like(ends().T, ndvi)[..., None, None, None]
        return ((ndvi - soil) / (canopy - soil)).clamp(0, 1)

    ends = compute_once(scene, ("ndvi ends", index, site.sun), find_ends)
    return table | {
        "vegetation_cover": Feature(cover, 0, (index,), (ends,)),
        "emissivity": Feature.of(emissivity, index, "vegetation_cover"),
    }


def emissivity(ndvi: Tensor, cover: Tensor) -> Tensor:
    """Estimate emissivity by the NDVI thresholds of Sobrino, Jiménez-Muñoz and Paolini 2004. NDVI < 0 is water."""
    return (0.986 + 0.004 * cover).masked_fill(ndvi < _BARE_NDVI, 0.97).masked_fill(ndvi < 0, 0.99)


def fit_shading(scene: Scene, features: Features) -> list[float]:
    """Fit 1 / C of the topographic C correction for each feature but the last, which is the illumination's cosine.

    Qi 2016 judges C by eye, in stands of one cover that span several slopes. Here every small block is such a stand,
    and counts by how well the illumination alone explains it. A band that shows no shading gets 0.
    """
    halo = features.halo, features.halo

    def read(window: Window) -> Tensor:
        tile = scene.tile(window, halo)
        values, seen = features(tile)
        whole_blocks = Window(0, 0, *(size + -size % _BLOCK for size in window.shape))
        values = torch.cat([values, torch.ones_like(values[:, :1]) if seen is None else seen], 1)
        values = crop(crop(values, window.within(tile.window)), whole_blocks)
        values = F.pixel_unshuffle(values, _BLOCK).reshape(values.shape[1], _BLOCK**2, -1)
        mean = values.mean(1)
        bands, cosine = values[:-2] - mean[:-2, None], values[-2] - mean[-2]
        spread, level = cosine.square().mean(0).clamp_min(1e-12), mean[:-2].clamp_min(1e-3)
        slope = (bands * cosine).mean(1) / spread / level
        unexplained = (bands.square().mean(1) / level.square() - slope.square() * spread).clamp_min(0)
        weight = (mean[-1] == 1) * spread / (unexplained + 1e-3)
        return torch.stack([weight, weight * slope, weight * mean[-2]]).double().sum(2)

    with torch.no_grad():
        windows = scene.footprint.fine.tiles(scene.tile_size(halo))
        weight, slope, cosine = torch.stack(list(scene.map(read, windows, "Fitting the shading"))).sum(0).cpu().numpy()
    slope, cosine = (np.maximum(total, 0) / np.maximum(weight, 1e-30) for total in (slope, cosine))
    # A block's relative slope is 1 / (C + its mean cosine).
    return (slope / np.maximum(1 - slope * cosine, _LEAST_C * slope + 1e-30)).tolist()


def _ends(ndvi: np.ndarray) -> tuple[float, float]:
    """Return the NDVI of bare soil and of full cover, as percentiles of the land's NDVI."""
    land = ndvi[ndvi > 0]
    soil, canopy = np.percentile(land, (_TAIL, 100 - _TAIL)) if len(land) else (0.0, 1.0)
    return soil, max(canopy, soil + 0.05)
