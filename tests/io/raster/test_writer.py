"""Writing results, and what a failure leaves behind."""

import subprocess
import sys

import numpy as np
import pytest
import rasterio
from affine import Affine
from numpy.testing import assert_array_equal
from rasterio.crs import CRS

from sharpnet import info
from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid, Window
from sharpnet.io.raster.writer import RasterWriter
from sharpnet.utils.atomic import atomic_path, check_output

GRID = Grid(530, 700, Affine(30, 0, 600_000, 0, -30, 5_000_000), CRS.from_epsg(32633))


@pytest.fixture
def data(rng):
    data = rng.normal(300, 3, (2, *GRID.shape)).astype("float32")
    data[:, :9] = np.nan
    return data


def write(path, data, tile=512, **options):
    with RasterWriter(path, GRID, ["lst", "flags"], ["K", None], {"METHOD": "atpk"}, **options) as out:
        for window in GRID.window.tiles(tile):
            piece = data[:, *window.slices].copy()
            out.write(window, piece)
            piece[:] = 0
        out.update_tags({"DRIFT": 0.5})
    return path


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize("compress", ["deflate", "zstd", "none"])
def test_round_trip(tmp_path, data, compress, cog):
    with rasterio.open(write(tmp_path / "a.tif", data, compress=compress, cog=cog)) as file:
        assert_array_equal(file.read(), data)
        assert (file.transform, file.crs, file.block_shapes[0]) == (GRID.transform, GRID.crs, (256, 256))
        assert (file.descriptions, file.units) == (("lst", "flags"), ("K", None))
        assert file.tags().items() >= {"METHOD": "atpk", "DRIFT": "0.5"}.items()
        assert np.isnan(file.nodata)
        assert file.profile.get("compress", "none") == compress
        assert (file.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG") == bool(file.overviews(1)) == cog
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_small_windows_do_not_bloat_the_file(tmp_path, data):
    small, large = write(tmp_path / "a.tif", data, 37), write(tmp_path / "b.tif", data)
    assert small.stat().st_size == large.stat().st_size
    with rasterio.open(small) as file:
        assert_array_equal(file.read(), data)


@pytest.mark.parametrize("compress", ["deflate", "none"])
def test_unwritten_pixels_are_nan(tmp_path, compress):
    with RasterWriter(tmp_path / "a.tif", GRID, ["a"], "K", {}, compress=compress) as out:
        out.write(Window(250, 3, 260, 9), np.ones((1, 10, 6), "float32"))
    with rasterio.open(tmp_path / "a.tif") as file:
        assert np.isfinite(file.read()).sum() == 60


@pytest.mark.parametrize("crs", ["+proj=geos +h=35786023 +lon_0=-75 +sweep=x", "+proj=eqearth +lon_0=11"])
def test_unusual_crss_survive(tmp_path, crs):
    grid = Grid(3, 4, Affine(2000, 0, 2e6, 0, -2000, 3e6), CRS.from_user_input(crs))
    with RasterWriter(tmp_path / "a.tif", grid, ["a"], "K", {}):
        pass
    with rasterio.open(tmp_path / "a.tif") as file:
        assert grid.matches(Grid(3, 4, file.transform, file.crs))
    assert not list(tmp_path.glob(".*"))


def test_a_later_format_is_refused(tmp_path, data):
    path = write(tmp_path / "a.tif", data)
    with rasterio.open(path, "r+") as file:
        assert file.tags()["SHARPNET_FORMAT"] == "1"
        file.update_tags(SHARPNET_FORMAT="2")
    with pytest.raises(SharpnetError, match=r"a\.tif has format 2.*Upgrade sharpnet"):
        info(path)


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failure_leaves_the_old_file(tmp_path, data, failure):
    def run():
        with RasterWriter(tmp_path / "a.tif", GRID, "ab", "K", {}) as out:
            out.write(GRID.window, data)
            raise failure

    (tmp_path / "a.tif").write_text("old")
    with pytest.raises(failure):
        run()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


FULL_DISK = """
import os, resource, sys
import numpy as np
from affine import Affine
from rasterio.crs import CRS
from sharpnet.errors import SharpnetError
from sharpnet.grid import Grid
from sharpnet.io.raster.writer import RasterWriter

grid = Grid(300, 600, Affine(30, 0, 0, 0, -30, 0), CRS.from_epsg(32633))
def write(name, **options):
    with RasterWriter(name, grid, ["a"], "K", {"A": 1}, **options) as out:
        out.write(grid.window, np.random.default_rng(0).random((1, 300, 600), "float32"))
        out.update_tags({"B": 2})

for options in {}, {"compress": "none"}, {"cog": True}:
    resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
    write("whole.tif", **options)
    size = os.path.getsize("whole.tif")
    os.remove("whole.tif")
    for room in 0, 100, size // 2, size - 3000, size - 300, size - 20:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, -1))
        try:
            write("a.tif", **options)
        except SharpnetError as error:
            assert "Writing a.tif failed" in str(error)
        else:
            sys.exit(f"no error with {room} of {size} bytes and {options}")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_full_disk_leaves_the_old_file(tmp_path):
    (tmp_path / "a.tif").write_text("old")
    run = subprocess.run([sys.executable, "-c", FULL_DISK], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr[-600:]
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_replacing_a_file_removes_its_sidecars(tmp_path, data):
    for name in "a.tif", "a.tif.aux.xml", "a.tif.ovr":
        (tmp_path / name).write_text("old")
    write(tmp_path / "a.tif", data)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_bad_outputs_are_refused_at_once(tmp_path, coarse):
    (tmp_path / "link.tif").symlink_to(coarse)
    for path, message in (
        (tmp_path, "is a folder"),
        (tmp_path / "no" / "a.tif", "does not exist"),
        (coarse / "a.tif", "does not exist"),
        (coarse, "one of the inputs"),
        (tmp_path / "link.tif", "one of the inputs"),
        (tmp_path / ("a" * 300), "Cannot write"),
    ):
        with pytest.raises(SharpnetError, match=message):
            check_output(path, protect=[coarse])
    with pytest.raises(SharpnetError, match="Did you mean 'zstd'"):
        RasterWriter(tmp_path / "a.tif", GRID, ["a"], "K", {}, compress="zst")


def test_atomic_path(tmp_path):
    def fail():
        with atomic_path(tmp_path / "a.json") as path:
            path.write_text("second")
            raise OSError(28, "No space left on device")

    with atomic_path(tmp_path / "a.json") as path:
        assert path.suffix == ".json"
        path.write_text("first")
    with pytest.raises(SharpnetError, match="No space left"):
        fail()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.json", "first")]
