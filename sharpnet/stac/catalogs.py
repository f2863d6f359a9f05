"""Catalog configs: which collections and assets of a STAC catalog serve in each role."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, get_args

from sharpnet.config.catalog import is_file
from sharpnet.config.typed_yaml import check_keys, read_yaml
from sharpnet.errors import SharpnetError, unknown
from sharpnet.utils.options import check, options_of
from sharpnet.utils.paths import PathLike
from sharpnet.utils.resources import shipped

Role = Literal["coarse", "references", "guides", "elevation"]

DEFAULT = "planetary-computer"
_VERSION = 1
_REMEDY = "The manual's page on catalogs has an example."


@dataclass(frozen=True, kw_only=True)
class Source:
    """One sensor's images in a catalog.

    Attributes:
        name: What options and messages call it.
        url: The address of the STAC API.
        collection: The collection's id.
        assets: A regular expression for the key of each asset that an item must have, the measurement first.
        metres: The side of its pixels.
        night_assets: The same by night, for a product that holds a day and a night layer.
        optional_assets: Assets that are read where an item has them.
        ids: A regular expression for the start of the wanted items' ids. Items that share that start are versions of
            one scene.
        hour: The local solar hour of the overpass by day.
        pad: Degrees by which the search is widened, where the items' footprints are rough.
        sign: The service that signs its addresses.
        credit: The line that a report gives to its provider.
    """

    name: str
    url: str
    collection: str
    assets: list[str]
    metres: float
    night_assets: list[str] | None = None
    optional_assets: Sequence[str] = ()
    ids: str = ".*"
    hour: float | None = None
    pad: float = 0.0
    sign: Literal["planetary-computer"] | None = None
    credit: str = ""


Catalog = Mapping[Role, Sequence[Source]]
"""The sources of each role, the preferred one first."""


def load_catalog(catalog: PathLike) -> Catalog:
    """Read a catalog given by a shipped name, a YAML file or a URL.

    An unknown URL is taken to hold the default catalog's collections.

    >>> [source.name for source in load_catalog("http://localhost:8080")["coarse"]]
    ['terra', 'sentinel-3', 'aqua']
    """
    text = os.fspath(catalog)
    names = {path.stem: path for path in sorted((shipped("configs") / "catalog").glob("*.yaml"))}
    if re.match("https?://", text):
        for known in map(_read, names.values()):
            if known["guides"][0].url == text.rstrip("/"):
                return known
        default = _read(names[DEFAULT])
        return {role: [replace(source, url=text) for source in sources] for role, sources in default.items()}
    if is_file(catalog):
        return _read(Path(text).expanduser())
    if text not in names:
        raise unknown("catalog (a name, a URL or a YAML file)", text, names)
    return _read(names[text])


def _read(path: Path) -> Catalog:
    config = read_yaml(path, _REMEDY)
    if not isinstance(config, dict):
        raise SharpnetError(f"{path} is not a catalog: it holds no keys. {_REMEDY}")
    check_keys(config, path, _VERSION, ("version", "url", "sign", "others", *get_args(Role)))
    if is_file(others := config.get("others")):
        raise SharpnetError(f"In {path}, others is a file. Give a shipped catalog's name, such as {DEFAULT}.")

    found = dict(load_catalog(str(others))) if others else {role: [] for role in get_args(Role)}
    common = {key: config[key] for key in ("url", "sign") if key in config}
    for role in get_args(Role):
        listed = config.get(role) or {}
        if not (isinstance(listed, dict) and all(isinstance(own, dict) for own in listed.values())):
            raise SharpnetError(f"In {path}, {role} must give each source's name, and its keys under it. {_REMEDY}")
        if role in config:
            found[role] = [_source(common | own | {"name": str(name)}, path) for name, own in listed.items()]
    return found


def _source(config: dict[str, Any], path: Path) -> Source:
    owner = f"the source {config['name']} in {path}"
    check(config, options_of(Source), owner)
    for field in fields(Source):
        if field.default is MISSING and not config.get(field.name):
            raise SharpnetError(f"There is no {field.name} for {owner}. {_REMEDY}")
    if isinstance(config.get("optional_assets"), str):
        config["optional_assets"] = [config["optional_assets"]]
    source = Source(**config)
    for pattern in (source.ids, *source.assets, *(source.night_assets or ()), *source.optional_assets):
        try:
            re.compile(pattern)
        except re.error as error:
            raise SharpnetError(f"'{pattern}', of {owner}, is no regular expression ({error}). Correct it.") from error
    return source
