"""Keeping float32 arithmetic in float32, whatever torch has been told to round it to."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import backends

_ON_CPU: tuple[Any, ...] = (backends.mkldnn.conv, backends.mkldnn.matmul)  # type: ignore[attr-defined]
_ON_GPU: tuple[Any, ...] = (backends.cudnn.conv, backends.cuda.matmul)  # type: ignore[attr-defined]
# A setting that is unset reads as its parent. With parents first, only those with a value of their own are written.
_SETTINGS: tuple[Any, ...] = (backends, backends.cudnn, *_ON_GPU, *_ON_CPU)


class _RoundingSwitch:
    """Turns off TF32 and bfloat16 kernels. The settings belong to the process, so the last thread out restores them."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._replaced: list[tuple[Any, str]] = []

    @contextmanager
    def off(self, device: torch.device) -> Iterator[None]:
        with self._lock:
            self._users += 1
            operations = _ON_CPU if device.type == "cpu" else _ON_GPU
            if any(each.fp32_precision not in ("none", "ieee") for each in operations):
                for setting in _SETTINGS:
                    if setting.fp32_precision != "ieee":
                        self._replaced.append((setting, setting.fp32_precision))
                        setting.fp32_precision = "ieee"
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                while self._replaced and not self._users:
                    setting, value = self._replaced.pop()
                    setting.fp32_precision = value


_rounding = _RoundingSwitch()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32 on a device, and restore torch's settings afterwards.

    Near 300 K, bfloat16 has steps of 2 K and TF32 of 0.25 K. cuDNN convolves in TF32 by default, in some of its
    kernels, and picks the kernel by the image's size. A result would then depend on its tiles.

    Examples:
        >>> with torch.autocast("cpu"), full_precision(torch.device("cpu")):
        ...     (torch.eye(2) @ torch.eye(2)).dtype
        torch.float32
    """
    has_autocast = torch.amp.is_autocast_available(device.type)
    with torch.autocast(device.type, enabled=False) if has_autocast else nullcontext(), _rounding.off(device):
        yield


def for_scattered_sums(values: torch.Tensor) -> torch.Tensor:
    """Return values in a type in which their scattered sums round to the same result on every run.

    A GPU adds them in no fixed order, so there it is float64. A forest can turn the last bit into tenths of a kelvin.
    """
    return values if values.device.type == "cpu" else values.double()
