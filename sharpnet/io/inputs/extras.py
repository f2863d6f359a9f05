"""Reading the inputs beyond the coarse image, the guides and the mask."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from sharpnet.errors import SharpnetError, warn
from sharpnet.grid import Grid
from sharpnet.io.decode.image import Overrides
from sharpnet.io.decode.windowed import EmptyImageError
from sharpnet.io.inputs import limits, references, sensor_pixels
from sharpnet.io.inputs.coarse import Coarse, read_coarse
from sharpnet.io.inputs.image import InputImage
from sharpnet.io.inputs.target_grid import READ_MARGIN, face, needed_window
from sharpnet.io.raster.source import RasterSource, value_bands
from sharpnet.utils.input_roles import Role
from sharpnet.utils.times import Acquisition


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
    image = sensor_pixels.without_tear(sensor_pixels.restore(image, run.native, factor), run.grid)
    if image.quantity != first.quantity:
        raise SharpnetError(
            f"{source.label} reads as {image.quantity}, but {first.label} as {first.quantity}. "
            "Give frames of one quantity, or state it with --units."
        )
    run.notes.extend(image.notes)
    return image.as_input("frames")


def read_reference(source: RasterSource, run: Setting) -> InputImage:
    """Prepare to read a reference on the fine grid.

    One that is no finer than the coarse image stays on its own grid, as the coarse sensor's image of another date.
    """
    if references.is_fine(source, run.coarse, run.native):
        return references.on_fine_grid(source, run.coarse, run.grid)
    identity, decoded = references.identity_of(source), {}
    if identity is not None and isinstance(source, references.ReferenceSource):
        decoded = source.decoded
    key = identity, run.grid, run.native, run.overrides, run.coarse.quantity, len(run.coarse.values)
    if (image := decoded.get(key)) is None:
        counts = source.dtype.kind != "f" and not source.bands[0].scaled  # Then the coarse image's --scale is its own.
        frame = read_frame(source, run._replace(overrides=run.overrides if counts else Overrides(), notes=[]))
        decoded.clear()
        decoded[key] = image = replace(frame, role="references", time=references.time_of(source), identity=identity)
    return image


def read_references(sources: Sequence[RasterSource], run: Setting) -> list[InputImage]:
    """Prepare to read a run's references, and pass over those that show nothing of the fine grid."""
    fine = [source for source in sources if references.is_fine(source, run.coarse, run.native)]
    if sources and not fine:
        raise SharpnetError(
            f"The reference {sources[0].label} is no finer than {run.coarse.label}, so it can add no detail. "
            "Give the coarse image first, and fine images of other dates after --references."
        )
    times = [time for time in map(references.time_of, fine) if time]
    images, cloudy, unpaired = [], [], []
    for source in sources:
        if source not in fine and not _is_paired(references.time_of(source), times):
            unpaired.append(source)
            continue
        try:
            images.append(read_reference(source, run))
        except SharpnetError as error:
            if source in fine and not isinstance(error, EmptyImageError):
                raise
            if source in fine:
                cloudy.append(source)
            else:
                run.notes.append(f"{source.label} was passed over. {str(error).partition('. ')[0]}.")
    if unpaired:
        run.notes.append(f"Passed over, as coarse with no fine reference of that date: {references.listed(unpaired)}.")
    if cloudy and len(cloudy) == len(fine):
        warn(f"No reference is clear over the fine grid, so none was used. {references.cloud_note(cloudy)}")
        return []
    if cloudy:
        run.notes.append(references.cloud_note(cloudy))
    return images


def _is_paired(coarse: Acquisition | None, fine: Sequence[Acquisition]) -> bool:
    """Tell whether a coarse image is of a fine one's day, or of its overpass across midnight UTC."""
    return coarse is not None and any(coarse.day == time.day or coarse.same_overpass(time) for time in fine)


READERS: dict[Role, Callable[[RasterSource, Setting], InputImage]] = {
    "frames": read_frame,
    "references": read_reference,
}
"""The reader of each role in `EXTRA_ROLES`."""
