"""Everything that a run reads, opened and checked together."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sharpnet.errors import SharpnetError, warn
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.roles import CLASSES, as_list, identify
from sharpnet.io.formats.bands import WindowSource
from sharpnet.io.inputs import limits, references, sensor_pixels
from sharpnet.io.inputs.area import Area, Outline
from sharpnet.io.inputs.coarse import Coarse, read_coarse
from sharpnet.io.inputs.extras import READERS, Setting, read_references
from sharpnet.io.inputs.guide_stack import Guides, split_provided
from sharpnet.io.inputs.image import InputImage
from sharpnet.io.inputs.mask import Mask, Overlay, keeps_nothing, open_mask
from sharpnet.io.inputs.options import ReadOptions
from sharpnet.io.inputs.target_grid import face, plan
from sharpnet.io.inputs.time_and_angle import PassThroughLayer, carry
from sharpnet.io.products import remarks
from sharpnet.io.products.open import (
    ResolvedInput,
    files_of,
    find,
    open_guides,
    open_image,
    open_own_guides,
    open_source,
)
from sharpnet.io.products.registry import expand
from sharpnet.io.products.sources import ProductSource, ScreenedSource
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.memory import RasterLike
from sharpnet.io.raster.source import Array, BoolArray, RasterSource, value_bands
from sharpnet.utils.input_roles import EXTRA_ROLES, Role
from sharpnet.utils.lists import one_or_many

MAX_QUIET_GAP_DAYS = 16


@dataclass(eq=False)
class Inputs:
    """The coarse image in memory, with the guides and the mask ready to be read by window of ``grid``.

    ``window`` is the part of ``grid`` to output. ``native_factor`` is the sensor's pixel size over the coarse file's,
    when the file must be aggregated first. ``notes`` are lines for the run's summary.
    """

    coarse: Coarse
    grid: Grid
    window: Window
    native_factor: float | None
    guides: Guides
    mask: Mask | Overlay | None
    notes: list[str]
    paths: tuple[Path, ...]
    _outline: Outline | None = field(repr=False)
    _stack: ExitStack = field(repr=False)
    _source: RasterSource = field(repr=False)
    extras: tuple[InputImage, ...] = ()
    native: float | None = None
    """The sensor's pixel size in metres, from the user or the product."""
    flipped: bool = False
    """Whether the file that sets ``grid`` has its rows in reverse order, as the result then must."""

    @property
    def images(self) -> list[InputImage]:
        """Every input, beginning with the coarse image."""
        images = [self.coarse.as_input("coarse"), *self.guides.images, *self.extras]
        if (mask := self.mask) is not None:
            images.append(InputImage("mask", mask.label, lambda window: (mask.read(window)[None].astype("f4"), None)))
        return images

    @property
    def roles(self) -> set[Role]:
        """The roles of the guides and the extra inputs, where there are any."""
        return {image.role for image in (*self.guides.images, *self.extras)}

    def carried(self, name: str) -> PassThroughLayer:
        """The coarse image's ``time`` or ``view_zenith`` on ``grid``."""
        return carry(name, self._source, self.grid)

    @property
    def product(self) -> str | None:
        """The kind of product that the coarse image is."""
        return self._source.product.kind if isinstance(self._source, ProductSource) else None

    @property
    def resampled(self) -> bool:
        """Whether a provider delivered the coarse image finer than its sensor. `convert` and `lst` keep that known."""
        return self.native_factor is not None and self._source.native is not None

    @property
    def masked(self) -> dict[str, int]:
        """Coarse pixels removed from the window that was read, by reason: nodata, fill, mask and a product's flags."""
        return self.coarse.masked

    def outline(self, window: Window) -> BoolArray | None:
        """True inside the area's polygons, or None if it has none."""
        return None if self._outline is None else self._outline.read(window)

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Inputs:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_inputs(
    coarse: RasterLike,
    guides: RasterLike | Sequence[RasterLike] | None = (),
    options: ReadOptions | None = None,
    extras: Mapping[Role, Sequence[RasterLike]] | None = None,
    *,
    own_guides: bool = True,
    north_up: bool = False,
) -> Inputs:
    """Open and check a run's inputs. ``extras`` holds those in the roles of `EXTRA_ROLES`.

    With ``own_guides``, a product's own finer bands guide it, unless the ``guides`` hold more than terrain and classes.
    With ``north_up``, south-up files are turned over, so that no method depends on the order of their rows.
    """
    options, extras = options or ReadOptions(), extras or {}
    screening, given, roles = options.screening, options.overrides, options.roles
    area, like, mask = options.area, options.like, options.mask
    region = None if area is None else Area.parse(area)
    guides, provided = split_provided(one_or_many(guides))
    with ExitStack() as stack:
        stack.enter_context(capped_gdal_cache())
        found, listed = _gather_tiles(
            find(coarse, layer=options.layer, date=options.date, **screening), guides, screening
        )
        _check_is_image(found, options.units)
        source = open_image(found, "the coarse image", stack, temperature=True, given=given)
        native = source.native if options.native is None else options.native
        fine = open_guides(listed, stack, quality=options.quality, mask_water=bool(options.mask_water))
        _check_not_series(source, fine)
        if own_guides and found.tiles and not any(extras.values()) and _are_static(fine, roles):
            own = _own_guides(found, source, native, stack, needed=not fine and not options.sets_grid)
            roles = roles and ["-"] * sum(len(guide.bands) for guide in own) + as_list(roles)
            fine = [*own, *fine]
        others = []
        for role, items in extras.items():
            for number, item in enumerate(items if role != "references" else (), EXTRA_ROLES[role].first_number):
                other, label = find(item, layer=options.layer, **screening), f"{EXTRA_ROLES[role].noun} {number}"
                others.append((role, open_image(other, label, stack, temperature=True, given=given)))
        passed_over: list[str] = []
        dates = references.open_references(extras.get("references", ()), source, screening, stack, passed_over)
        stencil = None if mask is None else open_mask(mask, options.quality, bool(options.mask_water), stack)
        if not any(each.is_product for each in dates) and not (stencil and stencil.quality_bands):
            remarks.check_options([source, *fine], options.quality, bool(options.mask_water))
        template = None if like is None else open_source(like, "the --like raster", stack, temperature=True)
        for each in [source, *fine, template, stencil, *(other for _, other in others)] if north_up else ():
            if each is not None:
                each.put_north_up()
        mask_is_coarse = stencil is not None and stencil.grid.matches(source.grid)
        if native is None and not options.sets_grid and fine and not has_finer(fine, source):
            native = sensor_pixels.sensor_size(source)

        layout = plan(
            source,
            fine or references.finest(dates, source),
            factor=options.factor,
            resolution=options.resolution,
            like=template,
            area=region,
            native=native,
        )
        limits.check_coarse(layout.coarse_window, len(value_bands(source)), source.label, layout.native_factor)
        for fine_source in [*fine, stencil] if stencil else fine:
            face(fine_source, layout.grid)

        image = read_coarse(source, layout.coarse_window, given)
        stacked = Guides(fine, layout.grid, roles, options.categorical, provided)
        remarked = remarks.on_guides(fine, layout.grid, source)
        if stencil is not None and (mask_is_coarse or stencil.grid.pixel_size > 0.99 * source.grid.pixel_size):
            _mask_coarse(image, Mask(stencil, image.grid))
        image = sensor_pixels.without_tear(sensor_pixels.restore(image, native, layout.native_factor), layout.grid)
        # Under --native the coarse file may share the fine grid, and its mask then serves for both.
        on_fine = stencil is not None and (not mask_is_coarse or _same_pixel_size(stencil.grid, layout.grid))
        paths = files_of([source, *fine, *(other for _, other in others), template, stencil])
        paths += [file for each in dates for file in each.files]
        if isinstance(area, str | os.PathLike) and os.path.isfile(area):
            paths.append(Path(area))
        setting = Setting(image, layout.grid, native, given, notes=passed_over)
        read = (*(READERS[role](other, setting) for role, other in others), *read_references(dates, setting))
        if dates:
            image.time = references.time_of(source)
        masks = [Mask(stencil, layout.grid)] if stencil is not None and on_fine else []
        masks += [Mask(land, layout.grid) for land in _dry_land(fine)]
        notes = [*image.notes, *setting.notes, *remarked, *stacked.notes]
        return Inputs(
            coarse=image,
            grid=layout.grid,
            window=layout.window,
            native_factor=image.native_factor,
            guides=stacked,
            mask=Overlay(masks) if len(masks) > 1 else next(iter(masks), None),
            notes=[*notes, *_time_gap(image, stacked.images)],
            paths=tuple(paths),
            _outline=Outline(region, layout.grid) if region is not None and region.polygons else None,
            _stack=stack.pop_all(),
            _source=source,
            extras=read,
            native=native,
            flipped=layout.flipped,
        )


def has_finer(guides: Sequence[RasterSource], image: RasterSource) -> bool:
    """Tell whether any of the guides has pixels small enough to sharpen an image."""
    return any(limits.MIN_RATIO * guide.grid.pixel_size <= image.grid.pixel_size for guide in guides)


def _gather_tiles(
    image: ResolvedInput, guides: Sequence[RasterLike], screening: dict[str, Any]
) -> tuple[ResolvedInput, list[Any]]:
    """Move further tiles of the coarse image, which a shell's pattern puts among the guides, back to the image."""
    rest = []
    for found in (find(part, guide=True, **screening) for guide in guides for part in expand(guide)):
        if image.joins(found) and (found.plain or {*image.tiles[0].files}.isdisjoint(found.tiles[0].files)):
            image = image.joined(found)
        else:
            rest.append(found)
    return image, rest


def _check_is_image(found: ResolvedInput, units: str | None) -> None:
    """Refuse a product's reflectance as the coarse image, unless the user asked for that layer."""
    if not found.tiles or found.selection.layer or units:
        return
    product = found.tiles[0]
    if product.layers[found.main].unit == "reflectance":
        raise SharpnetError(
            f"{product.label} looks like a guide ({product.kind} reflectance), with no temperature or albedo. Give the "
            f"coarse image first, or pass --layer {found.main} to sharpen it all the same."
        )


def _check_not_series(image: RasterSource, guides: Sequence[RasterSource]) -> None:
    """Refuse a guide that is another date of the coarse image, as a shell's pattern may give."""
    for guide in guides:
        if isinstance(image, ProductSource) and isinstance(guide, ProductSource):
            ours, theirs = image.product, guide.product
            alike = (ours.kind, ours.main) == (theirs.kind, *guide.names) and _same_pixel_size(image.grid, guide.grid)
            if alike and ours.time != theirs.time:
                raise SharpnetError(
                    f"{guide.label} is the same product as {image.label} at another time, so it is no guide. "
                    "Give one coarse image, or take all with sharpnet batch."
                )


def _are_static(guides: Sequence[RasterSource], roles: str | Sequence[str | None] | None) -> bool:
    return all(band.role in ("elevation", CLASSES) for bands in identify(guides, roles) for band in bands)


def _own_guides(
    found: ResolvedInput, source: RasterSource, native: float | None, stack: ExitStack, *, needed: bool
) -> list[RasterSource]:
    """Open the product's bands that are finer than ``source``. With ``needed``, having none is an error."""
    bands, size = open_own_guides(found, stack), max(native or 0, source.grid.pixel_size)
    finer = [band for band in bands if limits.MIN_RATIO * band.grid.pixel_size <= size]
    if needed and not finer:
        why = f"its other bands are no finer than its {size:.4g} m" if bands else "it has no finer band"
        raise SharpnetError(
            f"{source.label} brings no guide, as {why}. Give a finer guide, or set the fine grid with --factor N."
        )
    return finer


def _dry_land(guides: Sequence[RasterSource]) -> list[RasterSource]:
    """Return a land mask for each guide product with ``mask_water``. A mere gap in a guide would be interpolated."""
    products = {guide.files: guide for guide in guides if isinstance(guide, ScreenedSource) and guide.mask_water}
    return [WindowSource(partial(_dry, guide), guide.grid, np.uint8, guide.label) for guide in products.values()]


def _dry(guide: ScreenedSource, window: Window) -> Array:
    return guide.dry(window).astype(np.uint8)


def _same_pixel_size(first: Grid, second: Grid) -> bool:
    return abs(first.pixel_size / second.pixel_size - 1) < 0.01


def _mask_coarse(image: Coarse, mask: Mask) -> None:
    drop = ~mask.read(image.grid.window)
    image.masked["mask"] = int((drop & np.isfinite(image.values).all(0)).sum())
    image.values[:, drop] = np.nan
    if np.isnan(image.values).all():
        raise keeps_nothing(mask.label)


def _time_gap(image: Coarse, guides: Sequence[InputImage]) -> list[str]:
    """Return a note on the guide whose date is furthest from the coarse image's."""
    times = [(guide.time, guide.label) for guide in guides]
    gaps = [(image.time.days_apart(time), label) for time, label in times if time and image.time]
    days, label = max(gaps, key=lambda gap: gap[0], default=(0, ""))
    note = f"{image.label} and {label} were taken {days} day{'s' * (days != 1)} apart."
    if days > MAX_QUIET_GAP_DAYS:
        warn(f"{note} The surface may have changed, so prefer guides from a nearer date.")
    return [note] if days else []
