"""Reading the images of a series onto one coarse grid. They are kept in a temporary file, so memory stays flat."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from scipy import ndimage

from sharpnet.batch.daily.completion import CoarseSeries, Image
from sharpnet.batch.daily.missed_cloud import missed_cloud
from sharpnet.batch.jobs import Job
from sharpnet.errors import SharpnetError, listening
from sharpnet.footprint import Footprint
from sharpnet.footprint.optics import law_of
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.windowed import EmptyImageError
from sharpnet.io.discovery.scan import Entry
from sharpnet.io.inputs import limits, references, sensor_pixels, target_grid
from sharpnet.io.inputs.area import Area
from sharpnet.io.inputs.coarse import Coarse, read_coarse
from sharpnet.io.inputs.open import has_finer
from sharpnet.io.inputs.options import ReadOptions
from sharpnet.io.products.open import open_guides, open_image, open_source
from sharpnet.io.products.sources import as_patch, from_patch
from sharpnet.io.raster.resample import Aligner
from sharpnet.io.raster.selection import select
from sharpnet.io.raster.source import RasterSource, value_bands
from sharpnet.scene.load import LEAST_NATIVE_COVER, aggregate
from sharpnet.utils.scratch import ScratchArray

_LEAST_COVER = 0.8


@dataclass(frozen=True)
class Site:
    """Where a series is read: the ground to sharpen, and the coarse pixels over it."""

    fine: Grid
    grid: Grid
    first: Coarse
    """The image whose pixels ``grid`` has. The others must hold the same quantity."""

    @classmethod
    def find(cls, entries: Sequence[Entry], job: Job, options: ReadOptions) -> "Site":
        """Take the commonest grid among ``entries``, as far as it lies under the fine grid of ``job``."""
        uses, problem = Counter(entry.header.bounds for entry in entries), None
        for entry in sorted(entries, key=lambda entry: -uses[entry.header.bounds]):
            try:
                with listening([]):  # The day's own job repeats the warnings.
                    fine = _fine_grid(entry, job, options)
                    first = read_image(entry, fine, options)
            except SharpnetError as error:
                problem = error if problem is None or isinstance(problem, EmptyImageError) else problem
                continue
            return cls(fine, first.grid if len(uses) == 1 else covering(first.grid, fine), first)
        if problem is None or isinstance(problem, EmptyImageError):
            raise SharpnetError("No coarse image has a clear pixel in the area needed. Add days, or check --area.")
        raise problem


@dataclass(eq=False)
class StoredSeries:
    """The days of a series that have a clear pixel, on one grid."""

    days: list[int] = field(default_factory=list)
    remarks: dict[int, tuple[list[str], list[str]]] = field(default_factory=dict)
    """The notes and the warnings from reading each day."""
    unreadable: list[tuple[Entry, str]] = field(default_factory=list)
    other_grid: dict[int, Entry] = field(default_factory=dict)
    """For each day whose one image had to be resampled, that image."""
    bands: list[CoarseSeries] = field(default_factory=list)

    @classmethod
    def read(
        cls, by_day: Mapping[int, Sequence[Entry]], site: Site, read: Callable[[Entry], Coarse], screen: bool = False
    ) -> "StoredSeries":
        """Read each day's images with ``read``, and merge them on the site's grid. ``screen`` removes missed cloud."""
        found, shape = cls(), (len(site.first.values), *site.grid.shape)
        pixels = ScratchArray((max(len(by_day), 1), *shape))
        area, rows = np.zeros(shape, bool), [dict[int, int]() for _ in site.first.values]
        for row, (day, entries) in enumerate(sorted(by_day.items())):
            warnings: list[str] = []
            with listening(warnings):
                images = {entry: image for entry in entries if (image := found._attempt(entry, site, read))}
            merged = _merged([_on_site(each, site.grid) for each in images.values()], shape)
            if not (clear := np.isfinite(merged)).any():
                continue
            pixels[row], area = merged, area | clear
            found.days.append(day)
            found.remarks[day] = [note for image in images.values() for note in image.notes], warnings
            for band in np.flatnonzero(clear.any((1, 2))).tolist():
                rows[band][day] = row
            (entry, image), *others = images.items()
            if not others and not _same_pixels(image.grid, site.grid):
                found.other_grid[day] = entry
        for band, own in enumerate(rows):
            found.bands.append(CoarseSeries(list(own), partial(_stored, pixels, own, band), area[band]))
            if screen:
                found._remove_cloud(band, pixels, own)
        return found

    def _remove_cloud(self, band: int, pixels: ScratchArray, rows: Mapping[int, int]) -> None:
        """Make gaps of the cloud that a band's flags missed. Each day is judged before any is changed."""
        series = self.bands[band]
        clouds = {day: np.nonzero(missed_cloud(series, index)) for index, day in enumerate(series.days)}
        for day, cloud in clouds.items():
            if count := len(cloud[0]):
                pixels[rows[day], band, *cloud] = np.nan
                self.other_grid.pop(day, None)
                self.remarks[day][0].append(
                    f"{count:,} coarse pixels are far colder than on the days around, and were estimated as cloud "
                    "that the flags missed. If they are real, --set steady=false keeps them."
                )

    def _attempt(self, entry: Entry, site: Site, read: Callable[[Entry], Coarse]) -> Coarse | None:
        """Read an image. Return None if it is all cloud, or after noting why it cannot be used."""
        try:
            image, first = read(entry), site.first
            if (image.quantity, len(image.values)) != (first.quantity, len(first.values)):
                raise SharpnetError(
                    f"{image.label} holds {len(image.values)} band(s) of {image.quantity}, but {first.label} holds "
                    f"{len(first.values)} of {first.quantity}. Give images of one quantity, with the same bands."
                )
        except EmptyImageError:
            return None
        except SharpnetError as error:
            self.unreadable.append((entry, str(error)))
            return None
        return image


def read_image(entry: Entry, fine: Grid, options: ReadOptions) -> Coarse:
    """Read the part of a coarse image at and near the ``fine`` grid, on its sensor's pixels.

    Raises:
        EmptyImageError: If it shows nothing there.
    """
    with ExitStack() as stack:
        source = _open(entry, options, stack)
        target_grid.face(source, fine)
        if (window := source.grid.overlap(fine)).empty:
            raise EmptyImageError(f"{source.label} lies outside the area needed.")
        native = source.native if options.native is None else options.native
        factor = target_grid.sensor_factor(source, window, native)
        window = target_grid.coarse_window(source, fine, factor)
        limits.check_coarse(window, len(value_bands(source)), source.label, factor)
        image = read_coarse(source, window, options.overrides)
    image = sensor_pixels.without_tear(sensor_pixels.restore(image, native, factor), fine)
    if image.sensor_grid is None:
        return image
    footprint = Footprint.between(image.sensor_grid, image.grid, law_of(image.quantity))
    values = aggregate(torch.as_tensor(image.values)[None], footprint, LEAST_NATIVE_COVER)[0].numpy()
    return replace(image, values=values, grid=image.sensor_grid, sensor_grid=None)


def covering(grid: Grid, other: Grid) -> Grid:
    """Extend a grid until it covers another."""
    rows, cols = np.meshgrid(np.linspace(0, other.height, 9), np.linspace(0, other.width, 9))
    places = np.array(grid.locate(*other.to_map(rows.ravel(), cols.ravel()), other.crs))
    return grid.crop(grid.window.union(Window.around(*places[:, np.isfinite(places[0])])))


def resampled(values: Image, source: Grid, target: Grid) -> Image:
    """Bring (band, y, x) values with NaN in their gaps from one grid onto another."""

    def align(band: Image) -> Image:
        aligner = Aligner(partial(as_patch, lambda window: band[window.slices]), 1, source, target)
        return from_patch(aligner.read(target.window))

    return values if source == target else np.concatenate([align(band) for band in values])


def extended(values: Image, grid: Grid) -> tuple[Image, Grid]:
    """Give a (y, x) image's gaps, and a border of one pixel, the nearest value. Return it with its grid."""
    nearest = ndimage.distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True)
    return np.pad(values[*nearest], 1, "edge"), grid.crop(grid.window.pad(1))


def _open(entry: Entry, options: ReadOptions, stack: ExitStack) -> RasterSource:
    item = select(entry.header.item, layer=options.layer, **options.screening)
    source = open_image(item, "the coarse image", stack, temperature=True, given=options.overrides)
    source.put_north_up()
    return source


def _fine_grid(entry: Entry, job: Job, options: ReadOptions) -> Grid:
    """Return the grid on which a job would sharpen this image, with the margin that its fit needs."""
    with ExitStack() as stack:
        source = _open(entry, options, stack)
        fine = open_guides([series[0].item for series in job.guides], stack)
        native = source.native if options.native is None else options.native
        if native is None and not options.sets_grid and fine and not has_finer(fine, source):
            native = sensor_pixels.sensor_size(source)
        if not fine and options.like is None:
            items = [image.item for image in job.extras.get("references", ())]
            fine = references.finest(references.open_references(items, source, options.screening, stack, []), source)
        like = None if options.like is None else open_source(options.like, "the --like raster", stack, temperature=True)
        area = None if options.area is None else Area.parse(options.area)
        sizes = {"factor": options.factor, "resolution": options.resolution, "native": native}
        return target_grid.plan(source, fine, like=like, area=area, **sizes).grid


def _on_site(image: Coarse, grid: Grid) -> Image:
    """Resample an image. Unless it is far coarser, leave out the pixels that it shows only in part."""
    values = resampled(image.values, image.grid, grid)
    if _same_pixels(image.grid, grid) or image.grid.pixel_size > 2 * grid.pixel_size:
        return values
    clear = np.pad(np.isfinite(image.values), ((0, 0), (1, 1), (1, 1))).astype(np.float32)
    cover = resampled(clear, image.grid.crop(image.grid.window.pad(1)), grid)
    return np.where(cover >= _LEAST_COVER, values, np.float32(np.nan))


def _same_pixels(first: Grid, second: Grid) -> bool:
    """Tell whether two grids that overlap differ only in their extent."""
    return first.crop(first.overlap(second)).matches(second.crop(second.overlap(first)))


def _merged(images: list[Image], shape: tuple[int, ...]) -> Image:
    """Merge one day's images. The clearest leads, and the others fill its gaps at its level."""
    merged = np.full(shape, np.nan, np.float32)
    for image in sorted(images, key=lambda image: np.isnan(image).sum()):
        shared = np.isfinite(merged - image).sum((1, 2), keepdims=True)
        offset = np.nansum(merged - image, (1, 2), keepdims=True) / shared.clip(1)
        merged = np.where(np.isnan(merged), image + offset.astype(np.float32), merged)
    return merged


def _stored(pixels: ScratchArray, rows: Mapping[int, int], band: int, day: int) -> Image:
    return pixels[rows[day], band]
