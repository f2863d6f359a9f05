"""Days that take different paths through the default with references share a batch, and get their own results."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from operations import counted
from other_dates import coarse_of, dated, fine_on
from scenes import SINUSOIDAL, holed, observe, world
from scipy import ndimage
from series import results

import sharpnet
from sharpnet.methods import Temporal
from sharpnet.methods.temporal import weights

SHAPE = (96, 96)

pytestmark = pytest.mark.filterwarnings("ignore:Only .* pixels")


def unlike_days(folder):
    """A clean day, a rough one, one of a reference's overpass, a smeared one, a clouded one and an unrelated one."""
    fine = [fine_on(number, shape=SHAPE) for number in range(5)] + [world(SHAPE, 9).temperature]
    fine[1] = replace(fine[1], data=ndimage.gaussian_filter(fine[1].data, (0, 3, 3), mode="nearest"))
    days = [observe(each, 135.0, SINUSOIDAL) for each in fine]
    rng, shape = np.random.default_rng(0), days[0].data.shape
    days[3] = replace(days[3], data=0 * days[3].data + 295 + 3 * ndimage.gaussian_filter(rng.normal(size=shape), 1))
    days[4].data[0, 10:15, 10:16] = 240
    return [dated(each, folder, number, name="lst") for number, each in enumerate(days)]


def test_a_stack_of_unlike_days_gives_what_single_runs_do(tmp_path, monkeypatch):
    monkeypatch.setattr(weights, "MOST_USED", 3)
    days = unlike_days(tmp_path / "coarse")
    gaps = np.s_[20:50, 30:60], np.s_[30:60, 40:70]
    references = [
        dated(holed(fine_on(number, shape=SHAPE), gaps[number % 2]), tmp_path / "fine", number)
        for number in (2, 11, 20, 41)
    ]
    guides = dated(holed(world(SHAPE).guides, np.s_[70:73, 10:13]), tmp_path / "guides", 1)
    fit, sizes = Temporal.fit, []
    monkeypatch.setattr(Temporal, "fit", lambda self, scene: sizes.append(len(scene.coarse)) or fit(self, scene))
    options = {"references": references, "layers": ["standard_error", "flags"], "progress": False}

    sharpnet.run_batch(tmp_path / "coarse", [guides], out=tmp_path / "out", batch_size=6, **options)
    assert sizes == [6]
    alone = [sharpnet.sharpen(path, [guides], **options) for path in days]
    for found, own in zip(results(tmp_path / "out").values(), alone, strict=True):
        np.testing.assert_allclose(found, own.data, atol=2e-3)
    sensors = [each.model["bands"][0]["sensor"] for each in alone]
    assert sensors[0]["noise"] == 0 < sensors[1]["noise"]
    assert sensors[3]["doubt"] > 0
    assert sensors[2]["bias"] is not None
    assert "left out as cloud" in alone[4].summary


def test_each_sample_may_have_its_own_references():
    """They lie off each other by their own shifts, and are clearest in their own parts of the scene."""
    shape, batch = (32, 320), range(4)

    def reference(sample, number):
        image = fine_on(3 * sample + number, shape=shape).data
        image = ndimage.shift(image, (0, 0.8 * sample * (number == 1), -1.0 * (number == 1)), mode="nearest")
        image[..., np.s_[:40] if sample % 2 else np.s_[-40:]] = np.nan
        return image

    def tensor(images):
        return torch.as_tensor(np.stack(images), dtype=torch.float32)

    coarse = tensor([coarse_of(fine_on(20 + sample, shape=shape)).data for sample in batch])
    references = [tensor([reference(sample, number) for sample in batch]) for number in range(3)]
    method = Temporal(law="t4")
    together, operations = counted(method, coarse, references=references)
    alone = [counted(method, coarse[n, None], references=[each[n, None] for each in references]) for n in batch]
    torch.testing.assert_close(together, torch.cat([result for result, _ in alone]), atol=2e-3, rtol=0)
    assert operations <= 1.6 * min(count for _, count in alone)
