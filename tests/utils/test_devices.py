"""Opening devices, and recognising that memory ran out."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from sharpnet.utils import devices


def test_only_one_thread_makes_the_first_linear_algebra_call(monkeypatch):
    """Torch's stub for CUDA raises if a second thread enters it before the first has loaded the library."""
    solve, entered, loaded, raced = torch.linalg.cholesky_ex, [], threading.Event(), threading.Event()

    def lazy(matrix):
        if not loaded.is_set():
            entered.append(1)
            if len(entered) > 1:
                raced.set()
                raise RuntimeError("lazy wrapper should be called at most once")
            raced.wait(0.1)
            loaded.set()
        return solve(matrix)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", lazy)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(devices.resolve, ["cpu"] * 4)) == [torch.device("cpu")] * 4
    assert loaded.is_set()


@pytest.mark.parametrize(
    "message",
    [
        "CUDA error: out of memory",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "CUDA error: CUBLAS_STATUS_NOT_INITIALIZED when calling `cublasCreate(handle)`",
        "cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`",
        "cuDNN error: CUDNN_STATUS_ALLOC_FAILED",
        "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
        "GET was unable to find an engine to execute this computation",
        "cuFFT error: CUFFT_ALLOC_FAILED",
    ],
)
def test_the_failures_of_cudas_libraries_to_allocate_are_out_of_memory(message):
    assert devices.out_of_memory(RuntimeError(message))


@pytest.mark.parametrize("message", ["cuDNN error: CUDNN_STATUS_BAD_PARAM", "CUDA error: device-side assert triggered"])
def test_their_other_failures_are_not(message):
    assert not devices.out_of_memory(RuntimeError(message))


def test_a_real_failure_on_the_cpu_is_out_of_memory():
    with pytest.raises(RuntimeError) as caught:
        torch.empty(1 << 60, dtype=torch.uint8)
    assert devices.out_of_memory(caught.value)
