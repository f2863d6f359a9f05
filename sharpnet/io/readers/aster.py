"""ASTER: Level 1T as HDF or as one GeoTIFF for each band, and the surface temperature AST_08."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from affine import Affine
from rasterio.crs import CRS

from sharpnet.errors import SharpnetError
from sharpnet.grid import LONLAT, Grid, project
from sharpnet.io.decode.product_hints import ASTER_TEMPERATURE, time_in_product_name
from sharpnet.io.formats.assets import Asset, AssetGroup, files
from sharpnet.io.formats.bands import WindowSource
from sharpnet.io.formats.hdf import Container, Variable, damaged, open_container
from sharpnet.io.formats.product import Layer, Opener, Product, QualityRule, bits
from sharpnet.io.raster.source import RasterSource
from sharpnet.io.readers import calibration
from sharpnet.utils.times import Acquisition

_KINETIC = re.compile(r"(AST_08_00\d{15}_\w+?)(?:\.SurfaceKineticTemperature\.KineticTemperature|_SKT)\.tif", re.I)
_PLANE = re.compile(r"(AST_08_00\d{15}_\w+?)(?:\.SurfaceKineticTemperature\.|_SKT_)QA_DataPlane\.tif", re.I)
_BAND = re.compile(r"(AST_L1T_00\d{15}_\w+?)_(?:VNIR|SWIR|TIR)_B0?(\d\d?N?)\.tif")
# Gain, K1 and K2 of the thermal bands, with the one for single-channel work first.
_THERMAL = {
    "13": (0.005693, 866.468575, 1350.069147),
    "14": (0.005225, 641.326517, 1271.221673),
    "10": (0.006882, 3040.136402, 1735.337945),
    "11": (0.006780, 2482.375199, 1666.398761),
    "12": (0.006590, 1935.060183, 1585.420044),
}
# Role, solar irradiance, and the gains named HGH, NOR, LO1 and LO2.
_REFLECTIVE = {
    "1": ("green", 1848, (0.676, 1.688, 2.25)),
    "2": ("red", 1549, (0.708, 1.415, 1.89)),
    "3N": ("nir", 1114, (0.423, 0.862, 1.15)),
    "4": ("swir1", 225.4, (0.1087, 0.2174, 0.290, 0.290)),
    "5": (None, 86.63, (0.0348, 0.0696, 0.0925, 0.409)),
    "6": ("swir2", 81.85, (0.0313, 0.0625, 0.0830, 0.390)),
    "7": (None, 74.85, (0.0299, 0.0597, 0.0795, 0.332)),
    "8": (None, 66.49, (0.0209, 0.0417, 0.0556, 0.245)),
    "9": (None, 59.85, (0.0159, 0.0318, 0.0424, 0.265)),
}
_GAINS = ("HGH", "NOR", "LO1", "LO2")
_SWIR_FAILED = Acquisition.parse("2008-04-01")
_FLAGS: list = [
    ("cloud", bits(2, 2, among=(1, 2, 3)), "relaxed"),
    ("bad", bits(7), "relaxed"),
    ("near cloud", bits(0, 2, among=(2, 3)), "strict"),
    ("suspect", bits(4, 3, among=tuple(range(1, 8))), "strict"),
]


def read(path: Path) -> list[Product] | None:
    """Return the product in a Level 1T HDF file."""
    if path.suffix.lower() != ".hdf" or path.is_dir():
        return None
    if path.name.startswith("AST_08"):
        raise SharpnetError(f"{path.name} is a swath with no map grid. Order AST_08 as GeoTIFF.")
    return [_from_hdf(path)] if path.name.startswith("AST_L1T") else None


def siblings(name: str, folder: str) -> list[str]:
    """Return the names of the other Level 1T bands, or of the quality plane of an AST_08 file."""
    if found := _KINETIC.fullmatch(name):
        return [f"{found[1]}{middle}QA_DataPlane.tif" for middle in (".SurfaceKineticTemperature.", "_SKT_")]
    bands = ["VNIR_B01", "VNIR_B02", "VNIR_B03N", *(f"SWIR_B0{n}" for n in "456789"), *(f"TIR_B{n}" for n in _THERMAL)]
    return [f"{found[1]}_{band}.tif" for band in bands] if (found := _BAND.fullmatch(name)) else []


def describe(group: AssetGroup) -> list[Product] | None:
    """Return a product for each ASTER scene among the group's GeoTIFFs."""
    chosen = group.chosen
    named = _BAND.fullmatch(chosen.name) if chosen else None
    if chosen and not named:
        kinetic = _KINETIC.fullmatch(chosen.name)
        return [_kinetic(chosen, kinetic[1], group.assets)] if kinetic else None
    listed = group.assets
    found = [_kinetic(m, match[1], listed) for m in listed if not named and (match := _KINETIC.fullmatch(m.name))]
    scenes: dict[str, dict[str, Asset]] = {}
    for asset in listed:
        if (band := _BAND.fullmatch(asset.name)) and (named is None or band[1] == named[1]):
            scenes.setdefault(band[1], {})[band[2]] = asset
    for name, bands in scenes.items():
        _, tags = next(iter(bands.values())).header()
        product = _level_1(name, bands, {key.upper(): text for key, text in tags.items()}, files([*bands.values()]))
        layers = product.layers if product else {}
        main = next((key for key, layer in layers.items() if named is None or layer.open == bands[named[2]]), None)
        if product and main:
            found.append(_focused(product, main, named[2], named[0]) if named else product)
    return found or None


def _kinetic(asset: Asset, name: str, beside: Sequence[Asset]) -> Product:
    plane = next((other for other in beside if (found := _PLANE.fullmatch(other.name)) and found[1] == name), None)
    flags = () if plane is None else tuple(QualityRule(title, plane, test, rule) for title, test, rule in _FLAGS)
    notes = () if plane else (f"{name} has no QA_DataPlane file beside it, so its clouds are not masked.",)
    layer = Layer.coded(asset, "K", ASTER_TEMPERATURE, flags=flags, notes=notes)
    time = time_in_product_name(asset.name)
    return Product("ASTER AST_08", asset.name, files([asset, plane]), {"lst": layer}, "lst", time, single=True)


def _focused(product: Product, main: str, band: str, label: str) -> Product:
    """Return the product with one band as its main layer, for when the user gave that band's file."""
    layers, tags = dict(product.layers), dict(product.tags)
    if band in _THERMAL:
        layers["radiance"], constants = _radiance(band, layers[main])
        tags |= constants
    return replace(product, label=label, layers=layers, main=main, single=True, tags=tags)


def _radiance(band: str, layer: Layer) -> tuple[Layer, dict[str, str]]:
    _, k1, k2 = _THERMAL[band]
    tags = {"THERMAL_BAND": f"aster-{band}", "K1_CONSTANT": str(k1), "K2_CONSTANT": str(k2)}
    return replace(layer, unit=calibration.RADIANCE, usual=calibration.USUAL_RADIANCE, convert=None, notes=()), tags


def _level_1(
    name: str, bands: Mapping[str, Opener], facts: Mapping[str, str], paths: tuple[Path, ...]
) -> Product | None:
    """Describe an ASTER Level 1T scene, whose radiance is (count - 1) times the gain."""
    time = _time(facts, name)
    layers: dict[str, Layer] = {}
    tags: dict[str, str] = {}
    notes = (f"{name} {calibration.BRIGHTNESS_NOTE}, and has no cloud mask.",)
    for band, (gain, k1, k2) in _THERMAL.items():
        if band in bands:
            gain = _numbers(facts, f"INCL{band}", 1, name)[0] if f"INCL{band}" in facts else gain
            convert = partial(calibration.brightness, k1, k2)
            layer = Layer(bands[band], "K", gain, -gain, (0,), (1, 4094), convert, notes=notes)
            layers[f"bt_b{band}"] = layer
            if "radiance" not in layers:
                layers["radiance"], tags = _radiance(band, layer)
    azimuth, elevation = _numbers(facts, "SOLARDIRECTION", 2, name) if "SOLARDIRECTION" in facts else (0, -90)
    if time and calibration.LOWEST_SUN <= elevation <= 90:
        tags |= {"SUN_AZIMUTH": str(azimuth), "SUN_ELEVATION": str(elevation)}
        notes = (f"{name} gives reflectance at the top of the atmosphere.",)
        for band, (role, irradiance, gains) in _REFLECTIVE.items():
            found = _gain(band, gains, facts, name)
            if band in bands and found and (band in ("1", "2", "3N") or time < _SWIR_FAILED):
                scale = found * calibration.reflectance_per_radiance(irradiance, elevation, time)
                layers[f"b{band.lower()}"] = Layer(
                    bands[band], "reflectance", scale, -scale, (0,), role=role, notes=notes, hazy=True
                )
    guides = tuple(key for key, layer in layers.items() if layer.role)
    if "SOLARDIRECTION" not in facts:
        notes = (f"{name} has lost its tags, so its visible bands are used as counts.",)
        counts = {f"b{n.lower()}": Layer(bands[n], fills=(0,), notes=notes) for n in ("1", "2", "3N") if n in bands}
        layers, guides = layers | counts, tuple(counts)
    if not layers:
        return None
    main = next(iter(layers))
    aliases = {f"b{band}": f"bt_b{band}" for band in _THERMAL if band in bands}
    return Product("ASTER L1T", name, paths, layers, main, time, guides, aliases=aliases, tags=tags)


def _gain(band: str, gains: tuple[float, ...], facts: Mapping[str, str], name: str) -> float | None:
    if f"INCL{band}" in facts:
        return _numbers(facts, f"INCL{band}", 1, name)[0]
    settings = " ".join(text for key, text in facts.items() if key.partition(".")[0] == "GAIN")
    found = re.search(rf"\b0?{band}\W+({'|'.join(_GAINS[: len(gains)])})", settings)
    return gains[_GAINS.index(found[1])] if found else None


def _numbers(facts: Mapping[str, str], key: str, count: int, name: str) -> list[float]:
    try:
        numbers = [float(part) for part in facts[key].strip("() ").split(",")]
    except (KeyError, ValueError):
        numbers = []
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise damaged(name, f"its {key} is missing or not {count} number(s)")
    return numbers


def _time(facts: Mapping[str, str], name: str) -> Acquisition | None:
    digits = "".join(re.sub(r"\D", "", facts.get(key, "")) for key in ("CALENDARDATE", "TIMEOFDAY"))[:14]
    try:
        return Acquisition.parse(digits if len(digits) == 14 else "", "%Y%m%d%H%M%S")
    except ValueError:
        return time_in_product_name(name)


def _from_hdf(path: Path) -> Product:
    file = open_container(path)
    facts = _facts(file)
    variables = {band: file.variables.get(f"ImageData{band}") for band in (*_THERMAL, *_REFLECTIVE)}
    bands = {band: partial(_open, found, facts, path.name) for band, found in variables.items() if found is not None}
    if (product := _level_1(path.name, bands, facts, (path,))) is None:
        raise SharpnetError(f"{path.name} holds no thermal band, and no band in sunlight. Choose another scene.")
    return product


def _facts(file: Container) -> dict[str, str]:
    """Return each object's value in an HDF file's metadata. Repeated GAIN objects are joined."""
    facts: dict[str, str] = {}
    text = "\n".join(file.text(key) for key in file.attrs if "metadata" in key.lower())
    for part in re.split(r"(?<!END_)OBJECT\s*=\s*", text)[1:]:
        if found := re.match(r'(\w+).*?\bVALUE\s*=\s*(\([^)]*\)|"[^"]*"|\S+)', part, re.DOTALL):
            key, value = found[1].upper(), found[2].strip('"')
            facts[key] = f"{facts[key]} {value}" if key == "GAIN" and key in facts else facts.get(key, value)
    return facts


def _open(variable: Variable, facts: Mapping[str, str], name: str, _: ExitStack) -> RasterSource:
    """Open an HDF band. Its corners are pixel centres as northing and easting, and southern northings are negative."""
    (north, west), (south, east) = (_numbers(facts, key, 2, name) for key in ("UPPERLEFTM", "LOWERRIGHTM"))
    zone = _numbers(facts, "UTMZONENUMBER", 1, name)[0]
    height, width = variable.shape if len(variable.shape) == 2 else (0, 0)
    size = round((east - west) / max(width - 1, 1))
    if not (1 <= abs(zone) <= 60 and size in (15, 30, 90) and abs((north - south) / size - height + 1) < 1.5):
        raise damaged(name, f"its corners and zone do not fit the shape of {variable.name}")
    crs = CRS.from_epsg((32700 if zone < 0 < north else 32600) + int(abs(zone)))
    if "NORTHBOUNDINGCOORDINATE" in facts and _numbers(facts, "NORTHBOUNDINGCOORDINATE", 1, name)[0] < 0:
        crs = crs if project(crs, LONLAT, west, north)[1] < 0 else CRS.from_epsg(32700 + int(abs(zone)))
    grid = Grid(height, width, Affine(size, 0, west - size / 2, 0, -size, north + size / 2), crs)
    whole = cache(variable.read)
    return WindowSource(lambda window: whole()[window.slices], grid, "uint16", f"{variable.name} of {name}")
