"""Band roles: which band of the guides is red, which is NDVI, and so on."""

import re
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

from sharpnet.errors import SharpnetError, unknown
from sharpnet.io.decode.coding import Coding
from sharpnet.io.decode.product_hints import BAND_NUMBERS, SENSOR_NAMES
from sharpnet.io.decode.units import words
from sharpnet.io.raster.source import RasterSource

REFLECTANCES = ("blue", "green", "red", "nir", "swir1", "swir2")
INDICES = ("ndvi", "evi", "ndwi", "mndwi", "ndmi", "ndbi", "bsi")
ROLES = (*REFLECTANCES, *INDICES, "cover", "lai", "albedo", "emissivity", "elevation")
CLASSES = "landcover"

_SYNONYMS = {role: role for role in ROLES} | {
    word: role
    for role, synonyms in {
        "nir": "nearinfrared nearir nir08 nir1 nirnarrow nirbroad",
        "swir1": "swir16 shortwaveinfrared1",
        "swir2": "swir22 shortwaveinfrared2",
        "cover": "fvc fcover fractionalcover vegetationcover vegetationfraction",
        "lai": "leafareaindex",
        "emissivity": "emis emiswb",
        "elevation": "dem dtm dsm elev altitude srtm nasadem srtmgl1",
        CLASSES: "landcover landuse lulc class classes classification worldcover nlcd corine clc cdl scl lctype1",
    }.items()
    for word in synonyms.split()
}
# Everyday words, which name a band only at the end of a name: "tile_red" is red, and "red_river" is not.
_EVERYDAY = ("blue", "green", "red", "class")
_DERIVED = {"slope", "aspect", "hillshade", "std", "stdev", "sd", "err", "error", "uncertainty", "diff", "anomaly"}
_QUALITY = {"qa", "qc", "bqa", "dqf", "fmask", "quality", "reliability", "radsat", "summaryqa", "detailedqa", "qa60"}

NUMBERED_ROLES = {key: dict(zip(map(str, bands), REFLECTANCES, strict=True)) for key, bands in BAND_NUMBERS.items()}
"""By sensor, the role of each numbered band."""


class Identity(NamedTuple):
    """A guide band's role, the ``title`` that the user calls it by, and its ``sensor``, which is empty if unknown."""

    role: str | None
    title: str
    sensor: str
    given: bool  # Whether the role is the user's word.
    coding: Coding | None = None  # That of its set of bands, where they lie in several files.


def is_quality(name: str) -> bool:
    parts = set(words(name))
    return bool(parts & _QUALITY) and not parts & {"mask", "masked", "filtered", "screened", "applied", "good"}


def named_role(name: str) -> str | None:
    """Return the role that a band or file name spells out, or None if it has none or several."""
    parts = words(name)
    if is_quality(name) or not _DERIVED.isdisjoint(parts):
        return None
    if "".join(parts) in _SYNONYMS:
        return _SYNONYMS["".join(parts)]
    plain = [part for part in parts if not re.match(r"\d|(band|reflectance|refl|sr|toa|nm|um)$", part)]
    terms = {*parts, *(re.sub(r"\d{2,}m?$", "", part) for part in parts)}
    terms |= {"".join(parts[start : start + size]) for size in (2, 3) for start in range(len(parts))}
    terms -= {"cover", *(word for word in _EVERYDAY if [word] != plain[-1:])}
    if {"red", "edge"} <= {*parts} or ("swir" not in parts and sum(part in REFLECTANCES for part in parts) > 1):
        return None
    found = {_SYNONYMS[term] for term in terms if term in _SYNONYMS}
    if "albedo" in found:  # As in Albedo_WSA_nir.
        found -= {*REFLECTANCES}
    return found.pop() if len(found) == 1 else None


def identify(sources: Sequence[RasterSource], roles: str | Sequence[str | None] | None) -> list[list[Identity]]:
    """Identify each band of each guide, from the ``roles`` option, else its description, else its file name."""
    given = iter(_parse_option(roles, sources))
    labels = [[_labels(source, index) for index in range(len(source.bands))] for source in sources]
    stated = [_stated_sensor(source) for source in sources]
    unclaimed = [
        name for file, sensor in zip(labels, stated, strict=True) if not sensor for band in file for name in band
    ]
    identities = []
    for number, (source, file, sensor) in enumerate(zip(sources, labels, stated, strict=True), 1):
        sensor = sensor or _implied_sensor([name for band in file for name in band], unclaimed)
        bands = []
        for index, names in enumerate(file, 1):
            found = (named_role(name) or _numbered_role(name, sensor) for name in names)
            chosen = next(given)
            role = chosen or next(filter(None, found), None)
            fallback = (source.stem or f"guide{number}") + (f"_{index}" if len(file) > 1 else "")
            bands.append(Identity(role, source.bands[index - 1].name or fallback, sensor, bool(chosen)))
        identities.append(bands)
    return identities


def roles_in(names: Sequence[str]) -> dict[str, str | None]:
    """Return the role of each of a container's layers, by its name or by the sensor that the names together imply."""
    sensor = _implied_sensor(list(names), list(names))
    return {name: named_role(name) or _numbered_role(name, sensor) for name in names}


def unique_name(wanted: str, taken: set[str]) -> str:
    """Return ``wanted``, or the first free name of ``wanted_2``, ``wanted_3``..., and add it to ``taken``."""
    name, number = wanted, 1
    while name.lower() in taken:
        number += 1
        name = f"{wanted}_{number}"
    taken.add(name.lower())
    return name


def as_list(option: str | Sequence[object]) -> list[str]:
    items = option.split(",") if isinstance(option, str) else option
    return ["" if item is None else str(item).strip() for item in items]


def for_each_band(option: str | Sequence[object], sources: Sequence[RasterSource]) -> list[str]:
    """Return an option's entries without those for quality bands, if it has one for every band of the files."""
    names = as_list(option)
    read = [at not in s.quality_bands for s in sources for at in range(len(s.bands) + len(s.quality_bands))]
    return list(compress(names, read)) if len(names) == len(read) else names


def _parse_option(roles: str | Sequence[str | None] | None, sources: Sequence[RasterSource]) -> list[str | None]:
    count = sum(len(source.bands) for source in sources)
    if not roles:
        return [None] * count
    names = for_each_band(roles, sources)
    if len(names) != count:
        bands = "; ".join(f"{source.label}: {len(source.bands)}" for source in sources) or "there are no guides"
        raise SharpnetError(
            f"--roles lists {len(names)} role(s), but the guides have {count} band(s) ({bands}). "
            "Give one per band, in order, with '-' for a band to leave as it is."
        )
    parsed = [_SYNONYMS.get("".join(words(name))) for name in names]
    for name, role in zip(names, parsed, strict=True):
        if role is None and name not in ("", "-"):
            raise unknown("role in --roles", name, (*ROLES, CLASSES))
    return parsed


def _labels(source: RasterSource, index: int) -> list[str]:
    """Return the names that may tell a band's role: its own, and the file's if it is the only band and has none."""
    name = source.bands[index].name
    silent = re.fullmatch(r"((band|b|layer)[ _]?\d*a?|data|values?|map|z)?", name, re.IGNORECASE)
    return [name, source.stem] if silent and len(source.bands) == 1 else [name]


def _stated_sensor(source: RasterSource) -> str:
    if any("sur_refl" in name.lower() for name in (source.stem, *(band.name for band in source.bands))):
        return "modis"
    for text in source.filename, source.tags.get("SPACECRAFT_ID", ""), source.tags.get("SPACECRAFT_NAME", ""):
        found = [sensor for sensor, pattern in SENSOR_NAMES.items() if re.search(pattern, text.lower())]
        if found:
            return found[0] if len(found) == 1 or found == ["modis", "other"] else "other"
    return ""


def _implied_sensor(own: list[str], everyone: list[str]) -> str:
    """Return the sensor that band numbers imply: only OLI has SR_B6, and only Sentinel-2 has B8A, B12 or SCL."""
    if any(re.search(r"sr_b\d", name.lower()) for name in own):
        return "oli" if any("sr_b6" in name.lower() for name in everyone) else ""
    if any(name.lower() == "scl" for name in everyone):
        return "msi"
    numbers = {word for name in everyone for word in words(name)}
    if any(re.fullmatch(r"b\d+a?", word) for name in own for word in words(name)):
        telling = numbers & {"b8a", "b12", "b02", "b03", "b04", "b08"}
        return "msi" if telling and not numbers & {"b13", "b14", "b3n"} else ""
    return ""


def _numbered_role(name: str, sensor: str) -> str | None:
    if is_quality(name) or "st" in words(name):
        return None
    numbers = re.findall(r"(?:^| )(?:b|band ?)0?(\d\d?a?)(?= |$)", " ".join(words(name)))
    if len(numbers) != 1 or re.fullmatch(r"band[ _]?\d+", name.lower()):  # "Band 2" is a position, not a channel.
        return None
    return "nir" if (sensor, numbers[0]) == ("msi", "8a") else NUMBERED_ROLES.get(sensor, {}).get(numbers[0])
