"""Reading the inputs beyond the coarse image, the guides and the mask."""

from collections.abc import Callable
from typing import NamedTuple

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid
from sharpnet.io.decode.image import Overrides
from sharpnet.io.inputs import limits
from sharpnet.io.inputs.coarse import Coarse, read_coarse
from sharpnet.io.inputs.image import InputImage
from sharpnet.io.inputs.target_grid import READ_MARGIN, face, needed_window
from sharpnet.io.raster.source import RasterSource, value_bands
from sharpnet.utils.input_roles import Role


class Setting(NamedTuple):
    """What is known of a run when its extra inputs are read."""

    coarse: Coarse
    grid: Grid
    """The fine grid."""
    native: float | None
    """The size in metres of the coarse sensor's pixels, if the user or the product gave it."""
    overrides: Overrides
    notes: list[str]
    """Lines for the run's summary, which a reader may add to."""


def read_frame(source: RasterSource, run: Setting) -> InputImage:
    """Read the part of a further coarse image that lies under the fine grid, decoded as the first one was."""
    first = run.coarse
    face(source, run.grid)
    window = needed_window(source, run.grid, first.label)
    size = source.grid.crop(window).pixel_size
    factor = run.native / size if run.native is not None and run.native > 1.1 * size else None
    ratio = size * (factor or 1) / run.grid.pixel_size
    limits.check_ratio(ratio, source.label, "the fine grid", run.grid.pixel_size, from_guide=False)
    window = window.pad(round(READ_MARGIN * (factor or 1))).clip(source.grid.window)
    bands = len(value_bands(source))
    if bands != len(first.values):
        raise SharpnetError(
            f"{source.label} has {bands} band(s), but {first.label} has {len(first.values)}. "
            "Give frames with the same bands."
        )
    limits.check_coarse(window, bands, source.label, factor)
    image = read_coarse(source, window, run.overrides)
    if image.quantity != first.quantity:
        raise SharpnetError(
            f"{source.label} reads as {image.quantity}, but {first.label} as {first.quantity}. "
            "Give frames of one quantity, or state it with --units."
        )
    run.notes.extend(image.notes)
    return image.as_input("frames", factor)


READERS: dict[Role, Callable[[RasterSource, Setting], InputImage]] = {"frames": read_frame}
"""The reader of each role in `EXTRA_ROLES`."""
