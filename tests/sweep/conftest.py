from pathlib import Path

import pytest
from archives import write_archive

from sharpnet.io.raster.writer import RasterWriter
from sharpnet.synthetic.landscape import landscape


@pytest.fixture(scope="session")
def write_scene():
    """Writes the smallest simulated scene that can be degraded by 4."""

    def write(folder: Path, seed=0):
        folder.mkdir(parents=True, exist_ok=True)
        made = landscape((56, 56), seed)
        for name, raster in {"thermal": made.temperature, "guides": made.guides, "dem": made.elevation}.items():
            tags = {"DATE_ACQUIRED": "2020-07-01", "SUN_AZIMUTH": "180", "SUN_ELEVATION": "59"}
            bands, units = raster.names or ["lst"], [raster.unit] * len(raster.data)
            with RasterWriter(folder / f"{name}.tif", raster.grid, bands, units, tags) as writer:
                writer.write(raster.grid.window, raster.data)

    return write


@pytest.fixture(scope="session")
def tiny(tmp_path_factory, write_scene):
    root = tmp_path_factory.mktemp("tiny")
    write_scene(root / "fields")
    return root


@pytest.fixture(scope="session")
def elsewhere(tmp_path_factory):
    """An archive to train on, far from the scenes that are scored."""
    return write_archive(tmp_path_factory.mktemp("elsewhere"), range(3), east=50_000)
