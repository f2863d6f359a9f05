"""The forests, their features and the data mining sharpener, against independent references."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from optical_files import write_landsat
from scenes import ROLES, rmse, tensors, world
from scipy import ndimage
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor

import sharpnet
from sharpnet.errors import SharpnetError
from sharpnet.features import build
from sharpnet.features.haze import subtract_haze
from sharpnet.features.superpixel_context import TARGET, with_context
from sharpnet.grid import Window
from sharpnet.methods import DMS, Bicubic, RandomForest, TS2uRF
from sharpnet.ops.rolling_guidance import joint_bilateral, rolling_guidance
from sharpnet.ops.superpixels import BLOCK, number_across_blocks, segment, superpixel_mean
from sharpnet.ops.trees.bagging import TrainingSet
from sharpnet.ops.trees.growth import grow_forest
from sharpnet.ops.trees.linear_leaves import LinearLeafTrees, grow_small_trees
from sharpnet.ops.trees.splits import best_splits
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


def batch_of(*tables, device="cpu"):
    """Tables as rows (batch, k, n), a target and weights of 1."""
    rows, target = (torch.as_tensor(np.stack(part), device=device) for part in zip(*tables, strict=True))
    return rows.mT, target, torch.ones_like(target)


def heavy_tailed(count, seed):
    """Correlated features with wild outliers, one class and one constant, as indices and land cover give."""
    rng = np.random.default_rng(seed)
    base = rng.normal(size=(count, 3))
    ratio = base[:, 0] / (0.01 + np.abs(base[:, 1]))
    rows = np.column_stack([base, ratio, base[:, 0] + 0.2 * base[:, 2], base[:, 1] > 1, np.ones(count)])
    target = np.tanh(ratio) + base[:, 2] ** 2 + 2 * rows[:, 5] + rng.normal(0, 0.3, count)
    return rows.astype(np.float32), target.astype(np.float32)


def test_the_best_split_is_that_of_a_search_over_every_threshold():
    rng = np.random.default_rng(0)
    ranks, node = rng.integers(16, size=(3, 300)), rng.integers(4, size=300)
    target, weight = rng.normal(size=300), rng.integers(1, 4, 300).astype(float)
    found = best_splits(torch.as_tensor(ranks).float(), *map(torch.as_tensor, (node, target, weight)), 5, 16, 12)
    for number in range(4):
        own = node == number
        peer = DecisionTreeRegressor(max_depth=1, min_samples_leaf=12).fit(ranks.T[own], target[own], weight[own]).tree_
        assert (found.choice[number], found.rank[number]) == (peer.feature[0], int(peer.threshold[0]))
        assert found.gain[number] == pytest.approx((peer.impurity * peer.weighted_n_node_samples) @ [1, -1, -1])
        np.testing.assert_allclose(found.means[number], peer.value.ravel()[1:])
        np.testing.assert_array_equal(found.counts[number], peer.n_node_samples[1:])
    assert found.gain[4] == 0


@pytest.mark.parametrize("make", [table, heavy_tailed])
def test_the_forest_is_as_accurate_as_scikit_learns(make, device):
    (rows, target), (new, truth) = make(2000, 0), make(3000, 1)
    peer = RandomForestRegressor(50, min_samples_leaf=5, max_features=0.5, random_state=0).fit(rows, target)
    tried = peer.estimators_[0].max_features_ / rows.shape[1]
    grown = ForestRegressor(50, 5, tried, 10_000, 0).grow(*batch_of((rows, target), device=device))
    assert rmse(grown(batch_of((new, truth), device=device)[0]).cpu(), truth) < 1.03 * rmse(peer.predict(new), truth)
    np.testing.assert_allclose(grown.importance[0].cpu(), peer.feature_importances_, atol=0.05)


def test_torch_walks_the_trees_as_scikit_learn_does():
    samples = TrainingSet.standardised(*batch_of(table(400), table(400, 1)))[0]
    forest = grow_forest(samples, 6, 2, 1, 0).forest
    rows = samples.rows + 0.01
    rows[..., :6] = forest.threshold[:, None, :, 0]  # On each root's threshold.
    assert forest.depth > 8
    assert torch.equal(forest.walk(rows), forest.each_tree(rows))


def test_a_leaf_holds_the_mean_of_at_least_min_leaf_samples():
    samples = TrainingSet.standardised(*batch_of(table(400)))[0]
    values, drawn = grow_forest(samples, 3, 2, 7, 0).forest.walk(samples.rows)[0], samples.bootstrap(range(3), 0)[0]
    for own, weight in zip(values, drawn, strict=True):
        assert len(own.unique()) > 15
        for value in own.unique():
            inside = weight * (own == value)
            assert (inside > 0).sum() >= 7
            assert float(inside @ samples.target[0] / inside.sum()) == pytest.approx(float(value), abs=1e-5)


def test_small_trees_split_the_best_leaf_first_as_scikit_learn_does():
    rows, target = table()
    samples = TrainingSet.standardised(*batch_of((np.floor(20 * rows), target)))[0]
    leaves = grow_small_trees(samples, 3, 6, 10, 0).membership(samples.rows).view(3, 6, -1)
    assert (leaves.sum(1) == 1).all()
    x, y = samples.rows[0].T.numpy(), samples.target[0].numpy()
    for leaf, weight in zip(leaves.argmax(1).numpy(), samples.bootstrap(range(3), 0)[0].numpy(), strict=True):
        peer = DecisionTreeRegressor(max_leaf_nodes=6, min_samples_leaf=10).fit(x, y, weight)
        assert len(set(zip(leaf, peer.apply(x), strict=True))) == 6


def test_linear_leaves_match_a_ridge_in_each_leaf(device):
    samples = TrainingSet.standardised(*batch_of(table(), device=device))[0]
    trees, new = grow_small_trees(samples, 3, 6, 10, 0), 1.6 * samples.rows[..., :300]
    (rows, fresh), target = (part[0].T.cpu().numpy() for part in (samples.rows, new)), samples.target[0].cpu().numpy()
    free, limited = np.zeros((2, len(fresh)))
    for old, here in zip(*(trees.membership(part)[0].cpu().numpy() > 0 for part in (samples.rows, new)), strict=True):
        values, slack = Ridge(0.5).fit(rows[old], target[old]).predict(fresh), 0.1 * np.ptp(target[old])
        free += here * values / 3
        limited += here * values.clip(target[old].min() - slack, target[old].max() + slack) / 3
    assert (free != limited).any()
    np.testing.assert_allclose(LinearLeafTrees.fit(trees, samples, 0.5, 0.1)(new)[0].cpu(), limited, atol=1e-3)


def test_neither_last_digits_nor_the_batch_change_a_tree():
    rows, target, weight = (part.double() for part in batch_of(table(400), table(400, 1)))
    weight[0, 250:] = 0
    alone = ForestRegressor(4, 2, 0.5, 200, 0).grow(rows[:1], target[:1], weight[:1]).forest
    noisy = rows + 1e-9 * rows.flip(2), target * (1 + 1e-9), weight * (1 + 1e-9 * target)
    together, nodes = ForestRegressor(4, 2, 0.5, 200, 0).grow(*noisy).forest, alone.left.shape[2]
    assert torch.equal(alone.feature[0], together.feature[0, :, :nodes])
    assert torch.equal(alone.threshold[0], together.threshold[0, :, :nodes])


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e6])
def test_the_out_of_bag_error_is_the_error_on_new_samples(unit):
    (rows, target, weight), (new, truth, _) = (batch_of([unit * part for part in table(seed=seed)]) for seed in (0, 1))
    grown = ForestRegressor(50, 5, 0.5, 10_000, 0).grow(rows, target, weight)
    error, errors = rmse(grown(new), truth), grown.errors[0].tolist()
    assert error < 0.3 * float(truth.std())
    assert errors[-1] == pytest.approx(error, rel=0.1)
    assert errors[0] > 1.3 * errors[-1]
    assert grown.importance.argmin() == 3


def test_the_out_of_bag_error_can_choose_the_number_of_trees():
    rows, target, weight = batch_of(table(60))
    chosen = ForestRegressor(90, 5, 0.5, 10_000, 0, choose_trees=True).grow(rows, target, weight)
    count = int(chosen.errors.argmin()) + 1
    assert count < 90
    torch.testing.assert_close(chosen(rows), ForestRegressor(count, 5, 0.5, 10_000, 0).grow(rows, target, weight)(rows))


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


@pytest.mark.parametrize("level", [1, 2])
def test_the_papers_ts2urf_subtracts_haze_from_level_1_alone(tmp_path, level):
    land = world()
    folder = write_landsat(tmp_path, land.temperature.data[0], land.guides.data[:6] + 0.05, level=level)
    options = {"method": "ts2urf:paper", "trees": 3, "native": 120, "progress": False}
    found, cleared, plain = (
        sharpnet.sharpen(folder, **options, **own) for own in ({}, {"dos1": True}, {"dos1": False})
    )
    assert rmse(cleared.data, plain.data) > 0.01
    np.testing.assert_array_equal(found.data, (cleared if level == 1 else plain).data)
    assert ("DOS1" in found.summary) == (level == 1)


def test_mixed_pixels_weigh_less():
    variation = torch.arange(1, 10) / 32
    means = torch.tensor([[[0.25], [400.0]]]).expand(1, 2, 9)
    (weights,), threshold = homogeneity_weights(means, means * variation, torch.ones(1, 9, dtype=torch.bool))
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
    trend = replace(method.fit(scene).trend, share=torch.ones_like(coarse))
    image = trend.fine(torch.ones(1, 1, 192, 256), whole(scene).view)[0, 0]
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
