"""A batch's jobs, settings and outcomes. All can be pickled for a worker."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from sharpnet.errors import Caller, present_caller
from sharpnet.io.discovery.scan import Entry
from sharpnet.io.raster.selection import Selection, select
from sharpnet.utils.input_roles import Role
from sharpnet.utils.times import Acquisition

Task = Literal["sharpen", "fill", "microwave"]
Status = Literal["ok", "skipped", "failed", "pending"]
Item = str | Selection


@dataclass(frozen=True)
class Image:
    """One time of one input file or product."""

    item: Item
    label: str
    files: tuple[Path, ...]
    bounds: tuple[float, ...]
    days: int | None = None
    """For a dated guide, how far it is from the job's date."""
    shared: bool = False
    """For a guide, whether other jobs may read it too."""

    @classmethod
    def of(cls, entry: Entry, days: int | None = None) -> "Image":
        return cls(entry.header.item, entry.label, entry.header.files, entry.header.bounds, days)


Series = tuple[Image, ...]
"""Guides with the same bands, the nearest in time first. Each pixel comes from the first that is clear there."""


@dataclass(frozen=True)
class DailyRecord:
    """What is known of a coarse image that ``--daily`` has completed."""

    digest: str
    """Of its pixels, so that a day is redone only if they change."""
    sources: tuple[Item, ...]
    """The day's own images and, if any pixel is estimated, those of the nearest days."""
    pixel_size: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    own: str
    """A digest of what was taken on the day itself, and of the fine grid."""
    span: str = ""
    """The first and last day that the batch writes."""

    @property
    def paths(self) -> list[str]:
        """The files of ``sources``."""
        return list(dict.fromkeys(path for item in self.sources for path in select(item).items))


@dataclass(frozen=True)
class Job:
    """One result to make, or with a ``problem``, one that cannot be made."""

    name: str
    time: Acquisition | None = None
    coarse: Image | None = None
    thermal: Image | None = None
    guides: tuple[Series, ...] = ()
    extras: dict[Role, tuple[Image, ...]] = field(default_factory=dict)
    """The inputs in the roles of `EXTRA_ROLES`. A role with none has no entry."""
    problem: str | None = None
    key: str = ""
    """A digest of all that shapes the result."""
    daily: DailyRecord | None = None
    """With ``--daily``, the record of ``coarse``, which is then a completed image in a temporary file."""
    own_key: str = ""
    """With ``--daily``, a digest like ``key`` that leaves out the images of other days."""

    @property
    def time_text(self) -> str | None:
        """The time as the summary and the job's key hold it."""
        return str(self.time) if self.time else None

    @property
    def place(self) -> list[tuple[float, ...]]:
        """The inputs' bounds, which are equal for the jobs on the same grids."""
        return [image.bounds for image in (*(series[0] for series in self.guides), self.thermal, self.coarse) if image]

    @property
    def images(self) -> list[Image]:
        """Every input."""
        groups = (self.coarse, self.thermal), *self.guides, *self.extras.values()
        return [image for group in groups for image in group if image]

    @property
    def extra_items(self) -> dict[Role, tuple[Item, ...]]:
        """What opens each of ``extras``."""
        return {role: tuple(image.item for image in images) for role, images in self.extras.items()}

    @property
    def roles(self) -> frozenset[Role]:
        """The roles of the inputs that come with the coarse image."""
        return frozenset(["guides", *self.extras] if self.guides else self.extras)


@dataclass(frozen=True)
class BatchSettings:
    """What all the jobs of a batch have in common."""

    task: Task
    method: Any
    options: dict[str, Any]
    out: Path
    batch_size: int | None = None
    caller: Caller = field(default_factory=present_caller)
    """Who reads the messages and the tags that the workers write."""

    def result(self, job: Job) -> Path:
        """Return the path of a job's result."""
        return self.out / f"{job.name}.tif"


@dataclass(frozen=True)
class Outcome:
    """What became of one scene of a batch. It is also a row of ``summary.csv``.

    Attributes:
        name: The stem of the scene's result.
        status: ``"ok"``, ``"skipped"`` (finished by an earlier run), ``"failed"`` or ``"pending"``.
        reason: Why it failed.
        result: Its file, if it has a current one.
        date: Its date or time, in ISO 8601.
        coarse: The name of the coarse image.
        thermal: The name of the thermal image, for ``fill`` and ``microwave``.
        guides: The names of the guides. Once the scene is done, only those that gave pixels.
        diagnostics: Figures of the first band's fit, such as ``explained``. With ``daily``, ``observed`` is the share
            of the result that the coarse sensor saw that day.
        warnings: The warnings that a single run would have given.
        notes: The notes that a single run would have printed.
        extras: The names of any further inputs, by role, such as ``"frames"``.
    """

    name: str
    status: Status
    reason: str = ""
    result: Path | None = None
    date: str | None = None
    coarse: str = ""
    thermal: str = ""
    guides: tuple[str, ...] = ()
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    extras: dict[Role, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, job: Job, status: Status, reason: str = "", **found: Any) -> "Outcome":
        """Build a job's outcome. ``found`` holds the fields that only the work reveals."""
        planned: dict[str, Any] = {
            "date": job.time_text,
            "coarse": job.coarse.label if job.coarse else "",
            "thermal": job.thermal.label if job.thermal else "",
            "guides": tuple(guide.label for series in job.guides for guide in series),
            "extras": {role: tuple(image.label for image in images) for role, images in job.extras.items()},
        }
        return cls(job.name, status, reason, **planned | found)
