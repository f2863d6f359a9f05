"""What the layers of MODIS and VIIRS land products mean, in whichever format they come."""

import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from sharpnet.grid import EARTH_RADIUS, LONLAT, Grid, project
from sharpnet.io.decode.coding import Coding
from sharpnet.io.decode.product_hints import MODIS_ALBEDO, MODIS_TEMPERATURE
from sharpnet.io.decode.roles import NUMBERED_ROLES
from sharpnet.io.formats.hdf_bands import StoredImage, mapped
from sharpnet.io.formats.product import Layer, Opener, Product, QualityRule
from sharpnet.io.raster.source import Array, RasterSource
from sharpnet.io.readers import modis_quality as quality
from sharpnet.utils.times import Acquisition

KIND = re.compile(r"(?<![A-Z0-9])(?:M[OYC]D|VNP|VJ[12])(?:09|11|13|21|43)[A-Z]{1,3}\d?[DN]?(?![A-Z0-9])")
_TELLING_LAYERS = {
    "LST_(Day|Night)_1km": "MOD11A1",
    "LST_(Day|Night)_1KM": "MOD21A2",
    "LST_1KM": "MOD21A1",
    "state_1km(_1)?|StateQA|sur_refl_state_500m": "MOD09",
    "SummaryQA|_?(250m|500m|1.km).16.days.pixel.reliability": "MOD13",
    r"BRDF_Albedo_Band_Mandatory_Quality_(shortwave|Band\d)": "MCD43",
}
_VIIRS_ROLES = {"i1": "red", "i2": "nir", "i3": "swir1"}
_VIIRS_1KM_ROLES = {"m5": "red", "m7": "nir", "m3": "blue", "m4": "green", "m10": "swir1", "m11": "swir2"}
_COMPOSITE = re.compile(r"...(11|21)[A-C][23]")

Images = Mapping[str, StoredImage]


def key_of(name: str) -> str:
    """Return a layer's name without the parts that differ between formats, resolutions and mirrors."""
    key = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")
    key = re.sub(r"^(250_?m|500_?m|1_?km|cmg_0_05_deg)_(16_days|monthly)_|^surfreflect_", "", key)
    return re.sub(r"(_(250m|500m|1km|6km|cmg))?(_1)?$", "", key)


def implied_kind(names: Iterable[str]) -> str | None:
    """Return the product family that these layer names imply, for a file that does not name its product."""
    listed = list(names)
    return next((kind for rule, kind in _TELLING_LAYERS.items() if any(re.fullmatch(rule, n) for n in listed)), None)


def product(
    kind: str, images: Iterable[StoredImage], label: str, files: tuple[Path, ...], time: Acquisition | None
) -> Product | None:
    """Describe the product that these images make, or return None if none holds a known measurement."""
    named = {key_of(image.name): image for image in images}
    build = {"11": _temperatures, "21": _temperatures, "09": _reflectances, "13": _indices, "43": _albedos}[kind[3:5]]
    found = build(kind, named)
    if not found:
        return None
    unscreened = f"{label} comes without its quality layer, so no flags were applied."
    layers = {
        named[key].name: layer if layer.flags else replace(layer, notes=(*layer.notes, unscreened))
        for key, layer in found.items()
    }
    short = {"lst_day": "day", "lst_night": "night", "albedo_wsa_shortwave": "white", "albedo_bsa_shortwave": "black"}
    short["lst"] = "night" if kind.endswith("N") else "day" if kind.endswith("D") else "lst"
    aliases = {alias: named[key].name for key, alias in short.items() if key in found}
    roles = {layer.role: name for name, layer in layers.items() if layer.role}
    guides = (roles["ndvi"],) if "ndvi" in roles else tuple(roles.values())
    emissivities = [image for key, image in named.items() if re.fullmatch(r"emis_\d\d", key)]
    layers |= {image.name: _layer(image, "1", Coding(0.002, 0.49, (0,)), usual=(0.4, 1.0)) for image in emissivities}
    return Product(kind, label, files, layers, next(iter(layers)), time, guides, aliases=aliases)


def _layer(image: StoredImage, unit: str, coding: Coding, **others: Any) -> Layer:
    """Return a layer with the product's usual ``coding``, unless the file declares another."""
    own = image.coding
    if own.scale * coding.scale == 1 != coding.scale:  # MOD09 and MOD13 declare the number to divide by.
        own = replace(own, scale=coding.scale)
    if own.scale == 1 or np.allclose((own.scale, own.offset), (coding.scale, coding.offset), 1e-6, 0):
        own = replace(coding, fills=(*coding.fills, *own.fills))
    return Layer.coded(image.open, unit, own, **others)


def _first(images: Images, *keys: str) -> StoredImage | None:
    return next((images[key] for key in keys if key in images), None)


def _flags(images: Images, rules: tuple[quality.Rule, ...], *keys: str) -> tuple[QualityRule, ...]:
    image = _first(images, *keys)
    return quality.flags(rules, image.open) if image else ()


def _temperatures(kind: str, images: Images) -> dict[str, Layer]:
    layers = {}
    known = ("lst_day", "lst_night", "lst") if kind[3:5] == "21" else ("lst_day", "lst_night")
    for key in (key for key in known if key in images):
        part, image = key[4:], images[key]
        rules = quality.MOD11 if kind[3:5] == "11" else quality.MOD21_COMPOSITE if part else quality.MOD21
        layer = _layer(image, "K", MODIS_TEMPERATURE, flags=_flags(images, rules, f"qc_{part}".strip("_")))
        if clock := _first(images, f"{part}_view_time", f"view_time_{part}".strip("_")):
            climate_grid = kind[5:6] == "C"  # Unlike a tile's, its view time is in UTC already (Wan 2013).
            hours = Layer(_companion(clock, image, 0.2 if climate_grid else 0.1, 0), "h")
            layer = replace(layer, time=hours if climate_grid else replace(hours, convert=solar_to_utc))
        if angle := _first(images, f"{part}_view_angl", f"{part}_view_angle", f"view_angle_{part}".strip("_")):
            zenith = Layer(_companion(angle, image, 1, -65), "degree", convert=lambda values, _: np.abs(values))
            layer = replace(layer, view_zenith=zenith)
        if _COMPOSITE.match(kind):
            layer = replace(layer, notes=(f"{kind} is a mean over several days, and bears the first day's date.",))
        layers[key] = layer
    return layers


def _companion(image: StoredImage, main: StoredImage, scale: float, offset: float) -> Opener:
    """Return the opener of a time or angle layer, in hours or degrees.

    Scaled values may be whole numbers too, so the temperature layer ``main`` tells whether they are counts.
    """
    if image.coding.scaled:
        scale, offset = image.coding.scale, image.coding.offset

    def opener(stack: ExitStack) -> RasterSource:
        source = image.open(stack)
        band = source.bands[0]
        step, zero = (band.scale, band.offset) if band.scaled else (scale, offset)
        scaled = cache(lambda: _is_physical(main.open, stack))
        fills = [fill for fill in (255, band.nodata, *image.coding.fills) if fill is not None]

        def physical(raw: Array) -> Array:
            values = np.where(np.isin(raw, fills), np.nan, raw).astype(np.float32)
            return values if raw.dtype.kind == "f" and scaled() else values * np.float32(step) + np.float32(zero)

        return mapped(lambda _: source, physical)(stack)

    return opener


def _is_physical(opener: Opener, stack: ExitStack) -> bool:
    source = opener(stack)
    for window in source.grid.window.tiles(2048):
        values = source.read(window)
        if (values := values[(values > -100) & (values != 0) & (values < 65535)]).size:
            return bool(np.median(values) < 1000)
    return False


def solar_to_utc(hours: Array, grid: Grid) -> Array:
    """Convert mean local solar time to hours of the UTC day, which a daily file covers (Wan 2013)."""
    seen = np.isfinite(hours)
    rows, cols = np.nonzero(seen)
    x, y = grid.to_map(rows + 0.5, cols + 0.5)
    terms = grid.crs.to_dict()
    if terms.get("proj") == "sinu" and terms.get("R") == EARTH_RADIUS and not terms.get("lon_0"):
        longitude = np.degrees(x / (EARTH_RADIUS * np.cos(y / EARTH_RADIUS)))  # Far quicker than PROJ.
    else:
        longitude = project(grid.crs, LONLAT, x, y)[0] if x.size else x
    utc = np.full(hours.shape, np.nan, np.float32)
    utc[seen] = (hours[seen] - longitude / 15) % 24
    return utc


def _roles(kind: str, bands: Iterable[str]) -> dict[str, str]:
    if kind.startswith("M"):
        return NUMBERED_ROLES["modis"]
    return _VIIRS_ROLES if not _VIIRS_ROLES.keys().isdisjoint(bands) else _VIIRS_1KM_ROLES


def _reflectances(kind: str, images: Images) -> dict[str, Layer]:
    bands = {key: m[1] or m[2] for key in images if (m := re.fullmatch(r"sur_refl_b0([1-7])|([im]\d\d?)", key))}
    if kind.startswith("M"):
        flags = _flags(images, quality.STATE, "state", "sur_refl_state", "stateqa")
        flags += _flags(images, quality.BAND_QUALITY, "qc", "sur_refl_qc", "qa")
    else:
        flags = _flags(images, quality.VIIRS_QF1, "qf1") + _flags(images, quality.VIIRS_QF2, "qf2")
        flags += _flags(images, quality.VIIRS_STATE, "state")
    notes = (f"{kind} has no cloud mask: give one with --mask.",) if kind.endswith("GQ") else ()
    roles = _roles(kind, bands.values())
    coding = Coding(1e-4, 0, (-28672,), (-100, 16000))
    return {
        key: _layer(images[key], "reflectance", coding, role=roles.get(bands[key]), flags=flags, notes=notes)
        for key in sorted(bands)
    }


def _indices(kind: str, images: Images) -> dict[str, Layer]:
    modis = kind.startswith("M")
    detailed = ("vi_quality", "detailedqa")
    ranks = quality.RELIABILITY if modis else quality.VIIRS_RELIABILITY
    flags = _flags(images, ranks, "pixel_reliability", "summaryqa") or _flags(images, quality.VI_QUALITY, *detailed)
    flags += _flags(images, quality.VI_WATER if modis else quality.VIIRS_VI_WATER, *detailed)
    coding = Coding(1e-4, 0, (-3000,), (-2000, 10000)) if modis else Coding(1e-4, 0, (-15000, -13000), (-10000, 10000))
    layers = {key: _layer(images[key], "1", coding, role=key, flags=flags) for key in ("ndvi", "evi") if key in images}
    coding = Coding(1e-4, 0, (-1000,), (0, 10000))
    for role in "red", "nir", "blue":
        if (key := f"{role}_reflectance") in images:
            layers[key] = _layer(images[key], "reflectance", coding, role=role, flags=flags)
    return layers


def _albedos(kind: str, images: Images) -> dict[str, Layer]:
    """Return the layers of white-sky and black-sky albedo, and of reflectance adjusted to nadir."""
    pattern = r"(albedo_[wb]sa|nadir_reflectance)_(shortwave|vis|nir|band[1-7]|[im]\d\d?)"
    found = {key: match for key in images if (match := re.fullmatch(pattern, key))}
    roles = _roles(kind, [match[2] for match in found.values()])
    layers = {}
    for key in sorted(found, key=lambda key: ("shortwave" not in key, "wsa" not in key, key)):
        what, band = found[key].groups()
        flags = _flags(images, quality.INVERSION, f"brdf_albedo_band_mandatory_quality_{band}")
        if what.startswith("albedo"):
            layers[key] = _layer(images[key], "albedo", MODIS_ALBEDO, flags=flags)
        else:
            coding, role = Coding(1e-4, 0, (32767,), (0, 32766)), roles.get(band.removeprefix("band"))
            layers[key] = _layer(images[key], "reflectance", coding, role=role, flags=flags)
    return layers
