"""Listing the images behind paths, folders and patterns. Only headers are read."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from sharpnet.errors import SharpnetError
from sharpnet.io.decode.product_hints import time_in_product_name
from sharpnet.io.decode.roles import CLASSES, identify, is_quality
from sharpnet.io.discovery.headers import PLAIN, Header, describe, joined_headers, mosaics
from sharpnet.io.products import registry
from sharpnet.io.products.open import open_image
from sharpnet.io.raster.tiles import export_name
from sharpnet.utils.times import PLAIN_DATE, Acquisition

_ENDING = r"\.(?:tiff?|hdf|h5|he5|hdf5|nc4?|jp2|vrt|img|safe|sen3|zip|tar|gz|tgz|txt|xml|json)"
# Capitals count only in the last suffix and before an archive's or a sidecar's: Raleigh.NC.tif keeps its NC.
_SUFFIX = re.compile(rf"(?i:(?:{_ENDING})+\.(?:zip|tar|gz|xml))$|(?:{_ENDING})*(?i:{_ENDING})$")
_SIDECAR = re.compile(r"\.(xml|json|txt)$", re.I)
_MOST_DEPTH = 4


@dataclass(frozen=True)
class Entry:
    """One time of one file or product that was found."""

    header: Header
    path: Path
    stem: str
    """What a result is named after."""
    label: str
    """Its name in messages and tables."""
    time: Acquisition | None
    kind: tuple[str, ...] = ()
    """What a guide's bands are. It is equal for the other dates and tiles of the same bands."""
    named: bool = True
    """Whether the bands say what they are."""
    static: bool = False
    """Whether it shows what hardly changes, such as terrain, so that it serves any date."""


@dataclass
class Listing:
    """What a search found."""

    entries: list[Entry] = field(default_factory=list)
    unreadable: list[tuple[Path, str]] = field(default_factory=list)
    """The files that cannot be read, each with the reason."""


def list_inputs(
    patterns: Iterable[str | os.PathLike[str]], option: str, ignore: Callable[[Path], bool], layer: str | None = None
) -> Listing:
    """List every time of every raster and product that the patterns match.

    Args:
        patterns: Files, folders or glob patterns.
        option: Their name in messages, such as ``--coarse``.
        ignore: Tells the files and folders to pass over.
        layer: The layer to describe, for products.

    Returns:
        The images. A file that cannot be read is listed as such, and does not stop the rest.

    Raises:
        SharpnetError: If a pattern matches nothing.
    """
    found, seen = Listing(), set()
    for pattern in patterns:
        count = 0
        for path in _matches(os.path.expanduser(os.fsdecode(pattern)), ignore):
            count += 1
            if path in seen:
                continue
            seen.add(path)
            try:
                found.entries += entries_at(path, layer)
            except SharpnetError as error:
                found.unreadable.append((path, str(error)))
        if not count:
            raise SharpnetError(f"{option} {os.fsdecode(pattern)} matches no raster or product. Check the path.")
    # A product that was found by its metadata file stands for its band files.
    members = {file for entry in found.entries if _SIDECAR.search(entry.path.name) for file in entry.header.files}
    first: dict[object, Entry] = {}
    for entry in found.entries:
        if _SIDECAR.search(entry.path.name):
            first.setdefault((entry.header.kind, entry.time, entry.header.bounds), entry)
        elif name := export_name(entry.path):
            whole = first.setdefault((name, entry.time), entry)
            first[name, entry.time] = replace(whole, header=joined_headers(whole.header, entry.header))
        elif entry.path not in members:
            first[entry.path, entry.time] = entry
    labels = Counter(entry.label for entry in first.values())
    found.entries = [
        entry if labels[entry.label] == 1 else replace(entry, label=f"{entry.path.parent.name}/{entry.label}")
        for entry in first.values()
    ]
    return found


def entries_at(path: Path, layer: str | None = None) -> list[Entry]:
    """List each time in one file or product. Without a time in its header, it takes one from its path."""
    headers, stem = describe(path, layer), stem_of(path)
    if len(headers) == 1:
        time = headers[0].time or Acquisition.from_names(path.name, path.parent.name)
        return [Entry(headers[0], path, stem, path.name, time)]
    return [
        Entry(
            header,
            path,
            f"{stem}_{re.sub('[-:Z]', '', str(header.time or ''))}",
            f"{path.name} {header.time}",
            header.time,
        )
        for header in headers
    ]


def mosaic(tiles: list[Entry]) -> Entry:
    """Join tiles of one product and time into one entry."""
    if len(tiles) == 1:
        return tiles[0]
    header = mosaics(tile.header for tile in tiles)[0]
    return replace(tiles[0], header=header, label=" + ".join(tile.label for tile in tiles))


def joined(entries: Iterable[Entry]) -> list[Entry]:
    """Return the entries with a product's tiles of one time as one mosaic."""
    groups: dict[object, list[Entry]] = {}
    for entry in entries:
        header = entry.header
        tiled = header.kind != PLAIN and header.time
        groups.setdefault((header.kind, header.layer, header.time) if tiled else id(entry), []).append(entry)
    return [mosaic(tiles) for tiles in groups.values()]


def stem_of(path: Path) -> str:
    """Return a file's name without its raster and archive suffixes, or its number in a split export."""
    return _SUFFIX.sub("", export_name(path.name) or path.name) or path.name


def as_guides(listing: Listing) -> Listing:
    """Return a listing whose entries say what kind of guide each is."""
    found = Listing(unreadable=list(listing.unreadable))
    for entry in listing.entries:
        header = entry.header
        if header.kind != PLAIN:
            # Satellites of one series give the same bands.
            family = re.sub(r"(?<=Landsat) \d|(?<=Sentinel-2)[A-D]|(?<=^M)[OY](?=D)", "", header.kind)
            found.entries.append(replace(entry, kind=(family, _role_of(entry))))
            continue
        with ExitStack() as stack:
            source = open_image(header.item, "a guide", stack)
        bands = identify([source], None)[0]
        pairs = list(zip(bands, source.bands, strict=True))
        kind = tuple(
            identity.role or PLAIN_DATE.sub("", band.name).lower() or re.sub(r"[\W\d_]", "", entry.stem.lower())
            for identity, band in pairs
        )
        named = all(identity.role or band.name for identity, band in pairs)
        static = all(identity.role in ("elevation", CLASSES) for identity in bands)
        found.entries.append(replace(entry, kind=kind, named=named, static=static))
    return found


def _role_of(entry: Entry) -> str:
    """Return which band a product's band file holds, or an empty string for a whole product."""
    product = (registry.read(entry.path) or [])[0]
    return (product.layers[product.main].role or product.main) if product.single or not product.guides else ""


def _matches(pattern: str, ignore: Callable[[Path], bool]) -> Iterator[Path]:
    for name in [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True)):
        yield from _inputs(Path(os.path.abspath(name)), ignore, 0)


def _inputs(path: Path, ignore: Callable[[Path], bool], depth: int) -> Iterator[Path]:
    """Yield the rasters and products at or under a path, without their sidecars and quality layers."""
    if ignore(path):
        return
    if path.is_dir() and not _is_product(path):
        with suppress(OSError):
            for child in sorted(path.iterdir()) if depth < _MOST_DEPTH else ():
                if not child.name.startswith("."):
                    yield from _inputs(child, ignore, depth + 1)
    elif registry.is_stray(path) and not path.is_dir():
        return
    elif _SIDECAR.search(path.name):
        if _is_product(path):
            yield path
    elif path.is_dir() or not is_quality(path.stem):
        yield path


def _is_product(path: Path) -> bool:
    try:
        products = registry.ask_readers(path)
    except SharpnetError:  # One that a reader knows, and finds broken. An empty file is no product.
        return not _holds_dates(path) if path.is_dir() else path.exists() and path.stat().st_size > 0
    return products is not None and not (path.is_dir() and len(products) > 1)


def _holds_dates(folder: Path) -> bool:
    """Tell whether a folder's file names hold several dates, so that one broken product need not fail them all."""
    with suppress(OSError):
        return len({time.day for path in folder.iterdir() if (time := time_in_product_name(path.name))}) > 1
    return False


def as_images(listing: Listing) -> Listing:
    """Return a listing without the side layers, such as view angles, of products unpacked in one folder."""
    members = {file for entry in listing.entries if entry.header.kind != PLAIN for file in entry.header.files}
    groups: dict[object, list[Entry]] = {}
    for entry in listing.entries:
        header = entry.header
        if header.kind != PLAIN:
            day = entry.time.day if entry.time else None
            groups.setdefault((header.kind, day, header.bounds, entry.path.parent), []).append(entry)
        elif entry.path not in members:
            groups[id(entry)] = [entry]
    entries = []
    for group in groups.values():
        entries += [entry for entry in group if len(group) > 1 and _is_image(entry)] or group
    return Listing(entries, listing.unreadable)


def _is_image(entry: Entry) -> bool:
    if entry.path.suffix.lower() not in (".tif", ".tiff"):
        return True
    product = (registry.read(entry.path) or [])[0]
    own = product.main == entry.header.layer and product.layers[product.main].unit in ("K", "albedo")
    return own or not product.single
