"""Listing assets: in a folder, in an archive, beside a URL, and in a saved list. Readers see only the result."""

import json
import os
import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from pathlib import Path
from urllib.parse import quote

import rasterio

from sharpnet.errors import SharpnetError, without_secrets
from sharpnet.io.formats.archives import is_archive, list_archive, reporting
from sharpnet.io.formats.assets import RASTERS, Asset, AssetGroup, is_remote
from sharpnet.io.raster.gdal import GDAL_ERRORS, reason
from sharpnet.io.raster.remote import UnreachableError, with_retries
from sharpnet.utils.atomic import atomic_path
from sharpnet.utils.nesting import parse_nested
from sharpnet.utils.times import Acquisition

SAFE = re.compile(r"S2.*\.SAFE", re.IGNORECASE)

_LIST_KEY, _LIST_FORMAT = "sharpnet_assets", 1
_SETTLED_SECONDS = 3


def list_path(path: Path) -> AssetGroup:
    """List an archive, a folder, or the folder around a file, which is then the chosen asset.

    Any part of a Sentinel-2 SAFE folder stands for all of it, since its bands and metadata lie in different folders.
    """
    if is_archive(path):
        return AssetGroup(path.name, partial(list_archive, path), label=str(path))
    folder, chosen = (path, None) if path.is_dir() else (path.parent, Asset.at(path))
    full = folder.absolute()
    tops = [full, *(above.parent for above in (full, *full.parents) if above.name == "GRANULE")]
    if safe := next((top for top in tops if SAFE.fullmatch(top.name) or os.path.isfile(top / "MTD_MSIL2A.xml")), None):
        return AssetGroup(safe.name, partial(_list_safe, safe), chosen and Asset.at(path.absolute()), str(path))
    return AssetGroup(full.name, partial(_list_folder, folder), chosen, str(path))


def _list_safe(safe: Path) -> list[Asset]:
    return [*_list_folder(safe), *(Asset.at(file) for file in sorted(safe.glob("GRANULE/**/[!.]*")) if file.is_file())]


def _list_folder(folder: Path) -> tuple[Asset, ...]:
    """List a folder's visible files. An order may have thousands, so a folder that is not changing is read once."""
    with reporting(folder):
        status, now = folder.stat(), time.time()
        changed = status.st_mtime if now - status.st_mtime > _SETTLED_SECONDS else now
        return _scan(folder, (status.st_dev, status.st_ino, changed))


@lru_cache(maxsize=4)
def _scan(folder: Path, _version: tuple[float, ...]) -> tuple[Asset, ...]:
    return tuple(Asset.at(file) for file in sorted(folder.iterdir()) if file.is_file() and file.name[0] != ".")


def list_beside_url(address: str, siblings: Callable[[str, str], Iterable[str]]) -> AssetGroup:
    """List the files that lie beside a remote file. Web servers list no folders, so each likely name is tried.

    Args:
        address: A URL or a ``/vsi`` name. Its query, which may grant access, is kept for the other files.
        siblings: Takes the names of the file and of its folder, and returns likely names, which may begin with ``../``.
    """
    chosen, (base, mark, query) = Asset.at(address), address.partition("?")
    folders = base.split("/")[:-1]

    def beside(name: str) -> Asset:
        above, inner = folders[: len(folders) - name.count("../")], name.replace("../", "")
        return Asset.at("/".join([*above, quote(inner) if re.search("https?://", base) else inner]) + mark + query)

    def listed() -> list[Asset]:
        likely = {asset for asset in map(beside, siblings(chosen.name, folders[-1])) if asset.name != chosen.name}
        options = rasterio.env.getenv() if rasterio.env.hasenv() else {}  # Other threads do not inherit them.
        options["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
        with ThreadPoolExecutor(8) as pool:
            found = [asset for asset in pool.map(partial(_if_present, options), likely) if asset]
        return sorted([chosen, *found], key=lambda asset: asset.name)

    name = next(filter(SAFE.fullmatch, folders), folders[-1].rpartition("@")[2])
    return AssetGroup(name, listed, chosen, without_secrets(address))


def _if_present(gdal_options: dict[str, str], asset: Asset) -> Asset | None:
    """Return the asset if it exists. A server's fault is an error, since a lost quality band would let clouds in."""
    try:
        if not asset.name.lower().endswith(RASTERS):
            return None if asset.head(64).lstrip().lower().startswith((b"<!doctype html", b"<html")) else asset
        with rasterio.Env(**gdal_options):
            with_retries(lambda: rasterio.open(asset.address).close(), asset.address)
        return asset
    except UnreachableError:
        raise
    except SharpnetError:  # Some servers answer for a file that is absent with a refusal.
        return None
    except GDAL_ERRORS as error:
        return asset if re.search(r"TIFF[A-Z]\w+:", reason(error)) else None  # A damaged file is reported if used.


def save_list(group: AssetGroup, path: str | os.PathLike[str]) -> Path:
    """Write a group as a small JSON file, which every command and `run_batch` take as they take a product's folder.

    A file that would not change is left alone, so a batch redoes a scene only when its assets or versions change.

    Args:
        group: The assets. No address may hold a login or a query, so that no token reaches the disk.
        path: The file to write, whose name ends in ``.json``. A batch names its result after it.

    Returns:
        The path.
    """
    path, entries = Path(path), []
    for asset in group.assets:
        if without_secrets(asset.address) != asset.address:
            raise SharpnetError(f"The address of {asset.name} may hold a token, so it is not saved. Give it unsigned.")
        address = asset.address if is_remote(asset.address) else os.path.abspath(asset.address)
        known = {"time": asset.time and str(asset.time), "bounds": asset.bounds, "version": asset.version}
        entries.append({"name": asset.name, "address": address, **known})
    chosen = group.chosen and group.chosen.name
    text = json.dumps({_LIST_KEY: _LIST_FORMAT, "name": group.name, "chosen": chosen, "assets": entries}, indent=1)
    if not path.is_file() or path.read_bytes() != text.encode():
        with atomic_path(path) as temporary:
            temporary.write_bytes(text.encode())
    return path


def load_list(path: Path) -> AssetGroup | None:
    """Return the group that `save_list` wrote to a file, or None if the file is something else."""
    if path.suffix.lower() != ".json" or not path.is_file() or f'"{_LIST_KEY}"' not in (text := Asset.at(path).text()):
        return None
    try:
        saved, assets = parse_nested(text), []
        if saved[_LIST_KEY] > _LIST_FORMAT:
            raise SharpnetError(f"{path} was written by a later sharpnet. Upgrade it.")
        for entry in saved["assets"]:
            address, when, bounds = entry["address"], entry.get("time"), entry.get("bounds")
            version = entry.get("version", "")
            address = address if is_remote(address) else str(path.parent / address)
            when, bounds = Acquisition.parse(when) if when else None, tuple(bounds) if bounds else None
            assets.append(Asset(str(entry["name"]), address, time=when, bounds=bounds, version=version))
        chosen = {asset.name: asset for asset in assets}[saved["chosen"]] if saved.get("chosen") else None
        return AssetGroup(str(saved["name"]), assets, chosen, str(path))
    except SharpnetError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise SharpnetError(f"{path} is a damaged list of assets ({error!r}). Write it again.") from error
