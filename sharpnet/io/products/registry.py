"""Choose the reader for a path, a URL or a group of assets, and pick among its products."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from sharpnet.errors import SharpnetError, unknown
from sharpnet.io.formats import listers
from sharpnet.io.formats.assets import Asset, AssetGroup, is_remote
from sharpnet.io.formats.product import Product
from sharpnet.io.raster.gdal import check_file
from sharpnet.io.raster.selection import Selection
from sharpnet.utils.times import most_exact

# Modules of `sharpnet.io.readers`, in the order that they are asked. Each returns a product for each tile and time, or
# None for what is not its own. Those of products made of several rasters have ``describe(group)``, and for files on a
# server ``siblings(name, folder)``. Those of HDF and netCDF files, which must be on disk, have ``read(path)``.
ASSET_READERS = ("appeears", "hls", "landsat", "sentinel2", "ecostress", "aster")
FILE_READERS = ("aster", "swath", "modis", "amsr", "netcdf")
_STRAY = re.compile(
    r"\.(aux\.xml|ovr|msk|hdr|prj|tfw|met|png|jpe?g|pdf|html?|md|docx?|csv|xlsx?|log|md5|sha\d*|part|tmp|crdownload"
    r"|geojson|kml|kmz|shp|shx|dbf|cpg|qml|qg[sz]|sh|bat|py|ipynb|r|ya?ml|ini|db)$",
    re.IGNORECASE,
)


class UnknownProductError(SharpnetError):
    """No reader knows a group of assets."""


def read(item: str | os.PathLike[str] | AssetGroup) -> list[Product] | None:
    """Return the products at a path or URL, or in a group of assets. Return None for a plain raster."""
    if isinstance(item, AssetGroup):
        return _read_group(item)
    name = os.path.expanduser(os.fsdecode(item))
    if os.path.exists(name):
        check_file(name)
    elif not is_remote(name):
        return None
    try:
        found = _describe(listers.list_beside_url(name, _siblings)) if is_remote(name) else ask_readers(Path(name))
    except SharpnetError:
        if is_ours(name):
            return None
        raise
    if found is None and os.path.isdir(name):
        return _each_product(sorted(Path(name).iterdir()))
    return None if found and is_ours(name) else found


def ask_readers(path: Path) -> list[Product] | None:
    """Return the products that a path itself is. Unlike `read`, do not search a folder that is no product."""
    if group := listers.load_list(path):
        return [replace(product, files=(*product.files, path)) for product in _read_group(group)]
    return _describe(listers.list_path(path)) or next(filter(None, (_reader(n).read(path) for n in FILE_READERS)), None)


def _reader(name: str) -> Any:
    return import_module(f"sharpnet.io.readers.{name}")


def _describe(group: AssetGroup) -> list[Product] | None:
    return next(filter(None, (_reader(name).describe(group) for name in ASSET_READERS)), None)


def _siblings(name: str, folder: str) -> list[str]:
    return [sibling for reader in ASSET_READERS for sibling in _reader(reader).siblings(name, folder)]


def _read_group(group: AssetGroup) -> list[Product]:
    """Return the products in a group that the caller listed, with the times and bounds that its assets add."""
    meant = [group.chosen] if group.chosen else group.assets
    on_disk = [asset.file for asset in meant if asset.file.is_file() and asset.file.suffix.lower() != ".json"]
    if not (products := _describe(group) or _each_product(on_disk)):
        raise UnknownProductError(
            f"{group.label} lists no known product. Give each asset the file name that its provider gave it, or give "
            "a plain raster by its address."
        )
    completed = []
    for product in products:
        own = [asset for asset in group.assets if asset.file in product.files]
        bounds = product.bounds or next((asset.bounds for asset in own if asset.bounds), None)
        completed.append(replace(product, time=most_exact([product.time, *(a.time for a in own)]), bounds=bounds))
    return completed


def _each_product(paths: Iterable[Path]) -> list[Product] | None:
    """Return the products at several paths, leaving out a path that is part of another's, such as a quality file."""
    products: list[Product] = []
    for path in paths:
        hidden = path.name.startswith(".") or (is_stray(path) and not path.is_dir())
        if not hidden and not any(path in product.files and not product.single for product in products):
            found = ask_readers(path) if path.is_dir() or path.stat().st_size else None
            products += found if found and not is_ours(str(path)) else []
    return products or None


def is_ours(name: str) -> bool:
    """Tell whether sharpnet wrote a file. A result may bear the name of the product it came from."""
    asset = Asset.at(name)
    if not asset.name.lower().endswith((".tif", ".tiff")) or os.path.isdir(name):
        return False
    _, tags = asset.header()
    return "SHARPNET_VERSION" in tags or tags.get("TIFFTAG_SOFTWARE", "").startswith("sharpnet")


def is_xarray(item: object) -> bool:
    return any(kind.__module__.partition(".")[0] == "xarray" for kind in type(item).__mro__)


def expand(item: Any) -> list[Any]:
    """Return the paths that a glob pattern matches, or any other item as the only one."""
    if not isinstance(item, str | os.PathLike):
        return [item]
    name = os.path.expanduser(os.fsdecode(item))
    if os.path.exists(name) or "://" in name or name.startswith(("/vsi", "<")):
        return [item]
    if not (found := sorted(glob.glob(name, recursive=True))) and "*" in name:
        raise SharpnetError(f"Nothing matches {name}. Check the pattern.")
    return found or [item]


def is_stray(path: str | os.PathLike[str]) -> bool:
    """Tell by its name whether a file is neither a raster nor a product's metadata."""
    return _STRAY.search(os.fsdecode(path)) is not None


def at_date(products: Sequence[Product], selection: Selection, guide: bool = False) -> list[Product]:
    """Return the products taken at the selection's date. Refuse a choice that leaves several times."""
    wanted, more = selection.date, len({product.label for product in products}) - 1
    label = products[0].label + f" with {more:,} more" * bool(more)
    kept = [product for product in products if selection.takes(product.time)]
    times = sorted({str(product.time or "no date") for product in kept or products})
    listed = ", ".join(times) if len(times) < 5 else f"{times[0]}, {times[1]}, ... {times[-1]}"
    if not kept:
        raise SharpnetError(f"{label} has no image of {wanted}: it holds {listed}. Correct --date.")
    if len(times) > 1:
        other = "Give one of them" if more else "Write one out with sharpnet convert --date"
        remedy = other if guide else "Choose one with --date"  # That option is the coarse image's.
        raise SharpnetError(f"{label} holds {len(times)} times ({listed}). {remedy}, or take all with sharpnet batch.")
    return kept


def layer_name(product: Product, wanted: str | None) -> str:
    """Return the key in ``product.layers`` for a layer's name, alias or role, in any letter case."""
    if wanted is None:
        return product.main
    roles = {layer.role: name for name, layer in reversed(list(product.layers.items())) if layer.role}
    known = roles | dict(product.aliases) | {name: name for name in product.layers}
    for name, key in known.items():
        if name.lower() == str(wanted).strip().lower():
            return key
    raise unknown(f"layer of {product.label}", wanted, [*product.aliases, *product.layers])
