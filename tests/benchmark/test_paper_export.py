"""Paired differences, and the tables and figures for a paper."""

import csv
import html
import re

import numpy as np
import pytest
from click.testing import CliRunner
from markdown_it import MarkdownIt
from scipy.stats import ttest_rel

from sharpnet import SharpnetError, benchmark
from sharpnet.benchmark.leaderboard_text import omissions
from sharpnet.benchmark.paper.table import Column, Table, estimates, scores
from sharpnet.cli import commands
from sharpnet.sweep import sweep

ODD = r"[a]_b_ *c* $x^2$ <i>&amp; 5% #1 {d} ~e~ `f` | \input g--h"


def rows(errors, places=None, **more):
    places = places or range(len(errors))
    return [
        {"scene": f"s{at}", "place": str(place), "status": "ok", "rmse": error, **more}
        for at, (error, place) in enumerate(zip(errors, places, strict=True))
    ]


def test_the_intervals_are_those_of_a_paired_t_test():
    ours, theirs = np.random.default_rng(0).uniform(1, 2, (2, 7))
    found = benchmark.paired_difference(rows(ours), rows(theirs)[::-1])
    assert found.difference == pytest.approx([(ours - theirs).mean(), *ttest_rel(ours, theirs).confidence_interval()])
    assert found.change[1:] == pytest.approx(np.expm1(ttest_rel(np.log(ours), np.log(theirs)).confidence_interval()))
    assert (found.wins, found.scenes) == ((ours < theirs).sum(), 7)


def test_repeating_a_place_or_a_seed_narrows_nothing():
    ours, theirs = np.random.default_rng(1).uniform(1, 2, (2, 5)).tolist()
    once = benchmark.paired_difference(rows(ours), rows(theirs))
    dates = benchmark.paired_difference(*(rows(side * 2, [*range(5)] * 2) for side in (ours, theirs)))
    seeds = benchmark.paired_difference(*(rows(side, seed=0) + rows(side, seed=1) for side in (ours, theirs)))
    for repeated in (dates, seeds):
        assert (*repeated.difference, repeated.p) == pytest.approx((*once.difference, once.p))
    assert (seeds.wins, seeds.scenes) == (once.wins, 5)


def test_only_shared_cases_count():
    theirs = rows([2.0, 9.0, 3.0])
    theirs[1]["status"] = "skipped"
    found = benchmark.paired_difference(rows([1.0, 1.0, 1.0, 50.0]), theirs)
    assert (found.difference[0], found.scenes) == (-1.5, 2)
    assert np.isnan(found.difference[1])


def test_names_stay_text_and_numbers_are_rounded():
    gaps = estimates("Gap", [(-0.123, -0.2, -0.0001)], "+z.2f")
    table = Table(ODD, [Column("Method", [ODD], numeric=False), scores("RMSE", [0.012345]), gaps])
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(table.markdown())
    cells = re.findall("<td[^>]*>(.*?)</td>", page)
    assert "<" not in cells[0]
    assert list(map(html.unescape, cells)) == [ODD, "0.0123", "-0.12 (-0.20, +0.00)"]
    assert table.latex().splitlines()[8] == (
        r"{[}a{]}\_b\_ {*}c{*} \$x\textasciicircum{}2\$ \textless{}i\textgreater{}\&amp; 5\% \#1 \{d\} "
        r"\textasciitilde{}e\textasciitilde{} \textasciigrave{}f\textasciigrave{} \textbar{} \textbackslash{}input "
        r"g-{}-h & 0.0123 & $-$0.12 ($-$0.20, +0.00) \\"
    )


def test_every_reason_is_printed_with_its_own_scenes():
    reasons = {"a": "Too cloudy.", "b": "No guides.", "c": "No guides."}
    skipped = [{"scene": s, "factor": 4, "method": "m", "status": "skipped", "reason": r} for s, r in reasons.items()]
    assert omissions(skipped).splitlines() == [
        "m skipped 1 pair (a): Too cloudy.",
        "m skipped 2 pairs (b, c): No guides.",
    ]


def test_a_benchmark_exports_its_comparison(tmp_path):
    words = ["benchmark", "simulated:3", "-o", str(tmp_path), "--methods", "nearest", "bilinear"]
    asked = ["--baseline", "nearest", "--figures", "pdf", "--maps", "simulated-2"]
    assert "Paired differences from nearest" in CliRunner().invoke(commands, words + asked).output
    results = benchmark.read_results(tmp_path / "results.csv")
    nearest, bilinear = (np.array([r["rmse"] for r in results if r["method"] == m]) for m in ("nearest", "bilinear"))

    def paired():
        return {row["method"]: row for row in csv.DictReader((tmp_path / "paper/paired.csv").read_text().splitlines())}

    assert float(paired()["bilinear"]["rmse_difference"]) == pytest.approx((bilinear - nearest).mean(), abs=1e-5)
    figures = {path.stem: path.read_bytes() for path in tmp_path.glob("paper/*.pdf")}
    assert figures.keys() == {"paired-x4", "maps-simulated-2-x4", "speed-x4", "zones-x4"}
    assert all(pdf.startswith(b"%PDF") and b"/Type3" not in pdf for pdf in figures.values())

    CliRunner().invoke(commands, words)  # Bicubic is a baseline without being run, and the stale figures go.
    ratios = [row["ratio"] for row in results if row["method"] == "nearest"]
    assert float(paired()["nearest"]["rmse_change"]) == pytest.approx(np.exp(np.log(ratios).mean()) - 1, abs=1e-5)
    assert not list(tmp_path.glob("paper/*.pdf"))


def test_an_option_cannot_make_a_methods_label_untrue(tmp_path):
    with pytest.raises(SharpnetError, match="atprk:paper"):
        benchmark.run("simulated:1", tmp_path, methods=["atprk:paper"], options={"preset": "tuned"})


def test_a_sweep_pairs_each_combination_with_its_own_baseline(tmp_path):
    words = ["method=nearest,bilinear", "data.factor=4,8", "data.root=simulated:1", "baseline=bilinear"]
    outcome = sweep([*words, "plot.format=svg"], out=tmp_path)
    by_labels = {(row["method"], row["data.factor"]): row for row in outcome.summary}
    for factor in "48":
        ours, baseline = by_labels["nearest", factor], by_labels["bilinear", factor]
        assert ours["rmse_difference"] == pytest.approx(ours["rmse"] - baseline["rmse"])
        assert "rmse_difference" not in baseline
    assert "Paired differences from bilinear" in outcome.report
    figures = {path.stem for path in tmp_path.glob("paper/*.svg")}
    assert figures == {"plot", "paired", "maps-simulated-1-1", "maps-simulated-1-2"}
    assert (tmp_path / "paper/scores.md").read_text(encoding="utf-8").count("**") == 4  # The best at each factor.


@pytest.mark.parametrize("word", ["baseline=nope", "plot.maps=[nope]", "plot.format=nope"])
def test_a_sweeps_mistakes_are_refused_before_any_work(tmp_path, word):
    with pytest.raises(SharpnetError, match="nope"):
        sweep(["method=nearest,bilinear", word], out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "asked", [{"baseline": "nope"}, {"maps": ["nope"]}, {"figures": "nope"}, {"options": {"nope": 1}}]
)
def test_a_benchmarks_mistakes_are_refused_before_any_work(tmp_path, asked):
    with pytest.raises(SharpnetError, match="nope"):
        benchmark.run("simulated:1", tmp_path / "out", methods=["nearest"], **asked)
    assert not (tmp_path / "out").exists()
