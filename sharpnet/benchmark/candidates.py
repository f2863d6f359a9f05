"""What can take part: a method of the catalog, a user's config, or another tool's rasters."""

import inspect
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sharpnet.config import catalog
from sharpnet.data import Pair
from sharpnet.errors import SharpnetError
from sharpnet.pipeline.summary import fingerprint

MethodLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Method:
    label: str
    config: dict[str, Any]
    shipped: bool

    @classmethod
    def of(cls, method: MethodLike, label: str | None = None) -> "Method":
        name, config = catalog.resolve(method, guided=True)
        return cls(label or name, config, isinstance(method, str) and name == method)

    @property
    def about(self) -> str:
        about = self.config.get("about")
        about = about if isinstance(about, Mapping) else {}
        source = f" ({about['source']})" if about.get("source") else ""
        return f"{about.get('summary') or self.config.get('_target_')}{source}"

    def configured(self, factor: float, seed: int) -> dict[str, Any]:
        """The config, with the pair's factor and the run's seed where the method takes them and sets none."""
        takes, config = catalog.options(self.config), dict(self.config)
        if ("factor" in takes or "factor" in config) and config.get("factor") is None:
            config["factor"] = plain_number(factor)
        if "seed" in takes and not config.get("seed"):
            config["seed"] = seed
        return config

    def identity(self, pair: Pair) -> str:
        """Text that changes with the config, the files that it names, and the source of the class."""
        from hydra.utils import get_object

        try:
            source = inspect.getsourcefile(get_object(self.config["_target_"]))
        except Exception:  # Importing a user's module may raise anything. The run records it.
            source = None
        files = [fingerprint(value) for value in (source, *catalog.files(self.config))]
        return json.dumps([self.config, files], sort_keys=True, default=str)


@dataclass(frozen=True)
class Rasters:
    """Finished results, as FOLDER/SCENE/xFACTOR.tif."""

    label: str
    folder: Path
    about = "Another tool's results, read from rasters"

    def path(self, pair: Pair) -> Path:
        return self.folder / pair.source.name / f"{factor_name(pair)}.tif"

    def identity(self, pair: Pair) -> str:
        path = self.path(pair)
        return json.dumps(fingerprint(path) or (path.is_file() and path.stat().st_mtime_ns))


Candidate = Method | Rasters


def gather(methods: Iterable[MethodLike] | None, rasters: Mapping[str, str | os.PathLike[str]]) -> list[Candidate]:
    """Everything that was asked for, once each. No methods, or the name ``all``, stands for the whole catalog."""
    asked = ["all"] if methods is None else [methods] if isinstance(methods, str) else methods
    listed = [each for method in asked for each in (catalog.names() if method == "all" else [method])]
    found: dict[str, Candidate] = {}
    entrants: list[Candidate] = [Method.of(method) for method in listed]
    entrants += [Rasters(label, Path(path).expanduser()) for label, path in rasters.items()]
    for entrant in entrants:
        if isinstance(entrant, Rasters) and not entrant.folder.is_dir():
            raise SharpnetError(f"{entrant.folder} is not a folder. Give the one that holds SCENE/xFACTOR.tif.")
        if found.setdefault(entrant.label, entrant) != entrant:
            raise SharpnetError(f"Two methods are both called '{entrant.label}'. Rename one's file or label.")
    if not found:
        raise SharpnetError("There is nothing to compare. Name some methods, or leave them out to run all.")
    return list(found.values())


def plain_number(factor: float) -> int | float:
    """4 for 4.0, so that it serves as a size and prints as one."""
    return round(factor) if abs(factor - round(factor)) < 1e-3 else round(float(factor), 3)


def nominal_factor(pair: Pair) -> int | float:
    """The measured ratio of two sensors varies a little from scene to scene, but they belong in one table."""
    return plain_number(round(pair.factor, 1) if pair.real else pair.factor)


def factor_name(pair: Pair) -> str:
    return f"x{nominal_factor(pair)}"
