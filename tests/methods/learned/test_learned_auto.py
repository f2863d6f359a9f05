"""Which method `auto` stands for, and what the commands say of it."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scenes import rmse, world
from series import results, rows, write_series

import sharpnet
from sharpnet import SharpnetError, sharpen
from sharpnet.benchmark import run_case
from sharpnet.cli import commands
from sharpnet.config import catalog
from sharpnet.data import find_sources, make_pair
from sharpnet.methods.learned.networks.weights import shipped_weights

LAND = world()
COARSE = LAND.coarse(4)


@pytest.mark.parametrize(
    ("ratio", "inside"), [(1, False), (1.9, False), (1.995, True), (2, True), (33, True), (100.5, True), (102, False)]
)
def test_auto_is_the_learned_method_at_the_tested_factors(ratio, inside):
    found = [catalog.choose(roles, ratio=ratio) for roles in (["guides"], [])]
    assert found == (["sharpnet"] * 2 if inside else ["local-ridge", "atpk"])


def test_beyond_them_it_says_that_accuracy_is_unmeasured():
    land = world((330, 440))
    for factor, options, method in (
        (110, {}, "local-ridge"),
        (110, {"method": "sharpnet"}, "sharpnet"),
        (110, {"checkpoint": shipped_weights()}, "sharpnet"),
    ):
        result = sharpen(land.coarse(factor), land.guides, **options)
        assert (result.method, result.summary.count("Accuracy at a factor of 110 is unmeasured")) == (method, 1)
    alone = sharpen(COARSE, factor=1.5)
    assert (alone.method, "a factor of 1.5 is unmeasured" in alone.summary) == ("atpk", True)
    assert "unmeasured" not in sharpen(land.coarse(110), land.guides, method="local-ridge").summary
    assert "unmeasured" not in sharpen(COARSE, factor=25).summary


@pytest.mark.parametrize(
    ("guides", "options", "method"),
    [
        (True, {"robust": True}, "local-ridge"),
        (True, {"ridge": 0.01, "uncertainty": True}, "local-ridge"),
        (True, {"layers": ["coefficients"]}, "local-ridge"),
        (True, {"exact": True, "guide_blur": 1.0, "layers": ["flags"]}, "sharpnet"),
        (False, {"variogram": "spherical"}, "atpk"),
        (False, {"exact": True, "uncertainty": True}, "sharpnet"),
    ],
)
def test_an_option_that_only_the_classic_method_has_selects_it(guides, options, method):
    result = sharpen(COARSE, [LAND.guides] * guides, like=LAND.guides, **options)
    assert (result.method, result.tags["SHARPNET_METHOD"]) == (method, method)
    assert "unmeasured" not in result.summary


def test_options_of_two_methods_are_refused_together():
    with pytest.raises(SharpnetError, match="option of sharpnet: 'robust'"):
        sharpen(COARSE, LAND.guides, checkpoint=shipped_weights(), robust=True)


def test_the_summary_says_whether_guides_were_used():
    assert "Guides explain" in sharpen(COARSE, LAND.guides).summary
    assert "Guides: none used" in sharpen(COARSE, factor=4).summary


def test_the_listing_gives_autos_options_as_the_learned_methods():
    auto, own = (CliRunner().invoke(commands, ["methods", name, "--json"]).output for name in ("auto", "sharpnet"))
    assert auto == own
    assert {"checkpoint", "exact", "align", "damp"} <= {option["name"] for option in json.loads(own)}


def test_a_benchmark_gives_it_the_guides_though_it_needs_none():
    pair = make_pair(find_sources("simulated:1")[0], 4)
    case = run_case(pair, "sharpnet", device="cpu")
    guided, alone = (sharpen(pair.coarse, guides, like=pair.truth).data for guides in (pair.guides, ()))
    np.testing.assert_allclose(case.image, guided, atol=1e-3)
    assert case.row["rmse"] < 0.5 * rmse(alone, pair.truth.data)


def test_a_batch_gives_it_the_guides_too(tmp_path):
    coarse, guides = write_series(tmp_path, 2)
    for name, given in (("guided", {"guides": guides}), ("alone", {"factor": 4})):
        sharpnet.run_batch(coarse, out=tmp_path / name, devices="cpu", **given)
        assert {row["method"] for row in rows(tmp_path / name).values()} == {"sharpnet"}
    guided, alone = (results(tmp_path / name) for name in ("guided", "alone"))
    first = min(guided)
    assert rmse(guided[first], LAND.temperature.data) < 0.7 * rmse(alone[first], LAND.temperature.data)
