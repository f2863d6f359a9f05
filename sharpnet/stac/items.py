"""What sharpnet needs of a STAC item: its time, place, cloud and the addresses of some assets."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

import shapely
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError

from sharpnet.grid import Grid
from sharpnet.stac.catalogs import Source
from sharpnet.utils.paths import file_name
from sharpnet.utils.times import Acquisition

_DAILY_HOURS = 12  # An item that spans more has no one time of day.


@dataclass(frozen=True)
class Item:
    """One scene of a source."""

    source: Source
    id: str
    time: Acquisition
    addresses: Mapping[str, str] = field(repr=False)
    """The unsigned address of each asset to read, by its key, the measurement first."""
    properties: Mapping[str, Any] = field(repr=False)
    sizes: Mapping[str, int]
    """The bytes of the assets that state them, by key."""
    grid: Grid | None
    cover: float = 1.0
    """The share of the searched box that lies within its footprint."""

    @classmethod
    def of(cls, feature: Mapping[str, Any], source: Source, night: bool = False) -> "Item | None":
        """Read an item from its GeoJSON. Return None if it is not of ``source``, or lacks an asset that it needs."""
        assets, properties = feature["assets"], feature["properties"]
        needed = [_key(pattern, assets) for pattern in (night and source.night_assets) or source.assets]
        if not re.match(source.ids, feature["id"]) or None in needed:
            return None
        keys = [key for key in (*needed, *(_key(pattern, assets) for pattern in source.optional_assets)) if key]
        base = next((link["href"] for link in feature.get("links", ()) if link.get("rel") == "self"), "")
        addresses = {key: urljoin(base, assets[key]["href"]) for key in keys}
        sizes = {key: int(assets[key]["file:size"]) for key in keys if assets[key].get("file:size")}
        grid = _grid({**properties, **assets[keys[0]]})
        return cls(source, feature["id"], _time(properties), addresses, properties, sizes, grid)

    @property
    def file_names(self) -> dict[str, str]:
        """The name that the provider gave each asset's file, by which sharpnet's readers know it."""
        paths = {key: PurePosixPath(unquote(urlsplit(address).path)) for key, address in self.addresses.items()}
        return {key: file_name(path.name) for key, path in paths.items()}

    @property
    def version(self) -> str:
        """The path of the measurement. It holds the time of processing, so the newest version sorts last."""
        return urlsplit(next(iter(self.addresses.values()))).path

    @property
    def cloud(self) -> float:
        """The share of the whole scene that is cloud, or 0 if the item does not say."""
        percent = self.properties.get("eo:cloud_cover")
        return max(percent, 0) / 100 if isinstance(percent, int | float) else 0.0


def newest(items: Iterable[Item]) -> list[Item]:
    """Return the newest version of each scene, by time."""
    ranked = sorted(items, key=lambda item: (item.version, item.id))
    scenes = {found[0]: item for item in ranked if (found := re.match(item.source.ids, item.id))}
    return sorted(scenes.values(), key=lambda item: (item.time, item.id))


def share_covered(feature: Mapping[str, Any], boxes: Iterable[Sequence[float]]) -> float:
    """Return the share of some boxes in degrees that an item's footprint covers, or 1 if it has none."""
    if not feature.get("geometry"):
        return 1.0
    footprint = shapely.make_valid(shapely.geometry.shape(feature["geometry"]))
    ground = shapely.union_all([shapely.box(*box) for box in boxes])
    return round(float(footprint.intersection(ground).area / ground.area), 2)


def _key(pattern: str, assets: Mapping[str, Any]) -> str | None:
    """Return the key that matches a pattern. Of twins, that on a web server goes before that in a bucket."""
    found = [key for key in assets if re.fullmatch(pattern, key)]
    return min(found, key=lambda key: not assets[key]["href"].startswith("http"), default=None)


def _time(properties: Mapping[str, Any]) -> Acquisition:
    stated = properties.get("datetime")
    if not (properties.get("start_datetime") and properties.get("end_datetime")):
        return Acquisition.parse(str(stated))
    start, end = (Acquisition.parse(properties[key]) for key in ("start_datetime", "end_datetime"))
    if start.hours_apart(end) > _DAILY_HOURS:
        return start.without_hour()
    return Acquisition.parse(stated) if stated else start


def _grid(known: Mapping[str, Any]) -> Grid | None:
    """Return the grid that the projection extension states, if it does."""
    with suppress(KeyError, TypeError, ValueError, CRSError):
        crs = CRS.from_user_input(known.get("proj:code") or known.get("proj:epsg") or known["proj:wkt2"])
        height, width = known["proj:shape"]
        return Grid(height, width, Affine(*known["proj:transform"][:6]), crs)
    return None
