import importlib.util
import math

import numpy as np
import pytest
from locations import ROOT
from scipy import stats

from sharpnet import SharpnetError
from sharpnet.benchmark import read_results
from sharpnet.benchmark.leaderboard import Leaderboard, interval, paired_test
from sharpnet.benchmark.results_csv import write_results


def rows_of(**ratios):
    return [
        {"scene": f"s{i}", "place": f"p{i}", "factor": 4, "method": name, "status": "ok", "ratio": ratio, "rmse": ratio}
        for name, values in ratios.items()
        for i, ratio in enumerate(values)
    ]


def script(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / "scripts" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize(("count", "tolerance"), [(9, 1e-9), (15, 0.02)])
def test_independent_places_agree_with_scipy(count, tolerance):
    gaps, places = np.random.default_rng(1).normal(0.3, 1, count), np.arange(count).astype(str)
    exact = stats.permutation_test([gaps], np.mean, permutation_type="samples", n_resamples=np.inf).pvalue
    assert paired_test(gaps, places) == pytest.approx(exact, abs=tolerance)
    expected = stats.bootstrap([gaps], np.mean, method="percentile", random_state=0).confidence_interval
    assert interval(gaps, places) == pytest.approx(tuple(expected), abs=0.04)


def test_more_dates_of_the_same_places_add_no_certainty():
    gaps, places = np.random.default_rng(1).normal(0.3, 1, 6), np.arange(6).astype(str)
    assert interval(gaps.repeat(10), places.repeat(10)) == pytest.approx(interval(gaps, places))
    assert paired_test(gaps.repeat(10), places.repeat(10)) == paired_test(gaps, places)
    assert np.isnan([*interval(gaps, np.full(6, "one")), paired_test(gaps, np.full(6, "one"))]).all()


def test_a_method_that_skips_the_hard_scenes_gets_no_rank():
    leaderboard = Leaderboard(rows_of(plain=[1, 1, 1], picky=[0.3], good=[0.25, 0.5, 1]))
    assert [(entry.method, entry.rank) for entry in leaderboard.standings] == [
        ("good", 1),
        ("plain", 2),
        ("picky", None),
    ]
    assert (leaderboard.standings[0].ratio, leaderboard.standings[0].worst) == pytest.approx((0.5, 1))
    assert leaderboard.compare("picky", "good")[0] == pytest.approx(1.2)


def test_names_stay_text_and_come_back(tmp_path):
    names = ["=1+1", "007", "2020_01", "-5", "'quoted", 'a,"b"\nc', "São Paulo"]
    write_results(tmp_path / "r.csv", [row | {"scene": name} for name in names for row in rows_of(m=[0.5])])
    written, rows = (tmp_path / "r.csv").read_text(encoding="utf-8"), read_results(tmp_path / "r.csv")
    assert '"\'=1+1"' in written
    assert '"007"' in written
    assert [row["scene"] for row in rows] == names
    assert (rows[0]["rmse"], math.isnan(rows[0]["ssim"])) == (0.5, True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",1\n", ",2\n", "newer sharpnet"),
        (",", ";", "no column 'scene'"),
        ("0.5", "0,5", "Row 1"),
        ("ok", "OK", "status"),
    ],
)
def test_a_changed_table_is_refused(tmp_path, old, new, message):
    path = tmp_path / "r.csv"
    write_results(path, rows_of(m=[0.5]))
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(SharpnetError, match=message):
        read_results(path)


def test_the_markdown_leaderboard():
    rows = rows_of(bicubic=[1, 1, 1], good=[0.5, 0.5, 0.5], picky=[0.3])
    lines = script("leaderboard").markdown([*rows, *(row | {"factor": 10} for row in rows[:3])]).splitlines()
    assert lines[0] == "| Method | ×4 | ×10 | Worst | RMSE | Seconds |"
    assert lines[2] == "| good | **0.500** (0.50 to 0.50) | – | 0.50 | 0.500 | – |"
    assert lines[4].startswith("| picky | 0.300, 1 scene only |")


def test_the_agreement_of_two_rankings():
    true = {"a": 0.5, "b": 0.6, "c": 1.0}
    found = script("rank_agreement").agreement([(true, true), ({"a": 0.7, "b": 0.6, "c": 1.0}, true)])
    assert list(found.values()) == pytest.approx([0.5, 5 / 6, 0.1, 0.2])
