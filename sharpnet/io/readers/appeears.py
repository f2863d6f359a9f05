"""Products exported as GeoTIFF: a file for each layer, as from AppEEARS, or named bands, as from Earth Engine."""

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from sharpnet.errors import SharpnetError
from sharpnet.io.decode.acquisition import acquisition_time
from sharpnet.io.formats.assets import Asset, AssetGroup, files
from sharpnet.io.formats.bands import WindowSource
from sharpnet.io.formats.hdf_bands import StoredImage
from sharpnet.io.formats.product import Layer, Product, bits
from sharpnet.io.raster.source import RasterSource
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
# By the number of a product's family, the layers that say more about a layer: its quality, time and view angle.
_COMPANIONS = {
    "11": "LST_{part}_1km QC_{part} {part}_view_time {part}_view_angl",
    "21": "LST_{part}_1KM QC QC_{part} View_Time View_Time_{part} View_Angle View_Angle_{part}",
    "09": "sur_refl_state_500m sur_refl_qc_500m sur_refl_state_250m sur_refl_qc_250m state_1km state_1km_1 QC_500m "
    "QC_500m_1 QC_250m_1 SurfReflect_QF1_1 SurfReflect_QF2_1 SurfReflect_State SurfReflect_State_500m",
    "13": "{period}pixel_reliability {period}VI_Quality",
    "43": "BRDF_Albedo_Band_Mandatory_Quality_{band}",
    "ECOSTRESS": "QC SDS_QC cloud cloud_mask water water_mask view_zenith",
}


class _Granule(NamedTuple):
    """What the files of one product, time and area have in common."""

    kind: str
    when: str
    area: str


def siblings(name: str, folder: str) -> list[str]:
    """Return the likely names of the quality, time and angle layers that go with a layer's file."""
    if not (match := _match(name)):
        return []
    layer, (start, end) = match["layer"], match.span("layer")
    names = _COMPANIONS["ECOSTRESS" if _ECOSTRESS.fullmatch(match["kind"]) else match["kind"][3:5]].split()
    known = {"period": "".join(re.findall("^.*(?:days|monthly)_", layer)), "band": layer.rpartition("_")[2]}
    return [name[:start] + n.format(part=part, **known) + name[end:] for n in names for part in ("Day", "Night")]


def describe(group: AssetGroup) -> list[Product] | None:
    """Return a product for each date and area in the group, or the one that its chosen file belongs to."""
    if (chosen := group.chosen) is None:
        return _all_products(group)
    if not chosen.name.lower().endswith((".tif", ".tiff")):
        return None
    if not (match := _match(chosen.name)):
        return _named_bands(chosen)
    granule = _Granule(*match.group(*_Granule._fields))
    assets = _by_granule(asset for asset in (*group.assets, chosen) if granule.when in asset.name)[granule]
    product, own = _product(granule, assets, chosen.name), _layer_name(chosen, assets[chosen])
    if product is None or own not in product.layers:
        return None  # A quality layer by itself is a plain raster.
    return [replace(product, main=own, single=True)]


def _all_products(group: AssetGroup) -> list[Product] | None:
    granules = sorted(_by_granule(group.assets).items())
    found = [product for granule, assets in granules if (product := _product(granule, assets, group.name))]
    if len(kinds := sorted({product.kind for product in found})) > 1:
        raise SharpnetError(
            f"{group.label} holds several products: {', '.join(kinds)}. Give one file, or put each in its own folder."
        )
    return found or None


def _match(name: str) -> re.Match[str] | None:
    match = _ORDER.fullmatch(name) or _GRANULE.fullmatch(name)
    return match if match and any(kind.fullmatch(match["kind"]) for kind in (modis_layers.KIND, _ECOSTRESS)) else None


def _by_granule(assets: Iterable[Asset]) -> dict[_Granule, dict[Asset, str]]:
    """Return the layer that each asset's name gives, grouped by granule."""
    found: dict[_Granule, dict[Asset, str]] = defaultdict(dict)
    for asset in assets:
        if match := _match(asset.name):
            found[_Granule(*match.group(*_Granule._fields))][asset] = match["layer"].strip("_")
    return found


def _layer_name(asset: Asset, layer: str) -> str:
    """Return a layer's true name. Some mirrors number their files, as in PR_B12, and name the band inside."""
    if not (numbered := re.fullmatch(r"(.+)_B\d\d", layer)) or layer.startswith("sur_refl"):
        return layer
    return asset.header()[0][0] or numbered[1]


def _product(granule: _Granule, assets: dict[Asset, str], label: str) -> Product | None:
    images = [StoredImage(_layer_name(asset, layer), asset) for asset, layer in assets.items()]
    if (moment := _moment(granule.when)) is None:
        name = next(iter(assets)).name
        raise SharpnetError(f"{name} has a date in its name that does not exist. Restore its original name.")
    if _ECOSTRESS.fullmatch(granule.kind):
        return _ecostress(granule.kind, images, label, files(assets), moment)
    return modis_layers.product(granule.kind, images, label, files(assets), moment.without_hour())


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
    kind: str, images: list[StoredImage], label: str, paths: tuple[Path, ...], moment: Acquisition
) -> Product | None:
    named = {image.name.lower().removeprefix("sds_").removesuffix("_mask"): image for image in images}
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
    return Product(kind, label, paths, {named["lst"].name: layer}, named["lst"].name, moment)


def _named_bands(asset: Asset) -> list[Product] | None:
    """Describe a file of any name whose bands bear a product's layer names."""
    names, tags = asset.header()
    implied = modis_layers.implied_kind(names)
    if implied is None or len(set(names)) < len(names):
        return None
    stated = modis_layers.KIND.search(f"{tags.get('SHORTNAME', '')} {asset.name}")
    kind = stated[0] if stated and stated[0][3:5] == implied[3:5] else implied
    images = [StoredImage(name, partial(_open_band, asset, name)) for name in names]
    day = granule_date(asset.name) or acquisition_time(tags, asset.name)
    product = modis_layers.product(kind, images, asset.name, (asset.file,), day and day.without_hour())
    return [product] if product else None


def _open_band(asset: Asset, name: str, stack: ExitStack) -> RasterSource:
    file = asset.open(stack)
    index = [band.name for band in file.bands].index(name.strip())
    source = WindowSource(lambda window: file.read(window)[index], file.grid, file.dtype, file.label)
    source.bands = (file.bands[index],)
    return source
