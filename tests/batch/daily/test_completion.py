"""The completion of a coarse series, on arrays."""

import numpy as np
import pytest
from scipy import ndimage

from sharpnet.batch.daily.completion import NEIGHBOURS, CoarseSeries, Completion
from sharpnet.batch.daily.level import Climate, Levels, estimate_level

SIDE = 24
CLIMATE = Climate(weather=3.0)


def field(rng, width=2.0):
    noise = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), width, mode="wrap")
    return (noise / noise.std()).astype(np.float32)


def completion(images, read=None):
    return Completion(CoarseSeries(sorted(images), read or images.get, np.ones((SIDE, SIDE), bool)), CLIMATE)


def weather(rng, count, size, lasting=3.0):
    """Draws from an exponential covariance, by its Cholesky factor."""
    lags = np.abs(np.arange(count)[:, None] - np.arange(count))
    return size * np.linalg.cholesky(np.exp(-lags / lasting)) @ rng.normal(size=count)


@pytest.mark.parametrize(("size", "known"), [(0.5, 14), (3.0, 14), (3.0, 2)])
def test_the_levels_error_bars_hold_for_calm_and_for_sparse_series(size, known):
    rng, scores = np.random.default_rng(0), []
    for _ in range(80):
        levels, (day, *days) = 290 + weather(rng, 30, size), rng.permutation(30)[: known + 1]
        measured = Levels(np.array(days), levels[days], np.zeros(known), np.zeros(known, bool))
        found = estimate_level(day, measured, CLIMATE)
        scores.append((found.mean - levels[day]) / found.variance**0.5)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.25


def test_the_annual_cycle_bridges_a_long_gap():
    days = np.r_[100:140:4, 260:300:4]
    levels = 285 + 14 * np.cos(2 * np.pi * (days - 200) / 365.25)
    found = estimate_level(200, Levels(days, levels, 0 * levels, days < 0), Climate.of("temperature", 45, 285))
    assert found.mean == pytest.approx(299, abs=0.5)
    assert levels.max() < 293


def test_which_half_is_clear_does_not_move_the_level():
    """One half is 20 K warmer, and the days show the two in turn."""
    ground, images = np.where(np.arange(SIDE) < SIDE // 2, 290, 310) + np.zeros((SIDE, 1), np.float32), {}
    for day in range(8):
        images[day] = (ground + day).astype(np.float32)
        images[day][:, np.s_[:10] if day % 2 else np.s_[14:]] = np.nan
    np.testing.assert_allclose(completion(images)(4)[0], ground + 4, atol=0.3)


def test_the_error_bars_hold_under_cloud():
    rng, scores = np.random.default_rng(1), []
    lasting = 290 + 3 * field(rng)
    truth = [lasting + level + field(rng, 4) + 0.3 * field(rng, 0) for level in weather(rng, 30, 3).astype(np.float32)]
    complete = completion({day: np.where(field(rng, 3) > 0, np.nan, image) for day, image in enumerate(truth)})
    for day, image in enumerate(truth):
        values, variance = complete(day)
        np.testing.assert_array_equal(values[variance == 0], image[variance == 0])
        scores += [*np.abs(values - image)[variance > 0] / np.sqrt(variance[variance > 0])]
    assert 0.85 < np.mean(np.array(scores) < 1.645) < 0.97


def test_a_clouds_cold_rim_is_not_deepened():
    images = {day: np.full((SIDE, SIDE), 300, np.float32) for day in range(5)}
    images[2][:, 11], images[2][:, 12:] = 294, np.nan
    values = completion(images)(2)[0]
    assert values.min() >= 294
    assert values[:, -1].min() > 298


def test_a_day_reads_only_its_neighbours_however_long_the_series():
    read = []
    images = dict.fromkeys({*range(365)} - {180}, np.full((SIDE, SIDE), 300, np.float32))
    completion(images, lambda day: read.append(day) or images[day])(180)
    assert sorted(read) == [day for day in images if abs(day - 180) <= NEIGHBOURS]
