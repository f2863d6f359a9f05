import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from rasterio.warp import Resampling, reproject

from sharpnet.benchmark import run_case
from sharpnet.data import Degradation, find_sources, make_pair


def repeated(pair):
    return pair.coarse.data.astype(float).repeat(4, 1).repeat(4, 2)


def rms(error):
    return np.sqrt(np.nanmean(np.square(error)))


def test_scores_match_numpy_and_gdal(pair):
    case = run_case(pair, "nearest")
    coarse, cubic = pair.coarse, np.empty_like(pair.truth.data[0])
    reproject(
        np.pad(coarse.data[0], 2, "edge"),
        cubic,
        src_transform=coarse.transform * coarse.transform.translation(-2, -2),
        src_crs=coarse.crs,
        dst_transform=pair.truth.transform,
        dst_crs=coarse.crs,
        resampling=Resampling.cubic,
    )
    expected = rms(repeated(pair) - pair.truth.data)
    assert case.row["rmse"] == pytest.approx(expected, rel=1e-4)
    assert case.row["ratio"] == pytest.approx(expected / rms(cubic - pair.truth.data[0]), rel=5e-3)
    corner = (repeated(pair) - pair.truth.data)[0, :30, :30]
    assert float(case.zones["rmse"][0, 0, 0]) == pytest.approx(rms(corner), rel=1e-4)
    assert case.image.shape == pair.truth.data.shape


def test_pixels_left_empty_count_with_their_coarse_value(pair, outside):
    row = run_case(pair, outside("Holed", text="offset: 3")).row
    error = repeated(pair) - pair.truth.data
    error[:, 30:] += 3
    assert (row["filled"], row["rmse"]) == (0.75, pytest.approx(rms(error), rel=1e-4))


def test_pixels_under_a_gap_are_scored_for_no_method(pair, outside):
    coarse, truth = pair.coarse.data.copy(), pair.truth.data.copy()
    coarse[:, :5, :5] = truth[:, -3:] = np.nan
    cloudy = replace(pair, coarse=replace(pair.coarse, data=coarse), truth=replace(pair.truth, data=truth))
    for method in "nearest", outside("Repeat"):
        row = run_case(cloudy, method).row
        assert (row["pixels"], row["filled"]) == (117 * 160 - 400, 1)
        assert row["rmse"] == pytest.approx(rms(repeated(cloudy) - truth), rel=1e-4)


def test_the_offset_between_two_sensors_is_removed(pair):
    warmer = replace(pair, truth=replace(pair.truth, data=pair.truth.data + 5))
    assert run_case(warmer, "nearest").row["rmse"] > 5
    expected = np.std(repeated(pair) - pair.truth.data)
    assert run_case(replace(warmer, real=True), "nearest").row["rmse"] == pytest.approx(expected, rel=1e-4)


def test_methods_are_told_of_a_gaussian_blur():
    blurred = make_pair(find_sources("simulated:1")[0], 4, Degradation("gaussian", 0.3))
    told, untold = (run_case(blurred, {"_target_": "sharpnet.methods.ATPK", "psf": psf}).row for psf in (None, 0.0))
    assert told["conservation"] < 0.02 < untold["conservation"]


@pytest.mark.parametrize(
    ("target", "text", "status", "reason"),
    [
        ("Crashes", "", "failed", "RuntimeError: <b>no</b> luck"),
        ("Exits", "", "failed", "SystemExit"),
        ("Unchanged", "", "failed", "shape (1, 1, 120, 160)"),
        ("Repeat", "ofset: 1", "failed", "Did you mean 'offset'"),
        ("Absent", "", "failed", "Cannot import"),
        ("Repeat", "factor: null", "ok", ""),
    ],
)
def test_a_method_never_stops_the_run(pair, outside, target, text, status, reason):
    row = run_case(pair, outside(target, text=text), label="mine").row
    assert (row["method"], row["status"], "rmse" in row) == ("mine", status, status == "ok")
    assert reason in row["reason"]


def test_methods_that_do_not_apply_are_skipped(pair, outside):
    unguided = run_case(replace(pair, guides=[]), "atprk").row
    assert (unguided["status"], "needs guides" in unguided["reason"]) == ("skipped", True)
    uneven = make_pair(pair.source, 4.5)
    plain = run_case(uneven, outside("Repeat")).row
    assert (plain["status"], "whole factor" in plain["reason"]) == ("skipped", True)
    assert run_case(uneven, "bicubic").row["ratio"] == pytest.approx(1)


def test_the_seed_decides_a_random_method_and_leaves_the_callers_generator(pair, outside):
    before = torch.get_rng_state()
    first, again, other = (run_case(pair, outside("Noisy"), seed=seed).row["rmse"] for seed in (1, 1, 2))
    assert first == again != other
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere freed memory is not handed back first")
def test_peak_memory_is_each_methods_own(pair, outside):
    hungry, modest = (run_case(pair, outside(name), device="cpu").row["peak_mb"] for name in ("Hungry", "Repeat"))
    assert modest < 40 < 80 < hungry < 200


def test_a_scene_without_references_is_skipped_with_a_remedy_for_benchmarks():
    row = run_case(make_pair(find_sources("simulated:1")[0], 4), "starfm").row
    assert row["status"] == "skipped"
    assert "series folder" in row["reason"]
