"""Telling which files are which bands of which Landsat scene, whatever their names have become."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from sharpnet.errors import SharpnetError
from sharpnet.io.decode.roles import named_role
from sharpnet.io.decode.units import words
from sharpnet.io.formats.archives import RASTERS, Member, is_archive, members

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
_ASSETS = {"lwir11": "thermal", "lwir": "thermal", "thermal": "thermal", "tir": "thermal"}


class _File(NamedTuple):
    member: Member
    scene: str
    part: str
    """Such as ``B10``, ``SR_B4``, ``QA_PIXEL``, ``red`` or ``thermal``."""
    extra: str
    """What the name has besides the scene and the part, such as ``clip``."""


@dataclass
class Scene:
    """``named`` is the part whose own file the user gave."""

    name: str
    mtl: Member | None
    parts: dict[str, Member] = field(default_factory=dict)
    named: str | None = None


def scenes(path: Path) -> list[Scene]:
    """The scenes in a folder or an archive, or the one that a band file or an MTL file belongs to."""
    whole = path.is_dir() or is_archive(path)
    if not (whole or _MTL.search(path.name.upper()) or _parse(Member(path), (), assets=False)):
        return []
    listed = members(path if whole else path.parent)
    metadata = _metadata(listed, path)
    given = None if whole else _parse(Member(path), metadata, assets=False)
    files = [file for member in listed if (file := _parse(member, metadata, assets=given is None))]
    files = _adopted(files, metadata, listed)
    if given is not None:
        names = [file.scene for file in files if file.member == given.member]
    elif whole:
        names = list(dict.fromkeys([*(file.scene for file in files), *([] if files else metadata)]))
    else:
        name = next((name for name, member in metadata.items() if member.name == path.name), "")
        names = [name or next((file.scene for file in files), "")]
    found = []
    for name in names:
        mtl = metadata.get(name) or (metadata.get("") if len({file.scene for file in files}) < 2 else None)
        own = [file for file in files if file.scene == name]
        found.append(Scene(_scene_of(name), mtl, _one_each(own, given), given.part if given else None))
    return found


def _metadata(listed: Sequence[Member], path: Path) -> dict[str, Member]:
    """The MTL files by scene: its identifier, else the prefix that it shares with renamed bands, else nothing."""
    renamed = [m.name.upper() for m in listed if m.name.lower().endswith(RASTERS) and not _scene_of(m.name)]
    found: dict[str, Member] = {}
    strays = set()
    for member in sorted(listed, key=lambda member: (member.file == path, member.name.lower().endswith(".txt"))):
        if _MTL.search(member.name.upper()):
            start = _MTL.sub("", member.name.upper())
            key = _scene_of(member.name) or (start if any(_begins(name, start) for name in renamed) else "")
            found[key] = member
            strays |= set() if key else {start}
    if len(found) + len(strays) > 2 and "" in found and found[""].file != path:
        del found[""]  # Nothing tells whose it is.
    return found


def _begins(name: str, start: str) -> bool:
    return bool(start) and name.startswith(start) and not name[len(start) : len(start) + 1].isalnum()


def _scene_of(name: str) -> str:
    found = _ID.search(name.upper())
    # Landsat 7's oldest names count the data format after the satellite, and it differs between bands.
    return re.sub(r"^L7[12](\d{6}_)", r"L71\1", found[0]) if found else ""


def _parse(member: Member, known: Iterable[str], *, assets: bool) -> _File | None:
    stem, suffix = Path(member.name).stem.upper(), Path(member.name).suffix.lower()
    scene = _scene_of(stem) or max((name for name in known if _begins(stem, name)), key=len, default="")
    rest = _ID.sub("", stem).removeprefix(scene)
    if suffix not in RASTERS or _FOREIGN.search(rest + suffix.upper()):
        return None
    if not (found := _PART.findall(rest)):
        role = _ASSETS.get(rest.lower().strip("_")) or named_role(rest.lower())
        return _File(member, scene, role, "") if assets and role and len(words(rest)) == 1 else None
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
    return _File(member, scene, part, "_".join(extra))


def _adopted(files: Sequence[_File], metadata: dict[str, Member], listed: Sequence[Member]) -> list[_File]:
    """Files that name no scene belong to the only MTL, unless its own files are there too, or Sentinel-2's are."""
    kept = [file for file in files if file.scene]
    if len(metadata) != 1 or any(
        _SENTINEL_ONLY.search(member.name.upper()) for member in listed if not _scene_of(member.name)
    ):
        return kept
    scene = next(iter(metadata)) or next((file.scene for file in kept), "")
    if any(file.scene == scene and re.search(r"B\d", file.part) for file in kept):
        return kept
    return kept + [file._replace(scene=scene) for file in files if not file.scene]


def _one_each(files: Sequence[_File], given: _File | None) -> dict[str, Member]:
    """Among copies of a band, the one named like the file that was given, or else the one named as delivered."""
    parts: dict[str, list[_File]] = {}
    for file in files:
        parts.setdefault(file.part, []).append(file)
    chosen = {}
    for part, copies in parts.items():
        tests = (
            [file for file in copies if given and file.member == given.member],
            [file for file in copies if given and file.extra == given.extra],
            [file for file in copies if not file.extra],
            copies,
        )
        best = next(filter(None, tests))
        if len(best) > 1 and given is None:
            raise SharpnetError(
                f"{best[0].member.label} and {best[1].member.label} are both {part} of one scene. Give the thermal "
                "band's own file, or keep each set of bands in its own folder."
            )
        chosen[part] = best[0].member
    return chosen
