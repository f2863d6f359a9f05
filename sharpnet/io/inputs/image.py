"""One opened input of a run, in the same form whatever its role."""

from collections.abc import Hashable
from dataclasses import dataclass

from sharpnet.grid import Grid
from sharpnet.io.raster.resample import Reader
from sharpnet.utils.input_roles import Role
from sharpnet.utils.times import Acquisition


@dataclass(frozen=True, eq=False)
class InputImage:
    """An input that is ready to be read by window. `scene.load` turns it into an `Observation` on a device."""

    role: Role
    label: str
    """What messages call it."""
    read: Reader
    """Physical values as (channel, y, x), and where they are valid, or None if that is everywhere.

    On the fine grid gaps hold zero. An image on its own grid marks them with NaN instead, band by band.
    """
    names: tuple[str, ...] = ()
    time: Acquisition | None = None
    grid: Grid | None = None
    """Its own grid, which ``read`` then takes windows of. None for an image that is read on the fine grid."""
    native_factor: float | None = None
    """The sensor's pixel size over that of the grid that it is read on, where that is finer than it was measured."""
    identity: Hashable | None = None
    """Equal for the same image in unchanged files, so that work on it may be reused. None if that is not known."""
    sensor_grid: Grid | None = None
    """The sensor's pixels, to which an image that is finer on its own grid is averaged."""
    hazy: tuple[str, ...] = ()
    """Those of ``names`` that are known to be reflectances at the top of the atmosphere."""
