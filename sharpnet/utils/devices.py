"""Choosing where to compute."""

import torch

from sharpnet.errors import SharpnetError


def resolve(name: str | torch.device) -> torch.device:
    """``auto`` is the first CUDA device where there is one, else the CPU."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.float64, device=device).tolist()  # Kriging needs float64, which Apple's MPS lacks.
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0][:120]
        raise SharpnetError(f"The device '{name}' cannot be used ({cause}). Give auto, cpu, cuda or cuda:N.") from error
    return device
