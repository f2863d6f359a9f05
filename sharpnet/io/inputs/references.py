"""References: fine images of the coarse image's quantity at other times.

There may be hundreds, so only a few are open at once, and each is opened again when its pixels are needed.
"""

import copy
import math
import os
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from sharpnet.errors import SharpnetError, listening, warn
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.acquisition import stated_time
from sharpnet.io.decode.fills import declared_missing
from sharpnet.io.decode.image import BandClues, Overrides, decode
from sharpnet.io.decode.roles import identify
from sharpnet.io.decode.units import Quantity, hinted_quantity
from sharpnet.io.decode.windowed import EmptyImageError, ImageDecoder
from sharpnet.io.formats.assets import rasters_in
from sharpnet.io.inputs import limits
from sharpnet.io.inputs.coarse import Coarse
from sharpnet.io.inputs.image import InputImage
from sharpnet.io.inputs.target_grid import face, needed_window
from sharpnet.io.products import registry
from sharpnet.io.products.open import ResolvedInput, files_of, find, open_image, products_at
from sharpnet.io.products.recorded import split_by_time
from sharpnet.io.raster import sampling
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.resample import Aligner, Patch
from sharpnet.io.raster.selection import select
from sharpnet.io.raster.source import Array, BoolArray, RasterSource, value_bands
from sharpnet.utils.lists import some_of
from sharpnet.utils.times import Acquisition, most_exact

MOST_OPEN = 8
"""How many references are open at once."""

_MOST_REMEMBERED = 4096
_SAMPLE = 20_000  # Pixels from which a reference's unit and fills are judged.
_NAME_OF: dict[Quantity, str] = {"temperature": "lst", "albedo": "albedo", "linear": "radiance"}


class _OpenFiles:
    """The references that are open. Opening one too many closes the one that was read longest ago."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: OrderedDict[int, tuple[RasterSource, ExitStack]] = OrderedDict()

    @contextmanager
    def opened(self, number: int, found: ResolvedInput) -> Iterator[RasterSource]:
        # Without an environment around it, an open dataset is tied to the thread that opened it.
        with self._lock, rasterio.Env():
            if number not in self._open:
                if len(self._open) == MOST_OPEN:
                    self._open.popitem(last=False)[1][1].close()
                with ExitStack() as stack:
                    source = open_image(found, f"reference {number}", stack, temperature=True)
                    self._open[number] = source, stack.pop_all()
            self._open.move_to_end(number)
            yield self._open[number][0]

    def close(self) -> None:
        with self._lock:
            while self._open:
                self._open.popitem()[1][1].close()


class ReferenceSource(RasterSource):
    """A reference's header, and reads that open its files when they have to."""

    def __init__(self, number: int, found: ResolvedInput, pool: _OpenFiles) -> None:
        self._number, self._found, self._pool = number, found, pool
        with pool.opened(number, found) as source:
            header = source.label, source.grid, source.bands, source.dtype, source.tags, source.filename, source.path
            files = tuple(files_of([source]))
            self._masked = source.read_valid(Window(0, 0, 1, 1)) is not None
        super().__init__(*header)
        self.files, self.is_product = files, bool(found.tiles)
        self.decoded: dict[Hashable, InputImage] = {}
        """A coarse reference as it was last read, by all that shaped it. The copies of a header share it."""

    @property
    def identity(self) -> Hashable | None:
        """Equal for the same image in unchanged files. None if it is not in local files."""
        named = all(isinstance(item, str | os.PathLike) for item in self._found.selection.items)
        if not (named and self.files and all(file.is_file() for file in self.files)):
            return None
        stamps = tuple((file.resolve(), file.stat().st_size, file.stat().st_mtime_ns) for file in self.files)
        chosen = self._found.selection
        return stamps, chosen.layer, chosen.quality, chosen.mask_water, self.bands[0].name, time_of(self)

    def sharing(self, pool: _OpenFiles) -> "ReferenceSource":
        """Return a copy that opens its files in ``pool``."""
        source = copy.copy(self)
        source._pool = pool
        return source

    def read_valid(self, window: Window) -> BoolArray | None:
        return self._turned(self._read_mask, window) if self._masked else None

    def _read(self, window: Window) -> Array:
        with self._pool.opened(self._number, self._found) as source:
            return source.read(window)

    def _read_mask(self, window: Window) -> Array:
        with self._pool.opened(self._number, self._found) as source:
            return np.asarray(source.read_valid(window))


def read_headers(items: Sequence[RasterLike], screening: Mapping[str, Any]) -> list[ReferenceSource]:
    """Return the references with their files closed, so that many runs can open them without reading headers again."""
    with closing(_OpenFiles()) as pool:
        return _sources(items, screening, pool)


def reopened(sources: Sequence[ReferenceSource], stack: ExitStack) -> list[ReferenceSource]:
    """Return copies of what `read_headers` gave, which can be read until ``stack`` closes."""
    pool = stack.enter_context(closing(_OpenFiles()))
    return [source.sharing(pool) for source in sources]


def _sources(items: Sequence[Any], screening: Mapping[str, Any], pool: _OpenFiles) -> list[ReferenceSource]:
    sources = [ReferenceSource(n, found, pool) for n, found in enumerate(_each_image(items, screening), 1)]
    return list({source.identity or id(source): source for source in sources}.values())


def open_references(
    items: Sequence[RasterLike | ReferenceSource],
    coarse: RasterSource,
    screening: Mapping[str, Any],
    stack: ExitStack,
    notes: list[str],
) -> list[ReferenceSource]:
    """Open the references that show some of the coarse image's ground.

    Args:
        items: Rasters, products or patterns. A file with several times gives a reference for each. Or else what
            `read_headers` returned.
        coarse: The coarse image.
        screening: How products are masked.
        stack: Closes the files.
        notes: Lines for the run's summary, to which those that are passed over as cloud are added.

    Raises:
        SharpnetError: If none lies in the coarse image's place.
    """
    known = [item for item in items if isinstance(item, ReferenceSource)]
    sources = (
        reopened(known, stack) if known else _sources(items, screening, stack.enter_context(closing(_OpenFiles())))
    )
    for source in sources:
        face(source, coarse.grid)
    elsewhere = [source for source in sources if source.grid.overlap(coarse.grid).empty]
    if elsewhere and len(elsewhere) == len(sources):
        needed_window(elsewhere[0], coarse.grid, coarse.label)
    if elsewhere:
        warn(f"Left out of the references, as not overlapping {coarse.label}: {listed(elsewhere)}.")
    here = [source for source in sources if source not in elsewhere]
    cloudy = [source for source in here if _all_cloud(source, source.grid.overlap(coarse.grid))]
    if len(cloudy) == len(here):  # They still set the fine grid, and are passed over when they are read.
        return here
    if cloudy:
        notes.append(cloud_note(cloudy))
    return [source for source in here if source not in cloudy]


def cloud_note(sources: Sequence[RasterSource]) -> str:
    """Return the line of the summary on references that have no clear pixel."""
    return f"Passed over, as all cloud or nodata here: {listed(sources)}."


def finest(sources: Sequence[RasterSource], coarse: RasterSource) -> list[RasterSource]:
    """Return the reference that sets the fine grid, if there is any: of the finest, the one that shows most."""
    least = min((source.grid.pixel_size for source in sources), default=0)
    fine = [source for source in sources if source.grid.pixel_size <= 1.01 * least]
    return sorted(fine, key=lambda source: -math.prod(source.grid.overlap(coarse.grid).shape))[:1]


def time_of(source: RasterSource) -> Acquisition | None:
    """Return when an image was taken, going by its tags, its file's name or its folder's."""
    folder = "" if source.path is None else source.path.parent.name
    return most_exact([stated_time(source), Acquisition.from_names(source.filename, folder)])


def identity_of(source: RasterSource) -> Hashable | None:
    """Return `ReferenceSource.identity`, or None for any other source."""
    return source.identity if isinstance(source, ReferenceSource) else None


def is_fine(source: RasterSource, coarse: Coarse, native: float | None) -> bool:
    """Tell whether an image is finer than the coarse one, whose sensor has pixels of ``native`` metres."""
    return limits.MIN_RATIO * (source.native or source.grid.pixel_size) <= 1.01 * (native or coarse.grid.pixel_size)


def on_fine_grid(source: RasterSource, coarse: Coarse, grid: Grid) -> InputImage:
    """Return a reference as an input that is decoded and resampled onto ``grid`` when a window of it is read.

    Raises:
        EmptyImageError: If it has no clear pixel on the grid.
    """
    face(source, grid)
    window = source.grid.overlap(grid)
    known, question = _findings(source, window), (coarse.quantity, len(coarse.values))
    if question not in known:
        known[question] = _learn_coding(source, window, coarse)
    coding = known[question]

    def read(window: Window) -> Patch:
        values = coding.read(source, window)
        missing = np.asarray(np.isnan(values).any(0))
        if not missing.any():
            return values, None
        np.copyto(values, 0, where=missing)
        return values, ~missing

    return InputImage(
        "references",
        source.label,
        Aligner(read, len(coding.bands), source.grid, grid).read,
        time=time_of(source),
        native_factor=max((source.native or source.grid.pixel_size) / grid.pixel_size, 1.0),
        identity=identity_of(source),
    )


def _each_file(item: RasterLike) -> Iterator[RasterLike]:
    """Yield what a pattern matches, and for a folder that is no product, the rasters in it."""
    for match in registry.expand(item):
        rasters = []
        if isinstance(match, str | os.PathLike) and os.path.isdir(folder := Path(match).expanduser()):
            rasters = rasters_in(folder)
        yield from rasters if rasters and not registry.read(folder) else [match]


def _each_image(items: Sequence[RasterLike], screening: Mapping[str, Any]) -> list[ResolvedInput]:
    """Return an entry for each time in the items. A product's tiles of one overpass form one."""
    images: list[ResolvedInput] = []
    for selection in (select(part, **screening) for item in items for part in _each_file(item)):
        tiles, plain = products_at(selection)
        times = dict.fromkeys(tile.time for tile in tiles if selection.takes(tile.time))
        if len(times) > 1:
            images += [ResolvedInput(selection, tuple(t for t in tiles if t.time == time)) for time in times]
            continue
        if not tiles and len(dates := split_by_time(selection)) > 1:
            images += [ResolvedInput(each, (), plain) for each in dates]
            continue
        found = find(selection) if tiles else ResolvedInput(selection, (), plain)
        if (at := next((n for n, other in enumerate(images) if other.joins(found)), None)) is None:
            images.append(found)
        else:
            images[at] = images[at].joined(found)
    return images


def _findings(source: RasterSource, window: Window) -> dict[Hashable, Any]:
    """Return what is known of a window of a reference, to read and add to. It lasts while its files are unchanged.

    So a batch, which opens the references for every scene, samples their pixels only once.
    """
    identity = identity_of(source)
    return {} if identity is None else _kept_findings(identity, source.grid, window)


@lru_cache(_MOST_REMEMBERED)
def _kept_findings(*_: Hashable) -> dict[Hashable, Any]:
    return {}


def _all_cloud(source: RasterSource, window: Window) -> bool:
    known = _findings(source, window)
    if "all cloud" not in known:
        known["all cloud"] = next(_clear_pixels(source, window), None) is None
    return bool(known["all cloud"])


def _clear_pixels(source: RasterSource, window: Window) -> Iterator[Array]:
    """Yield stored values (band, pixel) from patches of a window, or if those are all cloud, from the rest of it."""
    bands, found = value_bands(source), False

    def clear(part: Window) -> Array:
        raw, valid = source.read(part)[: len(bands)], source.read_valid(part)
        missing = np.any([declared_missing(stored, band.nodata) for stored, band in zip(raw, bands, strict=True)], 0)
        return raw[:, ~missing if valid is None else valid & ~missing]

    for part in () if window.empty else sampling.patches(window, 3, 64):
        if (pixels := clear(part)).size:
            found = True
            yield pixels
    if not found:
        yield from (pixels for pixels in map(clear, sampling.search(window)) if pixels.size)


def _learn_coding(source: RasterSource, window: Window, coarse: Coarse) -> ImageDecoder:
    """Judge a reference's unit, scale and fills from a sample, knowing that it holds the coarse image's quantity."""
    label, bands = source.label, value_bands(source)
    if len(bands) != len(coarse.values):
        raise SharpnetError(
            f"{label} has {len(bands)} band(s), but {coarse.label} has {len(coarse.values)}. Give each reference as "
            "one date with the same bands, and give guides before --references."
        )
    parts = [pixels[:, :: math.ceil(pixels.shape[1] / _SAMPLE)] for pixels in _clear_pixels(source, window)]
    sample = np.hstack(parts) if parts else np.zeros((len(bands), 0), source.dtype)
    # The coarse image says what a file without a telling name holds, which is enough to tell Celsius from kelvin.
    stem = source.stem if hinted_quantity(source.stem) else f"{source.stem} {_NAME_OF[coarse.quantity]}"
    decoded = []
    for stored, band, identity in zip(sample, bands, identify([source], None)[0], strict=False):
        given = Overrides("linear" if coarse.quantity == "linear" and not band.unit else None)
        try:
            with listening([]):  # Its warning on undeclared fills would count the sample's pixels alone.
                decoded.append(decode(stored[None], None, BandClues(band, label, stem, identity.role, source), given))
        except SharpnetError as error:
            raise SharpnetError(
                f"The reference {label} cannot be read as {coarse.quantity}, which {coarse.label} holds. "
                f"{str(error).partition('. ')[0].rstrip('.')}. If it is a guide, give it before --references. "
                "Otherwise declare its unit and scale in the file, as with 'gdal_edit -units K -scale 0.02'."
            ) from error
    unit = decoded[0].unit
    if unit is None or any(each.unit is None for each in decoded):
        raise EmptyImageError(f"{label} has no valid pixels in the area needed. Leave this reference out.")
    if unit.quantity != coarse.quantity or any(each.unit is not unit for each in decoded):
        raise SharpnetError(
            f"The reference {label} reads as {unit.quantity}, but {coarse.label} as {coarse.quantity}. "
            "Give references of the coarse image's quantity, and give guides before --references."
        )
    return ImageDecoder(unit, tuple(each.coding for each in decoded))


def listed(sources: Sequence[RasterSource]) -> str:
    """Name the first few sources, and count the rest."""
    return some_of(source.label for source in sources)
