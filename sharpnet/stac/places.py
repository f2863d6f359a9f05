"""Lists of places to fetch as one archive for training."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from sharpnet.config.catalog import is_file
from sharpnet.config.typed_yaml import check_keys, read_yaml
from sharpnet.errors import SharpnetError, unknown
from sharpnet.utils.paths import PathLike, file_name
from sharpnet.utils.resources import shipped

_VERSION = 1
_SPLITS = ("train", "val", "test")
_REMEDY = "List places under train or val, as in 'farm: [west, south, east, north]'."


class Places(NamedTuple):
    """Each place's area by its folder, such as ``train/delhi``, and the days to fetch if the list gives them."""

    areas: dict[str, Any]
    start: str | None
    end: str | None


def read_places(places: PathLike) -> Places:
    """Read a shipped list by its name, or a YAML file. An area is a box in degrees, or a file beside the list.

    >>> read_places("world").areas["train/delhi"]
    [77.05, 28.46, 77.35, 28.74]
    """
    names = {path.stem: path for path in (shipped("configs") / "places").glob("*.yaml")}
    if not (is_file(places) or places in names):
        raise unknown("list in --places (a name or a YAML file)", places, names)
    path = names.get(os.fspath(places)) or Path(places).expanduser()
    config = read_yaml(path, _REMEDY)
    if not (isinstance(config, dict) and all(isinstance(config.get(split) or {}, dict) for split in _SPLITS)):
        raise SharpnetError(f"{path} is not a list of places. {_REMEDY}")
    check_keys(config, path, _VERSION, ("version", "start", "end", *_SPLITS))

    areas = {}
    for split in _SPLITS:
        for name, area in (config.get(split) or {}).items():
            if not isinstance(area, str | list):
                raise SharpnetError(f"In {path}, {name} has no box or file of polygons. {_REMEDY}")
            if isinstance(area, str) and ("," not in area or (path.parent / area).exists()):
                area = path.parent / os.path.expanduser(area)
            areas[f"{split}/{file_name(str(name))}"] = area
    if not areas:
        raise SharpnetError(f"{path} lists no place. {_REMEDY}")
    return Places(areas, config.get("start"), config.get("end"))
