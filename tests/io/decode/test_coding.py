"""Stored numbers to physical values, against a loop over pixels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sharpnet.io.decode.coding import Coding


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "float32"])
def test_a_coding_agrees_with_its_definition(dtype):
    rng = np.random.default_rng(0)
    stored, keep = rng.integers(0, 256, 2000).astype(dtype), rng.random(2000) > 0.1
    coding = Coding(0.5, -10, fills=(77, -9999, 1e20), valid=(20, 250), possible=(-5, 100))
    expected = [
        n / 2 - 10 if kept and n != 77 and 20 <= n <= 220 else np.nan
        for n, kept in zip(stored.tolist(), keep, strict=True)
    ]
    assert_allclose(coding.decode(stored, keep), expected)


def test_a_huge_fill_matches_though_its_tag_is_rounded():
    stored = np.array([np.finfo("float32").min, 3], "float32")
    assert_allclose(Coding(2, fills=(-3.4e38,)).decode(stored, dtype=np.float32), [np.nan, 6])
