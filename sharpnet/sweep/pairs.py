"""The pair that a data config makes of a source."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from sharpnet.data import Degradation, Pair, Source, make_pair
from sharpnet.data.degradation import check_factor
from sharpnet.errors import SharpnetError, unknown
from sharpnet.io.raster.memory import Raster
from sharpnet.sweep import schema
from sharpnet.tasks.albedo import albedo

_TARGETS = ("observed", "albedo")


def check_data(data: schema.Data) -> None:
    check_factor(data.factor, "The data")
    degradation_of(data)
    if data.target not in _TARGETS:
        raise unknown("data.target", data.target, _TARGETS)


def pair_of(source: Source, data: schema.Data, seed: int) -> Pair:
    """Raises `SharpnetError` for a source that is too small or cloudy, or lacks the bands that are asked for."""
    pair = make_pair(source, data.factor, degradation_of(data), seed)
    if data.target == "albedo" and pair.quantity != "albedo":
        pair = _as_albedo(pair, data, seed)
    return pair if data.guides is None else replace(pair, guides=_chosen(pair, data.guides))


def degradation_of(data: schema.Data) -> Degradation:
    return Degradation(psf=data.psf, width=data.width, noise=data.noise, shift=data.shift, cover=data.cover)


def _as_albedo(pair: Pair, data: schema.Data, seed: int) -> Pair:
    """The same scene with the broadband albedo of its bands as the truth."""
    if pair.real or not pair.guides:
        raise SharpnetError(f"{pair.source.name} is no scene with reflectance bands, so it gives no albedo.")
    truth = replace(pair.truth, data=albedo(pair.guides, formula=data.formula).data, unit="albedo")
    rng = np.random.default_rng([seed, *pair.source.name.encode(errors="replace")])
    values = degradation_of(data).apply(
        torch.from_numpy(truth.data)[None], pair.coarse.grid.shape, pair.factor, "albedo", rng
    )
    coarse = replace(pair.coarse, data=values[0].numpy(), unit="albedo")
    return replace(pair, truth=truth, coarse=coarse, quantity="albedo")


def _chosen(pair: Pair, names: Sequence[str]) -> list[Raster]:
    present = [name for guide in pair.guides for name in guide.names]
    for name in names:
        if name not in present:
            raise unknown(f"guide of {pair.source.name}", name, present)
    kept = [[index for index, name in enumerate(guide.names) if name in names] for guide in pair.guides]
    return [
        replace(guide, data=guide.data[bands], names=tuple(guide.names[band] for band in bands))
        for guide, bands in zip(pair.guides, kept, strict=True)
        if bands
    ]
