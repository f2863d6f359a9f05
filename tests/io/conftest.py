import warnings

import numpy as np
import pytest
import rasterio
from affine import Affine

from sharpnet.errors import SharpnetWarning


@pytest.fixture(autouse=True)
def _unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", SharpnetWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def save(tmp_path):
    """Writes an array as a raster with pixels of ``size`` metres, by default from one corner in UTM zone 33."""

    def write(name, data, size=30, *, names=None, unit=None, scale=None, offset=None, tags=None, **profile):
        data = data.reshape(-1, *data.shape[-2:])
        count, height, width = data.shape
        place = {"driver": "GTiff", "crs": "EPSG:32633", "transform": Affine(size, 0, 600_000, 0, -size, 5_000_000)}
        path = tmp_path / name
        with rasterio.open(
            path, "w", count=count, height=height, width=width, dtype=data.dtype, **place | profile
        ) as file:
            file.write(data)
            file.update_tags(**tags or {})
            if names:
                file.descriptions = names
            for field, value in ("units", unit), ("scales", scale), ("offsets", offset):
                if value is not None:
                    setattr(file, field, value if isinstance(value, list) else [value] * count)
        return path

    return write


@pytest.fixture
def kelvin(rng):
    return rng.normal(300, 4, (20, 30)).astype("float32")


@pytest.fixture
def coarse(save, kelvin):
    return save("coarse.tif", kelvin, 120, unit="K")


@pytest.fixture
def detail(rng):
    """Values for a guide that covers ``coarse`` at 30 m."""
    return rng.uniform(0.1, 0.6, (80, 120)).astype("float32")


@pytest.fixture
def guide(save, detail):
    return save("guide.tif", detail)


@pytest.fixture
def products(real_data):
    return real_data / "products"


@pytest.fixture
def bands(rng):
    """Six reflectances of the shape of ``kelvin``, from blue to SWIR 2."""
    return rng.uniform(0.02, 0.5, (6, 20, 30))
