"""Paths as users give them, and the files on disk that they stand for."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

PathLike = str | os.PathLike[str]

_GDAL_PREFIX = re.compile(r'^(/vsi\w+/\{?|[\w+]{2,}:/*"?)+')
_SIDECARS = (".aux.xml", ".msk", ".ovr", ".hdr", ".tfw", ".prj", ".dbf", ".shx", ".cpg")


def files_behind(inputs: object) -> set[Path]:
    """Return every file on disk that reading ``inputs`` may touch, with links resolved.

    That includes sidecars, the sources of a VRT at any depth, and the file in a GDAL name such as ``netcdf:a.nc:LST``.

    Args:
        inputs: Paths, selections and xarray objects, in lists and mappings of any depth. Other values are passed over.

    >>> [path.name for path in files_behind({"guides": [f"netcdf:{__file__}:LST", "absent.tif"], "factor": 4})]
    ['paths.py']
    """
    found: set[Path] = set()
    waiting = list(dict.fromkeys(_names(inputs)))
    while waiting:
        file = _file_in(waiting.pop())
        if file is None or (real := Path(os.path.realpath(file))) in found:
            continue
        beside = (stem + suffix for stem in (file, os.path.splitext(file)[0]) for suffix in _SIDECARS)
        found |= {real, *(Path(os.path.realpath(name)) for name in beside if os.path.isfile(name))}
        waiting += _vrt_sources(real) if real.suffix.lower() == ".vrt" else []
    return found


def _names(value: object) -> Iterator[str]:
    if isinstance(value, str | os.PathLike):
        yield os.path.expanduser(os.fsdecode(value))
    elif isinstance(encoding := getattr(value, "encoding", None), dict):  # An xarray object.
        yield from _names(encoding.get("source"))
    elif isinstance(value, Mapping):
        yield from _names(list(value.values()))
    elif isinstance(value, list | tuple | set | Iterator):
        for item in value:
            yield from _names(item)
    elif hasattr(value, "as_dict"):  # A selection.
        yield from _names(getattr(value, "source", None))


def _file_in(name: str) -> str | None:
    """Return the file that a name is or, for a variable or a member of an archive, that it lies in."""
    if os.path.isfile(name):
        return name
    if (inner := _GDAL_PREFIX.sub("", name)) == name:
        return None
    starts = [inner[: end.start()] for end in re.finditer(r'[/!?:"}]|$', inner)]
    return next((file for start in starts for file in (start, f"/{start}") if os.path.isfile(file)), None)


def _vrt_sources(path: Path) -> list[str]:
    with suppress(OSError, ElementTree.ParseError):
        nodes = [node for node in ElementTree.parse(path).iter() if node.tag in ("SourceFilename", "SourceDataset")]
        names = [(node.text or "").strip() for node in nodes]
        return [*names, *(str(path.parent / name) for name in names)]  # A name may be relative to either folder.
    return []


def file_name(text: str) -> str:
    """Return a name, such as one from a table, as a single visible part of a path.

    >>> file_name("../site 1/north")
    '%2E.%2Fsite 1%2Fnorth'
    """
    return re.sub(r"^\.|(?<=^\w):|[/\\\x00-\x1f]", lambda match: f"%{ord(match[0]):02X}", text)
