"""`series`: from an area and two dates to a season of daily maps."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

import torch

from sharpnet.batch.daily.plan import list_background
from sharpnet.batch.run import choose_devices
from sharpnet.errors import keywords_in_messages
from sharpnet.io.inputs.area import AreaLike
from sharpnet.season.outputs import Inputs, SeasonFolder, Series
from sharpnet.stac.catalogs import DEFAULT, Role
from sharpnet.stac.fetch import Fetched
from sharpnet.stac.site import Site, Span
from sharpnet.utils.lists import one_or_many
from sharpnet.utils.paths import PathLike


@keywords_in_messages
def series(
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
    name: str | None = None,
    background: PathLike | Sequence[PathLike] | None = None,
    devices: str | torch.device | Sequence[str | torch.device] = "auto",
    workers: int | None = None,
    scheduler: Any = None,
    dry_run: bool = False,
    progress: bool = True,
) -> Series:
    """Make a map of land surface temperature for every day of a season, from inputs that it finds and downloads.

    The folder gets ``days/DATE.tif``, the cube ``lst.nc``, the table ``fields.csv`` and ``report.html``, and keeps the
    downloads in ``inputs``. A rerun does only what is new. Without a ``background``, clouded pixels and missing days
    are clear-sky estimates.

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
        resolution: The side of the maps' pixels, in metres.
        name: The property that names each polygon. By default one such as ``name`` or ``id``.
        background: Local images that see through cloud, such as microwave or reanalysis temperatures.
        devices: As for `run_batch`, such as ``"cuda:0,cuda:1"``.
        workers: Run on a dask cluster of so many processes on this machine.
        scheduler: Run on a dask cluster: its scheduler's address or file, or a ``distributed.Client``.
        dry_run: Only search. The result's ``summary`` lists the scenes and the likely cost.
        progress: Whether to show progress bars.

    Returns:
        The days' outcomes, the fields' table and the error on hidden dates.

    Raises:
        SharpnetError: For an area or a span past a limit, an empty search, or a catalog that cannot be reached. A
            scene that fails is left out with a warning.

    Examples:
        >>> import tempfile, sharpnet
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     season = sharpnet.series((2.07, 41.68, 2.10, 41.70), "2024-06-02", "2024-06-03", out=folder)
        >>> [day.result.name for day in season.days], season.fields["name"][0]
        (['2024-06-02.tif', '2024-06-03.tif'], 'area')
    """
    span, site = Span.parse(start, end), Site.around(area, resolution, name)
    folder, background = SeasonFolder(out, site), one_or_many(background)
    choose_devices(devices, workers, scheduler)  # These two are refused now, and not after the downloads.
    list_background(background, lambda _: False)
    inputs, maps = folder.path / "inputs", folder.days_to_make(span)
    fetched = Fetched.planned(site, span, inputs, catalog, night, sensor, guides, maps=maps)
    if dry_run:
        return Series(folder.path, fetched.listing)
    with folder.writing():
        files = _inputs_of(fetched.download(progress))
        return folder.make(files, span, progress, devices, background, workers=workers, scheduler=scheduler)


def _inputs_of(fetched: Fetched) -> Inputs:
    def by_day(role: Role) -> dict[date, Path]:
        return {download.day: path for download, path in fetched.files(role).items() if download.day}

    plan, references = fetched.plan, by_day("references")
    sensors = " and ".join(dict.fromkeys(download.source.name.title() for download in plan.of("coarse")))
    about = f"From the {'night' if plan.night else 'day'} overpass of {sensors}, at that sensor's level,"
    about += f" with {len(references):,} fine thermal image(s)."
    notes = [f"{download.name} was left out. {reason}" for download, reason in fetched.failed.items()]
    static = [*fetched.files("elevation").values()]
    return Inputs(by_day("coarse"), references, by_day("guides"), static, about, plan.credits, notes)
