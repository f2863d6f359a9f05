"""Digests of files, settings and source code, which tell whether a saved result is still current."""

import ast
import hashlib
import importlib.util
import json
import os
import pickle
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from sharpnet.errors import SharpnetError
from sharpnet.utils.paths import PathLike

_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = ("torch", "numpy", "scipy", "scikit-learn", "rasterio", "hydra-core")
_INSTALL_FOLDERS = {"site-packages", "dist-packages"}
_LARGEST_SMALL_FILE = 1 << 28

_versions_seen: dict[Path, set[str]] = defaultdict(set)
"""The digests that each source file has had during this process."""


def digest(value: object) -> str:
    """Return the SHA-256 of settings: anything that JSON holds, and also paths, arrays and torch modules.

    A value that cannot be compared, such as a lambda, gives another digest each time, so it counts as changed.

    >>> digest({"factor": 4, "mask": Path("m.tif")}) == digest({"mask": "m.tif", "factor": 4})
    True
    """
    return hashlib.sha256(json.dumps(value, default=_jsonable, sort_keys=True).encode()).hexdigest()


def _jsonable(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "as_dict"):
        return value.as_dict()
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "named_children"):  # A torch module, recognised without importing torch.
        own = {name: item for name, item in vars(value).items() if not name.startswith("_") and name != "training"}
        weights = dict([*value.named_parameters(recurse=False), *value.named_buffers(recurse=False)])
        return [type(value).__qualname__, own, weights, dict(value.named_children())]
    try:
        pickled = pickle.dumps(value.detach().cpu().numpy() if hasattr(value, "detach") else value)
    except (TypeError, AttributeError, pickle.PicklingError):
        return _never_equal()
    return hashlib.sha256(pickled).hexdigest()


def _never_equal() -> str:
    return os.urandom(8).hex()


def file_digest(path: PathLike) -> str:
    """Return the SHA-256 of a file's content. Raises `SharpnetError` if the file cannot be read."""
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise SharpnetError(f"Cannot read {path}: {error.strerror}. Restore it, or leave it out.") from error


def small_file_digest(source: object) -> str | None:
    """Return the SHA-256 of a file that is quick to read. Return None for a very large file, and for anything else."""
    if isinstance(source, str | os.PathLike) and os.path.isfile(source):
        return file_digest(source) if os.path.getsize(source) <= _LARGEST_SMALL_FILE else None
    return None


def file_stamp(path: PathLike) -> list[int] | None:
    """Return a file's size and modification time in nanoseconds, or None if it is absent."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


@cache
def library_versions() -> dict[str, str]:
    """Return the installed versions of the libraries that results depend on most."""
    return {name: metadata.version(name) for name in _LIBRARIES}


def code_digest(targets: Iterable[str] = ()) -> str:
    """Return a digest of sharpnet's source, of its main libraries' versions, and of the user's code.

    The user's code is each target's module, and every module that it imports, directly or not, even inside a
    function. A package counts with all its Python files. An installed library counts as changed when it is installed
    anew. Code that has no file, or whose file was edited since an earlier call in this process, always counts as
    changed: what is in memory may differ from what is on disk.

    Args:
        targets: The dotted names of classes or modules, such as ``my_net.MyNet``.

    >>> code_digest() == code_digest(["sharpnet.methods.ATPRK"])
    True
    """
    own = {target.partition(".")[0] for target in targets} - {"sharpnet", *sys.stdlib_module_names}
    found: dict[str, object] = {"sharpnet": _source_digests(_python_files([_PACKAGE]))}
    waiting = set(own)
    while waiting:
        name = waiting.pop()
        places = _locate(name)
        if any(_INSTALL_FOLDERS.intersection(place.parts) for place in places):  # Too large to read through.
            entries = [place / "__init__.py" if place.is_dir() else place for place in places]
            found[name] = list(map(file_stamp, sorted(_python_files(places).values()) if name in own else entries))
            continue
        files = _python_files(places)
        found[name] = _never_equal() if name in own and not files else _source_digests(files)
        imported = {module.partition(".")[0] for path in files.values() for module in _imports(path)}
        waiting |= imported - found.keys() - sys.stdlib_module_names - {""}
    return digest([library_versions(), found])


def _locate(name: str) -> list[Path]:
    """Return the file of a top-level module, or the folders of a package, without importing it."""
    if (module := sys.modules.get(name)) is not None:
        folders, file = getattr(module, "__path__", None), getattr(module, "__file__", None)
    elif (spec := importlib.util.find_spec(name)) is not None:
        folders, file = spec.submodule_search_locations, spec.origin
    else:
        return []
    return [Path(place) for place in folders or [file] if place]


def _python_files(places: Iterable[Path]) -> dict[str, Path]:
    """Return the files by their names within each place, so that moving a project changes no digest."""
    return {
        f"{index}/{path.relative_to(place).as_posix()}": path
        for index, place in enumerate(places)
        for path in (place.rglob("*.py") if place.is_dir() else [place])
        if path.is_file()
    }


def _source_digests(files: Mapping[str, Path]) -> dict[str, str]:
    digests = {name: file_digest(path) for name, path in files.items()}
    for name, path in files.items():
        _versions_seen[path].add(digests[name])
        if len(_versions_seen[path]) > 1:
            digests[name] = _never_equal()
    return digests


def _imports(path: Path) -> Iterator[str]:
    """Yield the absolute module names that a file imports, by a statement or by ``import_module("name")``."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # A compiled module, or a file that could not be imported either.
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=aliases):
                yield from (alias.name for alias in aliases)
            case ast.ImportFrom(module=str(name), level=0):
                yield name
            case ast.Call(
                func=ast.Name(id="import_module" | "__import__") | ast.Attribute(attr="import_module"),
                args=[ast.Constant(value=str(name)), *_],
            ):
                yield name
