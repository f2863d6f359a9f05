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
from sharpnet.io.tables.times import TIME_COLUMNS, read_times
from sharpnet.utils.input_roles import EXTRA_ROLES, Role
from sharpnet.utils.times import Acquisition, most_exact

_VERSION = 1
_LONGEST_PATH = 1024
_UNFIT = re.compile(r'^\.|[/\\:*?"<>|\x00-\x1f]')
_COLUMNS: dict[str, tuple[str, ...]] = {
    "coarse": ("brightness", "microwave"),
    "thermal": ("cloudy",),
    "guides": ("guide", "dem"),
    "name": ("scene",),
    **TIME_COLUMNS,
    "version": (),
}


def read_jobs(path: str | os.PathLike[str], task: Task, layer: str | None) -> Iterator[tuple[Job, Path]]:
    """Yield each job, and the file that it is named after. Paths in the manifest are relative to its own folder."""
    needed = ["coarse"] if task == "sharpen" else ["coarse", "thermal"]
    columns = _COLUMNS | dict.fromkeys(EXTRA_ROLES, ())
    table = read_table(path, columns, needed, repeatable=["guides", *EXTRA_ROLES], name_columns=["name"])
    _check(table, task)
    extra_cells = {role: table.lists(role) for role in EXTRA_ROLES if task == "sharpen"}
    texts = {column: table.texts(column) for column in (*needed, "name")}
    lead, names = "thermal" if task == "fill" else "coarse", set()
    for at, (row, listed, stated) in enumerate(zip(table.rows, table.lists("guides"), read_times(table), strict=True)):
        cells, name = {column: texts[column][at] or "" for column in needed}, texts["name"][at]
        for column in (column for column in needed if not cells[column]):
            raise table.error(row, f"it names no {column} image. Fill in the column '{column}', or remove the row.")
        if name and (name.casefold() in names or _UNFIT.search(name)):
            raise table.error(row, f"{name!r} is repeated or is no plain file name. Give each row a name of its own.")
        names.add((name or "").casefold())
        file, name = path_of(table, cells[lead]), re.sub(r"(?i)(?<=.)\.tiff?$", "", name or "")
        try:
            images = _entries(file, stated, layer if lead == needed[-1] else None)
            for image in images:
                time = _job_time(image, stated)
                found = {lead: Image.of(image)}
                for column in {*needed} - {lead}:
                    found[column] = Image.of(_one(table, cells[column], time, layer if column == "thermal" else None))
                parts = [part for text in listed if task != "microwave" for part in files_in(table, text)]
                fine = joined(_one(table, part, time) for part in parts)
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
            yield Job(name or stem_of(file), stated, problem=f"Line {row.line} of {table.path.name}: {error}"), file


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
        if any(_holds_files(table, at) for at in table.columns.get(column, ())):
            raise SharpnetError(f"{table.path} has the column '{column}', which {task} does not use. Remove it.")
    known = {at for places in table.columns.values() for at in places}
    for at, title in enumerate(table.titles):
        if at not in known and _holds_files(table, at):
            raise SharpnetError(
                f"{table.path}: the files in the column '{title}' would not be used. Name it "
                f"{' or '.join(map(repr, ['guide', *EXTRA_ROLES]))}, or remove it."
            )


def _holds_files(table: Table, at: int) -> bool:
    """Tell whether the first rows of a column name any file."""
    names = (name for row in table.rows[:20] for name in files_in(table, row.cells[at][:_LONGEST_PATH]))
    return any(os.path.isfile(path_of(table, name)) for name in names)


def _job_time(image: Entry, stated: Acquisition | None) -> Acquisition | None:
    """Return the image's own time where it has an hour and agrees with the manifest's, and otherwise the manifest's."""
    if stated and image.time and image.time.has_hour and image.time.same_overpass(stated):
        return image.time
    return most_exact([stated, image.time])


def _entries(path: Path, time: Acquisition | None, layer: str | None, *, any_hour: bool = False) -> list[Entry]:
    """Return all the times in a file or, where it has several, those on the day of ``time`` or nearest to its hour.

    That hour must be of the same overpass, or with ``any_hour`` of the same day.
    """
    found = entries_at(path, layer)
    if len(found) == 1 or time is None:
        return found
    gaps = [
        (time.hours_apart(entry.time), entry)
        for entry in found
        if entry.time and (entry.time.same_overpass(time) or (any_hour and entry.time.day == time.day))
    ]
    if not gaps:
        raise SharpnetError(f"{path.name} has no image of {time}. Correct the date.")
    least = min(gap for gap, _ in gaps)
    return [entry for gap, entry in gaps if gap == least]


def _one(table: Table, text: str, time: Acquisition | None, layer: str | None = None) -> Entry:
    """Return the one image in a file that suits ``time``."""
    found = _entries(path_of(table, text), time, layer, any_hour=True)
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
