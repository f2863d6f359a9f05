"""Products exported as GeoTIFF: a file for each layer, as from AppEEARS, or named bands, as from Earth Engine."""

import os
import re
import time
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from sharpnet.errors import SharpnetError
from sharpnet.io.decode.acquisition import acquisition_time
from sharpnet.io.formats.bands import RasterFile, WindowSource
from sharpnet.io.formats.hdf_bands import Plane
from sharpnet.io.formats.product import Layer, Product, bits
from sharpnet.io.raster.gdal import open_dataset
from sharpnet.io.raster.source import RasterSource, open_plain
from sharpnet.io.readers import modis_layers, modis_quality
from sharpnet.io.readers.modis import granule_date
from sharpnet.utils.times import Acquisition

_ORDER = re.compile(
    r"(?P<kind>\w+)\.\d{3}_(?P<layer>.+)_(?P<when>doy\d{7}(\d{6})?|\d{8}T\d{6})(?P<area>_aid\d{4}(_\d\d[NS])?)\.tiff?"
)
_GRANULE = re.compile(
    r"(?P<kind>\w+)(?P<when>\.A\d{7})(?P<area>(\.h\d\dv\d\d)?\.\d{3}(\.\d{13})?)"
    r"(\.hdf|\.h5)?[._-](?P<layer>\D.*|\d+_?k?m.*)\.tiff?",
    re.IGNORECASE,
)
_ECOSTRESS = re.compile(r"ECO(2|_L2[GT]?_)LSTE")


class _Scene(NamedTuple):
    """What the files of one product, time and area have in common."""

    kind: str
    when: str
    area: str


def read(path: Path) -> list[Product] | None:
    if path.is_dir():
        return _folder(path)
    if path.suffix.lower() not in (".tif", ".tiff"):
        return None
    if not (parsed := _parse(path.name)):
        return _bands(path)
    files = _listing(path.parent).get(parsed[0], {}) | {path.name: parsed[1]}
    product = _product(parsed[0], path.parent, files, path.name)
    own = _layer_name(path, parsed[1])
    if product is None or own not in product.layers:
        return None  # A quality layer by itself is a plain raster.
    return [replace(product, main=own, single=True)]


def _folder(folder: Path) -> list[Product] | None:
    scenes = sorted(_listing(folder).items())
    found = [product for scene, files in scenes if (product := _product(scene, folder, files, folder.absolute().name))]
    if len(kinds := sorted({product.kind for product in found})) > 1:
        raise SharpnetError(
            f"{folder} holds several products: {', '.join(kinds)}. Give one file, or put each in its own folder."
        )
    return found or None


def _parse(name: str) -> tuple[_Scene, str] | None:
    match = _ORDER.fullmatch(name) or _GRANULE.fullmatch(name)
    if not match or not (modis_layers.KIND.fullmatch(match["kind"]) or _ECOSTRESS.fullmatch(match["kind"])):
        return None
    return _Scene(match["kind"], match["when"], match["area"]), match["layer"].strip("_")


def _listing(folder: Path) -> dict[_Scene, dict[str, str]]:
    """The layer in each file of each scene. An order may have thousands, so a folder at rest is listed once."""
    changed = folder.stat().st_mtime
    return _list(folder.absolute(), changed if time.time() - changed > 3 else time.time())


@lru_cache(maxsize=4)
def _list(folder: Path, _version: float) -> dict[_Scene, dict[str, str]]:
    scenes: dict[_Scene, dict[str, str]] = defaultdict(dict)
    for name in sorted(os.listdir(folder)):
        if parsed := _parse(name):
            scenes[parsed[0]][name] = parsed[1]
    return dict(scenes)


def _layer_name(path: Path, layer: str) -> str:
    """Some mirrors number their files, as in PR_B12, and keep the layer's name in the band's description."""
    if not (numbered := re.fullmatch(r"(.+)_B\d\d", layer)) or layer.startswith("sur_refl"):
        return layer
    with open_dataset(str(path)) as dataset:
        return dataset.descriptions[0] or numbered[1]


def _product(scene: _Scene, folder: Path, files: dict[str, str], label: str) -> Product | None:
    paths = tuple(folder / name for name in files)
    planes = [Plane(_layer_name(path, files[path.name]), RasterFile(path)) for path in paths]
    moment = _moment(scene.when)
    if moment is None:
        raise SharpnetError(f"{paths[0].name} has a date in its name that does not exist. Restore its original name.")
    if _ECOSTRESS.fullmatch(scene.kind):
        return _ecostress(scene.kind, planes, label, paths, moment)
    return modis_layers.product(scene.kind, planes, label, paths, moment.without_hour())


def _moment(when: str) -> Acquisition | None:
    day = when[:8]
    if "T" not in when:
        granule = granule_date(f"_{when}")
        day = f"{granule.day:%Y%m%d}" if granule else ""
    clock = when[-6:] if len(when) > 10 else "000000"
    try:
        return Acquisition.parse(f"{day} {clock}", "%Y%m%d %H%M%S")
    except ValueError:
        return None


def _ecostress(
    kind: str, planes: list[Plane], label: str, files: tuple[Path, ...], moment: Acquisition
) -> Product | None:
    named = {plane.name.lower().removeprefix("sds_").removesuffix("_mask"): plane for plane in planes}
    if "lst" not in named:
        return None
    rules: dict[str, tuple[modis_quality.Rule, ...]] = {
        "cloud": (("cloud", lambda codes: codes == 1, "relaxed"),),
        "qc": modis_quality.BAND_QUALITY,
        "water": (("water", bits(0, 8), "water"),),
    }
    flags = tuple(flag for key in rules if key in named for flag in modis_quality.flags(rules[key], named[key].open))
    notes = () if "cloud" in named else (f"{label} comes without a cloud layer, so clouds may remain.",)
    zenith = Layer(named["view_zenith"].open, "degree") if "view_zenith" in named else None
    scale = 1.0 if re.search("L2[GT]", kind) else 0.02
    layer = Layer(named["lst"].open, "K", scale, fills=(0,), flags=flags, view_zenith=zenith, notes=notes)
    return Product(kind, label, files, {named["lst"].name: layer}, named["lst"].name, moment)


def _bands(path: Path) -> list[Product] | None:
    """A file of any name whose bands bear a product's layer names."""
    with open_dataset(str(path)) as dataset:
        names, tags = [name or "" for name in dataset.descriptions], dataset.tags()
    implied = modis_layers.implied_kind(names)
    if implied is None or len(set(names)) < len(names):
        return None
    stated = modis_layers.KIND.search(f"{tags.get('SHORTNAME', '')} {path.name}")
    kind = stated[0] if stated and stated[0][3:5] == implied[3:5] else implied
    planes = [Plane(name, _Band(path, name)) for name in names]
    day = granule_date(path.name) or acquisition_time(tags, path.name)
    product = modis_layers.product(kind, planes, path.name, (path,), day and day.without_hour())
    return [product] if product else None


@dataclass(frozen=True)
class _Band:
    path: Path
    name: str

    def __call__(self, stack: ExitStack) -> RasterSource:
        file = open_plain(self.path, "the product", stack)
        index = [band.name for band in file.bands].index(self.name.strip())
        source = WindowSource(lambda window: file.read(window)[index], file.grid, file.dtype, file.label)
        source.bands = (file.bands[index],)
        return source
