"""Grainy guides are softened at ratios where the coarse image cannot show that they are too sharp."""

import numpy as np
import pytest
import torch
from scenes import block_mean, rmse
from scipy.ndimage import gaussian_filter

from sharpnet.methods import LocalRidge

NOISE = np.random.default_rng(0).standard_normal((3, 1, 240, 240))
FIELD, HIDDEN = (image / image.std() for image in gaussian_filter(NOISE[:2], (0, 0, 8, 8)))


def errors(guide, truth, ratio=24):
    """Return the error with `steady`, and without."""
    coarse, guide = (torch.tensor(image[None]).float() for image in (block_mean(truth, ratio, 1), guide))
    return [rmse(LocalRidge(steady=on, align="none")(coarse, guide)[0], truth) for on in (True, False)]


def test_speckle_in_a_guide_is_kept_out_of_the_result():
    steady, plain = errors(FIELD + 3 * NOISE[2], 300 + 2 * FIELD + 0.7 * HIDDEN)
    assert steady < 0.7 * plain


@pytest.mark.parametrize("speckle", [0, 3], ids=["smooth", "grainy but exact"])
def test_a_smooth_or_exact_guide_is_left_as_it_is(speckle):
    guide = FIELD + speckle * NOISE[2]
    steady, plain = errors(guide, 300 + 2 * guide + (0 if speckle else 0.7) * HIDDEN)
    assert steady == pytest.approx(plain, rel=0.01)


def test_slopes_shrink_with_the_ratio_and_with_what_the_guides_leave_unexplained():
    def kept(truth, ratio):
        coarse, guide = (torch.tensor(image[None]).float() for image in (block_mean(truth, ratio, 1), FIELD))
        methods = LocalRidge(window=0), LocalRidge(window=0, shrinkage=0)
        shrunk, full = (float(each.fit(each.scene(coarse, guide)).trend.overall[0, 1]) for each in methods)
        return shrunk / full

    half_hidden = 300 + FIELD + HIDDEN
    assert kept(half_hidden, 4) == 1
    assert kept(half_hidden, 12) == pytest.approx(1 / (1 + 0.16 * np.log(3) * 0.5**0.5), abs=0.02)
    assert kept(300 + FIELD, 12) > 0.97
