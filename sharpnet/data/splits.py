"""Splits by place or by date, and the refusal of those that leak."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sharpnet.data.source import Source
from sharpnet.errors import SharpnetError, unknown
from sharpnet.io.discovery.places import linked, overlapping

_WAYS = ("auto", "place", "date")


def split_sources(
    sources: Sequence[Source], by: str = "auto", *, val_share: float = 0.2, gap_days: int = 0, seed: int = 0
) -> dict[str, list[Source]]:
    """Divide sources into ``train``, ``val`` and ``test``. Splits that the sources state are kept, and checked.

    An image that is held out is taken from the references of the training sources.

    Args:
        sources: From `find_sources`.
        by: ``"place"`` keeps all dates of a place together. ``"date"`` keeps each calendar week together, and lets a
            place be on both sides. ``"auto"`` is date for an archive, and otherwise place.
        val_share: The share of places or weeks to hold out, when no source is marked ``val``.
        gap_days: Under ``"date"``, images of one place this many days apart still count as the same. Training
            images that near to a week held out here are dropped.
        seed: Picks the places or weeks.

    Returns:
        A list of sources for each of the three names.

    Raises:
        SharpnetError: If the split leaks, or there are too few places or weeks to make one.

    Examples:
        >>> from sharpnet.data import find_sources
        >>> {name: len(part) for name, part in split_sources(find_sources("simulated:5")).items()}
        {'train': 4, 'val': 1, 'test': 0}
    """
    by = _way(sources, by)
    if not 0 <= val_share < 1 or gap_days < 0:
        raise SharpnetError(f"val_share is {val_share} and gap_days {gap_days}. Give 0 to under 1, and 0 or more.")
    splits = {name: [s for s in sources if (s.split or "train") == name] for name in ("train", "val", "test")}
    if not splits["val"] and splits["train"] and val_share:
        train, val = _hold_out(splits["train"], by, val_share, seed)
        if by == "date":
            near = {source for source, held in _neighbours(train, val) if _leaks(source, held, by, gap_days)}
            train = [source for source in train if source not in near]
        splits |= {"train": train, "val": val}
    check_split(splits, by, gap_days=gap_days)
    held_out = {source.fine for source in (*splits["val"], *splits["test"])}
    splits["train"] = [_without_extras(source, held_out) for source in splits["train"]]
    return {name: [replace(source, split=name) for source in part] for name, part in splits.items()}


def check_split(splits: Mapping[str, Sequence[Source]], by: str = "auto", *, gap_days: int = 0) -> None:
    """Refuse splits that share ground, or under ``by="date"`` ground and date. Extents count, as well as names.

    Args:
        splits: The sources of each split, under any names.
        by: ``"place"``, ``"date"`` or ``"auto"``, as in `split_sources`.
        gap_days: Under ``"date"``, images of one place this many days apart still count as the same.

    Raises:
        SharpnetError: If two splits share ground. It names the two sources.

    Examples:
        >>> from sharpnet.data import find_sources
        >>> first, second = find_sources("simulated:2")
        >>> check_split({"train": [first], "val": [second]})
        >>> check_split({"train": [first], "val": [first]})  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        sharpnet.errors.SharpnetError: The split leaks: simulated-1 (train) and simulated-1 (val) show the same ...
    """
    by = _way([source for part in splits.values() for source in part], by)
    for (one, ones), (other, others) in itertools.combinations(splits.items(), 2):
        for first, second in _neighbours(ones, others):
            if _leaks(first, second, by, gap_days):
                cause = "show the same place" + (f" on {first.date} and {second.date}" if by == "date" else "")
                remedy = "" if by == "date" else " To validate on other dates of known places, split by date."
                raise SharpnetError(
                    f"The split leaks: {first.name} ({one}) and {second.name} ({other}) {cause}. "
                    f"Put both in one split.{remedy}"
                )


def _without_extras(source: Source, files: set[Path | None]) -> Source:
    return replace(source, extras=tuple((role, path) for role, path in source.extras if path not in files))


def _way(sources: Sequence[Source], by: str) -> str:
    if by not in _WAYS:
        raise unknown("way to split", by, _WAYS)
    if by != "auto":
        return by
    return "date" if all(source.kind == "archive" and source.date for source in sources) else "place"


def _neighbours(ones: Sequence[Source], others: Sequence[Source]) -> Iterator[tuple[Source, Source]]:
    """Pair each source of ``ones`` with each of ``others`` that has its place or overlaps it."""
    both, count = [*ones, *others], len(ones)
    for first, second in overlapping([source.grid for source in both], [source.place for source in both]):
        for left, right in [(first, second)] if first is second else [(first, second), (second, first)]:
            yield from itertools.product(
                [both[at] for at in left if at < count], [both[at] for at in right if at >= count]
            )


def _leaks(first: Source, second: Source, by: str, gap_days: int) -> bool:
    same_file = first.fine is not None and first.fine == second.fine
    return by == "place" or same_file or abs(_day(first) - _day(second)) <= gap_days


def _day(source: Source) -> int:
    if source.time is None:
        raise SharpnetError(
            f"{source.name} has no date, so it cannot be split by date. State it in scene.json or a manifest, "
            "or split by place."
        )
    return source.time.day.toordinal()


def _hold_out(sources: list[Source], by: str, share: float, seed: int) -> tuple[list[Source], list[Source]]:
    if by == "place":
        groups = linked([source.grid for source in sources], [source.place for source in sources])
    else:
        groups = [(_day(source) - 1) // 7 for source in sources]
    distinct = sorted(set(groups))
    if len(distinct) < 2:
        unit, other = ("place", "date") if by == "place" else ("week", "place")
        raise SharpnetError(
            f"All {len(sources)} source(s) are of one {unit}, so none can be held out. "
            f"Add another {unit}, split by {other}, or set val_share to 0."
        )
    count = min(max(round(share * len(distinct)), 1), len(distinct) - 1)
    held = set(np.random.default_rng(seed % 2**64).permutation(distinct)[:count].tolist())
    marked = list(zip(sources, groups, strict=True))
    return [s for s, group in marked if group not in held], [s for s, group in marked if group in held]
