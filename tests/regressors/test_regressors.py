import numpy as np
import pytest
import torch
from scipy import ndimage

from sharpnet.ops.filters import GaussianWindow, gaussian_blur
from sharpnet.ops.regression import inverse_spread, moments, screen_collinear
from sharpnet.regressors import OLS, DetailRidge, GeographicOLS, Samples, WindowOLS

SHEARED = np.array([[0.9, 1.0], [-1.0, 0.0]])


def varying(shape=(18, 23), noise=0.3, metric=None, device="cpu"):
    """A target whose first slope changes from west to east."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(2, *shape)) * [[[1]], [[40]]] + [[[0]], [[900]]]
    slope = 2 + np.sin(np.arange(shape[1]) / 4)
    target = slope * features[0] - 0.02 * features[1] + noise * rng.normal(size=shape)
    weight = np.ones(shape)
    weight[4:7, 9:13] = 0
    layers = (torch.tensor(x, device=device).reshape(1, -1, *shape) for x in (features, target, weight))
    return Samples(*layers, np.eye(2) if metric is None else metric)


def table(samples):
    """Ground places, target and features of the samples in use, and which pixels those are."""
    used = samples.weight[0, 0].cpu().numpy() > 0
    y, x = (layer[0].cpu().numpy()[:, used].T for layer in (samples.target, samples.features))
    return np.argwhere(used) @ samples.metric.T, y, x, used


def coefficients(trend):
    return (trend.overall + trend.local)[0].cpu().numpy()


def test_ols_matches_lstsq(device):
    samples = varying(device=device)
    _, y, x, _ = table(samples)
    expected = np.linalg.lstsq(np.c_[np.ones(len(x)), x], y, rcond=None)[0]
    np.testing.assert_allclose(OLS().fit(samples).overall.cpu().ravel(), expected.ravel(), rtol=1e-6)


def test_window_ols_matches_lstsq_in_a_window(device):
    samples = varying(device=device)
    places, y, x, _ = table(samples)
    near = np.abs(places - (8, 11)).max(1) <= 2
    expected = np.linalg.lstsq(np.c_[np.ones(near.sum()), x[near]], y[near], rcond=None)[0]
    np.testing.assert_allclose(coefficients(WindowOLS(5).fit(samples))[:, 8, 11], expected.ravel(), rtol=1e-4)


def test_a_window_with_one_sample_keeps_the_global_slopes():
    samples = varying()
    samples.weight[..., 10:, 15:] = 0
    samples.weight[..., 15, 20] = 1
    trend = WindowOLS(5).fit(samples)
    assert trend.local[0, 1:, 15, 20].abs().max() < 1e-4


@pytest.mark.parametrize("metric", [np.eye(2), np.diag([1.25, 0.8]), SHEARED])
def test_gwr_matches_mgwr(device, metric):
    gwr = pytest.importorskip("mgwr.gwr")
    samples = varying(metric=metric, device=device)
    places, y, x, used = table(samples)
    expected = gwr.GWR(places, y, x, 2.5, kernel="gaussian", fixed=True, n_jobs=1).fit().params
    found = coefficients(GeographicOLS(2.5).fit(samples))[:, used].T
    assert (np.abs(found - expected) / np.abs(expected).max(0)).max() < 5e-4


def test_the_bandwidth_is_near_that_of_mgwr():
    sel_bw = pytest.importorskip("mgwr.sel_bw")
    samples = varying(noise=1.0)
    search = sel_bw.Sel_BW(*table(samples)[:3], kernel="gaussian", fixed=True, n_jobs=1)
    expected = search.search(criterion="CV", bw_min=1, bw_max=20, tol=1e-3)
    assert GeographicOLS().fit(samples).settings["bandwidth"][0] == pytest.approx(expected, rel=0.25)


def test_detail_ridge_sees_through_a_regional_trend():
    rng = np.random.default_rng(0)
    ramp = np.linspace(0, 8, 60) * np.ones((50, 1))
    feature = ramp + rng.normal(size=ramp.shape)
    layers = (torch.tensor(x)[None, None] for x in (feature, -2 * feature + 5 * ramp, np.ones_like(ramp)))
    samples = Samples(*layers, np.eye(2))
    assert float(OLS().fit(samples).overall[0, 1]) > 0
    assert float(DetailRidge().fit(samples).overall[0, 1]) == pytest.approx(-2, abs=0.05)


def test_detail_ridge_follows_a_varying_slope_and_ignores_its_blocks():
    samples = varying((40, 460), noise=0.1)
    found = coefficients(DetailRidge().fit(samples))
    assert np.abs(found[1] - 2 - np.sin(np.arange(460) / 4)).mean() < 0.2
    trend = DetailRidge().fit(samples)
    seams = trend.local.diff(dim=-1)[0, 1].abs().mean(0)
    assert seams[191] < 2 * seams.mean()


def test_the_screen_keeps_the_better_of_two_collinear_features():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 1, 1, 30, 30))
    features = torch.tensor(np.concatenate([a + 0.4 * noise, a, b, 0 * a + 7], 1))
    mean, covariance = moments(features, torch.tensor(3 * a + b), torch.ones(1, 1, 30, 30))
    scale = inverse_spread(covariance.diagonal(dim1=1, dim2=2)[:, :-1], mean[:, :-1])
    assert screen_collinear(covariance, scale, torch.tensor([9]), 0.85).tolist() == [[False, True, True, False]]
    assert screen_collinear(covariance, scale, torch.tensor([9]), 0.99).tolist() == [[True, True, True, False]]
    assert screen_collinear(covariance, scale, torch.tensor([1]), 0.85).tolist() == [[False, True, False, False]]


@pytest.mark.parametrize("sigma", [0.7, 3.0, 30.0])
def test_the_masked_blur_matches_scipy(device, sigma):
    rng = np.random.default_rng(0)
    image, weight = rng.normal(size=(37, 90)), (rng.random((37, 90)) > 0.3) * 1.0
    total, count = (ndimage.gaussian_filter(x, sigma, mode="constant", truncate=3) for x in (image * weight, weight))
    tensors = (torch.tensor(x, device=device)[None, None] for x in (image, weight))
    found = gaussian_blur(next(tensors), sigma, next(tensors))
    np.testing.assert_allclose(found[0, 0].cpu(), total / count, atol=1e-9)


@pytest.mark.parametrize("sigma", [0.8, 3.0])
def test_a_window_is_round_on_the_ground(sigma):
    point = torch.zeros(1, 1, 41, 45, dtype=torch.float64)
    point[..., 20, 22] = 1
    distance = np.linalg.norm(np.moveaxis(np.indices((41, 45)), 0, -1) @ SHEARED.T - SHEARED @ (20, 22), axis=-1)
    expected = np.exp(-0.5 * (distance / sigma) ** 2) * (distance <= 3 * sigma)
    np.testing.assert_allclose(GaussianWindow(sigma, SHEARED)(point)[0, 0], expected, atol=1e-9)
