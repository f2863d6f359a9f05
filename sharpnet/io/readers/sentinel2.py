"""Sentinel-2 Level 2A: a SAFE folder, its zip, or a folder of cloud-optimised GeoTIFFs."""

import json
import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sharpnet.errors import SharpnetError, warn
from sharpnet.io.decode.acquisition import acquisition_time
from sharpnet.io.decode.coding import Coding
from sharpnet.io.decode.product_hints import SENTINEL_2, time_in_product_name
from sharpnet.io.decode.reflectance import SENTINEL_SHIFTED, TEN_THOUSAND, lacks_sentinel_offset, sentinel_by_counts
from sharpnet.io.decode.roles import NUMBERED_ROLES, REFLECTANCES
from sharpnet.io.formats.assets import RASTERS, Asset, AssetGroup, files
from sharpnet.io.formats.listers import SAFE
from sharpnet.io.formats.product import Layer, Product
from sharpnet.io.raster import sampling
from sharpnet.io.raster.source import RasterSource
from sharpnet.io.readers import modis_quality
from sharpnet.io.readers.quality_layers import SCL
from sharpnet.utils.times import Acquisition

_BANDS = ("B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B10", "B11", "B12")
_ROLES = {f"B{number:0>2}": role for number, role in NUMBERED_ROLES["msi"].items()}
_CATALOG_KEYS = dict(zip(("BLUE", "GREEN", "RED", "NIR", "SWIR16", "SWIR22", "NIR08"), (*_ROLES, "B8A"), strict=True))
_FILE = re.compile(rf"(?:(.*)[_.-])?({'|'.join((*_BANDS, 'SCL', *_CATALOG_KEYS))})(?:_([126]0)M)?")
_NAMED = re.compile(r"S2[A-D]_(MSIL2A_|\w+_L2A)|T\d\d[A-Z]{3}_\d{8}T\d{6}")
_METRES = dict.fromkeys(("B02", "B03", "B04", "B08"), 10) | dict.fromkeys(("B01", "B09"), 60)  # The others have 20.
_METADATA = "MTD_MSIL2A.XML"
_OFFSET = -1000.0


@dataclass
class _Metadata:
    """What is known of a Sentinel-2 tile. ``offsets`` is None if unknown, and ``certain`` for ESA's own files."""

    name: str
    time: Acquisition | None = None
    offsets: dict[str, float] | None = None
    divisor: float = 10000.0
    certain: bool = False


def siblings(name: str, folder: str) -> list[str]:
    """Return the likely names of the other bands and of the metadata, given a band's name and its folder's."""
    if not (found := _band_file(name)):
        return []
    head, suffix, nested = name[: found.start(2)], Path(name).suffix, re.fullmatch(r"R[126]0m", folder)
    names = ["../../../../" * bool(nested) + "MTD_MSIL2A.xml", f"{folder}.json"]
    for band in (*(key.lower() for key in _CATALOG_KEYS), "scl") if found[2] in _CATALOG_KEYS else (*_BANDS, "SCL"):
        size = f"{_METRES.get(band, 20)}m"
        names.append(f"../R{size}/" * bool(nested) + head + band + f"_{size}" * bool(found[3]) + suffix)
    return names


def describe(group: AssetGroup) -> list[Product] | None:
    """Return a product for each Sentinel-2 tile in the group."""
    chosen = group.chosen
    named = _band_file(chosen.name) if chosen else None
    if chosen and not (named or chosen.name.upper() == _METADATA or _is_item(chosen.name)):
        return None
    if "MSIL1C" in group.name or any(asset.name == "MTD_MSIL1C.xml" for asset in group.assets):
        if named:
            return None
        raise SharpnetError(f"{group.label} is Sentinel-2 Level 1C, with no atmospheric correction. Download Level 2A.")
    tiles = {key: parts for key, parts in _tiles(group.assets).items() if not named or key == (named[1] or "")}
    products = [_product(group, prefix, parts, len(tiles), named) for prefix, parts in tiles.items()]
    promised = SAFE.fullmatch(group.name) or any(asset.name.upper() == _METADATA for asset in group.assets)
    if promised and not (named or any(products)):
        raise SharpnetError(f"{group.label} holds no Sentinel-2 bands. Download the whole product again.")
    return [product for product in products if product is not None] or None


def _band_file(name: str) -> re.Match[str] | None:
    """Split a raster's name into its start, its band and its resolution."""
    return _FILE.fullmatch(Path(name).stem.upper()) if name.lower().endswith(RASTERS) else None


def _is_item(name: str) -> bool:
    return name.lower().endswith(".json") and bool(_NAMED.match(name.upper()))


def _tiles(listed: Sequence[Asset]) -> dict[str, dict[str, Asset]]:
    """Return each band's finest file, grouped by the start of the file names."""
    rasters = [(match, asset) for asset in listed if (match := _band_file(asset.name))]
    groups: dict[str, dict[str, Asset]] = {}
    for match, asset in sorted(rasters, key=lambda pair: (pair[0][3] or "", pair[0][2] in _CATALOG_KEYS)):
        if not (match[1] or "").startswith(("MSK_", "HLS", "LC0", "LE0", "LT0", "AST_", "MOD", "MYD", "MCD")):
            groups.setdefault(match[1] or "", {}).setdefault(_CATALOG_KEYS.get(match[2], match[2]), asset)
    return groups


def _product(group: AssetGroup, prefix: str, parts: dict[str, Asset], scenes: int, named: Any) -> Product | None:
    listed, folder, chosen = group.assets, group.name, group.chosen if named else None
    xml = next((asset for asset in listed if asset.name.upper().endswith(_METADATA) and scenes == 1), None)
    items = [asset for asset in listed if _is_item(asset.name)]
    item = next((m for m in items if len(items) == scenes == 1 or (prefix and m.name.upper().startswith(prefix))), None)
    name = prefix if _NAMED.match(prefix) and (scenes > 1 or not _NAMED.match(folder)) else folder
    level2 = (
        xml or item or "SCL" in parts or "L2A" in name or any(re.search(r"_[126]0m\.", m.name) for m in parts.values())
    )
    numbered = any(re.search(r"B\d[\dA]", asset.name.upper()) for asset in parts.values())
    if not (level2 and (xml or item or _NAMED.match(name) or ("SCL" in parts and numbered))):
        return None
    facts = _from_name(name)
    if xml is not None:
        facts = _from_xml(xml, facts)
    if item is not None:
        facts = _from_item(item, facts)
    facts.certain = facts.offsets is not None and all(m.name.lower().endswith(".jp2") for m in parts.values())
    scl = parts.get("SCL")
    flags = () if scl is None else modis_quality.flags(SCL, scl)
    notes = () if scl else (f"{facts.name} has no SCL file, so its clouds are not masked.",)
    opener, roles = _BandOpener(facts, parts), _ROLES if "B08" in parts else _ROLES | {"B8A": "nir"}
    reflectance = partial(Layer, unit="reflectance", scale=SENTINEL_2.scale, fills=SENTINEL_2.fills)
    layers = {
        band: reflectance(partial(opener.open, band), role=roles.get(band), flags=flags, notes=notes)
        for band in _BANDS
        if band in parts
    }
    guides = tuple(band for role in REFLECTANCES for band in layers if layers[band].role == role)
    main = _CATALOG_KEYS.get(named[2], named[2]) if named else "B04" if "B04" in layers else next(iter(layers), None)
    if main not in layers:
        return None
    if chosen:
        parts[main] = chosen
    return Product(
        kind="Sentinel-2 Level 2A",
        label=chosen.name if chosen else facts.name,
        files=files([*parts.values(), xml, item]),
        layers=layers,
        main=main,
        time=facts.time,
        guides=guides,
        single=bool(named),
        tags={"SPACECRAFT_NAME": "Sentinel-2"},
    )


def _from_name(name: str) -> _Metadata:
    baseline = re.search(r"_N(\d{4})(?!\d)", name)
    return _Metadata(name, time_in_product_name(name), _by_baseline(baseline[1]) if baseline else None)


def _by_baseline(baseline: str) -> dict[str, float]:
    return dict.fromkeys(_BANDS, _OFFSET if 400 <= int(baseline.replace(".", "")) < 9999 else 0.0)


def _damaged(asset: Asset, error: Exception) -> SharpnetError:
    return SharpnetError(f"{asset.label} is truncated or damaged ({str(error)[:80]}). Download the product again.")


def _from_xml(asset: Asset, facts: _Metadata) -> _Metadata:
    try:
        found = [(node.tag.rpartition("}")[2], node) for node in ElementTree.fromstring(asset.text()).iter()]
        values = {tag: (node.text or "").strip() for tag, node in found}
        offsets = _by_baseline(values["PROCESSING_BASELINE"])
        offsets |= {
            _BANDS[int(n.attrib["band_id"])]: float(n.text or "") for tag, n in found if tag == "BOA_ADD_OFFSET"
        }
        divisor = float(values.get("BOA_QUANTIFICATION_VALUE") or values.get("L2A_BOA_QUANTIFICATION_VALUE") or 1e4)
        if not (100 <= divisor <= 65535 and all(abs(offset) <= divisor for offset in offsets.values())):
            raise ValueError("its scale or offset is impossible")
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise _damaged(asset, error) from error
    time = acquisition_time({"PRODUCT_START_TIME": values.get("PRODUCT_START_TIME", "")}, values.get("PRODUCT_URI", ""))
    return _Metadata(facts.name, time or facts.time, offsets, divisor)


def _from_item(asset: Asset, facts: _Metadata) -> _Metadata:
    """Read the offsets and time from a STAC item. Earth Search has removed the offset from files that it marks."""
    try:
        known = json.loads(asset.text())["properties"]
        baseline = known.get("s2:processing_baseline") or known.get("sentinel:processing_baseline")
        offsets = _by_baseline(str(baseline)) if baseline else facts.offsets
        if any(known.get(f"{host}:boa_offset_applied") for host in ("earthsearch", "sentinel")):
            offsets = dict.fromkeys(_BANDS, 0.0)
        # The tiles of one pass share the time in their product's name.
        time = time_in_product_name(str(known.get("s2:product_uri")))
        time = time or acquisition_time({"sensing_time": str(known.get("datetime"))}, asset.name)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise _damaged(asset, error) from error
    return replace(facts, name=Path(asset.name).stem, time=time or facts.time, offsets=offsets)


class _BandOpener:
    """Opens bands with their scale and offset. Mirrors often mislabel the offset, so their counts are checked."""

    def __init__(self, facts: _Metadata, parts: dict[str, Asset]) -> None:
        self._facts, self._parts = facts, parts

    def open(self, band: str, stack: ExitStack) -> RasterSource:
        source, facts = self._parts[band](stack), self._facts
        if not source.bands[0].scaled:
            offset, basis = (facts.offsets or {}).get(band, 0.0), ""
            if not facts.certain:
                offset = (offset or _OFFSET) if self._judged.offset else 0.0
                basis = self._judged.basis if facts.offsets is None and self._judged is not TEN_THOUSAND else ""
            coded = replace(source.bands[0], scale=1 / facts.divisor, offset=offset / facts.divisor, basis=basis)
            source.bands = (coded,)
        return source

    @cached_property
    def _judged(self) -> Coding:
        """The coding that the metadata and the counts show: with the offset of baseline 04.00, or without."""
        facts = self._facts
        stated = None if facts.offsets is None else any(facts.offsets.values())
        if stated is False:
            return TEN_THOUSAND
        counts = {}
        with ExitStack() as stack:
            for band in [band for band in _ROLES if band in self._parts][:4]:
                source = self._parts[band](stack)
                values = np.concatenate([source.read(part).ravel() for part in sampling.patches(source.grid.window)])
                if (values := values[(values > 3) & (values < 65535)]).size:
                    counts[_ROLES[band]] = values
        if stated is None:
            return sentinel_by_counts(source, counts) if counts else TEN_THOUSAND
        if counts and lacks_sentinel_offset(counts):
            warn(
                f"{facts.name} should carry the offset of 1000 that Sentinel-2 has had since baseline 04.00, but "
                "many of its counts are lower. The offset must have been taken off, so it was not applied again."
            )
            return TEN_THOUSAND
        return SENTINEL_SHIFTED
