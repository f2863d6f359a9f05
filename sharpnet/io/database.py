"""What training leaves: one safetensors file, with a versioned JSON header that says what it was made from."""

import json
import math
import os
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sharpnet._version import __version__
from sharpnet.errors import SharpnetError
from sharpnet.utils.atomic import atomic_path
from sharpnet.utils.paths import PathLike

__all__ = ["FORMAT", "Header", "load", "peek", "save"]

FORMAT = 1

_KEY = "sharpnet"
_PREFIX = 8  # A safetensors file starts with the length of its JSON table, in so many bytes.
_LONGEST_TABLE = 100_000_000
_REMEDY = "Give a file that 'sharpnet train' wrote."

Arrays = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Header:
    method: str
    """The method that reads it."""
    factor: float
    footprint: dict[str, Any]
    """How its coarse images were made: ``law``, ``psf`` and ``width``."""
    pixel_size: float
    """The side of its fine pixels in metres."""
    sources: list[dict[str, Any]]
    """The ``name``, ``date`` and ``sha256`` of each image that it has seen."""
    extra: dict[str, Any] = field(default_factory=dict)
    """The method's own facts, in plain types."""


def save(path: PathLike, header: Header, arrays: Arrays) -> None:
    """Write a database whole or not at all."""
    from safetensors.numpy import save as encode

    packed = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    facts = {"format": FORMAT, "version": __version__, "crc32": _checksum(packed), **asdict(header)}
    with atomic_path(path) as temporary:
        temporary.write_bytes(encode(packed, {_KEY: json.dumps(facts)}))


def peek(path: PathLike, method: str | None = None) -> Header:
    """The header alone. A file that is cut short, foreign, newer, or for another than ``method`` is refused."""
    return _header(_facts(path), path, method)


def load(path: PathLike, method: str | None = None) -> tuple[Header, dict[str, NDArray[Any]]]:
    """The header and the arrays. It refuses what `peek` does, and also damaged content."""
    from safetensors import SafetensorError
    from safetensors.numpy import load_file

    facts = _facts(path)
    header = _header(facts, path, method)
    try:
        arrays = load_file(Path(path).expanduser())
    except (SafetensorError, OSError, TypeError, ValueError) as error:
        raise _damaged(path, str(error)) from error
    if _checksum(arrays) != facts.get("crc32"):
        raise _damaged(path, "its content does not match its checksum")
    return header, arrays


def _facts(path: PathLike) -> dict[str, Any]:
    try:
        with open(Path(path).expanduser(), "rb") as file:
            size, length = os.fstat(file.fileno()).st_size, int.from_bytes(file.read(_PREFIX), "little")
            text = file.read(length) if length <= _LONGEST_TABLE else b""
    except OSError as error:
        raise SharpnetError(f"Cannot read the database {path}: {error.strerror}. {_REMEDY}") from error
    if not text.startswith(b"{"):
        cause = "it is empty" if size == 0 else "it is not a safetensors file"
        raise SharpnetError(f"{path} is not a database: {cause}. {_REMEDY}")
    if len(text) < length:
        raise _truncated(path, size, f"more than {_PREFIX + length:,}")
    try:
        table = json.loads(text)
        own = (table.pop("__metadata__", None) or {}).get(_KEY)
        facts = None if own is None else dict(json.loads(own))
        whole = _PREFIX + length + max((entry["data_offsets"][1] for entry in table.values()), default=0)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise _damaged(path, "its table of contents cannot be read") from error
    if facts is None:
        raise SharpnetError(f"{path} is a safetensors file of another program, not a sharpnet database. {_REMEDY}")
    if size < whole:
        raise _truncated(path, size, f"{whole:,}")
    return facts


def _header(facts: dict[str, Any], path: PathLike, method: str | None) -> Header:
    found = facts.get("format")
    if isinstance(found, int) and found > FORMAT:
        raise SharpnetError(f"{path} has format {found}, from a newer sharpnet. Upgrade to use it.")
    kinds: dict[str, Any] = {"method": str, "footprint": dict, "sources": list, "extra": dict}
    kinds |= dict.fromkeys(("factor", "pixel_size"), int | float)
    for name, kind in {"format": int, **kinds}.items():
        if not isinstance(value := facts.get(name), kind) or (isinstance(value, float) and not math.isfinite(value)):
            raise _damaged(path, f"its header has no usable {name}")
    header = Header(**{name: facts[name] for name in kinds})
    if method is not None and header.method != method:
        raise SharpnetError(
            f"{path} is a database for {header.method}, not for {method}. "
            f"Use --method {header.method}, or make one with 'sharpnet train method={method}'."
        )
    return header


def _checksum(arrays: Arrays) -> int:
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].reshape(-1).view(np.uint8).data, total)
    return total


def _truncated(path: PathLike, size: int, whole: str) -> SharpnetError:
    return SharpnetError(f"The database {path} is truncated: it has {size:,} of {whole} bytes. Copy or train it again.")


def _damaged(path: PathLike, cause: str) -> SharpnetError:
    return SharpnetError(f"The database {path} is damaged: {cause}. Copy or train it again.")
