"""The default with references: what it recovers, which references it trusts, and whose level it has."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from other_dates import FACTOR, SHAPE, coarse_of, dated, fine_on, roughly
from scenes import block_mean, holed, rmse, world
from scipy import ndimage
from series import day, save

import sharpnet
from sharpnet import SharpnetError
from sharpnet.errors import SharpnetWarning
from sharpnet.io.raster.source import NATIVE_TAG
from sharpnet.methods import Temporal
from sharpnet.methods.output_layers import OutputFlag
from sharpnet.methods.temporal import weights

TRUTH = fine_on(0)
COARSE = coarse_of(TRUTH)
OTHERS = [fine_on(number) for number in (1, 2, 3)]

pytestmark = pytest.mark.filterwarnings("ignore:Only .* pixels")


def sharpen(coarse, references, guides=(), **options):
    return sharpnet.sharpen(coarse, guides, references=references, progress=False, **options)


def plain_error(coarse=COARSE, method="bicubic", bias=0):
    return rmse(sharpnet.sharpen(coarse, factor=FACTOR, method=method, progress=False).data, TRUTH.data + bias)


def fitted(result, key):
    return np.array([each[key] for each in result.model["bands"][0]["references"]])


def test_auto_takes_it_and_the_finest_references_grid():
    result = sharpen(COARSE, OTHERS)
    assert (result.method, result.to_raster().grid) == ("temporal", TRUTH.grid)
    assert rmse(result.data, TRUTH.data) < 0.4 * plain_error()
    assert np.abs(block_mean(result.data, FACTOR) - COARSE.data).max() < 1e-3


def test_the_steps_of_a_reference_resampled_by_nearest_neighbour_are_not_taken_for_noise():
    def error(order):
        zoomed = ndimage.zoom(OTHERS[0].data, (1, 3, 3), order=order, mode="nearest", grid_mode=True)
        tags = OTHERS[0].tags | {NATIVE_TAG: str(TRUTH.grid.pixel_size)}
        reference = replace(OTHERS[0], data=zoomed, transform=TRUTH.grid.refine(3).transform, tags=tags)
        return rmse(block_mean(sharpen(COARSE, [reference]).data, 3), TRUTH.data)

    assert error(0) < error(3)  # It holds the same values, and holds them exactly.


@pytest.mark.parametrize("slope", [1.5, -0.5])
def test_a_linear_function_of_the_reference_is_recovered(slope):
    today = replace(TRUTH, data=290 + slope * (TRUTH.data - 300))
    assert rmse(sharpen(coarse_of(today), [TRUTH]).data, today.data) < 0.03 * abs(slope) * TRUTH.data.std()


@pytest.mark.parametrize("guides", [(), world(SHAPE).guides], ids=["unguided", "guided"])
def test_missed_cloud_gives_the_result_that_a_mask_gives_and_is_reported(guides):
    cloud, cloudy = np.s_[10:16, 12:20], replace(COARSE, data=COARSE.data.copy())
    cloudy.data[0][cloud] = 240
    result = sharpen(cloudy, OTHERS[:1], guides, layers="flags")
    np.testing.assert_allclose(result.data[0], sharpen(holed(COARSE, cloud), OTHERS[:1], guides).data[0], atol=0.01)
    assert (result.layers["flags"] == OutputFlag.CLOUD).sum() == 48 * FACTOR**2
    assert "48 coarse pixels" in result.summary
    assert np.isfinite(sharpen(cloudy, OTHERS[:1], steady=False).data).all()


def test_cold_ground_can_have_another_contrast_than_hot_ground():
    earlier = TRUTH.data - TRUTH.data.mean()
    today = replace(TRUTH, data=300 + np.logaddexp(0, earlier))
    line = np.polyval(np.polyfit(earlier.ravel(), today.data.ravel(), 1), earlier)
    missed = today.data - line
    inside = missed - np.kron(block_mean(missed, FACTOR, 1), np.ones((FACTOR, FACTOR)))
    assert rmse(sharpen(coarse_of(today), [TRUTH]).data, today.data) < 0.8 * inside.std()


def test_it_works_for_albedo():
    today, earlier = (replace(each, data=(each.data - 270) / 200, unit="albedo") for each in (TRUTH, OTHERS[0]))
    coarse = replace(COARSE, data=block_mean(today.data, FACTOR, 1), unit="albedo")
    in_kelvin = rmse(sharpen(COARSE, OTHERS[:1]).data, TRUTH.data)
    assert 200 * rmse(sharpen(coarse, [earlier]).data, today.data) == pytest.approx(in_kelvin, rel=0.05)


def test_an_unrelated_reference_does_no_harm():
    stranger = world(SHAPE, 9).temperature
    assert rmse(sharpen(COARSE, [stranger]).data, TRUTH.data) < 1.02 * plain_error(method="atpk")
    assert fitted(sharpen(COARSE, [stranger, OTHERS[0]]), "weight")[0] < 0.01


def test_the_hour_and_the_season_outweigh_the_date(tmp_path):
    today = dated(COARSE, tmp_path, 0, name="coarse")
    times = (1, "22:00"), (180, "10:00"), (365, "10:00")
    references = [dated(each, tmp_path, *time) for each, time in zip(OTHERS, times, strict=True)]
    last_night, winter, last_year = fitted(sharpen(today, references), "weight")
    assert last_year > 2 * winter > 4 * last_night


def test_a_reference_of_ten_years_ago_counts_for_little_beside_a_recent_one(tmp_path):
    references = [dated(each, tmp_path, number) for each, number in zip(OTHERS, (-365, -3652), strict=False)]
    recent, old = fitted(sharpen(dated(COARSE, tmp_path, 0, name="coarse"), references), "weight")
    assert recent > 4 * old


def test_references_are_registered():
    moved = replace(OTHERS[0], data=ndimage.shift(OTHERS[0].data, (0, 2.4, -1.0), mode="nearest"))
    result = sharpen(COARSE, [moved, *OTHERS[1:]])
    np.testing.assert_allclose(fitted(result, "shift"), [[2.4, -1], [0, 0], [0, 0]], atol=0.15)
    assert not fitted(sharpen(COARSE, [moved, *OTHERS[1:]], register=False), "shift").any()


def test_one_references_gap_is_served_by_the_others():
    gaps = np.s_[:70, :70], np.s_[50:, 50:]
    result = sharpen(COARSE, [holed(each, gap) for each, gap in zip(OTHERS, gaps, strict=False)], layers=["flags"])
    value, flags = result.data
    unseen = np.zeros(SHAPE, bool)
    unseen[50:70, 50:70] = True
    np.testing.assert_array_equal(flags == OutputFlag.NO_REFERENCE, unseen)
    assert np.isfinite(value).all()
    assert rmse(value[:48, :48], TRUTH.data[0, :48, :48]) < 0.5 * plain_error()


def test_cloud_alone_leaves_the_run_without_references():
    with pytest.warns(SharpnetWarning, match="No reference is clear"):
        result = sharpen(COARSE, [holed(TRUTH, np.s_[:, :])])
    assert (result.method, result.data.shape) == ("sharpnet", TRUTH.data.shape)


def test_guides_add_what_the_references_lack():
    change = world(SHAPE, 1).temperature
    guide = replace(change, data=(change.data - 280) / 50, unit=None, names=("dryness",))
    alone, joint = (rmse(sharpen(COARSE, OTHERS[:1], guides).data, TRUTH.data) for guides in ([], [guide]))
    assert joint < 0.85 * alone


def test_guides_add_detail_finer_than_the_references():
    land = world(SHAPE)
    coarse, blurred = land.coarse(8), land.coarse(3)
    errors = [
        rmse(sharpen(coarse, [blurred], guides, like=land.guides).data, land.temperature.data)
        for guides in ([], [land.guides])
    ]
    assert errors[1] < 0.8 * errors[0]


def test_noise_in_the_references_is_filtered_out():
    rng = np.random.default_rng(0)
    smooth = [replace(each, data=ndimage.gaussian_filter(each.data, (0, 1.5, 1.5))) for each in (TRUTH, *OTHERS)]
    noisy = [replace(each, data=each.data + rng.normal(0, 1, each.data.shape)) for each in smooth[1:]]
    assert rmse(sharpen(coarse_of(smooth[0]), noisy).data, smooth[0].data) < 0.5 / np.sqrt(3)


def test_a_rough_sensor_is_recognised_and_not_copied():
    coarse = roughly(TRUTH)
    result = sharpen(coarse, OTHERS, uncertainty=True)
    sensor, error = result.model["bands"][0]["sensor"], result.data[0] - (TRUTH.data[0] - 2)
    assert (sensor["noise"], sensor["extra_width"]) == (1, pytest.approx(0.5, abs=0.1))
    np.testing.assert_allclose(sensor["shift_cells"], [-0.25, 0], atol=0.1)
    assert np.sqrt(np.mean(error**2)) < 0.5 * plain_error(coarse, bias=-2)
    assert 0.8 < np.mean(np.abs(error) < 1.645 * result.data[1]) < 0.98


def test_a_stated_blur_does_not_make_it_undo_noise():
    coarse = roughly(TRUTH)
    assert rmse(sharpen(coarse, OTHERS, psf=0.5).data, TRUTH.data - 2) < 0.5 * plain_error(coarse, bias=-2)


@pytest.mark.parametrize(("hour", "kept"), [("10:00", 0.55), ("22:00", 0)])
def test_a_pattern_that_a_smeared_image_cannot_confirm_is_kept_at_its_hour(tmp_path, hour, kept):
    rng = np.random.default_rng(0)
    fields = replace(TRUTH, data=300 + 15 * ndimage.gaussian_filter(rng.normal(size=(1, *SHAPE)), 1.8))
    smeared = replace(COARSE, data=295 + 3 * ndimage.gaussian_filter(rng.normal(size=COARSE.data.shape), 1))
    result = sharpen(dated(smeared, tmp_path, 0, hour, "coarse"), [dated(fields, tmp_path, 8)])
    inside = [image - np.kron(block_mean(image, 4, 1), np.ones((4, 4))) for image in (result.data, fields.data)]
    assert np.sum(inside[0] * inside[1]) / np.sum(inside[1] ** 2) == pytest.approx(kept, abs=0.12)


def test_the_same_overpass_is_kept_and_its_gap_is_estimated(tmp_path):
    today, gap = dated(roughly(TRUTH), tmp_path, 0, "10:40", "coarse"), np.s_[30:70, 40:90]
    references = [dated(holed(TRUTH, gap), tmp_path, 0), dated(OTHERS[0], tmp_path, 16)]
    value, flags = sharpen(today, references, layers=["flags"]).data
    error, measured = value - TRUTH.data[0], flags == OutputFlag.MEASURED
    assert measured.sum() == 128**2 - 40 * 50
    assert np.ptp(error[measured]) < 1e-3
    assert error[measured].mean() == pytest.approx(-2, abs=0.1)
    assert rmse(error[gap], np.full((40, 50), -2)) < 0.6 * plain_error(today, bias=-2)


def test_a_night_of_the_same_date_is_no_overpass(tmp_path):
    night = replace(COARSE, data=280 + 0.2 * (COARSE.data - 300))
    for time in f"{day(0)}T22:00:00Z", day(0):
        result = sharpen(save(night, tmp_path / "night.tif", time), [dated(TRUTH, tmp_path, 0)])
        assert not fitted(result, "same_overpass").any()
        assert rmse(result.data, 280 + 0.2 * (TRUTH.data - 300)) < 0.1


def test_same_day_pairs_give_the_bias_and_the_level_is_stated(tmp_path):
    today = dated(roughly(TRUTH), tmp_path, 0, name="coarse")
    references = [dated(OTHERS[0], tmp_path, 16), dated(roughly(OTHERS[0], 1), tmp_path, 16, "10:30", "coarse")]
    ours, theirs = (sharpen(today, references, level=level) for level in ("coarse", "references"))
    assert ours.model["bands"][0]["sensor"]["bias"] == pytest.approx(-2, abs=0.1)
    assert [np.mean(each.data - TRUTH.data) for each in (ours, theirs)] == pytest.approx([-2, 0], abs=0.15)
    assert "has the coarse sensor's level" in ours.summary
    assert "has the references' level" in theirs.summary
    with pytest.raises(SharpnetError, match="needs a coarse and a fine image of the same overpass"):
        sharpen(today, references[:1], level="references")


def test_one_more_reference_or_another_order_changes_little(monkeypatch):
    monkeypatch.setattr(weights, "MOST_USED", 5)
    many = [fine_on(number) for number in range(1, 9)]
    before, after, turned = (sharpen(COARSE, each).data for each in (many[:7], many, many[::-1]))
    assert rmse(after, before) < 0.4 * rmse(after, TRUTH.data)
    assert rmse(after, turned) < 0.01


@pytest.mark.parametrize(
    ("references", "message"),
    [((), "needs references"), (torch.zeros(1, 1, 16, 16), "Pass a list"), ([torch.zeros(1, 1, 9, 9)], "Reference 1")],
)
def test_wrong_tensors_are_refused(references, message):
    with pytest.raises(SharpnetError, match=message):
        Temporal(4)(torch.zeros(1, 1, 4, 4), references=references)


def test_a_flat_reference_adds_nothing_and_takes_nothing():
    flat = replace(TRUTH, data=np.full_like(TRUTH.data, 300))
    assert rmse(sharpen(COARSE, [flat]).data, TRUTH.data) < 1.02 * plain_error(method="atpk")
    alone, beside = (rmse(sharpen(COARSE, each).data, TRUTH.data) for each in (OTHERS[:1], [flat, OTHERS[0]]))
    assert beside < 1.1 * alone


def test_error_bars_hold_where_no_reference_meets_the_coarse_image():
    value, error = sharpen(holed(COARSE, np.s_[:16, :]), [holed(OTHERS[0], np.s_[64:, :])], uncertainty=True).data
    assert 0.75 < np.mean(np.abs(value - TRUTH.data[0])[64:] < 1.645 * error[64:]) < 0.999
