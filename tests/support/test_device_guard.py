"""The guard must catch what a GPU would, or the contract test proves nothing."""

import numpy as np
import pytest
import torch
from device_guard import PRETEND, DeviceGuard, on_device

BUGS = {
    "a constant made on the host": lambda x: x + torch.ones(3),
    "an array from numpy": lambda x: x * torch.from_numpy(np.ones(3)),
    "joined with a host tensor": lambda x: torch.cat([x, torch.zeros(1)]),
    "a derived tensor sent to numpy": lambda x: (x * 2).sum(0).numpy(),
    "an implicit array": lambda x: np.asarray(x),
    "a module left behind": lambda x: torch.nn.Linear(3, 1)(x),
    "a host tensor indexed from the device": lambda x: torch.ones(3)[x.long()],
    "a type copied without the device": lambda x: x - torch.ones(3).to(x.dtype),
}


@pytest.mark.parametrize("bug", BUGS)
def test_it_catches(bug):
    with DeviceGuard(), pytest.raises(RuntimeError, match="on the device"):
        BUGS[bug](torch.ones(3).to(PRETEND))


def test_it_allows_sound_code_and_counts_waits():
    with DeviceGuard() as guard:
        x = torch.ones(3, device=PRETEND)
        y = torch.nn.Linear(3, 3).to(PRETEND)(x) + torch.arange(3, device=x.device) + torch.ones(3).to(x)
        assert on_device(y[torch.tensor([0, 2])] * torch.tensor(2.0))
        assert guard.waits == 0
        assert y.detach().cpu().numpy().shape == (3,)
        assert guard.waits == 1


def test_it_counts_tf32_and_float64_convolutions(tf32):
    with DeviceGuard() as guard:
        x = torch.ones(1, 1, 3, 3, device=PRETEND)
        torch.conv2d(x, x), x @ x, torch.conv2d(x.double(), x.double()), x.double() @ x.double()
    assert (guard.rounded.total(), guard.slow.total()) == (2, 1)
