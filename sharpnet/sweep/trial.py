"""One run of a sweep: one configuration on its scenes. Each finished scene is saved, so a kill loses only one."""

import json
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
import yaml
from threadpoolctl import threadpool_limits

from sharpnet._version import __version__
from sharpnet.benchmark import Case, run_case
from sharpnet.benchmark.case import new_row
from sharpnet.benchmark.case_cache import CachedCase, CaseCache, case_key
from sharpnet.config import catalog, schema
from sharpnet.data import Degradation, Source
from sharpnet.errors import SharpnetError, as_typed
from sharpnet.sharpener import TensorOptions
from sharpnet.sweep.scenes import HashedSource, pair_of
from sharpnet.training import train
from sharpnet.utils.atomic import atomic_path
from sharpnet.utils.fingerprint import digest, library_versions
from sharpnet.utils.nesting import parse_nested


@dataclass(frozen=True)
class Trial:
    """The settings, scenes and code of one run. It is pickled to the launcher's workers."""

    name: str
    """The method's name."""
    method: dict[str, Any]
    trainer: dict[str, Any] | None
    data: schema.Data
    seed: int
    device: str
    threads: int
    scenes: tuple[HashedSource, ...]
    code: dict[str, str]
    """The digest of the source code, and that of each file that the options name."""
    training_scenes: tuple[HashedSource, ...] = ()

    @property
    def config(self) -> dict[str, Any]:
        """The resolved settings, as config.yaml records them."""
        own = {"seed": self.seed, "device": self.device, "threads": self.threads}
        return {"method": self.method, "trainer": self.trainer, "data": asdict(self.data), **own}

    @cached_property
    def key(self) -> str:
        """The name of the run's folder."""
        return f"{self.name.replace('/', '-')}-{digest(self.config)[:12]}"

    def stamp(self, *scenes: HashedSource) -> str:
        """Return a key that changes with the code, and with the files of ``scenes`` and of the training scenes."""
        seen = [(scene.source.name, scene.source.place, scene.hashes) for scene in (*scenes, *self.training_scenes)]
        return case_key(self.code, seen)

    def cases(self, folder: Path) -> list[CachedCase | None]:
        """Return the saved case of each scene, or None where it is absent, damaged or out of date."""
        return [CaseCache(folder / "cases").load(self.stamp(scene)) for scene in self.scenes]

    def pending(self, folder: Path) -> list[HashedSource]:
        """Return the scenes still to run. Failures are tried again, as their cause may have been the machine."""
        saved = zip(self.scenes, self.cases(folder), strict=True)
        return [scene for scene, case in saved if case is None or case.row["status"] == "failed"]

    def execute(self, folder: Path) -> Iterator[HashedSource]:
        """Train if need be, then score the pending scenes. Yields each once it is saved."""
        (folder / "cases").mkdir(parents=True, exist_ok=True)
        self._describe(folder)
        with _threads(self.threads):
            method = self.method | self._train(folder)
            for scene in self.pending(folder):
                case = self._score(scene.source, method)
                zones = {name: values[values.isfinite()].numpy() for name, values in case.zones.items()}
                CaseCache(folder / "cases").save(self.stamp(scene), CachedCase(case.row, zones))
                yield scene

    def rerun(self, source: Source, folder: Path) -> Case:
        """Run a finished scene again, for the image that its saved case lacks."""
        with _threads(self.threads):
            return self._score(source, self.method | self._train(folder))

    def _score(self, source: Source, method: Mapping[str, Any]) -> Case:
        try:
            pair = pair_of(source, self.data, self.seed)
        except SharpnetError as error:
            return Case(
                new_row(source, self.data.factor, self.name, "skipped", str(error), catalog.chosen_preset(method))
            )
        return run_case(pair, method, label=self.name, device=self.device, seed=self.seed)

    def _train(self, folder: Path) -> dict[str, Any]:
        """Train, unless that is already done. Return the options, such as a path, that load the trained method."""
        if self.trainer is None:
            return {}
        record = _load(folder / "trained.json", self.stamp())
        if record is None or not all((folder / name).exists() for name in record["files"]):
            trained = train(
                self.method,
                [scene.source for scene in self.training_scenes],
                out=folder / "trained.safetensors",
                factor=self.data.factor,
                trainer=self.trainer,
                degradation=Degradation(**self.data.degradation),
                seed=self.seed,
                device=self.device,
                progress=False,
            )
            options = json.loads(json.dumps(trained.options, default=str))
            options = {
                key: trained.path.name if value == str(trained.path) else value for key, value in options.items()
            }
            files = [trained.path.name] * trained.path.exists()
            record = {"stamp": self.stamp(), "options": options, "files": files, "summary": trained.summary}
            _save(folder / "trained.json", record)
        paths = {key: str(folder / value) for key, value in record["options"].items() if value in record["files"]}
        return record["options"] | paths

    def _describe(self, folder: Path) -> None:
        with atomic_path(folder / "config.yaml") as temporary:
            text = yaml.safe_dump(as_typed(self.config), sort_keys=False, allow_unicode=True)
            temporary.write_text(text, encoding="utf-8")
        versions = {"sharpnet": __version__, "python": platform.python_version(), **library_versions()}
        inputs = {scene.source.name: scene.hashes for scene in (*self.scenes, *self.training_scenes)}
        # Unless the config sets them, these come from each scene and not from the constructor's defaults.
        unset = {"factor", *TensorOptions.__annotations__} - self.method.keys()
        options = {name: option.default for name, option in catalog.options(self.method).items() if name not in unset}
        facts = {"seed": self.seed, "versions": versions, "platform": platform.platform(), "code": self.code}
        _save(folder / "run.json", as_typed(facts | {"options": options, "inputs": inputs}), indent=2)


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    try:
        with threadpool_limits(count):
            torch.set_num_threads(count)
            yield
    finally:
        torch.set_num_threads(before)


def _save(path: Path, record: dict[str, Any], indent: int | None = None) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(
            json.dumps({"format": schema.FORMAT} | record, indent=indent, default=str) + "\n", encoding="utf-8"
        )


def _load(path: Path, stamp: str) -> dict[str, Any] | None:
    try:
        record = parse_nested(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict):
        return None
    schema.check_format(record.get("format"), path)
    return record if record.get("stamp") == stamp else None
