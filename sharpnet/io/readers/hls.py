"""Harmonized Landsat and Sentinel-2 (HLS), version 2: one GeoTIFF for each band."""

import re

from sharpnet.io.decode.product_hints import LANDSAT_THERMAL_METRES, time_in_product_name
from sharpnet.io.decode.roles import REFLECTANCES
from sharpnet.io.formats.assets import Asset, AssetGroup, files
from sharpnet.io.formats.product import Layer, Product
from sharpnet.io.readers import calibration, modis_quality
from sharpnet.io.readers.quality_layers import HLS

_FILE = re.compile(r"(HLS\.([LS]30)\.T\w{5}\.\d{7}T\d{6}\.v2\.\d)\.(B\d[\dA]|Fmask)\.tif")
_ROLES = {
    "L30": dict(zip(("B02", "B03", "B04", "B05", "B06", "B07"), REFLECTANCES, strict=True)),
    "S30": dict(zip(("B02", "B03", "B04", "B8A", "B11", "B12"), REFLECTANCES, strict=True)),
}
_THERMAL = {"L30": ("B10", "B11"), "S30": ()}


def siblings(name: str, folder: str) -> list[str]:
    """Return the names of a granule's other files, given that of one."""
    if not (found := _FILE.fullmatch(name)):
        return []
    return [f"{found[1]}.{part}.tif" for part in (*_ROLES[found[2]], *_THERMAL[found[2]], "Fmask")]


def describe(group: AssetGroup) -> list[Product] | None:
    """Return a product for each HLS granule in the group."""
    named = _FILE.fullmatch(group.chosen.name) if group.chosen else None
    if group.chosen and (not named or named[3] == "Fmask"):
        return None
    granules: dict[tuple[str, str], dict[str, Asset]] = {}
    for asset in group.assets:
        if (found := _FILE.fullmatch(asset.name)) and (named is None or found[1] == named[1]):
            granules.setdefault((found[1], found[2]), {})[found[3]] = asset
    chosen = named[3] if named else None
    return [_product(*key, parts, chosen) for key, parts in granules.items() if parts.keys() - {"Fmask"}] or None


def _product(name: str, sensor: str, parts: dict[str, Asset], chosen: str | None) -> Product:
    flags = modis_quality.flags(HLS, parts["Fmask"]) if "Fmask" in parts else ()
    notes = () if flags else (f"{name} has no Fmask file beside it, so its clouds are not masked.",)
    layers = {}
    for band in sorted(parts.keys() - {"Fmask"}, key=lambda band: (band not in _THERMAL[sensor], band)):
        if band in _THERMAL[sensor]:
            about, native = (*notes, f"{name} {calibration.BRIGHTNESS_NOTE}."), LANDSAT_THERMAL_METRES[8]
            layers[band] = Layer(parts[band], "degC", 0.01, fills=(-9999,), flags=flags, native=native, notes=about)
        else:
            role = _ROLES[sensor].get(band)
            layers[band] = Layer(parts[band], "reflectance", 1e-4, fills=(-9999,), role=role, flags=flags, notes=notes)
    return Product(
        kind=f"HLS {sensor}",
        label=parts[chosen].name if chosen else name,
        files=files(parts.values()),
        layers=layers,
        main=chosen or next(iter(layers)),
        time=time_in_product_name(f"{name}."),
        guides=tuple(band for band in _ROLES[sensor] if band in layers),
        single=chosen is not None,
    )
