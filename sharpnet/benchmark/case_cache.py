"""Finished cases on disk, so that a run can resume and a method can be added later."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sharpnet.benchmark.results_csv import Row
from sharpnet.benchmark.thumbnails import Picture
from sharpnet.data import Pair
from sharpnet.utils.atomic import atomic_path

FORMAT = 1
"""It is part of every key, so a case of another format is run again rather than misread."""


@dataclass(frozen=True)
class Record:
    """What the report needs of a case."""

    row: Row
    zones: dict[str, NDArray[np.float32]] = field(default_factory=dict)
    pictures: dict[str, Picture] = field(default_factory=dict)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr((FORMAT, parts)).encode()).hexdigest()[:24]


def pair_digest(pair: Pair) -> str:
    """It changes with any pixel or setting that a score depends on."""
    rasters = [
        (hashlib.sha256(np.ascontiguousarray(r.data).data).digest(), r.data.shape, r.transform[:6], r.names, r.unit)
        for r in (pair.coarse, pair.truth, *pair.guides)
    ]
    return digest(pair.source.name, pair.source.place, pair.factor, pair.psf, pair.real, pair.coarse.tags, rasters)


@dataclass(frozen=True)
class Store:
    folder: Path

    def load(self, key: str) -> Record | None:
        """None for a case that is absent or damaged."""
        try:
            with (self.folder / f"{key}.npz").open("rb") as file, np.load(file) as stored:
                facts = json.loads(stored["facts"].tobytes())
                zones = {name: stored[f"zone_{name}"] for name in facts["zones"]}
                pictures = {name: Picture(stored[name], *ends) for name, ends in facts["pictures"].items()}
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error):
            return None
        return Record(facts["row"], zones, pictures)

    def save(self, key: str, record: Record) -> None:
        ends = {name: (picture.low, picture.high) for name, picture in record.pictures.items()}
        facts = json.dumps({"row": record.row, "zones": list(record.zones), "pictures": ends})
        arrays: dict[str, Any] = {f"zone_{name}": values for name, values in record.zones.items()}
        arrays |= {name: picture.codes for name, picture in record.pictures.items()}
        with atomic_path(self.folder / f"{key}.npz") as temporary:
            np.savez_compressed(temporary, facts=np.frombuffer(facts.encode(), np.uint8), **arrays)

    def marker(self, key: str) -> Path:
        return self.folder / f"{key}.started"

    def deaths(self, key: str) -> int:
        """How often the process has died in this case without a chance to clean up."""
        return self.marker(key).stat().st_size if self.marker(key).exists() else 0

    @contextmanager
    def running(self, key: str) -> Iterator[None]:
        self.marker(key).write_bytes(b"." * (self.deaths(key) + 1))
        try:
            yield
        finally:
            self.marker(key).unlink(missing_ok=True)
