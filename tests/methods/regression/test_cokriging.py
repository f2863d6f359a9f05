"""Downscaling cokriging against one dense system, and its variograms against fields of known structure."""

import numpy as np
import pytest
import torch
from scenes import ROLES, block_mean, rmse, tensors, world

import sharpnet
from sharpnet import SharpnetError
from sharpnet.footprint import Footprint
from sharpnet.methods import ATPK, DCK
from sharpnet.ops.kriging.coregionalisation import Coregionalisation, fit_coregionalisation

FACTOR = 3
SHORT = np.array([[1.0, 0.3, 0.8], [0.3, 0.6, -0.1], [0.8, -0.1, 1.2]])
LONG = np.array([[1.5, -0.4, 0.2], [-0.4, 1.0, 0.9], [0.2, 0.9, 2.0]])
RANGES = (0.5, 4.0)


def fields(size, sills, seed=0):
    """Two covariates and a target, (3, size, size), by circulant embedding."""
    rng, steps = np.random.default_rng(seed), np.fft.fftfreq(2 * size + 200, 1 / (2 * size + 200))
    total = 0
    for matrix, reach in zip(sills, RANGES, strict=True):
        spectrum = np.fft.fft2(np.exp(-np.hypot(steps[:, None], steps) / FACTOR / reach)).real.clip(0)
        unit = np.fft.ifft2(np.fft.fft2(rng.normal(size=(3, *spectrum.shape))) * np.sqrt(spectrum)).real
        total = total + np.einsum("ij,jyx->iyx", np.linalg.cholesky(matrix), unit[:, :size, :size])
    return total


def dense(sills, coarse, covariates, cell):
    """Ordinary cokriging of the points of one coarse pixel, from the 5 x 5 around it and every fine covariate pixel:
    the estimates and their variances."""
    size = covariates.shape[-1]
    rows, cols = np.indices((size, size)).reshape(2, -1)
    distance = np.hypot(rows[:, None] - rows, cols[:, None] - cols) / FACTOR
    shapes = [np.exp(-distance / reach) for reach in RANGES]
    points = np.block(
        [[sum(b[i, j] * c for b, c in zip(sills, shapes, strict=True)) for j in range(3)] for i in range(3)]
    )
    cells = [
        (cell + y, cell + x) for y in range(-2, 3) for x in range(-2, 3) if np.isfinite(coarse[cell + y, cell + x])
    ]
    means = np.array([(rows // FACTOR == y) & (cols // FACTOR == x) for y, x in cells]) / FACTOR**2
    count = 2 * size**2
    with_data = np.vstack([points[:count], means @ points[count:]])
    among = np.hstack([with_data[:, :count], with_data[:, count:] @ means.T])
    kinds = np.eye(3)[[0] * size**2 + [1] * size**2 + [2] * len(cells)]
    wanted = count + np.flatnonzero((rows // FACTOR == cell) & (cols // FACTOR == cell))
    right = np.vstack([with_data[:, wanted], np.outer([0, 0, 1], np.ones(len(wanted)))])
    solved = np.linalg.solve(np.block([[among, kinds], [kinds.T, np.zeros((3, 3))]]), right)
    data = np.concatenate([covariates.ravel(), [coarse[place] for place in cells]])
    return data @ solved[:-3], points[wanted, wanted] - (solved * right).sum(0)


@pytest.mark.parametrize(
    ("sills", "reach", "tolerance"),
    [((SHORT, 2 * SHORT), 2, 1e-4), ((SHORT, LONG), 14, 3e-3), ((SHORT, LONG), None, 1e-2)],
    ids=["proportional", "long reach", "default reach"],
)
def test_it_equals_a_dense_solve(monkeypatch, device, sills, reach, tolerance):
    given = Coregionalisation("exponential", *(torch.as_tensor(np.array([x]), device=device) for x in (sills, RANGES)))
    monkeypatch.setattr("sharpnet.methods.regression.cokriging.fit_coregionalisation", lambda *_: given)
    monkeypatch.setattr("sharpnet.methods.regression.cokriging.with_noise", lambda model, _: model)
    *covariates, truth = fields(33, sills)
    coarse = block_mean(truth, FACTOR, 1)
    coarse[4, 6] = coarse[7, 3] = np.nan
    expected, variance = dense(sills, coarse, np.array(covariates), 5)

    method = DCK(reach=reach)
    scene = method.scene(*(torch.as_tensor(np.array([x]), device=device) for x in ([coarse], covariates)))
    layers = method.predict(method.fit(scene), scene.tile(scene.footprint.fine), ["standard_error"])
    value, error = (layers[name][0, 0, 15:18, 15:18].flatten().cpu() for name in ("value", "standard_error"))
    assert expected.std() > 0.3
    np.testing.assert_allclose(value, expected, atol=tolerance)
    np.testing.assert_allclose(error, np.sqrt(variance), atol=tolerance)


def test_deconvolution_finds_the_point_variograms():
    coarse = torch.as_tensor(block_mean(fields(330, (SHORT, LONG)), FACTOR, 1))[None]
    support = Footprint.nested((110, 110), FACTOR).support()
    model = fit_coregionalisation(coarse, torch.ones_like(coarse[:, :1]), support, "exponential")
    for distance in (1 / FACTOR, 1.0, 3.0):
        found = (model.sills * model.shapes(torch.tensor([[distance]]))).sum(1)[0]
        true = sum(b * (1 - np.exp(-distance / reach)) for b, reach in zip((SHORT, LONG), RANGES, strict=True))
        np.testing.assert_allclose(found, true, atol=0.1 * true.max())


def test_the_fitted_model_is_valid_even_for_copies():
    coarse, guides, _ = tensors()
    means = torch.nn.functional.avg_pool2d(guides, 4)
    images = torch.cat([means, 2 * means[:, :1], 0 * coarse, coarse], 1)
    model = fit_coregionalisation(images, torch.ones_like(coarse), Footprint.nested((16, 20), 4).support(), "spherical")
    assert torch.linalg.eigvalsh(model.sills).min() > -1e-12 * model.sills.max()


def test_two_covariates_beat_one():
    *covariates, truth = torch.as_tensor(fields(120, (SHORT, LONG)))
    coarse, guides = torch.as_tensor(block_mean(truth, FACTOR, 1))[None, None], torch.stack(covariates)[None]
    none, one, both = (rmse(m(coarse, guides), truth) for m in (ATPK(), DCK(covariates=1), DCK()))
    assert both < 0.85 * min(one, none)


def test_one_covariate_is_the_best_correlated():
    land = world()
    result = sharpnet.sharpen(land.coarse(4), [land.guides], method="dck", covariates=1, features=ROLES[:6])
    means, target = block_mean(land.guides.data, 4, 1).reshape(6, -1), land.coarse(4).data.ravel()
    best = ROLES[np.abs(np.corrcoef(means, target)[-1, :-1]).argmax()]
    variograms = result.model["bands"][0]["variograms"]
    assert variograms["variables"] == [best, "target"]
    assert [np.shape(structure["sills"]) for structure in variograms["structures"]] == [(2, 2)] * 2


@pytest.mark.parametrize("option", [{"covariates": 0}, {"reach": 99}, {"neighbours": 4}, {"variogram": "cubic"}])
def test_bad_options_are_refused(option):
    with pytest.raises(SharpnetError, match=next(iter(option))):
        DCK(**option)
