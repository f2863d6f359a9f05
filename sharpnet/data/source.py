"""The description of one scene, real pair or archive image."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid
from sharpnet.io.decode.acquisition import time_tags
from sharpnet.io.discovery.series_folder import SeriesFolder
from sharpnet.utils.input_roles import Role
from sharpnet.utils.times import Acquisition

Kind = Literal["scene", "pair", "archive"]

SPLITS = {"train": "train", "training": "train", "val": "val", "valid": "val", "validation": "val", "test": "test"}


class InvalidSourceError(SharpnetError):
    """A source was described with an impossible value."""

    def __init__(self, where: str, problem: str) -> None:
        super().__init__(where, problem)
        self.where, self.problem = where, problem

    def __str__(self) -> str:
        return f"{self.where}: {self.problem}"


@dataclass(frozen=True)
class Source:
    """Where a fine image and its companions are, and what is known about them. It holds no pixels.

    `find_sources` makes these. ``kind`` is ``"scene"`` for an image with guides or references, ``"pair"`` for images
    from two sensors, and ``"archive"`` for an image alone.

    Examples:
        >>> source = Source("lyon", "scene", date="2020-07-31", fine=Path("lst.tif"), guides=(Path("ndvi.tif"),))
        >>> [path.name for path in source.files], source.tags
        (['lst.tif', 'ndvi.tif'], {'DATE_ACQUIRED': '2020-07-31'})
    """

    name: str
    kind: Kind
    place: str = ""
    """A name for the ground that it shows. Sources that overlap share one."""
    date: str | None = None
    """YYYY-MM-DD."""
    split: str | None = None
    fine: Path | None = None
    """The image that becomes the truth."""
    coarse: Path | None = None
    """The coarse image of a real pair."""
    guides: tuple[Path, ...] = ()
    native: float | None = None
    """The size in metres of the pixels that the fine sensor measured, where the file's are smaller."""
    units: str | None = None
    """The fine file's unit, in place of the one that it declares."""
    sun: tuple[float, float] | None = None
    """Azimuth and elevation in degrees."""
    metadata: Path | None = None
    """The scene.json or manifest that describes it."""
    simulation: int | None = None
    """The number of a built-in scene, which has no files."""
    stations: str | None = None
    """The name of a built-in scene's weather stations."""
    grid: Grid | None = field(default=None, compare=False, repr=False)
    """The fine file's grid."""
    time: Acquisition | None = None
    """``date`` with its hour, where that is known. It follows ``date``: a time of any other day is replaced."""
    extras: tuple[tuple[Role, Path], ...] = ()
    """The role and the file of each further input, such as ``("frames", path)``. `EXTRA_ROLES` lists the roles."""
    series: SeriesFolder | None = field(default=None, compare=False, repr=False)
    """The series folder that it is one date of."""

    def __post_init__(self) -> None:
        where = f"{self.metadata}, {self.name}" if self.metadata else self.name
        if self.time is None or self.time.day.isoformat() != self.date:
            try:
                object.__setattr__(self, "time", Acquisition.parse(str(self.date)) if self.date else None)
            except ValueError as error:
                raise InvalidSourceError(where, f"the date is '{self.date}'. Write it like 2020-07-31.") from error
        if self.native is not None and not 0 < self.native < 1e6:
            raise InvalidSourceError(where, f"native_m is {self.native:g}. Give the sensor's pixel size in metres.")
        if self.sun is not None and not (-180 <= self.sun[0] <= 360 and -90 <= self.sun[1] <= 90):
            raise InvalidSourceError(
                where,
                f"the sun cannot be at azimuth {self.sun[0]:g} and elevation {self.sun[1]:g}. "
                "Give degrees clockwise from north, and degrees above the horizon.",
            )

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that decides its pairs."""
        paths = self.fine, self.coarse, *self.guides, *(path for _, path in self.extras), self.metadata
        return tuple(path for path in paths if path is not None)

    @property
    def references(self) -> list[Path]:
        """The fine images of other dates among its ``extras``."""
        return [path for role, path in self.extras if role == "references"]

    @property
    def has_guides(self) -> bool:
        """Whether it has guide files, or is a built-in scene."""
        return bool(self.guides) or self.simulation is not None

    @property
    def tags(self) -> dict[str, str]:
        """The date, the time of day, the sun and any built-in stations, as a raster's tags."""
        tags = {"DATE_ACQUIRED": self.date} if self.date else {}
        if self.time and self.time.has_hour:
            tags |= time_tags(self.time)
        if self.sun is not None:
            tags |= {"SUN_AZIMUTH": str(self.sun[0]), "SUN_ELEVATION": str(self.sun[1])}
        return tags | ({"STATIONS": self.stations} if self.stations else {})
