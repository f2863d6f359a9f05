"""The presets of the published methods, and the options that the tuned ones set."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scenes import ROLES, block_mean, rmse, tensors, world
from scipy import ndimage

import sharpnet
from sharpnet import SharpnetError, benchmark, methods
from sharpnet.benchmark.leaderboard_text import tables
from sharpnet.config import catalog
from sharpnet.sweep import sweep

PUBLISHED = [name for name in catalog.names() if catalog.presets(catalog.config(name))]
GUIDED = [name for name in PUBLISHED if catalog.config(name)["about"]["guided"]]


def build(name, **options):
    return catalog.build(name, {"factor": 4, "law": "t4", "roles": ROLES, **options})


def field(seed, width, shape=(96, 96)):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return values / values.std()


def as_batch(*images):
    return torch.as_tensor(np.stack(images), dtype=torch.float32)[None]


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_method_has_both_presets_and_is_tuned_by_name(name):
    config = catalog.config(name)
    assert (list(config["presets"]), config["preset"]) == (["paper", "tuned"], "tuned")
    assert not any(config.keys() & options.keys() for options in config["presets"].values())


@pytest.mark.parametrize("name", GUIDED)
def test_tuned_beats_the_paper_and_interpolation_where_heat_has_spread(name):
    coarse, guides, truth = tensors()
    few = {"trees": 8} if name in ("dms", "rf", "ts2urf") else {}
    paper, tuned = (rmse(build(name, preset=preset, **few)(coarse, guides), truth) for preset in ("paper", "tuned"))
    assert tuned < min(paper, rmse(build("bicubic")(coarse), truth))


@pytest.mark.parametrize("name", ["atprk", "gwrk", "tsharp"])
def test_these_papers_are_the_classes_defaults(name):
    coarse, guides, _ = tensors()
    paper = build(name, preset="paper")
    assert torch.equal(paper(coarse, guides), type(paper)(4, law="t4", roles=ROLES)(coarse, guides))


def test_a_result_names_its_preset_and_an_option_overrides_it():
    land = world()
    tuned, paper, edited = (
        sharpnet.sharpen(land.coarse(4), [land.guides], method=method, **options)
        for method, options in (("atprk", {}), ("atprk:paper", {}), ("atprk", {"preset": "paper", "guide_blur": 1}))
    )
    for result, preset in ((tuned, "tuned"), (paper, "paper"), (edited, "paper")):
        assert result.summary.splitlines()[0].endswith(f"preset {preset}")
        assert f'"preset": "{preset}"' in result.tags["SHARPNET_OPTIONS"]
    assert [each.model["bands"][0]["sensor"]["guide_blur"] for each in (paper, edited)] == [0, 1]
    with pytest.raises(SharpnetError, match="paper"):
        sharpnet.sharpen(land.coarse(4), [land.guides], method="atprk:papr")


def test_leaderboards_and_sweeps_name_the_preset(tmp_path):
    names = ["bicubic", "atpk", "atpk:tuned", "atpk:paper"]
    rows = benchmark.run("simulated:1", tmp_path / "board", methods=names, progress=False)
    assert [(row["method"], row["preset"]) for row in rows] == [
        ("bicubic", ""),
        ("atpk", "tuned"),
        ("atpk:paper", "paper"),
    ]
    for text in (
        tables(benchmark.read_results(tmp_path / "board/results.csv")),
        (tmp_path / "board/report.html").read_text("utf-8"),
    ):
        assert "atpk (tuned)" in text
        assert "atpk (paper)" in text
    outcome = sweep(["method=bicubic,atpk", "data.root=simulated:1", "plot.format=svg"], out=tmp_path / "sweep")
    assert all(
        "atpk (tuned)" in (tmp_path / f"sweep/paper/{name}.svg").read_text("utf-8") for name in ("plot", "paired")
    )
    assert [row["preset"] for row in outcome.summary] == ["", "tuned"]


@pytest.mark.parametrize("method", [methods.ATPRK, methods.GWRK, methods.DCK, methods.MARS])
def test_damping_moves_the_result_that_share_towards_kriging(method):
    guide = field(0, 1.5)
    coarse, guides = as_batch(block_mean(300 + 2 * guide, 4, 1)), as_batch(guide)
    full, damped = (
        method(residual="kriged", damping=share) if method is methods.MARS else method(damping=share)
        for share in (0, 0.4)
    )
    kriged = methods.ATPK(4)(coarse)
    kept = rmse(damped(coarse, guides), kriged) / rmse(full(coarse, guides), kriged)
    assert kept == pytest.approx(0.6, abs=0.05)


def test_damping_leaves_useless_guides_out_and_spares_albedo():
    guide, other = field(0, 1.5), field(1, 1.5)
    method = methods.ATPRK(damping=0.4)
    coarse = as_batch(block_mean(300 + other, 4, 1))
    assert rmse(method(coarse, as_batch(guide)), methods.ATPK(4, neighbours=5)(coarse)) < 1e-3
    albedo = as_batch(0.3 + 0.03 * guide)
    scene = replace(method.scene(torch.as_tensor(block_mean(albedo, 4, 1)), as_batch(guide)), reflective=True)
    assert rmse(method.predict(method.fit(scene), scene.tile(scene.footprint.fine))["value"], albedo) < 1e-4


def test_a_tuned_local_method_follows_a_slope_that_changes_sign():
    guide = field(0, 2.0)
    truth = 300 + 3 * guide * np.linspace(-1, 1, 96)
    coarse, guides = as_batch(block_mean(truth, 4, 1)), as_batch(guide)
    assert rmse(catalog.build("gwrk")(coarse, guides), truth) < 0.9 * rmse(methods.ATPK(4)(coarse), truth)


def test_the_scene_blur_follows_the_softness_of_the_truth_unless_one_is_given():
    guide = field(0, 1.0, (160, 160))
    coarse = as_batch(block_mean(300 + 3 * ndimage.gaussian_filter(guide, 2.0), 4, 1))

    def blur(**options):
        method = methods.ATPRK(scene_blur=True, **options)
        return method.fit(method.scene(coarse, as_batch(guide))).sensor.blur[0]

    assert blur() == pytest.approx(2.0, abs=0.3)
    assert blur(guide_blur=0.2) == 0.2


@pytest.mark.parametrize(
    "make",
    [methods.ATPRK, lambda **o: methods.GWRK(bandwidth=12, **o), lambda **o: methods.RandomForest(trees=10, **o)],
)
def test_a_fit_on_detail_is_not_misled_by_a_regional_trend(make):
    region = np.linspace(-4, 4, 96)[:, None] * np.ones(96)
    guide = field(0, 2.0)
    truth = 300 + guide - 2 * region
    coarse, guides = as_batch(block_mean(truth, 4, 1)), as_batch(guide + region)
    assert rmse(make(detail=1.0)(coarse, guides), truth) < 0.6 * rmse(make()(coarse, guides), truth)
    assert abs(float(make(detail=1.0, residual="none")(coarse, guides).mean()) - 300) < 0.1


def test_the_papers_sfim_takes_a_fine_albedo_as_it_is():
    fine = 0.2 + 0.02 * field(0, 1.0, (60, 60))
    coarse = block_mean(0.05 + 1.3 * fine, 5, 1)
    result = catalog.build("sfim", {"preset": "paper"})(as_batch(coarse), as_batch(fine))[0, 0]
    expected = np.kron(coarse, np.ones((5, 5))) * fine / ndimage.uniform_filter(fine, 5)
    np.testing.assert_allclose(result[2:-2, 2:-2], expected[2:-2, 2:-2], atol=1e-5)


@pytest.mark.parametrize("name", ["pocs", "backprojection"])
def test_the_papers_frames_are_neither_registered_nor_left_out(name):
    first, unlike = (as_batch(300 + field(seed, 1.0, (16, 16))) for seed in (0, 1))
    given = catalog.build(name, {"factor": 2, "shifts": [(0, 0)], "offsets": [0], "min_match": 0, "iterations": 5})
    paper = catalog.build(name, {"factor": 2, "preset": "paper", "iterations": 5})
    torch.testing.assert_close(paper(first, frames=[unlike]), given(first, frames=[unlike]))


@pytest.mark.parametrize("option", [{"damping": 1}, {"damping": -0.1}, {"detail": -1}, {"detail": 1e6}])
def test_bad_options_are_named(option):
    with pytest.raises(SharpnetError, match=next(iter(option))):
        methods.ATPRK(**option)
