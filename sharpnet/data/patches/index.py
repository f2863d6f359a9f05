"""The patches that a list of sources holds: counted once, and read on demand through a few open files."""

import os
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from sharpnet.data.degradation import PatchShape
from sharpnet.data.patches.clear_windows import Census
from sharpnet.data.patches.cutting import Cutter
from sharpnet.data.source import Source
from sharpnet.errors import SharpnetError, unknown
from sharpnet.io.decode.roles import ROLES
from sharpnet.io.decode.windowed import Coding, EmptyImageError

_MOST_OPEN = 32
_MISSING = ("zero", "skip", "error")


@dataclass(frozen=True)
class Lot:
    """The patches of one source at one factor."""

    number: int
    """The source's index."""
    coding: Coding
    shape: PatchShape
    census: Census
    absent: tuple[str, ...]
    """The guide channels that it lacks."""


def guide_names(sources: Sequence[Source]) -> tuple[str, ...]:
    """Every guide channel that any of the sources has: known roles in their usual order, then the others by name."""
    found: set[str] = set()
    for source in sources:
        if source.guides or source.simulation is not None:
            with suppress(EmptyImageError), closing(Cutter(source)) as cutter:
                found.update(cutter.names)
    return (*(role for role in ROLES if role in found), *sorted(found.difference(ROLES)))


def listed_names(guides: Sequence[str]) -> tuple[str, ...]:
    """The user's choice of channels, as a list or separated by commas."""
    names = guides.split(",") if isinstance(guides, str) else guides
    return tuple(dict.fromkeys(name.strip().lower() for name in names if name.strip()))


def take_stock(
    sources: Sequence[Source],
    names: Sequence[str],
    shapes: Sequence[PatchShape],
    size: int,
    *,
    max_cloud: float,
    missing: str,
    disjoint: bool,
) -> list[Lot]:
    """Read each source once, and keep only where its clear patches are. A real pair has its own shape."""
    if missing not in _MISSING:
        raise unknown("treatment of missing guides", missing, _MISSING)
    if not 0 <= max_cloud <= 1:
        raise SharpnetError(f"max_cloud is {max_cloud}, but it is a share of a patch. Give 0 to 1.")
    lots: list[Lot] = []
    for number, source in enumerate(sources):
        with suppress(EmptyImageError), closing(Cutter(source)) as cutter:
            absent = tuple(name for name in names if not cutter.offers(name))
            if absent and missing == "error":
                raise SharpnetError(
                    f"{source.name} has no guide '{absent[0]}' (it has {', '.join(cutter.names) or 'none'}). "
                    "Choose other guides, or set missing to 'zero' or 'skip'."
                )
            if absent and missing == "skip":
                continue
            clear, coding = cutter.clear(names), cutter.reader.coding
            if lots and _content(coding) != _content(lots[0].coding):
                raise SharpnetError(
                    f"{source.name} holds {_content(coding)}, but {sources[lots[0].number].name} holds "
                    f"{_content(lots[0].coding)}. Keep them in separate datasets."
                )
            for shape in shapes if cutter.ratio is None else [PatchShape.within(size, cutter.ratio)]:
                census = Census.take(clear, shape.fine, max_cloud, disjoint=disjoint, step=cutter.ratio or 1)
                lots += [Lot(number, coding, shape, census, absent)] if census.count else []
    return lots


def _content(coding: Coding) -> str:
    return f"{len(coding.bands)} band(s) of {coding.quantity}"


class OpenSources:
    """The most recently used sources, held open. Each process opens its own, since a file's position is shared."""

    def __init__(self) -> None:
        self._open: OrderedDict[Source, Cutter] = OrderedDict()
        self._process = os.getpid()

    def get(self, source: Source, coding: Coding) -> Cutter:
        if self._process != os.getpid():
            self.close()
            self._process = os.getpid()
        if source not in self._open:
            if len(self._open) >= _MOST_OPEN:
                self._open.popitem(last=False)[1].close()
            self._open[source] = Cutter(source, coding)
        self._open.move_to_end(source)
        return self._open[source]

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    def __reduce__(self) -> tuple[Any, ...]:
        return OpenSources, ()
