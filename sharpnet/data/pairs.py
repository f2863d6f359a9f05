"""Whole pairs of a coarse image and its fine truth: made by Wald's protocol, or observed by two sensors."""

import math
import zlib
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from affine import Affine
from torch import Tensor

from sharpnet.data.degradation import CLEAN, Degradation, check_factor, fine_size
from sharpnet.data.extras import ExtraRaster, observe_extras, read_extra
from sharpnet.data.reader import Reader, channel_names
from sharpnet.data.source import Source
from sharpnet.errors import SharpnetError
from sharpnet.footprint import PSF, Footprint
from sharpnet.footprint.optics import law_of
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.acquisition import acquisition_time
from sharpnet.io.decode.roles import unique_name
from sharpnet.io.decode.units import Quantity
from sharpnet.io.decode.windowed import EmptyImageError
from sharpnet.io.discovery.headers import read_header, sun_of
from sharpnet.io.inputs.coarse import Coarse, read_values
from sharpnet.io.inputs.limits import MAX_COARSE_VALUES
from sharpnet.io.inputs.open import open_inputs
from sharpnet.io.inputs.options import ReadOptions
from sharpnet.io.raster.memory import Raster, RasterLike
from sharpnet.scene import Observation, Scene
from sharpnet.scene.load import SensorOptions, load_scene
from sharpnet.utils.input_roles import Role
from sharpnet.utils.lists import one_or_many

LEAST_COARSE_PIXELS = 150  # With fewer, a fit and its score are mostly chance.
_LEAST_GUIDE_COVER = 0.6


@dataclass(frozen=True, eq=False)
class Pair:
    """A coarse image with its other inputs, and the fine truth that a method should find.

    `make_pair` and `pair_one_scale_up` make these. Rasters are (band, y, x), in kelvin if they are temperatures, with
    NaN in their gaps.

    Attributes:
        source: Where it came from.
        factor: Fine pixels across a coarse one.
        coarse: The image to sharpen.
        guides: A raster for each guide file, on the truth's grid.
        truth: The fine image.
        real: Whether the truth comes from another sensor.
        psf: The Gaussian width to declare to methods, if the degradation had one.
        quantity: What the images hold, such as ``"temperature"`` or ``"albedo"``.
        extras: The rasters of each further role, such as ``"frames"``. They are keywords of `sharpnet.sharpen`.

    Examples:
        >>> from sharpnet.data import find_sources
        >>> pair = make_pair(find_sources("simulated:1")[0], 4)
        >>> pair.roles, tuple(pair.scene().coarse.shape)
        (['guides'], (1, 1, 30, 40))
    """

    source: Source
    factor: float
    coarse: Raster
    guides: list[Raster]
    truth: Raster
    real: bool
    psf: float | None
    quantity: Quantity
    extras: Mapping[Role, Sequence[ExtraRaster]] = field(default_factory=dict)

    @property
    def roles(self) -> list[Role]:
        """The roles of the inputs that come with the coarse image."""
        return ["guides", *self.extras] if self.guides else [*self.extras]

    def scene(self, device: str | torch.device = "cpu", sensor: SensorOptions | None = None) -> Scene:
        """Return what a method is given, on the truth's grid. ``sensor`` replaces the pair's own law and PSF."""
        sensor = sensor or SensorOptions()
        psf = self.psf or None if sensor.psf is None else sensor.psf
        footprint = Footprint.between(
            self.coarse.grid, self.truth.grid, sensor.law or law_of(self.quantity), PSF(psf or 0.0)
        )

        def tensor(raster: Raster) -> Tensor:
            return torch.as_tensor(raster.data, dtype=torch.float32, device=device)[None]

        observations = [Observation.coarse(tensor(self.coarse), footprint, time=acquisition_time(self.coarse.tags, ""))]
        taken: set[str] = set()
        for guide in self.guides:
            names = [unique_name(name or "guide", taken) for name in guide.names or [""] * len(guide.data)]
            observations.append(Observation.fine(tensor(guide), "guides", names))
        observations += observe_extras(self.extras, self.truth.grid, footprint, torch.device(device))
        albedo, tags = self.quantity == "albedo", self.coarse.tags
        return Scene.of(
            observations, albedo=albedo, bounds=sensor.bounds, known_psf=psf is not None, streamed=True, tags=tags
        )


def make_pair(source: Source, factor: float | None = None, degradation: Degradation = CLEAN, seed: int = 0) -> Pair:
    """Aggregate a source to its native pixel size, and degrade it by ``factor``.

    A real pair keeps the coarse image that was observed, so ``factor`` and ``degradation`` do not apply to it.
    Extra inputs, such as frames, are never degraded.

    Args:
        source: From `find_sources`.
        factor: Fine pixels across a coarse one: any number over 1.
        degradation: The simulated coarse sensor.
        seed: With the source's name, it decides the noise and the direction of the shift.

    Returns:
        The pair, whose (band, Y, X) truth is cropped to the whole pixels of its (band, y, x) coarse image.

    Raises:
        SharpnetError: If the source is too small or too cloudy for the factor.

    Examples:
        >>> from sharpnet.data import find_sources
        >>> pair = make_pair(find_sources("simulated:1")[0], 4, Degradation(noise=0.2))
        >>> pair.coarse.data.shape, pair.truth.data.shape
        ((1, 30, 40), (1, 120, 160))
    """
    with Reader(source) as reader:
        grid, coding = reader.grid, reader.coding
        if source.coarse is None:
            factor = check_factor(factor, source.name)
            grid = grid.crop(_whole_cells(grid, factor, source.name))
        if math.prod(grid.shape) * len(coding.bands) > MAX_COARSE_VALUES:
            raise SharpnetError(
                f"{source.name} has {grid.height:,} x {grid.width:,} pixels, and the limit for a pair is "
                f"{MAX_COARSE_VALUES:,} values. Cut it into smaller scenes."
            )
        truth = _raster(reader.truth(grid.window), grid, unit=coding.symbol, tags=source.tags)
        layers = zip(reader.guides(grid.window), reader.names, strict=True)
        guides = [_raster(data, grid, names=names) for data, names in layers]
    if source.coarse is None:
        assert factor is not None
        pair = degrade_truth(source, truth, guides, coding.quantity, factor, degradation, seed)
        image = Coarse(pair.coarse.data, pair.coarse.grid, source.name, pair.quantity, coding.symbol, time=source.time)
    else:
        image = read_observed(source, grid, coding.quantity)
        _check_clear(int(np.isfinite(image.values).all(0).sum()), f"{source.name} is too small or cloudy")
        coarse = Raster(image.values, image.grid.transform, image.grid.crs, unit=coding.symbol, tags=source.tags)
        ratio = round(Footprint.between(image.grid, grid).ratio, 3)
        pair = Pair(source, ratio, coarse, guides, truth, True, None, coding.quantity)
    return replace(pair, extras=_read_extras(source, image, grid))


def _read_extras(source: Source, coarse: Coarse, grid: Grid) -> dict[Role, list[ExtraRaster]]:
    """Read a source's extra inputs by role. A reference that is all cloud is passed over."""
    extras: dict[Role, list[ExtraRaster]] = {}
    times = source.series.fine_times if source.series else {}
    for role, path in source.extras:
        with suppress(EmptyImageError) if role == "references" else nullcontext():
            raster = read_extra(role, path, coarse, grid, times.get(path))
            extras.setdefault(role, []).append(raster)
    return extras


def pair_one_scale_up(
    coarse: RasterLike,
    guides: RasterLike | Sequence[RasterLike],
    factor: float,
    *,
    degradation: Degradation = CLEAN,
    seed: int = 0,
    **reading_options: Any,
) -> Pair:
    """Make a pair with no fine truth: the coarse image becomes the truth, and is degraded again.

    Args:
        coarse: The image, as a file or a raster.
        guides: Finer images, on any grids and of any size. They are streamed, and averaged over each coarse pixel.
        factor: How many of the image's pixels lie across a degraded one.
        degradation: The simulated coarser sensor.
        seed: It decides the noise and the direction of the shift.
        reading_options: Those of `sharpnet.sharpen`, such as ``units``, ``mask``, ``area`` and ``native``.

    Returns:
        The pair, whose truth and guides are on the grid of ``coarse``.

    Examples:
        >>> from sharpnet.data import find_sources
        >>> given = make_pair(find_sources("simulated:1")[0], 4)
        >>> pair = pair_one_scale_up(given.coarse, given.guides, 2)
        >>> pair.coarse.data.shape, pair.truth.data.shape
        ((1, 15, 20), (1, 30, 40))
    """
    factor = check_factor(factor, "The image")
    listed = one_or_many(guides)
    options = ReadOptions(factor=None if listed else factor, **reading_options)
    with open_inputs(coarse, listed, options) as inputs, torch.no_grad():
        image, scene = inputs.coarse, load_scene(inputs, torch.device("cpu"))
        assert scene.footprint.grids is not None
        grid, values = scene.footprint.grids[0], scene.coarse.masked_fill(scene.valid == 0, torch.nan)[0]
        means = values[:0]
        if listed:
            layers, cover = scene.degrade(lambda tile: tile.guides, linear=True)
            means = layers.masked_fill(cover < _LEAST_GUIDE_COVER, torch.nan)[0]
            values = values.masked_fill(cover[0] < _LEAST_GUIDE_COVER, torch.nan)
        source = _own_source(image, inputs.paths, isinstance(coarse, Raster), bool(listed))
        shown = grid.overlap(inputs.grid.crop(inputs.window))
        names = channel_names(inputs.guides.names)
    shown = _trimmed(values, shown)
    height, width = _whole_cells(grid.crop(shown), factor, source.name).shape
    window = Window(shown.top, shown.left, shown.top + height, shown.left + width)
    grid, unit = grid.crop(window), "K" if image.quantity == "temperature" else image.unit
    truth = _raster(values[:, *window.slices], grid, unit=unit, tags=source.tags)
    stacked = [_raster(means[:, *window.slices], grid, names=names)] if listed else []
    return degrade_truth(replace(source, grid=grid), truth, stacked, image.quantity, factor, degradation, seed)


def read_observed(source: Source, grid: Grid, quantity: Quantity) -> Coarse:
    """Read the part of a real pair's coarse image that lies over ``grid``."""
    assert source.coarse is not None
    image = read_values(source.coarse, window=read_header(source.coarse).grid.overlap(grid).pad(2))
    if image.quantity != quantity:
        raise SharpnetError(
            f"{source.coarse} reads as {image.quantity}, but {source.fine} as {quantity}. Pair images of one quantity."
        )
    return image


def degrade_truth(
    source: Source,
    truth: Raster,
    guides: list[Raster],
    quantity: Quantity,
    factor: float,
    degradation: Degradation,
    seed: int,
) -> Pair:
    """Degrade a truth that holds whole coarse pixels. Every simulated pair is made here."""
    rng = np.random.default_rng([seed % 2**64, zlib.crc32(source.name.encode(errors="replace"))])
    values = degradation.apply(torch.from_numpy(truth.data)[None], _cells(truth.grid, factor), factor, quantity, rng)[0]
    _check_clear(int(values.isfinite().all(0).sum()), f"{source.name} is too cloudy for factor {factor:g}")
    coarse = replace(truth, data=values.numpy(), transform=truth.transform * Affine.scale(factor), tags=source.tags)
    return Pair(source, factor, coarse, guides, truth, False, degradation.gaussian_width, quantity)


def _cells(grid: Grid, factor: float) -> tuple[int, int]:
    return math.floor(grid.height / factor + 1e-6), math.floor(grid.width / factor + 1e-6)


def _whole_cells(grid: Grid, factor: float, name: str) -> Window:
    """Return the part of a fine grid under the coarse pixels that fit into it."""
    rows, cols = _cells(grid, factor)
    if rows * cols < LEAST_COARSE_PIXELS:
        raise SharpnetError(
            f"{name} is too small for factor {factor:g}: its {grid.width} x {grid.height} pixels make {rows * cols} "
            f"coarse ones, and {LEAST_COARSE_PIXELS} are needed. Use a larger scene or area, or a smaller factor."
        )
    return Window(0, 0, fine_size(rows, factor), fine_size(cols, factor))


def _check_clear(count: int, problem: str) -> None:
    if count < LEAST_COARSE_PIXELS:
        raise SharpnetError(
            f"{problem}: {count} coarse pixels are clear, and {LEAST_COARSE_PIXELS} are needed. Use a clearer scene."
        )


def _trimmed(values: Tensor, window: Window) -> Window:
    """Return the window without its empty outer rows and columns."""
    rows, cols = values.isfinite().any(0).numpy().nonzero()
    return (
        window.clip(Window(int(rows.min()), int(cols.min()), int(rows.max()) + 1, int(cols.max()) + 1))
        if len(rows)
        else window
    )


def _own_source(image: Coarse, paths: tuple[Path, ...], in_memory: bool, guided: bool) -> Source:
    fine = None if in_memory or not paths else paths[0]
    name = fine.stem if fine else "image"
    return Source(
        name,
        "scene" if guided else "archive",
        place=name,
        date=image.time.day.isoformat() if image.time else None,
        time=image.time,
        fine=fine,
        guides=paths[1:] if fine else paths,
        sun=sun_of(image.tags),
    )


def _raster(data: Tensor, grid: Grid, **description: Any) -> Raster:
    return Raster(data.contiguous().numpy(), grid.transform, grid.crs, **description)
