"""One configuration on its scenes. Each finished scene is saved, so a killed run loses only the one in hand."""

import hashlib
import json
import os
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
import yaml
from threadpoolctl import threadpool_limits

from sharpnet._version import __version__
from sharpnet.benchmark import Case, run_case
from sharpnet.benchmark.case import new_row
from sharpnet.config import catalog
from sharpnet.data import Source
from sharpnet.errors import SharpnetError
from sharpnet.sharpener import TensorOptions
from sharpnet.sweep import schema
from sharpnet.sweep.pairs import degradation_of, pair_of
from sharpnet.training import train
from sharpnet.utils.atomic import atomic_path

_LIBRARIES = ("torch", "numpy", "scipy", "scikit-learn", "rasterio", "hydra-core")

Record = dict[str, Any]
"""A case as it is stored: its ``row``, its ``zones``, and the ``stamp`` of what it was computed from."""


@dataclass(frozen=True)
class HashedSource:
    source: Source
    hashes: dict[str, str]
    """The SHA-256 of each of its files."""


@dataclass(frozen=True)
class Trial:
    """Everything that decides a set of scores. It is pickled to the launcher's workers."""

    name: str
    """The method's."""
    method: dict[str, Any]
    trainer: dict[str, Any] | None
    data: schema.Data
    seed: int
    device: str
    threads: int
    scenes: tuple[HashedSource, ...]
    code: dict[str, str]
    """The SHA-256 of the method's and the trainer's source, and of the files that their options name."""
    lessons: tuple[HashedSource, ...] = ()
    """What the trainer learns from."""

    @property
    def config(self) -> dict[str, Any]:
        own = {"seed": self.seed, "device": self.device, "threads": self.threads}
        return {"method": self.method, "trainer": self.trainer, "data": asdict(self.data), **own}

    @cached_property
    def key(self) -> str:
        """The name of its folder."""
        return f"{self.name.replace('/', '-')}-{digest(self.config)}"

    def stamp(self, *scenes: HashedSource) -> str:
        """It changes with the code, and with the files of these scenes and of those that were trained on."""
        seen = [(scene.source.name, scene.source.place, scene.hashes) for scene in (*scenes, *self.lessons)]
        return digest([__version__, self.code, seen])

    def records(self, folder: Path) -> list[Record | None]:
        """What is stored for each scene; None where it is absent, damaged or out of date."""
        return [_load(_case_path(folder, scene), self.stamp(scene)) for scene in self.scenes]

    def pending(self, folder: Path) -> list[HashedSource]:
        """The scenes still to run. Failures are tried again, as their cause may have been the machine."""
        pairs = zip(self.scenes, self.records(folder), strict=True)
        return [scene for scene, record in pairs if record is None or record["row"]["status"] == "failed"]

    def execute(self, folder: Path) -> Iterator[HashedSource]:
        """Train if need be, then score the pending scenes. Yields each once it is saved."""
        (folder / "cases").mkdir(parents=True, exist_ok=True)
        self._describe(folder)
        with _threads(self.threads):
            method = self.method | self._train(folder)
            for scene in self.pending(folder):
                case = self._score(scene.source, method)
                zones = {name: values[values.isfinite()].tolist() for name, values in case.zones.items()}
                _save(_case_path(folder, scene), {"stamp": self.stamp(scene), "row": case.row, "zones": zones})
                yield scene

    def _score(self, source: Source, method: Mapping[str, Any]) -> Case:
        try:
            pair = pair_of(source, self.data, self.seed)
        except SharpnetError as error:
            return Case(new_row(source, self.data.factor, self.name, "skipped", str(error)))
        return run_case(pair, method, label=self.name, device=self.device, seed=self.seed)

    def _train(self, folder: Path) -> dict[str, Any]:
        """The options, such as a path to weights, with which the trained method is built."""
        if self.trainer is None:
            return {}
        record = _load(folder / "trained.json", self.stamp())
        if record is None or not all(map(os.path.exists, record["files"])):
            trained = train(
                self.method,
                [scene.source for scene in self.lessons],
                out=folder / "trained.safetensors",
                factor=self.data.factor,
                trainer=self.trainer,
                degradation=degradation_of(self.data),
                seed=self.seed,
                device=self.device,
                progress=False,
            )
            options = json.loads(json.dumps(trained.options, default=str))
            files = [str(trained.path)] * trained.path.exists()
            record = {"stamp": self.stamp(), "options": options, "files": files, "summary": trained.summary}
            _save(folder / "trained.json", record)
        return record["options"]

    def _describe(self, folder: Path) -> None:
        with atomic_path(folder / "config.yaml") as temporary:
            temporary.write_text(yaml.safe_dump(self.config, sort_keys=False, allow_unicode=True), encoding="utf-8")
        versions = {"sharpnet": __version__, "python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _LIBRARIES}
        inputs = {scene.source.name: scene.hashes for scene in (*self.scenes, *self.lessons)}
        # Unless the config sets them, these come from each scene and not from the constructor's defaults.
        unset = {"factor", *TensorOptions.__annotations__} - self.method.keys()
        options = {name: option.default for name, option in catalog.options(self.method).items() if name not in unset}
        facts = {"seed": self.seed, "versions": versions, "platform": platform.platform(), "code": self.code}
        _save(folder / "run.json", facts | {"options": options, "inputs": inputs}, indent=2)


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:12]


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    try:
        with threadpool_limits(count):
            torch.set_num_threads(count)
            yield
    finally:
        torch.set_num_threads(before)


def _case_path(folder: Path, scene: HashedSource) -> Path:
    return folder / "cases" / f"{digest(scene.source.name)}.json"


def _save(path: Path, record: Record, indent: int | None = None) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(
            json.dumps({"format": schema.FORMAT} | record, indent=indent, default=str) + "\n", encoding="utf-8"
        )


def _load(path: Path, stamp: str) -> Record | None:
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict):
        return None
    schema.check_format(record.get("format"), path)
    return record if record.get("stamp") == stamp else None
