"""The published fusions, against their formulas written out pixel by pixel."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from other_dates import coarse_of, dated, fine_on
from scenes import block_mean, holed, rmse

import sharpnet
from sharpnet.config import catalog
from sharpnet.methods import ESTARFM, STARFM, UBESTARFM

RADIUS = 3
FIRST, SECOND, TODAY = (fine_on(n, 0.3, (40, 40)).data[0].astype(float) + warmer for n, warmer in enumerate([-4, 6, 0]))


def blocky(image):
    return np.kron(block_mean(image, 4, 1), np.ones((4, 4)))


def run(method, *references):
    coarse, *others = (torch.as_tensor(each)[None, None] for each in (block_mean(TODAY, 4, 1), *references))
    return method(coarse, references=others)[0, 0].numpy()


def windows():
    rows, cols = np.indices(TODAY.shape)
    for at in np.ndindex(TODAY.shape):
        near = np.maximum(abs(rows - at[0]), abs(cols - at[1])) <= RADIUS
        yield at, near, np.hypot(rows - at[0], cols - at[1])


def test_starfm_follows_its_formula():
    before, today, step, expected = blocky(FIRST), blocky(TODAY), FIRST.std() / 4, np.empty_like(TODAY)
    mismatch, change = abs(FIRST - before) / step, abs(today - before) / step
    for at, near, distance in windows():
        similar = near & (abs(FIRST - FIRST[at]) <= FIRST[near].std() / 2) & (mismatch <= mismatch[at] + 0.05)
        weight = similar / ((1 + mismatch) * (1 + change) * (1 + distance / 25))
        expected[at] = np.average(FIRST + today - before, weights=weight)
    np.testing.assert_allclose(run(STARFM(radius=RADIUS), FIRST), expected, atol=1e-6)


@pytest.mark.parametrize(("method", "classes"), [(ESTARFM, 4), (UBESTARFM, 2)])
def test_estarfm_follows_its_formula(method, classes):
    fine, today, expected = np.stack([FIRST, SECOND]), blocky(TODAY), np.empty_like(TODAY)
    before, spread = np.stack([blocky(FIRST), blocky(SECOND)]), fine.std((1, 2))
    for at, near, distance in windows():
        own = fine[:, *at]
        similar = near & (abs(fine.T - own) <= 2 * spread / classes).T.all(0)
        chosen = similar if similar.sum() > 5 else near
        ours, theirs, slope = fine[:, chosen], before[:, chosen], 1.0
        bias = (ours - theirs).mean(1) * (method is UBESTARFM)
        ours, weight = ours - bias[:, None], np.ones(chosen.sum())
        if chosen is similar:
            weight = 1 / (abs((ours - theirs) / (ours + theirs)).mean(0) * (1 + distance[chosen] / RADIUS) + 1e-7)
            found = np.polyfit(theirs.ravel(), ours.ravel(), 1)[0]
            fit = np.corrcoef(theirs.ravel(), ours.ravel())[0, 1] ** 2
            changed = abs(np.diff(theirs.mean(1))) > spread.mean() / 2
            if method is ESTARFM and changed and fit * (ours.size - 2) > 4 * (1 - fit) and 0 < found <= 5:
                slope = found
        predictions = own - bias + slope * np.average(today[chosen] - theirs, 1, weight)
        expected[at] = np.average(predictions, weights=1 / (abs((today - before)[:, near].mean(1)) + 1e-4 * spread))
    np.testing.assert_allclose(run(method(radius=RADIUS), FIRST, SECOND), expected, atol=1e-6)


@pytest.mark.parametrize(("method", "level"), [("starfm", 0), ("estarfm", 0), ("ubestarfm", -3)])
def test_given_coarse_images_are_paired_and_set_the_level(tmp_path, method, level):
    def biased(number):
        coarse = coarse_of(fine_on(number, shape=(64, 64)))
        return dated(replace(coarse, data=coarse.data - 3), tmp_path, number, name="coarse")

    references = [dated(fine_on(n, shape=(64, 64)), tmp_path, n) for n in (1, 8, 12, 13)] + [biased(8), biased(12)]
    result = sharpnet.sharpen(biased(9), references=references, method=f"{method}:paper", radius=RADIUS, progress=False)
    pairs = [(each["name"], each["coarse"]) for each in result.model["bands"][0]["pairs"]]
    assert [tuple(name.rpartition("/")[2] for name in pair) for pair in pairs] == [
        ("fine8.tif", "coarse8.tif"),
        ("fine12.tif", "coarse12.tif"),
    ][: 1 if method == "starfm" else 2]
    assert np.mean(result.data - fine_on(9, shape=(64, 64)).data) == pytest.approx(level, abs=0.4)


@pytest.mark.parametrize(("contrast", "kept"), [(0.5, 0.4), (-1, 0), (2, 0.8)])
def test_damping_keeps_only_the_contrast_that_the_day_shows(contrast, kept):
    today = 300 + contrast * (FIRST - FIRST.mean())
    coarse, reference = (torch.as_tensor(image)[None, None] for image in (block_mean(today, 4, 1), FIRST))
    full, damped = (STARFM(radius=RADIUS, damping=share)(coarse, references=[reference])[0, 0] for share in (0, 0.2))
    np.testing.assert_allclose(damped.numpy() - blocky(today), kept * (full.numpy() - blocky(today)), atol=1e-6)


@pytest.mark.parametrize("name", ["starfm", "estarfm", "ubestarfm"])
def test_tuned_beats_the_paper(name):
    paper, tuned = (catalog.build(name, {"preset": preset, "radius": 6}) for preset in ("paper", "tuned"))
    assert rmse(run(tuned, FIRST, SECOND), TODAY) < rmse(run(paper, FIRST, SECOND), TODAY)


def test_where_one_reference_is_cloud_the_other_serves_alone():
    cloudy = holed(fine_on(1, 0.3, (40, 40)), np.s_[:, :24]).data[0].astype(float)
    both, alone = run(UBESTARFM(radius=RADIUS), FIRST, cloudy), run(UBESTARFM(radius=RADIUS), FIRST)
    np.testing.assert_allclose(both[:, :24], alone[:, :24], atol=0.02)
