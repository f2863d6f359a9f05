"""Paths as users give them, and the files on disk that they stand for."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

PathLike = str | os.PathLike[str]

_GDAL_PREFIX = re.compile(r'^(/vsi\w+/\{?|[\w+]{2,}:/*"?)+')
_VRT = "<VRTDataset"
_VRT_SOURCES = "SourceFilename", "SourceDataset"
_SIDECARS = (".aux.xml", ".msk", ".ovr", ".hdr", ".tfw", ".prj", ".dbf", ".shx", ".cpg")


def files_behind(inputs: object) -> set[Path]:
    """Return every file on disk that reading ``inputs`` may touch, with links resolved.

    That includes sidecars, the sources of a VRT at any depth, and the file in a GDAL name such as ``netcdf:a.nc:LST``.

    Args:
        inputs: Paths, selections, results and xarray objects, in lists and mappings. Other values are passed over.

    >>> [path.name for path in files_behind({"guides": [f"netcdf:{__file__}:LST", "absent.tif"], "factor": 4})]
    ['paths.py']
    """
    found: set[Path] = set()
    waiting = list(dict.fromkeys(_names(inputs)))
    while waiting:
        if (name := waiting.pop()).startswith(_VRT):
            waiting += _vrt_sources(name)
            continue
        file = _file_in(name)
        if file is None or (real := Path(os.path.realpath(file))) in found:
            continue
        beside = (stem + suffix for stem in (file, os.path.splitext(file)[0]) for suffix in _SIDECARS)
        found |= {real, *(Path(os.path.realpath(name)) for name in beside if os.path.isfile(name))}
        with suppress(OSError), real.open("rb") as stream:
            if _VRT.encode() in (head := stream.read(1024)):  # GDAL knows a VRT by this, whatever its name.
                waiting += _vrt_sources(head + stream.read(), Path(file).parent, real.parent)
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
    elif hasattr(value, "to_raster"):  # A result.
        yield from _names([getattr(value, "path", None), getattr(value, "_inputs", ())])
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


def _vrt_sources(text: str | bytes, *folders: Path) -> list[str]:
    """Return the names in a VRT, as they stand and as relative to each of ``folders``."""
    with suppress(ElementTree.ParseError):
        nodes = [node for node in ElementTree.fromstring(text).iter() if node.tag in _VRT_SOURCES]
        names = [(node.text or "").strip() for node in nodes]
        return [*names, *(str(folder / name) for folder in folders for name in names)]
    return []


def file_name(text: str) -> str:
    """Return a name, such as one from a table, as a single visible part of a path.

    >>> file_name("../site 1/north")
    '%2E.%2Fsite 1%2Fnorth'
    """
    return re.sub(r"^\.|(?<=^\w):|[/\\\x00-\x1f]", lambda match: f"%{ord(match[0]):02X}", text)
