"""Which GPUs a batch opens, on a machine that pretends to have four."""

import pytest
import torch

from sharpnet import SharpnetError
from sharpnet.batch import cluster, local
from sharpnet.batch.jobs import BatchSettings
from sharpnet.utils import devices


@pytest.fixture
def opened(monkeypatch):
    names = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(devices, "resolve", lambda name: names.append(str(name)) or torch.device(name))
    monkeypatch.setattr(devices, "free_memory", lambda device: 1 << 30)
    return names


def test_listing_the_gpus_opens_none(opened):
    assert [device.index for device in local.resolve(["auto", "2", "cuda:1", "cuda"])] == [0, 1, 2, 3, 2, 1, 0]
    assert not opened


@pytest.mark.parametrize(("name", "gpu"), [("0", "cuda:0"), ("6", "cuda:2"), ("node-3", "cuda:3")])
def test_a_dask_worker_opens_only_its_own(opened, tmp_path, name, gpu):
    arguments = cluster._Arguments(BatchSettings("sharpen", "atpk", {}, tmp_path, None), [], ["auto"])
    for _ in range(2):
        cluster._own_worker("batch", name, arguments)
    cluster._close_workers("batch")
    assert opened == [gpu]


def test_a_gpu_that_is_not_there_is_refused_at_once():
    with pytest.raises(SharpnetError, match="'cuda:99' cannot be used"):
        local.resolve(["99"])
