"""Sources listed in a CSV file, one per row."""

import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from sharpnet.data.source import SPLITS, InvalidSourceError, Kind, Source
from sharpnet.errors import SharpnetError, unknown, warn, without_secrets
from sharpnet.io.tables.read import Row, Table, read_table
from sharpnet.io.tables.times import TIME_COLUMNS, read_times
from sharpnet.utils.input_roles import EXTRA_ROLES

_VERSION = 1
_COLUMNS = {
    "fine": ("thermal", "truth", "reference"),
    "guides": ("guide", "dem"),
    "coarse": (),
    "name": ("scene",),
    "place": ("site",),
    **TIME_COLUMNS,
    "split": (),
    "native_m": ("native",),
    "units": ("unit",),
    "sun_azimuth": ("azimuth", "solar_azimuth"),
    "sun_elevation": ("solar_elevation",),
    "version": (),
}
_UNITS = {"native_m": r"m|met(re|er)s?", "sun_azimuth": r"°|deg(rees?)?", "sun_elevation": r"°|deg(rees?)?"}


def read_manifest(path: Path) -> list[Source]:
    """Return a manifest's sources. Its paths are relative to its own folder."""
    columns = _COLUMNS | {role: (extra.noun,) for role, extra in EXTRA_ROLES.items()}
    table = read_table(path, columns, ["fine"], repeatable=["guides", *EXTRA_ROLES], name_columns=["name", "place"])
    _check_columns(table)
    texts = {name: table.texts(name) for name in ("fine", "coarse", "name", "place", "split", "units")}
    numbers = {name: table.numbers(name) for name in _UNITS}
    extra_cells = {role: table.lists(role) for role in EXTRA_ROLES}
    sources = []
    for at, (row, listed, time) in enumerate(zip(table.rows, table.lists("guides"), read_times(table), strict=True)):
        cell = {name: column[at] or "" for name, column in texts.items()}
        native, azimuth, elevation = (column[at] for column in numbers.values())
        if not cell["fine"]:
            raise table.error(row, "it names no fine image. Fill in the column 'fine', or remove the row.")
        if (azimuth is None) != (elevation is None):
            raise table.error(row, "it has only one of sun_azimuth and sun_elevation. Give both or neither.")
        if cell["split"] and cell["split"].lower() not in SPLITS:
            raise table.error(row, str(unknown("split", cell["split"], ("train", "val", "test"))))
        fine = _file(table, row, cell["fine"])
        coarse = _file(table, row, cell["coarse"]) if cell["coarse"] else None
        guides = _files(table, row, listed)
        extras = tuple((role, file) for role, cells in extra_cells.items() for file in _files(table, row, cells[at]))
        if fine in guides:
            raise table.error(row, f"{fine.name} is both the truth and a guide. Remove it from the guides.")
        for role, file in extras:
            if file == fine:
                raise table.error(row, f"{fine.name} is both the truth and one of the {role}. Remove it from those.")
        kind: Kind = "pair" if coarse else "scene" if guides else "archive"
        try:
            source = Source(
                name=cell["name"],
                kind=kind,
                place=cell["place"],
                date=time.day.isoformat() if time else None,
                time=time,
                split=SPLITS.get(cell["split"].lower()),
                fine=fine,
                coarse=coarse,
                guides=guides,
                native=native,
                units=cell["units"] or None,
                sun=None if azimuth is None or elevation is None else (azimuth, elevation),
                metadata=path,
                extras=extras,
            )
        except InvalidSourceError as error:
            raise table.error(row, error.problem) from error
        sources.append(source)
    return _one_spelling_per_place(_named(table, sources))


def _check_columns(table: Table) -> None:
    for row, version in zip(table.rows, table.numbers("version"), strict=True):
        if version not in (None, _VERSION):
            raise table.error(row, f"it has version {version:g}, and only {_VERSION} is known. Upgrade sharpnet.")
    for column, pattern in _UNITS.items():
        if (unit := table.unit(column)) and not re.fullmatch(pattern, unit.lower()):
            raise SharpnetError(f"{table.path} gives {column} in '{unit}'. Give sizes in metres and angles in degrees.")
    used = {at for places in table.columns.values() for at in places}
    for at, title in enumerate(table.titles):
        if at not in used and any(re.search(r"\.(tiff?|jp2|vrt|nc)$", row.cells[at].lower()) for row in table.rows):
            warn(f"{table.path}: the rasters in the column '{title}' are not used. To use them, name it 'guide'.")


def path_of(table: Table, text: str) -> Path:
    """Return the absolute path that a cell names. Windows separators are understood on any system."""
    folder = table.path.parent
    text = without_secrets(text) if "://" in text else text  # A scene would be named after the end of a signature.
    literal = folder / os.path.expanduser(text)
    return Path(os.path.abspath(literal if os.path.exists(literal) else folder / text.replace("\\", "/")))


def files_in(table: Table, text: str) -> list[str]:
    """Split a cell into the names of its files."""
    if os.path.exists(path_of(table, text)):
        return [text]
    separator = r"[|;\n]" if re.search(r"[|;\n]", text) else ","
    return [part.strip() for part in re.split(separator, text) if part.strip()]


def _file(table: Table, row: Row, text: str) -> Path:
    path = path_of(table, text)
    if not os.path.isfile(path):
        raise table.error(row, f"there is no file '{text}'. Give a full path, or one from {table.path.parent}.")
    return path


def _files(table: Table, row: Row, cells: list[str]) -> tuple[Path, ...]:
    return tuple(_file(table, row, part) for text in cells for part in files_in(table, text))


def _named(table: Table, sources: list[Source]) -> list[Source]:
    """Name each unnamed source after its fine file's stem, or after its folder where stems repeat."""
    files = [source.fine or Path() for source in sources]
    stems, folders = Counter(file.stem for file in files), Counter(file.parent.name for file in files)
    named: dict[str, Source] = {}
    for row, source, file in zip(table.rows, sources, files, strict=True):
        longer = file.parent.name if folders[file.parent.name] == 1 else f"{file.parent.name}-{file.stem}"
        name = source.name or (file.stem if stems[file.stem] == 1 else longer)
        if name in named:
            raise table.error(row, f"'{name}' is listed twice. Remove one row, or give each its own name.")
        named[name] = replace(source, name=name)
    return list(named.values())


def _one_spelling_per_place(sources: list[Source]) -> list[Source]:
    spellings: dict[str, str] = {}
    return [replace(source, place=spellings.setdefault(source.place.casefold(), source.place)) for source in sources]
