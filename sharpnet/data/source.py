"""The description of one scene, real pair or archive image."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid
from sharpnet.utils.times import Acquisition

Kind = Literal["scene", "pair", "archive"]

SPLITS = {"train": "train", "training": "train", "val": "val", "valid": "val", "validation": "val", "test": "test"}


@dataclass(frozen=True)
class Source:
    """Where a fine image and its companions are, and what is known about them. It holds no pixels."""

    name: str
    kind: Kind
    place: str = ""
    """Sources that overlap on the ground share it."""
    date: str | None = None
    """YYYY-MM-DD."""
    split: str | None = None
    fine: Path | None = None
    """The image that becomes the truth."""
    coarse: Path | None = None
    """What the other sensor of a real pair observed."""
    guides: tuple[Path, ...] = ()
    native: float | None = None
    """The size in metres of the pixels that the fine sensor measured, where the file's are smaller."""
    units: str | None = None
    """In place of what the fine file declares."""
    sun: tuple[float, float] | None = None
    """Azimuth and elevation in degrees."""
    metadata: Path | None = None
    """The scene.json or manifest that describes it."""
    simulation: int | None = None
    """The number of a built-in scene, which has no files."""
    stations: str | None = None
    """The name of a built-in scene's weather stations."""
    grid: Grid | None = field(default=None, compare=False, repr=False)
    """The fine file's."""
    time: Acquisition | None = None
    """``date`` with its hour, where that is known. It follows ``date``: a time of any other day is replaced."""

    def __post_init__(self) -> None:
        where = f"{self.metadata}, {self.name}" if self.metadata else self.name
        if self.time is None or self.time.day.isoformat() != self.date:
            try:
                object.__setattr__(self, "time", Acquisition.parse(str(self.date)) if self.date else None)
            except ValueError as error:
                raise SharpnetError(f"{where}: the date is '{self.date}'. Write it like 2020-07-31.") from error
        if self.native is not None and not 0 < self.native < 1e6:
            raise SharpnetError(f"{where}: native_m is {self.native:g}. Give the sensor's pixel size in metres.")
        if self.sun is not None and not (-180 <= self.sun[0] <= 360 and -90 <= self.sun[1] <= 90):
            raise SharpnetError(
                f"{where}: the sun cannot be at azimuth {self.sun[0]:g} and elevation {self.sun[1]:g}. "
                "Give degrees clockwise from north, and degrees above the horizon."
            )

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that decides its pairs."""
        return tuple(path for path in (self.fine, self.coarse, *self.guides, self.metadata) if path is not None)

    @property
    def tags(self) -> dict[str, str]:
        """The date, the sun and any built-in stations, as a raster's tags."""
        tags = {"DATE_ACQUIRED": self.date} if self.date else {}
        if self.sun is not None:
            tags |= {"SUN_AZIMUTH": str(self.sun[0]), "SUN_ELEVATION": str(self.sun[1])}
        return tags | ({"STATIONS": self.stations} if self.stations else {})
