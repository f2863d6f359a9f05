import tempfile
from pathlib import Path

import numpy as np
import pytest

from sharpnet.utils.scratch import ScratchArray, ScratchSpaceError


def test_slices_are_written_and_read_as_in_an_array():
    rng, expected, scratch = np.random.default_rng(0), np.zeros((2, 9, 7), np.float32), ScratchArray((2, 9, 7))
    for index in (np.s_[..., 2:5, 1:4], np.s_[1, 4:], np.s_[0, -1, -1]):
        expected[index] = scratch[index] = rng.random(expected[index].shape)
        assert np.array_equal(scratch[...], expected)
    scratch[0][:] = -1  # A read is a copy.
    assert np.array_equal(scratch.mapped(), expected)
    assert not scratch.mapped().flags.writeable


def test_blocks_of_any_layout_and_type_fill_it_in_order():
    expected = np.asfortranarray(np.arange(35).reshape(7, 5))
    assert np.array_equal(ScratchArray((7, 5), np.int16, [expected[:3], expected[3:]])[...], expected)


@pytest.mark.parametrize("closed", [True, False])
def test_the_file_goes_with_the_array(closed):
    scratch = ScratchArray((3, 3))
    file = scratch._file
    assert not file.closed
    if closed:
        scratch.close()
    else:
        del scratch
    assert file.closed


def test_a_missing_folder_is_named_with_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(ScratchSpaceError, match=r"4 MB in .*gone: .*set TMPDIR"):
        ScratchArray((1000, 1000))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_found_before_any_mapped_write(monkeypatch):
    with Path("/dev/full").open("wb", buffering=0) as full:
        monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: full)
        with pytest.raises(ScratchSpaceError, match="Free some space"):
            ScratchArray((10, 10))
