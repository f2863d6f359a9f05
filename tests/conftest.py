import os

import pytest
from locations import NO_REAL_DATA, REAL_DATA

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers already fill the cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_ignore_collect(collection_path):
    """Keep --doctest-modules from importing the helpers and scripts in this folder."""
    if collection_path.suffix == ".py" and not collection_path.name.startswith("test_"):
        return True
    return None


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tensor tests run, such as cuda")


@pytest.fixture
def device(request):
    import torch

    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def tf32():
    """Allow TF32 in matrix products too, as many training scripts do."""
    import torch

    before, torch.backends.cuda.matmul.fp32_precision = torch.backends.cuda.matmul.fp32_precision, "tf32"
    yield
    torch.backends.cuda.matmul.fp32_precision = before


@pytest.fixture
def real_data():
    if not REAL_DATA.is_dir():
        pytest.skip(NO_REAL_DATA)
    return REAL_DATA
