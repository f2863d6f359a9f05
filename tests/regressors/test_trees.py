"""The forests, their features and the data mining sharpener, against independent references."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scenes import ROLES, rmse, tensors, world
from scipy import ndimage
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge

import sharpnet
from sharpnet.errors import SharpnetError
from sharpnet.features import build
from sharpnet.features.haze import subtract_haze
from sharpnet.features.superpixel_context import TARGET, with_context
from sharpnet.grid import Window
from sharpnet.methods import DMS, Bicubic, RandomForest, TS2uRF
from sharpnet.ops.rolling_guidance import joint_bilateral, rolling_guidance
from sharpnet.ops.superpixels import BLOCK, number_across_blocks, segment, superpixel_mean
from sharpnet.ops.trees.bagging import TrainingSet, grow_tree
from sharpnet.ops.trees.forest import Forest, LinearLeafForest
from sharpnet.regressors.dms import homogeneity_weights
from sharpnet.regressors.forest import ForestRegressor

METHODS = (DMS, RandomForest, TS2uRF)


def table(count=1500, seed=0):
    rng = np.random.default_rng(seed)
    rows = rng.random((count, 4), np.float32)
    target = 10 * np.sin(3 * rows[:, 0] * rows[:, 1]) + 5 * rows[:, 2] + rng.normal(0, 0.5, count)
    return rows, target.astype(np.float32)


def whole(scene):
    return scene.tile(scene.footprint.fine)


@pytest.mark.parametrize("use_sklearn", [True, False])
def test_the_forest_matches_scikit_learn(use_sklearn, device):
    peer = RandomForestRegressor(12, random_state=0).fit(*table())
    rows = table(600, seed=1)[0]
    for row, tree in zip(rows, peer.estimators_, strict=False):  # As close to a threshold as float32 comes.
        row[tree.tree_.feature[0]] = tree.tree_.threshold[0]
    out = Forest(peer.estimators_, use_sklearn).to(device)(torch.as_tensor(rows, device=device).reshape(2, 15, 20, 4))
    assert out.shape == (2, 15, 20)
    np.testing.assert_allclose(out.cpu().flatten(), peer.predict(rows), atol=1e-4, rtol=0)


def test_linear_leaves_match_a_ridge_in_each_leaf(device):
    (rows, target), new = table(), 1.6 * table(300, seed=1)[0] - 0.3
    trees = RandomForestRegressor(3, max_leaf_nodes=6, random_state=0).fit(rows, target).estimators_
    free, limited = np.zeros((2, len(trees), len(new)))
    for number, tree in enumerate(trees):
        for leaf in np.unique(tree.apply(new)):
            old, here = tree.apply(rows) == leaf, tree.apply(new) == leaf
            free[number, here] = Ridge(0.5).fit(rows[old], target[old]).predict(new[here])
            slack = 0.1 * np.ptp(target[old])
            limited[number, here] = free[number, here].clip(target[old].min() - slack, target[old].max() + slack)
    model = LinearLeafForest(Forest(trees), torch.as_tensor(rows), torch.as_tensor(target), 0.5, 0.1).to(device)
    assert (free != limited).any()
    np.testing.assert_allclose(model(torch.as_tensor(new, device=device)).cpu(), limited.mean(0), atol=1e-3)


def test_last_digits_do_not_change_a_tree():
    rows, target = (torch.as_tensor(part).double() for part in table(400))
    trees = [
        grow_tree(TrainingSet.of(rows + noise * rows.flip(0), target * (1 + noise), 1 + noise * target), (0,))[0].tree_
        for noise in (0, 1e-9)
    ]
    np.testing.assert_array_equal(trees[0].feature, trees[1].feature)
    np.testing.assert_array_equal(trees[0].threshold, trees[1].threshold)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e6])
def test_the_out_of_bag_error_is_the_error_on_new_samples(unit):
    (rows, target), (new, truth) = ((torch.as_tensor(unit * part) for part in table(seed=seed)) for seed in (0, 1))
    grown = ForestRegressor(50, 5, 0.5, 10_000, 0).grow(rows, target, torch.ones_like(target))
    error = rmse(grown(new.T[:, None])[0], truth)
    assert error < 0.3 * float(truth.std())
    assert grown.errors[-1] == pytest.approx(error, rel=0.1)
    assert grown.errors[0] > 1.3 * grown.errors[-1]
    assert np.argmin(grown.importance) == 3


def test_the_bilateral_filter_matches_its_definition():
    rng = np.random.default_rng(0)
    image, guide, weight = *rng.normal(size=(2, 9, 11)), (rng.random((9, 11)) > 0.2).astype(float)
    places = np.indices(image.shape).reshape(2, -1)
    distance = np.square(places[:, :, None] - places[:, None]).sum(0)
    kernel = np.exp(-distance / (2 * 1.5**2) - np.square(guide.reshape(-1, 1) - guide.ravel()) / (2 * 0.8**2))
    kernel *= (distance <= 9) * weight.ravel()
    out = joint_bilateral(*(torch.as_tensor(layer)[None, None] for layer in (image, guide, weight)), 1.5, 0.8)
    np.testing.assert_allclose(out.flatten(), kernel @ image.ravel() / kernel.sum(1), atol=1e-8)


def test_rolling_guidance_drops_a_speck_and_keeps_an_edge():
    edge = (torch.arange(30) >= 15).float().expand(1, 1, 30, 30)
    image = edge.clone()
    image[..., 10, 5] = 1
    assert (rolling_guidance(image, torch.ones_like(image), 1.5, 0.1) - edge).abs().max() < 0.12


def test_superpixels_have_their_size_and_follow_edges():
    rows, cols = np.indices((40, BLOCK + 40))
    image = torch.as_tensor((cols + 0.4 * rows) // 37).float()
    numbers = number_across_blocks(segment(image, 64, 0.05)[None, None], Window(0, 0, *image.shape))
    assert image.numel() / len(numbers.unique()) == pytest.approx(64, rel=0.3)
    assert not np.isin(numbers[..., :BLOCK], numbers[..., BLOCK:]).any()
    squares = torch.as_tensor(rows // 8 * 100 + cols // 8)[None, None]
    mixed, blind = (superpixel_mean(image[None, None], found, None) != image for found in (numbers, squares))
    assert mixed.sum() < 0.3 * blind.sum()


def test_context_is_the_mean_over_clear_pixels_of_each_superpixel():
    coarse, guides, _ = tensors()
    guides[..., 20:27, 30:41] = torch.nan
    scene = TS2uRF(roles=ROLES).scene(coarse, guides)
    features = with_context(scene, build(scene, ["ndvi"]), 3, 1.0)
    assert features.names == ("ndvi", "ndvi_s1", "ndvi_s2", "ndvi_s3")
    layers, seen = features.only(["ndvi", "superpixel_3", "ndvi_s3", TARGET, "superpixel_1"])(whole(scene))
    ndvi, numbers, context, target, finest = layers[0].numpy()
    clear, numbers = seen[0, 0].numpy() > 0, numbers.astype(int)
    np.testing.assert_allclose(context[clear], ndimage.mean(ndvi[clear], numbers[clear], numbers[clear]), atol=1e-5)
    resampled = (Bicubic(4)(coarse) - coarse.median())[0, 0].numpy()
    np.testing.assert_allclose(target, ndimage.mean(resampled, numbers, numbers), atol=1e-3)
    assert len(np.unique(finest)) == pytest.approx(4 * len(np.unique(numbers)), rel=0.25)


@pytest.mark.parametrize("streamed", [False, True])
def test_dos1_puts_the_dark_object_at_one_percent(streamed):
    bands = 0.08 + 0.3 * torch.rand(1, 3, 60, 600, generator=torch.Generator().manual_seed(0))
    bands[..., :5, :] = torch.nan
    scene = RandomForest(roles=["red", "nir", "elevation"]).scene(torch.ones(1, 1, 6, 60), bands)
    scene = replace(scene, streamed=streamed)
    red, nir, elevation, ndvi = subtract_haze(scene, build(scene, None, ["ndvi"]))(whole(scene))[0][0, :, 5:].numpy()
    given = bands[0, :, 5:].numpy()
    dark = np.quantile(given[:2], 1e-4, axis=(1, 2), method="inverted_cdf", keepdims=True)
    np.testing.assert_allclose([red, nir], given[:2] - dark + 0.01, atol=1e-6)
    np.testing.assert_allclose(ndvi, (nir - red) / (nir + red), atol=1e-5)
    np.testing.assert_array_equal(elevation, given[2])


def test_with_dos1_haze_makes_no_difference():
    coarse, guides, _ = (layer.double() for layer in tensors())
    hazy = guides + torch.tensor([0.08, 0.05, 0.03, 0.01, 0, 0, 0])[:, None, None]
    cleared, plain = (RandomForest(roles=ROLES, trees=5, dos1=dos1) for dos1 in (True, False))
    assert (
        rmse(cleared(coarse, hazy), cleared(coarse, guides)) < 1e-3 < rmse(plain(coarse, hazy), plain(coarse, guides))
    )
    with pytest.raises(SharpnetError, match="--roles"):
        RandomForest(dos1=True)(coarse, guides)


def test_mixed_pixels_weigh_less():
    variation = torch.arange(1, 10) / 32
    means = torch.tensor([0.25, 400.0]).expand(9, 2)
    weights, threshold = homogeneity_weights(means, means * variation[:, None])
    assert threshold == 7 / 32
    np.testing.assert_allclose(weights / 32, [1 / 3, 1 / 3, 1 / 3, 1 / 4, 1 / 5, 1 / 6, 1 / 7, 1 / 16, 1 / 18], 1e-6)


def test_local_models_follow_a_relation_that_changes_sign():
    guide = torch.as_tensor(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 160)), 2.5)).float()
    truth = (300 + 20 * guide * torch.linspace(-1, 1, 160))[None, None]
    coarse, guides = torch.nn.functional.avg_pool2d(truth, 4), 1 + guide[None, None]
    local, overall = (rmse(DMS(window=side, ridge=1, residual="none")(coarse, guides), truth) for side in (8, 0))
    assert local < 0.5 * overall


def test_window_borders_leave_no_steps():
    """Under a flat guide each window predicts its own mean, so a plane would come out as terraces."""
    coarse = (300 + torch.arange(32.0) + torch.arange(24.0)[:, None])[None, None]
    method = DMS(residual="none")
    scene = method.scene(coarse, torch.ones(1, 1, 192, 256))
    models = method.fit(scene).trend.models[0]
    image = replace(models, share=torch.ones_like(coarse)).fine(torch.ones(1, 192, 256), whole(scene).view)
    assert float(image.max() - image.min()) > 30
    assert max(float(image.diff(dim=dim).abs().max()) for dim in (0, 1)) < 0.3  # A terrace's step is 8.


@pytest.mark.parametrize("method", METHODS)
def test_it_beats_interpolation(method):
    coarse, guides, truth = tensors(shape=(160, 160), factor=8)
    assert rmse(method(roles=ROLES, guide_blur=0.7)(coarse, guides), truth) < 0.9 * rmse(Bicubic(8)(coarse), truth)


@pytest.mark.parametrize("method", METHODS)
def test_streaming_in_tiles_changes_nothing(method):
    coarse, guides, _ = tensors(shape=(32, 640), factor=8)
    sharpener = method(roles=ROLES, trees=4, guide_blur=0.7)
    scene = replace(sharpener.scene(coarse, guides), streamed=True)
    streamed = sharpener.predict(sharpener.fit(scene), whole(scene))["value"]
    torch.testing.assert_close(streamed, sharpener(coarse, guides), atol=2e-3, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_sample_with_one_pixel_or_none_does_no_harm(method):
    coarse, guides, _ = tensors((0, 1, 2))
    coarse[:2] = torch.nan
    coarse[1, 0, 3, 3] = 300
    out = method(roles=ROLES, trees=3, robust=True, water=True)(coarse, guides)
    assert out[0].isnan().all()
    assert (out[1, 0, 12:16, 12:16] - 300).abs().max() < 1e-2
    assert out[2].isfinite().all()


def test_the_model_names_its_features_and_error():
    land = world()
    result = sharpnet.sharpen(land.coarse(4), [land.guides], method="ts2urf", levels=2, trees=8)
    text = json.dumps(result.model, allow_nan=False)
    assert all(word in text for word in ('"bsi_s2"', '"evi"', '"oob_rmse"'))


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        (DMS, "window", 2),
        (DMS, "leaves", 1),
        (DMS, "homogeneity", 0),
        (DMS, "ridge", -1),
        (RandomForest, "trees", 0),
        (RandomForest, "split_share", 3),
        (RandomForest, "samples", 0),
        (RandomForest, "seed", -1),
        (TS2uRF, "levels", 9),
        (TS2uRF, "compactness", 0),
    ],
)
def test_bad_options_are_named(method, option, value):
    with pytest.raises(SharpnetError, match=f"^{option} is {value}"):
        method(**{option: value})
