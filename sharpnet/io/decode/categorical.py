"""Categorical guides, such as land cover, as one channel per class."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sharpnet.io.raster.source import Array

MAX_CLASSES = 16
_MIN_SHARE = 0.002


@dataclass(frozen=True)
class Classes:
    """The classes of a categorical band that get a channel each. With ``rest``, one more channel holds all others."""

    codes: tuple[float, ...]
    rest: bool

    @classmethod
    def count(cls, sample: Array) -> "Classes":
        codes, counts = np.unique(sample, return_counts=True)
        common = np.argsort(-counts, kind="stable")[: max((counts >= _MIN_SHARE * counts.sum()).sum(), 1)]
        if len(codes) <= min(len(common) + 1, MAX_CLASSES):  # One rare class has nothing to merge with.
            return cls(tuple(codes.tolist()), rest=False)
        return cls(tuple(np.sort(codes[common[: MAX_CLASSES - 1]]).tolist()), rest=True)

    @property
    def labels(self) -> list[str]:
        return [f"{code:.10g}" for code in self.codes] + ["other"] * self.rest

    def expand(self, band: Array, out: Array) -> None:
        """Fill the (class, y, x) array ``out`` with 1 where ``band`` holds the class."""
        for channel, code in zip(out, self.codes, strict=False):
            np.equal(band, code, out=channel, casting="unsafe")
        if self.rest:
            np.subtract(1, out[:-1].sum(0), out=out[-1])


def looks_categorical(values: Array, patches: Sequence[Array]) -> bool:
    """Whether a band clearly holds class codes: a few whole numbers, in patches, that are not steps of a slope.

    ``values`` are its valid sampled pixels, and ``patches`` the (y, x) pieces that they come from.
    """
    if len(values) < 200 or len(np.unique(values[:2000])) > 32:
        return False
    codes = np.unique(values)
    if not 3 <= len(codes) <= 32 or (codes != np.round(codes)).any():
        return False
    steps = []
    for patch in patches:
        rank, known = np.searchsorted(codes, patch), np.isin(patch, codes)
        steps += [np.diff(r)[k[:, 1:] & k[:, :-1]] for r, k in ((rank, known), (rank.T, known.T))]
    step = np.abs(np.concatenate(steps))
    if (step == 0).sum() < 0.5 * len(step):
        return False
    return bool((step > 1).sum() > 0.2 * (step > 0).sum() or (len(codes) <= 8 and np.diff(codes).max() > 1))
