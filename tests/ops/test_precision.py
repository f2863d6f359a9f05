"""TF32 is off inside a method, and torch's settings are the user's again afterwards."""

import pytest
import torch
from torch import backends

from sharpnet.ops.precision import full_precision

GPU, CPU = torch.device("meta"), torch.device("cpu")
OPERATIONS = backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.conv, backends.mkldnn.matmul


def settings():
    return [each.fp32_precision for each in (backends, backends.cudnn, backends.cudnn.rnn, *OPERATIONS)]


def settings_under(parent):
    """What they read under another parent, which tells those with a value of their own from those that inherit."""
    with backends.flags(parent):
        return settings()


@pytest.mark.parametrize(
    ("setting", "value", "place"),
    [
        (backends, "none", GPU),
        (backends, "tf32", GPU),
        (backends.cudnn, "tf32", GPU),
        (backends.cuda.matmul, "tf32", GPU),
        (backends.mkldnn.matmul, "bf16", CPU),
    ],
)
def test_the_settings_come_back_as_they_were_even_after_an_error(setting, value, place):
    original, setting.fp32_precision, inside = setting.fp32_precision, value, []

    def fail():
        with full_precision(place):
            inside.extend(each.fp32_precision for each in OPERATIONS)
            raise KeyError

    try:
        before = settings(), settings_under("ieee"), settings_under("tf32")
        with pytest.raises(KeyError):
            fail()
        assert inside == ["ieee"] * 4
        assert (settings(), settings_under("ieee"), settings_under("tf32")) == before
    finally:
        setting.fp32_precision = original
    assert backends.cudnn.allow_tf32  # Reading this older flag raises if the newer ones disagree with it.


def test_overlapping_runs_keep_it_off_until_the_last_ends():
    before, first, second = settings(), full_precision(GPU), full_precision(GPU)
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    during = backends.cudnn.conv.fp32_precision
    second.__exit__(None, None, None)
    assert (during, settings()) == ("ieee", before)


def test_a_run_on_the_cpu_changes_nothing_by_default():
    before = settings()
    with full_precision(CPU):
        assert settings() == before
