"""`fill`: a gap-free fine temperature from a cloudy one, a coarse one and guides."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sharpnet._version import __version__
from sharpnet.errors import SharpnetError, about_input, keywords_in_messages, reword, warn
from sharpnet.features import build
from sharpnet.grid import Window
from sharpnet.io.decode.acquisition import time_tags
from sharpnet.io.decode.image import Overrides
from sharpnet.io.discovery.headers import check_simultaneous
from sharpnet.io.inputs.limits import MIN_RATIO
from sharpnet.io.inputs.open import Inputs, open_inputs
from sharpnet.io.inputs.options import ReadOptions
from sharpnet.io.products.open import open_source, open_stated
from sharpnet.io.products.recorded import matching
from sharpnet.io.raster.cache import capped_gdal_cache
from sharpnet.io.raster.memory import Raster, RasterLike
from sharpnet.io.raster.output import Tiles, check_destination, flip_tiles, write_tiles
from sharpnet.methods.regression.local_ridge import LocalRidge
from sharpnet.ops.device_copy import download, upload
from sharpnet.ops.gaps import fade_into_gaps, fade_reach
from sharpnet.ops.precision import full_precision
from sharpnet.ops.regression import weighted_mean
from sharpnet.ops.windows import crop, crop_extended
from sharpnet.pipeline import summary
from sharpnet.pipeline.result import Result, as_raster
from sharpnet.scene import Scene, Tile, Weighted
from sharpnet.scene.guide_gaps import with_filled_guides
from sharpnet.scene.load import SensorOptions, load_scene
from sharpnet.scene.tile_cache import cached_layer
from sharpnet.tasks.allweather.background import Background
from sharpnet.tasks.allweather.guide_regression import GuideRegression
from sharpnet.tasks.allweather.inputs import Thermal
from sharpnet.utils import devices
from sharpnet.utils.lists import one_or_many
from sharpnet.utils.paths import PathLike, files_behind
from sharpnet.utils.progress import bar

_WIDEST = 16.0  # Fine pixels.
_SUSPECT_BIAS = 15.0
_LEAST_GUIDED, _WELL_GUIDED = 0.1, 0.5  # Shares of the gaps.


@keywords_in_messages
def fill(
    cloudy: RasterLike | Result,
    coarse: RasterLike | Result,
    guides: RasterLike | Sequence[RasterLike] = (),
    *,
    out: PathLike | None = None,
    mask: RasterLike | None = None,
    features: str | Sequence[str] | None = None,
    roles: str | Sequence[str | None] | None = None,
    categorical: str | Sequence[str] | None = None,
    units: str | None = None,
    scale: float | None = None,
    offset: float | None = None,
    nodata: float | None = None,
    coarse_units: str | None = None,
    coarse_scale: float | None = None,
    coarse_offset: float | None = None,
    coarse_nodata: float | None = None,
    device: str | torch.device = "auto",
    progress: bool = True,
) -> Result:
    """Fill the clouds of a fine surface temperature.

    Args:
        cloudy: A fine temperature with nodata under cloud. The result has its grid, its unit and its clear pixels.
        coarse: A coarser temperature of the same moment that sees through cloud. It may be biased and noisy.
        guides: Rasters on any grids that show the ground under the clouds, such as a DEM and an NDVI composite.
        out: The GeoTIFF to write. Without it the result is held in memory.
        mask: Only gaps where this raster is nonzero are filled.
        features: The guides and derived variables to use, such as ``"ndvi,elevation"``.
        roles: A name for each guide band in order, such as ``"red,nir,elevation"``.
        categorical: The guide files or bands that hold classes.
        units: The unit of ``cloudy``: ``"K"`` or ``"C"``.
        scale: What the stored numbers of ``cloudy`` are multiplied by.
        offset: What is then added to them.
        nodata: The stored number that marks a gap in ``cloudy``.
        coarse_units: The unit of ``coarse``: ``"K"`` or ``"C"``.
        coarse_scale: What the stored numbers of ``coarse`` are multiplied by.
        coarse_offset: What is then added to them.
        coarse_nodata: The stored number that marks a gap in ``coarse``.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        progress: Whether to show progress bars on a terminal.

    Returns:
        The result on the grid of ``cloudy``, with the bands ``lst`` and ``filled``, which is 1 where a gap was.

    Raises:
        SharpnetError: For input that cannot be used. Nothing is written then.

    Examples:
        >>> import sharpnet
        >>> from sharpnet.synthetic.landscape import landscape
        >>> land = landscape((96, 96))
        >>> cloudy, coarse = land.temperature, land.coarse(8)
        >>> cloudy.data[:, 20:40, 30:60] = float("nan")
        >>> result = sharpnet.fill(cloudy, coarse, land.guides)
        >>> int(result.layers["filled"].sum())
        600
    """
    given = [cloudy, coarse, guides := one_or_many(guides), mask]
    cloudy, coarse = as_raster(cloudy), as_raster(coarse)
    listed = [as_raster(guide) for guide in guides]
    if features is not None and not listed:
        raise SharpnetError("--features chooses among what the guides give, but there are none. Add a guide.")
    stated = {"units": coarse_units, "scale": coarse_scale, "offset": coarse_offset, "nodata": coarse_nodata}
    reading: dict[str, Any] = {"mask": mask, "roles": roles, "categorical": categorical, **stated}
    place = devices.resolve(device)
    with ExitStack() as stack, torch.no_grad(), full_precision(place):
        stack.enter_context(capped_gdal_cache())
        source = open_stated(cloudy, "the cloudy image", Overrides(units, scale, offset, nodata), stack)
        coarse = matching(coarse, source)
        other = open_source(coarse, "the coarse image", stack, temperature=True)
        if other.grid.pixel_size < (MIN_RATIO - 1e-6) * source.grid.pixel_size:
            raise SharpnetError(
                f"{other.label} has pixels of {other.grid.pixel_size:.4g} m, and {source.label} of "
                f"{source.grid.pixel_size:.4g} m. Give the cloudy fine image first, then one that is at least "
                f"{MIN_RATIO} times coarser."
            )
        check_simultaneous(source, other)
        with about_input("coarse"):
            inputs = stack.enter_context(
                open_inputs(coarse, listed, ReadOptions(like=cloudy, **reading), own_guides=False, north_up=True)
            )
            _check_coarse(inputs)
            notes = [reword(note) if inputs.coarse.label in note else note for note in inputs.notes]
        files = tuple(files_behind([inputs.paths, given]))
        path, image = check_destination(out, (2, *inputs.grid.shape), files), inputs.coarse
        source.put_north_up()
        thermal = Thermal(source, units)
        scene = load_scene(inputs, place, SensorOptions(law="linear"), bar if progress else None)
        filling = _Filling(with_filled_guides(scene), thermal, features, image.label)

        options = {key: value for key, value in (reading | {"features": features}).items() if value is not None}
        tags = summary.tags("fill", options, inputs, {"coarse": coarse, "guides": listed})
        if thermal.time and (thermal.time.has_hour or not (image.time and image.time.has_hour)):
            tags |= time_tags(thermal.time)
        names, band_units = ("lst", "filled"), (thermal.unit, None)
        tiles, grid = filling.tiles(), inputs.grid
        if inputs.flipped:
            tiles, grid = flip_tiles(tiles, grid)
        data = write_tiles(tiles, path, grid, names, band_units, tags)
        return Result(
            method="fill",
            names=names,
            unit=thermal.unit,
            tags=tags,
            summary="\n".join([*filling.summary_lines(), *(f"Note: {note}" for note in notes)]),
            model=filling.model(),
            path=path,
            _grid=grid,
            _units=band_units,
            _coarse=Raster(image.values - thermal.zero, image.grid.transform, image.grid.crs, unit=thermal.unit),
            _data=data,
            _inputs=files,
        )


def _check_coarse(inputs: Inputs) -> None:
    image = inputs.coarse
    if len(image.values) > 1:
        raise SharpnetError(
            f"{image.label} has {len(image.values)} bands. Give one band of surface temperature: "
            "'sharpnet microwave' makes it from brightness temperatures."
        )
    if image.quantity != "temperature":
        raise SharpnetError(f"{image.label} reads as {image.quantity}. Give a temperature, or --units K if it is one.")


class _Filling:
    """The fit behind `fill`. A gap gets the guides' trend, the coarse background and nearby clear residuals."""

    def __init__(self, scene: Scene, thermal: Thermal, chosen: str | Sequence[str] | None, label: str) -> None:
        self.scene, self.thermal, self.counts = scene, thermal, Counter[str]()
        kelvin = float(weighted_mean(scene.coarse, scene.valid))
        self.level = kelvin - thermal.zero
        self.regression = None
        self.trend: Callable[[Window], Tensor] = lambda window: scene.coarse.new_zeros(1, 1, *window.shape)
        if scene.guides is not None and self._guides_see_the_gaps():
            self.regression = GuideRegression.fit(scene, build(scene, chosen, LocalRidge.extras), self._clear)
            if self.regression is None:
                warn(f"The guides are present on too few clear pixels of {thermal.label}, and were not used.")
            else:
                self.trend = cached_layer(scene, self.regression, (self.regression.halo,) * 2, "Predicting")
        means, cover = scene.degrade(self._layers, linear=True, name="Comparing")
        coarse = (scene.coarse - kelvin - means[:, :1]) * scene.valid
        self.background = Background.fit(scene, coarse, means[:, 1:], cover, (thermal.label, label))
        if abs(self.background.bias) > _SUSPECT_BIAS:
            warn(
                f"{label} differs from {thermal.label} by {self.background.bias:+.1f} K where both see the ground. "
                "Check that they show the same overpass, and that the clouds are nodata."
            )
        widest = min(scene.footprint.ratio / 2, _WIDEST)
        self.widths = [widest / 2**halvings for halvings in range(5) if widest / 2**halvings >= 0.6]

    def _read(self, window: Window) -> Tensor:
        return upload(self.thermal.read(window), self.scene.coarse.device)[None, None]

    def _clear(self, window: Window) -> tuple[Tensor, Tensor]:
        values = self._read(window)
        return (values - self.level).nan_to_num(0.0), values.isfinite().to(values.dtype)

    def _guides_see_the_gaps(self) -> bool:
        """Tell whether the guides have values in enough of the gaps to be of use, and warn if they miss many."""

        def count(window: Window) -> Tensor:
            tile = self.scene.tile(window)
            gaps, present = self._read(window).isnan() * tile.shown, tile.guides[1]
            return torch.stack([gaps.sum(), (gaps if present is None else gaps * present).sum()])

        windows = self.scene.footprint.fine.tiles(self.scene.tile_size((0, 0)))
        gaps, guided = torch.stack(list(self.scene.map(count, windows, "Checking"))).sum(0).tolist()
        usable = guided >= _LEAST_GUIDED * gaps
        if guided < _WELL_GUIDED * gaps:
            warn(
                f"The guides are missing in {1 - guided / gaps:.0%} of the gaps of {self.thermal.label}, so "
                f"{'the fill is smooth there' if usable else 'none was used'}. Give guides that show the ground "
                "under the clouds, such as a DEM or a composite, and a land --mask if the gaps are sea."
            )
        return usable

    def _layers(self, tile: Tile) -> Weighted:
        trend, (values, clear) = self.trend(tile.window), self._clear(tile.window)
        residual = (values - trend) * clear
        return torch.cat([trend, clear, residual, residual.square()], 1), tile.keep

    def tiles(self) -> Tiles:
        halo = (fade_reach(self.widths),) * 2

        def run(window: Window) -> tuple[Window, Tensor]:
            tile = self.scene.tile(window, halo)
            return window, crop(self._predict(tile), window.within(tile.window))[0]

        windows = self.scene.footprint.fine.tiles(self.scene.tile_size(halo))
        for window, pixels in download(self.scene.map(run, windows, "Filling")):
            flags = pixels[1]
            for name, where in (("clear", flags == 0), ("filled", flags == 1), ("empty", np.isnan(flags))):
                self.counts[name] += int(where.sum())
            yield window, pixels

    def _predict(self, tile: Tile) -> Tensor:
        """Return a tile's temperature and its flag for filled pixels, as (1, 2, y, x)."""
        values = self._read(tile.window)
        clear = values.isfinite()
        background = tile.view.cubic(crop_extended(self.background.residual, tile.view.cells))
        draft = self.trend(tile.window) + background + self.level
        weight = (clear if tile.keep is None else clear * tile.keep).to(values.dtype)
        estimate = draft + fade_into_gaps((values - draft).nan_to_num(0.0), weight, self.widths)
        both = torch.cat([torch.where(clear, values, estimate), (~clear).to(values.dtype)], 1)
        return both.masked_fill(~clear & (tile.shown == 0), torch.nan)

    def model(self) -> dict[str, Any]:
        found, fit = self.background, self.regression
        slopes = zip(fit.features.names, fit.slopes.flatten().tolist(), strict=True) if fit else ()
        return {
            "format": summary.MODEL_FORMAT,
            "sharpnet": __version__,
            "method": "fill",
            "bias": found.bias,
            "noise": found.noise,
            "cells": found.cells,
            "explained": fit.explained if fit else None,
            "slopes": dict(slopes),
            "pixels": dict(self.counts),
        }

    def summary_lines(self) -> list[str]:
        found, counts = self.background, self.counts
        empty = f", {counts['empty']:,} left empty (no coarse value, or outside the mask)" * bool(counts["empty"])
        return [
            f"Pixels: {counts['clear']:,} clear, {counts['filled']:,} filled{empty}",
            f"Coarse image: bias {found.bias:+.2f} K, noise {found.noise:.2f} K, from {found.cells:,} clear pixels",
            f"Guides explain {self.regression.explained:.0%} of the fine detail" if self.regression else "Guides: none",
        ]
