"""A series folder: one place's ``fine``, ``coarse`` and ``guides`` images, with a file for each date."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from sharpnet.errors import SharpnetError
from sharpnet.io.decode.acquisition import time_of
from sharpnet.io.decode.roles import is_quality
from sharpnet.io.discovery.headers import read_header
from sharpnet.io.formats.assets import rasters_in
from sharpnet.io.tables.read import read_text
from sharpnet.utils.nesting import parse_nested
from sharpnet.utils.output_folder import RECORDS
from sharpnet.utils.times import PLAIN_DATE, Acquisition

RASTERS = (".tif", ".tiff", ".vrt", ".jp2", ".nc", ".img")
DESCRIPTION, FORMAT = "set.json", 1
PARTS = "fine", "coarse", "guides"
HIDDEN_DAYS = 3
"""When a fine date is hidden, so are the references and guides within this many days, which would give it away."""


@dataclass(frozen=True, eq=False)
class SeriesFolder:
    """The files of a series folder, and what its ``set.json`` states."""

    path: Path
    fine: list[Path]
    coarse: list[Path]
    guides: list[Path]
    """Those with a date in their name."""
    static: list[Path]
    """The other guides, which serve every date."""
    native: float | None
    """The size in metres of the fine sensor's pixels."""
    stated_times: Mapping[str, Acquisition]
    """The time of the fine image of each date, where the description gives it."""

    @classmethod
    def at(cls, path: Path) -> "SeriesFolder | None":
        """Return the series in a folder, or None if it is not laid out as one.

        Without a ``set.json``, every image in ``fine`` must be named by its date alone, and be no batch's result.
        """
        fine, coarse, guides = (_rasters(path / name) for name in PARTS)
        if (path / DESCRIPTION).is_file() and (fine or coarse):
            native, times = _read_description(path / DESCRIPTION)
        elif fine and all(PLAIN_DATE.fullmatch(file.stem) for file in fine) and not (path / "fine" / RECORDS).exists():
            native, times = None, {}
        else:
            return None
        dated = [file for file in guides if Acquisition.from_names(file.stem)]
        return cls(path, fine, coarse, dated, [file for file in guides if file not in dated], native, times)

    @cached_property
    def fine_times(self) -> dict[Path, Acquisition]:
        """When each fine image was taken."""
        found = {}
        for file in self.fine:
            named = Acquisition.from_names(file.stem)
            time = time_of([read_header(file)], stated=self.stated_times.get(str(named.day)) if named else None)
            if time is None:
                raise SharpnetError(f"{file} has no date, which a series needs. Name it like 2020-06-01.tif.")
            found[file] = time
        return found

    def coarse_at(self, time: Acquisition) -> Path | None:
        """Return the coarse image of the overpass at ``time``, if there is one."""
        for file in self.coarse:
            named = Acquisition.from_names(file.stem)
            if named is None or named.days_apart(time) <= 1:  # A name may give the local date.
                own = time_of([read_header(file)])
                if own and own.same_overpass(time):
                    return file
        return None

    def guides_at(self, time: Acquisition, *, hidden: bool) -> tuple[Path, ...]:
        """Return the nearest date's guides and the static ones. With ``hidden``, dates within `HIDDEN_DAYS` are out."""
        days = {file: named for file in self.guides if (named := Acquisition.from_names(file.stem))}
        allowed = [day for day in days.values() if not hidden or day.days_apart(time) > HIDDEN_DAYS]
        nearest = min(allowed, key=time.hours_apart, default=None)
        return (*(file for file, day in days.items() if day == nearest), *self.static)

    def references_at(self, time: Acquisition) -> list[Path]:
        """Return the fine images that remain when the date of ``time`` is hidden."""
        return [file for file, own in self.fine_times.items() if own.days_apart(time) > HIDDEN_DAYS]


def _rasters(folder: Path) -> list[Path]:
    return [file for file in rasters_in(folder, RASTERS) if not is_quality(file.stem)]


def _read_description(path: Path) -> tuple[float | None, dict[str, Acquisition]]:
    """Return the native pixel size and the times that a set.json states. Its other keys are notes."""
    text = read_text(path)
    try:
        stated: dict[str, Any] = parse_nested(text)
        version, native = int(stated.get("format", FORMAT)), stated.get("native_m")
        times = {day: Acquisition.parse(f"{day}T{hour}") for day, hour in (stated.get("utc") or {}).items()}
        native = None if native is None else float(native)
    except (AttributeError, OverflowError, TypeError, ValueError) as error:
        raise SharpnetError(
            f'{path} cannot be read ({error}). Write it like {{"native_m": 100, "utc": {{"2020-06-01": "10:30"}}}}.'
        ) from error
    if version > FORMAT:
        raise SharpnetError(f"{path} has format {version}, from a newer sharpnet. Upgrade to use it.")
    return native, times
