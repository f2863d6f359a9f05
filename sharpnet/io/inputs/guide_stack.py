"""All guides as one stack of named channels on the fine grid."""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from sharpnet.errors import unknown, warn
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.acquisition import stated_time
from sharpnet.io.decode.guide_scale import check_not_guessed
from sharpnet.io.decode.roles import CLASSES, ROLES, Identity, as_list, identify, unique_name
from sharpnet.io.inputs import limits
from sharpnet.io.inputs.band_sets import settle_codings
from sharpnet.io.inputs.guide import Guide
from sharpnet.io.inputs.image import InputImage
from sharpnet.io.inputs.target_grid import needed_window
from sharpnet.io.raster.resample import Aligner, Patch, Reader
from sharpnet.io.raster.source import RasterSource
from sharpnet.utils.lists import some_of

Names = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_CACHE_BYTES = 320 << 20
_LEAST_COVER = 0.9


class PreparedGuide(NamedTuple):
    """A guide whose coding and classes are known, and its reader on the fine grid."""

    guide: Guide
    read: Reader
    gaps_filled: bool = False
    """Whether other files fill its gaps."""
    runs: tuple[tuple[int, Reader], ...] = ()
    """If its bands differ in their gaps, the number of channels and the reader of each of `Guide.runs`."""


def prepare(source: RasterSource, identities: Sequence[Identity], grid: Grid) -> PreparedGuide:
    """Find what a guide's stored numbers mean, and make its reader on ``grid``."""
    source.check_size(window := needed_window(source, grid, "the fine grid"))
    guide = Guide(source, identities, window)

    def aligned(read: Reader, channels: int) -> Reader:
        return Aligner(read, channels, source.grid, grid, smooth=_is_terrain(guide)).read

    sizes = {bands: guide.channels_of(bands) for bands in guide.runs}
    runs = tuple((size, aligned(partial(guide.read_run, bands), size)) for bands, size in sizes.items())
    return PreparedGuide(guide, aligned(guide.read, guide.channels), runs=runs if len(runs) > 1 else ())


Prepare = Callable[[RasterSource, Sequence[Identity], Grid], PreparedGuide]


@dataclass(frozen=True)
class ProvidedGuide:
    """A guide that the caller has opened, with a function to call in place of `prepare`.

    It is accepted among a run's guides. Through it a batch shares guides between scenes and fills their gaps.
    """

    source: RasterSource
    prepare: Prepare


def split_provided(guides: Sequence[Any]) -> tuple[list[Any], dict[RasterSource, Prepare]]:
    """Return the guides with each `ProvidedGuide` replaced by its source, and the functions of those sources."""
    functions = {guide.source: guide.prepare for guide in guides if isinstance(guide, ProvidedGuide)}
    return [guide.source if isinstance(guide, ProvidedGuide) else guide for guide in guides], functions


class Guides:
    """The guides on the fine grid, as one stack of channels.

    ``names`` has an entry for each channel. ``labels``, ``sources``, ``identities`` and ``codings`` have one for each
    file. ``images`` has one for each run of a file's bands with the same gaps, and each has its own mask.

    Args:
        sources: The open guide files.
        grid: The fine grid.
        roles: A role for each band in order, in place of those that the names suggest.
        categorical: The files or bands that hold classes.
        provided: For some of the sources, the function to call in place of `prepare`.
    """

    def __init__(
        self,
        sources: Sequence[RasterSource],
        grid: Grid,
        roles: str | Sequence[str | None] | None = None,
        categorical: Names | None = None,
        provided: Mapping[RasterSource, Prepare] | None = None,
    ) -> None:
        self.grid, provided = grid, provided or {}
        self.labels = tuple(source.label for source in sources)
        limits.check_channels(sum(len(source.bands) for source in sources), self.labels)
        identities = identify(sources, roles)
        _mark_categorical(sources, identities, categorical)
        settle_codings(sources, identities, grid)
        prepared = [provided.get(s, prepare)(s, bands, grid) for s, bands in zip(sources, identities, strict=True)]
        guides = [each.guide for each in prepared]
        self.names, self.notes = _name_channels(guides)
        self.codings = [guide.codings for guide in guides]
        limits.check_channels(len(self.names), self.labels)
        row_bytes = [source.grid.width * len(source.bands) * source.dtype.itemsize for source in sources]
        for source, size in zip(sources, row_bytes, strict=True):
            source.expect_sweep(_CACHE_BYTES * size // sum(row_bytes))
        self.sources, self.identities = list(sources), [guide.identities for guide in guides]
        self.images: list[InputImage] = []
        names = iter(self.names)
        for source, each in zip(sources, prepared, strict=True):
            time = stated_time(source)
            hazy = {band.name for band in source.bands if band.hazy}
            for channels, read in each.runs or [(each.guide.channels, each.read)]:
                own = tuple(islice(names, channels))
                uncorrected = tuple(name for name in own if name in hazy)
                self.images.append(InputImage("guides", source.label, read, own, time, hazy=uncorrected))
        _check_extents([source for source, each in zip(sources, prepared, strict=True) if not each.gaps_filled], grid)

    def check_scales(self) -> None:
        """Refuse guides whose scale had to be guessed, for work that needs their true values."""
        for label, codings in zip(self.labels, self.codings, strict=True):
            for coding in codings:
                check_not_guessed(label, coding)

    def read(self, window: Window) -> Patch:
        """Return physical values as (channel, y, x), and where all channels are valid (None for everywhere).

        Every channel is 0 at the other pixels. It is safe to call this from several threads.
        """
        if not self.images or window.empty:
            return np.zeros((len(self.names), *window.shape), np.float32), None
        parts = [image.read(window) for image in self.images]
        values = parts[0][0] if len(parts) == 1 else np.concatenate([values for values, _ in parts])
        masks = [valid for _, valid in parts if valid is not None and not valid.all()]
        if not masks:
            return values, None
        valid = np.logical_and.reduce(masks)
        if len(parts) > 1:
            np.copyto(values, 0, where=~valid)
        return values, valid


def _is_terrain(guide: Guide) -> bool:
    return all(identity.role == "elevation" for identity in guide.identities)


def _check_extents(sources: Sequence[RasterSource], grid: Grid) -> None:
    """Warn of a guide that covers less than the others."""
    shares = [math.prod(grid.overlap(source.grid).shape) / math.prod(grid.shape) for source in sources]
    for source, share in zip(sources, shares, strict=True):
        if share < _LEAST_COVER * max(shares):
            warn(
                f"{source.label} covers only about {share:.0%} of the fine grid, so it does not guide the rest. "
                "Give a larger file if you have one."
            )


def _mark_categorical(sources: Sequence[RasterSource], identities: list[list[Identity]], option: Names | None) -> None:
    for name in filter(None, as_list([option] if isinstance(option, os.PathLike) else option or ())):
        wanted, matched = {name.lower(), os.path.basename(name).lower()}, False
        for source, bands in zip(sources, identities, strict=True):
            for index, band in enumerate(bands):
                if wanted & {source.filename.lower(), source.stem.lower(), band.title.lower()}:
                    bands[index], matched = band._replace(role=CLASSES), True
        if not matched:
            known = [*(source.filename for source in sources), *(band.title for bands in identities for band in bands)]
            raise unknown("guide file or band in --categorical", name, dict.fromkeys(filter(None, known)))


def _name_channels(guides: Sequence[Guide]) -> tuple[tuple[str, ...], list[str]]:
    """Return each channel's name, and notes on what was inferred.

    A role's name goes to the first band that was given the role, or else to the first that was found to have it.
    """
    chosen = {identity.role for guide in guides for identity in guide.identities if identity.given}
    free, taken = set(ROLES), set(ROLES)
    names: list[str] = []
    notes, roles = [], []
    for guide in guides:
        for index, (role, title, _, given, _) in enumerate(guide.identities):
            if role in free and (given or role not in chosen):
                free.remove(role)
                names.append(role)
                if title.lower() != role:
                    roles.append(f"{role} = {title}")
                continue
            name = unique_name(re.sub(r"[\s,=]+", "_", title), taken)
            if classes := guide.classes.get(index):
                names += [f"{name}={label}" for label in classes.labels]
                notes.append(f"{guide.source.label}: {title} is categorical, with {len(classes.labels)} classes.")
            else:
                names.append(name)
    if roles:
        notes.insert(0, f"Band roles: {', '.join(roles)}.")
    for basis in dict.fromkeys(coding.basis for guide in guides for coding in guide.codings if coding.basis):
        labels = [guide.source.label for guide in guides if any(coding.basis == basis for coding in guide.codings)]
        notes.append(f"{some_of(labels, 1)}: {basis}.")
    return tuple(names), notes
