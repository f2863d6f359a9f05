"""The scenes that a data config selects, and the hashes by which a changed input is noticed."""

import hashlib
import inspect
import os
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from sharpnet.config import catalog
from sharpnet.data import Source, check_split, find_sources, split_sources
from sharpnet.errors import SharpnetError, unknown
from sharpnet.sweep import schema
from sharpnet.sweep.trial import HashedSource


class Inventory:
    """It lists each folder and hashes each file once, however many runs use them."""

    def __init__(self) -> None:
        self._sources: dict[str, list[Source]] = {}
        self._hashes: dict[Path, str] = {}

    def scenes(self, data: schema.Data, holding_out: bool = False) -> tuple[HashedSource, ...]:
        """The scenes to score. With ``holding_out``, those that methods are trained on are not among them."""
        if not holding_out or data.train is not None:
            return self._hashed(select(self._found(data.root), data.root, data.split, data.scenes))
        if data.split == "train":
            raise SharpnetError("Methods would be scored on what they learned. Leave out data.split, or give val.")
        sources = [source for part in self._splits(data.root).values() for source in part]
        return self._hashed(select(sources, data.root, data.split or "val", data.scenes))

    def lessons(self, data: schema.Data, scored: Sequence[HashedSource]) -> tuple[HashedSource, ...]:
        """The scenes to train on. They are refused if they leak into those that are ``scored``."""
        if data.train is None:
            return self._hashed(self._splits(data.root)["train"])
        sources = [source for source in self._found(data.train) if source.split in (None, "train")]
        check_split({"trained on": sources, "scored": [scene.source for scene in scored]})
        return self._hashed(sources)

    def _found(self, root: str) -> list[Source]:
        if root not in self._sources:
            self._sources[root] = find_sources(root)
        return self._sources[root]

    def _splits(self, root: str) -> dict[str, list[Source]]:
        try:
            return split_sources(self._found(root))
        except SharpnetError as error:
            cause = str(error).partition(". ")[0]
            raise SharpnetError(
                f"{root} cannot serve both to train and to score. {cause}. Give data.train=FOLDER with other images."
            ) from error

    def _hashed(self, sources: Sequence[Source]) -> tuple[HashedSource, ...]:
        return tuple(HashedSource(source, {str(path): self._hash(path) for path in source.files}) for source in sources)

    def code(self, *configs: Mapping[str, Any]) -> dict[str, str]:
        """The hashes of each ``_target_``'s source file, of the files that the options name, and of weights."""
        found: dict[str, str] = {}
        for config in configs:
            target = config["_target_"]
            source = getattr(inspect.getmodule(get_object(target)), "__file__", None)
            found |= self.files(catalog.files(config))
            if source is not None and os.path.isfile(source):
                found[target] = self._hash(Path(source))
        return found

    def files(self, values: Iterable[object]) -> dict[str, str]:
        """The hashes of those values that name a file."""
        return {path: self._hash(Path(path)) for path in values if isinstance(path, str) and os.path.isfile(path)}

    def _hash(self, path: Path) -> str:
        if path not in self._hashes:
            try:
                with path.open("rb") as file:
                    self._hashes[path] = hashlib.file_digest(file, "sha256").hexdigest()
            except OSError as error:
                raise SharpnetError(f"Cannot read {path}: {error.strerror}. Restore it, or leave it out.") from error
        return self._hashes[path]


def select(sources: list[Source], root: str, split: str | None, patterns: Sequence[str] | None) -> list[Source]:
    """The sources of one split whose names match. A split or a pattern that finds nothing is refused."""
    if split is not None:
        if split not in (splits := sorted({source.split for source in sources if source.split})):
            raise unknown(f"split of {root}", split, splits)
        sources = [source for source in sources if source.split == split]
    for pattern in patterns or ():
        if not any(_matches(source, pattern) for source in sources):
            raise unknown(f"scene of {root}", pattern, [source.name for source in sources])
    return [source for source in sources if any(_matches(source, pattern) for pattern in patterns or ["*"])]


def _matches(source: Source, pattern: str) -> bool:
    return source.name == pattern or fnmatchcase(source.name, pattern)
