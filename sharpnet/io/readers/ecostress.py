"""ECOSTRESS Level 2 tiles: one GeoTIFF for each layer."""

import re

from sharpnet.io.decode.product_hints import time_in_product_name
from sharpnet.io.formats.assets import Asset, AssetGroup, files
from sharpnet.io.formats.product import Layer, Product, QualityRule, bits

_PARTS = ("LST", "LST_err", "EmisWB", "QC", "cloud", "water", "height", "view_zenith")
_FILE = re.compile(rf"(ECOv\d{{3}}_L2T_LSTE_\d+_\d+_\w{{5}}_\d{{8}}T\d{{6}}(?:_\d+){{1,2}})_({'|'.join(_PARTS)})\.tif")
_NAMES = {"LST": "lst", "LST_err": "uncertainty", "EmisWB": "emissivity", "height": "elevation"}


def siblings(name: str, folder: str) -> list[str]:
    """Return the names of a tile's layers, given that of one."""
    return [f"{found[1]}_{part}.tif" for part in _PARTS] if (found := _FILE.fullmatch(name)) else []


def describe(group: AssetGroup) -> list[Product] | None:
    """Return a product for each ECOSTRESS tile in the group."""
    named = _FILE.fullmatch(group.chosen.name) if group.chosen else None
    if group.chosen and not named:
        return None
    tiles: dict[str, dict[str, Asset]] = {}
    for asset in group.assets:
        if (found := _FILE.fullmatch(asset.name)) and (named is None or found[1] == named[1]):
            tiles.setdefault(found[1], {})[found[2]] = asset
    main = named[2] if named else "LST"
    return [_product(name, parts, main) for name, parts in tiles.items() if main in parts and main in _NAMES] or None


def _product(name: str, parts: dict[str, Asset], main: str) -> Product:
    tests: list = [
        ("cloud", "cloud", bits(0, 8), "relaxed"),
        ("cloud", "QC", bits(0, 2, among=(2,)), "relaxed"),
        ("not retrieved", "QC", bits(0, 2, among=(3,)), "relaxed"),
        ("lower quality", "QC", bits(0, 2), "strict"),
        ("water", "water", bits(0, 8), "water"),
    ]
    flags = tuple(QualityRule(title, parts[part], test, rule) for title, part, test, rule in tests if part in parts)
    notes = () if "cloud" in parts else (f"{name} has no cloud file beside it, so its clouds are not masked.",)
    angle = Layer(parts["view_zenith"], "degree") if "view_zenith" in parts else None
    known = {
        "LST": lambda asset: Layer(asset, "K", fills=(0,), flags=flags, view_zenith=angle, notes=notes),
        "LST_err": lambda asset: Layer(asset, "K of error", flags=flags),
        "EmisWB": lambda asset: Layer(asset, "1", fills=(0,), role="emissivity", flags=flags),
        "height": lambda asset: Layer(asset, "m", role="elevation"),
    }
    layers = {_NAMES[part]: build(parts[part]) for part, build in known.items() if part in parts}
    time = time_in_product_name(name)
    return Product(
        "ECOSTRESS L2T LSTE", parts[main].name, files([*parts.values()]), layers, _NAMES[main], time, single=True
    )
