"""Data augmentation: simulating other sensors, hours and places from one real scene."""

import math

import numpy as np
import torch
from torch import Tensor

from sharpnet.ops.filters import filter_axis, gaussian_blur, gaussian_taps, masked_mean
from sharpnet.ops.translation import translate
from sharpnet.tasks.albedo.formulas import PUBLISHED

BANDS = ("blue", "green", "red", "nir", "swir1", "swir2")
_WATER = dict(zip(BANDS, (0.06, 0.05, 0.035, 0.02, 0.01, 0.008), strict=True))

Layers = dict[str, Tensor]


def albedo_of(layers: Layers) -> Tensor:
    """Return the broadband albedo (1, y, x) of all six bands."""
    weighted = [weight * layers[name] for name, weight in PUBLISHED["landsat"].weights.items()]
    return torch.stack(weighted).sum(0, keepdim=True).clamp(0, 1)


def vary_temperature(truth: Tensor, rng: np.random.Generator, factor: float) -> Tensor:
    """Return a (1, y, x) temperature as another hour or sensor might have it, for sharpening by ``factor``."""
    clear = truth.isfinite()
    mean = truth[clear].mean()
    anomaly = (truth - mean).nan_to_num()
    if rng.random() < 0.1:  # Much that no guide explains: the same image, turned about.
        anomaly = anomaly * rng.uniform(0.4, 0.9) + anomaly.flip(1, 2) * rng.uniform(0.3, 0.8)
    if rng.random() < 0.05:  # Night, when water and trees are the warm ground.
        anomaly = anomaly * -0.5
    if rng.random() < 0.17:  # A sensor that is blurrier than its pixels.
        anomaly = gaussian_blur(anomaly[None], math.exp(rng.uniform(-0.9, 0.7)), clear[None].float())[0]
    if rng.random() < 0.07:  # Wind that evens out small contrasts, and leaves wide ones such as a coast's.
        mixed = gaussian_blur(anomaly[None], rng.uniform(3, max(10, 0.8 * factor)), clear[None].float())[0]
        anomaly = anomaly.lerp(mixed, rng.uniform(0.3, 0.8))
    if rng.random() < 0.07:  # One that lies a little off its guides.
        moved, known = translate(anomaly[None], clear[None].float(), rng.normal(0, 0.5, (1, 2)))
        anomaly, clear = moved[0], clear if known is None else known[0] > 0.5
    return (anomaly + mean).where(clear, math.nan)


def add_sea(truth: Tensor, layers: Layers, rng: np.random.Generator, zoom: int = 1) -> tuple[Tensor, Layers]:
    """Flood one side of a scene whose guides are `BANDS`. The coast's contrast says nothing of the slopes on land.

    ``zoom`` is the number of pixels across one of the thermal sensor's own.
    """
    rows, cols = torch.meshgrid(*(torch.linspace(-1, 1, size) for size in truth.shape[1:]), indexing="ij")
    angle, bays = rng.uniform(0, 2 * math.pi), torch.from_numpy(rng.normal(size=truth.shape)).float()
    bays = gaussian_blur(bays[None], len(rows) / 20)
    seaward = rows * math.sin(angle) + cols * math.cos(angle) + 0.15 * bays / bays.std()
    sea = (seaward > rng.uniform(0.2, 0.6)).float()
    shore, breeze = (gaussian_blur(sea, width * zoom)[0] for width in (0.8, rng.uniform(3, 12)))

    land = truth[truth.isfinite()]
    contrast = land.std() * rng.uniform(2, 6) * (1 if rng.random() < 0.25 else -1)
    anomaly = (truth - land.mean()) * rng.uniform(0.15, 1) * (1 - shore)
    truth = land.mean() + anomaly + contrast * shore.lerp(breeze, rng.uniform(0, 0.6))
    return truth, {name: band.lerp(_WATER[name] + 0.02 * band, sea[0, 0]) for name, band in layers.items()}


def smear_along_rows(image: Tensor, width: float) -> Tensor:
    """Blur a (batch, 1, y, x) image along its rows by ``width`` pixels, as a scanner does far from nadir."""
    clear, taps = image.isfinite(), gaussian_taps(width)
    smeared = masked_mean(lambda part: filter_axis(part, taps, -1), image.nan_to_num(), clear.float())
    return smeared.where(clear, math.nan)


def invent_relation(truth: Tensor, layers: Layers, rng: np.random.Generator, zoom: int = 1) -> tuple[Tensor, Layers]:
    """Add a random function of the guides to the temperature and distort the bands, so no place is memorised.

    ``zoom`` is the number of pixels across one of the thermal sensor's own.
    """
    guides = torch.stack(list(layers.values()))
    clear = (guides.isfinite().all(0, keepdim=True) & truth.isfinite())[0]
    if clear.sum() < 2:
        return truth, layers
    values = guides[:, clear]
    scores = ((values - values.mean(1, keepdim=True)) / (values.std(1, keepdim=True) + 1e-9)).clamp(-4, 4)
    # Bands are nearly collinear. Partly whitened, their differences count as much as their sum.
    variances, axes = torch.linalg.eigh(scores @ scores.T / scores.shape[1])
    scores = (axes.T @ scores) * (variances.clamp_min(0) + 0.05).rsqrt()[:, None]
    first, offsets, last = (torch.from_numpy(rng.normal(size=size)).float() for size in ((3, len(scores)), (3, 1), 3))
    pattern = torch.zeros_like(truth[0])
    pattern[clear] = last @ (first @ scores * (0.6 / math.sqrt(len(scores))) + 0.5 * offsets).tanh()
    weight = clear[None, None].float()
    pattern = gaussian_blur(pattern[None, None], rng.uniform(0.75, 1.1) * zoom, weight)

    def roughness(image: Tensor) -> Tensor:
        return (image - gaussian_blur(image, 4.0 * zoom, weight))[0, 0, clear].std()

    pattern = pattern * rng.uniform(0.2, 0.7) * roughness(truth.nan_to_num()[None]) / (roughness(pattern) + 1e-6)
    truth = truth + (pattern[0] - pattern[0, 0, clear].mean()).clamp(-20, 20)
    powers = {name: math.exp(rng.normal(0, 0.15)) for name in layers if name in BANDS}
    middles = {name: layers[name][clear].median().clamp_min(0.01) for name in powers}
    bent = {
        name: middles[name] * (layers[name] / middles[name]).clamp_min(0) ** power for name, power in powers.items()
    }
    return truth, layers | bent


def vary_bands(layers: Layers, rng: np.random.Generator) -> Layers:
    """Return the guides with the gains and the haze that another sensor or atmosphere might give their bands."""
    layers = dict(layers)
    for name in (name for name in BANDS if name in layers):
        haze = rng.uniform(-0.02, 0.02) * (0.3 + (name in BANDS[:3]))
        layers[name] = layers[name] * rng.uniform(0.85, 1.15) + haze
    return layers
