"""Pairing each image with the guides of its place and time."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sharpnet.batch.jobs import Image, Series
from sharpnet.errors import SharpnetError
from sharpnet.io.discovery import places
from sharpnet.io.discovery.headers import PLAIN, mosaics
from sharpnet.io.discovery.scan import Entry, mosaic
from sharpnet.io.formats.product import Bounds
from sharpnet.utils.times import EARLIEST

_SAME_PLACE, _SAME_EXTENT, _SLIVER = 0.5, 0.7, 0.02  # Shares of an area.


@dataclass(frozen=True)
class Match:
    """An image, which may be a mosaic, and its guides over one place, or the ``problem`` in finding them."""

    entry: Entry
    guides: tuple[Series, ...] = ()
    place: str = ""
    problem: str | None = None


class GuideMatcher:
    """Finds the guides of each image's place and time.

    Args:
        guides: All the guides, from `as_guides`.
        max_gap: The most days between an image and its guides.
        region: The ground that the user wants.
        whole: Whether one result covers that ground, on a grid that is given.
    """

    def __init__(
        self, guides: Sequence[Entry], max_gap: float, region: Bounds = places.EARTH, whole: bool = False
    ) -> None:
        self.guides, self.max_gap, self.region, self.whole = list(guides), max_gap, region, whole
        self._boxes = places.intersection(places.boxes([guide.header.bounds for guide in guides]), region)
        self._days = np.array([np.nan if g.static or not g.time else g.time.day.toordinal() for g in guides], float)
        self._order = {kind: rank for rank, kind in enumerate(dict.fromkeys(guide.kind for guide in guides))}

    def match(self, images: Sequence[Entry], *, join: bool) -> Iterator[Match]:
        """Match each image. With ``join``, a product's tiles of one time form a mosaic under each guided place."""
        groups: dict[object, list[Entry]] = defaultdict(list)
        for entry in images:
            header = entry.header
            tiled = join and header.kind != PLAIN and entry.time
            groups[(header.kind, header.layer, entry.time) if tiled else id(entry)].append(entry)
        for tiles in groups.values():
            yield from self._match(tiles, join) if self.guides else map(Match, tiles)

    def _match(self, tiles: list[Entry], split: bool) -> Iterator[Match]:
        """Match the tiles of one time. With ``split``, each place that the guides show gets a match of its own."""
        time = tiles[0].time
        ground = places.intersection(places.boxes([tile.header.bounds for tile in tiles]), self.region)
        shares = places.share_of_smaller(ground[:, None], self._boxes)  # (tile, guide)
        gaps = np.abs(self._days - (time.day.toordinal() if time else np.nan))
        here = shares.sum(0) > 0
        usable = here & ~(gaps > self.max_gap)
        usable = usable if time else self._narrow_by_name(tiles[0], usable)
        # Static guides do not stand in for a series that has no date near enough.
        dated = (shares.sum(0) > _SLIVER) & np.isfinite(gaps)
        candidates = np.flatnonzero(usable & dated if dated.any() else usable)
        used: set[int] = set()
        for anchor in self._anchors(candidates, ground, shares, gaps, split):
            box = self._boxes[anchor] if split and not self.whole else None
            under = _tiles_under(ground, box, tiles) if box is not None else [*np.flatnonzero(places.area(ground) > 0)]
            beside = places.share_of_smaller(box, self._boxes) if box is not None else shares.sum(0)
            entry = mosaic([tiles[index] for index in under])
            used.update(under)
            guide = self.guides[anchor]
            place = places.name_of(guide.path.name, guide.header.bounds)
            try:
                yield Match(
                    entry, self._series(entry, np.flatnonzero(usable & (beside > 0)), beside, box is None), place
                )
            except SharpnetError as error:
                yield Match(entry, place=place, problem=str(error))
        for index in sorted({*range(len(tiles))} - used):
            # A tile with the extent of one that was used is another version of it.
            if (places.share_of_larger(ground[index], ground[[*used]]) > _SAME_EXTENT).any():
                yield from self._match([tiles[index]], split)
            else:
                yield Match(tiles[index], problem=self._why_no_guide(tiles[index], gaps, shares[index] > _SLIVER))

    def _narrow_by_name(self, image: Entry, usable: np.ndarray) -> np.ndarray:
        """Narrow each kind of guide to those that an undated image's name or folder points to, if any."""
        kept, listed = usable.copy(), [(index, guide) for index, guide in enumerate(self.guides) if usable[index]]
        for kind in self._order:
            candidates = [(index, guide) for index, guide in listed if guide.kind == kind]
            if found := _related_by_name(image, candidates):
                kept[[index for index, _ in candidates if index not in found]] = False
        return kept

    def _anchors(
        self, candidates: np.ndarray, ground: np.ndarray, shares: np.ndarray, gaps: np.ndarray, split: bool
    ) -> list[int]:
        """Pick the guide that defines each place: the finest, and of those the nearest in time."""
        if not len(candidates):
            return []
        cover = shares.sum(0)
        likeness = places.share_of_larger(ground[:, None], self._boxes[candidates]).max(0)
        left = candidates[cover[candidates] >= min(_SAME_PLACE, 0.99 * cover[candidates].max())]
        # If a guide was cut to the image's extent, its neighbours are for other images.
        if len(ground) == 1 and likeness.max() >= _SAME_EXTENT:
            closest = candidates[likeness.argmax()]
            finer = [self.guides[i].header.pixel_size < 0.9 * self.guides[closest].header.pixel_size for i in left]
            left = left[(places.share_of_larger(self._boxes[closest], self._boxes[left]) >= _SAME_EXTENT) | finer]
        ranked = sorted(left, key=lambda i: (round(np.log2(self.guides[i].header.pixel_size)), np.nan_to_num(gaps[i])))
        anchors: list[int] = []
        for index in ranked:
            if not (places.share_of_smaller(self._boxes[index], self._boxes[anchors]) >= _SAME_PLACE).any():
                anchors.append(index)
        return anchors if split and not self.whole else anchors[:1]

    def _series(self, image: Entry, near: np.ndarray, beside: np.ndarray, any_tile: bool) -> tuple[Series, ...]:
        """Group the guides ``near`` an image into series of one kind, each with the nearest date first."""
        kinds: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for index in sorted(near, key=lambda index: (self._order[self.guides[index].kind], index)):
            if any_tile or self.guides[index].static or beside[index] >= min(_SAME_PLACE, 0.99 * beside[near].max()):
                kinds[self.guides[index].kind].append(index)
        found: list[Series] = []
        for members in kinds.values():
            members.sort(
                key=lambda i: (_hours(self.guides[i], image), -round(beside[i], 1), self.guides[i].time or EARLIEST)
            )
            found += [
                tuple(_guide_image(self.guides[i], image) for i in part) for part in self._separate(image, members)
            ]
        return tuple(found)

    def _separate(self, image: Entry, members: list[int]) -> list[list[int]]:
        """Split a kind of guide into series, so that files of the same time and place serve side by side."""

        def clash(a: int, b: int) -> bool:
            same_time = not image.time or self.guides[a].time == self.guides[b].time
            return same_time and bool(places.share_of_larger(self._boxes[a], self._boxes[b]) > 0.9)

        first = self.guides[members[0]]
        if not image.time or not first.time:
            candidates = [index for index in members if clash(members[0], index)]
            if len(candidates) > 1 and not (first.static and first.kind != ("elevation",)):
                return [[_only_related(image, [(index, self.guides[index]) for index in candidates])]]
        if first.named and not first.static:
            return [members]
        parts: list[list[int]] = []
        for index in members:
            free = next((part for part in parts if not any(clash(index, other) for other in part)), None)
            parts.append([index]) if free is None else free.append(index)
        return parts

    def _why_no_guide(self, image: Entry, gaps: np.ndarray, here: np.ndarray) -> str:
        if not (here & (gaps > self.max_gap)).any():
            wanted = "" if self.region == places.EARTH else " within --area or --like"
            return f"No guide overlaps {image.label}{wanted}. Add one, or leave this image out."
        nearest = int(np.argmin(np.where(here & (gaps > self.max_gap), gaps, np.inf)))
        return (
            f"No guide is within {self.max_gap:g} days of {image.label}: the nearest, {self.guides[nearest].label}, "
            f"is {gaps[nearest]:.0f} days away. Raise --max-gap, or give a guide that suits all dates with --static."
        )


def same_overpass_in(image: Entry, others: Sequence[Entry], option: str) -> Entry:
    """Return the image of the same overpass among ``others``, with a product's tiles joined."""
    meeting = [other for other in others if other.header.meets(image.header)]
    if not image.time:
        if not meeting:
            raise SharpnetError(f"Nothing in {option} overlaps {image.label}. Add its image, or leave this one out.")
        return meeting[_only_related(image, list(enumerate(meeting))) if len(meeting) > 1 else 0]
    found = [other for other in meeting if other.time and other.time.same_overpass(image.time)]
    if not found:
        raise SharpnetError(
            f"Nothing in {option} shows the ground of {image.label} on {image.time}. Add its image, or use --manifest."
        )
    if image.time.has_hour:
        least = min(_hours(other, image) for other in found)
        nearest = next(other.time for other in found if _hours(other, image) == least)
        found = [other for other in found if other.time == nearest]
    if len(mosaics(other.header for other in found)) > 1:
        raise SharpnetError(
            f"{found[0].label} and {found[1].label} both suit {image.label}. Narrow {option} to one overpass, "
            "or use --manifest."
        )
    return mosaic(found)


def _related_by_name(image: Entry, candidates: list[tuple[int, Entry]]) -> list[int]:
    """Return the candidates that stand out by sharing the image's name, its number or its folder."""
    for mark in (lambda e: e.stem, lambda e: re.findall(r"\d+", e.stem), lambda e: e.path.parent):
        found = [index for index, candidate in candidates if mark(image) and mark(candidate) == mark(image)]
        if 0 < len(found) < len(candidates):
            return found
    return []


def _only_related(image: Entry, candidates: list[tuple[int, Entry]]) -> int:
    """Return the one candidate that `_related_by_name` finds, or refuse to guess."""
    if len(found := _related_by_name(image, candidates)) == 1:
        return found[0]
    first, second = candidates[0][1], candidates[1][1]
    raise SharpnetError(
        f"{first.label} and {second.label} both suit {image.label}, and {first.label if image.time else image.label} "
        "has no date to choose by. Put dates such as 2020-06-01 in the names, list the pairs in a --manifest, or give "
        "guides that serve together with --static."
    )


def _tiles_under(ground: np.ndarray, box: np.ndarray, tiles: list[Entry]) -> list[int]:
    """Return the tiles that a place needs, the main one first."""
    cover, alike = places.share_of_smaller(box, ground), places.share_of_larger(box, ground)
    if alike.max() >= _SAME_EXTENT:
        return [int(alike.argmax())]
    ranked = sorted(range(len(tiles)), key=lambda index: -cover[index])
    return [index for index in ranked if index == ranked[0] or cover[index] > _SLIVER]


def _guide_image(guide: Entry, image: Entry) -> Image:
    return Image.of(
        guide, guide.time.days_apart(image.time) if guide.time and image.time and not guide.static else None
    )


def _hours(first: Entry, second: Entry) -> float:
    """Return the hours between two images, which are infinite if either has no date."""
    return first.time.hours_apart(second.time) if first.time and second.time else np.inf
