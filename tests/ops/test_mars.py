"""MARS against known functions, and against a search that refits every candidate."""

import itertools

import numpy as np
import pytest
import torch
from scenes import ROLES, block_mean, rmse, tensors, world

import sharpnet
from sharpnet import SharpnetError
from sharpnet.methods import MARS, Bicubic
from sharpnet.ops.mars.forward import grow
from sharpnet.ops.mars.model import fit_splines, predict
from sharpnet.regressors.mars import homogeneous

BANDS = {"features": ROLES, "roles": ROLES}


def friedman(count, seed):
    """Friedman 1991, equation 61: five variables that matter, of which the first two interact, and five that do not."""
    x = np.random.default_rng(seed).random((10, count))
    y = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    return torch.as_tensor(x), torch.as_tensor(y)


def fit(x, y, held_out=None, **options):
    (model,) = fit_splines(x[None], y[None], None, None if held_out is None else held_out[None], **options)
    return model


def values_at(model, x):
    return predict([model], x[None])[0]


def noisy(y, size=1.0):
    return y + size * torch.as_tensor(np.random.default_rng(9).normal(size=len(y)))


def column(term, x):
    return np.prod([np.ones(x.shape[1]), *(np.maximum(0, sign * (x[at] - knot)) for at, knot, sign in term)], 0)


def squared_error(terms, x, y, weight):
    design = np.stack([column(term, x) for term in terms], 1) * np.sqrt(weight)[:, None]
    return np.square(design @ np.linalg.lstsq(design, y * np.sqrt(weight))[0] - y * np.sqrt(weight)).sum()


@pytest.mark.parametrize("pruning", ["gcv", "validation"])
def test_it_recovers_friedmans_function(pruning, device):
    (x, y), (fresh, truth) = friedman(3000, 0), friedman(3000, 1)
    held_out = (torch.arange(len(y)) % 5 == 0).to(device) if pruning == "validation" else None
    model = fit(x.to(device), noisy(y).to(device), held_out=held_out, degree=2, tolerance=1e-3)
    assert 1 - (values_at(model, fresh) - truth).var() / truth.var() > 0.99
    assert min(model.importance[:5]) > 20
    assert max(model.importance[5:]) < 1
    assert {frozenset(hinge.variable for hinge in term) for term in model.terms if len(term) > 1} == {frozenset({0, 1})}
    additive = fit(x, noisy(y))
    assert 1 - (values_at(additive, fresh) - truth).var() / truth.var() < 0.93


def test_each_step_takes_the_best_pair():
    x, y = friedman(600, 2)
    x, y, weight = x[:3], noisy(y), torch.as_tensor(np.random.default_rng(3).uniform(0.5, 1, 600))
    (found,) = grow(x[None], y[None], weight[None], [12], 2, 6, 0.0)
    x, y, weight = x.numpy(), y.numpy(), weight.numpy()
    knots, terms = -np.sort(-x)[:, 99::100], [()]
    while len(terms) < len(found) - 1:
        errors = []
        for parent, at, index in itertools.product(terms, range(3), range(6)):
            pair = [(*parent, (at, knots[at, index], sign)) for sign in (1, -1)][: 1 if index == 5 else 2]
            enough = all(np.count_nonzero(column(term, x)) >= (18 if parent else 9) for term in pair)
            if enough and len(parent) < 2 and all(hinge[0] != at for hinge in parent):
                errors.append(squared_error(terms + pair, x, y, weight))
        first, second = found[len(terms) : len(terms) + 2]
        terms += [first, second] if (first[:-1], first[-1][:2]) == (second[:-1], second[-1][:2]) else [first]
        assert squared_error(terms, x, y, weight) == pytest.approx(min(errors), rel=1e-6)
    assert any(len(term) == 2 for term in terms)


def test_it_reaches_300_terms_and_prunes_noise_away():
    x, y = friedman(2000, 4)
    assert len(grow(x[None], noisy(y)[None], torch.ones_like(y)[None], [301], 2, 32, 0.0)[0]) == 301
    assert len(fit(x, noisy(0 * y), terms=60, tolerance=0).terms) < 20


@pytest.mark.parametrize("degree", [1, 2])
def test_models_of_unequal_sizes_grow_together_as_they_do_alone(degree):
    tables = [friedman(400, seed) for seed in range(4)]
    x, y = torch.stack([x for x, _ in tables]), torch.stack([noisy(y) for _, y in tables])
    counts = [400, 130, 5, 0]
    weight = (torch.arange(400) < torch.tensor(counts)[:, None]).double()
    held_out = (torch.arange(400) % 5 == 0) & torch.tensor([True, False, False, False])[:, None]
    options = {"degree": degree, "terms": 40, "ridge": 0.01}
    together = fit_splines(x, y, weight, held_out, **options)
    for sample, count in enumerate(counts[:3]):
        alone = fit(x[sample, :, :count], y[sample, :count], held_out[sample, :count], **options)
        assert together[sample].terms == alone.terms
        torch.testing.assert_close(predict(together, x)[sample], values_at(alone, x[sample]))
    assert together[2].coefficients == pytest.approx([float(y[2, :5].mean())])
    assert together[3].coefficients == (0,)


def test_copies_constants_and_classes_do_no_harm():
    x, _ = friedman(500, 5)
    x = torch.stack([x[0], x[0], 1e4 + 1e3 * x[0], torch.full_like(x[0], 7), (x[1] > 0.8).double()])
    y = 3 * x[0] - 2 * x[4]
    model = fit(x, y, degree=2)
    assert len(model.terms) <= 4
    torch.testing.assert_close(values_at(model, x), y, atol=1e-6, rtol=0)


def test_the_printed_formula_is_the_model():
    land = world()
    options = {"method": "mars", "features": ROLES[:6], "residual": "none", "degree": 2, "guide_blur": 0}
    result = sharpnet.sharpen(land.coarse(4), [land.guides], **options)
    trend = result.model["bands"][0]["trend"]
    values = eval(trend["formula"], {"max": np.maximum}, dict(zip(ROLES, land.guides.data.astype(float), strict=False)))
    np.testing.assert_allclose(result.data[0], values, atol=2e-3)
    assert trend["formula"].count("max(") >= trend["terms"] > 2
    assert next(iter(trend["importance"].values())) == 100


def test_the_residual_step_is_the_papers():
    coarse, guides, truth = tensors()
    before, after = (MARS(4, residual=step, **BANDS)(coarse, guides).numpy() for step in ("none", "block"))
    expected = before + np.kron(coarse.numpy() - block_mean(before, 4, 1), np.ones((4, 4)))
    np.testing.assert_allclose(after, expected, atol=1e-3)
    assert rmse(MARS(4, guide_blur=0.7, **BANDS)(coarse, guides), truth) < rmse(Bicubic(4)(coarse), truth)


def test_homogeneous_pixels_are_outside_every_top_30_percent():
    means, deviations = torch.as_tensor(np.random.default_rng(0).uniform(1, 2, (2, 3, 1000)))
    deviations[2], every = 0, torch.ones(1, 1000, dtype=torch.bool)
    variation = (deviations / means).numpy()
    expected = (variation <= np.quantile(variation, 0.7, 1, keepdims=True)).all(0)
    np.testing.assert_array_equal(homogeneous(means[None], deviations[None], every)[0], expected)
    many = torch.as_tensor(np.random.default_rng(1).uniform(1, 2, (2, 40, 1000)))
    assert 60 <= homogeneous(*many[:, None], every).sum() < 70


def test_sampling_sets_the_pixels_that_are_fitted():
    coarse, guides, _ = tensors()

    def fitted(**options):
        method = MARS(4, **BANDS, **options)
        return method.report(method.fit(method.scene(coarse, guides))).model["trend"]["samples"]

    assert fitted(sampling="all") == fitted(sampling="heterogeneous") == 320
    assert 60 <= fitted(sampling="homogeneous") <= 0.7 * 320
    assert fitted(samples=100) == 100


@pytest.mark.parametrize("option", [{"terms": 0}, {"degree": 9}, {"sampling": "even"}, {"pruning": "cv"}, {"knots": 1}])
def test_bad_options_are_refused(option):
    with pytest.raises(SharpnetError, match=next(iter(option))):
        MARS(**option)


def test_near_copies_at_the_coarse_scale_do_not_wreck_the_fine_one():
    rng = np.random.default_rng(0)
    band, detail = np.kron(rng.normal(size=(20, 20)), np.ones((4, 4))), rng.normal(size=(80, 80))
    detail -= np.kron(block_mean(detail, 4, 1), np.ones((4, 4)))
    accident = np.kron(rng.normal(size=(20, 20)), np.ones((4, 4)))
    guides = torch.as_tensor(np.stack([band, band + 0.1 * detail + 1e-3 * accident]))[None]
    truth = band + 0.3 * accident
    coarse = torch.as_tensor(block_mean(truth, 4, 1))[None, None]
    assert rmse(MARS()(coarse, guides), truth) < 0.3 < 3 < rmse(MARS(ridge=0)(coarse, guides), truth)


def test_position_takes_up_a_regional_gradient():
    slope = np.linspace(0, 6, 80)[:, None] * np.ones(80)
    band = slope + np.random.default_rng(0).normal(size=(80, 80))
    truth, guides = 0.3 * band + slope, torch.as_tensor(band)[None, None]
    coarse = torch.as_tensor(block_mean(truth, 4, 1))[None, None]
    assert rmse(MARS()(coarse, guides), truth) < 0.5 * rmse(MARS(position=False)(coarse, guides), truth)
