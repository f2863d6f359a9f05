"""The candidates of a benchmark: a shipped method, a user's config, or a folder of another tool's results."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from sharpnet.config import catalog
from sharpnet.config.networks import fits_checkpoint
from sharpnet.data import Pair
from sharpnet.errors import SharpnetError, unknown
from sharpnet.utils.fingerprint import code_digest, digest, file_digest
from sharpnet.utils.options import check, plain_number
from sharpnet.utils.paths import file_name

MethodLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Method:
    """A method's config and label. ``shipped`` is true if it was asked for by its name in the catalog."""

    label: str
    config: dict[str, Any]
    shipped: bool

    @classmethod
    def of(cls, method: MethodLike, label: str | None = None) -> "Method":
        """Return the candidate for a name, a config or a YAML file."""
        name, config = catalog.resolve(method, guided=True)
        if isinstance(method, str) and name == method.partition(":")[0]:
            default = catalog.chosen_preset(config) == catalog.chosen_preset(catalog.config(name))
            return cls(label or (name if default else method), config, shipped=True)
        return cls(label or name, config, shipped=False)

    @property
    def preset(self) -> str | None:
        """The name of the method's preset, if it has one."""
        return catalog.chosen_preset(self.config)

    @property
    def about(self) -> str:
        """One line on the method, for the report."""
        about = self.config.get("about")
        about = about if isinstance(about, Mapping) else {}
        source = f" ({about['source']})" if about.get("source") else ""
        return f"{about.get('summary') or self.config.get('_target_')}{source}"

    def configured(self, factor: float, seed: int) -> dict[str, Any]:
        """Return the config, with the pair's factor and the run's seed if the method takes them and sets none."""
        takes, config = catalog.options(self.config), dict(self.config)
        if ("factor" in takes or "factor" in config) and config.get("factor") is None:
            config["factor"] = plain_number(factor)
        if "seed" in takes and not config.get("seed"):
            config["seed"] = seed
        return config

    @cached_property
    def _fingerprint(self) -> str:
        with suppress(Exception, SystemExit):  # Importing a user's module may raise anything. The run records it.
            catalog.options(self.config)  # The import may extend sys.path, where the module's own imports are found.
        files = list(map(file_digest, catalog.files(self.config)))
        return digest([self.config, files, code_digest(catalog.targets(self.config))])

    def fingerprint(self, pair: Pair) -> str:
        """Return a digest of the config, the files that it names, sharpnet's source and the user's modules."""
        return self._fingerprint


@dataclass(frozen=True)
class RasterFolder:
    """Another tool's finished results, stored as FOLDER/SCENE/xFACTOR.tif."""

    label: str
    folder: Path
    preset = None
    about = "Another tool's results, read from rasters"

    def path(self, pair: Pair) -> Path:
        """Return where the result for a pair should be."""
        return self.folder / file_name(pair.source.name) / f"{factor_name(pair)}.tif"

    def fingerprint(self, pair: Pair) -> str:
        """Return a digest of the pair's result, and of the source code that scores it."""
        return digest([self.path(pair).is_file() and file_digest(self.path(pair)), code_digest()])


Candidate = Method | RasterFolder


def with_options(candidates: Sequence[Candidate], options: Mapping[str, Any]) -> list[Candidate]:
    """Give each option to the methods that have it, and a checkpoint only to the method that it was trained for."""
    if "preset" in options:
        raise SharpnetError("A preset is part of a method's name here. Write it like --methods atprk:paper.")
    changed = list(candidates)
    for key, value in options.items():
        configs = {at: each.config | {key: value} for at, each in enumerate(changed) if isinstance(each, Method)}
        known = {at: catalog.options(config) for at, config in configs.items()}
        takers = [at for at in configs if key in known[at]]
        if not takers:
            raise unknown("option of these methods", key, sorted({name for each in known.values() for name in each}))
        for at in takers:
            check({key: value}, known[at], changed[at].label)
        if key == "checkpoint" and not (takers := [at for at in takers if fits_checkpoint(configs[at])]):
            raise SharpnetError(f"{value} was trained for none of these methods. Add its method to --methods.")
        for at in takers:
            changed[at] = Method(changed[at].label, configs[at], shipped=False)
    return changed


def gather(methods: Iterable[MethodLike] | None, rasters: Mapping[str, str | os.PathLike[str]]) -> list[Candidate]:
    """Return the candidates that were asked for, once each. None or ``all`` means every shipped method and preset."""
    asked = ["all"] if methods is None else [methods] if isinstance(methods, str) else methods
    listed = [each for method in asked for each in (catalog.variants() if method == "all" else [method])]
    found: dict[str, Candidate] = {}
    candidates: list[Candidate] = [Method.of(method) for method in listed]
    candidates += [RasterFolder(label, Path(path).expanduser()) for label, path in rasters.items()]
    for candidate in candidates:
        if isinstance(candidate, RasterFolder) and not candidate.folder.is_dir():
            raise SharpnetError(f"{candidate.folder} is not a folder. Give the one that holds SCENE/xFACTOR.tif.")
        if found.setdefault(candidate.label, candidate) != candidate:
            raise SharpnetError(f"Two methods are both called '{candidate.label}'. Rename one's file or label.")
    if not found:
        raise SharpnetError("There is nothing to compare. Name some methods, or leave them out to run all.")
    return list(found.values())


def nominal_factor(pair: Pair) -> int | float:
    """Return the factor under which a pair is listed. A real pair's is rounded, as it varies a little by scene."""
    return plain_number(round(pair.factor, 1) if pair.real else pair.factor)


def factor_name(pair: Pair) -> str:
    """Return a pair's factor as file names have it, such as ``x4``."""
    return f"x{nominal_factor(pair)}"
