import numpy as np
import pytest
import torch
from scenes import block_mean
from scipy import ndimage

from sharpnet.footprint import PSF, Footprint
from sharpnet.methods import ATPK
from sharpnet.ops.kriging.area_to_point import Kriging
from sharpnet.ops.kriging.variogram import Support, Variogram, fit_variogram, semivariance

SHAPES = {
    "exponential": lambda h: 1 - np.exp(-h),
    "spherical": lambda h: np.where(h < 1, 1.5 * h - 0.5 * h**3, 1.0),
    "matern": lambda h: 1 - (1 + h) * np.exp(-h),
}
SHEARED = np.array([[1.2, 1.0], [-1.0, 0.0]])


def dense_kriging(image, valid, factor, gamma, radius, metric, blur=0.0):
    """Every point's own system, from a matrix of all the distances between points."""
    pad = 2 * factor if blur else 0
    height, width = (side * factor + 2 * pad for side in image.shape)
    points = np.indices((height, width)).reshape(2, -1).T / factor @ metric.T
    between = gamma(np.linalg.norm(points[:, None] - points, axis=2))
    supports = {}
    for i, j in np.argwhere(valid):
        support = np.zeros((height, width))
        support[pad + i * factor : pad + (i + 1) * factor, pad + j * factor : pad + (j + 1) * factor] = factor**-2
        supports[i, j] = ndimage.gaussian_filter(support, blur * factor, mode="constant").ravel()
    estimate, variance = np.full((2, height, width), np.nan)
    for (i, j), _ in supports.items():
        near = [cell for cell in supports if max(abs(cell[0] - i), abs(cell[1] - j)) <= radius]
        averages = np.array([supports[cell] for cell in near])
        system = np.block([[averages @ between @ averages.T, np.ones((len(near), 1))], [np.ones(len(near)), 0]])
        for y, x in np.argwhere(np.ones((factor, factor))) + pad + factor * np.array([i, j]):
            right = np.append(averages @ between[y * width + x], 1)
            weights = np.linalg.solve(system, right)
            estimate[y, x], variance[y, x] = weights[:-1] @ [image[cell] for cell in near], weights @ right
    return estimate[pad : height - pad, pad : width - pad], variance[pad : height - pad, pad : width - pad]


@pytest.mark.parametrize(
    ("model", "radius", "metric", "blur"),
    [
        ("exponential", 2, np.eye(2), 0.0),
        ("exponential", 3, SHEARED, 0.0),
        ("spherical", 1, SHEARED, 0.0),
        ("matern", 2, np.eye(2), 0.0),
        ("exponential", 2, np.eye(2), 0.4),
    ],
)
def test_estimate_and_variance_match_a_dense_solve(device, model, radius, metric, blur):
    rng = np.random.default_rng(0)
    image, valid = rng.normal(size=(7, 9)), rng.random((7, 9)) > 0.25
    expected = dense_kriging(image, valid, 3, lambda h: 2.5 * SHAPES[model](h / 1.7), radius, metric, blur)

    variogram = Variogram(model, *torch.tensor([[2.5], [1.7]], dtype=torch.float64, device=device))
    taps = Footprint.nested((7, 9), 3, psf=PSF(blur)).support().taps
    kriging = Kriging.solve(variogram, Support(3, taps, metric), radius)
    padded, weight = (torch.tensor(np.pad(x * 1.0, radius)[None, None], device=device) for x in (image, valid))
    known = np.isfinite(expected[0])
    for found, wanted in zip((kriging(padded, weight), kriging.variance(weight)), expected, strict=True):
        np.testing.assert_allclose(found[0, 0].cpu().numpy()[known], wanted[known], atol=1e-5)


def test_the_method_with_a_supplied_variogram_matches_a_dense_solve(device):
    image = np.random.default_rng(1).normal(size=(6, 8))
    image[2, 3:5] = np.nan
    expected, _ = dense_kriging(image, np.isfinite(image), 4, lambda h: 1 - np.exp(-h / 2), 2, np.eye(2))
    found = ATPK(4, neighbours=5, variogram={"sill": 1, "range": 2})(torch.tensor(image[None, None], device=device))
    np.testing.assert_allclose(found[0, 0].cpu(), expected, atol=1e-6)


def random_field(shape, sill, reach, seed):
    """An exponential covariance, by circulant embedding."""
    lags = np.hypot(*np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"))
    spectrum = np.fft.fft2(sill * np.exp(-lags / reach)).real.clip(0)
    return np.fft.ifft2(np.sqrt(spectrum) * np.fft.fft2(np.random.default_rng(seed).normal(size=shape))).real


@pytest.mark.parametrize("reach", [0.5, 2.0])
def test_deconvolution_recovers_the_point_variogram(reach):
    coarse = torch.tensor(block_mean(random_field((600, 720), 4.0, reach * 4, 0), 4, 1))[None, None]
    valid = (torch.rand(coarse.shape, generator=torch.manual_seed(0)) > 0.2).double()
    found = fit_variogram(coarse * valid, valid, Footprint.nested((150, 180), 4).support(), "exponential")
    assert float(found.range) == pytest.approx(reach, rel=0.15)
    assert float(found.sill) == pytest.approx(4.0, rel=0.12)


def test_the_standard_error_is_calibrated_on_a_gaussian_field():
    truth = random_field((400, 480), 4.0, 6.0, 1)
    method = ATPK(4)
    scene = method.scene(torch.tensor(block_mean(truth, 4, 1))[None, None])
    out = method.predict(method.fit(scene), scene.tile(scene.footprint.fine), ["standard_error"])
    assert ((out["value"][0, 0].numpy() - truth) / out["standard_error"][0, 0].numpy()).std() == pytest.approx(
        1, abs=0.06
    )


def test_semivariance_drops_pairs_with_a_gap():
    image = torch.tensor([[[[0.0, 1, 99, 3], [2, 4, 6, 8]]]])
    gamma, count = semivariance(image, (image != 99).float(), [(0, 1), (1, -1)])
    assert count.tolist() == [[4, 2]]
    assert gamma.tolist() == [[(1 + 4 + 4 + 4) / 8, (1 + 9) / 4]]
