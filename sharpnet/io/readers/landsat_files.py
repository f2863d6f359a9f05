"""Sort files into Landsat scenes and bands, even where they have been renamed."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from sharpnet.errors import SharpnetError
from sharpnet.io.decode.roles import named_role
from sharpnet.io.decode.units import words
from sharpnet.io.formats.assets import RASTERS, Asset, AssetGroup

_ID = re.compile(
    r"L[COTE]0[4-9]_L[12][A-Z]{2}_\d{6}_\d{8}(_\d{8}_0\d_(T[12]|RT))?|L[COTE]0[4-9]_\d{6}_\d{8}"
    r"|L[COTE][4-9]\d{13}[A-Z]{3}\d\d|L[457]\d{6,7}_\d{11}"
)
_MTL = re.compile(r"(^|[_.-])MTL([_. -].*)?\.(TXT|XML|JSON)$")
_PART = re.compile(
    r"(?<![A-Z\d])(?:(?:(SR|ST|TOA|BT)_)?B(?:AND)?_?(\d\d?(?:_VCID_[12])?)"
    r"|(QA_PIXEL|QA_RADSAT|PIXEL_QA|BQA|CFMASK(?!_CONF)|ST_QA|ST_EMIS|VZA))(?![A-Z\d])"
)
_DERIVED = {"qa", "mask", "conf", "azimuth", "zenith", "diff", "std", "gm"}
_FOREIGN = re.compile(r"(?<![A-Z])(S2[A-D]?_|SENTINEL|T\d\d[A-Z]{3}_|HLS|M[OYC]D\d\d|AST_|ASTER|ECO)|\.JP2$")
_SENTINEL_ONLY = re.compile(r"(?<![A-Z\d])(B8A|B12|B0[2348]|SCL)(?![A-Z\d])")
# The names of a catalogue's assets, which count only in a folder that is given as a whole.
_CATALOG_KEYS = {"lwir11": "thermal", "lwir": "thermal", "thermal": "thermal", "tir": "thermal"}
_DELIVERED = {
    "L1": "B1 B2 B3 B4 B5 B6 B7 B10 B11 B6_VCID_1 B6_VCID_2 QA_PIXEL QA_RADSAT BQA VZA",
    "L2": "SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B6 SR_B7 ST_B6 ST_B10 ST_QA ST_EMIS QA_PIXEL QA_RADSAT",
    "ESPA": "sr_band1 sr_band2 sr_band3 sr_band4 sr_band5 sr_band6 sr_band7 pixel_qa cfmask",
}


class _BandFile(NamedTuple):
    asset: Asset
    scene: str
    part: str
    """Such as ``B10``, ``SR_B4``, ``QA_PIXEL``, ``red`` or ``thermal``."""
    extra: str
    """What the name has besides the scene and the part, such as ``clip``."""


@dataclass
class LandsatFiles:
    """The files of one Landsat scene. ``named`` is the key in ``parts`` of the file that the user gave."""

    name: str
    mtl: Asset | None
    parts: dict[str, Asset] = field(default_factory=dict)
    named: str | None = None


def siblings(name: str, folder: str) -> list[str]:
    """Return the likely names of a scene's other files, given that of a band or of the MTL file."""
    if found := _MTL.search(name.upper()):
        head, tail = name[: found.end(1)], ".TIF"
    elif _parse(Asset(name, name), (), by_role=False) and (parts := list(_PART.finditer(name.upper()))):
        head, tail = name[: parts[-1].start()], name[parts[-1].end() :]
    else:
        return []
    kind = "ESPA" if "band" in name else "L2" if re.search("_L2S|S[RT]_B", name.upper()) else "L1"
    metadata = [f"{start}MTL.{form}" for start in (head, f"{_scene_of(name)}_") for form in ("txt", "xml", "json")]
    bands = [part.lower() if name.islower() else part for part in _DELIVERED[kind].split()]
    return [head + part + tail for part in bands] + [file for file in metadata if file[0] != "_"]


def scenes(group: AssetGroup) -> list[LandsatFiles]:
    """Return the scenes in a group, or the one that its chosen band or MTL file belongs to."""
    chosen = group.chosen
    if chosen and not (_MTL.search(chosen.name.upper()) or _parse(chosen, (), by_role=False)):
        return []
    listed = group.assets
    metadata = _metadata(listed, chosen)
    given = _parse(chosen, metadata, by_role=False) if chosen else None
    files = [file for asset in listed if (file := _parse(asset, metadata, by_role=given is None))]
    files = _adopted(files, metadata, listed)
    if given is not None:
        names = [file.scene for file in files if file.asset == given.asset]
    elif chosen is None:
        names = list(dict.fromkeys([*(file.scene for file in files), *([] if files else metadata)]))
    else:
        name = next((name for name, asset in metadata.items() if asset == chosen), "")
        names = [name or next((file.scene for file in files), "")]
    found = []
    for name in names:
        mtl = metadata.get(name) or (metadata.get("") if len({file.scene for file in files}) < 2 else None)
        own = [file for file in files if file.scene == name]
        found.append(LandsatFiles(_scene_of(name), mtl, _one_each(own, given), given.part if given else None))
    return found


def _metadata(listed: Sequence[Asset], chosen: Asset | None) -> dict[str, Asset]:
    """Return the MTL files, keyed by the scene's identifier, a prefix shared with renamed bands, or ""."""
    renamed = [m.name.upper() for m in listed if m.name.lower().endswith(RASTERS) and not _scene_of(m.name)]
    found: dict[str, Asset] = {}
    strays = set()
    for asset in sorted(listed, key=lambda asset: (asset == chosen, asset.name.lower().endswith(".txt"))):
        if _MTL.search(asset.name.upper()):
            start = _MTL.sub("", asset.name.upper())
            key = _scene_of(asset.name) or (start if any(_begins(name, start) for name in renamed) else "")
            found[key] = asset
            strays |= set() if key else {start}
    if len(found) + len(strays) > 2 and "" in found and found[""] != chosen:
        del found[""]  # Nothing tells whose it is.
    return found


def _begins(name: str, start: str) -> bool:
    return bool(start) and name.startswith(start) and not name[len(start) : len(start) + 1].isalnum()


def _scene_of(name: str) -> str:
    found = _ID.search(name.upper())
    # Landsat 7's oldest names count the data format after the satellite, and it differs between bands.
    return re.sub(r"^L7[12](\d{6}_)", r"L71\1", found[0]) if found else ""


def _parse(asset: Asset, known: Iterable[str], *, by_role: bool) -> _BandFile | None:
    stem, suffix = Path(asset.name).stem.upper(), Path(asset.name).suffix.lower()
    scene = _scene_of(stem) or max((name for name in known if _begins(stem, name)), key=len, default="")
    rest = _ID.sub("", stem).removeprefix(scene)
    if suffix not in RASTERS or _FOREIGN.search(rest + suffix.upper()):
        return None
    if not (found := _PART.findall(rest)):
        role = _CATALOG_KEYS.get(rest.lower().strip("_")) or named_role(rest.lower())
        return _BandFile(asset, scene, role, "") if by_role and role and len(words(rest)) == 1 else None
    extra = words(_PART.sub("", rest).lower())
    if (
        len(found) > 1
        or _DERIVED.intersection(extra)
        or named_role("_".join(extra)) in ("ndvi", "albedo", "emissivity")
    ):
        return None
    (kind, number, other), *_ = found
    if number.startswith("0") and not scene:
        return None
    part = other or f"{kind}{'_' * bool(kind)}B{number.lstrip('0')}"
    return _BandFile(asset, scene, part, "_".join(extra))


def _adopted(files: Sequence[_BandFile], metadata: dict[str, Asset], listed: Sequence[Asset]) -> list[_BandFile]:
    """Assign files that name no scene to the only MTL file, unless its own bands or Sentinel-2's are there too."""
    kept = [file for file in files if file.scene]
    if len(metadata) != 1 or any(
        _SENTINEL_ONLY.search(asset.name.upper()) for asset in listed if not _scene_of(asset.name)
    ):
        return kept
    scene = next(iter(metadata)) or next((file.scene for file in kept), "")
    if any(file.scene == scene and re.search(r"B\d", file.part) for file in kept):
        return kept
    return kept + [file._replace(scene=scene) for file in files if not file.scene]


def _one_each(files: Sequence[_BandFile], given: _BandFile | None) -> dict[str, Asset]:
    """Pick one copy of each band: that named like the file that was given, or else that named as delivered."""
    parts: dict[str, list[_BandFile]] = {}
    for file in files:
        parts.setdefault(file.part, []).append(file)
    chosen = {}
    for part, copies in parts.items():
        tests = (
            [file for file in copies if given and file.asset == given.asset],
            [file for file in copies if given and file.extra == given.extra],
            [file for file in copies if not file.extra],
            copies,
        )
        best = next(filter(None, tests))
        if len(best) > 1 and given is None:
            raise SharpnetError(
                f"{best[0].asset.label} and {best[1].asset.label} are both {part} of one scene. Give the thermal "
                "band's own file, or keep each set of bands in its own folder."
            )
        chosen[part] = best[0].asset
    return chosen
