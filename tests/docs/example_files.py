"""The simulated files that the manual's examples name."""

import json

import numpy as np
from affine import Affine
from modis_files import SINUSOIDAL, write_mod11a1
from optical_files import write_landsat, write_safe
from rasterio.warp import transform_geom
from scenes import block_mean, holed, observe, world
from series import save
from series_folder import write_series_folder

from sharpnet import Raster

SHAPE = (112, 128)
TIME = "2020-06-01T10:30:00Z"


def write_example_files(folder):
    land = world(SHAPE)
    rasters = _fine_rasters(land) | _coarse_rasters(land)
    for name, raster in rasters.items():
        save(raster, folder / f"{name}.tif", TIME)
    _write_places(folder, land.temperature)
    _write_products(folder, land)
    _write_datasets(folder, land)
    write_series_folder(folder / "valley")


def _like(raster, data, names=(), unit=None, factor=1, shift=(0, 0)):
    transform = raster.transform * Affine.translation(*shift) * Affine.scale(factor)
    return Raster(data, transform, raster.crs, names, unit)


def _fine_rasters(land):
    _, green, red, nir, *_ = land.guides.data
    clear = np.ones(SHAPE)
    clear[:12, :12] = 0
    return {
        "reference": land.temperature,
        "cloudy": holed(land.temperature, np.s_[30:60, 40:90]),
        "bands": land.guides,
        "dem": land.elevation,
        "green": _like(land.guides, green, ["green"]),
        "nir": _like(land.guides, nir, ["nir"]),
        "ndvi": _like(land.guides, (nir - red) / (nir + red), ["ndvi"]),
        "clear": _like(land.guides, clear),
    }


def _coarse_rasters(land):
    fine, coarse = land.temperature, land.coarse(4)
    channels = land.coarse(8).data * np.array([0.93, 0.95])[:, None, None]
    channels += np.random.default_rng(0).normal(0, 0.3, channels.shape)
    rasters = {
        "lst": coarse,
        "counts": _like(coarse, np.round(coarse.data / 0.02)),
        "b13": _like(coarse, 865.65 / np.expm1(1349.82 / coarse.data)),
        "coarse_bands": _like(coarse, block_mean(land.guides.data, 4, power=1), land.guides.names),
        "amsr2": _like(fine, channels, ["18V", "36V"], "K", factor=8),
    }
    for name, (row, col) in {"first": (0, 0), "second": (0, 2), "third": (2, 0)}.items():
        means = block_mean(fine.data[:, row : row - 4, col : col - 4], 4)
        rasters[name] = _like(fine, means, unit="K", factor=4, shift=(col, row))
    return rasters


def _write_places(folder, raster):
    def square(name, col, row):
        ring = [raster.transform * (col + x, row + y) for x, y in [(0, 0), (20, 0), (20, 20), (0, 20), (0, 0)]]
        geometry = transform_geom(raster.crs, "EPSG:4326", {"type": "Polygon", "coordinates": [ring]})
        return {"type": "Feature", "properties": {"name": name}, "geometry": geometry}

    fields = [square("North", 40, 20), square("South", 60, 70)]
    for name, features in ("fields", fields), ("farm", fields[:1]):
        (folder / f"{name}.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    longitude, latitude = fields[0]["geometry"]["coordinates"][0][0]
    (folder / "ground.csv").write_text(f"station,lon,lat,time,lst (K)\nNorth,{longitude},{latitude},{TIME},303.2\n")


def _write_products(folder, land):
    """The MODIS pixels are smaller than real ones, so that the scene can be too."""
    kelvin, bands = land.temperature.data[0], land.guides.data
    write_landsat(folder / "LC08_L1TP_FOLDER", kelvin, bands, level=1)
    write_landsat(folder / "LC08_L2SP_FOLDER", kelvin, bands, level=2)
    write_safe(folder / "sentinel", bands, land.guides.transform, land.guides.crs, when="2020-05-30")
    modis = observe(land.temperature, 240.0, SINUSOIDAL)
    (folder / "modis").mkdir()
    for day in 1, 2:
        write_mod11a1(folder / "modis", modis.data[0] + day, modis.transform, when=f"2020-06-0{day}")


def _write_datasets(folder, land):
    for number, name in enumerate(["east", "west"], 1):
        scene = world((80, 96), number)
        for file, raster in ("thermal", scene.temperature), ("guides", scene.guides):
            moved = _like(raster, raster.data, raster.names, raster.unit, shift=(-500 * number, 0))
            save(moved, folder / "scenes" / name / f"{file}.tif", TIME)
    for day in 1, 2, 3:
        mixed = 0.7 * land.temperature.data + 0.3 * world(SHAPE, day).temperature.data
        save(_like(land.temperature, mixed, unit="K"), folder / "archive" / f"day{day}.tif", f"2019-06-0{day}")
        save(_like(land.temperature, mixed, unit="K"), folder / "landsat" / f"lst{day}.tif", f"2020-05-{8 * day:02}")
