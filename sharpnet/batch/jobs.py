"""What a batch is made of. All of it can be pickled for a worker."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from sharpnet.io.discovery.scan import Entry
from sharpnet.io.raster.selection import Selection
from sharpnet.utils.times import Acquisition

Task = Literal["sharpen", "fill", "microwave"]
Status = Literal["ok", "skipped", "failed", "pending"]
Item = str | Selection


@dataclass(frozen=True)
class Image:
    """One time of one input."""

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
class Job:
    """One result to make, or with a ``problem``, one that cannot be made."""

    name: str
    time: Acquisition | None = None
    coarse: Image | None = None
    thermal: Image | None = None
    guides: tuple[Series, ...] = ()
    problem: str | None = None
    key: str = ""
    """A digest of all that shapes the result."""

    @property
    def time_text(self) -> str | None:
        """The time as the summary and the job's key hold it."""
        return str(self.time) if self.time else None

    @property
    def place(self) -> list[tuple[float, ...]]:
        """Equal for the jobs on the same grids."""
        return [image.bounds for image in (*(series[0] for series in self.guides), self.thermal, self.coarse) if image]

    @property
    def images(self) -> list[Image]:
        return [image for image in (self.coarse, self.thermal) if image] + [g for each in self.guides for g in each]


@dataclass(frozen=True)
class Order:
    """What all the jobs of a batch have in common."""

    task: Task
    method: Any
    options: dict[str, Any]
    out: Path
    batch_size: int | None = None

    def result(self, job: Job) -> Path:
        return self.out / f"{job.name}.tif"


@dataclass(frozen=True)
class Outcome:
    """One row of a batch's summary. docs/batch.md describes the fields."""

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

    @classmethod
    def of(cls, job: Job, status: Status, reason: str = "", **found: Any) -> "Outcome":
        planned: dict[str, Any] = {
            "date": job.time_text,
            "coarse": job.coarse.label if job.coarse else "",
            "thermal": job.thermal.label if job.thermal else "",
            "guides": tuple(guide.label for series in job.guides for guide in series),
        }
        return cls(job.name, status, reason, **planned | found)
