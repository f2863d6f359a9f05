"""Patch matching, the Markov network, and the two methods that are built on them."""

import itertools

import numpy as np
import pytest
import torch
from affine import Affine
from archives import trained_options
from rasterio import warp
from rasterio.crs import CRS
from scenes import block_mean, rmse, tensors, world
from scipy.spatial import cKDTree

import sharpnet
import sharpnet.data
from sharpnet.io.raster.output import write_raster
from sharpnet.methods import ExampleSRR, SelfSRR
from sharpnet.methods.archive import srr
from sharpnet.methods.archive.patch_library import Library
from sharpnet.ops.belief_propagation import blend, propagate
from sharpnet.ops.neighbours import Index
from sharpnet.synthetic.landscape import landscape


@pytest.mark.parametrize("count", [9, 301, 20_011])
def test_the_search_finds_what_a_tree_finds(count):
    rng = np.random.default_rng(0)
    keys, queries = rng.normal(size=(count, 8)).cumsum(0) / 30 + 50, rng.normal(size=(300, 8)) + 50
    distances, indices = Index(torch.as_tensor(keys[None])).search(torch.as_tensor(queries[None]), 9)
    expected, nearest = cKDTree(keys).query(queries, 9)
    np.testing.assert_allclose(distances[0], expected**2, rtol=1e-4)
    assert (indices.numpy() == nearest).mean() > 0.99


@pytest.mark.parametrize("best", [False, True])
@pytest.mark.parametrize("nodes", [[(0, 0), (0, 1), (0, 2)], [(0, 2), (1, 1), (2, 0)], [(0, 0), (1, 1), (2, 1)]])
def test_beliefs_on_a_chain_equal_enumeration(nodes, best):
    rng, active = np.random.default_rng(1), np.zeros((1, 3, 3))
    evidence, patches = rng.dirichlet(np.ones(3), (1, 3, 3)), rng.normal(size=(1, 3, 3, 3, 6, 6))
    active[0, *zip(*nodes, strict=True)] = 1

    def placed(node, choice):
        canvas = np.full((14, 14), np.nan)
        canvas[4 * node[0] : 4 * node[0] + 6, 4 * node[1] : 4 * node[1] + 6] = patches[0, *node, choice]
        return canvas

    joint = np.zeros((3, 3, 3))
    for choices in itertools.product(range(3), repeat=3):
        chosen = list(zip(nodes, choices, strict=True))
        gaps = [np.nanmean((placed(*a) - placed(*b)) ** 2) for a, b in itertools.pairwise(chosen)]
        joint[choices] = np.prod([evidence[0, *n, c] for n, c in chosen]) * np.prod(np.exp(-np.array(gaps)) + 1e-3)
    belief = propagate(*map(torch.as_tensor, (evidence, patches, active, 1.0)), steps=3, best=best)
    for axis, node in enumerate(nodes):
        expected = (np.max if best else np.sum)(joint, tuple({0, 1, 2} - {axis}))
        np.testing.assert_allclose(belief[0, *node], expected / expected.sum(), atol=1e-9)


@pytest.mark.parametrize("step", [2, 5])
def test_patches_of_one_image_blend_back_into_it(step):
    image = torch.rand(1, 4 * step + 2, 3 * step + 2)
    joined = blend(image.unfold(1, step + 2, step).unfold(2, step + 2, step))
    torch.testing.assert_close(joined[0, :, 1:-1, 1:-1], image[:, 2:-2, 2:-2])


@pytest.fixture(scope="module")
def database():
    return trained_options("example-srr")["database"]


def test_examples_of_a_place_beat_kriging_there(database):
    coarse, _, truth = tensors()
    kriged = rmse(sharpnet.methods.ATPK(4, law="t4")(coarse), truth)
    assert rmse(ExampleSRR(4, database=database, law="t4")(coarse), truth) < 0.9 * kriged


def test_hard_matching_recalls_an_image_of_the_database(tmp_path):
    source = sharpnet.data.find_sources("simulated:1")
    trained = sharpnet.train("example-srr", source, out=tmp_path / "db", trainer={"epochs": 0}, progress=False)
    sample = sharpnet.data.PatchDataset(source, 4, 64, guides=())[0]
    published = {"matching": "hard", "linear": False, "exact": False}
    out = ExampleSRR(4, **trained.options, **published)(sample["coarse"][None])[0]
    bicubic = sharpnet.methods.Bicubic(4)(sample["coarse"][None])[0]
    assert rmse(out, sample["truth"]) < 0.2 * rmse(bicubic, sample["truth"])


@pytest.fixture(scope="module")
def mapped_database(tmp_path_factory):
    """A database of one simulated image, with that image."""
    folder, image = tmp_path_factory.mktemp("archive"), landscape((192, 192), seed=3).temperature
    write_raster(image, folder / "lst_2020-06-01.tif")
    trained = sharpnet.train(
        "example-srr", folder, out=folder / "db.safetensors", trainer={"epochs": 0}, progress=False
    )
    return trained.options["database"], image


def error_against_kriging(truth, factor, database):
    transform = truth.transform * Affine.scale(factor)
    coarse = sharpnet.Raster(block_mean(truth.data, factor), transform, truth.crs, unit="K")
    ours = sharpnet.sharpen(coarse, factor=factor, method="example-srr", database=database)
    return rmse(ours.data, truth.data) / rmse(sharpnet.sharpen(coarse, factor=factor, method="atpk").data, truth.data)


@pytest.mark.parametrize(("top", "left", "factor"), [(1, 1, 4), (2, 2, 4), (1, 0, 3), (0, 5, 6)])
def test_examples_gain_at_any_offset_and_ratio(mapped_database, top, left, factor):
    database, image = mapped_database
    part, transform = image.data[:, top : top + 120, left : left + 120], image.transform * Affine.translation(left, top)
    assert error_against_kriging(sharpnet.Raster(part, transform, image.crs), factor, database) < 0.7


def test_examples_gain_in_another_projection(mapped_database):
    database, image = mapped_database
    crs = CRS.from_string("+proj=sinu +R=6371007.181")
    (x,), (y,) = warp.transform(image.crs, crs, *zip(image.transform * (96, 96), strict=True))
    truth = sharpnet.Raster(np.zeros((1, 100, 100), "float32"), Affine(30, 0, x - 1500, 0, -30, y + 1500), crs)
    places = {"src_transform": image.transform, "src_crs": image.crs, "dst_transform": truth.transform, "dst_crs": crs}
    warp.reproject(image.data, truth.data, resampling=warp.Resampling.cubic, **places)
    assert error_against_kriging(truth, 5, database) < 0.7


def test_a_series_on_one_grid_pairs_the_cuts_once(mapped_database, monkeypatch):
    (database, image), made = mapped_database, []
    monkeypatch.setattr(srr, "Library", lambda *arguments: made.append(1) or Library(*arguments))
    method = ExampleSRR(database=database)
    for left, libraries in (0, 1), (0, 1), (2, 2):
        transform = image.transform * Affine.translation(left, 0) * Affine.scale(4)
        coarse = sharpnet.Raster(block_mean(image.data[:, :64, left : left + 64], 4), transform, image.crs, unit="K")
        result = sharpnet.sharpen(coarse, factor=4, method=method)
        assert len(made) == libraries
    fresh = sharpnet.sharpen(coarse, factor=4, method=ExampleSRR(database=database))
    np.testing.assert_array_equal(result.data, fresh.data)


def test_on_unseen_ground_examples_do_no_harm(mapped_database):
    database, image = mapped_database
    elsewhere = image.transform * Affine.translation(1000, 0)
    truth = sharpnet.Raster(landscape((120, 120), seed=4).temperature.data, elsewhere, image.crs)
    assert error_against_kriging(truth, 4, database) < 1.01


@pytest.mark.parametrize("size", [20_000, 300])
def test_self_srr_gives_each_sample_its_own_examples(size):
    coarse = torch.cat([tensors(shape=(128, 128))[0], 280 + torch.rand(2, 1, 32, 32, generator=torch.manual_seed(0))])
    coarse[1, :, :20], coarse[2, :, 3:] = torch.nan, torch.nan
    method = SelfSRR(2, size=size, linear=True)
    alone = torch.cat([method(sample) for sample in coarse.split(1)])
    torch.testing.assert_close(method(coarse), alone, atol=2e-3, rtol=0, equal_nan=True)


def test_an_image_teaches_itself_more_than_bicubic_knows():
    coarse, _, truth = tensors(shape=(128, 128))
    assert rmse(SelfSRR(4, law="t4")(coarse), truth) < rmse(sharpnet.methods.Bicubic(4)(coarse), truth)


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (70, 75)])
def test_self_srr_takes_tiny_cloudy_and_large_images(shape):
    coarse = 290 + torch.rand(1, 1, *shape, generator=torch.Generator().manual_seed(0))
    coarse[..., 1:60:2, 3:50] = torch.nan
    out = SelfSRR(2, size=1000, iterations=1)(coarse)
    np.testing.assert_allclose(block_mean(out, 2, 1), coarse, atol=1e-3)


@pytest.mark.parametrize("method", ["example-srr", "self-srr"])
@pytest.mark.parametrize(("degrees", "factor", "shape"), [(0.25, 25, (150, 200)), (0.1, 2.5, (15, 20))])
def test_microwave_scales_on_a_latitude_longitude_grid(method, degrees, factor, shape):
    values = world().coarse(4).data[:, :6, :8]
    coarse = sharpnet.Raster(values, Affine(degrees, 0, -100, 0, -degrees, 40), "EPSG:4326", unit="K")
    options = {"method": method, "factor": factor, **trained_options(method)}
    result = sharpnet.sharpen(coarse, **options)
    assert result.data.shape[1:] == shape
    assert result.to_raster().transform.a == pytest.approx(degrees / factor)
    halves = result.data.repeat(2, 1).repeat(2, 2)
    np.testing.assert_allclose(block_mean(halves, round(2 * factor)), values, atol=0.05)
    assert ("The database enlarges 120 m pixels to 30 m" in result.summary) == (method == "example-srr")
    if factor == 25:
        np.testing.assert_allclose(sharpnet.sharpen(coarse, tile=110, **options).data, result.data, atol=1e-3, rtol=0)


def test_without_a_database_the_remedy_is_named():
    with pytest.raises(sharpnet.SharpnetError, match="sharpnet train method=example-srr"):
        ExampleSRR(4)(tensors()[0])


@pytest.mark.parametrize(("side", "missing"), [(4, 0), (5, 0), (24, 0.6), (24, 0.7)])
def test_self_srr_invents_no_contrast_from_scraps_of_an_image(side, missing):
    coarse, _, truth = tensors(shape=(96, 96))
    coarse, truth = coarse[..., :side, :side].clone(), truth[..., : 4 * side, : 4 * side]
    coarse[torch.rand(coarse.shape, generator=torch.Generator().manual_seed(0)) < missing] = torch.nan
    ours, plain = (method(4, law="t4")(coarse) for method in (SelfSRR, sharpnet.methods.Bicubic))
    shown = ours.isfinite()
    assert rmse(ours[shown], truth[shown]) < 1.05 * rmse(plain[shown], truth[shown])
