"""Where the tests find the repository, and the real data that some of them read."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
REAL_DATA = Path(os.environ.get("SHARPNET_TEST_DATA") or ROOT.parent / "shared" / "data")
NO_REAL_DATA = "no real data: set SHARPNET_TEST_DATA to its folder"

needs_real_data = pytest.mark.skipif(not REAL_DATA.is_dir(), reason=NO_REAL_DATA)
