"""The time of each row of a table, from its columns of dates, clocks and zones. A clock is never assumed to be UTC."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, time, tzinfo

from sharpnet.errors import SharpnetError
from sharpnet.io.tables.cells import has_clock, parse_time
from sharpnet.io.tables.read import Row, Table
from sharpnet.utils.times import Acquisition
from sharpnet.utils.zones import find_zone, split_zone

TIME_COLUMNS: dict[str, tuple[str, ...]] = {
    "date": ("datetime", "timestamp", "date_acquired", "acquisition_date"),
    "time": ("acquisition_time", "overpass_time"),
    "time_zone": ("tz", "utc_offset", "gmt_offset"),
}
"""The columns that `read_times` reads, for `read_table`."""

_BARE_CLOCK = re.compile(r"\d\d?:\d\d")
_MIDNIGHT = re.compile(r"[T ](0?0:?00(:?00(\.0+)?)?(?![:\d])|12:00(:00)? ?AM)", re.IGNORECASE)


def read_times(table: Table, series: Sequence[Hashable] = ()) -> list[Acquisition | None]:
    """Return each row's time, or None for a row without a date.

    If every row is at midnight, as spreadsheets write dates, they are dates alone. The zone of a time of day is the
    one in its cell, or else in its column's title, or else in the column ``time_zone``.

    Args:
        table: A table that was read with `TIME_COLUMNS`.
        series: Optionally, what each row is a reading of. When summer time ends and a series repeats a clock time, the
            second reading is the later one.
    """
    date_column, clock_column = _choose_columns(table)
    if date_column is None:
        return [None] * len(table.rows)
    moments, timed = table.times(date_column), [bool(text and has_clock(text)) for text in table.cells(date_column)]
    title = table.titles[date_column if clock_column is None else clock_column]
    zone = find_zone(title) or (find_zone(table.titles[date_column]) if title.isalpha() else None)
    if clock_column is not None:
        for at, (row, day, clock) in enumerate(zip(table.rows, moments, table.cells(clock_column), strict=True)):
            if day and clock:
                moments[at], timed[at] = _on_day(table, row, day, clock), True
    if all(moment.time() == time() for moment in moments if moment):
        return [Acquisition.of(moment.date()) if moment else None for moment in moments]

    found: list[Acquisition | None] = []
    seen, zones = set[tuple[Hashable, datetime]](), table.texts("time_zone")
    for at, (row, moment) in enumerate(zip(table.rows, moments, strict=True)):
        if moment is None or not timed[at]:
            found.append(Acquisition.of(moment.date()) if moment else None)
            continue
        key = series[at] if series else at, moment
        local = moment.replace(
            tzinfo=moment.tzinfo or zone or _row_zone(table, row, title, zones[at]), fold=key in seen
        )
        seen.add(key)
        if local.astimezone(UTC).astimezone(local.tzinfo).time() != local.time():
            raise table.error(
                row,
                f"clocks in {local.tzinfo} skipped {local:%Y-%m-%d %H:%M} for summer time. If this one did not, name "
                "its fixed zone, as in 'time (UTC-7)'.",
            )
        found.append(Acquisition.of(local))
    return found


def _choose_columns(table: Table) -> tuple[int | None, int | None]:
    """Return the column of dates and, unless it has the times of day too, that of clocks. A stated zone wins."""
    cells = {
        at: filled
        for name in ("date", "time")
        for at in table.columns.get(name, ())
        if (filled := list(filter(None, table.cells(at))))
    }
    if not cells:
        return None, None

    def zone_of(at: int) -> tzinfo | str | None:
        with suppress(ValueError):
            if own := split_zone(cells[at][0])[1]:
                return own
        return find_zone(table.titles[at]) or ("local" if "local" in table.titles[at].lower() else None)

    def ambiguous(first: int, second: int) -> SharpnetError:
        return SharpnetError(
            f"{table.path}: the columns '{table.titles[first]}' and '{table.titles[second]}' leave the time in doubt. "
            "Give one column with the date and time, and its zone in the title, as in 'time (UTC)'."
        )

    def best(columns: list[int]) -> int:
        chosen = max(columns, key=lambda at: (zone_of(at) is UTC, isinstance(zone_of(at), tzinfo)))
        for other in columns:
            if zone_of(other) == zone_of(chosen) and cells[other] != cells[chosen]:
                raise ambiguous(chosen, other)
        return chosen

    clocks = [at for at in cells if _BARE_CLOCK.match(cells[at][0])]
    # Beside a date, a column such as "day" or "hour" with a word or a small number is passed over.
    dates = [at for at in cells if at not in clocks and re.search(r"\d{4}|\d\D+\d", cells[at][0])] or [*cells][:1]
    if whole := [at for at in dates if any(has_clock(text) and not _MIDNIGHT.search(text) for text in cells[at])]:
        return best(whole), None
    clocks = clocks or [at for at in table.columns.get("time", ()) if at in cells and at not in dates]
    if not clocks:
        return best(dates), None
    day, clock = best(dates), best(clocks)
    if zone_of(day) is None and len(clocks) > 1:  # The date may go with either.
        raise ambiguous(*clocks[:2])
    if zone_of(day) and zone_of(clock) and zone_of(day) != zone_of(clock):
        raise ambiguous(day, clock)
    return day, clock


def _on_day(table: Table, row: Row, day: datetime, clock: str) -> datetime:
    try:
        return parse_time(f"{day.date()} {clock}", None)
    except ValueError as error:
        raise table.error(
            row, f"the time is '{clock}', which is not a time of day in a known zone. Write it like 10:45+02:00."
        ) from error


def _row_zone(table: Table, row: Row, title: str, stated: str | None) -> tzinfo:
    """Return the zone in a row's cell of the column ``time_zone``, where a bare number is hours east of Greenwich."""
    if stated and (zone := find_zone(f"+{stated}" if stated[0].isdigit() else stated)):
        return zone
    cause = f"the zone '{stated}' is unknown or ambiguous" if stated else f"'{title}' does not tell which zone it is in"
    raise table.error(
        row,
        f"{cause}. Title the column 'time (UTC)', 'time (UTC-7)' or 'time (America/Denver)', or write times with "
        "their offset, as in 12:45+02:00.",
    )
