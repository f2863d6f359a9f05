"""A STAC API on loopback, laid out as Planetary Computer's, with a simulated season. rustac answers its searches."""

import json
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import date
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import shapely
from affine import Affine
from file_server import serving
from rasterio.crs import CRS

from sharpnet.grid import Grid, Window
from sharpnet.io.discovery.headers import lonlat_bounds
from sharpnet.synthetic.season import Season

SINUSOIDAL = CRS.from_string("+proj=sinu +R=6371007.181 +units=m")
CELL = 926.625433
LANDSAT_DAYS = date(2024, 6, 1), date(2024, 6, 9), date(2024, 6, 17)
OVERCAST = date(2024, 6, 3)
_BANDS = {"blue": 2, "green": 3, "red": 4, "nir08": 5, "swir16": 6, "swir22": 7}


class Served(NamedTuple):
    url: str
    files: Path
    season: Season
    fields: dict


@cache
def _modis_cells(fine):
    """Return the number of the MODIS cell under each pixel of a grid, and the grid of those cells."""
    world = Grid(1, 1, Affine(CELL, 0, 0, 0, -CELL, 0), SINUSOIDAL)
    rows, cols = np.floor(world.locate(*fine.to_map(*np.indices(fine.shape) + 0.5), fine.crs)).astype(int)
    window = Window(rows.min(), cols.min(), rows.max() + 1, cols.max() + 1)
    return (rows - window.top) * window.shape[1] + cols - window.left, world.crop(window)


def modis_view(kelvin):
    """Return the T^4 mean of a 30 m image in MODIS's cells, and their grid. Cells that it barely covers are NaN."""
    (cell, grid), clear = _modis_cells(kelvin.grid), np.isfinite(kelvin.data[0])
    count, power = (
        np.bincount(cell[clear], weight, np.prod(grid.shape)) for weight in (None, kelvin.data[0, clear] ** 4.0)
    )
    mean = np.where(count > 0.8 * (CELL / 30) ** 2, (power / count.clip(1)) ** 0.25, np.nan)
    return mean.reshape(grid.shape), grid


class Items:
    """Writes assets into a folder, and lists their items."""

    def __init__(self, folder, address):
        self.folder, self.address, self.listed = folder, address, []

    def add(self, collection, name, grid, layers, properties):
        """``layers`` holds each asset's path, its stored values and their nodata."""
        for path, values, nodata in layers.values():
            header = grid.width, grid.height, 1, grid.crs, grid.transform, values.dtype, nodata
            (self.folder / path).parent.mkdir(parents=True, exist_ok=True)
            with rasterio.open(self.folder / path, "w", "GTiff", *header, tiled=True) as file:
                file.write(values, 1)
        box = lonlat_bounds(grid)
        place = {"proj:wkt2": grid.crs.to_wkt(), "proj:shape": [*map(int, grid.shape)]}
        self.listed.append(
            {
                **{"type": "Feature", "stac_version": "1.0.0", "id": name, "collection": collection, "links": []},
                "bbox": box,
                "geometry": shapely.geometry.mapping(shapely.box(*box)),
                "properties": properties | place | {"proj:transform": grid.transform[:6]},
                "assets": {key: {"href": f"{self.address}/{layer[0]}"} for key, layer in layers.items()},
            }
        )

    def modis(self, day, kelvin, grid, satellite="MOD", processed="2024300000000"):
        """Add a day as two tiles that meet in the middle of the place. The night is 15 K colder."""
        times = {"datetime": None, "start_datetime": f"{day}T00:00:00Z", "end_datetime": f"{day}T23:59:59Z"}
        for number, window in enumerate(grid.window.tiles(grid.height, grid.width // 2 + 1)):
            name, part, layers = (
                f"{satellite}11A1.A{day:%Y%j}.h{18 + number}v04.061.{processed}",
                kelvin[window.slices],
                {},
            )
            for which, change, hour in ("Day", 0, 105), ("Night", -15, 225):
                cloud = np.isnan(part)
                stored = {
                    f"LST_{which}_1km": np.nan_to_num((part + change) / 0.02).round().astype("u2"),
                    f"QC_{which}": (2 * cloud).astype("u1"),
                    f"{which}_view_time": np.where(cloud, 255, hour).astype("u1"),
                }
                layers |= {key: (f"modis/{name}_{key}.tif", values, 0) for key, values in stored.items()}
            self.add("modis-11A1-061", name, grid.crop(window), layers, times | {"platform": ""})

    def landsat(self, day, kelvin, bands, cloud):
        """Add a pass as two rows that overlap. Its clouds are cold, and only the quality band tells them."""
        grid = kelvin.grid
        stored = {"lwir11": ("ST_B10", (np.where(cloud, 255, kelvin.data[0]) - 149) / 0.00341802)}
        stored["qa_pixel"] = "QA_PIXEL", np.where(cloud, 22280, 21824)
        stored |= {
            key: (f"SR_B{n}", (band + 0.2) / 2.75e-5) for (key, n), band in zip(_BANDS.items(), bands.data, strict=True)
        }
        for row, top in enumerate((0, grid.height // 3)):
            window, name = Window(top, 0, top + 2 * grid.height // 3, grid.width), f"LC08_L2SP_19803{row}_{day:%Y%m%d}"
            layers = {
                key: (f"landsat/{name}_20241001_02_T1_{suffix}.TIF", values[window.slices].round().astype("u2"), 0)
                for key, (suffix, values) in stored.items()
            }
            properties = {"datetime": f"{day}T10:20:{24 * row:02}Z", "eo:cloud_cover": 100 * cloud.mean()}
            self.add("landsat-c2-l2", f"{name}_02_T1", grid.crop(window), layers, properties)


def add_season(items, season, landsat_every):
    """Add Terra on every day, one of them reprocessed and one overcast, a day of Aqua, Landsat and a DEM."""
    landsat_days = season.days[::landsat_every]
    for day in season.days:
        truth = season.temperature(day)
        clear, grid = modis_view(truth)
        truth.data[0, season.clouds(day) & (day > season.days[3] and day not in landsat_days) | (day == OVERCAST)] = (
            np.nan
        )
        items.modis(day, modis_view(truth)[0], grid)
        if day == season.days[1]:
            items.modis(day, clear + 20, grid, processed="2024200000000")
            items.modis(day, clear + 5, grid, "MYD")
        if day in landsat_days:
            cloud = np.zeros(truth.grid.shape, bool)
            cloud[20:50, 100:160] = day == LANDSAT_DAYS[1]
            items.landsat(day, season.temperature(day), season.guides(day), cloud)
    dem = season.land.elevation
    layers = {"data": ("dem/Copernicus_DSM_COG_10_N41_00_E002_00_DEM.tif", dem.data[0], None)}
    items.add("cop-dem-glo-30", "N41_E002", dem.grid, layers, {"datetime": "2021-04-22T00:00:00Z"})


@contextmanager
def serve_items(items):
    """Yield the address of a STAC API that holds the items."""
    extent = {"spatial": {"bbox": [[-180, -90, 180, 90]]}, "temporal": {"interval": [[None, None]]}}
    about = {"type": "Collection", "stac_version": "1.0.0", "description": "", "license": "other", "links": []}
    documents = [about | {"id": name, "extent": extent} for name in {item["collection"] for item in items.listed}]
    paths = [items.folder / f"{number}.json" for number in range(len(documents) + 1)]
    for path, document in zip(
        paths, [*documents, {"type": "FeatureCollection", "features": items.listed}], strict=True
    ):
        path.write_text(json.dumps(document))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        host, port = probe.getsockname()
    program = shutil.which("rustac", path=Path(sys.executable).parent) or "rustac"
    command = [program, "serve", "-a", f"http://{host}:{port}", "-b", f"{host}:{port}", *(path.name for path in paths)]
    with subprocess.Popen(command, cwd=items.folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            while not _listens(host, port):
                assert process.poll() is None, "rustac did not start"
                time.sleep(0.05)
            yield f"http://{host}:{port}"
        finally:
            process.kill()


def one_day_catalog(url):
    """Return a catalog's config that finds only the first day's MODIS and Landsat, for quick runs."""
    modis = {"collection": "modis-11A1-061", "ids": r"MOD11A1\.A2024153\.h\d+", "assets": ["LST_Day_1km"], "hour": 10.5}
    landsat = {"collection": "landsat-c2-l2", "ids": r"\w+_20240601", "assets": ["lwir11"]}
    return {"url": url, "coarse": {"terra": modis | {"metres": 927}}, "references": {"l8": landsat | {"metres": 30}}}


def _listens(host, port):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


@contextmanager
def serve_season(folder, days=20, shape=(300, 300), landsat_every=8):
    season = Season(LANDSAT_DAYS[0], days, shape)
    with serving(folder) as address:
        add_season(items := Items(folder, address), season, landsat_every)
        with serve_items(items) as url:
            yield Served(url, folder, season, season.fields(6, margin=60))
