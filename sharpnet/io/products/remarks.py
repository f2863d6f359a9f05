"""The notes and warnings that a run gives about the products that it read."""

import math
from collections import Counter
from collections.abc import Sequence

from sharpnet.errors import warn
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.windowed import EmptyImageError
from sharpnet.io.products.quality import spell
from sharpnet.io.products.sources import ProductSource, ScreenedSource
from sharpnet.io.raster.source import RasterSource

_MOSTLY = 0.9
_TILE = 1024
_LARGE = 1 << 23

SCREENED_TAG = "SHARPNET_SCREENED"
"""Marks a working copy of images to which the run's quality options were applied already."""


def on_image(source: ScreenedSource, window: Window) -> tuple[list[str], dict[str, int]]:
    """Return notes on a window of a product, and how many pixels each mask removed from it."""
    counts = _count(source, window)
    removed = {name: count for name, count in counts.items() if name != "kept" and count}
    if removed and not counts["kept"]:
        raise EmptyImageError(
            f"{source.label} has no clear pixel in the area needed: its quality flags remove {spell(counts)}. "
            f"Choose another date or area, or loosen --quality, which is {source.rule}."
        )
    if source.rule == "strict" and sum(removed.values()) > _MOSTLY * sum(counts.values()):
        warn(f"--quality strict leaves under {1 - _MOSTLY:.0%} of {source.label}. Try --quality relaxed.")
    notes = list(source.notes)
    if isinstance(source, ProductSource):
        notes.insert(0, f"{source.label} was read as {source.product.kind}, layer {source.names[0]}.")
    return notes + [f"{source.label}: the quality flags removed {spell(counts)}."] * bool(removed), removed


def on_guides(sources: Sequence[RasterSource], grid: Grid, done: RasterSource | None = None) -> list[str]:
    """Return notes on the guides that are products. The masks of ``done`` were reported already, and are skipped."""
    notes: list[str] = []
    seen = {done.files} if isinstance(done, ScreenedSource) else set()
    for source in sources:
        if not isinstance(source, ScreenedSource):
            continue
        notes += source.notes
        if not (source.files and source.files in seen) and not (window := source.grid.overlap(grid)).empty:
            seen.add(source.files)
            if removed := spell(_count(source, window)):
                notes.append(f"{source.label}: the quality flags removed {removed}.")
    return list(dict.fromkeys(notes))


def _count(source: ScreenedSource, window: Window) -> Counter[str]:
    counts = Counter[str]()
    for tile in window.tiles(_TILE) if source.flags else ():
        counts.update(source.count(tile, quick=math.prod(window.shape) > _LARGE))
    return counts


def check_options(sources: Sequence[RasterSource], quality: str | None, mask_water: bool) -> None:
    """Warn of an option that none of the inputs can follow."""
    if any(SCREENED_TAG in source.tags for source in sources):
        return
    rules = {flag.rule for source in sources if isinstance(source, ScreenedSource) for flag in source.flags}
    labels = ", ".join(dict.fromkeys(source.label for source in sources))
    if mask_water and "water" not in rules:
        warn(f"--mask-water removes nothing, as no flag marks water in {labels}. Give a raster as --mask.")
    if quality in ("strict", "relaxed") and not rules - {"water", "fill"}:
        warn(f"--quality {quality} removes nothing, as there are no quality flags with {labels}.")
