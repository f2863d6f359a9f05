"""Copies between the host and a device that do not make the host wait for the device's queue."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor

Label = TypeVar("Label")

_AHEAD = 2  # The tiles that a device may be working on while an earlier one is handed over.


def upload(data: NDArray[Any] | Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Copy ``data`` to a device without waiting for the work that is queued there."""
    tensor = torch.as_tensor(data, dtype=dtype)
    if device.type == "cuda" and tensor.device.type == "cpu":
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=device.type != "cpu")


def download(items: Iterable[tuple[Label, Tensor]]) -> Iterator[tuple[Label, NDArray[Any]]]:
    """Yield each labelled tensor as an array. A GPU's is yielded once later ones are queued, to keep it busy."""
    pending: deque[tuple[Label, Tensor, torch.Event]] = deque()

    def arrived() -> tuple[Label, NDArray[Any]]:
        label, copy, done = pending.popleft()
        done.synchronize()
        return label, copy.numpy()

    for label, tensor in items:
        if tensor.device.type == "cpu":
            yield label, tensor.numpy()
            continue
        copy = tensor.to("cpu", non_blocking=True)
        pending.append((label, copy, torch.accelerator.current_stream(tensor.device).record_event()))
        if len(pending) > _AHEAD:
            yield arrived()
    while pending:
        yield arrived()


def known_to_be_full(mask: Tensor) -> bool:
    """Tell whether a mask is known to have no zero. On a GPU it is not known, since asking would wait for the queue."""
    return mask.device.type == "cpu" and bool(mask.all())


def on_host(tensor: Tensor) -> Tensor:
    """Return a CPU copy of a tensor that no longer changes. The copy is made once, however many tiles ask."""
    if tensor.device.type == "cpu":
        return tensor
    if "_on_host" not in vars(tensor):
        vars(tensor)["_on_host"] = tensor.detach().cpu()
    return vars(tensor)["_on_host"]
