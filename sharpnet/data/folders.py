"""Recognising scenes, real pairs, series and archives in a tree of folders."""

import json
import os
from pathlib import Path
from typing import Any

from sharpnet.data.series import series_sources
from sharpnet.data.source import SPLITS, Kind, Source
from sharpnet.errors import SharpnetError, unknown
from sharpnet.io.decode.roles import identify, is_quality
from sharpnet.io.decode.units import hinted_quantity
from sharpnet.io.discovery.headers import read_header
from sharpnet.io.discovery.series_folder import RASTERS, SeriesFolder
from sharpnet.io.tables.cells import parse_acquisition
from sharpnet.io.tables.read import read_text
from sharpnet.utils.input_roles import EXTRA_ROLES
from sharpnet.utils.lists import one_or_many
from sharpnet.utils.nesting import parse_nested

_FINE = ("thermal", "fine", "truth", "reference", "aster", "ecostress")
_COARSE = ("coarse", "modis")
_NOT_GUIDES = ("mask", "cloud", "clouds", "cloudmask", "cloud_mask")
_KEYS = ("version", "date", "sun", "native_m", "place", "units")
_ARCHIVE = "archive"  # Beside scenes, only a folder of this name may hold images with no guides.
_VERSION = 1
_MAX_DEPTH = 4
_LAYOUT = "A scene is a folder with thermal.tif and its guides. For other names, list the files in a CSV manifest."


def walk(folder: Path, split: str | None = None, depth: int = 0) -> list[Source]:
    """List the sources in and under a folder, as far as names and scene.json describe them."""
    split = SPLITS.get(folder.name.lower(), split)
    try:
        entries = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__")))
    except OSError as error:
        raise SharpnetError(f"{folder} cannot be listed: {error.strerror}. Check its permissions.") from error
    if (series := SeriesFolder.at(folder)) is not None:
        return series_sources(series, split)
    rasters = [path for path in entries if path.suffix.lower() in RASTERS and not is_quality(path.stem)]
    if (scene := _scene(folder, rasters, split)) is not None:
        return [scene]
    found = [Source(path.stem, "archive", split=split, fine=path) for path in rasters]
    for child in entries:
        if child.is_dir() and depth < _MAX_DEPTH:
            found += walk(child, split, depth + 1)
    loose = [source.fine for source in found if source.kind == "archive" and source.fine and not source.series]
    strays = [path for path in loose if _ARCHIVE not in (part.lower() for part in path.relative_to(folder).parts)]
    if strays and len(loose) < len(found):
        raise SharpnetError(
            f"{folder} holds scenes, but {strays[0]} is part of none. Move it elsewhere, or into a folder named "
            f"{_ARCHIVE} if it is an image with no guides. {_LAYOUT}"
        )
    return found


def _scene(folder: Path, rasters: list[Path], split: str | None) -> Source | None:
    """Return the scene or real pair that a folder holds, or None if it holds neither."""
    metadata = folder / "scene.json"
    stated = _read_metadata(metadata) if metadata.exists() else {}
    extras = {path for _, path in stated.get("extras", ())}
    rasters = [path for path in rasters if path not in extras]
    fine, coarse, lst = (_named(rasters, names) for names in (_FINE, _COARSE, ("lst",)))
    if fine is None:
        fine = lst or _named(rasters, ("albedo",))
    else:
        coarse = coarse or lst
    guides = [path for path in rasters if path not in (fine, coarse, lst)]
    if fine is None:
        fine, guides = _product(folder, rasters)
    if fine is None:
        if metadata.exists() or coarse is not None:
            raise SharpnetError(f"{folder} has no fine image. {_LAYOUT}")
        return None
    for path in guides:
        if path.stem.lower() in _NOT_GUIDES:
            raise SharpnetError(
                f"{path} is a mask, going by its name, and does not say which pixels are good. "
                f"Set the bad ones to nodata in {fine.name}, and move it elsewhere."
            )
        if hinted_quantity(path.stem) == "temperature":
            raise SharpnetError(
                f"{path} is a temperature, going by its name, and as a guide it would give the truth away. "
                "Move it elsewhere, or list the files in a CSV manifest."
            )
    kind: Kind = "scene" if coarse is None else "pair"
    guides.sort(key=lambda path: path.stem.lower() != "guides")
    return Source(folder.name, kind, split=split, fine=fine, coarse=coarse, guides=tuple(guides), **stated)


def _named(rasters: list[Path], names: tuple[str, ...]) -> Path | None:
    """Return the one raster whose stem is among ``names``, if there is one."""
    found = [path for path in rasters if path.stem.lower() in names]
    if len(found) > 1:
        raise SharpnetError(
            f"{found[0].parent} holds both {found[0].name} and {found[1].name}, and only one can be used. "
            "Move the other elsewhere, or list the files in a CSV manifest."
        )
    return found[0] if found else None


def _product(folder: Path, rasters: list[Path]) -> tuple[Path | None, list[Path]]:
    """Pick the temperature and the guides among files with a provider's names. An archive has no guides."""
    thermal = [path for path in rasters if hinted_quantity(path.stem) == "temperature"]
    others = [path for path in rasters if path not in thermal]
    if not thermal or not others:
        return None, []
    identities = identify([read_header(path) for path in others], None)
    guides = [path for path, bands in zip(others, identities, strict=True) if any(band.role for band in bands)]
    if guides and len(thermal) > 1:
        raise SharpnetError(
            f"{folder} holds several temperatures ({thermal[0].name}, {thermal[1].name}) and guides "
            f"({guides[0].name}), so it is neither one scene nor an archive. {_LAYOUT}"
        )
    return (thermal[0], guides) if guides else (None, [])


def _read_metadata(path: Path) -> dict[str, Any]:
    """Return the fields of a `Source` that a scene.json states. Its other keys are the user's own notes."""
    text = read_text(path)
    try:
        info = parse_nested(text)
    except ValueError as error:
        raise SharpnetError(f"{path} cannot be read as JSON ({error}). Correct or remove it.") from error
    if not isinstance(info, dict):
        raise SharpnetError(f'{path} must hold one object, such as {{"native_m": 100}}.')
    info = {key.lower(): value for key, value in info.items() if value is not None}
    if info.get("version", _VERSION) != _VERSION:
        raise SharpnetError(f"{path} has version {info['version']!r}, and only {_VERSION} is known. Upgrade sharpnet.")
    for key in info:
        if key not in _KEYS and key.startswith(("native", "sun_")):
            raise unknown(f"key in {path}", key, _KEYS)

    def value(key: str, convert: Any, example: str) -> Any:
        try:
            return convert(info[key]) if key in info else None
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise SharpnetError(f"{path}: {key} is {json.dumps(info[key])}. Write it like {example}.") from error

    def files(names: Any) -> list[Path]:
        found = [Path(os.path.abspath(path.parent / os.path.expanduser(name))) for name in one_or_many(names)]
        for file in found:
            if not file.is_file():
                raise FileNotFoundError(file)
        return found

    try:
        extras = tuple((role, file) for role in EXTRA_ROLES for file in value(role, files, '["a.tif", "b.tif"]') or ())
    except FileNotFoundError as error:
        raise SharpnetError(f"{path}: there is no file {error}. Give a full path, or one from its folder.") from error
    time = value("date", parse_acquisition, '"2020-07-31", or with a time of day and its zone, "2020-07-31T10:45Z"')
    return {
        "metadata": path,
        "extras": extras,
        "place": str(info.get("place", "")),
        "units": value("units", str, '"K"'),
        "date": time.day.isoformat() if time else None,
        "time": time,
        "native": value("native_m", float, "100"),
        "sun": value(
            "sun", lambda sun: (float(sun["azimuth"]), float(sun["elevation"])), '{"azimuth": 150, "elevation": 60}'
        ),
    }
