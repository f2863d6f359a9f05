"""The scenes that a sweep's ``data`` settings select, and the pairs that are made of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from sharpnet.config import schema
from sharpnet.data import Degradation, Pair, Source, check_split, find_sources, make_pair, split_sources
from sharpnet.data.degradation import check_factor
from sharpnet.data.pairs import degrade_truth
from sharpnet.errors import SharpnetError, unknown
from sharpnet.features.indices import INDICES
from sharpnet.io.raster.memory import Raster
from sharpnet.tasks.albedo import albedo
from sharpnet.utils.fingerprint import file_digest

_TARGETS = ("observed", "albedo")


@dataclass(frozen=True)
class HashedSource:
    """A source, with the SHA-256 of each of its files."""

    source: Source
    hashes: dict[str, str]


class SceneFinder:
    """Finds the scenes of each run. It lists each folder and hashes each file once, however many runs use them."""

    def __init__(self) -> None:
        self.file_digest = cache(file_digest)
        self._find = cache(find_sources)

    def scored_scenes(self, data: schema.Data, holding_out: bool = False) -> tuple[HashedSource, ...]:
        """Return the scenes to score. With ``holding_out``, those that methods are trained on are left out."""
        if not holding_out or data.train is not None:
            return self._hashed(data.select(self._find(data.root), data.root, data.split))
        if data.split == "train":
            raise SharpnetError("Methods would be scored on what they learned. Leave out data.split, or give val.")
        sources = [source for part in self._splits(data.root).values() for source in part]
        return self._hashed(data.select(sources, data.root, data.split or "val"))

    def training_scenes(self, data: schema.Data, scored: Sequence[HashedSource]) -> tuple[HashedSource, ...]:
        """Return the scenes to train on. They are refused if they leak into those that are ``scored``."""
        if data.train is None:
            return self._hashed(self._splits(data.root)["train"])
        sources = [source for source in self._find(data.train) if source.split in (None, "train")]
        check_split({"trained on": sources, "scored": [scene.source for scene in scored]})
        return self._hashed(sources)

    def _splits(self, root: str) -> dict[str, list[Source]]:
        stated = split_sources(self._find(root), val_share=0)  # It refuses stated splits that leak.
        try:
            return stated if stated["val"] else split_sources(self._find(root))
        except SharpnetError as error:
            raise SharpnetError(
                f"{root} cannot serve both to train and to score: no place or week of it can be held out. "
                "Give data.train=FOLDER with other images."
            ) from error

    def _hashed(self, sources: Sequence[Source]) -> tuple[HashedSource, ...]:
        return tuple(HashedSource(each, {str(path): self.file_digest(path) for path in each.files}) for each in sources)


def check_data(data: schema.Data) -> None:
    """Refuse a factor, a degradation or a target that no scene could be given."""
    check_factor(data.factor, "The data")
    Degradation(**data.degradation)
    if data.target not in _TARGETS:
        raise unknown("data.target", data.target, _TARGETS)


def pair_of(source: Source, data: schema.Data, seed: int) -> Pair:
    """Return the pair that ``data`` describes. A source that is too small, cloudy or short of bands is refused."""
    degradation = Degradation(**data.degradation)
    pair = make_pair(source, data.factor, degradation, seed)
    if data.target == "albedo" and pair.quantity != "albedo":
        if pair.real or not pair.guides:
            raise SharpnetError(f"{source.name} is no scene with reflectance bands, so it gives no albedo.")
        truth = replace(pair.truth, data=albedo(pair.guides, formula=data.formula).data, unit="albedo")
        pair = degrade_truth(source, truth, pair.guides, "albedo", pair.factor, degradation, seed)
    return pair if data.guides is None else replace(pair, guides=_named_bands(pair, data.guides))


def _named_bands(pair: Pair, names: Sequence[str]) -> list[Raster]:
    """Return the named guide channels in that order. An index such as ``ndvi`` is computed from its bands."""
    own = {name: guide.data[band] for guide in pair.guides for band, name in enumerate(guide.names)}
    if not own and names:
        raise SharpnetError(f"{pair.source.name} has no guides. Leave out data.guides, or this scene.")

    def channel(name: str) -> Tensor:
        if name in own:
            return torch.tensor(own[name])
        if name not in INDICES:
            raise unknown(f"guide of {pair.source.name}", name, own)
        inputs, formula = INDICES[name]
        return formula(*map(channel, inputs))

    holder = {name: guide for guide in pair.guides for name in guide.names}
    return [
        replace(holder.get(name, pair.guides[0]), data=channel(name)[None].numpy(), names=(name,))
        for name in dict.fromkeys(names)
    ]
