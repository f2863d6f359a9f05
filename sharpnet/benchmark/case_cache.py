"""Finished cases on disk, so that a benchmark or a sweep runs only what is new or changed."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sharpnet.benchmark.results_csv import Row
from sharpnet.benchmark.thumbnails import Thumbnail
from sharpnet.data import Pair
from sharpnet.utils.atomic import atomic_path
from sharpnet.utils.fingerprint import digest

FORMAT = 1
"""The format version. It is part of every key, so a case of another format is run again rather than misread."""


@dataclass(frozen=True)
class CachedCase:
    """What is saved of a case: its row, its scores by zone, and the thumbnails for the report."""

    row: Row
    zones: dict[str, NDArray[np.floating]] = field(default_factory=dict)
    pictures: dict[str, Thumbnail] = field(default_factory=dict)


def case_key(*parts: object) -> str:
    """Return the name under which a case is saved. ``parts`` must hold all that its scores depend on."""
    return digest([FORMAT, parts])[:24]


def pair_digest(pair: Pair) -> str:
    """Return a digest that changes with any pixel or setting of a pair."""
    rasters = [
        (hashlib.sha256(np.ascontiguousarray(r.data).data).hexdigest(), r.data.shape, r.transform[:6], r.names, r.unit)
        for r in (pair.coarse, pair.truth, *pair.guides, *chain(*pair.extras.values()))
    ]
    tags = [raster.tags for raster in (pair.coarse, *chain(*pair.extras.values()))]
    return digest([pair.source.name, pair.source.place, pair.factor, pair.psf, pair.real, tags, rasters])


@dataclass(frozen=True)
class CaseCache:
    """A folder with one file for each finished case, named by `case_key`."""

    folder: Path

    def load(self, key: str) -> CachedCase | None:
        """Return a saved case, or None if it is absent or damaged."""
        try:
            with (self.folder / f"{key}.npz").open("rb") as file, np.load(file) as stored:
                facts = json.loads(stored["facts"].tobytes())
                zones = {name: stored[f"zone_{name}"] for name in facts["zones"]}
                pictures = {name: Thumbnail(stored[name], *ends) for name, ends in facts["pictures"].items()}
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error):
            return None
        return CachedCase(facts["row"], zones, pictures)

    def save(self, key: str, record: CachedCase) -> None:
        """Save a case. Its file appears whole or not at all."""
        ends = {name: (picture.low, picture.high) for name, picture in record.pictures.items()}
        facts = json.dumps({"row": record.row, "zones": list(record.zones), "pictures": ends})
        arrays: dict[str, Any] = {f"zone_{name}": values for name, values in record.zones.items()}
        arrays |= {name: picture.codes for name, picture in record.pictures.items()}
        with atomic_path(self.folder / f"{key}.npz") as temporary:
            np.savez_compressed(temporary, facts=np.frombuffer(facts.encode(), np.uint8), **arrays)

    def marker(self, key: str) -> Path:
        """Return the file that exists while a case runs. It holds a byte for each unfinished attempt."""
        return self.folder / f"{key}.started"

    def deaths(self, key: str) -> int:
        """Return how often the process was killed while it ran this case."""
        return self.marker(key).stat().st_size if self.marker(key).exists() else 0

    @contextmanager
    def running(self, key: str) -> Iterator[None]:
        """Mark a case as started for the length of the block, so that a kill leaves a trace."""
        self.marker(key).write_bytes(b"." * (self.deaths(key) + 1))
        try:
            yield
        finally:
            self.marker(key).unlink(missing_ok=True)
