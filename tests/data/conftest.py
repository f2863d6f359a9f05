import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from affine import Affine

from sharpnet.io.raster.memory import Raster
from sharpnet.synthetic.landscape import landscape


def _save(path, raster, dtype="float32", nodata=np.nan, scale=1.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    count, height, width = raster.data.shape
    place = {"transform": raster.transform, "crs": raster.crs}
    with rasterio.open(path, "w", "GTiff", width, height, count, dtype=dtype, nodata=nodata, **place) as file:
        file.write(raster.data.astype(dtype))
        file.descriptions, file.units = raster.names or [None] * count, [raster.unit] * count
        file.scales = [scale] * count
        file.update_tags(**raster.tags)
    return path


@pytest.fixture(scope="session")
def save():
    return _save


@pytest.fixture(scope="session")
def land():
    return landscape((150, 186), seed=3)


@pytest.fixture(scope="session")
def like(land):
    """Makes a raster on the landscape's grid, or on one that is moved east by some kilometres."""

    def make(data, east=0, **description):
        transform = Affine.translation(1000 * east, 0) * land.temperature.transform
        return Raster(data, transform, land.temperature.crs, **description)

    return make


@pytest.fixture(scope="session")
def scene(land, like):
    """Writes a scene's folder. Keywords go into scene.json."""

    def write(folder, east=0, thermal=None, guides=None, **info):
        thermal = land.temperature.data if thermal is None else thermal
        _save(folder / "thermal.tif", like(thermal, east, unit="K"))
        for name, raster in ({"guides": land.guides, "dem": land.elevation} if guides is None else guides).items():
            _save(folder / f"{name}.tif", replace(raster, transform=like(thermal, east).transform))
        if info:
            (folder / "scene.json").write_text(json.dumps(info))
        return folder

    return write


@pytest.fixture
def real_pair(tmp_path, land):
    """A coarse sensor that reads 2 K too warm, on a grid that starts 1 row and 3 columns before the fine one."""
    coarse = land.coarse(4)
    _save(tmp_path / "pair" / "lst.tif", replace(coarse, data=coarse.data + 2))
    for name, raster in ("aster", land.temperature), ("guides", land.guides):
        moved = replace(raster, data=raster.data[:, 1:, 3:], transform=raster.transform * Affine.translation(3, 1))
        _save(tmp_path / "pair" / f"{name}.tif", moved)
    return tmp_path / "pair"
