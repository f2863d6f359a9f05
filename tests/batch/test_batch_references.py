"""A batch with references."""

import numpy as np
from other_dates import coarse_of, dated, fine_on
from series import results, statuses

import sharpnet
from sharpnet.io.inputs import references as reader
from sharpnet.methods.temporal.stack import ReferenceStack

SHAPE = (64, 64)


def test_they_are_prepared_once_and_give_what_single_runs_do(tmp_path, monkeypatch):
    references = [dated(fine_on(n, shape=SHAPE), tmp_path / "fine", n) for n in (1, 9)]
    days = [dated(coarse_of(fine_on(n, shape=SHAPE)), tmp_path / "coarse", n, name="lst") for n in range(3)]
    prepare, calls = ReferenceStack.of, []
    monkeypatch.setattr(ReferenceStack, "of", lambda *arguments: calls.append(1) or prepare(*arguments))

    learn, samples = reader._learn_coding, []
    monkeypatch.setattr(reader, "_learn_coding", lambda *arguments: samples.append(1) or learn(*arguments))

    outcomes = sharpnet.run_batch(tmp_path / "coarse", references=tmp_path / "fine", out=tmp_path / "out")
    assert (statuses(outcomes), len(calls), len(samples)) == (["ok"] * 3, 1, 2)
    for path, found in zip(days, results(tmp_path / "out").values(), strict=True):
        np.testing.assert_allclose(found, sharpnet.sharpen(path, references=references).data, atol=1e-4)


def test_a_module_notices_a_changed_file(tmp_path):
    method, coarse = sharpnet.methods.Temporal(), coarse_of(fine_on(0, shape=SHAPE))
    for number in 1, 2:
        path = dated(fine_on(number, shape=SHAPE), tmp_path, 1)
        kept, fresh = (sharpnet.sharpen(coarse, references=[path], method=each).data for each in (method, "temporal"))
        np.testing.assert_array_equal(kept, fresh)
