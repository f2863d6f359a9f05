"""`fetch`: download a place's coarse days, fine references and guides into a folder."""

from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import get_args

from sharpnet.errors import keywords_in_messages
from sharpnet.io.inputs.area import AreaLike
from sharpnet.stac.catalogs import DEFAULT, Role, load_catalog
from sharpnet.stac.estimate import Estimate
from sharpnet.stac.folder import InputFolder
from sharpnet.stac.plan import Download, Plan, make_plan
from sharpnet.stac.search import Searcher
from sharpnet.stac.site import Site, Span
from sharpnet.utils.paths import PathLike


@dataclass(frozen=True)
class Fetched:
    """What `fetch` did, or in a dry run, what it would do.

    Attributes:
        plan: The scenes that were chosen.
        pending: The downloads that no earlier run had completed.
        estimate: Their likely cost.
        failed: The reason for each download that failed.
    """

    plan: Plan
    pending: list[Download]
    estimate: Estimate
    _folder: InputFolder
    _searcher: Searcher
    failed: dict[Download, str] = field(default_factory=dict)

    @classmethod
    def planned(
        cls,
        site: Site,
        span: Span,
        out: PathLike,
        catalog: PathLike,
        night: bool,
        sensor: str | None,
        guides: str | None,
        every_day: bool = True,
        maps: int = 0,
    ) -> "Fetched":
        """Search and choose, and write nothing. The estimate includes so many daily ``maps``.

        A folder keeps the coarse sensor of its first run.
        """
        sources, searcher, folder = load_catalog(catalog), Searcher(site, night), InputFolder(out, site, night)
        plan = make_plan(sources, searcher, span, sensor or folder.sensor, guides, every_day)
        pending = folder.pending(plan)
        return cls(plan, pending, Estimate.of(plan, pending, maps), folder, searcher)

    def download(self, progress: bool) -> "Fetched":
        """Make the pending files."""
        self.estimate.check_disk(self.path)
        return replace(self, failed=self._folder.fill(self.plan, self._searcher, progress))

    @property
    def path(self) -> Path:
        """The folder."""
        return self._folder.path

    def files(self, role: Role) -> dict[Download, Path]:
        """Return the files of ``"coarse"``, ``"references"``, ``"guides"`` or ``"elevation"``."""
        return self._folder.files(self.plan, role)

    @property
    def summary(self) -> str:
        """A line on the files that have clear pixels."""
        counts = [len(self.files(role)) for role in get_args(Role)]
        held = "{:,} coarse day(s), {:,} fine reference(s) and {:,} day(s) of guides".format(*counts)
        return held + ", with a DEM" * counts[-1] + f"; {len(self.failed):,} file(s) failed" * bool(self.failed)

    @property
    def listing(self) -> str:
        """A line for each file with its scenes, then their count by source, and the likely cost."""
        waiting = set(self.pending)
        lines = [
            f"{'pending' if each in waiting else 'cached':<9}{each.name:<23}{', '.join(item.id for item in each.items)}"
            for each in self.plan.downloads
        ]
        counts = Counter(f"{each.role} of {each.source.name}" for each in self.plan.downloads)
        totals = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        return "\n".join([*lines, f"{totals}. {len(self.pending):,} pending: {self.estimate}."])


@keywords_in_messages
def fetch(
    area: AreaLike,
    start: str | date,
    end: str | date,
    *,
    out: PathLike,
    catalog: PathLike = DEFAULT,
    sensor: str | None = None,
    night: bool = False,
    guides: str | None = None,
    resolution: float = 30,
    pairs_only: bool = False,
    dry_run: bool = False,
    progress: bool = True,
) -> Fetched:
    """Download a place's inputs from a STAC catalog, as a folder that `train`, `run_batch` and benchmarks take.

    The folder gets ``coarse/DATE.tif``, ``fine/DATE.tif``, ``guides/DATE.tif`` and the DEM as ``guides/static.tif``,
    in physical units and without clouds. A rerun downloads only what is new.

    Args:
        area: A file of polygons, a GeoJSON mapping, or (west, south, east, north) in degrees.
        start: The first day, such as ``"2024-05-01"``.
        end: The last day.
        out: The folder.
        catalog: A shipped catalog's name, the URL of a STAC API, or a catalog's YAML file.
        sensor: The coarse source, such as ``"terra"``, ``"aqua"`` or ``"sentinel-3"``. By default the first that has
            most days.
        night: Whether to take the coarse sensor's night overpass.
        guides: The source of the optical bands, such as ``"landsat"`` or ``"sentinel-2"``, or ``"none"``.
        resolution: The side of the guides' pixels, in metres.
        pairs_only: Whether to take only the days of the span that have a fine thermal image, as training needs.
        dry_run: Only search. The result's ``listing`` tells what would be downloaded.
        progress: Whether to show a progress bar.

    Returns:
        The scenes that were chosen, and those that failed.

    Raises:
        SharpnetError: For an area or a span past a limit, an empty search, or a catalog that cannot be reached.

    Examples:
        >>> import tempfile, sharpnet
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fetched = sharpnet.fetch((2.06, 41.68, 2.10, 41.71), "2024-06-01", "2024-06-04", out=folder)
        ...     next(iter(fetched.files("coarse").values())).parent.name
        'coarse'
    """
    span, site = Span.parse(start, end), Site.around(area, resolution)
    planned = Fetched.planned(site, span, out, catalog, night, sensor, guides, every_day=not pairs_only)
    return planned if dry_run else planned.download(progress)
