"""Plain rasters that come with a product's quality layer, as one of their bands or as another of the files given."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from sharpnet.grid import Window
from sharpnet.io.decode.acquisition import stated_time
from sharpnet.io.decode.roles import CLASSES, identify, is_quality, named_role
from sharpnet.io.decode.units import hinted_quantity
from sharpnet.io.formats.product import Opener
from sharpnet.io.products.quality import BandMasks
from sharpnet.io.products.sources import ScreenedSource
from sharpnet.io.raster.source import Array, BoolArray, RasterSource
from sharpnet.io.raster.subset import BandSubset
from sharpnet.io.readers.quality_layers import NamedFlags, rules_of


class ScreenedStack(ScreenedSource):
    """The stored numbers of a raster, without its quality bands and without the pixels that ``flags`` remove."""

    def __init__(self, whole: RasterSource, flags: NamedFlags, rule: str, water: bool, stack: ExitStack) -> None:
        hidden = _quality_bands(whole, flags)
        self.whole, self._values = whole, BandSubset(whole, [at for at in range(len(whole.bands)) if at not in hidden])
        each = [flags.of(band.name or whole.stem) for band in self._values.bands]
        self.flags = tuple(flag for flag in each[0] if all(flag in others for others in each))
        own = [[flag for flag in band if flag not in self.flags] for band in each]
        self._masks = BandMasks(self.flags, own, whole.grid, rule, water, stack)
        # A pixel that is masked in only some bands holds their nodata value.
        fill = np.nan if whole.dtype.kind == "f" else 0
        bands = tuple(
            replace(band, nodata=fill) if masks and band.nodata is None else band
            for band, masks in zip(self._values.bands, own, strict=True)
        )
        super().__init__(whole.label, whole.grid, bands, whole.dtype, whole.tags, whole.filename, whole.path)
        quality_files = (path for source in self._masks.sources for path in source.files or [source.path])
        self.files = tuple(dict.fromkeys(path for path in (*(whole.files or [whole.path]), *quality_files) if path))
        self.quality_bands, self.rule, self.notes = tuple(hidden), rule, []
        self.mask_water = water and any(flag.rule == "water" for flag in self.flags)

    def expect_sweep(self, budget: int) -> None:
        self.whole.expect_sweep(budget)

    def read_valid(self, window: Window) -> BoolArray:
        return self._turned(self._read_clear, window)

    def _read_clear(self, window: Window) -> BoolArray:
        valid, removed = self.whole.read_valid(window), self._masks.shared.removed(window)
        clear = np.ones(window.shape, bool) if removed is None else ~removed
        return clear if valid is None else clear & valid

    def _read(self, window: Window) -> Array:
        values = self._values.read(window)
        for stored, band, masks in zip(values, self.bands, self._masks.own, strict=True):
            if (removed := masks.removed(window)) is not None:
                stored[removed] = band.nodata
        return values

    def dry(self, window: Window) -> BoolArray:
        return ~self._turned(self._masks.shared.water, window)

    def count(self, window: Window, *, quick: bool = False) -> dict[str, int]:
        return self._counted(self._masks, lambda part: np.ones(part.shape, bool), window)


def screened(source: RasterSource, rule: str, water: bool, stack: ExitStack) -> RasterSource:
    """Return a raster as its own quality bands screen it, or unchanged if it has none."""
    flags = NamedFlags(_layers(source), source.filename)
    if not flags.by_layer or len(source.bands) == 1 or len(_quality_bands(source, flags)) == len(source.bands):
        return source
    return ScreenedStack(source, flags, rule, water, stack)


def screened_together(sources: Sequence[RasterSource], rule: str, water: bool, stack: ExitStack) -> list[RasterSource]:
    """Screen rasters by those among them that are the quality files of their scene, and leave those out."""
    quality = [source for source in sources if len(source.bands) == 1 and rules_of(_title(source), source.filename)]
    if not quality:
        return list(sources)
    found: dict[RasterSource, RasterSource] = {source: source for source in sources}
    used = {file for file in quality for other in sources if other is not file and file.path in other.files}
    for source in sources:
        own = [file for file in quality if _same_scene(source, file)]
        if own and source not in quality and not isinstance(source, ScreenedSource):
            flags = NamedFlags({_title(file): partial(_opened, file) for file in own}, own[0].filename)
            found[source] = ScreenedStack(source, flags, rule, water, stack)
            used.update(own)
    return [found[source] for source in sources if source not in used or named_role(_title(source)) == CLASSES]


def quality_flags(source: RasterSource) -> NamedFlags:
    """Return the masks of a raster's quality bands. A single band may be named by its file."""
    if len(source.bands) > 1:
        return NamedFlags(_layers(source), source.filename)
    return NamedFlags({_title(source): partial(_opened, source)}, source.filename)


def _title(source: RasterSource) -> str:
    """Return the name of a one-band raster: the band's if that is a quality layer's, or else the file's."""
    name = source.bands[0].name
    return name if rules_of(name, source.filename) or named_role(name) else source.stem


def _layers(source: RasterSource) -> Mapping[str, Opener]:
    return {band.name: partial(_opened, BandSubset(source, [at])) for at, band in enumerate(source.bands)}


def _opened(source: RasterSource, _: ExitStack) -> RasterSource:
    return source


def _quality_bands(source: RasterSource, flags: NamedFlags) -> list[int]:
    """Return the positions of the bands that hold only flags. Among reflectances, Sentinel-2's classes also guide."""
    names = [band.name for band in source.bands]
    guiding = hinted_quantity(*names) is None
    return [
        at
        for at, name in enumerate(names)
        if (name in flags.by_layer or is_quality(name)) and not (guiding and named_role(name) == CLASSES)
    ]


def _same_scene(source: RasterSource, quality: RasterSource) -> bool:
    """Tell whether a raster was measured with a quality file: it is no static map, and has its time and extent."""
    if any(band.role in ("elevation", CLASSES) for band in identify([source], None)[0]):
        return False
    ours, theirs = source.grid, quality.grid
    same_ground = ours.crs == theirs.crs and np.allclose(ours.bounds, theirs.bounds, 0, 2 * abs(theirs.transform.a))
    return bool(same_ground) and stated_time(source) == stated_time(quality)
