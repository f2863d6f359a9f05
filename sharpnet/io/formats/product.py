"""The types with which a reader describes a product. Decoding, masking and mosaics are common to all readers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from sharpnet.grid import Grid
from sharpnet.io.decode.coding import Coding
from sharpnet.io.raster.source import Array, BoolArray, RasterSource
from sharpnet.utils.times import Acquisition

Opener = Callable[[ExitStack], RasterSource]
"""Opens one band of stored numbers until the stack closes. It is called only for the layers that a run uses."""

Bounds = tuple[float, float, float, float]


@dataclass(frozen=True)
class QualityRule:
    """A named mask made from a quality layer.

    ``test`` takes the layer's whole numbers, on any grid, and is True at the pixels to remove.

    A ``relaxed`` flag applies under both rules, a ``strict`` one under the strict rule, a ``water`` one on request,
    and a ``fill`` one always. A pixel counts for the first flag that removes it, and flags may share a name. Flags with
    the same ``open`` object share one read. The quality layer's nodata tag is ignored, as it may be the best code.
    """

    name: str
    open: Opener
    test: Callable[[Array], BoolArray]
    rule: Literal["fill", "relaxed", "strict", "water"] = "relaxed"


@dataclass(frozen=True)
class Layer:
    """One band of a product and how to decode it: value = convert(stored * scale + offset).

    A scale that the opened band declares itself goes before ``scale`` and ``offset``, and its nodata joins ``fills``.
    Stored fractions that already lie in ``usual`` are not decoded again.
    """

    open: Opener
    unit: str | None = None
    """``K``, ``degC``, ``albedo``, ``reflectance``, ``1``, ``degree``, ``h`` and so on."""
    scale: float = 1.0
    offset: float = 0.0
    fills: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None
    """The least and greatest stored numbers that are measurements."""
    convert: Callable[[Array, Grid], Array] | None = None
    """A further step, given float32 (y, x) values with NaN for gaps, and their grid."""
    usual: tuple[float, float] | None = None
    """Where a scene's median value must lie. Temperatures, albedo, reflectance and indices have a default."""
    role: str | None = None
    """As a guide: one of `sharpnet.io.decode.roles.ROLES`."""
    flags: tuple[QualityRule, ...] = ()
    own_flags: tuple[QualityRule, ...] = ()
    """Masks that the product's other bands do not share, such as this band's saturation."""
    native: float | None = None
    """The sensor's pixel size in metres, where files may be delivered finer."""
    time: Layer | None = None
    """Each pixel's time, in hours after 00:00 UTC on the product's date. It may be negative, or over 24."""
    view_zenith: Layer | None = None
    """In degrees from the vertical, with no sign."""
    counts: bool = False
    """Whether the numbers may be counts of unstated scale, which are then judged as a plain raster's are."""
    notes: tuple[str, ...] = ()
    """Sentences for the closing lines of a run that uses this layer."""
    hazy: bool = False
    """Whether it is a reflectance at the top of the atmosphere."""

    @classmethod
    def coded(cls, open: Opener, unit: str | None, coding: Coding, **others: Any) -> Layer:
        """Return a layer with the scale, offset, fills and valid range of ``coding``."""
        return cls(open, unit, coding.scale, coding.offset, coding.fills, coding.valid, **others)


@dataclass(frozen=True)
class Product:
    """One tile of one product at one time."""

    kind: str
    """Such as ``MOD11A1`` or ``Landsat 8 Level 2``. Only products of one kind form a mosaic."""
    label: str
    """For messages: as a rule, the name of the file or folder."""
    files: tuple[Path, ...]
    """Every file that may be read, the quality files included."""
    layers: Mapping[str, Layer]
    main: str
    time: Acquisition | None = None
    guides: tuple[str, ...] = ()
    """The layers that stand for the product as a guide, and guide its own main layer. Without any, the main one."""
    single: bool = False
    """Whether the path named the main layer's own file, so that as a guide it stands for that layer alone."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Other names for layers, such as ``night`` for ``LST_Night_1km``."""
    bounds: Bounds | None = None
    """West, south, east and north in degrees. Give them, and ``pixel_size``, where opening a layer is slow."""
    pixel_size: float | None = None
    tags: Mapping[str, str] = field(default_factory=dict)


def bits(first: int, count: int = 1, *, among: tuple[int, ...] = (1,)) -> Callable[[Array], BoolArray]:
    """Return a test of whether the ``count`` bits from bit ``first`` up hold one of the numbers ``among``."""

    def test(codes: Array) -> BoolArray:
        value = (codes >> first) & ((1 << count) - 1)
        found = value == among[0]
        for number in among[1:]:
            found |= value == number
        return found

    return test
