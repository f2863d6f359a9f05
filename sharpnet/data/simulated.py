"""Small built-in scenes, so that configs and tests run with no data."""

import re
from dataclasses import replace
from datetime import date, timedelta
from functools import lru_cache

from affine import Affine
from rasterio.crs import CRS

from sharpnet.data.source import Source
from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid
from sharpnet.io.raster.memory import Raster
from sharpnet.synthetic.landscape import landscape
from sharpnet.synthetic.mountain import MOUNTAIN, SUN, TIME, mountain, mountain_grid
from sharpnet.utils.times import Acquisition

_DEFAULT_COUNT, _MOST = 3, 1000
_MOUNTAIN_NUMBER = -1
_SUN = (180.0, 59.0)  # Where the simulation's shading puts it.


def is_simulated(root: object) -> bool:
    """Tell whether a root names built-in scenes."""
    return isinstance(root, str) and root.partition(":")[0] == "simulated"


def simulated_sources(root: str) -> list[Source]:
    """Return the mountain, or the scenes of ``simulated`` or ``simulated:N``, each with its own place and date."""
    if root == MOUNTAIN:
        name = "simulated-mountain"
        source = Source(name, "scene", name, TIME.date().isoformat(), sun=SUN, grid=mountain_grid())
        return [replace(source, time=Acquisition.of(TIME), simulation=_MOUNTAIN_NUMBER, stations=MOUNTAIN)]
    match = re.fullmatch(r"simulated(?::(\d{1,4}))?", root)
    count = int(match[1] or _DEFAULT_COUNT) if match else 0
    if not 1 <= count <= _MOST:
        raise SharpnetError(f"'{root}' is not a number of simulated scenes. Give simulated:1 to simulated:{_MOST}.")
    sources = []
    for number in range(count):
        name, day = f"simulated-{number + 1}", date(2020, 6, 1) + timedelta(16 * number)
        sources.append(Source(name, "scene", name, day.isoformat(), sun=_SUN, simulation=number, grid=_grid(number)))
    return sources


@lru_cache(maxsize=8)
def simulated_rasters(number: int) -> tuple[Raster, ...]:
    """Return a built-in scene's temperature, followed by its guides."""
    if number == _MOUNTAIN_NUMBER:
        made = mountain()
        return made.temperature, made.guides, made.elevation
    grid = _grid(number)
    made = landscape(grid.shape, seed=number)
    rasters = made.temperature, made.guides, made.elevation
    return tuple(replace(raster, transform=grid.transform, crs=grid.crs) for raster in rasters)


def _grid(number: int) -> Grid:
    row, col = divmod(number, 32)
    return Grid(120, 160, Affine(30, 0, 420_000 + 6000 * col, 0, -30, 4_620_000 - 6000 * row), CRS.from_epsg(32631))
