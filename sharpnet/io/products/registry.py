"""Which reader a path belongs to, and which of its products a selection means."""

import glob
import os
import re
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from sharpnet.errors import SharpnetError, unknown
from sharpnet.io.formats.product import Product
from sharpnet.io.raster.gdal import check_file, open_dataset
from sharpnet.io.raster.selection import Selection

# Each module has ``read(path) -> list[Product] | None``: one product for each time, or None if the path is not its own.
READERS = ("appeears", "landsat", "sentinel2", "ecostress", "aster", "swath", "modis", "amsr", "netcdf")
_STRAY = re.compile(
    r"\.(aux\.xml|ovr|msk|hdr|prj|tfw|met|png|jpe?g|pdf|html?|md|docx?|csv|xlsx?|log|md5|sha\d*|part|tmp|crdownload"
    r"|geojson|kml|kmz|shp|shx|dbf|cpg|qml|qg[sz]|sh|bat|py|ipynb|r|ya?ml|ini|db)$",
    re.IGNORECASE,
)


def read(path: str | os.PathLike[str]) -> list[Product] | None:
    """The products at a path, or None if it is a plain raster or nothing that a reader knows."""
    name = os.path.expanduser(os.fsdecode(path))
    if not os.path.exists(name):
        return None
    check_file(name)
    try:
        found = ask_readers(Path(name))
    except SharpnetError:
        if is_ours(name):
            return None
        raise
    if found is None and os.path.isdir(name):
        return _inside(Path(name))
    return None if found and is_ours(name) else found


def ask_readers(path: Path) -> list[Product] | None:
    """What the path itself is. Unlike `read`, it does not go through the files of a folder that is no product."""
    for reader in READERS:
        if found := import_module(f"sharpnet.io.readers.{reader}").read(path):
            return list(found)
    return None


def _inside(folder: Path) -> list[Product] | None:
    """The products that lie directly in a folder. One that is another's member, such as a quality file, is left out."""
    products: list[Product] = []
    for path in sorted(folder.iterdir()):
        hidden = path.name.startswith(".") or (is_stray(path) and not path.is_dir())
        if not hidden and not any(path in product.files and not product.single for product in products):
            found = ask_readers(path) if path.is_dir() or path.stat().st_size else None
            products += found if found and not is_ours(str(path)) else []
    return products or None


def is_ours(name: str) -> bool:
    """Whether sharpnet wrote the file, which may well bear its input's name."""
    if not name.lower().endswith((".tif", ".tiff")) or os.path.isdir(name):
        return False
    with open_dataset(name) as dataset:
        tags = dataset.tags()
    return "SHARPNET_VERSION" in tags or tags.get("TIFFTAG_SOFTWARE", "").startswith("sharpnet")


def is_xarray(item: object) -> bool:
    return any(kind.__module__.partition(".")[0] == "xarray" for kind in type(item).__mro__)


def expand(item: Any) -> list[Any]:
    """The paths that a pattern matches. Anything else stands for itself."""
    if not isinstance(item, str | os.PathLike):
        return [item]
    name = os.path.expanduser(os.fsdecode(item))
    if os.path.exists(name) or "://" in name or name.startswith(("/vsi", "<")):
        return [item]
    if not (found := sorted(glob.glob(name, recursive=True))) and "*" in name:
        raise SharpnetError(f"Nothing matches {name}. Check the pattern.")
    return found or [item]


def is_stray(path: str | os.PathLike[str]) -> bool:
    """Whether its name says that a file is neither a raster nor a product's metadata."""
    return _STRAY.search(os.fsdecode(path)) is not None


def at_date(products: Sequence[Product], selection: Selection, guide: bool = False) -> list[Product]:
    """Those of one path's products that were taken at the selection's date, or at their only one."""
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
    """The key in ``product.layers`` of a layer's name, alias or role, in any case."""
    if wanted is None:
        return product.main
    roles = {layer.role: name for name, layer in reversed(list(product.layers.items())) if layer.role}
    known = roles | dict(product.aliases) | {name: name for name in product.layers}
    for name, key in known.items():
        if name.lower() == str(wanted).strip().lower():
            return key
    raise unknown(f"layer of {product.label}", wanted, [*product.aliases, *product.layers])
