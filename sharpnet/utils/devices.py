"""Choosing where to compute, and how much memory is left there."""

import threading

import psutil
import torch

from sharpnet.errors import SharpnetError

_OUT_OF_MEMORY = (
    "out of memory",
    "allocate memory",
    "_ALLOC_FAILED",  # cuBLAS, cuFFT, cuSOLVER and cuDNN 8.
    "_ALLOCATION_FAILED",  # cuDNN 9.
    "when calling `cublasCreate",
    "when calling `cusolverDnCreate",
    "unable to find an engine",  # Torch says this once every cuDNN kernel has failed to get its workspace.
)

_opening = threading.Lock()


def resolve(name: str | torch.device) -> torch.device:
    """Open a device and check that it works. ``auto`` is the first CUDA device where there is one, else the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        # Kriging solves in float64, which Apple's MPS lacks. The first solve also loads CUDA's linear algebra, and
        # fails if two threads make it at once: https://github.com/pytorch/pytorch/issues/90613
        with _opening:
            torch.linalg.cholesky_ex(torch.ones(1, 1, dtype=torch.float64, device=device))[0].tolist()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise SharpnetError(
            f"The device '{name}' cannot be used ({first_sentence(error)}). Give auto, cpu, cuda or cuda:N."
        ) from error
    return device


def first_sentence(error: BaseException) -> str:
    """Return the start of one of torch's long messages."""
    return (str(error) or type(error).__name__).splitlines()[0].split(". ")[0][:120]


def free_memory(device: torch.device) -> int:
    """Return the bytes that new tensors on a device may take."""
    if device.type != "cuda":
        return psutil.virtual_memory().available
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def out_of_memory(error: BaseException) -> bool:
    """Tell whether an error says that memory ran out. Torch has a type for that only where it allocates by itself."""
    said = isinstance(error, RuntimeError) and any(words in str(error) for words in _OUT_OF_MEMORY)
    return said or isinstance(error, MemoryError | torch.OutOfMemoryError)
