"""Jobs listed in a CSV file, one per row."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from sharpnet.batch.jobs import Image, Job, Task
from sharpnet.data.manifest import files_in, path_of
from sharpnet.errors import SharpnetError
from sharpnet.io.discovery.scan import Entry, entries_at, joined, stem_of
from sharpnet.io.tables.read import Table, read_table
from sharpnet.utils.input_roles import EXTRA_ROLES, Role
from sharpnet.utils.times import Acquisition

_VERSION = 1
_UNFIT = re.compile(r'^\.|[/\\:*?"<>|\x00-\x1f]')
_COLUMNS: dict[str, tuple[str, ...]] = {
    "coarse": ("brightness", "microwave"),
    "thermal": ("cloudy",),
    "guides": ("guide", "dem"),
    "name": ("scene",),
    "date": ("time",),
    "version": (),
}


def read_jobs(path: str | os.PathLike[str], task: Task, layer: str | None) -> Iterator[tuple[Job, Path]]:
    """Yield each job, and the file that it is named after. Paths in the manifest are relative to its own folder."""
    needed = ["coarse"] if task == "sharpen" else ["coarse", "thermal"]
    table = read_table(path, _COLUMNS, required=needed, repeatable=["guides"])
    # Only a table that names a role is searched for it. In others, a note titled "frame" is not a misspelling.
    roles = [role for role in EXTRA_ROLES if any(title.casefold().startswith(role) for title in table.titles)]
    if roles:
        table = read_table(path, _COLUMNS | dict.fromkeys(roles, ()), required=needed, repeatable=["guides", *roles])
    _check(table, task)
    extra_cells = {role: table.lists(role) for role in roles}
    texts = {column: table.texts(column) for column in (*needed, "name")}
    lead, names = "thermal" if task == "fill" else "coarse", set()
    for at, (row, listed, moment) in enumerate(
        zip(table.rows, table.lists("guides"), table.times("date"), strict=True)
    ):
        cells, name = {column: texts[column][at] or "" for column in needed}, texts["name"][at]
        for column in (column for column in needed if not cells[column]):
            raise table.error(row, f"it names no {column} image. Fill in the column '{column}', or remove the row.")
        if name and (name.casefold() in names or _UNFIT.search(name)):
            raise table.error(row, f"{name!r} is repeated or is no plain file name. Give each row a name of its own.")
        names.add((name or "").casefold())
        day, file = Acquisition.of(moment.date()) if moment else None, path_of(table, cells[lead])
        name = stem_of(Path(name)) if name else None
        try:
            images = _entries(file, day, layer if lead == needed[-1] else None)
            for image in images:
                time = image.time if image.time and day in (None, image.time.without_hour()) else day
                found = {lead: Image.of(image)}
                for column in {*needed} - {lead}:
                    found[column] = Image.of(_one(table, cells[column], time, layer if column == "thermal" else None))
                fine = joined(_one(table, part, time) for text in listed for part in files_in(table, text))
                guides = [(_guide(entry, time),) for entry in fine]
                extras = {
                    role: _extras(table, role, by_row[at], time, layer)
                    for role, by_row in extra_cells.items()
                    if by_row[at]
                }
                stem = image.stem.replace(stem_of(file), name, 1) if name else image.stem
                stem = name if name and len(images) == 1 else stem
                yield Job(stem, time, found["coarse"], found.get("thermal"), tuple(guides), extras), file
        except SharpnetError as error:
            yield Job(name or stem_of(file), day, problem=f"Line {row.line} of {table.path.name}: {error}"), file


def _check(table: Table, task: Task) -> None:
    """Refuse a later version, and columns whose files would not be used."""
    for row, version in zip(table.rows, table.numbers("version"), strict=True):
        if version not in (None, _VERSION):
            raise table.error(row, f"it has version {version:g}, and only {_VERSION} is known. Upgrade sharpnet.")
    unused: dict[Task, Sequence[str]] = {
        "sharpen": ["thermal"],
        "fill": [*EXTRA_ROLES],
        "microwave": ["guides", *EXTRA_ROLES],
    }
    for column in unused[task]:
        if any(table.lists(column)):
            raise SharpnetError(f"{table.path} has the column '{column}', which {task} does not use. Remove it.")
    known = {at for places in table.columns.values() for at in places}
    for at, title in enumerate(table.titles):
        if at not in known and any(path_of(table, row.cells[at]).is_file() for row in table.rows[:20]):
            raise SharpnetError(
                f"{table.path}: the files in the column '{title}' would not be used. Name it "
                f"{' or '.join(map(repr, ['guide', *EXTRA_ROLES]))}, or remove it."
            )


def _entries(path: Path, time: Acquisition | None, layer: str | None) -> list[Entry]:
    """Return all the times in a file, or where it has several, those on the day of ``time``."""
    found = entries_at(path, layer)
    if len(found) > 1 and time:
        found = [entry for entry in found if entry.time and entry.time.day == time.day]
        if not found:
            raise SharpnetError(f"{path.name} has no image of {time.day}. Correct the date.")
    return found


def _one(table: Table, text: str, time: Acquisition | None, layer: str | None = None) -> Entry:
    """Return the one image in a file that suits ``time``."""
    found = _entries(path_of(table, text), time, layer)
    found = [entry for entry in found if entry.time == time] or found
    if len(found) > 1:
        raise SharpnetError(f"{text} holds {len(found)} images that would suit. Give a file with one, or a date.")
    return found[0]


def _extras(
    table: Table, role: Role, cells: list[str], time: Acquisition | None, layer: str | None
) -> tuple[Image, ...]:
    """Return a row's images in an extra role: of each file, every time if scenes share the role, or else the row's."""
    names = [name for cell in cells for name in files_in(table, cell)]
    layer = layer if EXTRA_ROLES[role].same_sensor else None
    if EXTRA_ROLES[role].shared:
        entries = joined(entry for name in names for entry in entries_at(path_of(table, name), layer))
    else:
        entries = [_one(table, name, time, layer) for name in names]
    return tuple(map(Image.of, entries))


def _guide(entry: Entry, time: Acquisition | None) -> Image:
    return replace(Image.of(entry), days=time.days_apart(entry.time) if time and entry.time else None)
