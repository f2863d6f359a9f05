"""What may be given as a raster, and the errors for what may not."""

import subprocess
import sys

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine
from decoded import open_with
from numpy.testing import assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.env import get_gdal_config
from scipy.io import netcdf_file

from sharpnet.errors import SharpnetError
from sharpnet.io.inputs.coarse import read_values
from sharpnet.io.raster.memory import Raster

PLACE = Affine(120, 0, 600_000, 0, -120, 5_000_000), "EPSG:32633"


def test_importing_is_light():
    code = "import sys, sharpnet.io; sys.exit(bool({'torch', 'scipy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_raster_is_normalised():
    raster = Raster(np.ma.masked_equal(np.array([[1, 2, 3], [4, 5, 6]], "uint8"), 5), *PLACE, names=["a"])
    assert_array_equal(raster.data, [[[1, 2, 3], [4, np.nan, 6]]])
    assert (raster.grid.shape, raster.grid.crs.to_epsg(), raster.names) == ((2, 3), 32633, ("a",))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": np.zeros(3)}, "shape"),
        ({"crs": None}, "CRS"),
        ({"transform": (0, 1, 0, 0, 0, -1)}, "Affine"),
        ({"names": ("a", "b")}, "one name per band"),
    ],
)
def test_a_bad_raster_is_refused(change, message):
    with pytest.raises(SharpnetError, match=message):
        Raster(**{"data": np.zeros((2, 3)), "transform": PLACE[0], "crs": PLACE[1]} | change)


def test_every_kind_of_source_reads_alike(coarse, guide, kelvin, detail):
    in_memory = Raster(detail.copy(), Affine(30, 0, 600_000, 0, -30, 5_000_000), 32633)
    with rasterio.open(coarse) as dataset, rasterio.MemoryFile(guide.read_bytes()) as memory, memory.open() as opened:
        for pair in (str(coarse), guide), (dataset, opened), (Raster(kelvin, *PLACE), in_memory), (coarse, memory):
            with open_with(*pair) as inputs:
                values, valid = inputs.guides.read(inputs.grid.window)
                assert_array_equal(inputs.coarse.values[0], kelvin)
                assert_array_equal(values[0], detail)
                assert valid is None
                values[:] = 0
        assert not dataset.closed
    assert_array_equal(in_memory.data[0], detail)
    with pytest.raises(SharpnetError, match="not open"):
        read_values(dataset)


def test_a_bare_array_is_refused(coarse, detail):
    with pytest.raises(SharpnetError, match=r"ndarray as guide 1.*Raster\(data, transform, crs\)"):
        open_with(coarse, detail)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "does not exist"),
        (b"", "is empty"),
        (b"hello", "not a raster"),
        (b"\x1f\x8b" + bytes(50), "archive"),
        (b"\x0e\x03\x13\x01" + bytes(50), "HDF4"),
        (b"II*\0\xff\xff\0\0", "truncated"),
    ],
)
def test_unreadable_files(tmp_path, content, message):
    if content is not None:
        (tmp_path / "bad.tif").write_bytes(content)
    with pytest.raises(SharpnetError, match=rf"bad\.tif.*{message}"):
        read_values(tmp_path / "bad.tif")


def test_a_folder_is_refused(coarse):
    with pytest.raises(SharpnetError, match=r"is a folder.*coarse\.tif"):
        read_values(coarse.parent)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_files_without_a_grid_are_refused(save, kelvin):
    points = [GroundControlPoint(row, col, 600_000 + col, 5e6 - row) for row, col in ((0, 0), (9, 0), (0, 9))]
    for profile, message in (
        ({"transform": None, "crs": None}, "no georeferencing"),
        ({"crs": None}, "no CRS"),
        ({"transform": None, "gcps": points}, "swath"),
    ):
        with pytest.raises(SharpnetError, match=message):
            read_values(save("a.tif", kelvin, **profile))


@pytest.mark.parametrize("layout", [{}, {"tiled": True, "blockxsize": 64, "blockysize": 64}, {"compress": "deflate"}])
def test_a_file_that_breaks_during_a_run(coarse, save, rng, layout):
    path = save("cut.tif", rng.random((1100, 1200), "float32"), 2, **layout)
    with open_with(coarse, path) as inputs:
        with path.open("r+b") as file:
            file.truncate(path.stat().st_size // 2)
        with pytest.raises(SharpnetError, match=r"cut\.tif is truncated"):
            inputs.guides.read(inputs.grid.window)


@pytest.mark.parametrize("lost", [10, 150, 300, 1000])
def test_a_file_that_lost_only_its_last_tags_is_refused(save, kelvin, lost):
    path = save("cut.tif", kelvin, unit="K", offset=5, nodata=-1)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(SharpnetError, match=r"cut\.tif is truncated"):
        read_values(path)


def write_netcdf(path, variables):
    with netcdf_file(path, "w") as file:
        for name, values, unit in ("lat", np.arange(20), "degrees_north"), ("lon", np.arange(30), "degrees_east"):
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = values + 0.5, unit
        for name, values in variables.items():
            variable = file.createVariable(name, "f", ("lat", "lon"))
            variable[:], variable.units = values, "K"
    return path


def test_a_container_gives_its_temperature_with_north_up(tmp_path, kelvin):
    image = read_values(write_netcdf(tmp_path / "a.nc", {"lst_uncertainty": kelvin / 300, "lst": kelvin}))
    assert_array_equal(image.values[0], kelvin[::-1])
    assert (image.grid.bounds, image.grid.crs.to_epsg()) == ((0, 0, 30, 20), 4326)


def test_a_container_lists_its_choices(tmp_path, kelvin):
    path = write_netcdf(tmp_path / "a.nc", {"LST_Day": kelvin, "LST_Night": kelvin - 9})
    with pytest.raises(SharpnetError, match="LST_Day, LST_Night"):
        read_values(path)
    for name in f"netcdf:{path}:LST_Night", f'NETCDF:"{path}":LST_Night':
        with open_with(name, factor=2) as inputs:
            assert_array_equal(inputs.coarse.values[0], kelvin[::-1] - 9)
            assert inputs.paths == (path,)


def test_the_gdal_cache_is_capped_while_any_input_is_open(coarse, guide):
    before = get_gdal_config("GDAL_CACHEMAX")
    first, second = open_with(coarse, guide), open_with(coarse, guide)
    first.close()
    assert get_gdal_config("GDAL_CACHEMAX") <= 64 << 20
    second.close()
    with pytest.raises(SharpnetError):
        open_with(guide, coarse)
    assert get_gdal_config("GDAL_CACHEMAX") == before
