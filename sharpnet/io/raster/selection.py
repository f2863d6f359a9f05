"""Naming part of a product: its layer, its date, its tiles and how strictly to screen it."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field, replace
from datetime import date as Date
from typing import Any

from sharpnet.errors import SharpnetError, unknown
from sharpnet.utils.times import Acquisition
from sharpnet.utils.zones import split_zone

RULES = ("relaxed", "strict", "none")


@dataclass(frozen=True)
class Selection:
    """A product with a chosen layer, date and quality rule. It is accepted wherever a raster's path is.

    Args:
        source: A path, a URL, a pattern with ``*``, an xarray object, or a list of one date's tiles for a mosaic.
        layer: A name from ``sharpnet info``, such as ``"night"``. The default is the product's main layer.
        date: Which of several times, as the start of an ISO 8601 time in UTC: ``"2020-02-17"`` or ``"2020-02-17T10"``.
            A time may name another zone.
        quality: The rule for the quality flags: ``"relaxed"`` (the default), ``"strict"`` or ``"none"``.
        mask_water: Also remove the pixels that the product flags as water.

    Examples:
        >>> Selection("MOD11A1.A2020048.h20v03.061.hdf", layer="night", quality="strict").as_dict()
        {'source': 'MOD11A1.A2020048.h20v03.061.hdf', 'layer': 'night', 'quality': 'strict'}
    """

    source: Any
    layer: str | None = field(default=None, kw_only=True)
    date: str | None = field(default=None, kw_only=True)
    quality: str | None = field(default=None, kw_only=True)
    mask_water: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.source, list):
            object.__setattr__(self, "source", tuple(self.source))
        if isinstance(self.source, tuple) and not self.source:
            raise SharpnetError("The list of tiles is empty. Give at least one.")
        if self.date is not None:
            text = self.date.isoformat() if isinstance(self.date, Date) else str(self.date)
            object.__setattr__(self, "date", _in_utc(text.strip()))
        if self.quality is not None and self.quality not in RULES:
            raise unknown("rule in --quality", self.quality, RULES)

    @property
    def items(self) -> tuple[Any, ...]:
        return self.source if isinstance(self.source, tuple) else (self.source,)

    def takes(self, time: Acquisition | None) -> bool:
        """Tell whether an image of this time fits ``date``. Every image does where no date was chosen."""
        return str(time or "").startswith(self.date or "")

    def as_dict(self) -> dict[str, Any]:
        """The choices that were made, in plain types."""
        paths = [os.fsdecode(item) if isinstance(item, str | os.PathLike) else "in memory" for item in self.items]
        chosen = {key: value for key, value in vars(self).items() if key != "source" and value}
        return {"source": paths if len(paths) > 1 else paths[0], **chosen}


def _in_utc(text: str) -> str:
    """Return a date or time as the start of an ISO 8601 time in UTC. It is no more exact than it was given."""
    try:
        clock, zone = split_zone(text)
        if zone is None or re.fullmatch(r".*T\d\d:\d\d:\d\dZ", text):
            return Date.fromisoformat(text).isoformat() if re.fullmatch(r"\d{8}", text) else text.replace(" ", "T")
        return str(Acquisition.parse(text))[: -1 if clock.count(":") > 1 else -len(":00Z")]
    except ValueError as error:
        raise SharpnetError(
            f"--date is '{text}', which is no time in a known zone. Write it like 2020-02-17 or 2020-02-17T10:30+02:00."
        ) from error


def select(item: Any, **choices: Any) -> Selection:
    """``item`` as a selection, with ``choices`` in the places that it leaves open."""
    selection = item if isinstance(item, Selection) else Selection(item)
    return replace(selection, **{key: value for key, value in choices.items() if not getattr(selection, key)})
