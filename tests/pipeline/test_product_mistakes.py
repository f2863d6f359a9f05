"""What users do with products on the way to a result: converting them first, and giving too wide a pattern."""

import numpy as np
import pytest
from modis_files import write_mod11a1
from numpy.testing import assert_allclose
from optical_files import write_landsat, write_safe
from scenes import block_mean, world

import sharpnet
from sharpnet import SharpnetError

KELVIN = 290 + np.random.default_rng(0).normal(size=(20, 24))


def test_a_converted_landsat_band_sharpens_as_its_product_does(tmp_path):
    blurred = block_mean(world().temperature.data[0], 4).repeat(4, 0).repeat(4, 1)
    folder = write_landsat(tmp_path / "scene", blurred, world().guides.data)
    sharpnet.convert(folder, tmp_path / "kelvin.tif")
    found = sharpnet.sharpen(tmp_path / "kelvin.tif", folder, method="local-ridge")
    assert_allclose(found.data, sharpnet.sharpen(folder, method="local-ridge").data, atol=1e-3)


def test_a_converted_file_passes_on_its_time_and_view_zenith(tmp_path):
    path = write_mod11a1(tmp_path, KELVIN, hour=np.linspace(10, 12, 24), angle=np.arange(24) - 40)
    options = {"factor": 2, "method": "nearest", "layers": "time,view_zenith"}
    sharpnet.convert(path, tmp_path / "kelvin.tif", layers="time,view_zenith")
    found, expected = sharpnet.sharpen(tmp_path / "kelvin.tif", **options), sharpnet.sharpen(path, **options)
    for name in "time", "view_zenith":
        assert_allclose(found.layers[name], expected.layers[name], atol=1e-4)


def test_other_dates_are_not_taken_for_guides(tmp_path):
    first, second = (write_mod11a1(tmp_path, KELVIN, when=when) for when in ("2020-02-17", "2020-02-18"))
    with pytest.raises(SharpnetError, match=r"A2020049.*another time.*sharpnet batch"):
        sharpnet.sharpen(first, second, factor=2)
    for when in "2020-02-15", "2020-02-20":
        write_safe(tmp_path / "sentinel", world().guides.data, when=when)
    with pytest.raises(SharpnetError, match=r"with 1 more holds 2 times.*Give one of them"):
        sharpnet.sharpen(first, tmp_path / "sentinel")


@pytest.mark.parametrize("pattern", ["a/MOD11A1.A202004?.h18v04.061.2021003092439.hdf", "**/*.hdf"])
def test_patterns_are_those_of_a_batch(tmp_path, pattern):
    (folder := tmp_path / "in" / "a").mkdir(parents=True)
    path = write_mod11a1(folder, KELVIN)
    assert sharpnet.info(tmp_path / ("in" if "?" in pattern else "") / pattern)["files"] == [str(path)]


def test_no_geotiff_is_written_under_another_formats_name(tmp_path):
    path = write_mod11a1(tmp_path, KELVIN)
    with pytest.raises(SharpnetError, match=r"ends in \.tif"):
        sharpnet.convert(path, tmp_path / "kelvin.nc")
    with pytest.raises(SharpnetError, match=r"ends in \.tif"):
        sharpnet.sharpen(path, factor=2, out=tmp_path / "sharp.png")
    assert list(tmp_path.iterdir()) == [path]
