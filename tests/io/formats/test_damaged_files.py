"""Damaged HDF and netCDF files, and libraries that crash or spin on them."""

import numpy as np
import pytest
from decoded import decoded
from modis_files import write_mod11a1, write_netcdf
from numpy.testing import assert_array_equal

from sharpnet.errors import SharpnetError
from sharpnet.io.formats import hdf


@pytest.fixture(params=["hdf4", "NETCDF4", "NETCDF3_CLASSIC"])
def sample(request, tmp_path, kelvin):
    if request.param == "hdf4":
        return write_mod11a1(tmp_path, kelvin)
    variables = {
        "time": (("time",), [0.0], {"units": "days since 2020-06-01"}),
        "lat": (("lat",), 45 - 0.05 * np.arange(20), {}),
        "lon": (("lon",), 0.05 * np.arange(30), {}),
        "lst": (("time", "lat", "lon"), kelvin[None] - 273.15, {"units": "degC"}),
    }
    return write_netcdf(tmp_path / "series.nc", variables, format=request.param)


def test_a_truncated_file_is_refused(sample):
    whole = sample.read_bytes().rstrip(b"\0")  # A small classic file is padded.
    for size in 6, len(whole) // 2, len(whole) - 40:
        sample.write_bytes(whole[:size])
        with pytest.raises(SharpnetError, match=rf"{sample.name} is truncated or damaged"):
            decoded(sample)


def test_a_mangled_file_is_read_or_refused_and_spoils_no_later_one(sample, rng):
    whole, expected, refused = sample.read_bytes(), decoded(sample).values, 0
    for _ in range(10):
        mangled = np.frombuffer(whole, "uint8").copy()
        mangled[rng.integers(4, len(whole), 12)] = rng.integers(256, size=12)
        sample.write_bytes(mangled.tobytes())
        try:
            decoded(sample)
        except SharpnetError as error:
            refused += sample.name in str(error)
    sample.write_bytes(whole)
    assert refused
    assert_array_equal(decoded(sample).values, expected)


def test_changed_bytes_in_compressed_hdf4_pixels_are_noticed(tmp_path, kelvin, rng):
    path = write_mod11a1(tmp_path, kelvin)
    whole = path.read_bytes()
    start = whole.index(b"\x78\x01", 2500)  # The first layer's deflate stream.
    for at in rng.integers(start + 100, start + 800, 6):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        with pytest.raises(SharpnetError, match="damaged"):
            decoded(path)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("import os\nos.kill(os.getpid(), 9)", "crashed the library"),
        ("while True:\n    pass", "did not finish"),
        ("raise ImportError('no pyhdf')", r"sharpnet\[hdf4\]"),
    ],
)
def test_a_library_that_fails_costs_one_message(tmp_path, kelvin, monkeypatch, fault, message):
    path = write_mod11a1(tmp_path, kelvin)
    (tmp_path / "pyhdf.py").write_text(fault)
    hdf._CHILD.stop()
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        patch.setattr(hdf, "_PATIENCE", 1.0 if "while" in fault else 30.0)
        with pytest.raises(SharpnetError, match=rf"{path.name}.*{message}"):
            decoded(path)
    assert np.isfinite(decoded(path).values).all()
