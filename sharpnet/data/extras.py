"""A source's inputs in the roles of `EXTRA_ROLES`, such as frames: reading them, and adding them to a scene."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from sharpnet.footprint import Footprint
from sharpnet.grid import Grid, Window
from sharpnet.io.decode.image import Overrides
from sharpnet.io.inputs.coarse import Coarse
from sharpnet.io.inputs.extras import READERS, Setting
from sharpnet.io.inputs.image import InputImage
from sharpnet.io.inputs.target_grid import READ_MARGIN
from sharpnet.io.products.open import open_image
from sharpnet.io.raster.memory import Raster
from sharpnet.io.raster.resample import Aligner, Patch
from sharpnet.scene import Observation
from sharpnet.scene.load import observe
from sharpnet.utils.input_roles import Role
from sharpnet.utils.times import Acquisition


@dataclass(eq=False)
class ExtraRaster(Raster):
    """An extra input in memory, with what its role's reader found out. See `InputImage` for the fields."""

    label: str = ""
    time: Acquisition | None = None
    on_fine_grid: bool = False
    native_factor: float | None = None

    def as_input(self, role: Role, fine: Grid) -> InputImage:
        """Return the part that lies over ``fine``, which may be a cropped, turned or coarser grid than it had."""
        if self.on_fine_grid:
            read = Aligner(self._read_masked, len(self.data), self.grid, fine).read
            native = max((self.native_factor or 0) * self.grid.pixel_size / fine.pixel_size, 1.0)
            return InputImage(role, self.label, read, self.names, self.time, native_factor=native)
        part = self.grid.overlap(fine).pad(round(READ_MARGIN * (self.native_factor or 1))).clip(self.grid.window)
        values, grid = self.data[:, *part.slices], self.grid.crop(part)
        return InputImage(
            role, self.label, lambda at: (values[:, *at.slices], None), self.names, self.time, grid, self.native_factor
        )

    def _read_masked(self, window: Window) -> Patch:
        values = self.data[:, *window.slices]
        return np.nan_to_num(values), np.isfinite(values).all(0)


def read_extra(role: Role, path: Path, coarse: Coarse, fine: Grid, time: Acquisition | None = None) -> ExtraRaster:
    """Read the part of a file over ``fine``, as `sharpen` would beside ``coarse``. ``time`` replaces its own."""
    given = Overrides()
    with ExitStack() as stack:
        file = open_image(path, path.name, stack, temperature=True, given=given)
        image = READERS[role](file, Setting(coarse, fine, None, given, []))
        grid = image.grid or fine
        values, valid = image.read(grid.window)
    time = time or image.time
    return ExtraRaster(
        values if valid is None else np.where(valid, values, np.float32(np.nan)),
        grid.transform,
        grid.crs,
        image.names,
        unit="K" if coarse.quantity == "temperature" else coarse.unit,
        tags={"DATE_ACQUIRED": str(time)} if time else {},
        label=image.label,
        time=time,
        on_fine_grid=image.grid is None,
        native_factor=image.native_factor,
    )


def observe_extras(
    extras: Mapping[Role, Sequence[ExtraRaster]], fine: Grid, footprint: Footprint, device: torch.device
) -> list[Observation]:
    """Return an observation for each raster that overlaps ``fine``, with the law and PSF of ``footprint``."""
    images = [
        raster.as_input(role, fine)
        for role, rasters in extras.items()
        for raster in rasters
        if not raster.grid.overlap(fine).empty
    ]
    return observe(images, fine, footprint.law, footprint.psf, device)
